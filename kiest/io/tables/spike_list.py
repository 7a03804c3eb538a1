"""A table with one row for each spike."""

import re
from typing import Any

import numpy as np

from kiest.data.rasters.row_labels import TRIAL, plain
from kiest.data.spikes.grouping import by_unit
from kiest.io.name_patterns import GROUP, TIME, UNITS, matching, stated_rate
from kiest.io.record import Record, as_list
from kiest.io.spike_heuristics import is_clock, is_list_of_spikes
from kiest.io.tables.cells import parse
from kiest.io.tables.table import Table
from kiest.runtime.types import Array

_UNNAMED = "", "na", "nan", "n/a", "#n/a", "null"
_MOST_ON_A_CHANNEL = 10


def looks_like_spike_list(table: Table) -> bool:
    """Test for one column of times, and one of ids that are not spins."""
    names = table.names or []
    times, units = matching(names, [TIME]), matching(names, UNITS)
    if times and len(units) == 1:
        spins = set(table.words(units[0])[1]) <= {"0", "1", "-1", ""}
        return not spins or _is_uneven(table, times[0])
    if table.n_columns != 2 or table.is_text(0) or table.is_text(1):
        return False
    first, second = table.numbers(0), table.numbers(1)
    return is_list_of_spikes(first, second) or is_list_of_spikes(second, first)


def _is_gdf(table: Table) -> bool:
    return ".gdf" in map(str.lower, table.source.path.suffixes)


def _is_uneven(table: Table, column: int) -> bool:
    return (
        len(table.cells) > 20 and not table.is_text(column) and not is_clock(table.numbers(column))
    )


def spikes_from_table(table: Table) -> Record:
    """Return the spikes as written, with the unit of time that the header or the format gives."""
    source, names = table.source, table.names or []
    is_nest = "sender" in names and not {"time_ms", "time_step"}.isdisjoint(names)
    if is_nest and set(names) - {"sender", "time_ms", ""} and not source.options.get("time_column"):
        raise source.error(
            "this is NEST's record of voltages or the like, or of spikes in steps. Name only the "
            "files of spikes, and for steps set time_column= and sample_rate=."
        )
    time, units = _columns(table)
    times, (codes, labels, unnamed) = table.numbers(time), _ids(table, units[-1])
    if (half := np.isnan(times) != unnamed).any():
        row = int(half.argmax())
        raise source.error(
            f"line {table.lines[row]} has no {'unit' if unnamed[row] else 'time'}. "
            "Fill it in or delete it."
        )
    if set(labels) <= {-1, 0, 1} and len(times) > 20 and is_clock(times):
        raise source.is_raster()
    if len(units) == 1:
        units = [*_outer_columns(table, units[0], codes, len(labels)), *units]
    for column in units[-2::-1]:
        outer, outer_labels, _ = _ids(table, column)
        pairs, codes = np.unique(outer.astype(int) * len(labels) + codes, return_inverse=True)
        labels = [f"{outer_labels[p // len(labels)]}-{labels[p % len(labels)]}" for p in pairs]
    where = " and ".join(map(table.label, units))
    source.facts.append(f"Times are in column {table.label(time)}, and units in {where}.")
    trials = (_ids(table, k)[:2] for k in matching(names, [TRIAL])[:1] if k not in (time, *units))
    columns = [times, *(numbers for numbers, its in trials if len(its) > 1)]
    if unnamed.any():
        used, codes = np.unique(codes[~unnamed], return_inverse=True)
        labels, columns = [labels[k] for k in used], [column[~unnamed] for column in columns]
    trains, *numbers = by_unit(codes, labels, *columns)
    record = Record(trains, stated_rate(names[time]) if names else None, "the header")
    record.trials = next(iter(numbers), None)
    is_sonata = {"timestamps", "node_ids"} <= set(names)
    if record.rate is None and (is_sonata or _is_gdf(table)):
        record.rate, record.rate_from = 1000.0, "SONATA's format" if is_sonata else "NEST's format"
        if not is_sonata and not (times % 1).any():
            source.guesses.append("Its times are whole; if they are steps, set sample_rate=.")
    return record


def _ids(table: Table, column: int) -> tuple[Array, list[Any], Array]:
    """Return each row's code, the labels in their order, and which rows have none.

    Labels are whole numbers if no two spellings would merge.
    """
    codes, words = table.words(column)
    named = [word for word in dict.fromkeys(words) if word.lower() not in _UNNAMED]
    labels: list[Any] = named
    if all(re.fullmatch(r"-?\d{1,15}([.,]0*)?|-?\d\.\d+e\+\d\d", word) for word in named):
        numbers = [parse(word.replace(",", "."), ".") or 0 for word in named]
        if len(set(numbers)) == len(named) and not any(number % 1 for number in numbers):
            labels = list(map(int, numbers))
    order = np.argsort(labels) if labels is not named else np.arange(len(named))
    indices = {named[k]: place for place, k in enumerate(order)}
    numbers_of = np.array([indices.get(word, 0) for word in words], np.min_scalar_type(len(words)))
    unnamed = np.array([word not in indices for word in words])
    nameless = unnamed.take(codes) if unnamed.any() else np.zeros(len(codes), bool)
    return numbers_of.take(codes), [labels[k] for k in order] or [""], nameless


def _outer_columns(table: Table, unit: int, codes: Array, n_ids: int) -> list[int]:
    """Return a column, such as of populations or channels, within which the ids start again."""
    names, settled = table.names or [], table.source.options.get("unit_column") is not None
    groups, channels = matching(names, [GROUP]), matching(names, UNITS[1:2]) * (not settled)
    for column in (k for k in groups + channels if k != unit):
        outer, its, _ = _ids(table, column)
        if len(np.unique(outer.astype(int) * n_ids + codes)) == n_ids:
            continue
        if column in groups:
            return [column]
        # A sorted unit's largest spike may also wander over the channels of a dense probe.
        joined = n_ids <= _MOST_ON_A_CHANNEL and len(its) > 1
        table.source.guesses.append(
            f"A unit's id appears on several channels, which were taken for "
            f"{'different units' if joined else 'one unit'}; unit_column= with one or both of "
            f"{names[column]},{names[unit]} settles it."
        )
        return [column] * joined
    return []


def _columns(table: Table) -> tuple[int, list[int]]:
    """Return the column of times, and the one or more that name the unit."""
    names, source = table.names or [], table.source
    time_column, unit_column = source.option("time_column"), source.option("unit_column")
    times = matching(names, [TIME]) if time_column is None else [table.find(time_column)]
    if unit_column is None:
        units = matching(names, UNITS)
    else:
        units = list(
            map(table.find, [unit_column] if unit_column in names else as_list(unit_column))
        )
    used = [k for k in range(table.n_columns) if not table.is_blank(k)]
    if len(used) == 1 and table.is_text(used[0]):
        raise source.error("it has one column, of text. If the separator is wrong, set delimiter=.")
    if _is_gdf(table) and not names and len(used) == 2:
        units = units or [k for k in used[:1] if k not in times]
    if len(used) == 2 and not (times and units):
        units = units or _id_columns(table, [k for k in used if k not in times])
        labels = {k for pattern in (*UNITS, TRIAL) for k in matching(names, [pattern])}
        times = times or [k for k in used if k not in {*units, *labels}]
        if len(times) == 1 and not units:
            raise source.error(
                f"it has no column of units: {table.label(sum(used) - times[0])} holds no ids. "
                "Add one, or if that is wrong set unit_column=."
            )
    if (
        len(times) != 1
        or not units
        or (unit_column is None and len(units) > 1)
        or times[0] in units
    ):
        columns = ", ".join(table.label(k) for k in used[:12])
        raise source.error(
            f"set time_column= and unit_column= to say which of its columns ({columns}) hold the "
            "spikes, or fit a raster without bin_width= (read_spins)."
        )
    return times[0], units


def _id_columns(table: Table, columns: list[int]) -> list[int]:
    """Return the columns of text, or else of whole numbers, or else of far fewer values."""
    measures = {"amplitude", "amp", "depth", "peak", "voltage", "width"}
    columns = [
        k for k in columns if not table.names or measures.isdisjoint(plain(table.names[k]).split())
    ]
    if text := [k for k in columns if table.is_text(k)]:
        return text
    whole = [k for k in columns if not (table.numbers(k) % 1 > 0).any()]
    if len(whole) == 1:
        return whole
    counts = {k: len(table.words(k)[1]) for k in whole}
    few = [k for k in whole if 2 * counts[k] < max(counts.values())]
    if few:
        table.source.guesses.append(
            "The column with fewer values was taken for the units; unit_column= settles it."
        )
    return few
