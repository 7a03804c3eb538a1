"""Adapters for NumPy arrays, nested lists and SciPy's sparse matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from kiest.runtime.types import Array
from kiest.validation.containers.base import RasterAdapter

SHAPES = "(n_steps, n_spins), (n_trials, n_steps, n_spins) or a list of (n_steps, n_spins) trials"


class Dense(RasterAdapter):
    """An array, masked or not, or anything that NumPy can convert to one."""

    held: Array

    def __init__(self, held: object) -> None:
        try:
            array = held if isinstance(held, np.ma.MaskedArray) else np.asarray(held)
        except ValueError as error:
            raise ValueError(
                f"The rows differ in length, but spins must be {SHAPES}. If these are spike times, "
                "bin them with kiest.preprocessing.bin_spikes."
            ) from error
        super().__init__(array)

    @staticmethod
    def accepts(held: object) -> bool:
        return True

    def read(self, rows: slice) -> Array:
        values = self.held[rows]
        if not isinstance(values, np.ma.MaskedArray):
            return values
        if values.mask.any():
            return np.where(values.mask, np.nan, values.data)
        return values.data

    def like(self, values: Array) -> Array:
        return values

    def stack(self, trials: list[Any]) -> Array:
        stacked: Array = np.ma.stack(trials) if np.ma.isMaskedArray(trials[0]) else np.stack(trials)
        return stacked


class Sparse(RasterAdapter):
    """A sparse matrix, of which only one chunk of rows is ever made dense."""

    def __init__(self, held: sparse.sparray | sparse.spmatrix) -> None:
        # Rows are cheapest to slice from CSR, which needs two axes.
        super().__init__(held.tocsr() if held.ndim == 2 else held)

    @staticmethod
    def accepts(held: object) -> bool:
        return bool(sparse.issparse(held))

    def read(self, rows: slice) -> Array:
        values: Array = self.held[rows].toarray()
        return values

    def like(self, values: Array) -> Array:
        return values
