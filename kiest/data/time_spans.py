"""Times that carry a unit, and intervals of time.

Intervals are arrays of shape (n_intervals, 2), in which each row is a start and a stop.
"""

from datetime import timedelta
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kiest.runtime.arguments import check_number
from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array

# A number, or a time with a unit. A Quantity of Neo's is an array.
Time: TypeAlias = float | timedelta | np.timedelta64 | Array

_PLAIN_NUMBERS = {int, float, np.float64, np.float32}


def in_seconds(value: Any) -> Any:
    """Convert whatever has a unit of time to seconds, at any depth. Leave the rest as it is.

    A lone float32 is read as the decimal that it prints as, so float32(0.02) gives 0.02.
    """
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= _PLAIN_NUMBERS:
            return value
        return [in_seconds(item) for item in value]
    if is_instance(value, "quantities", "Quantity"):
        value = value.rescale("s").magnitude[()]
    elif isinstance(value, timedelta):
        value = value.total_seconds()
    elif getattr(getattr(value, "dtype", None), "kind", "") == "m":
        value = (np.asarray(value) / np.timedelta64(1, "s"))[()]
    return float(str(value)) if isinstance(value, np.float32) else value


def read_duration(name: str, value: object) -> float:
    """Return the parameter ``name`` as a number, and refuse it unless it is positive and finite."""
    seconds = in_seconds(value)
    check_number(name, seconds, above=True)
    return float(seconds)


def read_intervals(intervals: ArrayLike) -> Array:
    """Return intervals from pairs of times, a pynapple ``IntervalSet`` or a Neo ``Epoch``."""
    rows = np.array(in_seconds(_as_pairs(intervals)), float, ndmin=2)
    if rows.ndim != 2 or rows.shape[1] != 2 or not len(rows):
        raise ValueError(f"intervals must be pairs of a start and a stop; got shape {rows.shape}.")
    if not (np.isfinite(rows).all() and (rows[:, 0] < rows[:, 1]).all()):
        raise ValueError("Each interval needs a finite start that lies before its stop.")
    return rows


def _as_pairs(intervals: Any) -> object:
    if is_instance(intervals, "pynapple", "IntervalSet"):
        return intervals.values
    if is_instance(intervals, "neo", "Epoch"):
        starts = in_seconds(intervals.times)
        return np.column_stack([starts, starts + in_seconds(intervals.durations)])
    return intervals


def merged(intervals: Array) -> Array:
    """Sort intervals, and join those that overlap. Those that only touch stay apart."""
    intervals = intervals[np.argsort(intervals[:, 0])]
    latest_stop = np.maximum.accumulate(intervals[:, 1])
    is_apart = intervals[1:, 0] >= latest_stop[:-1]
    starts = intervals[np.r_[True, is_apart], 0]
    stops = latest_stop[np.r_[is_apart, True]]
    return np.column_stack([starts, stops])


def overlap(asked: Array, observed: Array) -> Array:
    """Return the parts of each interval in ``asked`` that lie within those in ``observed``."""
    if not len(observed):
        return observed
    observed = merged(observed)
    # Each asked interval meets a run of observed ones, which begins at first_met.
    first_met = np.searchsorted(observed[:, 1], asked[:, 0], side="right")
    n_met = np.maximum(np.searchsorted(observed[:, 0], asked[:, 1]) - first_met, 0)
    # There is one part for each such meeting.
    asked_index = np.repeat(np.arange(len(asked)), n_met)
    observed_index = np.repeat(first_met - np.cumsum(n_met) + n_met, n_met) + np.arange(n_met.sum())
    parts: Array = observed[observed_index].clip(asked[asked_index, :1], asked[asked_index, 1:])
    return parts


def shared_time(observed: list[Array]) -> Array:
    """Return the time that lies in every one of several sets of intervals."""
    return reduce(overlap, observed)


def is_within(times: Array, intervals: Array) -> Array:
    """Flag the times that lie in some merged intervals, which hold their starts but no stop."""
    n_edges_passed: Array = np.searchsorted(intervals.ravel(), times, side="right")
    is_inside: Array = n_edges_passed % 2 == 1
    return is_inside
