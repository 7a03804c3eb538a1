"""CellExplorer's MAT files, whose ``spikes`` or ``cell_metrics`` have a cell for each unit."""

from collections.abc import Hashable
from functools import partial

import numpy as np

from kiest.io.arrays.variables import Variables
from kiest.io.formats.base import Format
from kiest.io.positions import Places, on_electrodes, optional_positions
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.validation.roles import Role

_TIMES = {"spikes": "spikes.times", "cell_metrics": "cell_metrics.spikes.times"}


def read_cellexplorer(source: Source, variables: Variables) -> Record | None:
    """Return the spikes in seconds, or None for another layout or if a variable was asked for."""
    struct = next((name for name in _TIMES if f"{name}.UID" in variables), None)
    if struct is None or source.options.get("variable"):
        return None
    if _TIMES[struct] not in variables:
        raise source.error(
            f"CellExplorer's {struct} has no spike times here. Read the file of the same session "
            "that ends in .spikes.cellinfo.mat."
        )
    source.assign(_TIMES[struct], Role.UNITS)
    cells = variables[_TIMES[struct]]
    if not isinstance(cells, list):  # A cell array with one unit is loaded as its content.
        cells = [cells]
    trains = [np.ravel(times) for times in cells]
    # Clusters are numbered anew on each shank, so cluID serves only if no number repeats.
    for name in (f"{struct}.cluID", f"{struct}.UID"):
        ids = np.ravel(variables.get(name, [])).astype(int).tolist()
        n_ids = len(set(ids))
        if n_ids == len(trains):
            record = Record(dict(zip(ids, trains, strict=False)), 1.0)
            find_positions = partial(_find_positions, variables, struct, list(record.trains))
            record.positions = optional_positions(source, find_positions)
            # The tags list the cells by their numbers, from 1.
            if f"{struct}.tags.Noise" in variables:
                noise = np.ravel(variables[f"{struct}.tags.Noise"])
                record.quality = {x: "noise" for k, x in enumerate(ids, 1) if k in noise}
            return record
    raise source.error(f"it has {len(trains)} spike trains, but {n_ids} ids in {struct}.UID.")


def _find_positions(variables: Variables, struct: str, units: list[Hashable]) -> Places | None:
    """Place the units where CellExplorer has trilaterated them, or else by their shanks.

    Its peak channels are not used, since neighbouring channels of a shank see the same spikes.
    """
    if {f"{struct}.trilat_x", f"{struct}.trilat_y"} <= variables.keys():
        points = np.column_stack([np.ravel(variables[f"{struct}.trilat_{x}"]) for x in "xy"])
        return Places(dict(zip(units, points, strict=True)), "trilat_x and trilat_y")
    shanks = variables.get(f"{struct}.shankID")
    if shanks is None or not np.size(shanks):
        return None
    return on_electrodes(units, shanks, "shanks")


FORMAT = Format(
    "CellExplorer",
    spikes_in_variables=read_cellexplorer,
    roles={r"(spikes|cell_metrics)\.(UID|cluID|shankID|trilat_.|tags.Noise)": Role.DETAILS},
)
