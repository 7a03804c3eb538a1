"""Spike times, whichever way they arrive."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kiest.runtime.extras import is_frame, is_instance
from kiest.runtime.types import Array


class SpikeTrains(Mapping[Any, Array]):
    """A mapping from each unit's label to its sorted spike times.

    Parameters
    ----------
    trains : mapping
        The spike times of each unit.
    intervals : array of shape (n_intervals, 2), optional
        The starts and stops of the stretches in which all the units were observed.

    Examples
    --------
    >>> SpikeTrains({"a": [0.3, 0.1], "b": []})
    SpikeTrains(2 units, 2 spikes)
    """

    def __init__(self, trains: Mapping[Any, Any], intervals: Any = None) -> None:
        self._trains = {label: _sorted_times(times, label) for label, times in trains.items()}
        self.intervals = None if intervals is None else read_intervals(intervals)

    def __getitem__(self, label: Any) -> Array:
        return self._trains[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._trains)

    def __len__(self) -> int:
        return len(self._trains)

    def __repr__(self) -> str:
        return f"SpikeTrains({len(self)} units, {self.n_spikes} spikes)"

    @property
    def n_spikes(self) -> int:
        """The number of spikes of all the units."""
        return sum(map(len, self.values()))

    def span(self) -> tuple[Any, Any]:
        """Return the times of the first and the last spike."""
        ends = [(times[0], times[-1]) for times in self.values() if len(times)]
        if not ends:
            raise ValueError("There are no spikes to tell the time span from: pass start and stop.")
        return min(first for first, _ in ends), max(last for _, last in ends)


def in_seconds(value: Any) -> Any:
    """Convert a quantity with a unit of time, and read a lone float32 as its decimal."""
    if is_instance(value, "quantities", "Quantity"):
        value = value.rescale("s").magnitude[()]
    return float(str(value)) if isinstance(value, np.float32) else value


def _sorted_times(times: Any, label: Any) -> Array:
    times = times.compressed() if np.ma.isMaskedArray(times) else times
    pynapple = type(times).__module__.startswith("pynapple")
    values = np.asarray(times.t if pynapple else in_seconds(times))
    if values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"The spike times of unit {label!r} must be a 1-D array of numbers; got {values.dtype} "
            f"of shape {values.shape}. Pass one array for each unit, or times and units."
        )
    if not np.isfinite(values).all():
        where = int(np.isfinite(values).argmin())
        raise ValueError(f"Spike {where} of unit {label!r} is at {values[where]}; drop it.")
    # Single precision is kept, since it tells how far a time may be from the edge that was meant.
    return np.sort(values if values.dtype == np.float32 else values.astype(float))


def read_intervals(intervals: Any) -> Array:
    """Return rows of a start and a stop."""
    if is_instance(intervals, "pynapple", "IntervalSet"):
        intervals = intervals.values
    rows = np.array(in_seconds(intervals), float, ndmin=2)
    if rows.ndim != 2 or rows.shape[1] != 2 or not len(rows):
        raise ValueError(f"intervals must be pairs of a start and a stop; got shape {rows.shape}.")
    if not (np.isfinite(rows).all() and (rows[:, 0] < rows[:, 1]).all()):
        raise ValueError("Each interval needs a finite start that lies before its stop.")
    return rows


def natural_order(label: Any) -> list[Any]:
    """Return a key that sorts "unit2" before "unit10"."""
    if not isinstance(label, str):
        return ["", label]
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", label))]


def as_spike_trains(times: Any, units: Any = None) -> SpikeTrains:
    """Take a mapping, one array for each unit, times with ids, a ``TsGroup`` or Neo trains."""
    if units is not None:
        trains = _grouped(times, np.asarray(units).ravel())
        known = getattr(getattr(units, "dtype", None), "categories", trains)
        return SpikeTrains({unit: trains.get(unit, []) for unit in known})
    if isinstance(times, SpikeTrains):
        return times
    if is_instance(times, "pynapple", "TsGroup"):
        trains = SpikeTrains(dict(times.items()), times.time_support)
        if len(times.time_support) == 1 and tuple(times.time_support.values[0]) == trains.span():
            trains.intervals = None  # pynapple's default, which says nothing about the recording.
        return trains
    if isinstance(times, Mapping) or (
        is_instance(times, "pandas", "Series") and times.dtype == object
    ):
        return SpikeTrains(times)
    if is_frame(times) or (
        isinstance(times, np.ndarray) and times.shape[1:] == (2,) and len(times) > 10
    ):
        raise ValueError("For a table of spikes, pass its two columns as times and units.")
    if is_instance(times, "neo", "SpikeTrain") or (len(times) and np.ndim(next(iter(times))) == 0):
        times = [times]
    if not len(times):
        raise ValueError("There are no units: pass one array of spike times for each.")
    if all(is_instance(train, "neo", "SpikeTrain") for train in times):
        names = [train.name for train in times]
        labels = names if None not in names and len(set(names)) == len(names) else range(len(names))
        start = max(in_seconds(train.t_start) for train in times)
        stop = min(in_seconds(train.t_stop) for train in times)
        return SpikeTrains(dict(zip(labels, times, strict=True)), [[start, stop]])
    return SpikeTrains(dict(enumerate(times)))


def _grouped(times: Any, units: Array) -> SpikeTrains:
    values = np.asarray(in_seconds(times)).ravel()
    if len(values) != len(units) or not len(units):
        raise ValueError(
            f"times and units need one entry for each spike; got {len(values)} and {len(units)}."
        )
    if (unnamed := units != units).any():
        raise ValueError(f"Spike {int(unnamed.argmax())} has no unit (NaN).")
    if units.dtype.kind == "f" and (units == np.rint(units)).all():
        units = units.astype(int)
    labels, codes = np.unique(units, return_inverse=True)
    parts = np.split(values[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    trains = dict(zip(labels.tolist(), parts, strict=True))
    return SpikeTrains({label: trains[label] for label in sorted(trains, key=natural_order)})


def observed_spans(
    trains: SpikeTrains, start: Any, stop: Any, intervals: Any
) -> tuple[list[tuple[Any, Any]], bool]:
    """Return the stretches to use, with None for an open end, and whether they are trials."""
    start, stop = in_seconds(start), in_seconds(stop)
    if any(end is not None and not np.isfinite(end) for end in (start, stop)):
        raise ValueError(f"start and stop must be finite; got {start} and {stop}.")
    if start is not None and stop is not None and start >= stop:
        raise ValueError(f"start must lie before stop; got {start} and {stop}.")
    rows = trains.intervals if intervals is None else read_intervals(intervals)
    if rows is None:
        return [(start, stop)], False
    clipped = np.clip(rows, -np.inf if start is None else start, np.inf if stop is None else stop)
    spans = [(first, last) for first, last in clipped if first < last]
    if not spans:
        raise ValueError(f"Nothing was observed between start={start} and stop={stop}.")
    return spans, intervals is not None or len(rows) > 1
