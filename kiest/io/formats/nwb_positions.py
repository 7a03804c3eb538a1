"""Where the units of an NWB file lie, from the electrodes that its units table refers to."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from kiest.io.positions import ELECTRODE_SPACING, Places, on_electrodes, rows_at
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from hdmf.common import DynamicTable
    from pynwb.misc import Units

# The schema asks for micrometres in both. The first count from an origin in each electrode group.
_AXES_IN_GROUP = ("rel_x", "rel_y", "rel_z")
_AXES_IN_BRAIN = ("x", "y", "z")
# A group of up to this many channels is a tetrode or a short shank, whose channels see the same
# spikes. A larger one without coordinates is taken for an array of separate electrodes.
_MAX_CHANNELS_OF_SHANK = 16
_TABLE_NAME = "the electrodes table"


def find_nwb_positions(table: "Units") -> Places | None:
    """Return the place of each unit, by its row in the table."""
    if "electrodes" in table.colnames:
        return _from_electrodes(table)
    if "electrode_group" in table.colnames:
        groups = _group_numbers(table, "electrode_group")
        return on_electrodes(range(len(table)), groups, "electrode groups")
    return None


def _from_electrodes(table: "Units") -> Places | None:
    """Place each unit at the mean of its electrodes, or else by their numbers."""
    column = table["electrodes"]
    if hasattr(column, "target"):  # It is an index, which says where each unit's electrodes end.
        region = column.target
        ends = np.asarray(column.data[:], int)
    else:
        region = column
        ends = np.arange(len(table)) + 1
    parts = np.split(np.asarray(region.data[:]), ends[:-1])
    electrodes_of_unit = {unit: rows for unit, rows in enumerate(parts) if len(rows)}
    if not electrodes_of_unit:
        return None
    groups = _group_numbers(region.table, "group")

    found = _electrode_coordinates(region.table, groups)
    if found is None:
        return _from_electrode_numbers(electrodes_of_unit, groups)
    coordinates, origin = found
    means: dict[Hashable, Array] = {
        unit: rows_at(coordinates, rows, _TABLE_NAME).mean(axis=0)
        for unit, rows in electrodes_of_unit.items()
    }
    return Places(means, origin)


def _electrode_coordinates(electrodes: "DynamicTable", groups: Array) -> tuple[Array, str] | None:
    """Return a row of coordinates for each electrode, and their origin in words."""
    in_group = _read_axes(electrodes, _AXES_IN_GROUP)
    in_brain = _read_axes(electrodes, _AXES_IN_BRAIN)
    if in_group is not None and not groups.any():
        return in_group, "their electrodes' coordinates on the probe"
    if in_brain is not None:
        return in_brain, "their electrodes' coordinates in the brain"
    if in_group is None:
        return None
    width = np.nanmax(in_group[:, 0]) - np.nanmin(in_group[:, 0])
    in_group[:, 0] += groups * (width + ELECTRODE_SPACING)
    return in_group, "their electrodes' coordinates in each group, with the groups placed far apart"


def _read_axes(electrodes: "DynamicTable", names: tuple[str, ...]) -> Array | None:
    """Return the columns that have values, or None if they do not tell any electrodes apart.

    Earlier schemas required x, y and z, so many files fill them with NaN or with one number.
    """
    columns = [
        np.array(electrodes[name][:], float) for name in names if name in electrodes.colnames
    ]
    filled = [column for column in columns if np.isfinite(column).any()]
    if not any(np.nanmin(column) < np.nanmax(column) for column in filled):
        return None
    return np.column_stack(filled)


def _from_electrode_numbers(electrodes_of_unit: dict[int, Array], groups: Array) -> Places:
    """Place the units by their electrodes in a large array, and otherwise by their groups."""
    first_electrodes = [rows[0] for rows in electrodes_of_unit.values()]
    unit_groups = rows_at(groups, first_electrodes, _TABLE_NAME)
    has_one_each = all(len(rows) == 1 for rows in electrodes_of_unit.values())
    are_arrays = (np.bincount(groups)[unit_groups] > _MAX_CHANNELS_OF_SHANK).all()
    if has_one_each and are_arrays:
        return on_electrodes(electrodes_of_unit, first_electrodes, "electrodes")
    return on_electrodes(electrodes_of_unit, unit_groups, "electrode groups")


def _group_numbers(table: "DynamicTable", column: str) -> Array:
    """Number the electrode groups in a column from 0, in the order of their names."""
    names = [group.name for group in table[column][:]]
    numbers: Array = np.unique(names, return_inverse=True)[1]
    return numbers
