"""The posterior of missing entries under a model, explored by Gibbs sweeps."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from kiest.data.trials import Trials
from kiest.runtime.types import Array
from kiest.runtime.workers import map_threads

# A segment has about this many entries, so that its fields stay in the cache.
_SEGMENT_ENTRIES = 2**16
# It has at least this many rows, and is several times as long as the reach. Segments that are not
# neighbours then share no field.
_MIN_SEGMENT_ROWS = 16
_MIN_SEGMENT_REACHES = 8
# A mean over no entries comes out as 0 with this floor on its weight.
_MIN_WEIGHT = 1e-300


class Sweep(NamedTuple):
    """The result of redrawing every missing entry once.

    Attributes
    ----------
    chances
        The probability that each missing entry had of becoming +1, row by row.
    d_obs, d_mis
        The discrepancies before the redraw: the mean of (s - tanh H)² over the observed entries,
        and over the missing ones. If no missing entry counts, ``d_mis`` equals ``d_obs``.
    """

    chances: Array
    d_obs: float
    d_mis: float


@dataclass(frozen=True)
class Chain:
    """Missing entries that are redrawn in place, one segment of rows at a time.

    Attributes
    ----------
    missing
        The entries that may change.
    reach
        The most rows over which two entries depend on one another, given the rest.
    redraw
        A function of a segment and of ``draws``, which holds a uniform number for each missing
        entry in it. It overwrites each with that entry's P(+1), and returns ``discrepancy_sums``.
    """

    missing: Array
    reach: int
    redraw: Callable[[slice, Array], Array]

    def sweep(self, rng: np.random.Generator, n_jobs: int | None = None) -> Sweep:
        """Redraw every missing entry once, with a result that does not depend on the workers."""
        segments = self._cut_into_segments(rng)
        n_missing = [np.count_nonzero(self.missing[rows]) for rows in segments]
        starts = np.cumsum([0, *n_missing])
        draws = np.empty(starts[-1])
        seed = int(rng.integers(2**63))

        def redraw_segment(index: int) -> Array:
            segment_draws = draws[starts[index] : starts[index + 1]]
            np.random.default_rng([seed, index]).random(out=segment_draws)
            return self.redraw(segments[index], segment_draws)

        # Segments that are not neighbours are independent given the rest, so all the even ones can
        # be redrawn at once, and then all the odd ones.
        even_sums = map_threads(redraw_segment, range(0, len(segments), 2), n_jobs)
        odd_sums = map_threads(redraw_segment, range(1, len(segments), 2), n_jobs)

        squared_errors, weights = np.sum(even_sums + odd_sums, axis=0)
        d_obs, d_mis = squared_errors / np.maximum(weights, _MIN_WEIGHT)
        _, missing_weight = weights
        return Sweep(draws, float(d_obs), float(d_mis if missing_weight else d_obs))

    def _cut_into_segments(self, rng: np.random.Generator) -> list[slice]:
        """Divide the rows. The first cut is random, so that the cuts move with each sweep."""
        n_rows, n_spins = self.missing.shape
        length = max(
            _SEGMENT_ENTRIES // n_spins, _MIN_SEGMENT_REACHES * self.reach, _MIN_SEGMENT_ROWS
        )
        if n_rows <= length:
            return [slice(0, n_rows)]
        cuts = range(rng.integers(1, length + 1), n_rows, length)
        return [slice(start, stop) for start, stop in pairwise([0, *cuts, n_rows])]


class ConditionalSampler(Protocol):
    """A model that can redraw missing entries."""

    def chain(self, trials: Trials, signs: Array, missing: Array) -> Chain:
        """Start a chain at ``signs``, which take the place of the states of ``trials``."""


def with_zero_gaps(trials: Trials) -> Array:
    """Return ±1 where an entry was observed, and 0 where it was not."""
    signs = trials.states.signs(np.int8)
    return signs if trials.missing is None else signs * ~trials.missing.flags()
