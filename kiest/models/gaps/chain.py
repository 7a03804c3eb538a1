"""The posterior of missing entries under a model, explored by Gibbs sweeps."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from kiest.data.rasters.trials import Trials
from kiest.runtime.types import Array
from kiest.runtime.workers import map_threads

_ENTRIES = 2**16  # In a stretch, whose fields then stay in the cache.


class Sweep(NamedTuple):
    """The chance that each gap had of becoming +1, row by row; and the discrepancies before it.

    Those are the mean of (s - tanh H)² over the observed entries, and over the missing ones.
    """

    chances: Array
    d_obs: float
    d_mis: float


@dataclass(frozen=True)
class Chain:
    """Missing entries that are redrawn in place, a stretch of rows at a time.

    Attributes
    ----------
    missing
        The entries that may change.
    reach
        The most rows over which two entries depend on one another, given the rest.
    redraw
        Takes a stretch, and a uniform number for each of its gaps, which it turns into P(+1).
        Returns what ``gap_kernels.discrepancies`` does.
    """

    missing: Array
    reach: int
    redraw: Callable[[slice, Array], Array]

    def sweep(self, rng: np.random.Generator, n_jobs: int | None = None) -> Sweep:
        """Redraw every gap once, with a result that does not depend on the workers.

        Stretches that are not neighbours are independent, so the even ones go together, and then
        the odd. The cuts move in each sweep.
        """
        n_rows, n_spins = self.missing.shape
        size = max(_ENTRIES // n_spins, 8 * self.reach, 16)
        cuts = range(rng.integers(1, size + 1), n_rows, size) if n_rows > size else range(0)
        stretches = [slice(*ends) for ends in pairwise([0, *cuts, n_rows])]
        ends = np.cumsum([0, *(np.count_nonzero(self.missing[rows]) for rows in stretches)])
        chances, seed = np.empty(ends[-1]), int(rng.integers(2**63))

        def redraw(k: int) -> Array:
            its = chances[ends[k] : ends[k + 1]]
            return self.redraw(stretches[k], np.random.default_rng([seed, k]).random(out=its))

        halves = [range(first, len(stretches), 2) for first in (0, 1)]
        sums, counts = np.sum(
            [x for half in halves for x in map_threads(redraw, half, n_jobs)], axis=0
        )
        observed, missing = sums / np.maximum(counts, 1e-300)
        return Sweep(chances, float(observed), float(missing if counts[1] else observed))


class ConditionalSampler(Protocol):
    """A model that can redraw missing entries."""

    def chain(self, trials: Trials, signs: Array, missing: Array) -> Chain:
        """Start a chain at ``signs``, which take the place of the states of ``trials``."""


def with_zero_gaps(trials: Trials) -> Array:
    """Return ±1 where an entry was observed, and 0 where it was not."""
    signs = trials.states.signs(np.int8)
    return signs if trials.missing is None else signs * ~trials.missing.flags()
