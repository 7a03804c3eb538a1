"""Finding spike times among a file's variables."""

import re

import numpy as np
from scipy import sparse

from kiest.io.arrays.spike_cells import from_nested_cells, labelled, leaves
from kiest.io.arrays.spike_vectors import (
    from_two_columns,
    from_two_vectors,
    is_spike_table,
    with_rate,
)
from kiest.io.arrays.variables import Variables, choose, is_numeric, short, siblings, unit_names
from kiest.io.name_patterns import TIME, matching
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.io.spike_heuristics import all_trains, padded_trains
from kiest.runtime.types import Array


def find_spikes(source: Source, variables: Variables) -> Record:
    """Return the spikes of two vectors, or of one variable."""
    is_open = source.options.get("variable") is None
    if is_open and len(variables) > 1 and (record := from_two_vectors(source, variables)):
        return record
    fitting = [name for name in variables if _could_be_trains(variables, name)]
    fitting = [fitting[k] for k in matching(map(short, fitting), [TIME])] or fitting
    if is_open and not fitting and (record := _variable_for_each_unit(source, variables)):
        return record
    if (name := choose(source, variables, fitting, "set of spike trains")) is None:
        listing = ", ".join(source.contains[:30])
        raise source.error(
            f"none of its variables ({listing}) is a set of spike trains. Name two vectors with "
            "time_column= and unit_column=, or fit a raster without bin_width= (read_spins)."
        )
    return with_rate(_one_variable(source, variables, name), variables, name)


def _variable_for_each_unit(source: Source, variables: Variables) -> Record | None:
    vectors = {
        name: value for name, value in variables.items() if is_numeric(value, 1) and len(value) != 1
    }
    stems = {re.sub(r"\d+", "", name) for name in vectors}
    # A unit that fired once is a scalar, with a name like those of the others.
    trains = {
        name: np.ravel(value)
        for name, value in variables.items()
        if name in vectors or (is_numeric(value, 0, 1) and re.sub(r"\d+", "", name) in stems)
    }
    ragged = len(trains) == len(variables) and len(set(map(len, trains.values()))) > 1
    if not (ragged or all_trains(list(trains.values()))):
        return None
    if len(variables) > 1:
        source.guesses.append(
            f"Each of {len(trains)} variables was taken for one unit's spike times."
        )
    return with_rate(Record(trains), variables, next(iter(trains)))


def is_fieldtrip_raster(variables: Variables, name: str) -> bool:
    beside = siblings(variables, name)
    trials = beside.get("trial")
    first = trials[0] if isinstance(trials, list) and trials else trials
    return {"time", "label"} <= beside.keys() and "trialtime" not in beside and is_numeric(first, 2)


def _lengths(variables: Variables, name: str) -> Array | None:
    """Return the number of spikes of each unit, if a vector has their times one after another."""
    if not is_numeric(times := variables[name], 1):
        return None
    for key, value in siblings(variables, name).items():
        if is_numeric(value, 1) and 1 < len(value) < len(times) and not (value % 1).any():
            ends = value[1:] if value[0] == 0 and value[-1] == len(times) else value
            counts = value if value.sum() == len(times) else np.diff(ends.astype(int), prepend=0)
            if key != short(name) and counts.sum() == len(times) and counts.min() >= 0:
                return counts.astype(int)
    return None


def _could_be_trains(variables: Variables, name: str) -> bool:
    value = variables[name]
    if isinstance(value, list):
        return any(len(times) for _, times in leaves(value, ())) and short(name) != "trial"
    if not is_numeric(value, 1, 2) or sparse.issparse(value):
        return False
    if value.ndim == 1:
        return _lengths(variables, name) is not None
    alone = len(variables) == 1 and 2 in value.shape
    return bool(padded_trains(value)) or alone or is_spike_table(value)


def _one_variable(source: Source, variables: Variables, name: str) -> Record:
    value, beside = variables[name], siblings(variables, name)
    if is_fieldtrip_raster(variables, name):
        raise source.is_raster("this is FieldTrip's raw data, a raster whose axis is `time`")
    if (counts := _lengths(variables, name)) is not None:
        trains = np.split(value, np.cumsum(counts)[:-1])
    elif is_numeric(value, 1):
        return Record({short(name): value})
    elif is_numeric(value, 2) and not sparse.issparse(value):
        columns = source.options.get("time_column"), source.options.get("unit_column")
        if not (trains := (padded_trains(value) or []) if columns == (None, None) else []):
            return from_two_columns(source, value, name)
    else:
        cells = dict(leaves(value, ()))
        if not cells or () in cells:
            raise source.is_raster(f"{name!r} may be a raster")
        if max(map(len, cells)) > 1:
            return from_nested_cells(source, variables, name, cells)
        trains = list(cells.values())
        # ASDF ends with the milliseconds in a tick, and with the number of units and of ticks.
        if [len(cell) for cell in trains[-2:]] == [1, 2] and trains[-1][0] == len(trains) - 2:
            return Record(labelled(trains[:-2], None), 1000 / trains[-2][0], "its ASDF cells")
    record = Record(labelled(trains, unit_names(variables, name, len(trains))))
    if isinstance(numbers := beside.get("trial"), list) and len(numbers) == len(trains):
        with source.parsing("FieldTrip's spikes with a trial for each"):
            pairs = zip(record.trains.items(), numbers, strict=True)
            record.trials = {u: np.reshape(n, t.shape).astype(int) - 1 for (u, t), n in pairs}
            if "trialtime" in beside:
                record.windows, record.rate = np.reshape(beside["trialtime"], (-1, 2)), 1.0
    return record
