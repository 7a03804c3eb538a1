"""The one rule by which labelled rows are put in order of time, and cut into trials.

Two rows are one step apart if they have the same subject and trial, and the clock moves on by one
tick between them. Anywhere else a new trial starts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kiest.data.rows import Mark, mostly_repeats
from kiest.runtime.types import Array
from kiest.validation.labels import Label, UnclearTableError, joint_codes
from kiest.validation.levels import Levels, find_levels
from kiest.validation.names import Kind
from kiest.validation.ticks import find_holes, is_hole, readings, tick_of

# The difference of two late times has rounding errors beyond so many significant digits.
_DIGITS_OF_A_WIDTH = 6
# Shuffled rows step back every second row or so, and far more often than any time recurs.
_SHUFFLED_RUN = 4
_STEPS_BACK_FOR_EACH_TRIAL = 2
_OVERLAP = 1.5  # Trials overlap if their own tick is this many times that of them all together.
_MOST_TIMES_IN_A_SCHEDULE = 24

# Says for two arrays of row indices whether each pair of rows holds the same values.
RowsAreEqual = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Timeline:
    """What the labels of one recording say about its rows.

    Attributes
    ----------
    starts
        The rows at which trials start.
    origins
        Those of the starts at which time begins again, as opposed to skipping a stretch.
    order
        The indices that sort the rows by time, or None if they are in order. The other attributes
        refer to the sorted rows.
    first, last
        The marks of the first and the last row, which show whether one chunk continues another.
    bin_width
        The seconds from one row to the next, if a clock with a known unit shows them.
    subjects
        The labels that say whose each row is, in the order of the input.
    """

    starts: Array
    origins: Array
    order: Array | None = None
    first: tuple[Mark, ...] = ()
    last: tuple[Mark, ...] = ()
    bin_width: float | None = None
    subjects: Sequence[Label] = ()

    @classmethod
    def unbroken(cls, n_rows: int) -> "Timeline":
        only_start = np.zeros(min(n_rows, 1), int)
        return cls(only_start, only_start)


def cut_timeline(labels: Sequence[Label], n_rows: int, are_equal: RowsAreEqual) -> Timeline:
    """Sort and cut the rows as their labels say, or raise ``UnclearTableError``."""
    levels = find_levels(labels)
    if not (levels.groups or levels.clocks):
        return Timeline.unbroken(n_rows)
    groups = joint_codes(levels.groups, n_rows)
    order = _time_order(levels, groups)
    rows = np.arange(n_rows) if order is None else order

    # Entry t of these describes the step from row t to row t + 1.
    is_within = np.diff(groups[rows]) == 0
    restarts = ~is_within
    holes = np.zeros(n_rows - 1, bool)
    marks = [(label.values[rows[[0, -1]]], 0.0) for label in levels.groups]
    bin_width = None
    for label in levels.clocks:
        assert label.clock is not None
        clock = _as_scheduled(label, len(levels.groups) > 0)[rows]
        own_holes, tick = find_holes(clock, is_within, counts=label.kind is Kind.NAMELESS)
        gaps = np.diff(readings(clock))
        restarts |= gaps < 0
        holes |= own_holes
        marks.append((readings(clock)[[0, -1]], tick))
        if label is levels.time:
            holes |= _beside_conflicts(np.flatnonzero(is_within & (gaps == 0)), rows, are_equal)
            if clock.dtype.kind in "mM" and tick > 0:
                bin_width = float(f"{tick / 1e9:.{_DIGITS_OF_A_WIDTH}g}")

    starts = np.flatnonzero(np.r_[True, holes | restarts])
    origins = np.flatnonzero(np.r_[True, restarts])
    if (
        len(set(np.diff(starts, append=n_rows))) == 1
    ):  # Stretches of one length are repeated trials.
        origins = starts
    first, last = (tuple(Mark(_plain(ends[k]), tick) for ends, tick in marks) for k in (0, 1))
    return Timeline(starts, origins, order, first, last, bin_width, levels.whose)


def _plain(label: object) -> str | float:
    return label.item() if isinstance(label, np.integer | np.floating) else str(label)


def _as_scheduled(label: Label, has_trials: bool) -> Array:
    """Return a clock, or else count its times if each day has the same few at uneven distances."""
    assert label.clock is not None
    if not has_trials or label.clock.dtype.kind == "M":
        return label.clock
    times, numbers, counts = np.unique(label.clock, return_inverse=True, return_counts=True)
    gaps = np.diff(readings(times))
    is_schedule = 2 < len(times) <= _MOST_TIMES_IN_A_SCHEDULE and counts.min() > 1
    is_uneven = (
        is_schedule and gaps.min() != 1 and np.isclose(gaps, gaps.min(), 0.1, 0).mean() <= 0.5
    )
    return numbers if is_uneven else label.clock


def _time_order(levels: Levels, groups: Array) -> Array | None:
    """Return the indices that sort the rows by group and time, or None if they are in order."""
    is_new = np.diff(groups) != 0
    is_grouped = np.count_nonzero(is_new) == groups.max()
    by_group = None if is_grouped else np.argsort(groups, kind="stable")
    if levels.time is None:
        # With no clock, a label that returns after a long run of another starts a new trial.
        return None if mostly_repeats(groups) else by_group
    assert levels.time.clock is not None
    clock = readings(levels.time.clock)
    if is_grouped and (is_new | (np.diff(clock) > 0)).all():
        return None

    order = np.lexsort([clock, groups])
    given = slice(None) if by_group is None else by_group
    is_within = np.diff(groups[order]) == 0
    given_gaps = np.diff(clock[given])[is_within]
    sorted_gaps = np.diff(clock[order])
    is_tie = is_within & (sorted_gaps == 0)
    if not _starts_again(levels.time, is_tie, given_gaps, sorted_gaps[is_within]):
        return order

    # The labels cannot order the rows, so the rows must already be in order.
    n_at_each_time = np.diff(np.flatnonzero(np.r_[True, ~is_tie, True]))
    n_trials = n_at_each_time.max() * (groups.max() + 1) if is_tie.any() else len(clock)
    n_steps_back = np.count_nonzero(given_gaps < 0)
    if n_steps_back > max(_STEPS_BACK_FOR_EACH_TRIAL * n_trials, len(clock) / _SHUFFLED_RUN):
        raise UnclearTableError(
            f"Several rows have the same {levels.time}, and the rows are not in order of time.",
            'Add a level or a column "trial" or "subject" that tells them apart.',
        )
    return by_group


def _starts_again(time: Label, is_tie: Array, given_gaps: Array, sorted_gaps: Array) -> bool:
    """Test for trials that each have the same clock, as opposed to a few rows that are repeated."""
    is_repeated = np.diff(np.flatnonzero(np.r_[True, ~is_tie, True])) > 1
    if 2 * np.count_nonzero(is_repeated[1:] & is_repeated[:-1]) >= max(is_repeated.sum(), 1):
        return True
    # Trials that are aligned to events cover the same time, but need not share any reading.
    assert time.clock is not None
    if time.clock.dtype.kind in "iM" or not len(sorted_gaps):
        return False
    return bool(
        tick_of(given_gaps) > _OVERLAP * np.median(sorted_gaps) and (given_gaps > 0).mean() > 0.5
    )


def _beside_conflicts(ties: Array, rows: Array, are_equal: RowsAreEqual) -> Array:
    """Flag the steps into and out of a time that has two different rows. Either could be right."""
    flags = np.zeros(len(rows) + 1, bool)
    if len(ties):
        time_of_tie = np.cumsum(np.diff(ties, prepend=-2) > 1)
        in_doubt = time_of_tie[~are_equal(rows[ties], rows[ties + 1])]
        conflicts = ties[np.isin(time_of_tie, in_doubt)]
        flags[conflicts] = flags[conflicts + 2] = True
    return flags[1:-1]


def continues(last: Sequence[Mark], first: Sequence[Mark]) -> bool:
    """Test whether the row with the marks ``first`` can directly follow the row with ``last``."""
    for (before, tick_before), (after, tick_after) in zip(last, first, strict=False):
        # Equal labels name one trial, which a chunk of a single row has no other way to show.
        if before == after:
            continue
        if tick_before == 0 or tick_after == 0 or isinstance(before, str) or isinstance(after, str):
            return False
        if after < before or is_hole(after - before, np.fmin(tick_before, tick_after)):
            return False
    return True
