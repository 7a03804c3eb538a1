"""The index of a diary or a panel, whose rows are labelled by subject, day and beep."""

import re
from typing import TYPE_CHECKING

import numpy as np

from kiest.data.joins import as_text, rows_of
from kiest.data.rasters.row_labels import Labels, tell_rows_apart
from kiest.io.roles import Role
from kiest.io.tables.column_roles import RowLabels
from kiest.runtime.extras import require
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import Index

_DAY = re.compile(r"(day|date).*")
_WITHIN_A_DAY = re.compile(r"(beep|prompt|notification|time|step|occasion|obs).*")
_BEEP = re.compile(r"beep ?(no|nr|num|number)?")
# A daily diary may repeat a few days by mistake. Two beeps a day, with some skipped, exceed this.
_FEWEST_ROWS_PER_DAY = 1.3
_PARTS_OF_A_YEAR = {"quarter": 4, "month": 12}


def panel_index(labels: list[RowLabels]) -> "Index | None":
    """Return an index with those of the levels "subject", "trial" and "time" that the rows have.

    Of several clocks, the finest is the time. A coarser one, such as the day, then names the trial,
    since a night is not one step. Beeps with timestamps and no day become a further level, "step".
    """
    subjects = [each.values for each in labels if each.role == Role.SUBJECT]
    trials = [each.values for each in labels if each.role == Role.TRIAL]
    clocks = _with_calendar_joined([each for each in labels if each.role == Role.TIME])
    levels: dict[str, Array] = {}
    if clocks:
        days, levels = _days_and_times(clocks, [*subjects, *trials])
        trials += days
    if trials:
        levels = {"trial": _as_one(trials)} | levels
    if subjects:
        levels = {"subject": _as_one(subjects)} | levels
    if not levels:
        return None
    index = require("pandas", "io").MultiIndex.from_arrays(list(levels.values()), names=[*levels])
    return index if len(levels) > 1 else index.get_level_values(0)


def _days_and_times(
    clocks: list[RowLabels], coarser: list[Array]
) -> tuple[list[Array], dict[str, Array]]:
    """Return the clocks that name trials, and the levels that order the rows within those."""
    days: list[RowLabels] = []
    others: list[RowLabels] = []
    for each in clocks:
        group = days if _names_days(each, coarser) else others
        group.append(each)
    with_days = [*coarser, *(each.values for each in days)]
    complete = [each for each in others if tell_rows_apart([*with_days, each.values])]
    time = max(complete or clocks, key=_fineness)
    trials = [each.values for each in (days if complete else clocks) if each is not time]

    # Without the day, beeps cannot order the rows. They still show which of them were skipped.
    beeps = [each for each in others if each is not time and _BEEP.fullmatch(each.name)]
    if complete and beeps and not Labels.of(time.values).counts_steps:
        return trials, {"time": time.values, "step": beeps[0].values}
    return trials, {"time": time.values}


def _names_days(clock: RowLabels, coarser: list[Array]) -> bool:
    """Test for a column of days, on each of which a subject has several rows."""
    if not _DAY.fullmatch(clock.name):
        return False
    n_days = len(set(rows_of([*coarser, clock.values])))
    return len(clock.values) >= _FEWEST_ROWS_PER_DAY * n_days


def _fineness(clock: RowLabels) -> tuple[bool, bool, int]:
    """Rank the clocks. A counter is better than a timestamp, as a beep may be answered late."""
    is_within_a_day = bool(_WITHIN_A_DAY.fullmatch(clock.name))
    is_counter = is_within_a_day and Labels.of(clock.values).counts_steps
    return is_counter, is_within_a_day, len(np.unique(clock.values))


def _as_one(columns: list[Array]) -> Array:
    return columns[0] if len(columns) == 1 else np.array(list(map(as_text, rows_of(columns))))


def _with_calendar_joined(clocks: list[RowLabels]) -> list[RowLabels]:
    """Make one clock of a year and its quarters or months, and of those and their days."""
    by_name = {each.name: each.values for each in clocks if each.values.dtype.kind == "i"}
    part = next((name for name in reversed(_PARTS_OF_A_YEAR) if name in by_name), None)
    if "year" not in by_name or part is None:
        return clocks
    joined = (by_name["year"] - 1970) * _PARTS_OF_A_YEAR[part] + by_name[part] - 1
    used = {"year", *_PARTS_OF_A_YEAR}
    if part == "month" and "day" in by_name:
        joined = (joined.astype("M8[M]").astype("M8[D]") + by_name["day"] - 1).astype("M8[ns]")
        used.add("day")
    return [RowLabels("date", Role.TIME, joined), *(c for c in clocks if c.name not in used)]
