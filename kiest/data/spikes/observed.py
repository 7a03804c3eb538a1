"""The stretches of time that were asked for, among those that were observed."""

from typing import Any

import numpy as np

from kiest.data.spikes.trains import SpikeTrains
from kiest.data.time_spans import in_seconds, overlap, read_intervals
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array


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
    if trains.intervals is None:
        _warn_of_silence(trains, start, stop, rows)
    if rows is None:
        return [(start, stop)], False
    if intervals is not None and trains.intervals is not None:
        rows = overlap(rows, trains.intervals)
    zeros = 0 if trains.zeros is None or intervals is not None else trains.zeros[:, None]
    low, high = -np.inf if start is None else start, np.inf if stop is None else stop
    clipped = np.clip(rows, zeros + low, zeros + high)
    spans = [(first, last) for first, last in clipped if first < last]
    if not spans:
        asked = f"between start={start} and stop={stop}" if intervals is None else "in intervals"
        raise ValueError(f"Nothing was observed {asked}.")
    return spans, intervals is not None or len(rows) > 1


def _warn_of_silence(trains: SpikeTrains, start: Any, stop: Any, rows: Array | None) -> None:
    """Warn if the time asked for reaches far beyond the spikes, and may not have been observed."""
    if trains.n_spikes < 30 or (start is None and stop is None and rows is None):
        return
    first, last = trains.span()
    low, high = (first, last) if rows is None else (rows.min(), rows.max())
    if start is not None:
        low = start if rows is None else max(low, start)
    if stop is not None:
        high = stop if rows is None else min(high, stop)
    beyond = max(first - low, high - last)
    if beyond > (last - first) / 20:
        longest_pause = np.diff(np.sort(np.concatenate(list(trains.values())))).max()
        if beyond > 8 * longest_pause:
            warn(
                "silence",
                f"The spikes run from {first:g} to {last:g}, but the time from {low:g} to {high:g} "
                "was asked for. If the rest was not observed, it is not silence, and would couple "
                "all the units: leave it out of start=, stop= or intervals=.",
            )
