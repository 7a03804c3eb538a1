"""Events, states and sampled signals, each of which can put itself in bins."""

from typing import Protocol

import numpy as np

from kiest.data.time_spans import merged
from kiest.runtime.types import Array
from kiest.validation.spikes.grids import Grid, bin_numbers

# A few dropped samples are bridged. A gap of more usual steps than this is a hole in the signal.
_LONGEST_GAP = 10
_ROUNDING = 1e-6  # A bin that overlaps a hole by only this share of its width does not overlap it.


class Covariate(Protocol):
    def in_bins(self, grid: Grid, width: float, lag: int) -> Array:
        """Return the value ``lag`` bins before each bin."""


def _edges(grid: Grid, width: float, lag: int) -> Array:
    return grid.start + width * (np.arange(grid.n_bins + 1) - lag)


class Events:
    """The times of events, which are counted in each bin."""

    def __init__(self, times: Array) -> None:
        self.times = np.sort(times)

    def in_bins(self, grid: Grid, width: float, lag: int) -> Array:
        near_grid = grid.start + width * np.array([-1 - lag, grid.n_bins + 1 - lag])
        first, stop = np.searchsorted(self.times, near_grid)
        bins = bin_numbers(self.times[first:stop], grid.start, width).astype(int) + lag
        is_inside = (bins >= 0) & (bins < grid.n_bins)
        return np.bincount(bins[is_inside], minlength=grid.n_bins).astype(float)


class State:
    """Intervals, such as those in which a light is on. A bin gets the share that they cover."""

    def __init__(self, intervals: Array) -> None:
        joined = merged(intervals) if len(intervals) else np.zeros((1, 2))
        self.ends = joined.ravel()
        self.time_covered = np.repeat(np.r_[0, np.cumsum(np.diff(joined))], 2)[1:-1]

    def in_bins(self, grid: Grid, width: float, lag: int) -> Array:
        covered = np.diff(np.interp(_edges(grid, width, lag), self.ends, self.time_covered))
        shares: Array = np.round(covered / width / _ROUNDING) * _ROUNDING
        return shares


class SampledSignal:
    """Samples joined by straight lines, and held level for one step beyond the first and last.

    The mean over a bin from a to b is (A(b) - A(a)) / (b - a), where A is the area under the lines.
    No line is drawn across any of the times in ``breaks``.
    """

    def __init__(self, times: Array, values: Array, breaks: Array) -> None:
        steps = np.diff(times)
        is_known = np.isfinite(values)
        self.times = times.astype(float)
        self.usual_step = float(np.median(steps))
        # The mean is taken off, so that A stays small and its differences stay accurate.
        self.offset = values[is_known].mean() if is_known.any() else 0.0
        self.values = np.where(is_known, values - self.offset, 0)
        self.areas = np.r_[0, np.cumsum(steps * (self.values[1:] + self.values[:-1]) / 2)]
        is_hole = ~(is_known[1:] & is_known[:-1]) | (steps > _LONGEST_GAP * self.usual_step)
        is_hole |= np.diff(np.searchsorted(breaks, self.times)) > 0
        self.time_in_holes = np.r_[0, np.cumsum(steps * is_hole)]

    def in_bins(self, grid: Grid, width: float, lag: int) -> Array:
        """Return the means, or NaN where the signal was not sampled."""
        edges = _edges(grid, width, lag)
        sample_before = np.maximum(np.searchsorted(self.times, edges, side="right") - 1, 0)
        heights = (self.values[sample_before] + np.interp(edges, self.times, self.values)) / 2
        areas = self.areas[sample_before] + (edges - self.times[sample_before]) * heights
        means = np.diff(areas) / width

        in_hole = np.diff(np.interp(edges, self.times, self.time_in_holes)) > _ROUNDING * width
        # A lag that reaches only a few samples past an end is bridged, as dropped samples are.
        bridge = _LONGEST_GAP * self.usual_step - _ROUNDING * width
        is_near = (edges[:-1] > self.times[0] - bridge) & (edges[1:] < self.times[-1] + bridge)
        is_bridged = is_near & self._overlaps(_edges(grid, width, 0), width)
        is_sampled = (self._overlaps(edges, width) | is_bridged) & ~in_hole
        return np.where(is_sampled, means + self.offset, np.nan)

    def _overlaps(self, edges: Array, width: float) -> Array:
        """Flag the bins that lie at least partly between the first sample and the last."""
        first = self.times[0] + _ROUNDING * width
        last = self.times[-1] + min(self.usual_step, width) - _ROUNDING * width
        overlaps: Array = (edges[1:] > first) & (edges[:-1] < last)
        return overlaps
