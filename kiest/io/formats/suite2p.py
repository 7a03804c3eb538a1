"""The calcium imaging results of suite2p: a folder for each plane, or Fall.mat."""

import re
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from kiest.data.unit_labels import natural_order
from kiest.io.arrays.variables import Variables
from kiest.io.axes import Raster
from kiest.io.formats.base import Format
from kiest.io.formats.folder_files import load_array
from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.roles import Role


def is_suite2p_folder(path: Path) -> bool:
    return path.is_dir() and bool(_planes(path))


def read_suite2p_folder(source: Source) -> Raster:
    """Return the deconvolved activity of the regions that are cells, which needs a threshold."""
    planes = sorted(_planes(source.path), key=lambda plane: natural_order(plane.name))
    traces: dict[Hashable, Array] = {}
    is_cell: list[float] = []
    for plane in planes:
        activity = load_array(source, plane, "spks.npy")
        iscell = load_array(source, plane, "iscell.npy")
        for region, trace in _traces_of_cells(source, activity, iscell).items():
            label = f"{plane.name}-{region}" if len(planes) > 1 else region
            traces[label] = trace
        is_cell += iscell[:, 0].tolist()
    if not traces:
        raise source.error("iscell.npy marks no region as a cell.")
    source.facts.append(f"{len(traces)} of {len(is_cell)} regions are cells, by iscell.npy.")
    if planes[0] != source.path:
        _check_combined_view(source, planes[0].parent / "combined", is_cell)
    n_frames = min(map(len, traces.values()))  # The last volume may lack some planes.
    columns = {label: trace[:n_frames] for label, trace in traces.items()}
    return require("pandas", "io").DataFrame(columns)


def read_suite2p_mat(source: Source, variables: Variables) -> "Raster | None":
    """Return the cells' traces in Fall.mat, or None for other variables."""
    name = source.options.get("variable") or "spks"
    if name not in ("spks", "F") or not {name, "iscell"} <= variables.keys():
        return None
    source.option("variable")  # Only now is it known that the option has had its effect.
    source.assign(name, Role.UNITS)
    traces = _traces_of_cells(source, variables[name], variables["iscell"])
    source.facts.append(f"{len(traces)} regions of {name!r} are cells, by 'iscell'.")
    frame = require("pandas", "io").DataFrame(traces)
    is_bad = np.ravel(variables.get("ops.badframes", [])).astype(bool)
    if len(is_bad) != len(frame) or not is_bad.any():
        return frame
    source.facts.append(f"{is_bad.sum()} frames were left out, which 'ops.badframes' marks.")
    return frame[~is_bad]


def _planes(folder: Path) -> list[Path]:
    """Return the folders of the planes, given one of them or a folder up to two levels above."""
    patterns = ("iscell.npy", "plane*/iscell.npy", "suite2p/plane*/iscell.npy")
    return [path.parent for pattern in patterns for path in folder.glob(pattern)]


def _traces_of_cells(source: Source, activity: Array, iscell: Array) -> dict[int, Array]:
    """Return the traces of the regions that are cells, by the regions' numbers.

    ``activity`` has shape (n_regions, n_frames). ``iscell`` has shape (n_regions, 2), and its
    first column is nonzero for a cell.
    """
    iscell = np.atleast_2d(iscell)
    if activity.ndim != 2 or iscell.shape != (len(activity), 2):
        raise source.error(f"its traces {activity.shape} do not fit iscell {iscell.shape}.")
    if not activity.any():
        raise source.error("its traces are all zero, as when deconvolution is off. Switch that on.")
    return {region: activity[region] for region in np.flatnonzero(iscell[:, 0]).tolist()}


def _check_combined_view(source: Source, combined: Path, is_cell: list[float]) -> None:
    """Warn if cells were marked in the view of all planes, which does not update the planes."""
    if not (combined / "iscell.npy").exists():
        return
    is_cell_in_view = np.ravel(load_array(source, combined, "iscell.npy"))[::2]
    if not np.array_equal(is_cell_in_view, is_cell):
        source.doubts.append(
            "The folder 'combined' marks other cells than the planes, which were read. If you "
            "chose the cells there, name that folder."
        )


FORMAT = Format(
    "suite2p",
    matches_path=is_suite2p_folder,
    member_files=re.compile(r"spks\.npy"),
    read_raster=read_suite2p_folder,
    raster_in_variables=read_suite2p_mat,
    roles={
        r"spks\.npy|plane\d+|suite2p": Role.UNITS,
        r"iscell(\.npy)?|ops\.badframes": Role.DETAILS,
    },
)
