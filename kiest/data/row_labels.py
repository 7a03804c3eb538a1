"""The one rule that turns the labels of rows, from any container, into the boundaries of trials.

A column of labels either names the trial, and then a change is a boundary, or it is a clock, and
then anything but one tick forward is a boundary.
"""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kiest.runtime.types import Array

TRIAL = re.compile(
    r"(trial|repeat|sweep|session|block|epoch|episode)s?( (id|idx|index|no|nr|num|number))?"
)
STEP = re.compile(r"(unnamed|index|idx|row|bin|step|frame|sample|t|time(stamp|step)?|date)s?( .*)?")
_CALENDAR = 23 * 3600 * 10**9  # In nanoseconds. Calendars skip days, and that is no boundary.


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
        return cls(values, names_trials or repeats or bool(TRIAL.fullmatch(plain(name))))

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
                tick = _tick(gaps, labels.values.dtype.kind, shuffled)
                restarts |= gaps < 0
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


def _tick(gaps: Array, kind: str, shuffled: bool) -> float:
    """Return the gap between neighbours in time, or NaN if the clock is not regular."""
    forward = gaps[gaps > 0]
    least = float(forward.min()) if len(forward) else np.nan
    if kind == "i" and not least > 1:
        return 1.0
    if not len(forward) or (kind in "mM" and least >= _CALENDAR and not shuffled):
        return np.nan
    ticks, usual = forward / least, float(np.median(forward))
    on_grid = (np.abs(ticks - np.rint(ticks)) < 0.05 * ticks).all() and (ticks < 1.5).mean() > 0.05
    if on_grid and (kind != "i" or (ticks < 1.5).mean() > 0.5 or shuffled):
        return least
    if (np.abs(forward - usual) < usual / 4).mean() > 0.7:  # A clock with jitter, or rounded.
        return usual
    return 1.0 if kind == "i" else np.nan


def _order(columns: list[Labels]) -> tuple[Array | None, bool]:
    """Return the order that puts the rows in time, if one is needed and exists.

    Also return whether they were shuffled: a reversed or an interleaved table is only rearranged.
    """
    clocks = [labels.readings for labels in columns if labels.is_clock]
    trials = [labels.readings for labels in columns if labels.names_trials]
    same = np.ones(len(columns[0].values) - 1, bool)
    for names in trials:
        same &= names[1:] == names[:-1]
    back = np.zeros(len(same), bool)
    for readings in clocks:
        back |= np.diff(readings) < 0
    # Very short trials step back often too, but by few different amounts.
    scattered = len(same) > 8 and back.mean() > 0.25
    scattered = scattered and any(len(np.unique(np.diff(clock))) > 5 for clock in clocks)
    interleaved = len(same) > 8 and same.mean() < 0.4
    if not (scattered or interleaved or (len(back) > 1 and back.all())):
        return None, False
    keys = [*clocks[::-1], *trials[::-1]]
    order = np.lexsort(keys)
    twins = np.logical_and.reduce([key[order][1:] == key[order][:-1] for key in keys])
    return (None, True) if twins.any() else (order, bool(scattered))
