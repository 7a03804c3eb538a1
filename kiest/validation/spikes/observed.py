"""The stretches of time that were asked for, among those that were observed."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.time_spans import Time, in_seconds, is_within, merged, overlap, read_intervals
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.validation.spikes.pauses import HOW_TO_DECLARE, find_stretches, recorded_spans
from kiest.validation.spikes.trains import SpikeTrains

# A start and a stop. None is an open end, which the spikes will set.
Span: TypeAlias = tuple[float | None, float | None]

# Silence beyond the spikes is refused if it is long beside the recording, and far longer than any
# pause within it. With only a few spikes, the pauses say too little.
_LONG_SILENCE_SHARE = 1 / 20
_LONG_SILENCE_IN_PAUSES = 8
_FEWEST_SPIKES = 30

# Units that start and stop a little apart lose a few spikes, which is not worth a warning.
_MOST_SPIKES_LOST = 0.1


def _just_around(first: float, last: float) -> tuple[float, float]:
    return first, math.nextafter(last, math.inf)


def observed_spans(
    trains: SpikeTrains,
    start: Time | None,
    stop: Time | None,
    intervals: ArrayLike | None,
    enclose: Callable[[float, float], tuple[float, float]] = _just_around,
) -> tuple[list[Span], bool]:
    """Return the stretches of time to use, and whether they are to be returned as trials.

    ``enclose`` gives the span of a stretch that is known only by its first and its last spike.
    """
    first, last = _read_ends(start, stop)
    rows = trains.intervals if intervals is None else read_intervals(intervals)
    if trains.intervals is None:
        _refuse_silence(trains, first, last, rows)
    if rows is None:
        spans = _between_pauses(trains, first, last, enclose)
        return spans, len(spans) > 1
    if intervals is not None and trains.intervals is not None:
        rows = overlap(rows, trains.intervals)

    # In trials that were laid end to end, start and stop count from each trial's own zero.
    zeros = 0 if trains.zeros is None or intervals is not None else trains.zeros[:, None]
    earliest = -np.inf if first is None else first
    latest = np.inf if last is None else last
    clipped = np.clip(rows, zeros + earliest, zeros + latest)
    spans = [(begin, end) for begin, end in clipped if begin < end]
    if not spans:
        asked = f"between start={first} and stop={last}" if intervals is None else "in intervals"
        raise ValueError(f"Nothing was observed {asked}.")
    return spans, intervals is not None or len(rows) > 1


def _between_pauses(
    trains: SpikeTrains,
    start: float | None,
    stop: float | None,
    enclose: Callable[[float, float], tuple[float, float]],
) -> list[Span]:
    """Return the time from ``start`` to ``stop``, without any pause that only the spikes show."""
    ends = -np.inf if start is None else start, np.inf if stop is None else stop
    inside = [times[slice(*np.searchsorted(times, ends))] for times in trains.values()]
    if start is not None and stop is not None:
        # Both ends ask for a certain number of bins, so no time can be left out unasked.
        if stretches := find_stretches(inside):
            raise ValueError(
                f"{stretches.describe()} That lies within the time from {start:g} to {stop:g}, "
                f"but seems not to have been recorded. {HOW_TO_DECLARE}"
            )
        return [(start, stop)]
    recorded = recorded_spans(inside)
    if recorded is None:
        return [(start, stop)]
    spans: list[Span] = [enclose(first, last) for first, last in recorded.tolist()]
    if start is not None and recorded[0, 0] == min(times[0] for times in inside if len(times)):
        spans[0] = start, spans[0][1]
    if stop is not None and recorded[-1, 1] == max(times[-1] for times in inside if len(times)):
        spans[-1] = spans[-1][0], stop
    return spans


def _read_ends(start: Time | None, stop: Time | None) -> Span:
    first = in_seconds(start)
    last = in_seconds(stop)
    if any(end is not None and not np.isfinite(end) for end in (first, last)):
        raise ValueError(f"start and stop must be finite; got {first} and {last}.")
    if first is not None and last is not None and first >= last:
        raise ValueError(f"start must lie before stop; got {first} and {last}.")
    return first, last


def _refuse_silence(
    trains: SpikeTrains, start: float | None, stop: float | None, intervals: Array | None
) -> None:
    """Refuse a time that reaches far beyond the spikes, and may not have been observed."""
    nothing_was_asked = start is None and stop is None and intervals is None
    if nothing_was_asked or trains.n_spikes < _FEWEST_SPIKES:
        return
    first_spike, last_spike = trains.span()
    if intervals is None:
        earliest = first_spike if start is None else start
        latest = last_spike if stop is None else stop
    else:
        earliest = intervals.min() if start is None else max(intervals.min(), start)
        latest = intervals.max() if stop is None else min(intervals.max(), stop)
    silence = max(first_spike - earliest, latest - last_spike)
    if silence <= _LONG_SILENCE_SHARE * (last_spike - first_spike):
        return
    longest_pause = np.diff(np.sort(np.concatenate(list(trains.values())))).max()
    if silence > _LONG_SILENCE_IN_PAUSES * longest_pause:
        raise ValueError(
            f"The spikes run from {first_spike:g} to {last_spike:g}, but the time from "
            f"{earliest:g} to {latest:g} was asked for. If the rest was not observed, it is not "
            "silence, and would couple all the units: leave it out of start=, stop= or intervals=. "
            f"If it was, pass SpikeTrains(trains, [[{earliest:g}, {latest:g}]])."
        )


def warn_of_lost_time(trains: SpikeTrains, hint: str) -> None:
    """Warn if units that were observed only briefly leave little time that all the units share."""
    if not trains.observed or trains.intervals is None:
        return
    durations = {unit: np.diff(merged(rows)).sum() for unit, rows in trains.observed.items()}
    anyones_time = trains.at_any_time().intervals
    if anyones_time is not None and np.array_equal(anyones_time, trains.intervals):
        return
    shared = merged(trains.intervals)
    n_kept = 0
    n_observed = 0
    for unit, times in trains.items():
        if anyones_time is not None:
            times = times[is_within(times, merged(anyones_time))]
        if unit in trains.observed:
            times = times[is_within(times, merged(trains.observed[unit]))]
        n_observed += len(times)
        n_kept += int(np.count_nonzero(is_within(times, shared)))
    if n_observed - n_kept > _MOST_SPIKES_LOST * n_observed:
        briefest = min(durations, key=durations.__getitem__)
        warn(
            "lost time",
            f"Only the {np.diff(shared).sum():g} s in which all the units were observed are used, "
            f"which leaves out {1 - n_kept / n_observed:.0%} of the spikes. Unit {briefest!r} was "
            f"observed for the shortest time, {durations[briefest]:g} s. {hint}",
        )
