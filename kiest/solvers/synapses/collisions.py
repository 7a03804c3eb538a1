"""Peaks that a spike sorter makes beside lag 0, between units on one electrode.

A spike that collides with another may be timed late, so that it lands on the *shoulder* of the
hole. And the parts of one bursting cell have peaks on both sides of lag 0, which *mirror* one
another. A true synapse between neighbours has its peak at the same lags, so nearness to a hole is
not enough: a detector makes shoulders in most of its pairs, and synapses join only a few.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import squareform

from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.pairs import Autocorrelograms, PackedPairs
from kiest.solvers.synapses.peaks import Peak

_LEVEL_REACH = 15.0  # Milliseconds. The usual count is the mean beyond the collisions, up to here.
# A mirror stands so many standard errors high, and by this share above what lies beside it. It has
# the last share of the height of its peak.
_CLEAR_Z = 3.0
_CLEAR_GAIN = 0.5
_SHARE_OF_A_MIRROR = 0.3
# A unit bursts if each spike brings so many extra ones within so many milliseconds. Two such units
# may be one cell if this share of the smaller one's spikes lie right beside the other's.
_BURSTING = 0.25
_BURST_REACH = 8.0
_SHARE_OF_ONE_CELL = 0.2
_NEXT_IN_A_BURST = 0.05  # A burst brings so many extra spikes within three lags.
_MOST_MOVED = 1.5  # A shoulder holds at most this many times the counts that its hole lacks.
# A peak within the first distance of a hole that has the second radius is suspect by itself. It
# counts as one more pair with a shoulder. Both are in milliseconds.
_AT_THE_EDGE = 1.3
_WIDE_HOLE = 1.2
# Shoulders are common if this share of a unit's pairs with a hole have one. Among so many pairs,
# that alone is enough.
_COMMON_SHARE = 0.5
_MANY_PAIRS = 4
_SHARE_OF_A_HOLE = 0.6  # Inhibition lasts longer than to lose this share among the collisions.


@dataclass(frozen=True)
class Collisions:
    """The pairs of a recording, in bins of ``step`` ms, and those with a hole or duplicates."""

    pairs: PackedPairs
    is_flagged: Array
    own: Autocorrelograms
    step: float

    def have_made(self, peaks: list[Peak], rows: Array, is_likely: Array) -> Array:
        """Flag the peaks that sorting made. Each lies in one of the ``rows`` of the pairs."""
        is_early = np.array([peak.first * self.step <= BELIEFS.collision_reach for peak in peaks])
        are_faults = np.zeros(len(peaks), bool)
        if not peaks or self.step > _WIDE_HOLE:
            return are_faults
        has_peak = np.zeros(len(self.pairs), bool)
        has_peak[rows[is_early & is_likely]] = True
        flagged_with = squareform(self.is_flagged) | np.eye(len(self.own.excess), dtype=bool)
        n_flagged = self._count_by_unit(self.is_flagged)
        n_peaks = self._count_by_unit(has_peak)
        n_with_peak = self._count_by_unit(self.is_flagged & has_peak)
        are_faults[:] = list(map(self._is_next_in_a_burst, peaks, rows.tolist()))
        for k in np.flatnonzero(is_early & ~are_faults).tolist():
            units = self.pairs.units[rows[k]]
            if self.is_flagged[rows[k]]:
                n_other_peaks = n_with_peak[units] - has_peak[rows[k]]
                are_faults[k] = self._is_shoulder(peaks[k], n_flagged[units], n_other_peaks)
            if flagged_with[units].all(axis=0).any() or self._may_be_one_cell(peaks[k]):
                # Duplicates may lie beside one true synapse, but hardly beside many of one unit.
                counts_zero = n_peaks[units].max() >= _MANY_PAIRS
                are_faults[k] |= self._is_mirrored(peaks[k], rows[k], counts_zero)
        return are_faults

    def have_widened(self, rows: Array, log_gains: Array) -> Array:
        """Flag the troughs, by row and direction, that are only one side of a lopsided hole."""
        missing = -np.expm1(np.minimum(log_gains, 0))
        is_early = np.arange(missing.shape[2]) * self.step <= BELIEFS.collision_reach
        is_brief = missing @ is_early > _SHARE_OF_A_HOLE * missing.sum(axis=2)
        counts = self.pairs.counts(self.pairs.units[rows])
        is_low = counts < np.median(counts, axis=1, keepdims=True) / 2
        is_before = self._is_near & (self._lags < 0)
        has_other_side = np.column_stack([is_low @ is_before, is_low @ is_before[::-1]])
        are_holes: Array = is_brief & has_other_side & self.is_flagged[rows, None]
        return are_holes

    @cached_property
    def _lags(self) -> Array:
        return np.arange(-self.pairs.reach, self.pairs.reach + 1) * self.step

    @cached_property
    def _is_near(self) -> Array:
        is_near: Array = np.abs(self._lags) <= BELIEFS.collision_reach
        return is_near

    def _count_by_unit(self, flags: Array) -> Array:
        return np.bincount(self.pairs.units[flags].ravel(), minlength=len(self.own.excess))

    def _level(self, peak: Peak) -> float:
        return float(peak.counts[~self._is_near & (np.abs(self._lags) <= _LEVEL_REACH)].mean())

    def _is_shoulder(self, peak: Peak, n_flagged: Array, n_other_peaks: Array) -> bool:
        """The two arrays count, for both units, their flagged pairs and the others with peaks."""
        level = self._level(peak)
        before = peak.counts[self._is_near & (self._lags < peak.first * self.step)]
        n_missing = np.cumsum(level - before[::-1]).max(initial=0)
        is_moved = peak.n_coincidences - level * peak.n_lags <= _MOST_MOVED * n_missing
        last_low = self._lags[(self._lags < peak.middle * self.step) & (peak.counts < level / 2)]
        is_at_edge = peak.middle * self.step - last_low.max(initial=-np.inf) <= _AT_THE_EDGE
        is_wide = is_at_edge and n_missing > 2 * _WIDE_HOLE / self.step * level
        is_common = (n_other_peaks + is_wide >= _COMMON_SHARE * n_flagged).all()
        return bool(is_common and (is_moved or n_flagged.min() > _MANY_PAIRS))

    def _is_next_in_a_burst(self, peak: Peak, row: int) -> bool:
        """Tell whether the pair is refractory, and peaks where its target follows itself."""
        top = len(self._lags) // 2 + peak.counts.argmax()  # An autocorrelogram has twice the lags.
        after_itself = self.own.excess[peak.target, top - 1 : top + 2].sum()
        return bool(self.pairs.split_radii[row] > 0 and after_itself > _NEXT_IN_A_BURST)

    def _may_be_one_cell(self, peak: Peak) -> bool:
        units = [peak.source, peak.target]
        after = self.own.excess[units, len(self._lags) :][:, : int(_BURST_REACH / self.step)]
        n_beside = (peak.counts[self._is_near] - self._level(peak)).clip(0).sum()
        are_bursting = (after.clip(0).sum(axis=1) > _BURSTING).all()
        return bool(are_bursting and n_beside > _SHARE_OF_ONE_CELL * self.own.n_spikes[units].min())

    def _is_mirrored(self, peak: Peak, row: int, counts_zero: bool) -> bool:
        """Tell whether a clear peak stands before lag 0 too, or at it, beyond a gap."""
        counts = peak.counts.astype(float)
        two_bins = counts[1:] + counts[:-1]
        middles = (self._lags[1:] + self._lags[:-1]) / 2
        start = len(counts) // 2 + peak.first - 1
        after = start + two_bins[start : start + peak.n_lags + 1].argmax()
        # At least one bin lies between the two.
        latest = self.step if counts_zero else -self.step
        is_before = (middles > -BELIEFS.collision_reach) & (middles < latest)
        is_before[after - 2 :] = False
        before = np.where(is_before, two_bins, -1).argmax()
        predicted = self.pairs[row : row + 1].predicted[
            0, :: 1 if peak.source < peak.target else -1
        ]
        gap = counts[before + 1 : after + 1].min(initial=np.inf)
        base = 2 * max(self._level(peak), gap, predicted[before : before + 2].mean())
        # A synapse from a bursting cell has an echo at the source's own interval before it.
        extra = np.maximum(counts[after - 1 : after + 3] - base / 2, 0)
        distances = len(counts) - 1 + before - np.arange(after - 1, after - 1 + len(extra))
        excess = self.own.excess[peak.source]
        echo = extra @ (excess[distances] + excess[distances + 1])
        height = two_bins[before] - base - max(echo, 0)
        is_clear = height > max(_CLEAR_Z * np.sqrt(base + 1), _CLEAR_GAIN * base)
        return bool(is_clear and height > _SHARE_OF_A_MIRROR * (two_bins[after] - base))
