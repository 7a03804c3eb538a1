"""A table with one column for each unit."""

from typing import Any

import numpy as np

from kiest.data.rasters.row_labels import STEP, TRIAL, Labels, Timeline, plain
from kiest.io.tables.cells import is_value
from kiest.io.tables.table import Table
from kiest.runtime.extras import require
from kiest.runtime.types import Array


def raster_from_table(table: Table, units_in_rows: bool) -> Any:
    """Return an array, or a DataFrame if the units have names or the steps have breaks."""
    source, n_columns = table.source, table.n_columns
    indexes = _index_columns(table, source.option("index_column"))
    units = [
        k
        for k in range(n_columns)
        if k not in indexes and not (_is_blank(table, k) or _is_remarks(table, k))
    ]
    if not units:
        raise source.error(
            "it has no column of spins. If the separator is wrong, set delimiter=; if the labels "
            "of its rows are spins, set index_column='none'."
        )
    values = np.column_stack([_compact(table.numbers(column)) for column in units])
    if units_in_rows:
        if not indexes:
            return values
        codes, words = table.words(indexes[0])
        return require("pandas", "io").DataFrame(values, index=np.array(words, object)[codes])
    source.facts += [
        f"Column {table.label(k)} labels the rows, and is not a unit." for k in indexes
    ]
    steps = _steps(table, indexes)
    if table.names is None and steps is None:
        return values
    names = table.names and [table.names[column] or f"column {column}" for column in units]
    if names and len(set(names)) < len(names):
        raise source.error(f"two columns are named {max(names, key=names.count)!r}. Rename one.")
    return require("pandas", "io").DataFrame(values, index=steps, columns=names)


def _steps(table: Table, indexes: list[int]) -> Any:
    """Return an index that shows the trials and the order of the rows, if either needs showing."""
    source, n_rows = table.source, len(table.cells)
    texts = {column: _text_labels(table, column) for column in indexes if table.is_text(column)}
    dates = [each.values for each in texts.values() if each.values.dtype.kind == "M"]
    if dates and (index := _index_out_of_order(table, indexes, texts)) is not None:
        source.facts.append("The rows are not in order of time, so their dates are the index.")
        return index
    breaks = np.zeros(n_rows - 1, bool)
    for column in indexes:
        if column in texts:
            breaks[Timeline.of([texts[column]], n_rows).starts[1:] - 1] = True
        else:
            breaks |= _breaks(table, column)
    # No list of spikes is dated in whole days, but a calendar may well be full of holes.
    is_sure = source.options.get("index_column") is not None or any(
        (each == each.astype("M8[D]")).all() for each in dates
    )
    if len(breaks) > 20 and breaks.mean() > 0.4 and not is_sure:
        raise source.error(
            "the labels of its rows jump almost everywhere. A list of spikes needs bin_width= "
            "(read_spikes), time_column= and unit_column=; for a raster, set index_column=."
        )
    if not breaks.any():
        return None
    source.facts.append(f"The row labels jump {breaks.sum()} time(s); each jump starts a trial.")
    return np.arange(n_rows) + np.r_[0, np.cumsum(breaks)]


def _text_labels(table: Table, column: int) -> Labels:
    codes, words = table.words(column)
    return Labels.of(np.array(words)[codes], _name(table, column))


def _index_out_of_order(table: Table, indexes: list[int], texts: dict[int, Labels]) -> Any:
    """Return all the labels as an index, or None if the rows are already in order of time."""
    labels = [
        texts.get(k) or Labels.of(np.nan_to_num(table.numbers(k)), _name(table, k)) for k in indexes
    ]
    if Timeline.of(labels, len(table.cells)).order is None:
        return None
    levels, names = [each.values for each in labels], [_name(table, k) or None for k in indexes]
    index = require("pandas", "io").MultiIndex.from_arrays(levels, names=names)
    return index if len(levels) > 1 else index.get_level_values(0)


def _compact(values: Array) -> Array:
    small = (np.abs(values) < 128).all() and (values == np.rint(values)).all()
    return values.astype(np.int8) if small else values


def _name(table: Table, column: int) -> str:
    return plain(table.names[column]) if table.names else ""


def _is_blank(table: Table, column: int) -> bool:
    """Test for an empty column with no name, such as a separator at the end of each line leaves."""
    at_edge = table.names is not None or column in (0, table.cells.shape[1] - 1)
    blank = (
        at_edge and not (table.names and table.names[column]) and not any(table.words(column)[1])
    )
    if blank:
        table.source.facts.append(f"Column {column} is empty and has no name, so it was skipped.")
    return blank


def _is_remarks(table: Table, column: int) -> bool:
    words = set(table.words(column)[1]) - {""}
    remarks = table.names is not None and bool(words) and not any(map(is_value, words))
    if remarks:
        table.source.guesses.append(
            f"Column {table.label(column)} holds only text, and was left out."
        )
    return remarks


def _index_columns(table: Table, chosen: Any) -> list[int]:
    n_columns = table.cells.shape[1]
    if chosen is not None:
        return [] if chosen is False or chosen == "none" else [table.find(chosen)]
    columns: list[int] = []
    for column in range(n_columns):
        name = _name(table, column)
        named = bool(STEP.fullmatch(name) or TRIAL.fullmatch(name))
        # Labels without such a name stand at the left.
        if (named or column == len(columns)) and _holds_labels(table, column, named):
            columns.append(column)
    return columns


def _holds_labels(table: Table, column: int, named: bool) -> bool:
    """Test for text, or for numbers that run on as no unit's spike counts would."""
    if table.is_text(column):
        return True
    values = table.numbers(column)
    steps, unnamed = (
        np.diff(values[~np.isnan(values)]),
        table.names is not None and not table.names[column],
    )
    if TRIAL.fullmatch(_name(table, column)):
        return not (steps < 0).any() or np.nanmax(values) > 1
    if len(steps) < (1 if named or unnamed else 3):
        return False
    rising, long = float((steps > 0).mean()), len(steps) >= 20
    counts_trials = long and not (steps < 0).any() and np.count_nonzero(steps) > 1
    restarts = (rising > 0.6 if named else long and rising > 0.8) and np.nanmax(values) > 1
    return bool(rising == 1 or counts_trials or restarts)


def _breaks(table: Table, column: int) -> Array:
    """Flag the rows after which a column of numbers shows that the recording was interrupted."""
    changes = np.diff(table.words(column)[0]) != 0
    if TRIAL.fullmatch(_name(table, column)) or 2 * changes.sum() < len(changes):
        return changes
    values = table.numbers(column)
    known = np.flatnonzero(~np.isnan(values))
    steps, breaks = np.diff(values[known]) / np.diff(known), np.zeros(len(changes), bool)
    if len(steps):
        breaks[known[1:] - 1] = ~(np.abs(steps - np.median(steps)) <= 0.6 * abs(np.median(steps)))
    return breaks
