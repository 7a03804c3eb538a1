"""The labels of units: their order, and aligning whatever has them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from kiest.runtime.extras import is_frame, is_instance
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array


def natural_order(label: Any) -> list[Any]:
    """Return a key that sorts "unit2" before "unit10"."""
    if not isinstance(label, str):
        return ["", label]
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", label))]


def are_numbered(names: Any) -> bool:
    """Test for no labels, or for 0, 1, 2, …, which is what a frame has when it was given none."""
    return names is None or list(names) == list(range(len(names)))


def indices_of(wanted: Any, names: Any, what: str) -> Array | None:
    """Return where each wanted label stands among ``names``, or None to go by position."""
    if wanted is None or names is None or list(wanted) == list(names):
        return None
    indices = {str(name): place for place, name in enumerate(names)}
    absent = [name for name in wanted if str(name) not in indices]
    if not absent and len(indices) == len(names):
        return np.array([indices[str(name)] for name in wanted])
    if are_numbered(names) or are_numbered(wanted):
        return None
    fault = f"has no unit {absent[0]!r}" if absent else "has two units of one name"
    raise ValueError(f"{what} {fault}, so its units cannot be matched to the others by label.")


def by_label(values: Any, names: Any, what: str) -> Any:
    """Put a vector or a square matrix over units in the order of ``names``, if it is labelled."""
    if is_instance(values, "xarray", "DataArray") and values.ndim in (1, 2):
        values = values.to_pandas()
    if is_frame(values):
        axes, values = [values.index, values.columns], values.to_numpy()
    elif isinstance(values, Mapping) or is_instance(values, "pandas", "Series"):
        axes, values = [list(values.keys())], [value for _, value in values.items()]
    else:
        return values
    if names is None and set(axes[0]) != set(range(len(axes[0]))):
        warn(
            f"labels of {what}",
            f"{what} has labels but the data have none, so it was matched by position. In a "
            "pipeline, set_output(transform='pandas') keeps the labels.",
        )
    for axis, labels in enumerate(axes):
        # Units without labels answer to the numbers of their columns.
        indices = indices_of(range(len(labels)) if names is None else names, labels, what)
        if indices is not None:
            values = values.take(indices, axis) if len(axes) > 1 else [values[k] for k in indices]
    return values
