"""A design as lists of tokens, with the products that the solvers need from it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kiest.data.rasters.bits import Bits
from kiest.data.rasters.design import Design
from kiest.runtime.lanes import WIDTH, lane_zeros
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import kernels

_CACHED_COLUMNS = 200  # Two tables of bytes for this many columns fit in 1 MB of cache.
_ROWS_FOR_BYTES = 2048  # With fewer rows, filling such tables costs more than they save.


class Lookup:
    """The rows of a design, on the dense or the sparse path, whichever has less to look up.

    Parameters have shape ``(n_inputs + 1, 16)``: the couplings, then the intercept.
    ``reach`` bounds the size of each input.
    """

    n_real = 0
    enough_rows = np.inf  # A sample of so many gives a Hessian that is good enough to steer by.

    def __init__(self, rows: Bits) -> None:
        self.rows = rows
        n_rows, n_inputs = len(rows), rows.n_columns
        n_active = int(rows.counts().sum())
        self.width = 8 if n_inputs <= _CACHED_COLUMNS and n_rows >= _ROWS_FOR_BYTES else 4
        self.mean_active = n_active / n_rows
        if self.mean_active < n_inputs / self.width or not n_inputs:
            self.width = 1
            self.starts, self.tokens = _sparse_tokens(rows)
        else:
            patterns = rows.packed
            if self.width == 4:
                patterns = np.stack([patterns & 15, patterns >> 4], axis=2).reshape(n_rows, -1)
                patterns = patterns[:, : -(-n_inputs // 4)]
            groups = np.arange(patterns.shape[1], dtype=_token_type(4 * n_inputs)) << self.width
            self.tokens = (patterns + groups).ravel()
            self.starts = np.arange(n_rows + 1) * len(groups)
        self.size, self.reach = n_inputs + 1, np.ones(n_inputs + 1)
        self.table_size = -(-n_inputs // self.width) << self.width

    def chunks(self) -> Iterable[slice]:
        """Yield stretches of rows short enough to be summed in single precision."""
        return row_chunks(len(self.rows), 1, max(2**15, self.size**2 // 2))

    def from_row(self, row: int) -> tuple[Array, Array, int]:
        """Return the rows from one on, as the kernels take them."""
        return self.starts[row:], self.tokens, self.width

    def moments(self, design: Design) -> tuple[Array, Array]:
        """Return the mean and covariance of the inputs."""
        return design.moments()

    def gram_cost(self) -> float:
        """Estimate the time to form and factorise a block's Hessians, in passes over the data."""
        if WIDTH * 8 * self.size**2 > 2**28:
            return np.inf
        one_pass, one_gram = (len(self.rows) * cost for cost in self.row_costs())
        return (one_gram + self.size**3 + 300 * self.size**2) / (one_pass + 100_000)

    def row_costs(self) -> tuple[float, float]:
        """Return the rough cycles for each row in a pass, and in a block's Hessians.

        Large Hessians do not fit in the caches.
        """
        return 40 + 4 * len(self.tokens) / len(self.rows), (self.mean_active + 2) ** 2 * (
            1 if self.size < 128 else 2 if self.size < 256 else 4
        )

    def fields(self, parameters: Array, dtype: Any = np.float64) -> Array:
        """Return the field of each row."""
        table, base = lane_zeros(self.table_size, dtype), lane_zeros(1, dtype)
        kernels.fill_table(parameters, self.width, table, base)
        out = lane_zeros(len(self.rows), dtype)
        kernels.fields(self.starts, self.tokens, table, base, out)
        return out

    def project(self, values: Array) -> Array:
        """Return Σ value · s over the rows."""
        return self.project_groups(values, len(values), slice(0, 1))[0]

    def project_groups(self, values: Array, size: int, groups: slice) -> Array:
        """Return Σ value · s over each of some consecutive groups of ``size`` rows."""
        sums = np.zeros((groups.stop - groups.start, self.size, WIDTH))
        design = self.from_row(groups.start * size)
        kernels.project(
            *design, values[groups.start * size :], size, lane_zeros(self.table_size), sums
        )
        return sums

    def grams(self, weights: Iterable[tuple[slice, Array]]) -> Array:
        """Return Σ weight · s sᵀ, of shape ``(16, size, size)``, from weights for each chunk."""
        size = self.rows.n_columns + 1
        triangle = lane_zeros(size * (size + 1) // 2)
        for rows, chunk in weights:
            part = lane_zeros(len(triangle), chunk.dtype)
            kernels.add_pairs(*self.active_in(rows), chunk, size, part)
            triangle += part
        grams = np.empty((WIDTH, size, size))
        kernels.signed_gram(triangle, grams)
        return grams

    def quadratic_forms(self, matrices: Array) -> Array:
        """Return sᵀ M s for each row, from one symmetric matrix M for each lane."""
        # With s = 2x - 1, move M to the 0/1 scale, one side at a time.
        for _ in range(2):
            constant = matrices[:, :, -1:] - matrices[:, :, :-1].sum(axis=2, keepdims=True)
            matrices = np.concatenate([2 * matrices[:, :, :-1], constant], axis=2).mT
        j, k = np.tril_indices(self.size)
        triangle, out = lane_zeros(len(j)), lane_zeros(len(self.rows))
        triangle[:] = (matrices[:, j, k] * np.where(j == k, 1, 2)).T
        for rows in self.chunks():
            kernels.sum_pairs(*self.active_in(rows), triangle, self.size, out[rows])
        return out

    def active_in(self, rows: slice) -> tuple[Array, Array]:
        """Return some rows as the sparse path has them."""
        return self.from_row(rows.start)[:2] if self.width == 1 else _sparse_tokens(self.rows[rows])


def _token_type(table_size: int) -> Any:
    """Return short tokens where they do, which leave more of the cache to the tables."""
    return np.uint16 if table_size < 2**16 else np.uint32


def _sparse_tokens(rows: Bits) -> tuple[Array, Array]:
    starts, columns = rows.active_lists()
    return starts, 2 * columns.astype(_token_type(2 * rows.n_columns)) + 1
