"""A table with one row for each spike."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from kiest.data.rasters.dates import undated
from kiest.data.spikes.grouping import by_unit
from kiest.io.name_patterns import (
    CHANNEL,
    GROUP,
    TIME,
    UNIT_PATTERNS,
    file_stem,
    matching_indices,
    rate_in_name,
)
from kiest.io.record import Record
from kiest.io.roles import Role
from kiest.io.spike_heuristics import is_clock, is_spike_list
from kiest.io.tables.cells import MISSING_LABELS, parse_cell
from kiest.io.tables.column_roles import dates_in, holds_times_of_day
from kiest.io.tables.spike_columns import choose_columns, find_trial_column, is_gdf
from kiest.io.tables.table import Table
from kiest.runtime.types import Array

# An id such as 7, 7.0 or 7.0e+00. A float holds any whole number of 15 digits exactly.
_NUMERIC_ID = re.compile(r"-?\d{1,15}([.,]0*)?|-?\d\.\d+e\+\d\d")
# One channel separates only a few units, so more ids than this are taken to span all channels.
_MAX_UNITS_PER_CHANNEL = 10
_FEW_ROWS = 20  # So few times say too little about whether their steps are even.


class _Ids(NamedTuple):
    """A column of ids. Row ``r`` holds ``labels[codes[r]]``, unless ``is_missing[r]``."""

    codes: Array
    labels: Sequence[Hashable]
    is_missing: Array


def looks_like_spike_list(table: Table) -> bool:
    """Test for one column of times, and one of ids that are not spins."""
    names = table.names or []
    time_columns = matching_indices(names, TIME)
    unit_columns = matching_indices(names, *UNIT_PATTERNS)
    if time_columns and len(unit_columns) == 1:
        could_be_spins = set(table.words(unit_columns[0])) <= {"0", "1", "-1", ""}
        return not could_be_spins or _has_uneven_times(table, time_columns[0])
    if table.n_columns != 2 or table.is_text(0) or table.is_text(1):
        return False
    return is_spike_list(table.numbers(0), table.numbers(1))


def _has_uneven_times(table: Table, column: int) -> bool:
    if table.n_rows <= _FEW_ROWS or table.is_text(column):
        return False
    return not is_clock(table.numbers(column))


def spikes_from_table(table: Table) -> Record:
    """Return the spikes as written, with the unit of time that the header or the format gives."""
    source = table.source
    _refuse_other_nest_records(table)
    time_column, unit_columns = choose_columns(table)
    if holds_times_of_day(table, time_column):
        table = _with_dates_joined(table, time_column)
    dates = dates_in(table, time_column)
    times = table.numbers(time_column) if dates is None else _seconds_of(table, time_column, dates)
    if unit_columns:
        units = _read_ids(table, unit_columns[-1])
    else:
        units = _Ids(np.zeros(len(times), int), [file_stem(source.path)], np.isnan(times))
    _check_rows_are_complete(table, times, units)
    if set(units.labels) <= {-1, 0, 1} and len(times) > _FEW_ROWS and is_clock(times):
        raise source.raster_error()

    if len(unit_columns) == 1:
        outer_column = _find_outer_column(table, unit_columns[0], units)
        if outer_column is not None:
            unit_columns = [outer_column, *unit_columns]
    for column in reversed(unit_columns[:-1]):
        units = _combine_ids(_read_ids(table, column), units)
    described_units = " and ".join(map(table.describe, unit_columns)) or "no column"
    source.assign(table.label(time_column), Role.TIME)
    source.assign(map(table.label, unit_columns), Role.UNITS)
    source.facts.append(
        f"Times are in column {table.describe(time_column)}, and units in {described_units}."
    )

    trials = _read_trials(table, used_columns=[time_column, *unit_columns])
    record = _split_by_unit(times, units, None if trials is None else trials.codes)
    record.trial_labels = None if trials is None else trials.labels
    if dates is None:
        _set_time_unit(table, record, time_column, times)
    else:
        record.rate = 1.0
        record.rate_from = "the date of each"
        record.is_dated = True
    return record


def _with_dates_joined(table: Table, time_column: int) -> Table:
    """Return the table with each row's date written before its time of day."""
    source = table.source
    wanted = source.options.get("time_column")
    stated = [k for k in ([] if wanted is None else table.find_all(wanted)) if k != time_column]
    days = [k for k in stated or table.filled_columns() if dates_in(table, k) is not None]
    if len(days) != 1:
        raise source.error(
            f"column {table.describe(time_column)} holds times of day, which need one column of "
            f"dates beside them, and there are {len(days)}. Name both in time_column=."
        )
    cells = np.column_stack([table.texts(column) for column in range(table.n_columns)])
    cells[:, time_column] = cells[:, days[0]] + " " + cells[:, time_column]
    source.assign(table.label(days[0]), Role.TIME)
    joined = Table(source, table.names, cells, table.line_numbers, table.decimal, table.left_out)
    return joined.without(days)


def _seconds_of(table: Table, column: int, dates: Array) -> Array:
    """Return dates as the seconds since the first one's midnight."""
    codes, words = table.factorize(column)
    # Damaged labels of a raster's rows lie between their neighbours, but events need not.
    damaged = undated(np.array(words)) if table.is_text(column) else np.empty(0, int)
    if len(damaged):
        line = table.line_numbers[int(np.argmax(codes == damaged[0]))]
        raise table.source.error(f"line {line} holds {words[damaged[0]]!r}, which is not a date.")
    midnight = dates.min().astype("M8[D]")
    table.source.facts.append(f"Its times count from the start of {midnight}.")
    seconds: Array = (dates - midnight) / np.timedelta64(1, "s")
    return seconds


def _refuse_other_nest_records(table: Table) -> None:
    """Refuse a file of NEST's that has more than ids and milliseconds, unless the user insists."""
    names = set(table.names or [])
    is_nest = "sender" in names and not names.isdisjoint({"time_ms", "time_step"})
    other_names = names - {"sender", "time_ms", ""}
    if is_nest and other_names and not table.source.options.get("time_column"):
        raise table.source.error(
            "this is NEST's record of voltages or the like, or of spikes in steps. Name only the "
            "files of spikes, and for steps set time_column= and sample_rate=."
        )


def _check_rows_are_complete(table: Table, times: Array, units: _Ids) -> None:
    """Require each row to have both a time and a unit, or neither."""
    is_incomplete = np.isnan(times) != units.is_missing
    if is_incomplete.any():
        row = int(is_incomplete.argmax())
        absent = "unit" if units.is_missing[row] else "time"
        raise table.source.error(
            f"line {table.line_numbers[row]} has no {absent}. Fill it in or delete it."
        )


def _read_ids(table: Table, column: int) -> _Ids:
    """Read ids as sorted whole numbers if they all are, or else as text in order of appearance."""
    word_codes, words = table.factorize(column)
    id_words = [word for word in dict.fromkeys(words) if word.lower() not in MISSING_LABELS]
    numbers = _as_whole_numbers(id_words)
    labels: Sequence[Hashable]
    if numbers is None:
        labels = id_words
    else:
        id_words = [id_words[index] for index in np.argsort(numbers)]
        labels = sorted(numbers)

    code_of_id = {word: code for code, word in enumerate(id_words)}
    code_of_word = np.array(
        [code_of_id.get(word, 0) for word in words], np.min_scalar_type(len(words))
    )
    is_missing_word = np.array([word not in code_of_id for word in words])
    if is_missing_word.any():
        is_missing = is_missing_word.take(word_codes)
    else:
        is_missing = np.zeros(len(word_codes), bool)
    # Rows without an id have code 0, which needs a label even if no row has an id.
    return _Ids(code_of_word.take(word_codes), labels or [""], is_missing)


def _as_whole_numbers(words: list[str]) -> list[int] | None:
    """Return the words as numbers, unless one is not whole or two, like 1 and 01, would merge."""
    if not all(map(_NUMERIC_ID.fullmatch, words)):
        return None
    numbers = [parse_cell(word.replace(",", "."), ".") or 0 for word in words]
    if len(set(numbers)) < len(words) or any(number % 1 for number in numbers):
        return None
    return [int(number) for number in numbers]


def _pair_codes(outer: _Ids, inner: _Ids) -> Array:
    """Return for each row the number ``outer code * n_inner_labels + inner code``."""
    pairs: Array = outer.codes.astype(int) * len(inner.labels) + inner.codes
    return pairs


def _combine_ids(outer: _Ids, inner: _Ids) -> _Ids:
    """Return an id "outer-inner" for each pair that occurs."""
    pairs, codes = np.unique(_pair_codes(outer, inner), return_inverse=True)
    labels = []
    for pair in pairs:
        outer_code, inner_code = divmod(pair, len(inner.labels))
        labels.append(f"{outer.labels[outer_code]}-{inner.labels[inner_code]}")
    return _Ids(codes, labels, inner.is_missing)


def _find_outer_column(table: Table, unit_column: int, units: _Ids) -> int | None:
    """Return a column, such as of populations or channels, within which the ids start again."""
    names = table.names or []
    group_columns = matching_indices(names, GROUP)
    channel_columns = [] if table.source.is_set("unit_column") else matching_indices(names, CHANNEL)
    for column in group_columns + channel_columns:
        if column == unit_column:
            continue
        outer = _read_ids(table, column)
        n_pairs = len(np.unique(_pair_codes(outer, units)))
        if n_pairs == len(units.labels):  # No id occurs under two of this column's values.
            continue
        if column in group_columns:
            return column
        # A sorted unit's largest spike may also wander over the channels of a dense probe.
        ids_are_per_channel = len(units.labels) <= _MAX_UNITS_PER_CHANNEL and len(outer.labels) > 1
        table.source.guesses.append(
            "A unit's id appears on several channels, which were taken for "
            f"{'different units' if ids_are_per_channel else 'one unit'}; unit_column= with one or "
            f"both of {names[column]},{names[unit_column]} settles it."
        )
        return column if ids_are_per_channel else None
    return None


def _read_trials(table: Table, used_columns: list[int]) -> _Ids | None:
    """Return each row's trial, if a further column names more than one trial."""
    column = find_trial_column(table)
    if column is None or column in used_columns:
        return None
    table.source.assign(table.label(column), Role.TRIAL)
    trials = _read_ids(table, column)
    return trials if len(trials.labels) > 1 else None


def _split_by_unit(times: Array, units: _Ids, trials: Array | None) -> Record:
    """Return each unit's times and trials, without the rows that have no unit."""
    codes = units.codes
    labels = units.labels
    if units.is_missing.any():
        has_unit = ~units.is_missing
        used_codes, codes = np.unique(codes[has_unit], return_inverse=True)
        labels = [labels[code] for code in used_codes]
        times = times[has_unit]
        if trials is not None:
            trials = trials[has_unit]
    if trials is None:
        return Record(by_unit(codes, labels, times)[0])
    trains, trials_by_unit = by_unit(codes, labels, times, trials)
    return Record(trains, trials=trials_by_unit)


def _set_time_unit(table: Table, record: Record, time_column: int, times: Array) -> None:
    """Set the rate from the header, or else to the milliseconds that SONATA and NEST write."""
    record.rate = rate_in_name(table.name(time_column))
    record.rate_from = "the header"
    if record.rate is not None:
        return
    if {"timestamps", "node_ids"} <= set(table.names or []):
        record.rate = 1000.0
        record.rate_from = "SONATA's format"
    elif is_gdf(table):
        record.rate = 1000.0
        record.rate_from = "NEST's format"
        if not (times % 1).any():
            table.source.guesses.append("Its times are whole; if they are steps, set sample_rate=.")
