"""NumPy arrays, nested lists and SciPy's sparse matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from kiest.data.rasters.containers.base import RasterAdapter
from kiest.runtime.types import Array

SHAPES = "(n_steps, n_spins), (n_trials, n_steps, n_spins) or a list of (n_steps, n_spins) trials"


class Dense(RasterAdapter):
    """An array, masked or not, or anything that NumPy can make one of."""

    def __init__(self, held: Any) -> None:
        try:
            super().__init__(held if np.ma.isMaskedArray(held) else np.asarray(held))
        except ValueError as error:
            raise ValueError(
                f"The rows differ in length, but spins must be {SHAPES}. If these are spike times, "
                "bin them with kiest.preprocessing.bin_spikes."
            ) from error

    @staticmethod
    def takes(held: Any) -> bool:
        return True

    def read(self, rows: slice) -> Array:
        values = self.held[rows]
        if np.ma.isMaskedArray(values):
            return np.where(values.mask, np.nan, values.data) if values.mask.any() else values.data
        return values

    def like(self, values: Array) -> Array:
        return values

    def stack(self, trials: list[Any]) -> Any:
        return np.ma.stack(trials) if np.ma.isMaskedArray(trials[0]) else np.stack(trials)


class Sparse(RasterAdapter):
    """A sparse matrix, of which only a chunk is ever dense."""

    def __init__(self, held: Any) -> None:
        super().__init__(held.tocsr() if held.ndim == 2 else held)

    @staticmethod
    def takes(held: Any) -> bool:
        return sparse.issparse(held)

    def read(self, rows: slice) -> Array:
        return self.held[rows].toarray()

    def like(self, values: Array) -> Array:
        return values
