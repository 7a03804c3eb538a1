"""Telling what a container holds: events, intervals or a sampled signal, perhaps by trial."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kiest.data.time_spans import in_seconds, read_intervals
from kiest.preprocessing.covariate_kinds import Covariate, Events, SampledSignal, State
from kiest.runtime.extras import is_frame, is_instance
from kiest.runtime.types import Array
from kiest.validation.names import Kind, kind_of, plain

_TIME_COLUMNS = "time", "t", "times", "onset", "start", "start time"
_STOP_COLUMNS = "stop", "end", "offset", "stop time", "end time"
_NO_BREAKS = np.empty(0)
_MOST_RESTARTS = 0.25  # As a share of the rows.


class Rows(NamedTuple):
    """A covariate as the user gave it, with an entry for each event, interval or sample.

    Attributes
    ----------
    times, stops, values
        Intervals have ``stops``, a signal has ``values``, and events have neither.
    trials
        The trial of each entry, if its time counts from that trial's own zero.
    breaks
        Times at which a signal was not being sampled.
    """

    times: Array
    stops: Array | None = None
    values: Array | None = None
    trials: Array | None = None
    breaks: Array = _NO_BREAKS

    def columns(self, name: str, period: float | None) -> Iterator[tuple[str, "Rows"]]:
        """Yield each column of a signal with its name. An angle gives its sine and its cosine."""
        if self.values is None:
            if period is not None:
                raise ValueError(f"angles names {name!r}, which is not a sampled signal.")
            yield name, self
            return
        columns = self.values.reshape(len(self.times), -1).T
        for number, column in enumerate(columns):
            its_name = f"{name}_{number}" if len(columns) > 1 else name
            if period is None:
                yield its_name, self._replace(values=column)
            else:
                yield f"{its_name}_sin", self._replace(values=np.sin(2 * np.pi * column / period))
                yield f"{its_name}_cos", self._replace(values=np.cos(2 * np.pi * column / period))

    def covariate(self, name: str, rows: Array | slice = slice(None)) -> Covariate:
        """Return the covariate that some of the rows describe."""
        times = self.times[rows]
        if self.stops is not None:
            return State(np.column_stack([times, self.stops[rows]]))
        if self.values is None:
            return Events(times)
        # A tracker may stamp two frames alike. The first of them is kept.
        is_new = np.diff(times, prepend=-np.inf) != 0
        times = times[is_new]
        if len(times) < 2 or (np.diff(times) < 0).any():
            raise ValueError(
                f"{name!r} needs two or more rising times, and a value for each; got {len(times)} "
                "times. If they start again in each trial, give a table with a column 'trial'."
            )
        return SampledSignal(times, self.values[rows][is_new], self.breaks)


def read_rows(name: str, signal: Any) -> Rows:
    """Return any container of a covariate as rows, with its times in seconds."""
    rows = _as_rows(name, signal)
    times = np.asarray(in_seconds(rows.times))
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise ValueError(
            f"The times of {name!r} must be a vector of finite numbers. For a sampled signal, "
            "pass the pair (times, values)."
        )
    if rows.stops is not None and not (rows.stops >= times).all():
        raise ValueError(f"Each interval of {name!r} needs a stop that is not before its start.")
    if rows.values is None:
        return rows._replace(times=times)
    if len(rows.values) != len(times) or not len(times):
        raise ValueError(
            f"{name!r} needs two or more rising times, and a value for each; got {len(times)} "
            f"times and {len(rows.values)} values."
        )
    return rows._replace(
        times=times, values=np.ma.filled(np.ma.asarray(rows.values, float), np.nan)
    )


def _as_rows(name: str, signal: Any) -> Rows:
    if is_instance(signal, "xarray", "DataArray"):
        times = signal.coords.get(signal.dims[0]) if signal.dims else None
        return Rows(signal.values) if times is None else Rows(times.values, values=signal.values)
    if is_instance(signal, "polars", "DataFrame"):
        signal = signal.to_pandas()
    if is_frame(signal) and _find_column(signal, _TIME_COLUMNS) is not None:
        return _from_table(signal)
    if is_instance(signal, "pandas", "Series") or is_frame(signal):
        return _from_index(name, signal)
    if is_instance(signal, "pynapple", "IntervalSet") or is_instance(signal, "neo", "Epoch"):
        return Rows(*read_intervals(signal).T)
    if any(is_instance(signal, "pynapple", kind) for kind in ("Ts", "Tsd", "TsdFrame")):
        support = signal.time_support
        between_epochs = (support.end[:-1] + support.start[1:]) / 2
        return Rows(signal.t, values=getattr(signal, "values", None), breaks=between_epochs)
    if any(
        is_instance(signal, "neo", kind) for kind in ("AnalogSignal", "IrregularlySampledSignal")
    ):
        return Rows(signal.times, values=signal.magnitude)
    if isinstance(signal, tuple | list) and len(signal) == 2 and np.ndim(signal[0]) == 1:
        return Rows(signal[0], values=signal[1])
    times = in_seconds(signal)
    if np.ndim(times) == 2 and np.shape(times)[1] == 2:
        return Rows(*read_intervals(times).T)
    return Rows(times.compressed() if np.ma.isMaskedArray(times) else times)


def _find_column(table: Any, names: tuple[str, ...]) -> object:
    return next((column for column in table.columns if plain(column) in names), None)


def _from_table(table: Any) -> Rows:
    """Read a table with times, and perhaps with trials, and with stops, durations or values."""
    time = _find_column(table, _TIME_COLUMNS)
    # Rows that are reversed or shuffled are sorted. A clock that only starts again falls seldom.
    if (table[time] < table[time].shift()).mean() > _MOST_RESTARTS:
        table = table.sort_values(time)
    times = in_seconds(table[time].to_numpy())
    trial = next((name for name in table.columns if kind_of(name) is Kind.TRIAL), None)
    trials = None if trial is None else table[trial].to_numpy()
    stop = _find_column(table, _STOP_COLUMNS)
    duration = _find_column(table, ("duration",))
    if stop is not None:
        return Rows(times, stops=in_seconds(table[stop].to_numpy()), trials=trials)
    if duration is not None:
        return Rows(times, stops=times + in_seconds(table[duration].to_numpy()), trials=trials)
    values = table.drop(columns=[time] if trial is None else [time, trial])
    if values.shape[1] == 0:
        return Rows(times, trials=trials)
    return Rows(times, values=values.to_numpy(float, na_value=np.nan), trials=trials)


def _from_index(name: str, signal: Any) -> Rows:
    """Read a signal whose index is time, or a column of times whose index only numbers its rows."""
    index = signal.index
    if index.name is None and index.dtype.kind in "iu":
        if signal.ndim == 1 and signal.is_monotonic_increasing and signal.is_unique:
            return Rows(signal.to_numpy())
        is_even = len(set(np.diff(index))) == 1
        if is_instance(index, "pandas", "RangeIndex") or not is_even:
            raise ValueError(
                f"{name!r} could be events or a signal. A signal needs its times in the index: use "
                "set_index, or pass (times, values). For the times of events, pass to_numpy()."
            )
    return Rows(index.to_numpy(), values=signal.to_numpy(float, na_value=np.nan))
