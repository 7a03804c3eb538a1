"""Finding a raster among a file's variables."""

import re

import numpy as np
from scipy import sparse

from kiest.io.arrays import fieldtrip
from kiest.io.arrays.spike_vectors import is_spike_table, time_and_unit_pairs
from kiest.io.arrays.variables import (
    Variables,
    choose_variable,
    is_numeric,
    name_prefix,
    unit_labels,
    variables_named_as_units,
)
from kiest.io.axes import Raster, arrange_axes
from kiest.io.source import Source
from kiest.io.tables.raster import column_roles, with_labelled_rows
from kiest.runtime.extras import require
from kiest.runtime.memory import row_chunks
from kiest.validation.names import Kind, named_as
from kiest.validation.roles import Role
from kiest.validation.spikes.heuristics import as_padded_trains, holds_only_spins

# Among other variables, a matrix with no longer axis than this is not guessed to be the recording.
_FEWEST_STEPS = 12
_SETTINGS = re.compile(r"\b(params?|parameters|settings|config|cfg|ops|opts|options)\b")


def find_raster(source: Source, variables: Variables) -> Raster:
    """Return the raster as (trial, time, spin), with its units' names if they stand beside it."""
    candidates = _candidates(variables)
    vectors = variables_named_as_units(source, variables)
    if not vectors and not candidates and not source.is_set("variable"):
        vectors = _binary_vectors(source, variables)
    if vectors:
        return _from_vectors(source, variables, vectors)
    name = choose_variable(source, variables, candidates, "raster")
    shaped = [name for name, value in variables.items() if _has_raster_shape(value)]
    if name is None and shaped and not _has_spike_times(variables):
        raise source.unclear(
            f"none of its variables ({source.contents()}) looks like a recording. If one is, "
            "set variable=.",
            "read_spins",
            [{"variable": name} for name in shaped],
        )
    if name is None:
        raise source.spike_times_error(
            f"none of its variables ({source.contents()}) is a raster. If each is a unit's "
            "series, name them in units=; or they may be spike times"
        )
    stored = variables[name]
    if not _has_raster_shape(stored):
        raise source.spike_times_error(
            f"{name!r} is no raster with two or three axes; it may be spike times"
        )
    if isinstance(stored, np.ndarray) and (as_padded_trains(stored) or is_spike_table(stored)):
        raise source.spike_times_error(f"{name!r} holds spike times")
    default_axes = ("spin", "time") if fieldtrip.is_in_raw_struct(variables, name) else None
    raster = arrange_axes(source, stored, source.option("axes") or default_axes)
    raster = _with_unit_labels(source, raster, variables, name)
    return _with_row_labels(source, raster, variables, [name])


def _with_row_labels(
    source: Source, raster: Raster, variables: Variables, used: list[str]
) -> Raster:
    """Index the rows by the vectors beside them, which are read as the columns of a table."""
    if isinstance(raster, list) or sparse.issparse(raster) or raster.ndim != 2:
        return raster
    beside = {
        name: value
        for name, value in variables.items()
        if name not in used and is_numeric(value, 1) and len(value) == len(raster)
    }
    # A clock alone is not taken unasked, since a matrix's rows are in order of time anyway.
    is_stated = source.is_set("subject_column", "trial_column", "time_column")
    if not (
        is_stated or named_as(beside, Kind.SUBJECT, Kind.TRIAL) or "id" in map(str.lower, beside)
    ):
        return raster
    pandas = require("pandas", "io")
    labels = column_roles(source, pandas.DataFrame(beside)).all_labels
    return with_labelled_rows(source, pandas.DataFrame(raster), labels)


def _binary_vectors(source: Source, variables: Variables) -> list[str]:
    """Return the vectors of 0 and 1, if there are several and all are equally long."""
    names = [
        name
        for name, value in variables.items()
        if is_numeric(value, 1) and holds_only_spins(value)
    ]
    if len(names) < 2 or len({len(variables[name]) for name in names}) > 1:
        return []
    source.guesses.append(f"Each of {', '.join(names)} was taken for a unit; units= settles it.")
    return names


def _from_vectors(source: Source, variables: Variables, names: list[str]) -> Raster:
    vectors = {name: np.ravel(variables[name]) for name in names}
    if len(set(map(len, vectors.values()))) > 1:
        raise source.spike_times_error(f"{', '.join(names)} differ in length, like spike times")
    source.assign(names, Role.UNITS)
    frame = require("pandas", "io").DataFrame(vectors)
    return _with_row_labels(source, frame, variables, names)


def _candidates(variables: Variables) -> list[str]:
    """Return the names of the variables that are most likely to be the raster."""
    shaped = [name for name, value in variables.items() if _has_raster_shape(value)]
    if len(variables) <= 1:
        return shaped
    raw_data = [name for name in shaped if fieldtrip.is_in_raw_struct(variables, name)]
    if raw_data:
        return raw_data
    shaped = [name for name in shaped if not _is_a_setting(name, variables[name])]
    if _has_spike_times(variables):
        # Beside spike times, a table of larger numbers is not spike counts, and a square matrix is
        # the network that made the spikes.
        candidates = [
            name
            for name in shaped
            if _holds_spins(variables[name], max_value=1) and not _is_square(variables[name])
        ]
        fallback = []
    else:
        candidates = [name for name in shaped if _holds_spins(variables[name], max_value=np.inf)]
        fallback = shaped
    if "spins" in candidates:
        return ["spins"]
    return candidates or fallback


def _is_a_setting(name: str, value: object) -> bool:
    """Test for a matrix that is too small to be a recording, or that lies among parameters."""
    is_small = max(getattr(value, "shape", [_FEWEST_STEPS])) < _FEWEST_STEPS
    return is_small or bool(_SETTINGS.search(name_prefix(name).lower()))


def _has_spike_times(variables: Variables) -> bool:
    """Test for a cell array of vectors, or a vector of times beside one of units."""
    for value in variables.values():
        if isinstance(value, list) and value and is_numeric(value[0], 1):
            return True
    return bool(time_and_unit_pairs(variables))


def _has_raster_shape(value: object) -> bool:
    """Test for numbers with two or three axes, or a cell array with a matrix for each trial."""
    if isinstance(value, list):
        return bool(value) and all(is_numeric(trial, 2) for trial in value)
    return is_numeric(value, 2, 3) and min(getattr(value, "shape", ())) > 0


def _is_square(value: object) -> bool:
    return len(set(getattr(value, "shape", ()))) == 1


def _holds_spins(raster: Raster, max_value: float) -> bool:
    """Test that every value is NaN or a whole number from -1 to ``max_value``."""
    if isinstance(raster, list):
        return all(_holds_spins(trial, max_value) for trial in raster)
    values = np.asarray(raster.data if sparse.issparse(raster) else raster)
    for rows in row_chunks(len(values), values[:1].size):
        chunk = values[rows].astype(float)
        if ((chunk < -1) | (chunk > max_value) | (chunk > np.floor(chunk))).any():
            return False
    return True


def _with_unit_labels(source: Source, raster: Raster, variables: Variables, name: str) -> Raster:
    """Return a DataFrame for each trial if the file labels the units, or else the same raster."""
    first = raster[0] if isinstance(raster, list) else raster
    if sparse.issparse(first):
        return raster
    labels = unit_labels(source, variables, name, first.shape[-1])
    if not labels:
        return raster
    pandas = require("pandas", "io")
    if isinstance(raster, list) or raster.ndim == 3:
        return [pandas.DataFrame(trial, columns=labels) for trial in raster]
    return pandas.DataFrame(raster, columns=labels)
