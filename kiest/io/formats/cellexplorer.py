"""CellExplorer's MAT files, whose struct ``spikes`` has a cell of times for each unit."""

from collections.abc import Hashable
from functools import partial

import numpy as np

from kiest.io.arrays.variables import Variables
from kiest.io.formats.base import Format
from kiest.io.positions import Places, on_electrodes, optional_positions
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
            record = Record(dict(zip(ids, trains, strict=False)), 1.0)
            find_positions = partial(_find_positions, variables, list(record.trains))
            record.positions = optional_positions(source, find_positions)
            return record
    raise source.error(f"it has {len(trains)} spike trains, but {n_ids} ids in spikes.UID.")


def _find_positions(variables: Variables, units: list[Hashable]) -> Places | None:
    """Place the units by their shanks. The struct has no coordinates.

    Its peak channels are not used, since neighbouring channels of a shank see the same spikes.
    """
    shanks = variables.get("spikes.shankID")
    if shanks is None or not np.size(shanks):
        return None
    return on_electrodes(units, shanks, "shanks")


FORMAT = Format("CellExplorer", spikes_in_variables=read_cellexplorer)
