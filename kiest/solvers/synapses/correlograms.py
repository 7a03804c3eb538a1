"""How often each unit fired at each lag after each other one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kiest.data.spikes.bins import SpikeBins
from kiest.models.synaptic_kernels import skip_to
from kiest.runtime.jit import kernel
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks

_SOURCES_IN_A_TASK = 8


@dataclass(frozen=True)
class Correlograms:
    """``after[j, i, lag]`` counts the spikes of unit i so many bins after one of unit j.

    A pair is two units a < b, and its correlogram runs over the lags of b after a, from
    ``-reach`` to ``reach``. So its forward synapse is from a to b.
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
        shared = *spikes.by_unit, *spikes.in_time, reach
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


def _count_after_sources(shared: tuple[Array, Array, Array, Array, int], sources: Array) -> Array:
    starts, by_unit, bins, units, reach = shared
    counts = np.zeros((len(sources), len(starts) - 1, reach + 1), np.int32)
    for source, its_counts in zip(sources, counts, strict=True):
        count_lags(by_unit[starts[source] : starts[source + 1]], bins, units, its_counts)
    return counts


@kernel
def count_lags(source: Array, bins: Array, units: Array, counts: Array) -> None:
    """Add to ``counts[unit, lag]`` each spike that lies so many bins after one of ``source``."""
    n_lags = counts.shape[1]
    first = 0
    for time in source:
        first = skip_to(bins, first, time)
        k = np.uint64(first)  # With an unsigned index, numba does not check for a negative one.
        while k < len(bins) and bins[k] - time < n_lags:
            counts[units[k], np.uint64(bins[k] - time)] += 1
            k += np.uint64(1)
