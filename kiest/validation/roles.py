"""The one function that gives each column of a table its role, in a file or in memory."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from kiest.validation.labels import Label, UnclearTableError, n_distinct
from kiest.validation.levels import NEARLY_ALL, tells_time
from kiest.validation.names import CLOCKS, Kind, kind_of
from kiest.validation.spikes.heuristics import as_trains, is_clock, is_spike_list
from kiest.validation.words import Locate, as_numbers, in_memory, is_text

if TYPE_CHECKING:
    from pandas import DataFrame

_N_ROWS_SAMPLED = 1000  # To see which columns hold only spins. More would be surer, and slower.
_FEWEST_ROWS_TO_RISE = 4  # Fewer spike counts often rise by accident,
_FEWEST_ROWS_FOR_A_PATTERN = 20  # and it takes so many to show anything but a strict rise.
_LEAST_SHARE_RISING = 0.8  # A clock that starts again in each trial rises in so many of its steps.
# The subjects and times of a panel fill at least this share of their grid, and the units and steps
# of a long table the second. Ratings, or the times of spikes, leave nearly all of it empty.
_FILL_OF_A_PANEL = 0.25
_FILL_OF_A_LONG_TABLE = 0.6
_MOST_COLUMNS_PAIRED = 8  # So many columns are tried in pairs, if no name says which is the clock.

_MOST_COUNTS = 30  # Spike counts take fewer values than this,
_THINNING = 5  # and the commonest is at least so many times as common as the highest.
_UNIX_TIME = 10**9  # It passed so many seconds in 2001.

_LIST_OF_SPIKES = "This is a list of spike times. Pass SpikeTrains.from_arrays(times, units)."
_LABELS = CLOCKS | {Kind.SUBJECT, Kind.ID, Kind.TRIAL, Kind.UNIT, Kind.CHANNEL}


class Role(StrEnum):
    """The uses that a column, a variable or a file can have."""

    UNITS = "units"
    NAMES = "names"  # The column of a long table that says which unit a row is of.
    VALUES = "values"  # The one column of a long table that says whether a unit was active.
    TIME = "time"
    TRIAL = "trial"
    SUBJECT = "subject"
    COVARIATE = "covariate"
    DETAILS = "details"  # The units' names, positions or quality, or the rate of the clock.
    LEFT_OUT = "left out"


_STATED_KINDS = {
    Role.SUBJECT: Kind.SUBJECT,
    Role.TRIAL: Kind.TRIAL,
    Role.TIME: Kind.TIME,
    Role.NAMES: Kind.UNIT,
}


class SpikeTimesError(ValueError):
    """A table that was to be read as a raster holds spike times."""


@dataclass
class Roles:
    """The columns of a table, by their positions.

    Attributes
    ----------
    labels, index
        The columns that label the rows, and the levels of the index that do.
    data
        The columns of units and covariates.
    left_out
        The reason for each column that is neither.
    unit_column
        In a long table, which has a row for each step and unit, the column that names the unit.
    """

    labels: dict[int, Label] = field(default_factory=dict)
    index: list[Label] = field(default_factory=list)
    data: list[int] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)
    unit_column: int | None = None

    @property
    def all_labels(self) -> list[Label]:
        """The labels, without an index that merely numbers the rows of a labelled table."""
        if len(self.index) == 1 and self.index[0].kind is Kind.NAMELESS and self.labels:
            index = self.index[0].values
            if index.dtype.kind in "iu" and (np.diff(index) == 1).all():
                return list(self.labels.values())
        return [*self.labels.values(), *self.index]


def give_roles(
    frame: DataFrame,
    stated: Mapping[int, Role],
    *,
    subjects: Sequence[Hashable] = (),
    keeps_words: bool = False,
    guesses_labels: bool = True,
    locate: Locate = in_memory,
) -> Roles:
    """Say which columns label the rows, and which hold data.

    ``stated`` has the roles that the user gave, and ``subjects`` names the levels of the index that
    hold those. Unless it ``keeps_words`` as states, a column of text beside numbers is left out.
    """
    roles = Roles(index=Label.of_index(frame.index, subjects))
    for k, role in stated.items():
        if role in _STATED_KINDS:
            is_clock_anyway = role is Role.TIME and kind_of(frame.columns[k]) in CLOCKS
            kind = None if is_clock_anyway else _STATED_KINDS[role]
            roles.labels[k] = Label(frame.columns[k], frame.iloc[:, k], kind)
    roles.data = [k for k in range(frame.shape[1]) if k not in roles.labels]
    free = [k for k in roles.data if k not in stated]
    if not len(frame):
        return roles

    is_varied = ~_hold_spins(frame)
    named = {k for k in free if kind_of(frame.columns[k]) is not Kind.UNKNOWN}
    columns = {k: column_as_label(frame, k, locate) for k in free if is_varied[k] or k in named}
    if not roles.labels and guesses_labels:
        _refuse_spike_times(columns, frame.shape[1])
    for k, label in columns.items():
        if guesses_labels and _labels_the_rows(label, is_varied[k], k == 0, roles):
            roles.labels[k] = label
    if stated:
        _let_the_user_overrule(roles, stated)
    roles.data = [k for k in roles.data if k not in roles.labels and k not in roles.left_out]

    words = [k for k in roles.data if k in columns and columns[k].is_text]
    keeps_words |= len(words) == len(roles.data)
    if guesses_labels:
        unnamed = {k: columns.get(k) for k in free if k in roles.data}
        roles.labels |= _labels_by_their_values(frame, unnamed, roles, keeps_words)
        roles.unit_column = _find_unit_column(roles, stated)
    roles.labels = dict(sorted(roles.labels.items()))
    if not keeps_words:
        roles.left_out |= {k: "it holds only text" for k in words if k not in roles.labels}
    roles.left_out |= _facts_of_subjects(columns, roles)
    roles.data = [k for k in roles.data if k not in roles.labels and k not in roles.left_out]
    return roles


def _let_the_user_overrule(roles: Roles, stated: Mapping[int, Role]) -> None:
    """Let no guessed label take the role that the user gave to another."""
    guessed = {k: label for k, label in roles.labels.items() if k not in stated}
    clocks = [k for k, label in guessed.items() if tells_time(label)]
    others = [label for k, label in roles.labels.items() if k not in clocks]
    if Role.TIME in stated.values() and n_distinct(others) >= NEARLY_ALL * others[0].n_rows:
        for k in clocks:
            del roles.labels[k]
            roles.left_out[k] = "another column is the time"
    for label in guessed.values() if Role.SUBJECT in stated.values() else ():
        label.kind = Kind.CONDITION if label.kind in (Kind.SUBJECT, Kind.ID) else label.kind


def _hold_spins(frame: DataFrame) -> np.ndarray:
    """Flag the columns in which a sample of the rows has only -1, 0, 1 and gaps."""
    is_number = np.array([dtype.kind in "biuf" for dtype in frame.dtypes])
    # Evenly spaced rows could all be the first beep of a day.
    is_long = len(frame) > _N_ROWS_SAMPLED
    sample = frame.sample(_N_ROWS_SAMPLED, replace=True, random_state=0) if is_long else frame
    if not is_number.all():
        sample = sample.loc[:, is_number]
    values = sample.to_numpy(float, na_value=np.nan)
    is_number[is_number] = (np.isin(values, (-1, 0, 1)) | np.isnan(values)).all(axis=0)
    return is_number


def column_as_label(frame: DataFrame, k: int, locate: Locate) -> Label:
    """Return a column as a label. Words for values, such as Y and N, become those values."""
    label = Label(frame.columns[k], frame.iloc[:, k])
    if not label.is_text or label.kind in _LABELS or is_text(frame.iloc[:, k]):
        return label
    try:
        return Label(label.name, as_numbers(frame.iloc[:, k], locate))
    except ValueError:  # A bad cell matters only if the column comes to be used.
        return Label(label.name, np.zeros(len(frame)))


def _refuse_spike_times(columns: Mapping[int, Label], n_columns: int) -> None:
    names = {label.kind for label in columns.values()}
    numbers = [label.values for label in columns.values() if not label.is_text]
    numbers = [values for values in numbers if values.dtype.kind in "iuf"]
    times = [
        x.values
        for x in columns.values()
        if x.kind is Kind.TIME and not x.is_text and x.values.dtype == float
    ]
    is_uneven = (
        times and len(times[0]) > _FEWEST_ROWS_FOR_A_PATTERN and not is_clock(np.unique(times[0]))
    )
    is_named_list = is_uneven and not names.isdisjoint((Kind.UNIT, Kind.CHANNEL))
    if is_named_list or (n_columns == len(numbers) == 2 and is_spike_list(*numbers)):
        raise SpikeTimesError(_LIST_OF_SPIKES)
    if len(numbers) < n_columns:
        return
    are_all_clocks = all(is_clock(values[values == values]) for values in numbers)
    if names <= {Kind.UNKNOWN} and n_columns > 1 and as_trains(numbers) and not are_all_clocks:
        raise SpikeTimesError(
            "Each column rises like the spike times of a unit. Pass them as a mapping: "
            "{name: table[name].dropna() for name in table}."
        )


def _labels_the_rows(label: Label, is_varied: bool, is_first: bool, roles: Roles) -> bool:
    """Test a column by its name and its values. A unit may well be called "t" or "block"."""
    if label.kind in _LABELS and not is_varied:
        is_two_runs = int(np.count_nonzero(np.diff(label.codes))) < 2
        return is_two_runs and label.kind in (Kind.SUBJECT, Kind.TRIAL, Kind.ID)
    if label.kind in _LABELS and _looks_like_counts(label):
        return False
    if label.kind is Kind.TIMELIKE and not label.is_text and label.values.dtype.kind in "if":
        return bool(np.nanmin(label.values) > _UNIX_TIME) or _runs_on(
            label.values, _FEWEST_ROWS_TO_RISE
        )
    if label.kind in _LABELS or (label.kind is not Kind.STOP and label.is_dated):
        return True
    if label.kind is Kind.NAMELESS and is_first:
        return label.is_text or _runs_on(label.values, fewest=2)
    has_clock = any(each.kind in CLOCKS for each in (*roles.labels.values(), *roles.index))
    may_be_clock = is_first and is_varied and not has_clock and not label.is_text
    return may_be_clock and _runs_on(label.values, _FEWEST_ROWS_TO_RISE)


def _looks_like_counts(label: Label) -> bool:
    """Test for small numbers in no order, of which the highest are far rarer than the lowest."""
    if label.is_text or label.values.dtype.kind not in "iu" or label.n_codes > _MOST_COUNTS:
        return False
    frequencies = np.bincount(label.codes)
    thins_out = label.values.min() == 0 and frequencies.max() > _THINNING * frequencies[-1]
    steps = np.diff(label.values.astype(np.int64))
    return bool(thins_out and ((steps == 0) | (steps == 1)).mean() < _LEAST_SHARE_RISING)


def _runs_on(values: np.ndarray, fewest: int) -> bool:
    """Test for numbers that rise or fall throughout, as no unit's spike counts would."""
    steps = np.sign(np.diff(values.astype(float)))
    if len(values) < _FEWEST_ROWS_FOR_A_PATTERN:
        return len(values) >= fewest and bool((steps > 0).all())
    moves = steps[steps != 0]
    if len(moves) > 1 and (moves == moves[0]).all():
        return True
    return bool(max((steps > 0).mean(), (steps < 0).mean()) > _LEAST_SHARE_RISING)


def _fills_a_grid(first: list[Label], second: Label, share: float) -> bool:
    """Test that two labels tell the rows apart, and that many of their combinations occur."""
    n_rows = second.n_rows
    if not 1 < n_distinct([second]) <= n_rows / 2 or second.is_missing.any():
        return False
    is_full = n_rows >= share * n_distinct(first) * n_distinct([second])
    # Any column of spins would tell half of the alike rows apart, by accident.
    n_alike, n_still_alike = n_rows - n_distinct(first), n_rows - n_distinct([*first, second])
    return is_full and n_still_alike <= (1 - NEARLY_ALL) * n_alike


def _labels_by_their_values(
    frame: DataFrame, columns: Mapping[int, Label | None], roles: Roles, keeps_words: bool
) -> dict[int, Label]:
    """Return the columns of unknown name without which the rows could not be told apart."""
    known = [x for x in roles.all_labels if x.kind is not Kind.NAMELESS or x.is_dated]
    varied = {
        k: label
        for k, label in columns.items()
        if label is not None
        and (label.is_text or label.values.dtype.kind != "f" or not (label.values % 1).any())
    }
    n_rows = len(frame)
    if not any(map(tells_time, known)):
        if n_rows < _FEWEST_ROWS_FOR_A_PATTERN // 2:
            return {}
        for k, label in varied.items() if known else ():
            if _fills_a_grid(known, label, _FILL_OF_A_LONG_TABLE):
                return {k: label}
        candidates = [k for k in varied if n_distinct([varied[k]]) > 2][:_MOST_COLUMNS_PAIRED]
        for j, k in combinations(candidates, 2) if len(columns) > 2 else ():
            is_exact = n_distinct([varied[j], varied[k]]) == n_rows
            if is_exact and _fills_a_grid([varied[j]], varied[k], _FILL_OF_A_LONG_TABLE):
                return {j: varied[j], k: varied[k]}
        first = varied.get(0)
        is_name = first is not None and first.is_text and not keeps_words
        return {0: first} if first and is_name and not first.is_missing.any() else {}

    if n_distinct(known) < NEARLY_ALL * n_rows:
        for k in sorted(columns, key=lambda k: k not in varied):
            label = columns[k] or Label(frame.columns[k], frame.iloc[:, k])
            if _fills_a_grid(known, label, _FILL_OF_A_PANEL):
                return {k: label}
    # Timestamps tell the rows apart even if several people's rows are mixed. So a few names that
    # recur, or the one column of numbers among spins, may say whose they are.
    if not all(map(tells_time, known)):
        return {}
    clocks = [np.unique(label.clock) for label in known if label.clock is not None]
    if all(len(x) < _FEWEST_ROWS_FOR_A_PATTERN or is_clock(x) for x in clocks):
        return {}
    recurring = {k: x for k, x in varied.items() if 1 < n_distinct([x]) <= n_rows / 2}
    numbers = [k for k, x in columns.items() if x and not x.is_text and n_distinct([x]) > 2]
    numbers = numbers if len(columns) > 2 else []
    return {
        k: label
        for k, label in recurring.items()
        if not label.is_missing.any()
        if _is_grouped(label) or (not keeps_words if label.is_text else numbers == [k])
    }


def _is_grouped(label: Label) -> bool:
    return int(np.count_nonzero(np.diff(label.codes))) + 1 == n_distinct([label])


def _find_unit_column(roles: Roles, stated: Mapping[int, Role]) -> int | None:
    """Return the column that names the unit of each row, if the table is long."""
    if Role.NAMES in stated.values():
        return next(k for k, role in stated.items() if role is Role.NAMES)
    labels = {k: label for k, label in roles.labels.items() if k not in stated}
    named = [k for k, label in labels.items() if label.kind in (Kind.UNIT, Kind.CHANNEL)]
    if named:
        others = [label for label in roles.all_labels if label is not labels[named[-1]]]
        is_long = others and _fills_a_grid(others, labels[named[-1]], _FILL_OF_A_PANEL)
        if is_long and n_distinct(others) < _FILL_OF_A_LONG_TABLE * others[0].n_rows:
            return named[-1]
        if not others or not any(label.kind is Kind.SUBJECT for label in others):
            raise SpikeTimesError(_LIST_OF_SPIKES)
    # Countries or firms with one series each are the units, and with several they are subjects.
    if sum(k not in roles.labels for k in roles.data) != 1:
        return None
    things = [k for k, label in labels.items() if label.kind in (Kind.ID, Kind.UNKNOWN)]
    things.sort(key=lambda k: (labels[k].kind is Kind.ID, labels[k].is_text, k), reverse=True)
    for k in things:
        others = [label for label in roles.all_labels if label is not labels[k]]
        has_clock = any(label.kind is not Kind.SUBJECT for label in others)
        if has_clock and _fills_a_grid(others, labels[k], _FILL_OF_A_LONG_TABLE):
            return k
    return None


def _facts_of_subjects(columns: Mapping[int, Label], roles: Roles) -> dict[int, str]:
    """Return the columns, such as a group or an age, that never change within a subject."""
    subjects = [label for label in roles.all_labels if label.kind in (Kind.SUBJECT, Kind.ID)]
    if (
        not subjects
        or roles.unit_column is not None
        or 2 * n_distinct(subjects) > subjects[0].n_rows
    ):
        return {}
    n_subjects = n_distinct(subjects)
    of_first = np.flatnonzero(subjects[0].codes == 0) if len(subjects) == 1 else [0]
    return {
        k: "it never changes within a subject"
        for k, label in columns.items()
        if k not in roles.labels and (label.is_text or len(np.unique(label.values[of_first])) == 1)
        if (label.kind is Kind.CONDITION or _could_not_be_a_unit(label))
        if n_distinct([*subjects, label]) == n_subjects
    }


def _could_not_be_a_unit(label: Label) -> bool:
    return n_distinct([label]) > 1 and (label.is_text or np.nanmax(label.values) > 1)


def long_table_error(frame: DataFrame, roles: Roles) -> ValueError:
    """Return the error for a long table that was passed to an estimator."""
    assert roles.unit_column is not None
    unit = frame.columns[roles.unit_column]
    steps = [label.name for k, label in roles.labels.items() if k != roles.unit_column]
    values = frame.columns[roles.data[0]] if roles.data else None
    return UnclearTableError(
        f"The table has a row for each step and {unit!r}.",
        f"If those are the units, pass table.pivot(index={steps}, columns={unit!r}, "
        f"values={values!r}). If they are subjects, move that column into the index.",
    )
