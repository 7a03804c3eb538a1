"""Sampled signals, events and intervals, in the bins of a raster."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.joins import as_text, places_of
from kiest.data.time_spans import Time, merged
from kiest.preprocessing.covariate_input import Rows, read_rows
from kiest.preprocessing.covariate_kinds import Covariate
from kiest.runtime.arguments import check_number
from kiest.runtime.extras import is_frame, is_instance, require
from kiest.runtime.reporting import warn
from kiest.validation.spikes.containers import as_spike_trains
from kiest.validation.spikes.grids import Grid, bin_grids
from kiest.validation.spikes.observed import warn_of_lost_time
from kiest.validation.spikes.trains import SpikeTrains

if TYPE_CHECKING:
    from pandas import DataFrame


def bin_covariates(
    signals: Any,
    spikes: Any,
    *,
    bin_width: Time,
    start: Time | None = None,
    stop: Time | None = None,
    intervals: ArrayLike | None = None,
    missing: bool = False,
    lags: ArrayLike = 0,
    angles: Mapping[str, float] | None = None,
) -> "DataFrame | list[DataFrame]":
    """Return a DataFrame of covariates with a row for each bin that ``bin_spikes`` gives.

    A sampled signal is joined by straight lines and averaged over each bin. Events are counted.
    Intervals give the share of each bin that they cover. Where there are no samples, or they are
    NaN or masked, the result is NaN, with a warning.

    Parameters
    ----------
    signals : mapping, or a DataFrame or TsdFrame whose index is time
        For each name, one of these. A signal: a pair (times, values), a Series or ``DataArray``
        indexed by time, a pynapple ``Tsd`` or a Neo signal. Events: a vector of times. Intervals:
        an ``IntervalSet``, a Neo ``Epoch``, or rows of a start and a stop. Or a table with the
        column "time", or with "start" and "stop"; other columns beside "time" are a signal.
        Values with several columns give a covariate for each.
    spikes, bin_width, start, stop, intervals, missing
        As in ``bin_spikes``; with trials the result is a list. Where trials each count time from
        their own zero, the signals do too. They then hold for every trial, unless they are a table
        with the column "trial".
    lags : int or sequence of int
        In bins. Lag 2 gives the column "name_lag2", with the signal of two bins before, and a
        negative lag looks ahead. A row of covariates acts on the next step, so 0 is one bin ahead.
        Where a lag reaches fewer than ten samples past an end of a signal, that end is held level.
    angles : mapping, optional
        For each signal that is an angle, its full turn, as in ``{"heading": 360}``. It gives the
        columns "heading_sin" and "heading_cos".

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
    if missing:
        trains = trains.at_any_time()
    elif start is None and stop is None and intervals is None:
        warn_of_lost_time(trains, "If bin_spikes had missing=True, pass it here too.")
    width, grids, are_trials = bin_grids(trains, bin_width, start, stop, intervals)
    trials = np.zeros(len(grids), int)
    if trains.zeros is not None:
        trials = trains.trials_at([grid.start for grid in grids])
        zeros = trains.zeros[trials]
        grids = [Grid(it.start - zero, it.n_bins) for it, zero in zip(grids, zeros, strict=True)]
    covariates = {
        name: _in_each_trial(name, rows, trains, trials.tolist())
        for name, rows in _read_signals(signals, angles or {})
    }

    frames = []
    for number, grid in enumerate(grids):
        columns = {
            f"{name}_lag{lag}" if lag else name: by_trial[number].in_bins(grid, width, lag)
            for name, by_trial in covariates.items()
            for lag in lags.tolist()
        }
        frames.append(require("pandas", "io").DataFrame(columns))
    _check_coverage(frames)
    return frames if are_trials else frames[0]


def _read_signals(signals: Any, angles: Mapping[str, float]) -> Iterator[tuple[str, Rows]]:
    """Yield each covariate with its name. A signal of several columns gives one for each."""
    if is_instance(signals, "pynapple", "TsdFrame"):
        signals = {name: signals.loc[name] for name in signals.columns}
    if not (isinstance(signals, Mapping) or is_frame(signals)) or not len(signals):
        raise ValueError(
            "signals must name each covariate, as in {'speed': (times, values), 'tone': times}."
        )
    if is_frame(signals) and is_instance(signals.index, "pandas", "RangeIndex"):
        raise ValueError("A DataFrame of signals needs its times in the index: use set_index.")
    places_of(list(angles), list(signals.keys()), "signals, of which angles names some,")
    for name, signal in signals.items():
        if name in angles:
            check_number(f"angles[{name!r}]", angles[name], above=True)
        if is_frame(signals):
            signal = signal.rename_axis("time")
        yield from read_rows(str(name), signal).columns(str(name), angles.get(name))


def _in_each_trial(
    name: str, rows: Rows, trains: SpikeTrains, trials: list[int]
) -> list[Covariate]:
    """Return the covariate for each of some trials, given by their places among the intervals."""
    if rows.trials is None:
        return [rows.covariate(name)] * len(trials)
    its_trials = np.array(list(map(as_text, rows.trials)))
    distinct = list(dict.fromkeys(its_trials.tolist()))
    if trains.zeros is None:
        times = [rows.times[its_trials == trial] for trial in distinct]
        spans = np.array([[each.min(), np.nextafter(each.max(), np.inf)] for each in times])
        if len(merged(spans)) < len(spans):
            raise ValueError(
                f"The times of {name!r} start again in each trial, but those of the spikes run on. "
                "Add the start of each trial to its times."
            )
        return [rows.covariate(name)] * len(trials)

    labels: list[Hashable] | None = trains.trial_labels
    if labels is None:  # The trials are then known only by their order.
        labels = list(np.unique(rows.trials))
        if len(labels) != len(trains.zeros):
            raise ValueError(
                f"{name!r} has {len(labels)} trials, and the spikes have {len(trains.zeros)} "
                "without labels, so they cannot be matched. Set trial_labels on the spikes."
            )
    own = list(map(as_text, labels))
    # A trial may lack events, or spikes. But if each side has trials of its own, they do not match.
    known = {*own, *map(as_text, trains.dropped_trials or [])}
    if rows.values is not None or not (known.issuperset(distinct) or known.issubset(distinct)):
        places_of([own[trial] for trial in trials], distinct, f"The covariate {name!r}")
    return [rows.covariate(name, its_trials == own[trial]) for trial in trials]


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
