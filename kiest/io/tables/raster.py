"""A table with one column for each unit."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from kiest.data.rasters.row_labels import STEP, TRIAL, Labels, Timeline
from kiest.io.axes import Raster
from kiest.io.conversion import choose_units
from kiest.io.roles import Role
from kiest.io.tables.column_roles import (
    MIN_STEPS_FOR_PATTERN,
    ColumnRoles,
    assign_columns,
    dates_in,
    labels_in,
    plain_name,
    refuse_unlabelled_rows,
    row_labels,
)
from kiest.io.tables.panels import panel_index
from kiest.io.tables.parsing import hint_for_words
from kiest.io.tables.spike_columns import is_named_id_or_time, likely_spike_columns
from kiest.io.tables.table import Table, most_repeated
from kiest.runtime.extras import require
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import Index

_MIN_FALLING_SHARE = 0.3  # A clock that starts again in trials of four steps falls less often.
# Row labels that jump after a larger share of the rows are more likely to be spike times.
_MAX_JUMP_SHARE = 0.4
# A step is a jump if it is further than this share from the median step. That lets rounded times
# pass, and catches one skipped row.
_STEP_TOLERANCE = 0.6


def raster_from_table(table: Table, units_in_rows: bool) -> Raster:
    """Return an array, or a DataFrame if the units have names or the steps have labels.

    The result has the table's own orientation, also if ``units_in_rows``.
    """
    roles = assign_columns(table)
    _refuse_event_log(table, roles)
    if not roles.data:
        raise table.source.error(
            "it has no column of spins. If the separator is wrong, set delimiter=; if the labels "
            "of its rows are spins, set index_column='none'. " + hint_for_words(table.source)
        )
    if not units_in_rows:
        return raster_from_columns(table, roles)
    table.source.assign(map(table.label, roles.data), Role.VALUES)
    values = _values(table, roles.data)
    if not roles.labels:
        return values
    names_column = next(iter(roles.labels))
    table.source.assign(table.label(names_column), Role.UNITS)
    return require("pandas", "io").DataFrame(values, index=table.texts(names_column))


def raster_from_columns(table: Table, roles: ColumnRoles) -> Raster:
    """Return the columns of data, with an index that shows the trials and the order of the rows."""
    source = table.source
    for column, role in roles.labels.items():
        source.assign(table.label(column), role)
        source.facts.append(f"Column {table.describe(column)} labels the rows, and is not a unit.")
    source.assign(map(table.label, roles.data), Role.UNITS)
    columns = roles.data
    if table.names is not None and source.is_set("units"):
        # The other columns are not read, so they may hold anything.
        chosen = choose_units(source, list(map(table.label, columns)))
        columns = [column for column in columns if table.label(column) in chosen]
    values = _values(table, columns)
    source.row_labels = row_labels(table, roles)
    if roles.is_panel:
        refuse_unlabelled_rows(table, roles.with_role(Role.SUBJECT))
        index = panel_index(source.row_labels)
    else:
        index = _row_index(table, list(roles.labels))
    if table.names is None and index is None and not table.left_out:
        return values
    names: list[Hashable] | None = None
    if table.names is not None:
        names = [table.names[column] or f"column {column}" for column in columns]
        if len(set(names)) < len(names):
            raise source.error(f"two columns are named {most_repeated(names)!r}. Rename one.")
    elif table.left_out:
        names = list(columns)
    return require("pandas", "io").DataFrame(values, index=index, columns=names)


def _refuse_event_log(table: Table, roles: ColumnRoles) -> None:
    """Refuse a table in which all that would be units are ids and times, going by their names."""
    if table.source.is_set("units", "index_column"):
        return
    has_spins = any(set(table.words(column)) <= {"0", "1", "-1", ""} for column in roles.data[:2])
    if has_spins or not all(is_named_id_or_time(table, column) for column in roles.data):
        return
    choices = likely_spike_columns(table)
    if choices:
        raise table.source.unclear(
            "this looks like a log of events, and not a raster. Set time_column= and unit_column=; "
            "its events need bin_width= (read_spikes, then bin_spikes).",
            "read_spikes",
            choices,
        )


def _values(table: Table, columns: list[int]) -> Array:
    """Return the numbers in some columns. Among columns of crosses, an empty one has none."""
    filled = [column for column in columns if not table.is_blank(column)]
    are_crosses = len(filled) < len(columns) and any(map(table.has_crosses, filled))
    numbers = (
        np.zeros(table.n_rows) if are_crosses and column not in filled else table.numbers(column)
        for column in columns
    )
    return np.column_stack([_int8_if_exact(column) for column in numbers])


def _int8_if_exact(values: Array) -> Array:
    fits = (np.abs(values) <= np.iinfo(np.int8).max).all() and (values == np.rint(values)).all()
    return values.astype(np.int8) if fits else values


def _row_index(table: Table, label_columns: list[int]) -> "Index | Array | None":
    """Return an index that shows the trials and the order of the rows, if either needs showing."""
    source = table.source
    text_labels = {
        column: labels_in(table, column)
        for column in label_columns
        if table.is_text(column) or dates_in(table, column) is not None
    }
    date_columns = [
        labels.values for labels in text_labels.values() if labels.values.dtype.kind == "M"
    ]
    if date_columns or any(_mostly_falls(table, column) for column in label_columns):
        index = _index_if_out_of_order(table, label_columns, text_labels)
        if index is not None:
            source.facts.append("The rows are not in order of time, so their times are the index.")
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
    jumps_too_often = len(jumps) > MIN_STEPS_FOR_PATTERN and jumps.mean() > _MAX_JUMP_SHARE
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


def _mostly_falls(table: Table, column: int) -> bool:
    """Test for a named clock that is reversed or shuffled, and does not merely start again."""
    if table.is_text(column) or not STEP.fullmatch(plain_name(table, column)):
        return False
    return bool((np.diff(table.numbers(column)) < 0).sum() > _MIN_FALLING_SHARE * table.n_rows)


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
            levels.append(Labels.of(numbers, plain_name(table, column)))
    if Timeline.of(levels, table.n_rows).order is None:
        return None
    index = require("pandas", "io").MultiIndex.from_arrays(
        [level.values for level in levels],
        names=[plain_name(table, column) or None for column in label_columns],
    )
    return index if len(levels) > 1 else index.get_level_values(0)


def _jumps_in_numbers(table: Table, column: int) -> Array:
    """Flag the rows after which a column of numbers shows that the recording was interrupted."""
    codes, _ = table.factorize(column)
    changes: Array = np.diff(codes) != 0
    mostly_repeats = 2 * changes.sum() < len(changes)
    if TRIAL.fullmatch(plain_name(table, column)) or mostly_repeats:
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
