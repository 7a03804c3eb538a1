"""How often each unit fired at each lag after each other one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kiest.data.spike_bins import SpikeBins
from kiest.runtime.jit import kernel
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks

_SOURCES_IN_A_TASK = 8


@dataclass(frozen=True)
class Correlograms:
    """``after[j, i, lag]`` counts the spikes of unit i so many bins after one of unit j.

    A pair is two units a < b, and its correlogram runs over the lags of b after a, from
    ``-reach`` to ``reach``. So its forward synapse is from a to b. A spike's coincidence with
    itself is not counted. The counts have the smallest unsigned type that holds them.
    """

    after: Array
    n_spikes: Array

    @classmethod
    def of(
        cls, spikes: SpikeBins, reach: int, n_jobs: int | None = None, verbose: bool = False
    ) -> "Correlograms":
        """Count the lags within each trial."""
        apart = _with_trials_at(spikes, SpikeBins.lay_out(spikes.lengths, reach)[:, 0])
        return cls._count(apart, reach, n_jobs, verbose)

    @classmethod
    def of_overlaid(
        cls, spikes: SpikeBins, groups: Array, reach: int, n_jobs: int | None = None
    ) -> "Correlograms":
        """Count the lags as if all the trials with one number in ``groups`` had begun together."""
        starts = groups * (spikes.lengths.max() + reach)
        return cls._count(_with_trials_at(spikes, starts), reach, n_jobs, verbose=False)

    @classmethod
    def _count(
        cls, spikes: SpikeBins, reach: int, n_jobs: int | None, verbose: bool
    ) -> "Correlograms":
        n_tasks = -(-spikes.n_units // _SOURCES_IN_A_TASK)
        blocks = np.array_split(np.arange(spikes.n_units), n_tasks)
        shared = *spikes.in_time, spikes.n_units, reach
        counts = map_tasks(_count_after_sources, shared, blocks, n_jobs, verbose)
        return cls(np.concatenate(counts), spikes.counts)

    @property
    def reach(self) -> int:
        return int(self.after.shape[2]) - 1

    @cached_property
    def pairs(self) -> Array:
        """The two units of each pair, in an array of shape (n_pairs, 2)."""
        return np.column_stack(np.triu_indices(len(self.after), 1))

    def between(self, first: Array, second: Array, reach: int | None = None) -> Array:
        """Return the counts of ``second`` before and after the spikes of ``first``."""
        reach = self.reach if reach is None else reach
        before = self.after[second, first, reach:0:-1]
        return np.concatenate([before, self.after[first, second, : reach + 1]], axis=-1)


def autocorrelograms(spikes: SpikeBins, units: Array, reach: int) -> Array:
    """Return the counts of each of some units around its own spikes, from -reach to reach."""
    alone = (replace(spikes, trains=[spikes.trains[unit]]) for unit in units.tolist())
    itself = np.zeros(1, int)
    return np.vstack([Correlograms.of(each, reach).between(itself, itself) for each in alone])


def _with_trials_at(spikes: SpikeBins, starts: Array) -> SpikeBins:
    """Move each trial so that it begins at its bin in ``starts``."""
    if len(starts) == 1:
        return spikes
    old_starts = spikes.spans[:, 0]
    shifts = starts - old_starts
    trains = [
        np.sort(train + shifts[np.searchsorted(old_starts, train, side="right") - 1])
        for train in spikes.trains
    ]
    return replace(spikes, trains=trains, spans=spikes.spans + shifts[:, None])


def _count_after_sources(shared: tuple[Array, Array, int, int], sources: Array) -> Array:
    bins, units, n_units, reach = shared
    counts = np.zeros((len(sources), n_units, reach + 1), np.uint32)
    for source, its_counts in zip(sources.tolist(), counts, strict=True):
        its_spikes = np.flatnonzero(units == source)
        count_lags(its_spikes, bins, units, its_counts)
        its_counts[source, 0] -= len(its_spikes)
    return counts.astype(np.min_scalar_type(counts.max()))


@kernel
def count_lags(sources: Array, bins: Array, units: Array, counts: Array) -> None:
    """Add to ``counts[unit, lag]`` each spike that lies so many bins after one of ``sources``.

    ``bins`` and ``units`` list all spikes in order of time. ``sources`` are places in that list.
    """
    n_lags = np.uint64(counts.shape[1])
    for first in sources:
        time = bins[first]
        while first > 0 and bins[first - 1] == time:
            first -= 1
        # With unsigned indices, numba does not check for negative ones.
        for k in range(np.uint64(first), np.uint64(len(bins))):
            lag = np.uint64(bins[k] - time)
            if lag >= n_lags:
                break
            counts[units[k], lag] += 1
