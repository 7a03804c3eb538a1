"""A design as lists of tokens, with the products that the solvers need from it.

``kernels`` explains tokens and tables.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from kiest.data.bits import Bits
from kiest.models.design import Design
from kiest.runtime.lanes import WIDTH, lane_zeros
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import kernels, pair_kernels

# A token stands for a whole byte of columns only within these limits.
_MAX_COLUMNS_FOR_BYTES = 200  # Two tables for this many columns fit in 1 MB of cache.
_MIN_ROWS_FOR_BYTES = 2048  # With fewer rows, filling such tables costs more than they save.
_MIN_GROUP_ROWS_FOR_BYTES = 512  # The same holds for sums over groups of rows.
# Longer chunks would gather more rounding in single precision, and shorter ones cost more calls.
_CHUNK_ROWS = 2**15
# The Hessians of a block count as too costly if they would take more memory than this.
_MAX_GRAM_BYTES = 2**28


class RowCosts(NamedTuple):
    """The rough processor cycles that one row adds to a pass, and to the Hessians of a block.

    They decide only when exact Hessians are formed, so an error costs time and not accuracy.
    """

    in_pass: float
    in_gram: float


class Lookup:
    """The rows of a design, on the dense or the sparse path, whichever has fewer tokens.

    Attributes
    ----------
    size
        The number of parameters of a spin: one for each input, and the intercept.
    n_real
        How many of the inputs are not binary. They come first.
    width
        The number of columns that a token stands for. It is 1 on the sparse path.
    input_bounds
        The largest magnitude that each input can have, and 1 for the intercept.
    n_sample_rows
        How large a sample of the rows gives a Hessian that is good enough to choose steps with.
    """

    n_real = 0
    n_sample_rows = np.inf

    def __init__(self, rows: Bits) -> None:
        self.rows = rows
        n_inputs = rows.n_columns
        self.mean_active = int(rows.counts().sum()) / len(rows)
        bytes_pay = n_inputs <= _MAX_COLUMNS_FOR_BYTES and len(rows) >= _MIN_ROWS_FOR_BYTES
        self.width = 8 if bytes_pay else 4
        if self.mean_active < n_inputs / self.width or not n_inputs:
            self.width = 1
            self.starts, self.tokens = _sparse_tokens(rows)
        else:
            self.starts, self.tokens = _dense_tokens(rows, self.width)
        self.size = n_inputs + 1
        self.input_bounds = np.ones(self.size)
        self.table_size = count_groups(n_inputs, self.width) << self.width

    def chunks(self) -> Iterable[slice]:
        """Yield stretches of rows short enough to be summed in single precision."""
        # ``grams`` clears a triangle of size² / 2 entries for each chunk, which must not dominate.
        return row_chunks(len(self.rows), 1, max(_CHUNK_ROWS, self.size**2 // 2))

    def sparse_tokens(self, rows: slice) -> tuple[Array, Array]:
        """Return the starts and tokens that some rows have on the sparse path."""
        if self.width == 1:
            return self.starts[rows.start :], self.tokens
        return _sparse_tokens(self.rows[rows])

    def moments(self, design: Design) -> tuple[Array, Array]:
        """Return the mean and covariance of the inputs."""
        return design.moments()

    def gram_cost(self) -> float:
        """Estimate the time to form and factorise a block's Hessians, in passes over the data."""
        if WIDTH * 8 * self.size**2 > _MAX_GRAM_BYTES:
            return np.inf
        row_costs = self.row_costs()
        n_rows = len(self.rows)
        # The further terms are the cycles that do not depend on the number of rows.
        gram_cycles = n_rows * row_costs.in_gram + self.size**3 + 300 * self.size**2
        pass_cycles = n_rows * row_costs.in_pass + 100_000
        return gram_cycles / pass_cycles

    def row_costs(self) -> RowCosts:
        """Estimate a pass from the tokens of a row, and the Hessians from its active pairs."""
        # The larger a Hessian is, the less of it fits in the caches.
        if self.size < 128:
            cache_penalty = 1
        elif self.size < 256:
            cache_penalty = 2
        else:
            cache_penalty = 4
        return RowCosts(
            in_pass=40 + 4 * len(self.tokens) / len(self.rows),
            in_gram=(self.mean_active + 2) ** 2 * cache_penalty,
        )

    def fields(self, parameters: Array, dtype: DTypeLike = np.float64) -> Array:
        """Return the fields, (n_rows, 16), for ``parameters`` of shape (size, 16)."""
        table = lane_zeros(self.table_size, dtype)
        base = lane_zeros(1, dtype)
        kernels.fill_table(parameters, self.width, table, base)
        fields = lane_zeros(len(self.rows), dtype)
        kernels.write_fields(self.starts, self.tokens, table, base, fields)
        return fields

    def project(self, values: Array) -> Array:
        """Return Σ value · s over the rows, (size, 16), for ``values`` of shape (n_rows, 16)."""
        sums: Array = self.project_groups(values, np.array([0, len(values)]))[0]
        return sums

    def project_groups(self, values: Array, bounds: Array) -> Array:
        """Return Σ value · s over the rows between each two ``bounds``, as (n_groups, size, 16)."""
        n_groups = len(bounds) - 1
        # Each group's table has to be folded, which for bytes costs more than a short group's rows.
        are_short = bounds[-1] - bounds[0] < _MIN_GROUP_ROWS_FOR_BYTES * n_groups
        if self.width == 8 and are_short:
            width = 4
            starts, tokens = self._half_byte_tokens
        else:
            width = self.width
            starts, tokens = self.starts, self.tokens
        n_columns = self.rows.n_columns
        scratch = lane_zeros(count_groups(n_columns, width) << width)
        sums = np.zeros((n_groups, n_columns + 1, WIDTH))
        kernels.project(starts, tokens, width, values, bounds, scratch, sums)
        return sums

    @cached_property
    def _half_byte_tokens(self) -> tuple[Array, Array]:
        return _dense_tokens(self.rows, 4)

    def grams(self, weights: Iterable[tuple[slice, Array]]) -> Array:
        """Return Σ weight · s sᵀ, (16, size, size), from each chunk of rows and its weights."""
        size = self.rows.n_columns + 1
        triangle = lane_zeros(size * (size + 1) // 2)
        columns = np.empty(size, np.uint64)
        for rows, chunk_weights in weights:
            chunk_triangle = lane_zeros(len(triangle), chunk_weights.dtype)
            starts, tokens = self.sparse_tokens(rows)
            pair_kernels.add_pairs(starts, tokens, chunk_weights, columns, chunk_triangle)
            triangle += chunk_triangle
        grams = np.empty((WIDTH, size, size))
        pair_kernels.signed_gram(triangle, grams)
        return grams

    def quadratic_forms(self, matrices: Array) -> Array:
        """Return sᵀ M s, (n_rows, 16), for symmetric ``matrices`` M of shape (16, size, size)."""
        # With s = 2x - 1, move M to the 0/1 scale, one side at a time.
        for _ in range(2):
            constant = matrices[:, :, -1:] - matrices[:, :, :-1].sum(axis=2, keepdims=True)
            matrices = np.concatenate([2 * matrices[:, :, :-1], constant], axis=2).mT
        j, k = np.tril_indices(self.size)
        triangle = lane_zeros(len(j))
        triangle[:] = (matrices[:, j, k] * np.where(j == k, 1, 2)).T
        forms = lane_zeros(len(self.rows))
        columns = np.empty(self.size, np.uint64)
        for rows in self.chunks():
            starts, tokens = self.sparse_tokens(rows)
            pair_kernels.sum_pairs(starts, tokens, triangle, columns, forms[rows])
        return forms


def count_groups(n_items: int, group_size: int) -> int:
    """Return how many groups hold the items, if the last need not be full."""
    return (n_items + group_size - 1) // group_size


def _token_type(table_size: int) -> type[np.unsignedinteger]:
    """Return the shortest type that will do, which leaves more of the cache to the tables."""
    return np.uint16 if table_size < 2**16 else np.uint32


def _sparse_tokens(rows: Bits) -> tuple[Array, Array]:
    """Return the starts and tokens of the rows, with the token 2 j + 1 for an active column j."""
    starts, columns = rows.active_lists()
    return starts, 2 * columns.astype(_token_type(2 * rows.n_columns)) + 1


def _dense_tokens(rows: Bits, width: int) -> tuple[Array, Array]:
    """Return the starts and tokens of the rows, with a token for every ``width`` columns."""
    patterns = rows.packed
    if width == 4:
        half_bytes = np.stack([patterns & 0b1111, patterns >> 4], axis=2)
        patterns = half_bytes.reshape(len(rows), -1)[:, : count_groups(rows.n_columns, 4)]
    n_groups = patterns.shape[1]
    # Half bytes take 4 entries for each column. Bytes take more, but only for few columns.
    group_starts = np.arange(n_groups, dtype=_token_type(4 * rows.n_columns)) << width
    tokens = (patterns + group_starts).ravel()
    return np.arange(len(rows) + 1) * n_groups, tokens
