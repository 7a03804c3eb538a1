"""A variable with the units' positions, beside their spikes in a MAT, NPZ or HDF5 file."""

import re
from collections.abc import Hashable

import numpy as np

from kiest.io.arrays.spike_variables import find_spikes
from kiest.io.arrays.variables import Variables, is_numeric, short_name
from kiest.io.positions import Places, optional_positions
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.types import Array
from kiest.validation.names import plain
from kiest.validation.roles import Role
from kiest.validation.spikes.unit_facts import MAX_COORDINATES

_POSITION = re.compile(r"(e ?|(unit|cell|neuron|cluster) ?)?(pos|positions?|locations?)( um)?")


def find_spikes_and_positions(source: Source, variables: Variables) -> Record:
    """Return the spikes among the variables, with positions if one variable is named for them."""
    arrays = [
        name
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and is_numeric(value, 1, 2) and value.size
    ]
    names = [name for name in arrays if _POSITION.fullmatch(plain(short_name(name)))]
    if not names:
        return find_spikes(source, variables)

    # Positions could pass for spike times, so the search is first made without them.
    others = {name: value for name, value in variables.items() if name not in names}
    attempt = source.attempt()
    try:
        record = find_spikes(attempt, others)
    except ValueError:  # Such a variable may hold the spikes after all.
        return find_spikes(source, variables)
    source.adopt(attempt)
    candidates = {name: variables[name] for name in names}
    units = list(record.trains)
    record.positions = optional_positions(source, lambda: _choose(source, candidates, units))
    return record


def _choose(source: Source, candidates: dict[str, Array], units: list[Hashable]) -> Places:
    """Return the positions in the only candidate that has a row or a column for each unit."""
    tables = {name: _row_for_each_unit(array, len(units)) for name, array in candidates.items()}
    fitting = {name: table for name, table in tables.items() if table is not None}
    if not fitting:
        shapes = " or ".join(f"{name!r} {array.shape}" for name, array in candidates.items())
        raise ValueError(
            f"{shapes} does not have 1 to {MAX_COORDINATES} coordinates for each of "
            f"{len(units)} units"
        )
    if len(fitting) > 1:
        raise ValueError(f"any of {', '.join(fitting)} could hold them")
    ((name, table),) = fitting.items()
    source.assign(name, Role.DETAILS)
    if len(units) > 1 and table.shape == (len(units), len(units)):
        source.guesses.append(f"Each row of {name!r} was taken for the position of one unit.")
    return Places(dict(zip(units, table, strict=True)), f"{name!r}, in the order of the units")


def _row_for_each_unit(array: Array, n_units: int) -> Array | None:
    """Return the array with shape (n_units, n_coordinates), or None if it has no such axes."""
    matrix = np.atleast_2d(array)
    for table in (matrix, matrix.T):
        if len(table) == n_units and table.shape[1] <= MAX_COORDINATES:
            return table
    return None
