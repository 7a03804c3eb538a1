"""Model parameters that users supply."""

from typing import Any

import numpy as np

from kiest.runtime.types import Array


def finite_array(name: str, values: Any, *shapes: tuple[int, ...]) -> Array:
    """Return a float copy of ``values``, which must have one of the shapes; -1 is any length."""
    try:
        array = np.array(values, float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers; got {values!r}.") from error
    if not any(
        len(shape) == array.ndim
        and all(n in (-1, m) for n, m in zip(shape, array.shape, strict=True))
        for shape in shapes
    ):
        wanted = " or ".join(map(str, shapes)).replace("-1", "any")
        raise ValueError(f"{name} must have shape {wanted}; got {array.shape}.")
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and not empty.")
    return array


def read_couplings(coef: Any, allow_lags: bool = False) -> Array:
    """Return a square matrix of couplings, or one for each lag."""
    n = np.shape(coef)[-1] if np.ndim(coef) else 1
    return finite_array("coef", coef, (n, n), *[(-1, n, n)] * allow_lags)


def read_fields(intercept: Any, n_spins: int, n_transitions: int | None = None) -> Array:
    """Return a field for each spin, or for each transition and spin if their number is given."""
    by_time = [] if n_transitions is None else [(n_transitions, n_spins), (n_transitions, 1)]
    fields = finite_array("intercept", intercept, (), (n_spins,), *by_time)
    return fields * np.ones(n_spins)


def read_rates(update_rate: Any, n_spins: int, continuous: bool) -> Array:
    """Return an update rate for each spin."""
    rate = finite_array("update_rate", update_rate, (), (n_spins,)) * np.ones(n_spins)
    if rate.min() <= 0:
        raise ValueError(f"update_rate must be above 0; got {rate.min():g}.")
    if rate.max() > 1 and not continuous:
        raise ValueError(
            f"For arrays, update_rate is a chance per row and at most 1; got {rate.max():g}. "
            "Multiply a rate per second by the seconds in a row."
        )
    return rate
