"""Choosing the columns of times and of units in a table with one row for each spike."""

import re

from kiest.data.rasters.row_labels import TRIAL, normalised_name
from kiest.io.name_patterns import TIME, UNIT_PATTERNS, matching_indices
from kiest.io.tables.column_roles import dates_in, holds_times_of_day, plain_name
from kiest.io.tables.table import N_COLUMNS_SHOWN, Table

# A column with one of these words in its name describes a spike, even if it holds whole numbers.
_MEASUREMENTS = {"amplitude", "amp", "depth", "peak", "voltage", "width"}
_ANY_TIME = re.compile(r"\b(time|timestamp|date|datetime|start|onset|end|stop)s?\b")
_ANY_ID = re.compile(r"\b(id|unit|cluster|neuron|channel|sensor|device|code|type)$")


def is_gdf(table: Table) -> bool:
    """Test for NEST's GDF file, which has ids and then milliseconds, and no header."""
    return ".gdf" in map(str.lower, table.source.path.suffixes)


def choose_columns(table: Table) -> tuple[int, list[int]]:
    """Return the column of times, and the columns that identify the unit."""
    source = table.source
    names = table.names or []
    wanted_time = source.option("time_column")
    wanted_unit = source.option("unit_column")
    if wanted_time is None:
        time_columns = matching_indices(names, TIME)
    else:
        time_columns = table.find_all(wanted_time)
    # The date that goes with a time of day is found when the times are read.
    time_columns = [k for k in time_columns if holds_times_of_day(table, k)] or time_columns
    if wanted_unit is None:
        unit_columns = matching_indices(names, *UNIT_PATTERNS)
    else:
        unit_columns = table.find_all(wanted_unit)

    filled = table.filled_columns()
    if len(filled) == 1 and table.is_text(filled[0]):
        raise source.error("it has one column, of text. If the separator is wrong, set delimiter=.")
    trial_column = find_trial_column(table)
    if len(time_columns) == 1 and not unit_columns and set(filled) == {*time_columns, trial_column}:
        return time_columns[0], []  # These are the trials of one unit.
    if len(filled) == 2:
        if not unit_columns:
            unit_columns = _guess_unit_columns(table, filled, time_columns)
        if not time_columns:
            time_columns = _guess_time_columns(table, filled, unit_columns)
        if len(time_columns) == 1 and not unit_columns:
            other_column = sum(filled) - time_columns[0]
            raise source.error(
                f"it has no column of units: {table.describe(other_column)} holds no ids. "
                "Add one, or if that is wrong set unit_column=."
            )

    # Only the user can say that an id spans several columns.
    are_units_clear = len(unit_columns) == 1 or (wanted_unit is not None and len(unit_columns) > 1)
    if len(time_columns) != 1 or not are_units_clear or time_columns[0] in unit_columns:
        choices = ", ".join(map(table.describe, filled[:N_COLUMNS_SHOWN]))
        raise source.unclear(
            f"set time_column= and unit_column= to say which of its columns ({choices}) hold the "
            "spikes, or fit a raster without bin_width= (read_spins).",
            "read_spikes",
            likely_spike_columns(table),
        )
    return time_columns[0], unit_columns


def find_trial_column(table: Table) -> int | None:
    """Return the column that the option ``trial_column`` names, or else the first named so."""
    wanted = table.source.option("trial_column")
    if wanted is not None:
        return table.find(wanted)
    return next(iter(matching_indices(table.names or [], TRIAL)), None)


def is_named_id_or_time(table: Table, column: int) -> bool:
    name = plain_name(table, column)
    return bool(_ANY_TIME.search(name) or _ANY_ID.search(name))


def likely_spike_columns(table: Table) -> list[dict[str, object]]:
    """Return options that would read a log of events, the likeliest first."""
    filled = table.filled_columns()[:N_COLUMNS_SHOWN]
    times = [
        column
        for column in filled
        if dates_in(table, column) is not None
        or (_ANY_TIME.search(plain_name(table, column)) and not table.is_text(column))
    ]
    if times:  # A time of day brings its date along, but a date alone would lose the time.
        times = [column for column in filled if holds_times_of_day(table, column)] + times
    units = [
        column
        for column in filled
        if column not in times
        and (table.is_text(column) or _ANY_ID.search(plain_name(table, column)))
        and 1 < len(table.words(column)) < table.n_rows
    ]
    return [
        {"time_column": table.label(time), "unit_column": table.label(unit)}
        for time in times[:1]
        for unit in units
    ]


def _guess_unit_columns(table: Table, filled: list[int], time_columns: list[int]) -> list[int]:
    """Of two columns, return those of text, or else of whole numbers, or of far fewer values."""
    if is_gdf(table) and not table.names and filled[0] not in time_columns:
        return filled[:1]
    candidates = [
        column
        for column in filled
        if column not in time_columns
        and dates_in(table, column) is None
        and _MEASUREMENTS.isdisjoint(normalised_name(table.name(column)).split())
    ]
    text_columns = [column for column in candidates if table.is_text(column)]
    if text_columns:
        return text_columns
    whole_columns = [column for column in candidates if not (table.numbers(column) % 1 > 0).any()]
    if len(whole_columns) == 1:
        return whole_columns
    n_distinct = {column: len(table.words(column)) for column in whole_columns}
    repetitive_columns = [
        column for column in whole_columns if 2 * n_distinct[column] < max(n_distinct.values())
    ]
    if repetitive_columns:
        table.source.guesses.append(
            "The column with fewer values was taken for the units; unit_column= settles it."
        )
    return repetitive_columns


def _guess_time_columns(table: Table, filled: list[int], unit_columns: list[int]) -> list[int]:
    """Return the columns that do not hold the units, and are not named like ids or trials."""
    excluded = set(unit_columns)
    for pattern in (*UNIT_PATTERNS, TRIAL):
        excluded.update(matching_indices(table.names or [], pattern))
    return [column for column in filled if column not in excluded]
