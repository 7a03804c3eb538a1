"""Sampled signals and lists of events, in the bins of a raster."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from kiest.data.spikes.grids import bin_grids, bin_numbers
from kiest.data.spikes.trains import as_spike_trains
from kiest.data.time_spans import in_seconds
from kiest.runtime.extras import is_frame, is_instance, require
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

_LONGEST_GAP = 10  # In usual intervals between samples. Nothing is interpolated across more.

Binner = Callable[[float, int, float, int], Array]


def bin_covariates(
    signals: Any,
    spikes: Any,
    *,
    bin_width: Any,
    start: Any = None,
    stop: Any = None,
    intervals: Any = None,
    lags: Any = 0,
) -> Any:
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
    trains, lags = as_spike_trains(spikes), np.atleast_1d(lags)
    if lags.dtype.kind not in "iu" or len(set(lags)) != len(lags):
        raise ValueError(f"lags must be distinct whole numbers of bins; got {lags.tolist()}.")
    width, grids, are_trials = bin_grids(trains, bin_width, start, stop, intervals)
    binners, frames = dict(_binners(signals)), []
    for first, n_bins in grids:
        if trains.zeros is not None and trains.intervals is not None and intervals is None:
            first -= trains.zeros[np.searchsorted(trains.intervals[:, 1], first, "right")]
        columns = {
            f"{name}_lag{lag}" if lag else name: binner(first, n_bins, width, lag)
            for name, binner in binners.items()
            for lag in lags.tolist()
        }
        frames.append(require("pandas", "io").DataFrame(columns))
    _check_cover(frames)
    return frames if are_trials else frames[0]


def _binners(signals: Any) -> Iterator[tuple[str, Binner]]:
    if is_instance(signals, "pynapple", "TsdFrame"):
        signals = signals.as_dataframe()
    if not (isinstance(signals, Mapping) or is_frame(signals)) or not len(signals):
        raise ValueError(
            "signals must name each covariate, as in {'speed': (times, values), 'tone': times}."
        )
    for name, signal in signals.items():
        times, values = _opened(signal)
        times = times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times
        if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
            raise ValueError(
                f"The times of {name!r} must be a vector of finite numbers. For a sampled signal, "
                "pass the pair (times, values)."
            )
        if values is None:
            yield str(name), partial(_counts, np.sort(times))
            continue
        if len(values) != len(times) or len(times) < 2 or (np.diff(times) <= 0).any():
            raise ValueError(
                f"{name!r} needs two or more rising times, and a value for each; got {len(times)} "
                f"times and {len(values)} values."
            )
        columns = np.asarray(values, float).reshape(len(times), -1).T
        for k, column in enumerate(columns):
            yield f"{name}_{k}" if len(columns) > 1 else str(name), _Curve(times, column).means


def _opened(signal: Any) -> tuple[Array, Any]:
    """Return the times, and the values unless these are events."""
    if is_instance(signal, "pandas", "Series") or is_frame(signal):
        if is_instance(signal.index, "pandas", "RangeIndex"):
            raise ValueError(
                "A Series or DataFrame needs its times in the index: use set_index. For the times "
                "of events, pass to_numpy()."
            )
        return signal.index.to_numpy(), signal.to_numpy(float, na_value=np.nan)
    if any(is_instance(signal, "pynapple", kind) for kind in ("Ts", "Tsd", "TsdFrame")):
        return signal.t, getattr(signal, "values", None)
    if any(is_instance(signal, "neo", k) for k in ("AnalogSignal", "IrregularlySampledSignal")):
        return np.asarray(in_seconds(signal.times)), signal.magnitude
    if isinstance(signal, tuple | list) and len(signal) == 2 and np.ndim(signal[0]) == 1:
        return np.asarray(in_seconds(signal[0])), signal[1]
    return np.asarray(in_seconds(signal)), None


def _counts(times: Array, first: float, n_bins: int, width: float, lag: int) -> Array:
    near = np.searchsorted(times, first + width * np.array([-1 - lag, n_bins + 1 - lag]))
    bins = bin_numbers(times[slice(*near)], first, width).astype(int) + lag
    return np.bincount(bins[(bins >= 0) & (bins < n_bins)], minlength=n_bins).astype(float)


class _Curve:
    """Samples joined by straight lines, and held level before the first and after the last."""

    def __init__(self, times: Array, values: Array) -> None:
        self.times, steps = times.astype(float), np.diff(times)
        self.step, known = float(np.median(steps)), np.isfinite(values)
        self.offset = values[known].mean() if known.any() else 0.0
        self.values = np.where(known, values - self.offset, 0)
        self.areas = np.r_[0, np.cumsum(steps * (self.values[1:] + self.values[:-1]) / 2)]
        unknown = ~(known[1:] & known[:-1]) | (steps > _LONGEST_GAP * self.step)
        self.unknown_time = np.r_[0, np.cumsum(steps * unknown)]

    def means(self, first: float, n_bins: int, width: float, lag: int) -> Array:
        own = first + width * np.arange(n_bins + 1)
        edges = own - lag * width
        before = np.maximum(np.searchsorted(self.times, edges, "right") - 1, 0)
        heights = (self.values[before] + np.interp(edges, self.times, self.values)) / 2
        means = np.diff(self.areas[before] + (edges - self.times[before]) * heights) / width
        unknown = np.diff(np.interp(edges, self.times, self.unknown_time)) > 1e-6 * width
        beyond = (own[1:] <= self.times[0] - self.step) | (own[:-1] >= self.times[-1] + self.step)
        return np.where(unknown | beyond, np.nan, means + self.offset)


def _check_cover(frames: list[Any]) -> None:
    """Refuse a signal that misses every bin, and warn of one that misses some."""
    whole = require("pandas", "io").concat(frames)
    missing, n_bins = whole.isna().sum(), len(whole)
    name = missing.idxmax()
    if missing[name] == n_bins:
        raise ValueError(
            f"{name!r} has no sample in any bin. Are its times on the spikes' clock, in seconds?"
        )
    if len(silent := whole.columns[(whole == 0).all()]):
        warn("silent", f"{silent[0]!r} is 0 in every bin. Are its times on the spikes' clock?")
    if missing[name]:
        warn(
            "uncovered",
            f"{name!r} was not sampled in {missing[name]:,} of {n_bins:,} bins, which are NaN. "
            "Join the spikes to the covariates, and then call dropna().",
        )
