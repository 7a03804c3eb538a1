"""The one form that spike times take inside kiest, whatever container they came in."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sized
from itertools import pairwise
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.time_spans import is_within, merged, overlap, read_intervals, shared_time
from kiest.data.unit_labels import are_numbered
from kiest.runtime.arguments import check_count
from kiest.runtime.extras import is_instance
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.validation.spikes.absent_units import long_absence
from kiest.validation.spikes.grouping import by_unit, unit_codes
from kiest.validation.spikes.one_unit import observed_time, read_train, times_in_seconds
from kiest.validation.spikes.pauses import recorded_spans

Value = TypeVar("Value")

_AFTER_LAST_SPIKE = 1e-3  # An interval does not hold its stop, so that lies so many seconds later.


class SpikeTrains(Mapping[Any, Array]):
    """A mapping from each unit's label to its sorted spike times.

    Parameters
    ----------
    trains : mapping
        The spike times of each unit.
    intervals : array of shape (n_intervals, 2), optional
        The starts and stops of the stretches in which all the units were observed. The trains of
        Neo and pynapple bring their own intervals, which apply too.
    observed : mapping, optional
        For some units, the intervals in which that unit is known to have been observed.

    Attributes
    ----------
    intervals : array of shape (n_intervals, 2), or None
        The time in which every unit was observed.
    observed : dict
        The intervals of each unit that has its own, for ``bin_spikes(missing=True)``.
    zeros : array of shape (n_intervals,), or None
        For trials that were laid end to end, where each one's own time is zero. ``start`` and
        ``stop`` then count from there.
    trial_labels, dropped_trials : list or None
        For those trials, what their file calls each, and the labels of any that were cut away.
    clock : float or None
        The seconds between two samples of the recording, if the source of the spikes says so.
    positions, quality : dict
        Each unit's coordinates, and its label from curation such as "good", where those are known.
    bouts : dict
        For a log of events that last, each unit's starts and stops. ``bin_spikes`` fills those.

    Examples
    --------
    >>> SpikeTrains({"a": [0.3, 0.1], "b": []})
    SpikeTrains(2 units, 2 spikes)
    """

    # These defaults also stand in for what the pickles of earlier releases lack.
    zeros: Array | None = None
    trial_labels: list[Hashable] | None = None
    dropped_trials: list[Hashable] | None = None
    clock: float | None = None
    positions: Mapping[Hashable, Array] = MappingProxyType({})
    quality: Mapping[Hashable, str] = MappingProxyType({})
    bouts: Mapping[Hashable, Array] = MappingProxyType({})
    observed: Mapping[Hashable, Array] = MappingProxyType({})
    _given: Array | None = None  # The argument ``intervals``, before the units' own narrow it.

    def __init__(
        self,
        trains: Mapping[Any, ArrayLike],
        intervals: ArrayLike | None = None,
        observed: Mapping[Any, ArrayLike] | None = None,
    ) -> None:
        self._trains = {label: read_train(train, label) for label, train in trains.items()}
        self.observed = _read_observed(trains, dict(observed or {}))
        self._given = None if intervals is None else read_intervals(intervals)
        known = [rows for rows in (self._given, *self.observed.values()) if rows is not None]
        self.intervals = shared_time(known) if known else None

    @classmethod
    def from_arrays(cls, times: ArrayLike, units: ArrayLike) -> "SpikeTrains":
        """Take the time and the unit of each spike."""
        seconds = times_in_seconds(times).ravel()
        labels = np.asarray(units).ravel()
        if len(seconds) != len(labels) or not len(labels):
            raise ValueError(
                f"times and units need one entry for each spike; got {len(seconds)} and "
                f"{len(labels)}."
            )
        (trains,) = by_unit(*unit_codes(labels), seconds)
        every_unit = _declared_units(units) or trains
        return cls({unit: trains.get(unit, []) for unit in every_unit}, observed_time(times))

    @classmethod
    def end_to_end(
        cls, times: Mapping[Any, Array], trials: Mapping[Any, Array], windows: Array
    ) -> "SpikeTrains":
        """Lay trials that each count time from their own zero on one axis of time.

        ``trials`` has the number of each spike's trial, and ``windows`` each trial's start and
        stop in its own time.
        """
        every_time = np.concatenate([windows.ravel(), *times.values()])
        spacing = np.ceil(np.ptp(every_time)) + 1  # Whole seconds keep the times on their clock.
        zeros = np.arange(len(windows)) * spacing
        shifted = {unit: train + zeros[trials[unit]] for unit, train in times.items()}
        laid_out = cls(shifted, windows + zeros[:, None])
        laid_out.zeros = zeros
        return laid_out

    def __getitem__(self, label: Hashable) -> Array:
        if isinstance(label, np.ndarray) or (isinstance(label, tuple) and label[-1] is ...):
            raise ValueError(
                f"Cross-validation took the {len(self)} units of one recording for samples, and "
                "would fit on some units and score on others. Give it trials instead: "
                "split(n) cuts a recording in time."
            )
        return self._trains[label]

    @property
    def shape(self) -> tuple[int]:
        """The number of units. With this, a splitter asks for several at once, and is refused."""
        return (len(self),)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._trains)

    def __len__(self) -> int:
        return len(self._trains)

    def __repr__(self) -> str:
        return f"SpikeTrains({len(self)} units, {self.n_spikes} spikes)"

    @property
    def n_spikes(self) -> int:
        """The number of spikes of all the units."""
        return sum(map(len, self.values()))

    @property
    def intervals(self) -> Array | None:
        if self.never_together:
            raise ValueError(
                "There is no time at which all the units were observed. Keep fewer with "
                "SpikeTrains.of_units, or use bin_spikes with missing=True."
            )
        return self._shared_time

    @intervals.setter
    def intervals(self, rows: Array | None) -> None:
        vars(self)["intervals"] = rows

    @property
    def _shared_time(self) -> Array | None:
        """``intervals`` without its check. Pickles hold it under that name."""
        rows: Array | None = vars(self)["intervals"]
        return rows

    @property
    def never_together(self) -> bool:
        """Whether the units' own intervals have no time in common."""
        return self._shared_time is not None and not len(self._shared_time)

    @property
    def knows_its_time(self) -> bool:
        """Whether anything says when the units were observed."""
        return self._shared_time is not None

    def span(self) -> tuple[np.floating, np.floating]:
        """Return the times of the first and the last spike."""
        trains = [times for times in self.values() if len(times)]
        if not trains:
            raise ValueError("There are no spikes to tell the time span from: pass start and stop.")
        return min(times[0] for times in trains), max(times[-1] for times in trains)

    def at_any_time(self) -> "SpikeTrains":
        """Return the same spikes, over all the time in which any of the units was observed."""
        if not self.observed:
            return self
        intervals = self._given
        if len(self.observed) == len(self):
            union = merged(np.vstack(list(self.observed.values())))
            intervals = union if intervals is None else overlap(intervals, union)
        return self._derived(self._trains, intervals)

    def of_units(self, units: Iterable[Hashable]) -> "SpikeTrains":
        """Return the trains of some units, which are matched by the text of their labels.

        A unit that is absent here has no spikes.
        """
        units = list(units)
        trains = _of_units(self._trains, units)
        intervals = self._given if self.observed else self.intervals
        chosen = self._derived(
            {unit: trains.get(unit, []) for unit in units},
            intervals,
            _of_units(self.observed, units),
        )
        chosen.zeros = self.zeros
        chosen.trial_labels = self.trial_labels
        chosen.dropped_trials = self.dropped_trials
        return chosen

    def with_times(self, trains: Iterable[ArrayLike]) -> "SpikeTrains":
        """Return the same units and trials with other spikes, which need not lie on the clock."""
        other = self._derived(dict(zip(self, trains, strict=True)), self.intervals)
        other.zeros, other.trial_labels, other.clock = self.zeros, self.trial_labels, None
        return other

    def within(self, intervals: ArrayLike) -> "SpikeTrains":
        """Return the spikes in those parts of some intervals that were observed."""
        rows = merged(read_intervals(intervals))
        if self.intervals is not None:
            rows = overlap(rows, self.intervals)
        elif (recorded := self._recorded_time()) is not None:
            rows = overlap(rows, recorded)
        if not len(rows):
            raise ValueError("Nothing was observed in those intervals.")
        inside = {unit: times[is_within(times, rows)] for unit, times in self.items()}
        chosen = self._derived(inside, rows)
        if self.zeros is not None:
            trials = self.trials_at(rows[:, 0])
            chosen.zeros = self.zeros[trials]
            if self.trial_labels is not None:
                chosen.trial_labels = [self.trial_labels[trial] for trial in trials]
                kept = set(chosen.trial_labels)
                dropped = [label for label in self.trial_labels if label not in kept]
                chosen.dropped_trials = [*(self.dropped_trials or []), *dropped]
        return chosen

    def trials_at(self, times: ArrayLike) -> Array:
        """Return the number of the interval in which each time lies, or else of the next one."""
        assert self.intervals is not None
        numbers = np.searchsorted(self.intervals[:, 1], times, side="right")
        return np.minimum(numbers, len(self.intervals) - 1)

    def split(self, n: int) -> list["SpikeTrains"]:
        """Cut the observed time into ``n`` trials of equal duration, for cross-validation."""
        check_count("n", n)
        if self.intervals is None:
            recorded = self._recorded_time()
            if recorded is None:
                recorded = np.add([self.span()], [0, _AFTER_LAST_SPIKE])
            return self._derived(self._trains, recorded).split(n)
        observed = merged(self.intervals)
        # The cuts are evenly spaced in observed time, which stands still between two intervals.
        elapsed = np.r_[0, np.cumsum(np.diff(observed))]
        elapsed_at_edges = np.repeat(elapsed, 2)[1:-1]
        cuts = np.interp(np.linspace(0, elapsed[-1], n + 1), elapsed_at_edges, observed.ravel())
        return [self.within([ends]) for ends in pairwise(cuts)]

    def _recorded_time(self) -> Array | None:
        """Return the intervals between any pauses that only the spikes show."""
        spans = recorded_spans(self.values())
        return None if spans is None else np.add(spans, [0, _AFTER_LAST_SPIKE])

    def _derived(
        self,
        trains: Mapping[Hashable, ArrayLike],
        intervals: Array | None,
        observed: Mapping[Hashable, Array] | None = None,
    ) -> "SpikeTrains":
        """Return other trains of this recording, with what is known of its clock and its units."""
        derived = SpikeTrains(trains, intervals, observed)
        derived.clock = self.clock
        derived.positions = _of_units(self.positions, trains)
        derived.bouts = _of_units(self.bouts, trains)
        derived.quality = _of_units(self.quality, trains)
        return derived


def _of_units(values: Mapping[Hashable, Value], units: Iterable[Hashable]) -> dict[Hashable, Value]:
    """Return the values of those ``units`` that have one, matched by the text of their labels."""
    by_text = {str(unit): value for unit, value in values.items()}
    return {unit: by_text[str(unit)] for unit in units if str(unit) in by_text}


def _read_observed(
    trains: Mapping[Hashable, ArrayLike], stated: Mapping[Hashable, ArrayLike]
) -> dict[Hashable, Array]:
    """Return each unit's own intervals: those that were stated, or else those of its train."""
    own = {unit: observed_time(train) for unit, train in trains.items()}
    for unit, rows in stated.items():
        if unit not in trains:
            raise ValueError(f"observed names the unit {unit!r}, which has no train.")
        if isinstance(rows, Sized) and not len(rows):
            raise ValueError(f"observed has no interval for the unit {unit!r}: drop that unit.")
        own[unit] = read_intervals(rows)
    return {unit: rows for unit, rows in own.items() if rows is not None}


def _declared_units(units: object) -> list[Hashable]:
    """Return the categories of a categorical column, which may include units that never fire.

    Those of a Polars ``Categorical`` do not count, since all such columns in a process share them.
    """
    dtype = getattr(units, "dtype", None)
    if is_instance(dtype, "polars", "Categorical"):
        return []
    return list(getattr(dtype, "categories", []))


def all_units(trials: list[SpikeTrains]) -> list[Hashable]:
    """Return the labels in any of the trials, in the order in which they first appear."""
    counts = [{unit: len(times) for unit, times in trial.items()} for trial in trials]
    if absence := long_absence(counts):
        unit, trial = absence
        raise ValueError(
            f"The trials have different units: {unit!r} is absent from trial {trial + 1} of "
            f"{len(trials)}, for far longer than its rate allows. Recordings that were sorted "
            "apart cannot be pooled, so fit each by itself. Or give every trial the same units "
            "with SpikeTrains.of_units, which counts an absent one as silent."
        )
    return list(dict.fromkeys(unit for trial in trials for unit in trial))


def refuse_other_number(held: object, trains: SpikeTrains, units: Sized) -> None:
    """Refuse a plain list of trains that has another length than that of a fit."""
    is_plain = isinstance(held, list | tuple | np.ndarray) and are_numbered(list(trains))
    if is_plain and len(trains) != len(units):
        raise ValueError(
            f"There are {len(trains)} units, but the fit had {len(units)}. A splitter takes the "
            "units of one recording for samples: give it SpikeTrains(trains).split(n)."
        )


def with_units(trains: SpikeTrains, units: list[Hashable]) -> SpikeTrains:
    """Return the trains of the units of a fit, and warn of any others, which are left out."""
    if list(trains) == units:
        return trains
    wanted = set(map(str, units))
    unknown = [unit for unit in trains if str(unit) not in wanted]
    if unknown:
        fault = f"Units {unknown[:10]} were not there in the fit"
        if len(unknown) == len(trains):
            raise ValueError(f"{fault}, and these data have no other units.")
        warn("unknown units", f"{fault}, so they were left out.")
    return trains.of_units(units)
