"""Telling the layouts of a table apart: a raster, a list of spikes, or a line or column a unit."""

from typing import Any

import numpy as np

from kiest.io.axes import arrange
from kiest.io.name_patterns import TIME, UNITS, matching, stated_rate
from kiest.io.record import Record, as_list
from kiest.io.source import Source
from kiest.io.spike_heuristics import all_trains
from kiest.io.tables.cells import is_value, tidy
from kiest.io.tables.dataframes import excel_rows, frame_table, long_table, read_parquet
from kiest.io.tables.delimited import Row, read_head, read_rows
from kiest.io.tables.raster import raster_from_table
from kiest.io.tables.spike_list import looks_like_spike_list, spikes_from_table
from kiest.io.tables.table import Table, content_rows, read_table

_LONG = 2**20  # Bytes.
_IN_ANY_LAYOUT = "decimal=", "Rename one"  # Other faults only show that a layout does not fit.


def rows_of(source: Source) -> list[Row]:
    return excel_rows(source) if source.format == "Excel" else read_rows(source)


def table_spikes(source: Source) -> Record:
    """Read spike times from a text file, a workbook or a Parquet file."""
    if source.format == "Parquet":
        table: Table = frame_table(source, read_parquet(source))
        return _column_for_each_unit(table) or spikes_from_table(table)
    if (
        source.format == "text"
        and source.path.stat().st_size > _LONG
        and (quick := _quickly(source))
    ):
        return quick
    rows = rows_of(source)
    return _unit_by_unit(source, rows) or spikes_from_table(read_table(source, rows))


def table_raster(source: Source) -> Any:
    """Read a raster from a text file, a workbook or a Parquet file."""
    axes = as_list(source.option("axes") or "time,spin")
    if source.format == "Parquet":
        frame = read_parquet(source)
        _refuse_list(whole := frame_table(source, frame))
        _refuse_trains(source, _column_for_each_unit(whole))
        return arrange(source, frame, axes)
    rows = rows_of(source)
    _refuse_trains(source, _unit_by_unit(source.part(source.path), rows))
    _refuse_list(table := read_table(source, rows))
    return arrange(source, raster_from_table(table, axes == ["spin", "time"]), axes)


def _refuse_list(table: Table) -> None:
    if looks_like_spike_list(table):
        raise table.source.is_spike_times("this is a list of spike times")


def _refuse_trains(source: Source, record: Record | None) -> None:
    if record is not None:
        size = f"{len(record.trains)} units, {sum(map(len, record.trains.values())):,} spikes"
        raise source.is_spike_times(f"these are spike times ({size})")


def _quickly(source: Source) -> Record | None:
    """Read a long list of spikes whose layout its head shows. Any doubt is left to the slow way."""
    trial = source.attempt()
    try:
        head = read_head(trial)
        if _unit_by_unit(trial, head.rows):
            return None
        if not (table := long_table(trial, head, read_table(trial, head.rows))):
            return None
        record = spikes_from_table(table)
    except ValueError:
        return None
    source.contains += trial.contains
    source.facts += trial.facts
    source.guesses += trial.guesses
    return record


def _unit_by_unit(source: Source, rows: list[Row]) -> Record | None:
    """Return the spikes if each line, or each column, holds the rising times of one unit."""
    if any(source.options.get(name) is not None for name in ("time_column", "unit_column")):
        return None
    for layout in _line_for_each_unit, _ragged_columns:
        trial = source.attempt()
        try:
            record = layout(trial, rows)
        except ValueError as error:
            if any(advice in str(error) for advice in _IN_ANY_LAYOUT):
                raise
            continue
        if record:
            source.facts += trial.facts
            source.guesses += trial.guesses
            return record
    return None


def _ragged_columns(source: Source, rows: list[Row]) -> Record | None:
    head = read_table(source.part(source.path), rows[:300], ragged=True)
    if not _column_for_each_unit(head):  # A long file of another layout is not read twice.
        return None
    return _column_for_each_unit(read_table(source, rows, ragged=True))


def _column_for_each_unit(table: Table) -> Record | None:
    names = table.names or [""] * table.n_columns
    used = [k for k, name in enumerate(names) if name or not table.is_blank(k)]
    if len(used) > 1 and table.names and not names[used[0]]:
        used = used[1:]  # The numbers of the rows.
    timed = matching([names[k] for k in used], [TIME])
    if any(map(table.is_text, used)) or (len(used) > 1 and len(timed) == 1):
        return None
    if len(used) == 2 and len(matching(names, UNITS)) == 1:
        return None
    if not (trains := all_trains([table.numbers(k) for k in used])):
        return None
    labels: list[Any] = [names[k] or f"column {k}" for k in used] if table.names else list(used)
    if len(used) == 1 and (timed or not table.names):
        labels = [table.source.path.name.split(".")[0]]
    if len(set(labels)) < len(labels):
        raise table.source.error(
            f"two columns are named {max(labels, key=labels.count)!r}. Rename one."
        )
    table.source.facts.append("Each column holds the spike times of one unit.")
    rates = {stated_rate(names[k]) if timed or "(" in names[k] else None for k in used}
    rate = rates.pop() if len(rates) == 1 else None
    return Record(dict(zip(labels, trains, strict=True)), rate, "the header")


def _line_for_each_unit(source: Source, rows: list[Row]) -> Record | None:
    lines = content_rows(rows)
    lengths = [sum(map(bool, cells)) for _, cells in lines]
    if not lines or max(lengths) < 5 or (len(set(lengths)) < 3 and max(lengths) < len(lines)):
        return None
    while lines and not any(
        is_value(cell) and tidy(cell) for cell in lines[0][1][1:2] or lines[0][1]
    ):
        lines = lines[1:]  # Titles.
    if len(lines) > 20_000 or not lines:
        return None
    cells = np.full((max(len(row) for _, row in lines), len(lines)), "", object)
    for k, (_, row) in enumerate(lines):
        cells[: len(row), k] = row
    firsts = [tidy(cell) for cell in cells[0]]
    fractions = any(not tidy(cell).isdecimal() for cell in cells[1] if tidy(cell))
    named = not all(map(is_value, firsts)) or (fractions and all(map(str.isdecimal, firsts)))
    table = Table(source, None, cells[int(named) :], range(len(cells)), source.option("decimal"))
    if not (trains := all_trains([table.numbers(k) for k in range(len(lines))])):
        return None
    labels: list[Any] = (
        firsts if named else [source.path.stem] if len(lines) == 1 else list(range(len(lines)))
    )
    if len(set(labels)) < len(labels):
        return None
    if empty := [u for u, train in zip(labels, trains, strict=True) if not len(train)]:
        source.guesses.append(
            f"The lines {empty[:5]} have no times, and were taken for silent units."
        )
    source.facts.append("Each line holds the spike times of one unit.")
    return Record(dict(zip(labels, trains, strict=True)))
