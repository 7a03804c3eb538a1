"""A table with one column for each unit, and the columns that label its rows instead."""

from typing import TYPE_CHECKING

import numpy as np

from kiest.data.rasters.row_labels import STEP, TRIAL, Labels, Timeline, normalised_name
from kiest.io.axes import Raster
from kiest.io.tables.cells import is_value
from kiest.io.tables.table import Table, most_repeated
from kiest.runtime.extras import require
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import Index

# The thresholds are judgements, which weigh losing a unit against keeping row labels as a unit.
# A short run of counts may rise by accident, so a column needs so many steps to be judged at all,
# and so many for anything but a strict rise to count.
_MIN_STEPS = 3
_MIN_STEPS_FOR_PATTERN = 20
# A clock that starts again in each trial rises in more than this share of its steps. Less is asked
# of a column that is named like a clock.
_MIN_RISING_SHARE = 0.8
_MIN_RISING_SHARE_IF_NAMED = 0.6
# Row labels that jump after a larger share of the rows are more likely to be spike times.
_MAX_JUMP_SHARE = 0.4
# A step is a jump if it is further than this share from the median step. That lets rounded times
# pass, and catches one skipped row.
_STEP_TOLERANCE = 0.6


def raster_from_table(table: Table, units_in_rows: bool) -> Raster:
    """Return an array, or a DataFrame if the units have names or the steps have breaks.

    The result has the table's own orientation, also if ``units_in_rows``.
    """
    source = table.source
    label_columns = _find_label_columns(table)
    data_columns = _find_data_columns(table, label_columns)
    if not data_columns:
        raise source.error(
            "it has no column of spins. If the separator is wrong, set delimiter=; if the labels "
            "of its rows are spins, set index_column='none'."
        )
    values = np.column_stack([_int8_if_exact(table.numbers(column)) for column in data_columns])
    if units_in_rows:
        if not label_columns:
            return values
        codes, words = table.factorize(label_columns[0])
        return require("pandas", "io").DataFrame(values, index=np.array(words, object)[codes])

    for column in label_columns:
        source.facts.append(f"Column {table.describe(column)} labels the rows, and is not a unit.")
    index = _row_index(table, label_columns)
    if table.names is None and index is None:
        return values
    names = None
    if table.names is not None:
        names = [table.names[column] or f"column {column}" for column in data_columns]
        if len(set(names)) < len(names):
            raise source.error(f"two columns are named {most_repeated(names)!r}. Rename one.")
    return require("pandas", "io").DataFrame(values, index=index, columns=names)


def _int8_if_exact(values: Array) -> Array:
    fits = (np.abs(values) <= np.iinfo(np.int8).max).all() and (values == np.rint(values)).all()
    return values.astype(np.int8) if fits else values


def _plain_name(table: Table, column: int) -> str:
    return normalised_name(table.name(column))


def _find_label_columns(table: Table) -> list[int]:
    """Return the columns that label the rows, from the option ``index_column`` or by a guess."""
    wanted = table.source.option("index_column")
    if wanted is False or wanted == "none":
        return []
    if wanted is not None:
        return [table.find(wanted)]
    label_columns: list[int] = []
    for column in range(table.n_columns):
        name = _plain_name(table, column)
        has_label_name = bool(STEP.fullmatch(name) or TRIAL.fullmatch(name))
        # Labels without such a name must stand to the left of every unit.
        is_leftmost = column == len(label_columns)
        if (has_label_name or is_leftmost) and _holds_labels(table, column, has_label_name):
            label_columns.append(column)
    return label_columns


def _holds_labels(table: Table, column: int, has_label_name: bool) -> bool:
    """Test for text, or for numbers that run on as no unit's spike counts would."""
    if table.is_text(column):
        return True
    values = table.numbers(column)
    steps = np.diff(values[~np.isnan(values)])
    never_falls = not (steps < 0).any()
    if TRIAL.fullmatch(_plain_name(table, column)):
        return bool(never_falls or np.nanmax(values) > 1)

    is_unnamed_in_header = table.names is not None and not table.names[column]
    min_steps = 1 if has_label_name or is_unnamed_in_header else _MIN_STEPS
    if len(steps) < min_steps:
        return False
    rising_share = float((steps > 0).mean())
    if rising_share == 1:
        return True
    is_long = len(steps) >= _MIN_STEPS_FOR_PATTERN
    if is_long and never_falls and np.count_nonzero(steps) > 1:  # It numbers the trials.
        return True
    if has_label_name:
        mostly_rises = rising_share > _MIN_RISING_SHARE_IF_NAMED
    else:
        mostly_rises = is_long and rising_share > _MIN_RISING_SHARE
    return bool(mostly_rises and np.nanmax(values) > 1)


def _find_data_columns(table: Table, label_columns: list[int]) -> list[int]:
    """Return the columns that are not labels, padding or remarks, and note those left out."""
    data_columns = []
    for column in range(table.n_columns):
        if column in label_columns:
            continue
        if _is_padding(table, column):
            table.source.facts.append(
                f"Column {column} is empty and has no name, so it was skipped."
            )
        elif _holds_remarks(table, column):
            table.source.guesses.append(
                f"Column {table.describe(column)} holds only text, and was left out."
            )
        else:
            data_columns.append(column)
    return data_columns


def _is_padding(table: Table, column: int) -> bool:
    """Test for an empty column with no name, such as a separator at the end of each line leaves.

    Without a header, an empty column between others is a unit that was never observed.
    """
    if table.names is None and column not in (0, table.n_columns - 1):
        return False
    return not table.name(column) and not any(table.words(column))


def _holds_remarks(table: Table, column: int) -> bool:
    if table.names is None:
        return False
    words = set(table.words(column)) - {""}
    return bool(words) and not any(map(is_value, words))


def _row_index(table: Table, label_columns: list[int]) -> "Index | Array | None":
    """Return an index that shows the trials and the order of the rows, if either needs showing."""
    source = table.source
    text_labels = {
        column: _text_labels(table, column) for column in label_columns if table.is_text(column)
    }
    date_columns = [
        labels.values for labels in text_labels.values() if labels.values.dtype.kind == "M"
    ]
    if date_columns:
        index = _index_if_out_of_order(table, label_columns, text_labels)
        if index is not None:
            source.facts.append("The rows are not in order of time, so their dates are the index.")
            return index

    # Entry r says whether a new trial starts after row r.
    jumps = np.zeros(table.n_rows - 1, bool)
    for column in label_columns:
        if column in text_labels:
            trial_starts = Timeline.of([text_labels[column]], table.n_rows).starts
            jumps[trial_starts[1:] - 1] = True
        else:
            jumps |= _jumps_in_numbers(table, column)
    # No list of spikes is dated in whole days, but a calendar may well be full of holes.
    is_calendar = any((dates == dates.astype("M8[D]")).all() for dates in date_columns)
    jumps_too_often = len(jumps) > _MIN_STEPS_FOR_PATTERN and jumps.mean() > _MAX_JUMP_SHARE
    if jumps_too_often and not is_calendar and not source.is_set("index_column"):
        raise source.error(
            "the labels of its rows jump almost everywhere. A list of spikes needs bin_width= "
            "(read_spikes), time_column= and unit_column=; for a raster, set index_column=."
        )
    if not jumps.any():
        return None
    source.facts.append(f"The row labels jump {jumps.sum()} time(s); each jump starts a trial.")
    # The index skips a number at each jump, which is how a DataFrame shows a new trial.
    return np.arange(table.n_rows) + np.r_[0, np.cumsum(jumps)]


def _text_labels(table: Table, column: int) -> Labels:
    codes, words = table.factorize(column)
    return Labels.of(np.array(words)[codes], _plain_name(table, column))


def _index_if_out_of_order(
    table: Table, label_columns: list[int], text_labels: dict[int, Labels]
) -> "Index | None":
    """Return all the labels as an index, or None if the rows are already in order of time."""
    levels = []
    for column in label_columns:
        if column in text_labels:
            levels.append(text_labels[column])
        else:
            numbers = np.nan_to_num(table.numbers(column))
            levels.append(Labels.of(numbers, _plain_name(table, column)))
    if Timeline.of(levels, table.n_rows).order is None:
        return None
    index = require("pandas", "io").MultiIndex.from_arrays(
        [level.values for level in levels],
        names=[_plain_name(table, column) or None for column in label_columns],
    )
    return index if len(levels) > 1 else index.get_level_values(0)


def _jumps_in_numbers(table: Table, column: int) -> Array:
    """Flag the rows after which a column of numbers shows that the recording was interrupted."""
    codes, _ = table.factorize(column)
    changes: Array = np.diff(codes) != 0
    mostly_repeats = 2 * changes.sum() < len(changes)
    if TRIAL.fullmatch(_plain_name(table, column)) or mostly_repeats:
        return changes  # The column numbers the trials, so every change starts one.
    values = table.numbers(column)
    labelled_rows = np.flatnonzero(~np.isnan(values))
    steps = np.diff(values[labelled_rows]) / np.diff(labelled_rows)
    jumps = np.zeros(len(changes), bool)
    if len(steps):
        median_step = np.median(steps)
        is_regular = np.abs(steps - median_step) <= _STEP_TOLERANCE * abs(median_step)
        jumps[labelled_rows[1:] - 1] = ~is_regular
    return jumps
