"""The spellings of the readers' options: lists, patterns and units of time."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from kiest.validation.names import plain

# The rate of times that are known to be samples, when nothing says how many make a second.
UNKNOWN_SAMPLE_RATE = np.nan

_SAMPLES = (
    "sample",
    "samples",
    "ticks",
    "frame",
    "frames",
    "step",
    "bin",
    "index",
    "indexes",
    "indices",
)

# How many of each unit of time make a second.
PER_SECOND = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minutes"), 1 / 60),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e9),
    **dict.fromkeys(_SAMPLES, UNKNOWN_SAMPLE_RATE),
}


def as_list(value: Any) -> list[str]:
    """Return the items of an option that is None, a sequence, or text with commas in it."""
    if value is None:
        return []
    items = value.split(",") if isinstance(value, str) else np.atleast_1d(value)
    return [str(item).strip() for item in items]


def fits_any(name: str, patterns: Iterable[str]) -> bool:
    """Test a name against patterns such as "A1_*". A name such as "x[0]" also fits itself."""
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def rate_in_name(name: object) -> float | None:
    """Return the units of time in a second, if a name such as "Time (ms)" gives them."""
    return next((PER_SECOND[x] for x in reversed(plain(name).split()) if x in PER_SECOND), None)
