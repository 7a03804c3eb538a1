"""Checking the numbers and names that users pass as parameters."""

import math
import numbers
from collections.abc import Sequence
from os import PathLike


def check_number(
    name: str, value: object, low: float = 0, high: float = math.inf, *, above: bool = False
) -> None:
    """Require a finite number from ``low`` to ``high``. If ``above``, exclude ``low`` itself."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        is_too_low = value <= low if above else value < low
        if not is_too_low and value <= high:
            return

    if low == -math.inf:
        lower_limit = ""
    elif above:
        lower_limit = f" above {low:g}"
    else:
        lower_limit = f" of at least {low:g}"
    upper_limit = f" and at most {high:g}" if high < math.inf else ""
    raise ValueError(f"{name} must be a finite number{lower_limit}{upper_limit}; got {value!r}.")


def check_count(name: str, value: object, low: int = 1) -> None:
    """Require a whole number of at least ``low``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ValueError(f"{name} must be a whole number of at least {low}; got {value!r}.")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Require one of the ``choices``."""
    # An array is tested first, because ``in`` would compare it with each choice entry by entry.
    is_array = hasattr(value, "__array_ufunc__") and getattr(value, "ndim", None) != 0
    if is_array or value not in choices:
        listed_choices = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed_choices}; got {value!r}.")


def refuse_path(data: object, reader_name: str) -> None:
    """Refuse the name of a file where data are expected."""
    if isinstance(data, str | PathLike):
        raise ValueError(f"{str(data)!r} is a path, not data. Read it with kiest.io.{reader_name}.")
