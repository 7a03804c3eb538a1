"""The width of its bins, which a raster carries from ``bin_spikes`` to a later step of a pipeline.

It only ever serves to refuse a width that contradicts it.
"""

from typing import Any

import numpy as np

from kiest.runtime.extras import is_frame


class BinnedArray(np.ndarray):
    """An array with a ``bin_width``. What is computed from it, or pickled, is a plain array."""

    bin_width: float | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __getitem__(self, key: Any) -> Any:
        return self.view(np.ndarray)[key]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.view(np.ndarray).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def with_width(raster: Any, width: float | None) -> Any:
    """Return an array, a sparse matrix or a DataFrame that carries a width, or a list of those."""
    if width is None:
        return raster
    if isinstance(raster, list):
        raster[:] = [with_width(trial, width) for trial in raster]
    elif is_frame(raster):
        raster.attrs["bin_width"] = width
    else:
        raster = raster.view(BinnedArray) if type(raster) is np.ndarray else raster
        raster.bin_width = width
    return raster


def width_of(raster: Any) -> float | None:
    """Return the width that ``with_width`` gave, in the unit of the spike times, or None."""
    raster = raster[0] if isinstance(raster, list | tuple) and raster else raster
    width = (
        raster.attrs.get("bin_width") if is_frame(raster) else getattr(raster, "bin_width", None)
    )
    return width if isinstance(width, float) else None
