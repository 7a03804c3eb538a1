"""What each level of a panel's index labels, whatever the order of the rows.

By itself, a label that mostly repeats names trials, and one that mostly changes is a clock. Sorting
a panel by day turns that round, since the day then repeats and the subject changes. So where the
names of the levels show the clock, the names decide.
"""

import re
from collections.abc import Hashable, Sequence

from kiest.data.rasters.row_labels import (
    COUNTER,
    STEP,
    SUBJECT,
    TRIAL,
    Labels,
    normalised_name,
    tell_rows_apart,
)
from kiest.runtime.types import Array

# The counters whose order is certain, from the coarsest. A visit may last an hour or a week.
_CALENDAR = ("year", "quarter", "month", "week", "day")
# Nothing in a diary is finer than these.
_BEEP = re.compile(r"beep|prompt|notification")


def name_as_read(name: Hashable, subject_name: Hashable) -> Hashable:
    """Return a label's name, or "subject" if the user chose that label for the subjects."""
    return "subject" if subject_name is not None and name == subject_name else name


def label_levels(
    columns: Sequence[Array], names: Sequence[Hashable], subject_name: Hashable = None
) -> list[Labels]:
    """Return the labels in the levels of an index, given their values and their names."""
    names = [name_as_read(name, subject_name) for name in names]
    plain_names = [normalised_name(name) for name in names]
    levels = [Labels.of(values, name) for values, name in zip(columns, names, strict=True)]
    clock = _finest_clock(levels, plain_names) if len(levels) > 1 else None
    if clock is None:
        return levels
    as_clock = Labels.of(columns[clock], names[clock], names_trials=False)
    if not as_clock.is_clock:
        return levels

    levels[clock] = as_clock
    for level, labels in enumerate(levels):
        is_undecided = level != clock and not labels.names_trials
        if is_undecided and _groups_rows(level, clock, levels, plain_names):
            levels[level] = Labels.of(columns[level], names[level], names_trials=True)
    return levels


def _counted(name: str) -> str:
    """Return what a level counts, such as "day" for "day nr", or "" if it is not a counter."""
    match = COUNTER.fullmatch(name)
    return match[1] if match else ""


def _finest_clock(levels: list[Labels], names: list[str]) -> int | None:
    """Return the level that counts the steps, or None if the names do not show which it is."""
    beeps = [level for level, name in enumerate(names) if _BEEP.fullmatch(_counted(name))]
    steps = [level for level, name in enumerate(names) if STEP.fullmatch(name)]
    if beeps or steps:
        return (beeps or steps)[-1]

    counters = {}
    for level, (labels, name) in enumerate(zip(levels, names, strict=True)):
        if _counted(name):
            counters[_counted(name)] = level
        elif TRIAL.fullmatch(name) or not (SUBJECT.fullmatch(name) or _is_text(labels)):
            return None  # This level may be finer than any counter.
    if len(counters) == 1:
        return next(iter(counters.values()))
    if counters and counters.keys() <= set(_CALENDAR):
        return counters[max(counters, key=_CALENDAR.index)]
    return None


def _groups_rows(level: int, clock: int, levels: list[Labels], names: list[str]) -> bool:
    """Test whether a level names subjects or trials, within which the clock starts again."""
    columns = [labels.readings for labels in levels]
    if SUBJECT.fullmatch(names[level]):
        return not tell_rows_apart([columns[level]])  # An "id" may also number the rows.
    if not _is_coarser(level, clock, levels[level], names):
        return False

    # It takes both this level and the clock to tell the rows apart.
    without_each = (columns[:left_out] + columns[left_out + 1 :] for left_out in (level, clock))
    return tell_rows_apart(columns) and not any(map(tell_rows_apart, without_each))


def _is_coarser(level: int, clock: int, labels: Labels, names: list[str]) -> bool:
    """Test whether a level spans several steps of the clock, by its name or by its place."""
    clock_counts = _counted(names[clock])
    clock_is_beep = bool(_BEEP.fullmatch(clock_counts))
    if STEP.fullmatch(names[level]):
        return clock_is_beep and names[level] == "date"
    comes_first = level < clock
    if _counted(names[level]) in _CALENDAR:
        return comes_first or clock_is_beep or clock_counts in _CALENDAR
    # Numbers with an unknown name may divide the clock further, as hours divide a date.
    return comes_first and (clock_is_beep or _is_text(labels))


def _is_text(labels: Labels) -> bool:
    return labels.values.dtype.kind == "U"
