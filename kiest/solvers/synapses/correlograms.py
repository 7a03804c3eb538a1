"""How often each unit fired at each lag after each other."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kiest.data.spikes.bins import SpikeBins
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks
from kiest.solvers.synapses.kernels import count_lags

_SOURCES = 8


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
        blocks = np.array_split(np.arange(spikes.n_units), -(-spikes.n_units // _SOURCES))
        shared = *spikes.by_unit, *spikes.in_time, reach
        return cls(
            np.concatenate(map_tasks(_count, shared, blocks, n_jobs, verbose)), spikes.counts
        )

    @staticmethod
    def of_pairs(spikes: SpikeBins, reach: int, sources: Array, targets: Array) -> Array:
        """Return the counts of each target around the spikes of its source."""
        counts = np.zeros((len(sources), 1, 2 * reach + 1), np.int32)
        for source, target, its in zip(sources, targets, counts, strict=True):
            train = spikes.trains[target]
            count_lags(spikes.trains[source] - reach, train, np.zeros(len(train), np.uint16), its)
        return counts[:, 0]

    @cached_property
    def pairs(self) -> Array:
        return np.column_stack(np.triu_indices(len(self.after), 1))

    @cached_property
    def indices(self) -> Array:
        """The number of the pair that any two units make."""
        indices = np.zeros(self.after.shape[:2], int)
        indices[*self.pairs.T] = np.arange(len(self.pairs))
        return indices + indices.T

    def between(self, first: Array, second: Array) -> Array:
        """Return the counts of ``second`` before and after the spikes of ``first``."""
        return np.concatenate([self.after[second, first, :0:-1], self.after[first, second]], -1)


def _count(shared: tuple[Array, Array, Array, Array, int], sources: Array) -> Array:
    starts, by_unit, bins, units, reach = shared
    counts = np.zeros((len(sources), len(starts) - 1, reach + 1), np.int32)
    for source, its_counts in zip(sources, counts, strict=True):
        count_lags(by_unit[starts[source] : starts[source + 1]], bins, units, its_counts)
    return counts
