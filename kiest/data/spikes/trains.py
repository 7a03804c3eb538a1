"""Spike times, whichever way they arrive."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from types import MappingProxyType
from typing import Any

import numpy as np

from kiest.data.spikes.grouping import by_unit, unit_codes
from kiest.data.time_spans import in_seconds, merged, overlap, read_intervals, shared_time
from kiest.runtime.arguments import check_count
from kiest.runtime.extras import is_frame, is_instance
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array


class SpikeTrains(Mapping[Any, Array]):
    """A mapping from each unit's label to its sorted spike times.

    Parameters
    ----------
    trains : mapping
        The spike times of each unit.
    intervals : array of shape (n_intervals, 2), optional
        The starts and stops of the stretches in which all the units were observed. Trains of Neo
        and pynapple bring their own, which hold too.
    observed : mapping, optional
        For some units, the intervals in which that unit alone is known to have been observed.

    Attributes
    ----------
    intervals : array of shape (n_intervals, 2), or None
        The time in which every unit was observed.
    observed : dict
        The intervals of each unit that has its own, for ``bin_spikes(missing=True)``.
    zeros : array of shape (n_intervals,), or None
        For trials that were laid end to end, where each one's own time is zero. ``start`` and
        ``stop`` then count from there.

    Examples
    --------
    >>> SpikeTrains({"a": [0.3, 0.1], "b": []})
    SpikeTrains(2 units, 2 spikes)
    """

    zeros: Array | None = None
    observed: Mapping[Any, Array] = MappingProxyType({})
    _given: Array | None = None

    def __init__(
        self, trains: Mapping[Any, Any], intervals: Any = None, observed: Any = None
    ) -> None:
        self._trains = {label: _sorted_times(times, label) for label, times in trains.items()}
        own = {label: _own_span(times) for label, times in trains.items()} | dict(observed or {})
        if unknown := own.keys() - self._trains.keys():
            raise ValueError(f"observed names the unit {unknown.pop()!r}, which has no train.")
        if empty := [unit for unit, rows in dict(observed or {}).items() if not len(rows)]:
            raise ValueError(f"observed has no interval for the unit {empty[0]!r}: drop that unit.")
        self.observed = {u: read_intervals(rows) for u, rows in own.items() if rows is not None}
        self._given = None if intervals is None else read_intervals(intervals)
        known = [rows for rows in (self._given, *self.observed.values()) if rows is not None]
        self.intervals = shared_time(known) if known else None

    @property
    def intervals(self) -> Array | None:
        if self.never_together:
            raise ValueError(
                "There is no time at which all the units were observed. Keep fewer, or bin them "
                "with missing=True."
            )
        return vars(self)["intervals"]

    @intervals.setter
    def intervals(self, rows: Array | None) -> None:
        vars(self)["intervals"] = rows

    @property
    def never_together(self) -> bool:
        """Whether the units' own intervals have no time in common."""
        return (rows := vars(self)["intervals"]) is not None and not len(rows)

    @property
    def knows_its_time(self) -> bool:
        """Whether anything says when the units were observed."""
        return vars(self)["intervals"] is not None

    def at_any_time(self) -> "SpikeTrains":
        """Return the same spikes, over all the time in which any of the units was observed."""
        rows = self._given
        if len(self.observed) == len(self):
            either = merged(np.vstack(list(self.observed.values())))
            rows = either if rows is None else overlap(rows, either)
        return SpikeTrains(self._trains, rows) if self.observed else self

    def of_units(self, units: Any) -> "SpikeTrains":
        """Return the trains of some labels, or their text. One that is absent has no spikes."""
        known = {str(unit): unit for unit in self}
        mine = {unit: known[str(unit)] for unit in units if str(unit) in known}
        trains: Any = {unit: self[mine[unit]] if unit in mine else [] for unit in units}
        observed = {unit: self.observed[mine[unit]] for unit in mine if mine[unit] in self.observed}
        chosen = SpikeTrains(trains, self._given if self.observed else self.intervals, observed)
        chosen.zeros = self.zeros
        return chosen

    def __getitem__(self, label: Any) -> Array:
        try:
            return self._trains[label]
        except KeyError:
            raise KeyError(
                f"There is no unit {label!r}. To cross-validate, use split(n)."
            ) from None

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

    @classmethod
    def from_arrays(cls, times: Any, units: Any) -> "SpikeTrains":
        """Take the time and the unit of each spike."""
        return as_spike_trains(times, units)

    @classmethod
    def end_to_end(
        cls, times: Mapping[Any, Array], trials: Mapping[Any, Array], windows: Array
    ) -> "SpikeTrains":
        """Lay out spikes that count from the zeros of their ``trials``, which span ``windows``."""
        every = np.concatenate([windows.ravel(), *times.values()])
        zeros = np.arange(len(windows)) * (np.ceil(np.ptp(every)) + 1)
        laid = cls({u: t + zeros[trials[u]] for u, t in times.items()}, windows + zeros[:, None])
        laid.zeros = zeros
        return laid

    def split(self, n: int) -> list["SpikeTrains"]:
        """Cut the observed time into ``n`` trials of equal duration, for cross-validation."""
        check_count("n", n)
        whole = np.add([self.span()], [0, 1e-3]) if self.intervals is None else self.intervals
        whole = merged(whole)
        elapsed = np.r_[0, np.cumsum(np.diff(whole))]
        edges = np.interp(
            np.linspace(0, elapsed[-1], n + 1), np.repeat(elapsed, 2)[1:-1], whole.ravel()
        )
        return [self.within([ends]) for ends in pairwise(edges)]

    def within(self, intervals: Any) -> "SpikeTrains":
        """Return the spikes in those parts of some intervals that were observed."""
        rows = merged(read_intervals(intervals))
        rows = rows if self.intervals is None else overlap(rows, self.intervals)
        if not len(rows):
            raise ValueError("Nothing was observed in those intervals.")
        inside = {u: t[np.searchsorted(rows.ravel(), t, "right") % 2 == 1] for u, t in self.items()}
        return SpikeTrains(inside, rows)

    def span(self) -> tuple[Any, Any]:
        """Return the times of the first and the last spike."""
        ends = [(times[0], times[-1]) for times in self.values() if len(times)]
        if not ends:
            raise ValueError("There are no spikes to tell the time span from: pass start and stop.")
        return min(first for first, _ in ends), max(last for _, last in ends)


def _is_pynapple(times: Any) -> bool:
    return type(times).__module__.startswith("pynapple")


def _is_train(value: Any) -> bool:
    return _is_pynapple(value) or np.ndim(value) > 0


def _own_span(times: Any) -> Any:
    """Return the time for which a train says that it was observed, if it does."""
    if is_instance(times, "neo", "SpikeTrain"):
        return [[times.t_start, times.t_stop]]
    if not _is_pynapple(times) or not len(support := times.time_support.values):
        return None
    # pynapple's default runs from the first spike to the last, and says nothing of the recording.
    is_default = len(support) == 1 and len(times) and tuple(support[0]) == tuple(times.t[[0, -1]])
    return None if is_default else support


def holds_spike_times(value: Any) -> bool:
    """Test for a container that can only hold spike times."""
    kinds = ("pynapple", "TsGroup"), ("neo", "SpikeTrain"), ("neo", "Segment"), ("neo", "Block")
    return (
        isinstance(value, SpikeTrains)
        or is_instance(value, "spikeinterface.core", "BaseSorting")
        or any(is_instance(value, *kind) for kind in kinds)
        or is_instance(value, "neo.core.spiketrainlist", "SpikeTrainList")
    )


def _sorted_times(times: Any, label: Any) -> Array:
    times = times.compressed() if np.ma.isMaskedArray(times) else times
    values = np.asarray(times.t if _is_pynapple(times) else in_seconds(times))
    if values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"The spike times of unit {label!r} must be a 1-D array of numbers; got {values.dtype} "
            f"of shape {values.shape}. Pass one array for each unit, or times and units."
        )
    if not np.isfinite(values).all():
        where = int(np.isfinite(values).argmin())
        raise ValueError(f"Spike {where} of unit {label!r} is at {values[where]}; drop it.")
    # Single precision is kept, since it tells how far a time may be from the edge that was meant.
    values = np.array(values, np.float32 if values.dtype == np.float32 else float)
    return np.sort(values) if (values[1:] < values[:-1]).any() else values


def spike_trials(times: Any) -> list[SpikeTrains] | None:
    """Return each trial of a list of them or of a Neo block, or None for a single recording."""
    if is_instance(times, "neo", "Block"):
        times = list(times.segments)
    if not isinstance(times, list | tuple) or not times:
        return None
    first = times[0]
    holds_trains = isinstance(first, list | tuple) and len(first) > 0 and _is_train(first[0])
    is_group = holds_spike_times(first) and not is_instance(first, "neo", "SpikeTrain")
    is_series = is_instance(first, "pandas", "Series") and first.dtype == object
    if holds_trains or is_group or is_series or isinstance(first, Mapping):
        return [as_spike_trains(trial) for trial in times]
    return None


def as_spike_trains(times: Any, units: Any = None) -> SpikeTrains:
    """Take a mapping, one array for each unit, times with ids, a ``TsGroup`` or Neo trains."""
    if units is not None:
        trains = _grouped(times, np.asarray(units).ravel())
        known = getattr(getattr(units, "dtype", None), "categories", trains)
        return SpikeTrains({unit: trains.get(unit, []) for unit in known}, _own_span(times))
    if isinstance(times, SpikeTrains):
        return times
    if is_instance(times, "pynapple", "TsGroup"):
        trains = SpikeTrains({unit: times[unit].t for unit in times}, times.time_support)
        if len(times.time_support) == 1 and tuple(times.time_support.values[0]) == trains.span():
            trains.intervals = None  # pynapple's default, which says nothing about the recording.
        return trains
    if is_instance(times, "spikeinterface.core", "BaseSorting"):
        return _of_sorting(times)
    if is_instance(times, "neo", "Segment"):
        times = times.spiketrains
    if spike_trials(times):
        raise ValueError("These are several trials: pass one at a time, or use SpikeBinner.")
    if isinstance(times, Mapping) or (
        is_instance(times, "pandas", "Series") and times.dtype == object
    ):
        return SpikeTrains(times)
    if is_frame(times) or (
        isinstance(times, np.ndarray) and times.shape[1:] == (2,) and len(times) > 10
    ):
        raise ValueError("For a table of spikes, pass its two columns as times and units.")
    is_one = _is_pynapple(times) or is_instance(times, "neo", "SpikeTrain")
    if is_one or (len(times) and not _is_train(next(iter(times)))):
        times = [times]
    if not len(times):
        raise ValueError("There are no units: pass one array of spike times for each.")
    if all(is_instance(train, "neo", "SpikeTrain") for train in times):
        names = [train.name for train in times]
        labels = names if None not in names and len(set(names)) == len(names) else range(len(names))
        return SpikeTrains(dict(zip(labels, times, strict=True)))
    return SpikeTrains(dict(enumerate(times)))


def _of_sorting(sorting: Any) -> SpikeTrains:
    """Take a sorting of SpikeInterface. Each segment is a trial, which ends with its last spike."""
    spikes, labels = sorting.to_spike_vector(), sorting.unit_ids.tolist()
    seconds, segments = spikes["sample_index"] / sorting.sampling_frequency, spikes["segment_index"]
    trains, trials = by_unit(spikes["unit_index"], labels, seconds, segments)
    trains = {label: trains[label] for label in labels}
    if sorting.get_num_segments() == 1:
        return SpikeTrains(trains)
    windows = np.zeros((sorting.get_num_segments(), 2))
    np.maximum.at(windows[:, 1], segments, seconds)
    return SpikeTrains.end_to_end(trains, trials, windows + np.array([0, 1e-9]))


def all_units(trials: list[SpikeTrains]) -> list[Any]:
    """Return the labels in any of the trials, in the order in which they first appear."""
    return list(dict.fromkeys(unit for trial in trials for unit in trial))


def with_units(trains: SpikeTrains, units: list[Any]) -> SpikeTrains:
    """Return the trains of some units, by label. One that is absent has no spikes."""
    if list(trains) == units:
        return trains
    wanted = set(map(str, units))
    if unknown := [unit for unit in trains if str(unit) not in wanted]:
        fault = f"Units {unknown[:10]} were not there in the fit"
        if len(unknown) == len(trains):
            raise ValueError(f"{fault}, and there is no other.")
        warn("unknown units", f"{fault}, so they were left out.")
    return trains.of_units(units)


def _grouped(times: Any, units: Array) -> SpikeTrains:
    values = np.asarray(times.t if _is_pynapple(times) else in_seconds(times)).ravel()
    if len(values) != len(units) or not len(units):
        raise ValueError(
            f"times and units need one entry for each spike; got {len(values)} and {len(units)}."
        )
    return SpikeTrains(by_unit(*unit_codes(units), values)[0])
