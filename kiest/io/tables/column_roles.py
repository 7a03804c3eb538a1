"""Which columns of a table label its rows, by subject, trial or time, and which hold data."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kiest.data.rasters.row_labels import COUNTER, STEP, SUBJECT, TRIAL, Labels, normalised_name
from kiest.io.name_patterns import fits_any, rate_in_name
from kiest.io.record import as_list
from kiest.io.roles import Role
from kiest.io.tables.cells import MISSING_LABELS, marks_of
from kiest.io.tables.table import N_ROWS_SAMPLED, Table
from kiest.runtime.types import Array

# These count the rows of a file, which says nothing about any other file.
_ROW_NUMBER = re.compile(r"(unnamed( \d+)?|index|idx|row)?")
_OF_A_SUBJECT = re.compile(r"(group|condition|cond|arm|cohort|sex|gender|age|treatment|site)( .*)?")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?")

# The thresholds are judgements, which weigh losing a unit against keeping row labels as a unit.
# A short run of counts may rise by accident, so a column needs so many steps to be judged at all,
# and so many for anything but a strict rise to count.
_MIN_STEPS = 3
MIN_STEPS_FOR_PATTERN = 20
# A clock that starts again in each trial rises in more than this share of its steps. Less is asked
# of a column that is named like a clock.
_MIN_RISING_SHARE = 0.8
_MIN_RISING_SHARE_IF_NAMED = 0.6


class RowLabels(NamedTuple):
    """A column that labels the rows: its plain name, its role, and a label for each row."""

    name: str
    role: Role
    values: Array


@dataclass
class ColumnRoles:
    """The columns of a table with one row for each step.

    Attributes
    ----------
    labels
        The role of each column that labels the rows.
    data
        The columns of units or covariates.
    is_panel
        Whether there are subjects or counters, or the user has said which labels to go by.
    """

    labels: dict[int, Role] = field(default_factory=dict)
    data: list[int] = field(default_factory=list)
    is_panel: bool = False

    def with_role(self, role: Role) -> list[int]:
        return [column for column, its_role in self.labels.items() if its_role == role]


def plain_name(table: Table, column: int) -> str:
    return normalised_name(table.name(column))


def labels_in(table: Table, column: int) -> Labels:
    """Return a column as dates, whole numbers, real numbers or text."""
    name = plain_name(table, column)
    if not table.is_text(column):
        numbers = table.numbers(column)
        if np.isfinite(numbers).all():
            return Labels.of(numbers if (numbers % 1).any() else numbers.astype(np.int64), name)
    codes, words = table.factorize(column)
    return Labels.of(np.array(words)[codes], name)


def dates_in(table: Table, column: int) -> Array | None:
    """Return a column's dates, or None if it holds something else."""
    # Only the first rows are looked at, since listing the words of a long column of times is slow.
    words = table.head().words(column)
    could_be_compact = all(len(word) == len("20240101") and word.isdecimal() for word in words)
    if not (table.is_text(column) or could_be_compact):
        return None
    codes, words = table.factorize(column)
    distinct = np.array(words) if table.is_text(column) else table.numbers(column)
    values = Labels.of(distinct, "date").values
    if values.dtype.kind != "M":
        return None
    return values[codes] if table.is_text(column) else values


def holds_times_of_day(table: Table, column: int) -> bool:
    """Test for a column such as "14:05:30", which needs a date beside it."""
    if not table.is_text(column):
        return False
    return all(map(_TIME_OF_DAY.fullmatch, table.words(column)[:N_ROWS_SAMPLED]))


def row_labels(table: Table, roles: ColumnRoles) -> list[RowLabels]:
    """Return the labels by which another file's rows could be matched to these."""
    found = []
    for column, role in roles.labels.items():
        name = plain_name(table, column)
        dates = dates_in(table, column)
        if dates is not None:
            found.append(RowLabels(name, role, dates))
        elif not _ROW_NUMBER.fullmatch(name):
            values = labels_in(table, column).values
            rate = rate_in_name(name)
            if role == Role.TIME and values.dtype.kind in "if" and rate and rate > 0:
                values = values / rate
            found.append(RowLabels(name, role, values))
    return found


def stated_labels(table: Table) -> dict[int, Role]:
    """Return the columns that the options name as the subject, the trial or the time."""
    stated = {}
    for role in Role.SUBJECT, Role.TRIAL, Role.TIME:
        wanted = table.source.option(f"{role}_column")
        for column in [] if wanted is None else table.find_all(wanted):
            if column in stated:
                raise table.source.error(f"column {table.describe(column)} was given two roles.")
            stated[column] = role
    return stated


def assign_columns(table: Table) -> ColumnRoles:
    """Give each column of a raster a role: as the options say, or else on good evidence."""
    source = table.source
    roles = ColumnRoles(labels=stated_labels(table))
    roles.is_panel = bool(roles.labels)
    index_column = source.option("index_column")
    if index_column is not None and index_column is not False and index_column != "none":
        roles.labels.setdefault(table.find(index_column), Role.TIME)

    for column in table.kept_columns():
        if column in roles.labels:
            continue
        role = None
        if index_column is None and not _is_chosen_as_data(table, column):
            role = guess_label(table, column, is_leftmost=not roles.data)
        if role is not None and source.is_set(f"{role}_column"):
            table.leave_out(column, f"another column is the {role}")
        elif role is not None:
            roles.labels[column] = role
            roles.is_panel |= role == Role.SUBJECT or is_counter(table, column)
        elif holds_data(table, column):
            roles.data.append(column)
    _leave_out_facts_of_subjects(table, roles)
    return roles


def _is_chosen_as_data(table: Table, column: int) -> bool:
    """Test whether the user named a column as a unit or a covariate. A wildcard does not count."""
    options = table.source.options
    names = [name for key in ("units", "covariates") for name in as_list(options.get(key) or [])]
    is_covariate = fits_any(table.label(column), as_list(options.get("covariates") or []))
    return is_covariate or table.label(column) in names


def guess_label(table: Table, column: int, is_leftmost: bool) -> Role | None:
    """Return the role of a column that labels the rows, or None if it does not."""
    name = plain_name(table, column)
    if SUBJECT.fullmatch(name) and _holds_subjects(table, column):
        return Role.SUBJECT
    if TRIAL.fullmatch(name):
        return Role.TRIAL if _holds_trials(table, column) else None
    if dates_in(table, column) is not None or is_counter(table, column):
        return Role.TIME
    # Labels without such a name must stand to the left of every unit.
    has_label_name = bool(STEP.fullmatch(name))
    if not (has_label_name or is_leftmost) or not _runs_on(table, column, has_label_name):
        return None
    return Role.TRIAL if labels_in(table, column).names_trials else Role.TIME


def is_counter(table: Table, column: int) -> bool:
    """Test for a column such as "dayno" or "beep", whose whole numbers go beyond those of spins."""
    if not COUNTER.fullmatch(plain_name(table, column)) or table.is_text(column):
        return False
    values = table.numbers(column)
    return bool(np.isfinite(values).all() and not (values % 1).any() and values.max() > 1)


def _holds_subjects(table: Table, column: int) -> bool:
    """Test for text, for one run of rows for each value, or for values that no unit would have."""
    if table.is_text(column):
        return True
    codes, words = table.factorize(column)
    is_grouped = np.count_nonzero(np.diff(codes)) + 1 == len(words)
    values = table.numbers(column)
    has_no_silence = np.nanmin(values, initial=np.inf) > 0 and np.nanmax(values, initial=0) > 1
    return bool(2 * len(words) <= table.n_rows and (is_grouped or has_no_silence))


def _holds_trials(table: Table, column: int) -> bool:
    if table.is_text(column):
        return True
    values = table.numbers(column)
    values = values[~np.isnan(values)]
    if not (np.diff(values) < 0).any():
        return True
    if values.max() <= 1:
        return False
    table.source.guesses.append(
        f"Column {table.describe(column)} was taken for the trials, although it is not in order; "
        "units= or trial_column= settles it."
    )
    return True


def _runs_on(table: Table, column: int, has_label_name: bool) -> bool:
    """Test for text, or for numbers that run on as no unit's spike counts would."""
    if table.is_text(column):
        return True
    values = table.numbers(column)
    steps = np.diff(values[~np.isnan(values)])
    is_unnamed_in_header = table.names is not None and not table.names[column]
    min_steps = 1 if has_label_name or is_unnamed_in_header else _MIN_STEPS
    if len(steps) < min_steps:
        return False
    rising_share = float((steps > 0).mean())
    if rising_share == 1:
        return True
    is_long = len(steps) >= MIN_STEPS_FOR_PATTERN
    if is_long and not (steps < 0).any() and np.count_nonzero(steps) > 1:  # It numbers the trials.
        return True
    if has_label_name:
        # A clock may also have the newest row first.
        mostly_rises = max(rising_share, float((steps < 0).mean())) > _MIN_RISING_SHARE_IF_NAMED
        # Rows that are out of order still have a time of their own each, on a regular grid.
        gaps = np.diff(np.sort(values))
        mostly_rises |= is_long and bool(gaps.min() > 0 and np.allclose(gaps, gaps[0]))
    else:
        mostly_rises = is_long and rising_share > _MIN_RISING_SHARE
    return bool(mostly_rises and np.nanmax(values) > 1)


def holds_data(table: Table, column: int) -> bool:
    """Test that a column is neither padding nor remarks, and note it if it is."""
    # Without a header, an empty column between others is a unit that was never observed.
    may_be_padding = table.names is not None or column in (0, table.n_columns - 1)
    if may_be_padding and not table.name(column) and table.is_blank(column):
        table.leave_out(column, "it is empty and has no name")
        return False
    if table.names is not None and table.holds_only_text(column):
        table.leave_out(column, "it holds only text", is_guess=True)
        return False
    return True


def _leave_out_facts_of_subjects(table: Table, roles: ColumnRoles) -> None:
    """Leave out the columns, such as a group or an age, that never change within a subject."""
    subjects = roles.with_role(Role.SUBJECT)
    if not subjects:
        return
    subject_codes, distinct_subjects = table.factorize(subjects[0])
    for column in list(roles.data):
        codes, words = table.factorize(column)
        n_pairs = len(np.unique(subject_codes * len(words) + codes))
        if n_pairs > len(distinct_subjects) or _is_chosen_as_data(table, column):
            continue
        # A symptom may be constant too, so it also takes a name, or values other than 0 and 1.
        is_named = _OF_A_SUBJECT.fullmatch(plain_name(table, column))
        is_binary = set(words) <= {"0", "1", "-1", ""} or marks_of(words)
        if is_named or (len(words) > 1 and not is_binary):
            roles.data.remove(column)
            table.leave_out(column, "it never changes within a subject", is_guess=True)
        elif len(words) > 1:
            table.source.guesses.append(
                f"Column {table.describe(column)} was taken for a unit, although it never changes "
                "within a subject; units= or ignore= settles it."
            )


def refuse_unlabelled_rows(table: Table, columns: Iterable[int]) -> None:
    """Refuse a gap among the labels of a panel, where a row's place depends on its labels."""
    for column in columns:
        codes, words = table.factorize(column)
        gaps = [code for code, word in enumerate(words) if word.lower() in MISSING_LABELS]
        if gaps:
            line = table.line_numbers[int(np.isin(codes, gaps).argmax())]
            raise table.source.error(
                f"line {line} has no {table.describe(column)}. Fill it in, or delete the line."
            )
