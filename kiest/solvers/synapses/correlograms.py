"""How often each unit fired at each lag after each other one."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from kiest.data.sorted_bins import coincidences
from kiest.data.spike_bins import SpikeBins
from kiest.runtime.jit import kernel
from kiest.runtime.lanes import WIDTH, cast, load, store
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import iterate_tasks
from kiest.solvers.synapses.counting import BYTE, count_tile, targets_in_a_tile, without_long_gaps

# Each task sorts its targets' spikes. With so many sources that is a small part of its work, and
# there are still at least two tasks for each group of targets.
_MOST_SOURCES_IN_A_TILE = 512
# ``_project`` is written for two. Each step of a sum waits for the last, so they go side by side.
_PAIRS_AT_ONCE = 2


@dataclass(frozen=True)
class Correlograms:
    """The spikes of each unit i at each lag after those of each unit j, in about a byte for each.

    A pair is two units a < b, and its correlogram runs over the lags of b after a, from
    ``-reach`` to ``reach``. So its forward synapse is from a to b. A spike's coincidence with
    itself is not counted.

    Attributes
    ----------
    low, high, high_rows
        A count is ``low[j, i, lag] + 256 * high[high_rows[j, i], lag]``. The first row of ``high``
        has zeros, and serves most pairs.
    """

    low: Array
    high: Array
    high_rows: Array
    n_spikes: Array

    @classmethod
    def of(
        cls, spikes: SpikeBins, reach: int, n_jobs: int | None = None, verbose: bool = False
    ) -> "Correlograms":
        """Count the lags within each trial."""
        return cls._count(_with_trials_apart(spikes, reach), reach, n_jobs, verbose)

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
        n_units = spikes.n_units
        sources = row_chunks(n_units, 1, min(-(-n_units // 2), _MOST_SOURCES_IN_A_TILE))
        tiles = list(product(sources, row_chunks(n_units, 1, targets_in_a_tile(reach))))
        shared = without_long_gaps(spikes.trains, reach), reach
        low = np.empty((n_units, n_units, reach + 1), np.uint8)
        high_rows = np.zeros((n_units, n_units), np.uint32)
        high = [np.zeros((1, reach + 1), np.uint8)]
        n_high = 1
        counted = iterate_tasks(count_tile, shared, tiles, n_jobs, verbose)
        for tile, (its_low, has_high, its_high) in zip(tiles, counted, strict=True):
            low[tile] = its_low
            high_rows[tile][has_high] = n_high + np.arange(len(its_high))
            high.append(its_high)
            n_high += len(its_high)
        return cls(low, np.concatenate(high), high_rows, spikes.counts)

    @property
    def reach(self) -> int:
        return int(self.low.shape[2]) - 1

    @cached_property
    def pairs(self) -> Array:
        """The two units of each pair, in an array of shape (n_pairs, 2)."""
        return np.column_stack(np.triu_indices(len(self.low), 1))

    @property
    def each_with_itself(self) -> Array:
        """Like ``pairs``, for the autocorrelograms."""
        return np.arange(len(self.low)).repeat(2).reshape(-1, 2)

    def between(self, units: Array, reach: int | None = None) -> Array:
        """Return the counts of each row's second unit before and after the spikes of its first."""
        reach = self.reach if reach is None else reach
        counts = np.empty((len(units), 2 * reach + 1), np.float32)
        _gather(self.low, np.ascontiguousarray(units), counts)
        rows, rest = self._beyond_a_byte(units, reach)
        counts[rows] += rest
        return counts

    def project(self, units: Array, even: Array, odd: Array) -> Array:
        """Return Σ_τ c(τ) [even(|τ|) + i sign(τ) odd(|τ|)] for some pairs, and for 16 functions.

        ``even`` and ``odd`` have a row of lanes for each lag from 0.
        """
        n_padded = -(-len(units) // _PAIRS_AT_ONCE) * _PAIRS_AT_ONCE
        parts = np.empty((2 * n_padded, WIDTH), np.float32)
        folded = np.empty((2 * _PAIRS_AT_ONCE, len(even)), np.float32)
        _project(self.low, np.resize(units, (n_padded, 2)), even, odd, folded, parts)
        sums = np.empty((len(units), WIDTH), np.complex64)
        sums.real, sums.imag = parts.reshape(-1, 2, WIDTH)[: len(units)].swapaxes(0, 1)
        rows, rest = self._beyond_a_byte(units, self.reach)
        sums.real[rows] += rest @ np.vstack([even[:0:-1], even])
        sums.imag[rows] += rest @ np.vstack([-odd[:0:-1], odd])
        return sums

    def _beyond_a_byte(self, units: Array, reach: int) -> tuple[Array, Array]:
        """Return the rows of the pairs with large counts, and what ``low`` lacks of those."""
        first, second = units.T
        after = self.high_rows[first, second]
        before = self.high_rows[second, first]
        rows = np.flatnonzero(after | before)
        sides = self.high[before[rows], reach:0:-1], self.high[after[rows], : reach + 1]
        return rows, BYTE * np.hstack(sides, dtype=np.float32)


@kernel
def _gather(low: Array, units: Array, counts: Array) -> None:
    reach = np.uint64(counts.shape[1] // 2)
    for pair in range(len(units)):
        first = units[pair, 0]
        second = units[pair, 1]
        for lag in range(reach):
            counts[pair, lag] = low[second, first, reach - lag]
        for lag in range(reach + np.uint64(1)):
            counts[pair, reach + lag] = low[first, second, lag]


@kernel
def _project(
    low: Array, units: Array, even: Array, odd: Array, folded: Array, parts: Array
) -> None:
    """Write two rows of ``parts`` for each pair, from c(τ) + c(-τ) and c(τ) - c(-τ)."""
    for top in range(0, len(units), _PAIRS_AT_ONCE):
        for k in range(_PAIRS_AT_ONCE):
            first = units[top + k, 0]
            second = units[top + k, 1]
            for lag in range(np.uint64(len(even))):
                after = np.float32(low[first, second, lag])
                before = np.float32(low[second, first, lag])
                folded[2 * k, lag] = after + before
                folded[2 * k + 1, lag] = after - before
            folded[2 * k, 0] = low[first, second, 0]
        real_1 = imaginary_1 = real_2 = imaginary_2 = cast(even, 0.0)
        for lag in range(np.uint64(len(even))):
            real_1 += load(even, lag) * folded[0, lag]
            imaginary_1 += load(odd, lag) * folded[1, lag]
            real_2 += load(even, lag) * folded[2, lag]
            imaginary_2 += load(odd, lag) * folded[3, lag]
        store(parts, 2 * top, real_1)
        store(parts, 2 * top + 1, imaginary_1)
        store(parts, 2 * top + 2, real_2)
        store(parts, 2 * top + 3, imaginary_2)


def autocorrelograms(spikes: SpikeBins, units: Array, reach: int) -> Array:
    """Return the counts of each of some units around its own spikes, from -reach to reach."""
    trains = _with_trials_apart(spikes, reach).trains
    after = np.empty((len(units), reach + 1), np.int64)
    for counts, unit in zip(after, units.tolist(), strict=True):
        earlier, later = coincidences(trains[unit], trains[unit], 1, reach)
        counts[:] = np.bincount(trains[unit][later] - trains[unit][earlier], minlength=reach + 1)
    return np.hstack([after[:, :0:-1], after])


def _with_trials_apart(spikes: SpikeBins, reach: int) -> SpikeBins:
    return _with_trials_at(spikes, SpikeBins.lay_out(spikes.lengths, reach)[:, 0])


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
