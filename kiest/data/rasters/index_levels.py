"""What each level of a panel's index labels, whatever the order of the rows.

By itself, a label that mostly repeats names trials, and one that mostly changes is a clock. Sorting
a panel by day turns that round, since the day then repeats and the subject changes. So where the
names of the levels are known, the names decide. Where they leave a doubt, there is a warning.
"""

from collections.abc import Hashable, Sequence

from kiest.data.rasters.row_labels import (
    COUNTER,
    STEP,
    SUBJECT,
    Labels,
    mostly_repeats,
    normalised_name,
    tell_rows_apart,
)
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

# The counters whose order is certain, from the coarsest. A visit may last an hour or a week.
_CALENDAR = ("year", "quarter", "month", "week", "day")
# Nothing in a diary is finer than these.
_BEEPS = ("beep", "prompt", "notification")


def name_as_read(name: Hashable, subject_name: Hashable) -> Hashable:
    """Return a label's name, or "subject" if the user chose that label for the subjects."""
    return "subject" if subject_name is not None and name == subject_name else name


def label_levels(
    columns: Sequence[Array], given_names: Sequence[Hashable], subject_name: Hashable = None
) -> list[Labels]:
    """Return the labels in the levels of an index, given their values and their names."""
    names = [normalised_name(name_as_read(name, subject_name)) for name in given_names]
    levels = [Labels.of(values, name) for values, name in zip(columns, names, strict=True)]
    times = [level for level, name in enumerate(names) if _counted(name) or STEP.fullmatch(name)]
    if len(levels) == 1 or not times:
        return levels

    def decide(level: int, names_trials: bool) -> Labels:
        return Labels.of(columns[level], names[level], names_trials)

    for level in _undecided(levels):
        if _holds_subjects(level, times, levels, names):
            levels[level] = decide(level, names_trials=True)

    clock = _finest_clock(times, names)
    if clock is not None and (as_clock := decide(clock, names_trials=False)).is_clock:
        levels[clock] = as_clock
        for level in _undecided(levels):
            if _is_coarser(level, clock, names) and _are_needed(levels, level, clock):
                levels[level] = decide(level, names_trials=True)

    for level in _undecided(levels):
        if _may_hold_subjects(level, times, levels):
            warn(
                "interleaved subjects",
                f"The level {given_names[level]!r} of the index changes from row to row while the "
                "time stands still, so the rows of different subjects may have been joined. If it "
                "names subjects, sort the rows with sort_index(). If it counts steps, make it the "
                "last level.",
            )
    return levels


def _undecided(levels: list[Labels]) -> list[int]:
    return [level for level, labels in enumerate(levels) if not labels.names_trials]


def _counted(name: str) -> str:
    """Return what a level counts, such as "day" for "day nr", or "" if it is not a counter."""
    match = COUNTER.fullmatch(name)
    return match[1] if match else ""


def _is_beep(name: str) -> bool:
    return _counted(name) in _BEEPS


def _are_needed(levels: list[Labels], *needed: int) -> bool:
    """Test that the index tells the rows apart, and would not without any one of ``needed``."""
    columns = [labels.readings for labels in levels]
    without_each = (columns[:level] + columns[level + 1 :] for level in needed)
    return tell_rows_apart(columns) and not any(map(tell_rows_apart, without_each))


def _holds_subjects(level: int, times: list[int], levels: list[Labels], names: list[str]) -> bool:
    """Test for a level that is named like a subject, and does more than describe its rows."""
    if not SUBJECT.fullmatch(names[level]):
        return False
    others = [labels.readings for labels in levels]
    own = others.pop(level)
    if tell_rows_apart([own]):
        return False  # An "id" may also number the rows.
    comes_before_time = level < min(times)
    if not tell_rows_apart(others):
        return comes_before_time or tell_rows_apart([*others, own])
    # The other levels already number the steps, so a "person" may only say who spoke at each.
    # Timestamps prove nothing, since they seldom repeat even between subjects.
    return comes_before_time and any(levels[time].is_timestamp for time in times)


def _finest_clock(times: list[int], names: list[str]) -> int | None:
    """Return the level that counts the steps, or None if the names do not show which it is."""
    beeps = [level for level in times if _is_beep(names[level])]
    steps = [level for level in times if STEP.fullmatch(names[level])]
    if beeps or steps:
        return (beeps or steps)[-1]

    others = [name for level, name in enumerate(names) if level not in times]
    if not all(map(SUBJECT.fullmatch, others)):
        return None  # An unknown level may divide the time further, as hours divide a day.
    if len(times) == 1:
        return times[0]
    if all(_counted(names[level]) in _CALENDAR for level in times):
        return max(times, key=lambda level: _CALENDAR.index(_counted(names[level])))
    return None


def _is_coarser(level: int, clock: int, names: list[str]) -> bool:
    """Test whether a level spans several steps of the clock, by its name or by its place."""
    if level == clock:
        return False
    if STEP.fullmatch(names[level]):
        return names[level] == "date" and _is_beep(names[clock])
    comes_first = level < clock
    if _counted(names[level]) in _CALENDAR:
        return comes_first or _is_beep(names[clock]) or _counted(names[clock]) in _CALENDAR
    return comes_first and _is_beep(names[clock])


def _may_hold_subjects(level: int, times: list[int], levels: list[Labels]) -> bool:
    """Test for an unknown level that comes before the time, and yet changes faster than it."""
    if level in times or level > max(times):
        return False
    time_stands_still = all(mostly_repeats(levels[time].readings) for time in times)
    return time_stands_still and _are_needed(levels, level)
