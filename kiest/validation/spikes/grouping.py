"""From one entry for each spike to one array for each unit."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np
from scipy.sparse import csc_array

from kiest.data.unit_labels import natural_order
from kiest.runtime.types import Array

Label = TypeVar("Label", bound=Hashable)

_LARGEST_EXACT_FLOAT = 2**53  # Above this, a float64 no longer tells whole numbers apart.


def are_whole_numbers(values: Array) -> bool:
    """Test for integers, or for floats that hold them exactly."""
    if values.dtype.kind != "f":
        return values.dtype.kind in "iu"
    return bool((np.abs(values) < _LARGEST_EXACT_FLOAT).all() and (values == np.rint(values)).all())


def unit_codes(units: Array) -> tuple[Array, list[Hashable]]:
    """Return a code for each spike's unit, counted from 0, and the label of each code."""
    is_nan = units != units
    if is_nan.any():
        raise ValueError(f"Spike {int(is_nan.argmax())} has no unit (NaN).")
    if units.dtype.kind == "f" and are_whole_numbers(units):
        units = units.astype(int)
    if units.dtype.kind in "iu" and len(units) and 0 <= units.min() <= units.max() < len(units):
        # Small ids can be counted, which is far quicker than sorting them.
        occurs = np.bincount(units.astype(np.intp, copy=False)) > 0
        code_of_id = np.cumsum(occurs) - 1
        return code_of_id[units], list(np.flatnonzero(occurs).tolist())
    labels, codes = np.unique(units, return_inverse=True)
    return codes, labels.tolist()


def by_unit(codes: Array, labels: Sequence[Label], *columns: Array) -> list[dict[Label, Array]]:
    """Split each column, which has an entry for each spike, into an array for each unit.

    The units come in their natural order, and each unit's spikes keep theirs.
    """
    order = sorted(range(len(labels)), key=lambda code: natural_order(labels[code]))
    split_columns = [_split(column, codes, len(labels)) for column in columns]
    return [{labels[code]: parts[code] for code in order} for parts in split_columns]


def _split(column: Array, codes: Array, n_units: int) -> list[Array]:
    """Return the entries of ``column`` that have each code.

    The entries are put in a sparse matrix with a row for each unit and a column for each spike.
    Converting that from CSC to CSR is a counting sort, which is several times quicker than argsort.
    """
    index_type = np.int32 if len(codes) < 2**31 - 1 else np.int64
    spike_numbers = np.arange(len(codes) + 1, dtype=index_type)
    suits_scipy = column.dtype.isnative and column.dtype.kind in "iuf" and column.itemsize >= 4
    if not suits_scipy:
        return [column[spikes] for spikes in _split(spike_numbers[:-1], codes, n_units)]
    matrix = csc_array((column, codes.astype(index_type), spike_numbers), (n_units, len(codes)))
    rows = matrix.tocsr()
    return np.split(rows.data, rows.indptr[1:-1])
