"""The labels of units: sorting them, and aligning labelled arguments with the data."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from kiest.data.joins import places_of
from kiest.runtime.extras import is_frame, is_instance
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array


def natural_order(label: object) -> list[object]:
    """Return a sort key that puts "unit2" before "unit10".

    A key alternates between text and numbers, starting with text, so that any two can be compared.
    """
    if not isinstance(label, str):
        return ["", label]
    parts = re.split(r"(\d+)", label)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def are_numbered(names: Collection[object] | None) -> bool:
    """Test for no labels, or for 0, 1, 2, …, which a DataFrame has when it was given none."""
    return names is None or list(names) == list(range(len(names)))


def indices_of(
    wanted: Collection[object] | None, names: Collection[object] | None, what: str
) -> Array | None:
    """Return the index in ``names`` of each ``wanted`` label, or None to match by position.

    Labels are compared as text. ``what`` names the owner of ``names`` in an error message.
    """
    if wanted is None or names is None or list(wanted) == list(names):
        return None
    try:
        return places_of(wanted, names, what)
    except ValueError:
        if are_numbered(names) or are_numbered(wanted):
            return None
        raise


def by_label(values: Any, names: Collection[object] | None, what: str) -> Any:
    """Put a labelled vector or square matrix over the units in the order of ``names``.

    A mapping or a Series becomes a list, and a DataFrame an array. A ``DataArray`` is treated as
    its pandas counterpart. Anything else has no labels, and is returned as it is.
    """
    if is_instance(values, "xarray", "DataArray") and values.ndim in (1, 2):
        values = values.to_pandas()

    if is_frame(values):
        matrix = values.to_numpy()
        _warn_if_labels_are_unused(values.index, names, what)
        for axis, labels in enumerate([values.index, values.columns]):
            indices = _axis_order(labels, names, what)
            if indices is not None:
                matrix = matrix.take(indices, axis)
        return matrix

    if isinstance(values, Mapping) or is_instance(values, "pandas", "Series"):
        keys = list(values.keys())
        entries = [entry for _, entry in values.items()]
        _warn_if_labels_are_unused(keys, names, what)
        indices = _axis_order(keys, names, what)
        return entries if indices is None else [entries[index] for index in indices]

    return values


def _axis_order(
    labels: Collection[object], names: Collection[object] | None, what: str
) -> Array | None:
    """Return the order for one labelled axis. Units without names go by their column numbers."""
    wanted = range(len(labels)) if names is None else names
    return indices_of(wanted, labels, what)


def _warn_if_labels_are_unused(
    labels: Collection[object], names: Collection[object] | None, what: str
) -> None:
    if names is None and set(labels) != set(range(len(labels))):
        warn(
            f"labels of {what}",
            f"{what} has labels but the data have none, so it was matched by position. In a "
            "pipeline, set_output(transform='pandas') keeps the labels.",
        )
