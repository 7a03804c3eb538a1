"""Telling the layouts of a table apart: a raster, a list of spikes, or a train for each unit."""

from dataclasses import replace

from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.row_labels import SUBJECT
from kiest.io.axes import Raster, arrange_axes
from kiest.io.name_patterns import UNIT_PATTERNS, matching_indices
from kiest.io.record import Record, as_list
from kiest.io.roles import Role
from kiest.io.source import Source
from kiest.io.tables.column_roles import assign_columns, labels_in
from kiest.io.tables.dataframes import frame_table, read_excel_rows, read_long_text, read_parquet
from kiest.io.tables.delimited import Row, read_head, read_rows
from kiest.io.tables.long_tables import find_long_layout, pivoted
from kiest.io.tables.parsing import parse_table
from kiest.io.tables.raster import raster_from_columns, raster_from_table
from kiest.io.tables.spike_list import looks_like_spike_list, spikes_from_table
from kiest.io.tables.state_words import StateWords
from kiest.io.tables.table import Table
from kiest.io.tables.unit_trains import find_unit_trains, trains_in_columns

# A longer text file is first given to pandas, which is faster but cannot say what is wrong.
_LONG_FILE_BYTES = 2**20
# Whoever gives one of these to a reader of rasters has said what the table is.
_OPTIONS_OF_A_RASTER = (
    *("subject_column", "value_column", "changes", "trial_column", "time_column", "states"),
)


def read_text_or_excel(source: Source) -> list[Row]:
    """Return the rows of a text file, or of a sheet of a workbook."""
    return read_excel_rows(source) if source.format == "Excel" else read_rows(source)


def read_table_spikes(source: Source) -> Record:
    """Read spike times from a text file, a workbook or a Parquet file."""
    if source.format == "Parquet":
        table = frame_table(source, read_parquet(source))
        return trains_in_columns(table) or _spikes_unless_raster(table)
    if source.format == "text" and source.path.stat().st_size > _LONG_FILE_BYTES:
        record = _read_long_spike_list(source)
        if record is not None:
            return record
    rows = read_text_or_excel(source)
    return find_unit_trains(source, rows) or _spikes_unless_raster(parse_table(source, rows))


def _spikes_unless_raster(table: Table) -> Record:
    if not table.source.is_set("time_column", "unit_column"):
        if _is_diary(table):
            raise table.source.raster_error("it has a row for each step of each subject")
        if find_long_layout(replace(table, source=Source(table.source.path))):
            raise table.source.raster_error("it has a row for each step and unit")
    return spikes_from_table(table)


def _is_diary(table: Table) -> bool:
    """Test for subjects and dates or counters beside several columns of whole numbers."""
    if not table.names or not matching_indices(table.names, SUBJECT):
        return False
    quiet = replace(table, source=Source(table.source.path))
    roles = assign_columns(quiet)
    times = roles.with_role(Role.TIME)
    has_steps = any(labels_in(quiet, column).values.dtype.kind != "f" for column in times)
    has_ids = bool(matching_indices(map(table.name, roles.data), *UNIT_PATTERNS))
    has_subjects = bool(roles.with_role(Role.SUBJECT))
    return has_subjects and has_steps and len(roles.data) > 1 and not has_ids


def read_table_raster(source: Source) -> Raster:
    """Read a raster from a text file, a workbook or a Parquet file."""
    if not source.option("states"):
        return _read_numbers(source, words=None)
    words = StateWords(source)
    raster: Raster = RasterInput.of(_read_numbers(source, words)).map(words.decoded)
    return raster


def _read_numbers(source: Source, words: StateWords | None) -> Raster:
    """Read a raster of numbers, in which any ``words`` have their codes."""
    axes = as_list(source.option("axes") or "time,spin")
    units_in_rows = axes == ["spin", "time"]
    is_explained = source.is_set(*_OPTIONS_OF_A_RASTER)
    if source.format == "Parquet":
        frame = read_parquet(source)
        if words is not None:
            frame = words.coded_frame(frame)
        table: Table = frame_table(source, frame)
        trains = None if is_explained else trains_in_columns(table)
    else:
        rows = read_text_or_excel(source)
        if words is not None:
            rows = words.coded_rows(rows)
        trains = None if is_explained else find_unit_trains(source.part(source.path), rows)
        _refuse_trains(source, trains)
        table = parse_table(source, rows)
    _refuse_trains(source, trains)

    if source.is_set("unit_column") and len(table.filled_columns()) == 2:
        raise source.spike_times_error("with no column of values, this is a list of spike times")
    # In a list of spikes or a long table, the option units names ids. Otherwise it names columns.
    units = as_list(source.options.get("units") or [])
    names_columns = not set(units).isdisjoint(table.names or [])
    layout = None if units_in_rows or names_columns else find_long_layout(table)
    if layout is not None:
        wide, roles = pivoted(table, layout)
        raster = raster_from_columns(wide, roles)
        source.row_labels = wide.source.row_labels
        return raster
    if not (is_explained or names_columns or _is_diary(table)):
        _refuse_spike_list(table)
    if source.format == "Parquet" and units_in_rows:
        source.assign(list(source.roles), Role.UNITS)
        return arrange_axes(source, frame, axes)
    return arrange_axes(source, raster_from_table(table, units_in_rows), axes)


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
        sample = parse_table(attempt, head.rows)
        _spikes_unless_raster(replace(sample, source=attempt.attempt()))
        table = read_long_text(attempt, head, sample)
        if table is None:
            return None
        record = spikes_from_table(table)
    except ValueError:
        return None
    source.adopt(attempt)
    return record
