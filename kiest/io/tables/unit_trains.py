"""A table in which each line, or each column, holds the spike times of one unit."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from kiest.data.rasters.row_labels import normalised_name
from kiest.io.name_patterns import TIME, UNIT_PATTERNS, file_stem, matching_indices, rate_in_name
from kiest.io.record import Record, as_list
from kiest.io.roles import Role
from kiest.io.source import Source
from kiest.io.spike_heuristics import as_trains
from kiest.io.tables.cells import is_filled_value, is_value, tidy
from kiest.io.tables.delimited import Row
from kiest.io.tables.parsing import content_rows, parse_table
from kiest.io.tables.table import Table, most_repeated
from kiest.runtime.types import Array

# An error with this advice would arise in any layout. Any other only shows that one does not fit.
_ADVICE_FOR_ANY_LAYOUT = ("decimal=", "Rename one")
_N_ROWS_TRIED_FIRST = 300  # Trying these first saves parsing a long file of another layout twice.

# Lines are taken for units only if they do not look like the rows of an ordinary table: one must
# have more cells than a list of spikes usually has, and they must be of several lengths, or else
# be at least as long as they are many.
_MIN_LONGEST_LINE = 5
_MIN_DISTINCT_LENGTHS = 3
_MAX_LINES = 20_000  # More lines are taken for steps or spikes, and are not worth transposing.
_N_LABELS_SHOWN = 5
_END_OF_AN_INTERVAL = re.compile(r"(?P<interval>.+) (start|stop|end)")


def find_unit_trains(source: Source, rows: list[Row]) -> Record | None:
    """Return the spikes if each line, or each column, holds the rising times of one unit."""
    if source.is_set("time_column", "unit_column"):
        return None
    for read_layout in (_trains_in_lines, _trains_in_ragged_columns):
        attempt = source.attempt()
        try:
            record = read_layout(attempt, rows)
        except ValueError as error:
            if any(advice in str(error) for advice in _ADVICE_FOR_ANY_LAYOUT):
                raise
            continue
        if record is not None:
            source.adopt(attempt)
            return record
    return None


def _trains_in_ragged_columns(source: Source, rows: list[Row]) -> Record | None:
    head = parse_table(source.part(source.path), rows[:_N_ROWS_TRIED_FIRST], ragged=True)
    if trains_in_columns(head) is None:
        return None
    return trains_in_columns(parse_table(source, rows, ragged=True))


def trains_in_columns(table: Table) -> Record | None:
    """Return the spikes if each column holds the rising times of one unit."""
    intervals = _interval_columns(table)
    columns = [
        column
        for column in table.kept_columns()
        if column not in intervals and (table.name(column) or not table.is_blank(column))
    ]
    if len(columns) > 1 and table.names and not table.name(columns[0]):
        columns = columns[1:]  # An unnamed first column numbers the rows.
    if any(map(table.is_text, columns)):
        return None
    names = [table.name(column) for column in columns]
    n_time_names = len(matching_indices(names, TIME))
    # One column of times among others, or one of ids beside another, belongs to another layout.
    if len(columns) > 1 and n_time_names == 1:
        return None
    if len(columns) == 2 and len(matching_indices(names, *UNIT_PATTERNS)) == 1:
        return None
    trains = as_trains([table.numbers(column) for column in columns])
    if trains is None:
        return None

    labels: Sequence[Hashable]
    if len(columns) == 1 and (n_time_names or not table.names):
        labels = [file_stem(table.source.path)]
    elif table.names:
        labels = [table.name(column) or f"column {column}" for column in columns]
    else:
        labels = columns
    if len(set(labels)) < len(labels):
        raise table.source.error(f"two columns are named {most_repeated(labels)!r}. Rename one.")
    table.source.assign(map(table.label, columns), Role.UNITS)
    for column in intervals:
        table.leave_out(column, "it holds the ends of intervals", is_guess=True)
    table.source.facts.append("Each column holds the spike times of one unit.")
    # A unit may be called "s" or "ms", so a name gives a rate only with brackets or beside times.
    rates = {rate_in_name(name) if n_time_names or "(" in name else None for name in names}
    rate = rates.pop() if len(rates) == 1 else None
    return Record(dict(zip(labels, trains, strict=True)), rate, "the header")


def _interval_columns(table: Table) -> list[int]:
    """Return pairs of columns like Sweep_Start and Sweep_Stop, which NeuroExplorer exports too."""
    ends: dict[str, list[int]] = {}
    for column in table.kept_columns():
        match = _END_OF_AN_INTERVAL.fullmatch(normalised_name(table.name(column)))
        if match:
            ends.setdefault(match["interval"], []).append(column)
    chosen = as_list(table.source.options.get("units") or [])
    columns = [k for name, pair in ends.items() if len(pair) == 2 or name == "start" for k in pair]
    return [column for column in columns if table.name(column) not in chosen]


def _trains_in_lines(source: Source, rows: list[Row]) -> Record | None:
    """Return the spikes if each line holds one unit's rising times, perhaps after its label."""
    lines = [cells for _, cells in content_rows(rows)]
    if not _could_be_trains(lines):
        return None
    lines = _with_empty_lines(rows, _without_titles(lines))
    if not lines or len(lines) > _MAX_LINES or max(map(len, lines)) < 2:
        return None
    cells = _transposed(lines)
    first_cells = [tidy(cell) for cell in cells[0]]
    has_labels = _are_labels(first_cells, second_cells=[tidy(cell) for cell in cells[1]])
    times = cells[1:] if has_labels else cells
    table = Table(source, None, times, range(len(cells)), source.option("decimal"))
    trains = as_trains([table.numbers(column) for column in range(len(lines))])
    if trains is None:
        return None

    labels: Sequence[Hashable]
    if has_labels:
        labels = first_cells
    elif len(lines) == 1:
        labels = [file_stem(source.path)]
    else:
        labels = range(len(lines))
    if len(set(labels)) < len(labels):
        return None
    record = Record(dict(zip(labels, trains, strict=True)))
    silent = [unit for unit, train in record.trains.items() if not len(train)]
    if silent:
        source.guesses.append(
            f"The lines {silent[:_N_LABELS_SHOWN]} have no times, and were taken for silent units."
        )
    source.assign("each line", Role.UNITS)
    source.facts.append("Each line holds the spike times of one unit.")
    return record


def _could_be_trains(lines: list[list[str]]) -> bool:
    lengths = {sum(map(bool, cells)) for cells in lines}
    if not lengths or max(lengths) < _MIN_LONGEST_LINE:
        return False
    return len(lengths) >= _MIN_DISTINCT_LENGTHS or max(lengths) >= len(lines)


def _without_titles(lines: list[list[str]]) -> list[list[str]]:
    """Drop the lines before the first that has a value as its second cell, or as its only one."""
    for index, cells in enumerate(lines):
        if is_filled_value(cells[1] if len(cells) > 1 else cells[0]):
            return lines[index:]
    return []


def _with_empty_lines(rows: list[Row], lines: list[list[str]]) -> list[list[str]]:
    """Put back the empty lines among lines without labels, so that each unit keeps its number."""
    first_cells, second_cells = ([tidy([*cells, "", ""][k]) for cells in lines] for k in (0, 1))
    if not lines or _are_labels(first_cells, second_cells):
        return lines
    kept = set(map(id, lines))
    places = [place for place, (_, cells) in enumerate(rows) if id(cells) in kept]
    within = [cells for _, cells in rows[places[0] : places[-1] + 1]]
    with_empty = [cells for cells in within if id(cells) in kept or not any(map(tidy, cells))]
    is_double_spaced = len(with_empty) >= 2 * len(lines) - 1 and len(set(np.diff(places))) == 1
    return lines if is_double_spaced else with_empty


def _transposed(lines: list[list[str]]) -> Array:
    """Return a column for each line, filled up with empty cells."""
    columns = np.full((max(map(len, lines)), len(lines)), "", object)
    for index, cells in enumerate(lines):
        columns[: len(cells), index] = cells
    return columns


def _are_labels(first_cells: list[str], second_cells: list[str]) -> bool:
    """Test whether the lines start with text, or with whole numbers before fractional times."""
    if not all(map(is_value, first_cells)):
        return True
    has_fractions = any(cell and not cell.isdecimal() for cell in second_cells)
    return has_fractions and all(map(str.isdecimal, first_cells))
