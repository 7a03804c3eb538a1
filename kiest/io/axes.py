"""Putting a raster's axes in the order trial, time, spin."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from kiest.io.source import Source
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame
    from scipy.sparse import sparray

# One recording, several trials of equal length in one array, or a list of trials.
Raster: TypeAlias = "Array | DataFrame | sparray | list[Array | DataFrame | sparray]"

_ORDER = ("trial", "time", "spin")


def arrange_axes(source: Source, raster: Raster, axes: Sequence[str] | str | None) -> Raster:
    """Transpose a raster whose stored order is ``axes``. Without them, guess and say so."""
    parts = raster if isinstance(raster, list) else [raster]
    shape = parts[0].shape
    wanted_order = _ORDER[-len(shape) :]
    if axes is None:
        axes = _guess_axes(np.array([part.shape for part in parts]))
        source.guesses.append(
            f"The axes {shape} were taken for ({', '.join(axes)}); axes= settles it."
        )
    stored_order = axes.replace(" ", "").split(",") if isinstance(axes, str) else list(axes)
    if sorted(stored_order) != sorted(wanted_order):
        raise source.error(
            f"for shape {shape}, axes= must name each of {', '.join(wanted_order)}; "
            f"got {stored_order}."
        )
    permutation = [stored_order.index(name) for name in wanted_order]
    if len(permutation) == 3:
        parts = [part.transpose(permutation) for part in parts]
    elif permutation == [1, 0]:
        parts = [part.T for part in parts]
    return parts if isinstance(raster, list) else parts[0]


def _guess_axes(shapes: Array) -> list[str]:
    """Take for time the axis whose length differs between trials, or else the longest.

    ``shapes`` has a row with the shape of each array.
    """
    varies = shapes.min(axis=0) < shapes.max(axis=0)
    time_axis = int(varies.argmax() if varies.any() else shapes[0].argmax())
    if shapes.shape[1] == 2:
        axes = ["spin"]
    elif time_axis == 0:
        axes = ["spin", "trial"]  # With time first, MATLAB users put trials last.
    else:
        axes = ["trial", "spin"]  # NumPy users put trials first.
    axes.insert(time_axis, "time")
    return axes
