"""The NPZ file in which pynapple saves a ``TsGroup`` or a ``TsdFrame``."""

import numpy as np

from kiest.io.arrays.spike_vectors import from_vectors
from kiest.io.arrays.variables import Variables
from kiest.io.axes import Raster
from kiest.io.formats.base import Format
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.validation.roles import Role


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


def read_pynapple_frame(source: Source, variables: Variables) -> "Raster | None":
    """Return the rows of a ``TsdFrame``, in which each epoch is a trial."""
    if not {"t", "d", "start", "end", "type"} <= variables.keys() or variables["d"].ndim != 2:
        return None
    pandas = require("pandas", "io")
    with source.parsing("a TsdFrame of pynapple"):
        epochs = np.searchsorted(variables["start"], variables["t"], side="right") - 1
        times = pandas.to_timedelta(variables["t"], unit="s")
        index = pandas.MultiIndex.from_arrays([epochs, times], names=["trial", "time"])
        return pandas.DataFrame(variables["d"], index, variables.get("columns"))


FORMAT = Format(
    "pynapple",
    spikes_in_variables=read_pynapple,
    raster_in_variables=read_pynapple_frame,
    roles={
        "t": Role.TIME,
        "index|keys|d|columns": Role.UNITS,
        "start|end": Role.TRIAL,
        "type": Role.DETAILS,
    },
)
