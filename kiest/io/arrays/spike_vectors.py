"""Spikes as a vector of times beside a vector of units."""

from typing import Any

import numpy as np

from kiest.data.rasters.row_labels import TRIAL
from kiest.data.spikes.grouping import by_unit, unit_codes
from kiest.io.arrays.variables import Variables, is_numeric, short, siblings
from kiest.io.name_patterns import RATE, TIME, UNITS, UNKNOWN_SAMPLE_RATE, matching, stated_rate
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.io.spike_heuristics import is_list_of_spikes
from kiest.runtime.types import Array


def from_vectors(source: Source, times: Any, units: Any, trials: Any = None) -> Record:
    """Take the time, the unit and perhaps the trial of each spike."""
    times, units = np.ravel(times), np.ravel(units)
    if len(times) != len(units) or not len(times) or not is_numeric(times, 1):
        raise source.error(
            f"it needs a time and a unit for each spike, and has {len(times)} and {len(units)}."
        )
    columns = [times] if trials is None else [times, unit_codes(np.ravel(trials))[0]]
    trains, *numbers = by_unit(*unit_codes(units), *columns)
    return Record(trains, trials=next(iter(numbers), None))


def from_segments(source: Source, parts: list[Any], labels: Array, rate: float) -> Record:
    """Take samples and units for each segment of a sorting. Each segment is a trial."""
    segments = np.repeat(np.arange(len(parts)), [len(times) for times, _ in parts])
    vectors = map(np.concatenate, zip(*parts, strict=True))
    record = from_vectors(source, *vectors, *[segments] * (len(parts) > 1))
    record.rate, record.rate_from, none = float(rate), "its sampling frequency", np.empty(0, int)
    record.trains = {unit: record.trains.get(unit, none) for unit in labels.tolist()}
    record.trials = record.trials and {u: record.trials.get(u, none) for u in record.trains}
    return record


def with_rate(record: Record, variables: Variables, name: str) -> Record:
    """Find the unit of time in the variable's attributes or name, or in a rate stored beside it."""
    said = next(
        (variables[key] for key in (f"{name}.units", f"{name}.unit") if key in variables), ""
    )
    said = said.decode(errors="replace") if isinstance(said, bytes) else str(said)
    for words, origin in (said, "its attribute"), (short(name), "its name"):
        if record.rate is None and stated_rate(words):
            record.rate, record.rate_from = stated_rate(words), origin
    whole = not any((np.asarray(times) % 1).any() for times in record.trains.values())
    if whole and not (record.rate or UNKNOWN_SAMPLE_RATE) > 0:
        for scope in siblings(variables, name), {short(k): v for k, v in variables.items()}:
            rates = {k: v for k, v in scope.items() if is_numeric(v, 0, 1, 2) and np.size(v) == 1}
            for place in matching(rates, [RATE])[:1]:
                key = list(rates)[place]
                record.rate, record.rate_from = float(np.ravel(rates[key])[0]), repr(key)
                return record
    return record


def spike_vectors(variables: Variables) -> list[tuple[str, str]]:
    """Return the names of each vector of times with an equally long vector of ids."""
    sizes = {
        name: np.size(value)
        for name, value in variables.items()
        if (isinstance(value, np.ndarray) and value.size in value.shape)
        or (isinstance(value, list) and all(isinstance(word, str) for word in value))
    }
    pairs = []
    for time in (list(sizes)[k] for k in matching(map(short, sizes), [TIME])):
        beside = [n for n in sizes if sizes[n] == sizes[time] and n != time]
        beside = [n for n in beside if n.removesuffix(short(n)) == time.removesuffix(short(time))]
        pairs += [(time, beside[k]) for k in matching(map(short, beside), UNITS)]
    return pairs


def from_two_vectors(source: Source, variables: Variables) -> Record | None:
    asked, pairs = (
        [source.option(f"{n}_column") for n in ("time", "unit")],
        spike_vectors(variables),
    )
    if asked != [None, None]:
        pairs = [p for p in pairs if all(a in (None, b) for a, b in zip(asked, p, strict=True))]
        pairs = [(asked[0], asked[1])] if set(asked) <= variables.keys() else pairs
    elif not pairs:
        return None
    if len(pairs) != 1:
        raise source.error(f"set time_column= and unit_column= to two of {', '.join(variables)}.")
    (time, unit), beside = pairs[0], siblings(variables, pairs[0][0])
    source.facts.append(f"Times are in {time!r}, and units in {unit!r}.")
    trials = [list(beside.values())[k] for k in matching(beside, [TRIAL])]
    trials = [v for v in trials if is_numeric(v, 1) and np.size(v) == np.size(variables[time])]
    return with_rate(
        from_vectors(source, variables[time], variables[unit], *trials[:1]), variables, time
    )


def is_spike_table(array: Array) -> bool:
    """Test for two columns, of times and of ids."""
    if array.ndim != 2 or 2 not in array.shape or array.dtype == bool:
        return False
    first, second = array.T if array.shape[1] == 2 else array
    return is_list_of_spikes(first, second) or is_list_of_spikes(second, first)


def from_two_columns(source: Source, array: Array, name: str) -> Record:
    if 2 not in array.shape or np.isin(array, (-1, 0, 1)).all():
        raise source.is_raster(f"{name!r} may be a raster")
    columns = array.T if array.shape[1] == 2 else array
    time, unit = source.option("time_column"), source.option("unit_column")
    whole = [k for k in (0, 1) if not (columns[k] % 1 > 0).any()]
    if time is not None or unit is not None:
        whole = [k for k in (0, 1) if str(k) == str(unit) or str(1 - k) == str(time)]
    if len(whole) != 1:
        raise source.error("set time_column= to 0 or 1 to say which column holds the times.")
    source.facts.append(f"Times are in column {1 - whole[0]}, and units in {whole[0]}.")
    return from_vectors(source, columns[1 - whole[0]], columns[whole[0]])
