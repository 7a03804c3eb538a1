"""Telling the layouts of a table apart: a raster, a list of spikes, or a train for each unit."""

from kiest.io.axes import Raster, arrange_axes
from kiest.io.record import Record, as_list
from kiest.io.source import Source
from kiest.io.tables.dataframes import frame_table, read_excel_rows, read_long_text, read_parquet
from kiest.io.tables.delimited import Row, read_head, read_rows
from kiest.io.tables.parsing import parse_table
from kiest.io.tables.raster import raster_from_table
from kiest.io.tables.spike_list import looks_like_spike_list, spikes_from_table
from kiest.io.tables.table import Table
from kiest.io.tables.unit_trains import find_unit_trains, trains_in_columns

# A longer text file is first given to pandas, which is faster but cannot say what is wrong.
_LONG_FILE_BYTES = 2**20


def read_text_or_excel(source: Source) -> list[Row]:
    """Return the rows of a text file, or of a sheet of a workbook."""
    return read_excel_rows(source) if source.format == "Excel" else read_rows(source)


def read_table_spikes(source: Source) -> Record:
    """Read spike times from a text file, a workbook or a Parquet file."""
    if source.format == "Parquet":
        table = frame_table(source, read_parquet(source))
        record = trains_in_columns(table)
        return spikes_from_table(table) if record is None else record
    if source.format == "text" and source.path.stat().st_size > _LONG_FILE_BYTES:
        record = _read_long_spike_list(source)
        if record is not None:
            return record
    rows = read_text_or_excel(source)
    record = find_unit_trains(source, rows)
    return spikes_from_table(parse_table(source, rows)) if record is None else record


def read_table_raster(source: Source) -> Raster:
    """Read a raster from a text file, a workbook or a Parquet file."""
    axes = as_list(source.option("axes") or "time,spin")
    if source.format == "Parquet":
        frame = read_parquet(source)
        table: Table = frame_table(source, frame)
        _refuse_spike_list(table)
        _refuse_trains(source, trains_in_columns(table))
        return arrange_axes(source, frame, axes)
    rows = read_text_or_excel(source)
    _refuse_trains(source, find_unit_trains(source.part(source.path), rows))
    table = parse_table(source, rows)
    _refuse_spike_list(table)
    raster = raster_from_table(table, units_in_rows=axes == ["spin", "time"])
    return arrange_axes(source, raster, axes)


def _refuse_spike_list(table: Table) -> None:
    if looks_like_spike_list(table):
        raise table.source.spike_times_error("this is a list of spike times")


def _refuse_trains(source: Source, record: Record | None) -> None:
    if record is not None:
        n_spikes = sum(map(len, record.trains.values()))
        raise source.spike_times_error(
            f"these are spike times ({len(record.trains)} units, {n_spikes:,} spikes)"
        )


def _read_long_spike_list(source: Source) -> Record | None:
    """Read a list of spikes with pandas, in the layout that its first rows show.

    Return None on any difficulty, so that the file is then read cell by cell.
    """
    attempt = source.attempt()
    try:
        head = read_head(attempt)
        if find_unit_trains(attempt, head.rows) is not None:
            return None
        table = read_long_text(attempt, head, parse_table(attempt, head.rows))
        if table is None:
            return None
        record = spikes_from_table(table)
    except ValueError:
        return None
    source.contains += attempt.contains
    source.facts += attempt.facts
    source.guesses += attempt.guesses
    return record
