"""The one rule that turns the labels of rows, from any container, into the boundaries of trials.

A column of labels either names the trial, and then a change is a boundary, or it is a clock, and
then anything but one tick forward is a boundary.
"""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kiest.data.rasters.dates import as_dates
from kiest.runtime.types import Array

TRIAL = re.compile(
    r"(trial|repeat|sweep|session|block|epoch|segment|episode)s?( (id|idx|index|no|nr|num|number))?"
)
STEP = re.compile(r"(unnamed|index|idx|row|bin|step|frame|sample|t|time(stamp|step)?|date)s?( .*)?")
_DAY = 24 * 3600 * 10**9  # In nanoseconds.


def plain(name: Any) -> str:
    """Reduce a name to lower-case words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def mostly_repeats(values: Array) -> bool:
    """Test for labels that stay the same from most rows to the next."""
    return 2 * int(np.count_nonzero(values[1:] != values[:-1])) < len(values) - 1


@dataclass(frozen=True)
class Labels:
    """One label for each row: numbers, dates or text."""

    values: Array
    names_trials: bool

    @classmethod
    def of(cls, values: Any, name: Any = "", names_trials: bool = False) -> "Labels":
        """Take a column or a level of an index, and decide what it labels."""
        values = np.asarray(values)
        if values.dtype.kind in "mM":
            values = values.astype(f"{values.dtype.kind}8[ns]")
        elif values.dtype.kind in "iub":
            values = values.astype(np.int64, copy=False)
        elif values.dtype.kind != "f" or np.isnan(values).any():
            values = values.astype(str)
        tells_time = STEP.fullmatch(plain(name)) and values.dtype.kind != "U"
        repeats = not tells_time and mostly_repeats(values)
        names_trials = names_trials or repeats or bool(TRIAL.fullmatch(plain(name)))
        may_be_dates = values.dtype.kind == "U" and len(values) and not names_trials
        dates = as_dates(values) if may_be_dates else None
        return cls(values if dates is None else dates, names_trials)

    @property
    def is_clock(self) -> bool:
        return not self.names_trials and self.values.dtype.kind != "U"

    @property
    def readings(self) -> Array:
        """The labels, with dates and durations in nanoseconds."""
        return self.values.view(np.int64) if self.values.dtype.kind in "mM" else self.values


class Mark(NamedTuple):
    """A row's label, and the clock's tick: 0 for the name of a trial, NaN if it is not known."""

    label: Any
    tick: float


@dataclass(frozen=True)
class Timeline:
    """What the labels of one recording say about its rows.

    Attributes
    ----------
    order
        The rows in order of time, if they are not in it. The rest is counted in that order.
    shuffled
        Whether the rows came in no order.
    starts
        The rows at which trials start.
    origins
        Those of the starts at which time begins again, and does not just skip a stretch.
    first, last
        The marks of the first and the last row, by which chunks of a stream are joined.
    """

    starts: Array
    origins: Array
    order: Array | None = None
    shuffled: bool = False
    first: tuple[Mark, ...] = ()
    last: tuple[Mark, ...] = ()

    @classmethod
    def of(cls, columns: list[Labels], n_rows: int) -> "Timeline":
        columns = [labels for labels in columns if labels.is_clock or labels.names_trials]
        if not columns or not n_rows:
            return cls(*np.zeros((2, min(n_rows, 1)), int))
        order, shuffled = _order(columns)
        jumps, restarts = np.zeros((2, n_rows - 1), bool)
        marks = []
        for labels in columns:
            readings = labels.readings if order is None else labels.readings[order]
            if labels.names_trials or mostly_repeats(readings):
                restarts |= readings[1:] != readings[:-1]
                tick = 0.0
            else:
                gaps = np.diff(readings)
                tick = _tick(gaps, labels.values.dtype.kind == "i")
                restarts |= gaps < 0
                if labels.values.dtype.kind == "M" and abs(tick / _DAY - 1) < 0.05:
                    jumps, tick = jumps | _skips_days(readings), np.nan
                else:
                    jumps |= _is_jump(gaps, tick)
            marks.append([Mark(readings[row].item(), tick) for row in (0, -1)])
        starts, origins = (np.flatnonzero(np.r_[True, x]) for x in (jumps | restarts, restarts))
        if len(set(np.diff(starts, append=n_rows))) == 1:  # Stretches of one length are repeats.
            origins = starts
        first, last = zip(*marks, strict=True)
        return cls(starts, origins, order, shuffled, first, last)


def continues(last: Any, first: Any) -> bool:
    """Test whether the row with the marks ``first`` can be the one after that with ``last``."""
    for (before, tick), (after, next_tick) in zip(last, first, strict=False):
        # Equal labels name one trial, which a chunk of a single row has no other way to show.
        if before == after:
            continue
        if 0 in (tick, next_tick) or isinstance(before, str) or isinstance(after, str):
            return False
        if after < before or _is_jump(after - before, np.fmin(tick, next_tick)):
            return False
    return True


def _is_jump(gaps: Any, tick: float) -> Any:
    return np.abs(gaps - tick) > tick / 2


def _skips_days(dates: Array) -> Array:
    """Flag the holes in a calendar. One of working days may skip weekends, and a few holidays."""
    days = ((dates - dates[0] % _DAY + _DAY // 2) // _DAY).astype("M8[D]")
    if np.is_busday(days).mean() < 0.95:
        return np.diff(days).astype(int) != 1
    steps = np.busday_count(days[:-1], days[1:])
    return steps > (1 if (steps > 1).mean() > 0.08 else 7)


def _tick(gaps: Array, whole: bool) -> float:
    """Return the gap between neighbours in time, or NaN if the clock is not regular."""
    unknown, forward = 1.0 if whole else np.nan, gaps[gaps > 0]
    if not len(forward) or (whole and forward.min() == 1):
        return unknown
    least, usual = float(forward.min()), float(np.median(forward))
    ticks = forward / least
    if usual < 200 * least and (np.abs(ticks - np.rint(ticks)) < 0.02 + ticks / 1000).all():
        return least
    # A clock with jitter, or rounded.
    if (np.abs(forward - usual) < usual / 4).mean() > 0.7:
        return usual
    nearest = ticks < 1.3
    return float(np.median(forward[nearest])) if nearest.mean() > 0.1 and not whole else unknown


def _order(columns: list[Labels]) -> tuple[Array | None, bool]:
    """Return the order that puts the rows in time, if one is needed and exists.

    Also return whether they were shuffled: interleaved trials, or dates with the newest first, are
    only another arrangement.
    """
    clocks = [labels.readings for labels in columns if labels.is_clock]
    trials = [labels.readings for labels in columns if labels.names_trials]
    same = np.ones(len(columns[0].values) - 1, bool)
    for names in trials:
        same &= names[1:] == names[:-1]
    back = np.zeros(len(same), bool)
    for readings in clocks:
        back |= (np.diff(readings) < 0) & same
    interleaved = same.mean() < 0.4 if len(same) > 8 else False
    if not (interleaved or back.any()):
        return None, False
    keys = [*clocks[::-1], *trials[::-1]]
    order = np.lexsort(keys)
    # Very short trials step back often too, but by few different amounts.
    scattered = any(
        (gaps < 0).mean() > 0.25 and len(set(gaps)) > 5 for gaps in map(np.diff, clocks)
    )
    if np.logical_and.reduce([key[order][1:] == key[order][:-1] for key in keys]).any():
        return None, bool(interleaved or scattered)
    if np.count_nonzero(np.diff(order) != 1) < max(len(order) / 5, 3):
        return None, False  # Whole stretches were moved.
    newest_first = back.all() and any(labels.values.dtype.kind != "i" for labels in columns)
    return order, bool(scattered or not (interleaved or newest_first))
