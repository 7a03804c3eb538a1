"""Putting a raster's axes in the order trial, time, spin."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from kiest.io.source import Source
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame
    from scipy.sparse import sparray

# One recording, several trials of equal length in one array, or a list of trials.
Raster: TypeAlias = "Array | DataFrame | sparray | list[Array | DataFrame | sparray]"

_ORDER = ("trial", "time", "spin")


def arrange(source: Source, raster: Any, axes: Sequence[str] | str | None) -> Any:
    """Transpose by ``axes``; without them, take the longest axis for time and say so."""
    parts = raster if isinstance(raster, list) else [raster]
    shape = parts[0].shape
    order = _ORDER[-len(shape) :]
    if axes is None:
        axes = _guess(np.array([part.shape for part in parts]))
        source.guesses.append(
            f"The axes {shape} were taken for ({', '.join(axes)}); axes= settles it."
        )
    axes = axes.replace(" ", "").split(",") if isinstance(axes, str) else list(axes)
    if sorted(axes) != sorted(order):
        raise source.error(
            f"for shape {shape}, axes= must name each of {', '.join(order)}; got {axes}."
        )
    moves = [axes.index(name) for name in order]
    parts = [
        part.transpose(moves) if len(moves) == 3 else part.T if moves[0] else part for part in parts
    ]
    return parts if isinstance(raster, list) else parts[0]


def _guess(shapes: Any) -> list[str]:
    varies = shapes.min(axis=0) < shapes.max(axis=0)
    time = int(varies.argmax() if varies.any() else shapes[0].argmax())
    # NumPy users put trials first; with time first, MATLAB users put them last.
    axes = ["spin"] if shapes.shape[1] == 2 else ["trial", "spin"] if time else ["spin", "trial"]
    axes.insert(time, "time")
    return axes
