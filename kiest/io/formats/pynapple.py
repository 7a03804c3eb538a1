"""The NPZ file in which pynapple saves a ``TsGroup``."""

import numpy as np

from kiest.io.arrays.spike_vectors import from_vectors
from kiest.io.arrays.variables import Variables
from kiest.io.formats.base import Format
from kiest.io.record import Record
from kiest.io.roles import Role
from kiest.io.source import Source


def read_pynapple(source: Source, variables: Variables) -> Record | None:
    """Return the spikes within their time support, or None for another layout."""
    if not {"t", "index", "start", "end", "type"} <= variables.keys():
        return None
    record = from_vectors(source, variables["t"], variables["index"])
    record.rate = 1.0
    with source.parsing("a TsGroup of pynapple"):
        if "keys" in variables:  # These include the silent units.
            units = np.ravel(variables["keys"]).astype(int).tolist()
            record.trains = {unit: record.trains.get(unit, np.empty(0)) for unit in units}
        # An interval of pynapple holds its end.
        record.valid = np.column_stack([variables["start"], np.nextafter(variables["end"], np.inf)])
    return record


FORMAT = Format(
    "pynapple",
    spikes_in_variables=read_pynapple,
    roles={"t": Role.TIME, "index|keys": Role.UNITS, "start|end": Role.TRIAL, "type": Role.DETAILS},
)
