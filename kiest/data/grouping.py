"""From one entry for each spike to one array for each unit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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
    labels, codes = np.unique(units, return_inverse=True)
    return codes, labels.tolist()


def by_unit(codes: Array, labels: Sequence[Any], *columns: Array) -> list[dict[Any, Array]]:
    """Split each column by unit, with the units in their natural order."""
    small = codes.astype(np.min_scalar_type(len(labels)), copy=False)  # These sort in linear time.
    order, ends = (
        np.argsort(small, kind="stable"),
        np.cumsum(np.bincount(codes, minlength=len(labels))),
    )
    places = sorted(range(len(labels)), key=lambda place: natural_order(labels[place]))
    split = (np.split(column[order], ends[:-1]) for column in columns)
    return [{labels[place]: parts[place] for place in places} for parts in split]
