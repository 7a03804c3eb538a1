"""The empty lags around 0: a unit's refractory period, a detector's dead time, or a split cell.

The parts of one cell keep its refractory period between them. So their hole is as wide as the
shorter of their own refractory periods. Two cells on one detector have a hole too, but no wider
than the detector's dead time. Where the dead time sets both, nothing can tell them apart.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import squareform

from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.correlograms import Correlograms

_EMPTY = 0.2  # A hole holds at most this share of the usual counts.
# A stretch that would hold fewer counts than the first may well be empty by chance. Advice to merge
# needs the second, since a probe has 100,000 pairs, and their counts come in clumps.
_FEWEST_MISSING = 10.0
_FEWEST_MISSING_TO_MERGE = 30.0
_STRAY_COUNTS = 2  # So many may lie in a refractory period, however few are expected.
_ALIKE = 1.25  # Two radii are alike if neither is more than this many times the other.
# One side of a hole may be so many milliseconds longer, if two electrodes timed the two units.
_MOST_LOPSIDED = 1.0


class Holes(NamedTuple):
    """The hole of each pair.

    Attributes
    ----------
    radius
        In milliseconds, or 0 if there is none.
    is_refractory
        Whether it is as wide as the units' refractory period.
    is_one_cell
        Whether it is also beyond doubt, and too wide for a dead time.
    """

    radius: Array
    is_refractory: Array
    is_one_cell: Array

    @classmethod
    def of(cls, counted: Correlograms, width: float, reach: int, n_jobs: int | None) -> "Holes":
        """Measure the holes against the mean count within ``reach`` bins."""
        step = 1000 * width
        first_lag = int(BELIEFS.same_spike_within / step + 0.25) + 1  # Duplicates fill the rest.
        last_lag = max(reach, first_lag)
        own_counts = counted.between(counted.each_with_itself, last_lag)[:, last_lag + first_lag :]
        refractory, _ = _measure(own_counts[None], first_lag, step)
        chunks = [counted.pairs[rows] for rows in row_chunks(len(counted.pairs), reach)]
        measured = map_tasks(_measure_pairs, (counted, first_lag, last_lag, step), chunks, n_jobs)
        radius, n_missing = map(np.concatenate, zip(*measured, strict=True))

        # A unit with few spikes shows no refractory period, and may have any.
        shorter = np.minimum(*np.where(refractory > 0, refractory, np.inf)[counted.pairs.T])
        shorter = np.where(np.isfinite(shorter), shorter, radius)
        is_refractory = (_ALIKE * radius + step >= shorter) & (radius <= _ALIKE**2 * shorter + step)
        is_refractory &= radius > 0
        rows_with_hole = np.flatnonzero(is_refractory)
        n_lags = np.maximum(radius[rows_with_hole] / _ALIKE / step - first_lag + 1, 1).astype(int)
        is_refractory[rows_with_hole] = _are_empty(
            own_counts, counted.pairs[rows_with_hole], n_lags
        )
        is_certain = is_refractory & (n_missing >= _FEWEST_MISSING_TO_MERGE)
        # A cell has the same intervals within its parts as between them. Two clocks do not.
        is_certain &= np.add(*own_counts.sum(axis=1)[counted.pairs.T]) >= _FEWEST_MISSING
        dead_time = _dead_time(counted.pairs, radius)
        usual = min(BELIEFS.usual_dead_time, refractory[refractory > 0].min(initial=np.inf))
        return cls(radius, is_refractory, is_certain & (radius > _ALIKE * dead_time.clip(usual)))

    @property
    def split_radii(self) -> Array:
        """The radius of each hole that may be a split cell's, or else 0."""
        return np.where(self.is_refractory, self.radius, 0)


def _measure_pairs(
    shared: tuple[Correlograms, int, int, float], units: Array
) -> tuple[Array, Array]:
    counted, first_lag, last_lag, step = shared
    counts = counted.between(units, last_lag)
    after = counts[:, last_lag + first_lag :]
    before = counts[:, last_lag - first_lag :: -1]
    return _measure(np.stack([after, before]), first_lag, step)


def _measure(sides: Array, first_lag: int, step: float) -> tuple[Array, Array]:
    """Return the radius of each hole, or 0, and the counts that it lacks beside its own edges.

    ``sides`` has the counts by side, pair and lag. A side's hole ends where it rises through half
    the mean, which is where Σ (mean / 2 - counts) is largest.
    """
    level = sides.mean(axis=(0, 2), dtype=np.float32)
    totals = np.pad(np.cumsum(sides, axis=2, dtype=np.float32), [(0, 0), (0, 0), (1, 0)])
    lengths = np.arange(totals.shape[2], dtype=np.float32)
    shortfall = np.outer(level / 2, lengths) - totals
    longest = shortfall.argmax(axis=2).min(axis=0) + int(_MOST_LOPSIDED / step)
    n_empty = np.where(lengths <= longest[:, None], shortfall, -1).argmax(axis=2)

    def counts_within(n_lags: Array) -> Array:
        ends = np.minimum(n_lags, totals.shape[2] - 1)[..., None]
        counts: Array = np.take_along_axis(totals, ends, axis=2).sum(axis=(0, 2))
        return counts

    n_within = counts_within(n_empty)
    n_expected = n_empty.sum(axis=0) * level
    is_hole = (n_expected >= _FEWEST_MISSING) & (n_within <= _EMPTY * n_expected)
    is_hole &= n_empty.all(axis=0)  # A strong synapse has a trough on only one side of lag 0.
    radius = np.where(is_hole, (first_lag + n_empty.mean(axis=0) - 0.5) * step, 0)
    # A slow dip is no refractory period, so the next stretch of the same length must be full.
    return radius, counts_within(2 * n_empty) - 2 * n_within


def _are_empty(own_counts: Array, pairs: Array, n_lags: Array) -> Array:
    """Flag the pairs in which neither unit clearly follows itself within so many lags."""
    n_within = np.cumsum(own_counts, axis=1)[pairs, n_lags[:, None] - 1]
    n_expected = own_counts.mean(axis=1)[pairs] * n_lags[:, None]
    are_empty: Array = (n_within <= n_expected / 2 + _STRAY_COUNTS).all(axis=1)
    return are_empty


def _dead_time(pairs: Array, radius: Array) -> Array:
    """Return the narrowest hole that each pair's units have with others, or 0 if it is wide."""
    by_unit = squareform(radius)
    by_unit[by_unit == 0] = np.inf
    narrowest, next_narrowest = np.partition(by_unit, 1, axis=1)[:, :2].T
    by_end = [
        np.where(narrowest[end] == radius, next_narrowest[end], narrowest[end]) for end in pairs.T
    ]
    with_others = np.minimum(*by_end)
    return np.where(with_others <= BELIEFS.longest_dead_time, with_others, 0)
