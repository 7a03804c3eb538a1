"""What a user knows of each unit, its position or its cell type, put in the order of the units."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, cast

import numpy as np

from kiest.data.unit_labels import are_numbered
from kiest.runtime.extras import is_frame, is_instance, is_pandas_na
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame, Series

MAX_COORDINATES = 3
NEIGHBOURS_WITHIN = 100.0  # Micrometres. An electrode sees no cell that is much further away.
# The names of a table's column of labels. "label" is last, since it may also name a cell type.
LABEL_COLUMNS = ("unit", "cluster_id", "id", "label")

_SIGN_OF_CELL_TYPE = {"excitatory": 1, "inhibitory": -1, "unknown": 0, "": 0}
_N_LABELS_SHOWN = 5


def read_positions(positions: object, labels: Iterable[Hashable]) -> Array:
    """Return the positions with shape (n_units, n_coordinates), and NaN for a unit without one.

    Parameters
    ----------
    positions : mapping, Series, DataFrame or array
        One to three coordinates for each unit. A mapping or a Series goes by label. So does a
        table, by its column "unit", "cluster_id", "id" or "label", or else by its index; all its
        other columns are coordinates. An array has a row for each unit, in order. A unit that is
        absent, or has None or NaN in any coordinate, has no position.
    labels : iterable
        The labels of the units, which are matched by their text. Entries for others are ignored.

    Examples
    --------
    >>> read_positions({"2": (0, 40), "7": (16, 0)}, [1, 2]).tolist()
    [[nan, nan], [0.0, 40.0]]
    """
    units = list(labels)
    entries = _entries_in_order(positions, units, "positions")
    rows = [_read_coordinates(entry, unit) for unit, entry in zip(units, entries, strict=True)]
    lengths = sorted({len(row) for row in rows if row})
    if not lengths:
        raise ValueError("positions has only missing values for these units. Leave it out.")
    if len(lengths) > 1:
        raise ValueError(
            f"positions has {lengths[0]} coordinate(s) for some units and {lengths[-1]} for "
            "others. Give the same number for all."
        )
    return np.array([row or [math.nan] * lengths[0] for row in rows])


def read_cell_types(cell_types: object, labels: Iterable[Hashable]) -> Array:
    """Return +1 for each excitatory unit, -1 for each inhibitory one and 0 for the rest, as int8.

    Parameters
    ----------
    cell_types : mapping, Series, DataFrame or sequence
        "excitatory" or "inhibitory", in any case. A unit that is absent, or has None, NaN, "" or
        "unknown", is of unknown type. The containers are as in ``read_positions``, and a table has
        one column besides its labels.
    labels : iterable
        As in ``read_positions``.

    Examples
    --------
    >>> read_cell_types({"b": "inhibitory"}, ["a", "b"]).tolist()
    [0, -1]
    """
    units = list(labels)
    entries = _entries_in_order(cell_types, units, "cell_types")
    signs = [_read_sign(entry, unit) for unit, entry in zip(units, entries, strict=True)]
    return np.array(signs, np.int8)


def _read_coordinates(entry: object, unit: Hashable) -> list[float]:
    """Return one unit's coordinates, or none if any of them is missing."""
    cells = _cells_of(entry)
    if len(cells) > MAX_COORDINATES:
        raise ValueError(
            f"positions has {len(cells)} coordinates for unit {unit!r}, and may have at most "
            f"{MAX_COORDINATES}. A table may hold only the labels and the coordinates."
        )
    coordinates = []
    for cell in cells:
        if _is_missing(cell):
            continue
        if isinstance(cell, bool) or not isinstance(cell, Real) or math.isinf(cell):
            raise ValueError(
                f"positions must hold finite numbers, but has {cell!r} for unit {unit!r}. Use NaN "
                "for a position that is not known."
            )
        coordinates.append(float(cell))
    return coordinates if len(coordinates) == len(cells) else []


def _read_sign(entry: object, unit: Hashable) -> int:
    cells = _cells_of(entry)
    if len(cells) != 1:
        raise ValueError(
            f"cell_types has {len(cells)} values for unit {unit!r}, and needs one. A table may "
            "hold only the labels and the types."
        )
    (cell,) = cells
    if _is_missing(cell):
        return 0
    word = cell.strip().lower() if isinstance(cell, str) else None
    if word not in _SIGN_OF_CELL_TYPE:
        raise ValueError(
            f"cell_types has {cell!r} for unit {unit!r}. The types are 'excitatory', 'inhibitory' "
            "and 'unknown'."
        )
    return _SIGN_OF_CELL_TYPE[word]


def _is_missing(cell: object) -> bool:
    if isinstance(cell, Real):
        return math.isnan(cell)
    return cell is None or is_pandas_na(cell)


def _as_list(value: object) -> list[object] | None:
    """Return the items of a sequence or an array, or None for anything else, such as text."""
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return list(value)
    if hasattr(value, "__array__"):
        items = np.asanyarray(value).tolist()  # A masked entry becomes None.
        return items if isinstance(items, list) else None
    return None


def _cells_of(entry: object) -> list[object]:
    """Return the values in one unit's entry, which is a single value or a row."""
    cells = _as_list(entry)
    if cells is not None:
        return cells
    return [entry.item() if isinstance(entry, np.ndarray | np.generic) else entry]


def _entries_in_order(values: object, units: list[Hashable], name: str) -> list[object]:
    """Return each unit's entry in the parameter ``name``, or None where it has none."""
    if isinstance(values, Mapping):
        return _match(list(values), list(values.values()), units, name)
    if is_instance(values, "pandas", "Series"):
        series = cast("Series", values)
        return _match(_index_labels(series, units, name), series.tolist(), units, name)
    if is_frame(values) or is_instance(values, "polars", "DataFrame"):
        return _table_entries(cast("DataFrame", values), units, name)
    entries = _as_list(values)
    if entries is None:
        raise ValueError(
            f"{name} must be a mapping or a table by label, or have one entry for each unit; got "
            f"a {type(values).__name__}."
        )
    if len(entries) != len(units):
        raise ValueError(
            f"{name} has {len(entries)} entries, but there are {len(units)} units. Give one for "
            "each unit, or a mapping by label."
        )
    return entries


def _table_entries(table: "DataFrame", units: list[Hashable], name: str) -> list[object]:
    """Return each unit's row in a table of pandas or Polars, without its label."""
    headers = [str(header).lower() for header in table.columns]
    # Going by columns keeps whole labels from becoming floats beside the coordinates.
    if is_frame(table):
        columns = [column.tolist() for _, column in table.items()]
    else:
        columns = [column.to_list() for column in table.get_columns()]
    label_column = next((headers.index(name) for name in LABEL_COLUMNS if name in headers), None)
    if label_column is not None and len(columns) > 1:
        keys = columns.pop(label_column)
    elif is_frame(table):
        keys = _index_labels(table, units, name)
    else:
        raise ValueError(
            f"{name} needs a column of labels beside its values, named one of "
            f"{', '.join(LABEL_COLUMNS)}."
        )
    rows = [[column[row] for column in columns] for row in range(len(keys))]
    return _match(keys, rows, units, name)


def _index_labels(table: "DataFrame | Series", units: list[Hashable], name: str) -> list[object]:
    """Return an index as labels, unless it seems only to count the rows.

    With units 1 to n, the default index 0 to n - 1 would give each unit its neighbour's entry.
    """
    keys = list(table.index)
    has_other_labels = set(map(str, keys)) != set(map(str, units))
    if are_numbered(keys) and len(keys) == len(units) and has_other_labels:
        raise ValueError(
            f"{name} is indexed by 0, 1, 2, …, but the units are {_examples(units)}. Index it by "
            "their labels, or pass an array to match them in order."
        )
    return keys


def _match(
    keys: Sequence[object], entries: Sequence[object], units: list[Hashable], name: str
) -> list[object]:
    """Return the entry whose key has the same text as each unit's label, or else None."""
    wanted = {str(unit) for unit in units}
    entry_of_label: dict[str, object] = {}
    for key, entry in zip(keys, entries, strict=True):
        if str(key) in entry_of_label:
            raise ValueError(f"{name} has two entries for unit {key!r}.")
        if str(key) in wanted:
            entry_of_label[str(key)] = entry
    if not entry_of_label:
        raise ValueError(
            f"No label in {name} is that of a unit. It has {_examples(keys)}, and the units are "
            f"{_examples(units)}."
        )
    return [entry_of_label.get(str(unit)) for unit in units]


def _examples(labels: Sequence[object]) -> str:
    shown = ", ".join(map(str, labels[:_N_LABELS_SHOWN])) or "none"
    return f"{shown}, …" if len(labels) > _N_LABELS_SHOWN else shown
