"""The output of NetPyNE, as JSON, MAT or HDF5, whose spikes are in milliseconds."""

import numpy as np

from kiest.io.arrays.spike_vectors import from_vectors
from kiest.io.arrays.variables import Variables, is_numeric
from kiest.io.formats.base import Format
from kiest.io.record import STOP_MARGIN, Record
from kiest.io.source import Source
from kiest.validation.roles import Role

_MILLISECONDS = 1000.0


def read_netpyne(source: Source, variables: Variables) -> Record | None:
    """Return the spikes over the simulated time, or None for another layout."""
    fields = {name.replace("/", "."): value for name, value in variables.items()}
    if not {"simData.spkt", "simData.spkid"} <= fields.keys():
        return None
    record = from_vectors(source, fields["simData.spkt"], fields["simData.spkid"])
    record.rate = _MILLISECONDS
    # A cell that never fired is a unit too, if the spikes of all the cells were recorded.
    if np.array_equal(fields.get("simConfig.recordCellsSpikes", -1), -1):
        ids = np.union1d(fields.get("net.cells.gid", []), fields["simData.spkid"])
        cells = ids.astype(int).tolist()
        record.trains = {cell: record.trains.get(cell, np.empty(0)) for cell in cells}
    duration = fields.get("simConfig.duration", "")
    if is_numeric(duration, 0):
        stop = max(float(duration), record.all_times().max() + STOP_MARGIN * _MILLISECONDS)
        record.valid = np.array([[0, stop]])
    return record


FORMAT = Format(
    "NetPyNE",
    spikes_in_variables=read_netpyne,
    roles={
        "simData.spkt": Role.TIME,
        "simData.spkid": Role.UNITS,
        "simConfig.duration": Role.DETAILS,
    },
)
