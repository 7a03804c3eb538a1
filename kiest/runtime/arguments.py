"""Checking the numbers and names that users pass as parameters."""

import math
import numbers
from collections.abc import Sequence
from typing import Any


def check_number(
    name: str, value: Any, low: float = 0, high: float = math.inf, *, above: bool = False
) -> None:
    """Require a finite number from ``low`` (or ``above`` it) to ``high``."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and low <= value <= high) or (above and value == low):
        start = "" if low == -math.inf else f" {'above' if above else 'of at least'} {low:g}"
        end = f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"{name} must be a finite number{start}{end}; got {value!r}.")


def check_count(name: str, value: Any, low: int = 1) -> None:
    """Require a whole number of at least ``low``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ValueError(f"{name} must be a whole number of at least {low}; got {value!r}.")


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Require one of a few values."""
    if (hasattr(value, "__array_ufunc__") and value.ndim) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
