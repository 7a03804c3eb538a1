"""Validating the model parameters that users supply, such as couplings to simulate from."""

import numpy as np
from numpy.typing import ArrayLike

from kiest.runtime.types import Array

Shape = tuple[int, ...]

_ANY_LENGTH = -1


def finite_array(name: str, values: object, *shapes: Shape) -> Array:
    """Return a float copy of ``values``, which must be finite and have one of the ``shapes``.

    In a shape, -1 stands for any length.
    """
    try:
        array = np.array(values, float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers; got {values!r}.") from error
    if not any(_has_shape(array, shape) for shape in shapes):
        listed_shapes = " or ".join(map(str, shapes)).replace(str(_ANY_LENGTH), "any")
        raise ValueError(f"{name} must have shape {listed_shapes}; got {array.shape}.")
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and not empty.")
    return array


def _has_shape(array: Array, shape: Shape) -> bool:
    if array.ndim != len(shape):
        return False
    lengths = zip(shape, array.shape, strict=True)
    return all(expected in (_ANY_LENGTH, actual) for expected, actual in lengths)


def read_couplings(coef: ArrayLike, allow_lags: bool = False) -> Array:
    """Return a square matrix of couplings or, if ``allow_lags``, possibly one for each lag."""
    n_spins = np.shape(coef)[-1] if np.ndim(coef) else 1
    shapes: list[Shape] = [(n_spins, n_spins)]
    if allow_lags:
        shapes.append((_ANY_LENGTH, n_spins, n_spins))
    return finite_array("coef", coef, *shapes)


def read_fields(intercept: ArrayLike, n_spins: int, n_transitions: int | None = None) -> Array:
    """Return fields of shape ``(n_spins,)``, from a scalar or a vector.

    If ``n_transitions`` is given, fields that vary in time are accepted too. They are returned with
    shape ``(n_transitions, n_spins)``.
    """
    shapes: list[Shape] = [(), (n_spins,)]
    if n_transitions is not None:
        shapes += [(n_transitions, n_spins), (n_transitions, 1)]
    return finite_array("intercept", intercept, *shapes) * np.ones(n_spins)


def read_rates(update_rate: ArrayLike, n_spins: int, continuous: bool) -> Array:
    """Return each spin's update rate: per unit time if ``continuous``, or else per row."""
    rates = finite_array("update_rate", update_rate, (), (n_spins,)) * np.ones(n_spins)
    if rates.min() <= 0:
        raise ValueError(f"update_rate must be above 0; got {rates.min():g}.")
    if rates.max() > 1 and not continuous:
        raise ValueError(
            f"For arrays, update_rate is a chance per row and at most 1; got {rates.max():g}. "
            "Multiply a rate per second by the seconds in a row."
        )
    return rates
