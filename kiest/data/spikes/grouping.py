"""From one entry for each spike to one array for each unit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from kiest.data.unit_labels import natural_order
from kiest.runtime.types import Array


def unit_codes(units: Array) -> tuple[Array, list[Any]]:
    """Return a code for each spike's unit, and the labels that the codes stand for."""
    if (unnamed := units != units).any():
        raise ValueError(f"Spike {int(unnamed.argmax())} has no unit (NaN).")
    if (
        units.dtype.kind == "f"
        and (np.abs(units) < 2**53).all()
        and (units == np.rint(units)).all()
    ):
        units = units.astype(int)
    if units.dtype.kind in "iu" and len(units) and 0 <= units.min() <= units.max() < len(units):
        seen = np.bincount(units.astype(np.intp, copy=False)) > 0  # Far quicker than sorting.
        return (np.cumsum(seen) - 1)[units], np.flatnonzero(seen).tolist()
    labels, codes = np.unique(units, return_inverse=True)
    return codes, labels.tolist()


def by_unit(codes: Array, labels: Sequence[Any], *columns: Array) -> list[dict[Any, Array]]:
    """Split each column by unit, with the units in their natural order."""
    indices = sorted(range(len(labels)), key=lambda place: natural_order(labels[place]))
    kind = np.int32 if len(codes) < 2**31 - 1 else np.int64
    layout = codes.astype(kind), np.arange(len(codes) + 1, dtype=kind)

    def split(column: Array) -> list[Array]:
        if not column.dtype.isnative or column.dtype.kind not in "iuf" or column.itemsize < 4:
            return [column[spikes] for spikes in split(layout[1][:-1])]
        # Turning a sparse matrix is a counting sort, several times quicker than argsort.
        turned = csc_array((column, *layout), (len(labels), len(codes))).tocsr()
        return np.split(turned.data, turned.indptr[1:-1])

    return [{labels[place]: parts[place] for place in indices} for parts in map(split, columns)]
