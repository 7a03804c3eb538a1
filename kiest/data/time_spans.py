"""Times with units, and stretches of time."""

from datetime import timedelta
from functools import reduce
from typing import Any

import numpy as np

from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array


def in_seconds(value: Any) -> Any:
    """Convert whatever has a unit of time, at any depth, and read a lone float32 as its decimal."""
    if isinstance(value, list | tuple):
        bare = set(map(type, value)) <= {int, float, np.float64, np.float32}
        return value if bare else [in_seconds(item) for item in value]
    if is_instance(value, "quantities", "Quantity"):
        value = value.rescale("s").magnitude[()]
    elif isinstance(value, timedelta):
        value = value.total_seconds()
    elif getattr(getattr(value, "dtype", None), "kind", "") == "m":
        value = (np.asarray(value) / np.timedelta64(1, "s"))[()]
    return float(str(value)) if isinstance(value, np.float32) else value


def read_intervals(intervals: Any) -> Array:
    """Return rows of a start and a stop."""
    if is_instance(intervals, "pynapple", "IntervalSet"):
        intervals = intervals.values
    elif is_instance(intervals, "neo", "Epoch"):
        starts = in_seconds(intervals.times)
        intervals = np.column_stack([starts, starts + in_seconds(intervals.durations)])
    rows = np.array(in_seconds(intervals), float, ndmin=2)
    if rows.ndim != 2 or rows.shape[1] != 2 or not len(rows):
        raise ValueError(f"intervals must be pairs of a start and a stop; got shape {rows.shape}.")
    if not (np.isfinite(rows).all() and (rows[:, 0] < rows[:, 1]).all()):
        raise ValueError("Each interval needs a finite start that lies before its stop.")
    return rows


def merged(rows: Array) -> Array:
    """Sort intervals, and join those that overlap."""
    rows = rows[np.argsort(rows[:, 0])]
    reach = np.maximum.accumulate(rows[:, 1])
    apart = rows[1:, 0] >= reach[:-1]
    return np.column_stack([rows[np.r_[True, apart], 0], reach[np.r_[apart, True]]])


def overlap(asked: Array, observed: Array) -> Array:
    """Return the parts of each interval ``asked`` for that lie within those ``observed``."""
    if not len(observed):
        return observed
    observed = merged(observed)
    low = np.searchsorted(observed[:, 1], asked[:, 0], side="right")
    counts = np.maximum(np.searchsorted(observed[:, 0], asked[:, 1]) - low, 0)
    which = np.repeat(np.arange(len(asked)), counts)
    within = np.repeat(low - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    return np.clip(observed[within], asked[which, :1], asked[which, 1:])


def shared_time(observed: list[Array]) -> Array:
    """Return the stretches that lie in every one of several sets of intervals."""
    return reduce(overlap, observed)
