"""The form in which all binary data are held: one bit for each entry."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from kiest.data import bit_kernels
from kiest.runtime.lanes import WIDTH, lane_zeros
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import spin_blocks

# Empty weights tell a kernel that every row has weight 1. None would compile it a second time.
UNWEIGHTED = np.empty(0)

# [v, k] is bit k of the byte v.
_BYTE_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
# Counting treats this many rows as one line of bytes, which is long enough for vector instructions.
_ROWS_PER_LINE = 64
_MAX_BYTE = 255  # A counter of one byte takes so many lines.
# float32 holds every whole number below this exactly.
_FLOAT32_EXACT_LIMIT = 2**24

# A product by lookup tables costs time for every byte of a row, and a product by pairs for every
# pair of set bits. Pairs are chosen for rows that are wider and emptier than the first two limits,
# as judged from a sample of rows.
_MAX_COLUMNS_NEVER_SPARSE = 128
_SPARSE_BITS_PER_BYTE = 0.5
_N_SAMPLED_ROWS = 1000


def _n_bytes(n_columns: int) -> int:
    return (n_columns + 7) // 8


@dataclass(frozen=True)
class Bits:
    """A binary matrix, packed eight columns to a byte. A set bit is an active spin.

    Attributes
    ----------
    packed
        Bytes of shape ``(n_rows, n_bytes)``. Column j is bit ``j % 8`` of byte ``j // 8``, and the
        spare bits of the last byte are clear.
    n_columns
        The number of columns.
    """

    packed: Array
    n_columns: int

    @classmethod
    def zeros(cls, n_rows: int, n_columns: int) -> "Bits":
        """Return a matrix with no bit set."""
        return cls(np.zeros((n_rows, _n_bytes(n_columns)), np.uint8), n_columns)

    @classmethod
    def pack(cls, flags: Array) -> "Bits":
        """Pack a boolean matrix."""
        bits = cls.zeros(*flags.shape)
        bits.assign(slice(None), flags)
        return bits

    @classmethod
    def side_by_side(cls, parts: Sequence["Bits"]) -> "Bits":
        """Join matrices that have the same rows, as ``np.hstack`` does."""
        if len(parts) == 1:
            return parts[0]
        joined = cls.zeros(len(parts[0]), sum(part.n_columns for part in parts))
        for rows in row_chunks(len(joined), joined.n_columns):
            joined.assign(rows, np.hstack([part[rows].flags() for part in parts]))
        return joined

    def assign(self, rows: slice, flags: Array) -> None:
        """Overwrite consecutive rows with a boolean matrix."""
        if flags.size:
            bit_kernels.pack_rows(np.ascontiguousarray(flags, bool), self.packed[rows])

    def __len__(self) -> int:
        return len(self.packed)

    def __getitem__(self, rows: slice | Array | list[int]) -> "Bits":
        return Bits(np.ascontiguousarray(self.packed[rows]), self.n_columns)

    def __and__(self, other: "Bits") -> "Bits":
        return Bits(self.packed & other.packed, self.n_columns)

    def __xor__(self, other: "Bits") -> "Bits":
        return Bits(self.packed ^ other.packed, self.n_columns)

    def columns(self, columns: Array) -> "Bits":
        """Return the columns at the given indices."""
        subset = Bits.zeros(len(self), len(columns))
        for rows in row_chunks(len(self), self.n_columns):
            subset.assign(rows, self[rows].flags()[:, columns])
        return subset

    def column(self, column: int) -> Array:
        """Return one column as booleans."""
        return np.asarray(self.packed[:, column // 8] & np.uint8(1 << column % 8) != 0)

    def or_none(self) -> "Bits | None":
        """Return these bits, or None if no bit is set."""
        return self if self.packed.max(initial=0) else None

    def any_in_row(self) -> Array:
        """Flag the rows that have a set bit."""
        flags = np.zeros(len(self), bool)
        bit_kernels.any_in_row(self.packed, flags)
        return flags

    def row_counts(self) -> Array:
        """Return the number of set bits in each row."""
        # A sum along so short an axis takes three times as long.
        counts: Array = np.einsum("rb->r", np.bitwise_count(self.packed), dtype=np.uint32)
        return counts

    def first_set(self) -> tuple[int, int] | None:
        """Return the row and column of the first set bit, if there is one."""
        if not self.packed.max(initial=0):
            return None
        row = int(self.any_in_row().argmax())
        column = int(self[row : row + 1].flags().argmax())
        return row, column

    def flags(self) -> Array:
        """Return the matrix as booleans."""
        unpacked = np.unpackbits(self.packed, axis=1, count=self.n_columns, bitorder="little")
        return unpacked.view(bool)

    def signs(self, dtype: DTypeLike = np.float64) -> Array:
        """Return the matrix as ±1."""
        return (2 * self.flags().view(np.int8) - 1).astype(dtype, copy=False)

    def counts(self, weights: Array = UNWEIGHTED) -> Array:
        """Return Σ_t weights[t] bit[t, j] for each column j."""
        n_bytes = self.packed.shape[1]
        if n_bytes and not len(weights):
            return self._unweighted_counts()
        byte_histograms = np.zeros((n_bytes, 256))
        bit_kernels.count_bytes(self.packed, weights, byte_histograms)
        return (byte_histograms @ _BYTE_BITS).ravel()[: self.n_columns]

    def _unweighted_counts(self) -> Array:
        n_bytes = self.packed.shape[1]
        n_rows_in_lines = len(self) // _ROWS_PER_LINE * _ROWS_PER_LINE
        lines = self.packed[:n_rows_in_lines].reshape(-1, _ROWS_PER_LINE * n_bytes)
        # The axes are the bit within a byte, the row within a line, and the byte within a row.
        line_counts = np.zeros((8, _ROWS_PER_LINE, n_bytes), np.uint32)
        for batch in row_chunks(len(lines), 1, _MAX_BYTE):
            counters = np.zeros((8, lines.shape[1]), np.uint8)
            bit_kernels.count_bits(lines[batch].view(np.uint64), counters.view(np.uint64))
            line_counts += counters.reshape(line_counts.shape)
        counts_in_lines: Array = line_counts.sum(axis=1, dtype=float).T.ravel()[: self.n_columns]
        counts_in_last_rows: Array = self[n_rows_in_lines:].flags().sum(axis=0)
        return counts_in_lines + counts_in_last_rows

    def cross(self, other: "Bits", weights: Array = UNWEIGHTED) -> Array:
        """Return ``self.T @ diag(weights) @ other`` on the 0/1 scale."""
        if self._is_very_sparse() and (other is self or other._is_very_sparse()):
            return self._cross_by_pairs(other, weights)
        return self._cross_by_tables(other, weights)

    def _cross_by_pairs(self, other: "Bits", weights: Array) -> Array:
        """Compute ``cross`` by visiting every pair of set bits in every row."""
        is_symmetric = other is self
        product = np.zeros((self.n_columns, other.n_columns))
        bit_kernels.count_pairs(self.packed, other.packed, weights, is_symmetric, product)
        if is_symmetric:
            return product + np.tril(product, -1).T
        return product

    def _cross_by_tables(self, other: "Bits", weights: Array) -> Array:
        """Compute ``cross`` by summing the rows of ``other`` for each value of each byte here."""
        is_symmetric = other is self
        total_weight = weights.sum() if len(weights) else len(self)
        is_exact_in_float32 = total_weight < _FLOAT32_EXACT_LIMIT and not (weights % 1).any()
        table_dtype = np.float32 if is_exact_in_float32 else np.float64
        table_buffer = lane_zeros(256 * self.packed.shape[1], table_dtype)

        product = np.zeros((self.n_columns, other.n_columns))
        for block in spin_blocks(other.n_columns):
            # Of a symmetric product, only the blocks on and above the diagonal are computed.
            n_rows = block.stop if is_symmetric else self.n_columns
            table = table_buffer[: 256 * _n_bytes(n_rows)]
            table[:] = 0
            bit_kernels.cross_table(self.packed, other.packed, weights, block.start // WIDTH, table)
            sums = lane_zeros(n_rows)
            bit_kernels.fold_table(table, 8, n_rows, sums)
            product[:n_rows, block] = sums[:, : block.stop - block.start]
        if is_symmetric:
            return np.triu(product) + np.triu(product, 1).T
        return product

    def _is_very_sparse(self) -> bool:
        """Test whether visiting pairs of set bits would be quicker than lookup tables."""
        if self.n_columns <= _MAX_COLUMNS_NEVER_SPARSE:
            return False
        sample = self.packed[:: max(1, len(self) // _N_SAMPLED_ROWS)]
        return bool(np.bitwise_count(sample).sum() < _SPARSE_BITS_PER_BYTE * sample.size)

    def active_lists(self) -> tuple[Array, Array]:
        """Return ``starts`` and ``columns``, which are the ``indptr`` and ``indices`` of CSR."""
        starts = np.zeros(len(self) + 1, np.int64)
        columns = np.empty(int(self.counts().sum()), np.uint32)
        bit_kernels.list_active(self.packed, starts, columns)
        return starts, columns

    def as_sparse(self) -> csr_array:
        """Return the matrix as a CSR array of ones."""
        starts, columns = self.active_lists()
        return csr_array((np.ones(len(columns)), columns, starts), (len(self), self.n_columns))

    def with_pairs(self) -> "Bits":
        """Append a column s_j s_k for every pair j < k, in the order of ``np.triu_indices``."""
        j, k = np.triu_indices(self.n_columns, 1)
        extended = Bits.zeros(len(self), self.n_columns + len(j))
        for rows in row_chunks(len(self), extended.n_columns):
            flags = self[rows].flags()
            products = flags[:, j] == flags[:, k]  # Two ±1 spins have the product +1 if they agree.
            extended.assign(rows, np.hstack([flags, products]))
        return extended
