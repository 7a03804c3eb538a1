"""CellExplorer's MAT files, whose struct ``spikes`` has a cell of times for each unit."""

import numpy as np

from kiest.io.arrays.variables import Variables
from kiest.io.formats.base import Format
from kiest.io.record import Record
from kiest.io.source import Source


def read_cellexplorer(source: Source, variables: Variables) -> Record | None:
    """Return the spikes in seconds, or None for another layout or if a variable was asked for."""
    if not {"spikes.times", "spikes.UID"} <= variables.keys() or source.options.get("variable"):
        return None
    cells = variables["spikes.times"]
    if not isinstance(cells, list):  # A cell array with one unit is loaded as its content.
        cells = [cells]
    trains = [np.ravel(times) for times in cells]
    # Clusters are numbered anew on each shank, so cluID serves only if no number repeats.
    for name in ("spikes.cluID", "spikes.UID"):
        ids = np.ravel(variables.get(name, [])).astype(int).tolist()
        n_ids = len(set(ids))
        if n_ids == len(trains):
            return Record(dict(zip(ids, trains, strict=False)), 1.0)
    raise source.error(f"it has {len(trains)} spike trains, but {n_ids} ids in spikes.UID.")


FORMAT = Format("CellExplorer", spikes_in_variables=read_cellexplorer)
