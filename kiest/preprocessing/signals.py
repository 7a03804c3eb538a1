"""Sampled signals and lists of events, in the bins of a raster."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.spikes.containers import as_spike_trains
from kiest.data.spikes.grids import Grid, bin_grids, bin_numbers
from kiest.data.time_spans import Time, in_seconds
from kiest.runtime.extras import is_frame, is_instance, require
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame

# A few dropped samples are bridged. A gap of more usual steps than this is a hole in the signal.
_LONGEST_GAP = 10
_ROUNDING = 1e-6  # A bin that overlaps a hole by only this share of its width does not overlap it.


def bin_covariates(
    signals: Any,
    spikes: Any,
    *,
    bin_width: Time,
    start: Time | None = None,
    stop: Time | None = None,
    intervals: ArrayLike | None = None,
    lags: ArrayLike = 0,
) -> "DataFrame | list[DataFrame]":
    """Return a DataFrame of covariates with a row for each bin that ``bin_spikes`` gives.

    A sampled signal is joined by straight lines and averaged over each bin. Events are counted.
    Where there are no samples, or they are NaN, the result is NaN, with a warning.

    Parameters
    ----------
    signals : mapping, or a DataFrame or TsdFrame whose index is time
        For each name: a pair (times, values), a Series, a pynapple ``Tsd``, a Neo signal, or one
        vector with the times of events. Values with several columns give a covariate for each.
    spikes, bin_width, start, stop, intervals
        As in ``bin_spikes``; with trials the result is a list. Where trials each count time from
        their own zero, the signals do too, and hold for every trial.
    lags : int or sequence of int
        In bins. Lag 2 gives the column "name_lag2", with the signal of two bins before, and a
        negative lag looks ahead. A row of covariates acts on the next step, so 0 is one bin ahead.

    Examples
    --------
    >>> signals = {"speed": ([0.0, 0.4], [0.0, 4.0]), "tone": [0.12]}
    >>> bin_covariates(signals, [[0.05, 0.25]], bin_width=0.1).round(2).to_dict("list")
    {'speed': [0.5, 1.5, 2.5], 'tone': [0.0, 1.0, 0.0]}
    """
    trains = as_spike_trains(spikes)
    lags = np.atleast_1d(lags)
    if lags.dtype.kind not in "iu" or len(set(lags)) != len(lags):
        raise ValueError(f"lags must be distinct whole numbers of bins; got {lags.tolist()}.")
    width, grids, are_trials = bin_grids(trains, bin_width, start, stop, intervals)
    covariates = dict(_read_signals(signals))

    frames = []
    for grid in grids:
        if trains.zeros is not None and trains.intervals is not None and intervals is None:
            trial = np.searchsorted(trains.intervals[:, 1], grid.start, side="right")
            grid = Grid(grid.start - trains.zeros[trial], grid.n_bins)
        columns = {
            f"{name}_lag{lag}" if lag else name: covariate.in_bins(grid, width, lag)
            for name, covariate in covariates.items()
            for lag in lags.tolist()
        }
        frames.append(require("pandas", "io").DataFrame(columns))
    _check_coverage(frames)
    return frames if are_trials else frames[0]


class _Events:
    """The times of events, which are counted in each bin."""

    def __init__(self, times: Array) -> None:
        self.times = np.sort(times)

    def in_bins(self, grid: Grid, width: float, lag: int) -> Array:
        """Return the number of events ``lag`` bins before each bin."""
        near_grid = grid.start + width * np.array([-1 - lag, grid.n_bins + 1 - lag])
        first, stop = np.searchsorted(self.times, near_grid)
        bins = bin_numbers(self.times[first:stop], grid.start, width).astype(int) + lag
        is_inside = (bins >= 0) & (bins < grid.n_bins)
        return np.bincount(bins[is_inside], minlength=grid.n_bins).astype(float)


class _SampledSignal:
    """Samples joined by straight lines, and held level before the first and after the last.

    The mean over a bin from a to b is (A(b) - A(a)) / (b - a), where A is the area under the lines.
    """

    def __init__(self, times: Array, values: Array) -> None:
        steps = np.diff(times)
        is_known = np.isfinite(values)
        self.times = times.astype(float)
        self.usual_step = float(np.median(steps))
        # The mean is taken off, so that A stays small and its differences stay accurate.
        self.offset = values[is_known].mean() if is_known.any() else 0.0
        self.values = np.where(is_known, values - self.offset, 0)
        self.areas = np.r_[0, np.cumsum(steps * (self.values[1:] + self.values[:-1]) / 2)]
        is_hole = ~(is_known[1:] & is_known[:-1]) | (steps > _LONGEST_GAP * self.usual_step)
        self.time_in_holes = np.r_[0, np.cumsum(steps * is_hole)]

    def in_bins(self, grid: Grid, width: float, lag: int) -> Array:
        """Return the mean ``lag`` bins before each bin, or NaN where the signal was not sampled."""
        bin_edges = grid.start + width * np.arange(grid.n_bins + 1)
        edges = bin_edges - lag * width
        sample_before = np.maximum(np.searchsorted(self.times, edges, side="right") - 1, 0)
        heights = (self.values[sample_before] + np.interp(edges, self.times, self.values)) / 2
        areas = self.areas[sample_before] + (edges - self.times[sample_before]) * heights
        means = np.diff(areas) / width

        in_hole = np.diff(np.interp(edges, self.times, self.time_in_holes)) > _ROUNDING * width
        too_early = bin_edges[1:] <= self.times[0] - self.usual_step
        too_late = bin_edges[:-1] >= self.times[-1] + self.usual_step
        return np.where(in_hole | too_early | too_late, np.nan, means + self.offset)


def _read_signals(signals: Any) -> Iterator[tuple[str, _Events | _SampledSignal]]:
    """Yield each covariate with its name. A signal of several columns gives one for each."""
    if is_instance(signals, "pynapple", "TsdFrame"):
        signals = signals.as_dataframe()
    if not (isinstance(signals, Mapping) or is_frame(signals)) or not len(signals):
        raise ValueError(
            "signals must name each covariate, as in {'speed': (times, values), 'tone': times}."
        )
    for name, signal in signals.items():
        times, values = _times_and_values(signal)
        if times.dtype.kind == "m":
            times = times / np.timedelta64(1, "s")
        if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
            raise ValueError(
                f"The times of {name!r} must be a vector of finite numbers. For a sampled signal, "
                "pass the pair (times, values)."
            )
        if values is None:
            yield str(name), _Events(times)
            continue
        if len(values) != len(times) or len(times) < 2 or (np.diff(times) <= 0).any():
            raise ValueError(
                f"{name!r} needs two or more rising times, and a value for each; got {len(times)} "
                f"times and {len(values)} values."
            )
        columns = np.asarray(values, float).reshape(len(times), -1).T
        for number, column in enumerate(columns):
            column_name = f"{name}_{number}" if len(columns) > 1 else str(name)
            yield column_name, _SampledSignal(times, column)


def _times_and_values(signal: Any) -> tuple[Array, Array | None]:
    """Return the times of a signal, and its values unless it is a list of events."""
    if is_instance(signal, "pandas", "Series") or is_frame(signal):
        if is_instance(signal.index, "pandas", "RangeIndex"):
            raise ValueError(
                "A Series or DataFrame needs its times in the index: use set_index. For the times "
                "of events, pass to_numpy()."
            )
        return signal.index.to_numpy(), signal.to_numpy(float, na_value=np.nan)
    if any(is_instance(signal, "pynapple", kind) for kind in ("Ts", "Tsd", "TsdFrame")):
        return signal.t, getattr(signal, "values", None)
    neo_signals = "AnalogSignal", "IrregularlySampledSignal"
    if any(is_instance(signal, "neo", kind) for kind in neo_signals):
        return np.asarray(in_seconds(signal.times)), signal.magnitude
    if isinstance(signal, tuple | list) and len(signal) == 2 and np.ndim(signal[0]) == 1:
        return np.asarray(in_seconds(signal[0])), signal[1]
    return np.asarray(in_seconds(signal)), None


def _check_coverage(frames: "list[DataFrame]") -> None:
    """Refuse a signal that misses every bin, and warn of one that misses some."""
    whole = require("pandas", "io").concat(frames)
    n_bins = len(whole)
    n_missing = whole.isna().sum()
    worst = n_missing.idxmax()
    if n_missing[worst] == n_bins:
        raise ValueError(
            f"{worst!r} has no sample in any bin. Are its times on the spikes' clock, in seconds?"
        )
    silent = whole.columns[(whole == 0).all()]
    if len(silent):
        warn("silent", f"{silent[0]!r} is 0 in every bin. Are its times on the spikes' clock?")
    if n_missing[worst]:
        warn(
            "uncovered",
            f"{worst!r} was not sampled in {n_missing[worst]:,} of {n_bins:,} bins, which are NaN. "
            "Join the spikes to the covariates, and then call dropna().",
        )
