"""Finding spike times among variables that are in no named format's layout."""

import re
from collections.abc import Hashable

import numpy as np
from scipy import sparse

from kiest.io.arrays import fieldtrip
from kiest.io.arrays.sparse_spikes import from_raster
from kiest.io.arrays.spike_cells import by_label, from_nested_cells, vectors_in_cells
from kiest.io.arrays.spike_vectors import (
    find_time_unit,
    from_two_columns,
    from_two_vectors,
    is_spike_table,
)
from kiest.io.arrays.variables import (
    Variables,
    choose_variable,
    is_numeric,
    name_prefix,
    short_name,
    siblings,
    unit_labels,
    variables_named_as_units,
)
from kiest.io.record import Record
from kiest.io.source import UNUSED, Source
from kiest.runtime.types import Array
from kiest.validation.names import Kind, named_as
from kiest.validation.roles import Role
from kiest.validation.spikes.heuristics import (
    as_padded_trains,
    as_trains,
    holds_only_spins,
    is_clock,
)


def find_spikes(source: Source, variables: Variables) -> Record:
    """Return the spikes in two vectors, in a variable for each unit, or in one variable."""
    chosen = variables_named_as_units(source, variables)
    if chosen:
        return _from_named_vectors(source, variables, chosen)
    may_guess = not source.is_set("variable")
    if may_guess and len(variables) > 1:
        record = from_two_vectors(source, variables)
        if record is not None:
            return record
    candidates = [name for name in variables if _could_be_trains(variables, name)]
    named_as_times = named_as(map(short_name, candidates), Kind.TIME, Kind.TIMELIKE)
    if named_as_times:
        candidates = [candidates[index] for index in named_as_times]
    if may_guess and not candidates:
        record = _from_variable_per_unit(source, variables)
        if record is not None:
            return record
    if not candidates:
        candidates = [name for name in variables if _is_raster_of_spikes(source, variables[name])]
    name = choose_variable(source, variables, candidates, "set of spike trains")
    if name is None:
        vectors = [key for key, value in variables.items() if is_numeric(value, 1)]
        rising = [key for key in vectors if as_trains([variables[key]])]
        raise source.unclear(
            f"none of its variables ({source.contents()}) is a set of spike trains. Name two "
            "vectors with time_column= and unit_column=, or each unit's with units=, or fit a "
            "raster without bin_width= (read_spins).",
            "read_spikes",
            [{"units": ",".join(rising)}] if rising else [],
        )
    if _is_raster_of_spikes(source, variables[name]):
        return from_raster(source, variables, name)
    record = _from_one_variable(source, variables, name)
    find_time_unit(source, record, variables, name)
    return record


def _could_be_trains(variables: Variables, name: str) -> bool:
    """Test whether one variable could hold the spikes of all the units."""
    value = variables[name]
    if isinstance(value, list):
        vectors = [times for _, times in vectors_in_cells(value) if len(times)]
        if fieldtrip.is_in_raw_struct(variables, name):  # It gets an error of its own.
            return short_name(name) != "trial"
        # The axes of waveforms are all one clock, and a raster's rows hold only 0 and 1.
        is_axis = (
            len(vectors) > 1 and is_clock(vectors[0]) and np.array_equal(vectors[0], vectors[1])
        )
        is_raster = any(map(holds_only_spins, vectors))
        return bool(vectors) and not (is_axis or is_raster) and short_name(name) != "trial"
    if not is_numeric(value, 1, 2) or sparse.issparse(value):
        return False
    if value.ndim == 1:
        return _spike_counts(variables, name) is not None
    is_lone_pair_of_columns = len(variables) == 1 and 2 in value.shape
    return bool(as_padded_trains(value)) or is_lone_pair_of_columns or is_spike_table(value)


def _is_raster_of_spikes(source: Source, value: Array) -> bool:
    """Test for a sparse matrix, or for a dense one of 0 and 1 whose rate the user has given."""
    if sparse.issparse(value):
        return bool(value.shape[0] != value.shape[1])  # A square one is a network.
    return source.is_set("sample_rate") and is_numeric(value, 2) and holds_only_spins(value)


def _refuse_spins(source: Source, trains: dict[Hashable, Array]) -> None:
    for name, train in trains.items():
        if holds_only_spins(train):
            raise source.raster_error(f"{name!r} holds only 0 and 1, so it is a row of a raster")


def _from_named_vectors(source: Source, variables: Variables, names: list[str]) -> Record:
    trains: dict[Hashable, Array] = {name: np.ravel(variables[name]) for name in names}
    _refuse_spins(source, trains)
    source.assign(names, Role.UNITS)
    record = Record(trains)
    find_time_unit(source, record, variables, names[0])
    return record


def _from_variable_per_unit(source: Source, variables: Variables) -> Record | None:
    """Take each vector for one unit's times, if they rise or the file is only ragged vectors."""
    vectors = {
        name for name, value in variables.items() if is_numeric(value, 1) and len(value) != 1
    }
    stems = {_without_digits(name) for name in vectors}
    names = [
        name
        for name, value in variables.items()
        # A unit that fired once is a scalar, with a name like those of the others.
        if name in vectors or (is_numeric(value, 0, 1) and _without_digits(name) in stems)
    ]
    trains = [np.ravel(variables[name]) for name in names]
    lengths = set(map(len, trains))
    is_only_ragged_vectors = len(trains) == len(variables) and len(lengths) > 1
    if not (is_only_ragged_vectors or as_trains(trains)):
        return None
    if len(variables) > 1:
        source.guesses.append(
            f"Each of {len(trains)} variables was taken for one unit's spike times."
        )
    # A lone number may be a unit that fired once, or a setting.
    numbers = [name for name, value in variables.items() if getattr(value, "shape", 0) == (1,)]
    record = _from_named_vectors(source, variables, names)
    for name in numbers:
        if source.roles.get(name, UNUSED).role == Role.LEFT_OUT:
            source.guesses.append(f"{name!r} is one number, and no unit; units= settles it.")
    return record


def _without_digits(name: str) -> str:
    return re.sub(r"\d+", "", name)


def _spike_counts(variables: Variables, name: str) -> tuple[str, Array] | None:
    """Return a sibling and its counts of spikes, if a vector holds the units one after another.

    A sibling must say where to cut it: with the counts, with the index at which each unit ends, or
    with those indices after a leading 0.
    """
    times = variables[name]
    if not is_numeric(times, 1):
        return None
    n_spikes = len(times)
    for sibling, value in siblings(variables, name).items():
        if sibling == short_name(name) or not is_numeric(value, 1):
            continue
        if not 1 < len(value) < n_spikes or (value % 1).any():
            continue
        counts: Array
        if value.sum() == n_spikes:
            counts = value
        else:
            ends = value[1:] if value[0] == 0 and value[-1] == n_spikes else value
            counts = np.diff(ends.astype(int), prepend=0)
        if counts.sum() == n_spikes and counts.min() >= 0:
            return name_prefix(name) + sibling, np.asarray(counts, int)
    return None


def _from_one_variable(source: Source, variables: Variables, name: str) -> Record:
    """Read a vector, a matrix or a cell array."""
    if fieldtrip.is_in_raw_struct(variables, name):
        raise source.raster_error("this is FieldTrip's raw data, a raster whose axis is `time`")
    value = variables[name]
    if is_numeric(value, 1):
        found = _spike_counts(variables, name)
        if found is None:
            _refuse_spins(source, {name: value})
            return Record({short_name(name): value})
        counts_name, counts = found
        source.assign(name, Role.TIME)
        source.assign(counts_name, Role.UNITS)
        return _from_trains(source, variables, name, np.split(value, np.cumsum(counts)[:-1]))
    if is_numeric(value, 2) and not sparse.issparse(value):
        trains = None if source.is_set("time_column", "unit_column") else as_padded_trains(value)
        if trains is None:
            return from_two_columns(source, value, name)
        return _from_trains(source, variables, name, trains)
    return _from_cell_array(source, variables, name)


def _from_cell_array(source: Source, variables: Variables, name: str) -> Record:
    cells = dict(vectors_in_cells(variables[name]))
    if not cells or () in cells:  # The variable is no cell array of vectors.
        raise source.raster_error(f"{name!r} may be a raster")
    depth = max(map(len, cells))
    if depth > 1:
        return from_nested_cells(source, variables, name, cells)
    vectors = list(cells.values())
    if _is_asdf(vectors):
        milliseconds_per_tick = vectors[-2][0]
        return Record(by_label(vectors[:-2], None), 1000 / milliseconds_per_tick, "its ASDF cells")
    return _from_trains(source, variables, name, vectors)


def _is_asdf(vectors: list[Array]) -> bool:
    """Test for ASDF, whose trains are followed by [milliseconds per tick], [n_units, n_ticks]."""
    has_two_last_cells = [len(vector) for vector in vectors[-2:]] == [1, 2]
    return has_two_last_cells and bool(vectors[-1][0] == len(vectors) - 2)


def _from_trains(source: Source, variables: Variables, name: str, trains: list[Array]) -> Record:
    """Return a variable's trains, with the labels and the trials that its siblings give."""
    record = Record(by_label(trains, unit_labels(source, variables, name, len(trains))))
    fields = siblings(variables, name)
    if isinstance(fields.get("trial"), list) and len(fields["trial"]) == len(trains):
        fieldtrip.add_trials(source, record, fields)
        trial_fields = fields.keys() & {"trial", "trialtime"}
        source.assign([name_prefix(name) + field for field in trial_fields], Role.TRIAL)
    return record
