"""Handing a file, a folder or several files to the reader of their format."""

import re
from typing import TYPE_CHECKING

from kiest.io.arrays.position_variables import find_spikes_and_positions
from kiest.io.arrays.raster_variables import find_raster
from kiest.io.arrays.variables import load_variables
from kiest.io.axes import Raster
from kiest.io.formats.base import Format
from kiest.io.formats.detection import ARRAY_FORMATS, FORMATS, TABLE_FORMATS, recognise
from kiest.io.multiple_files import distinct_names, files_in, is_empty, join_records
from kiest.io.record import Record
from kiest.io.source import UNUSED, Source
from kiest.io.tables.finding import read_table, table_text
from kiest.io.tables.raster import raster_from_table
from kiest.io.tables.spike_list import spikes_from_table
from kiest.io.tables.unit_trains import trains_in_columns, trains_in_lines
from kiest.validation.roles import Role

if TYPE_CHECKING:
    from pandas import DataFrame

# Whoever gives one of these to a reader of rasters has said what the table is.
_OPTIONS_OF_A_RASTER = (
    *("subject_column", "trial_column", "time_column", "index_column", "value_column"),
    *("changes", "states"),
)
_NAMED_FORMATS = {known.name: known for known in FORMATS}


def read_record(source: Source) -> Record:
    """Return the spikes as the files have them."""
    parts = _recognise_parts(source)
    if parts:
        records = {}
        for part in parts:
            with part.naming_itself():
                records[part.path] = None if is_empty(part.path) else read_record(part)
        _account_for_parts(source, parts)
        return join_records(source, records)
    if source.format in TABLE_FORMATS:
        found = _trains_or_table(
            source, may_be_trains=not source.is_set("time_column", "unit_column")
        )
        return found if isinstance(found, Record) else spikes_from_table(source, found)
    if source.format in ARRAY_FORMATS:
        variables = load_variables(source)
        for known in () if source.is_set("time_column", "unit_column") else FORMATS:
            record = known.spikes_in_variables and known.spikes_in_variables(source, variables)
            if record:
                _account_for(source, known)
                return record
        return find_spikes_and_positions(source, variables)
    known = _NAMED_FORMATS[source.format]
    if not known.read_spikes:
        raise source.raster_error()
    record = known.read_spikes(source)
    _account_for(source, known)
    return record


def read_raster(source: Source) -> Raster:
    """Return the raster, with time along its rows."""
    parts = _recognise_parts(source)
    if parts:
        if any(recognise(part) == "suite2p" for part in parts):
            raise source.error(
                "planes hold different cells, and are not trials. Name the folder above them."
            )
        source.facts.append(f"Each of its {len(parts)} files holds one or more trials.")
        trials = []
        for part in parts:
            with part.naming_itself():
                raster = read_raster(part)
            trials += list(raster) if isinstance(raster, list) or raster.ndim == 3 else [raster]
        _account_for_parts(source, parts)
        return trials
    if source.format in TABLE_FORMATS:
        found = _trains_or_table(source, may_be_trains=not source.is_set(*_OPTIONS_OF_A_RASTER))
        if isinstance(found, Record):
            size = f"{len(found.trains)} units, {len(found.all_times()):,} spikes"
            raise source.spike_times_error(f"these are spike times ({size})")
        return raster_from_table(source, found)
    if source.format in ARRAY_FORMATS:
        variables = load_variables(source)
        for known in FORMATS:
            raster = known.raster_in_variables and known.raster_in_variables(source, variables)
            if raster is not None:
                _account_for(source, known)
                return raster
        return find_raster(source, variables)
    known = _NAMED_FORMATS[source.format]
    if not known.read_raster:
        raise source.spike_times_error()
    raster = known.read_raster(source)
    _account_for(source, known)
    return raster


def _trains_or_table(source: Source, may_be_trains: bool) -> "Record | DataFrame":
    """Return the spikes if each line or each column is a unit's train, and otherwise the table."""
    text = None if source.format == "Parquet" else table_text(source)
    if may_be_trains and text is not None and (record := trains_in_lines(source, text)):
        return record
    frame = read_table(source, text)
    return (trains_in_columns(source, frame) if may_be_trains else None) or frame


def _recognise_parts(source: Source) -> list[Source]:
    """Set the source's format, and return the files that make up its recording.

    There are none if it is a single file, or a folder in a named format.
    """
    if source.others:
        source.format = "several files"
        return [source.part(path) for path in (source.path, *source.others)]
    if recognise(source) == "folder":
        return [source.part(path) for path in files_in(source)]
    if source.format == "archive":
        raise source.error("this is an archive. Unpack it, or save a spreadsheet as XLSX or CSV.")
    for path in sorted(source.path.glob("[!.]*")):
        source.holds(path.name)
    return []


def _account_for(source: Source, known: Format) -> None:
    """Give the parts that have no role yet those that their format defines."""
    source.format = known.name
    for name, use in list(source.roles.items()):
        roles = [role for pattern, role in known.roles.items() if re.fullmatch(pattern, name)]
        if roles and use.reason == UNUSED.reason:
            source.assign(name, roles[0])


def _account_for_parts(source: Source, parts: list[Source]) -> None:
    """List each of several files, and whatever was left out inside it."""
    names = distinct_names([part.path for part in parts])
    for part in parts:
        name = str(part.path) if source.others else part.path.name
        source.assign(name, Role.UNITS)
        for inner, use in part.roles.items():
            if use.role == Role.LEFT_OUT:
                source.assign(f"{inner} in {names[part.path]}", use.role, use.reason)
