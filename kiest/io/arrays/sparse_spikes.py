"""A raster at a stated rate, whose entries are the samples at which each unit fired."""

import re

import numpy as np
from scipy import sparse

from kiest.io.arrays.spike_cells import by_label
from kiest.io.arrays.spike_vectors import stored_rate
from kiest.io.arrays.variables import Variables, unit_labels
from kiest.io.axes import arrange_axes
from kiest.io.options import UNKNOWN_SAMPLE_RATE
from kiest.io.record import Record
from kiest.io.source import Source

# Beside other things, a number with this name could be a firing rate. Beside a raster it cannot.
_RATE = re.compile(r"rate( hz)?")


def from_raster(source: Source, variables: Variables, name: str) -> Record:
    """Return the sample of each entry that is not zero."""
    raster = sparse.csc_array(arrange_axes(source, variables[name], source.option("axes")))
    raster.eliminate_zeros()
    if not (raster.data > 0).all() or (raster.data % 1).any():
        raise source.raster_error(f"{name!r} has entries that are not counts, so it is a raster")
    trains = np.split(raster.indices.astype(np.int64), raster.indptr[1:-1])
    labels = unit_labels(source, variables, name, len(trains))
    record = Record(by_label(trains, labels), UNKNOWN_SAMPLE_RATE)
    record.valid = np.array([[0, raster.shape[0]]], float)
    stored_rate(source, record, variables, name, _RATE)
    return record
