"""The form in which all binary data are held: one bit for each entry."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from kiest.data.rasters import bit_kernels
from kiest.runtime.lanes import WIDTH, lane_zeros
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import spin_blocks

UNWEIGHTED = np.empty(0)
_BYTE_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")


@dataclass(frozen=True)
class Bits:
    """A binary matrix, packed eight columns to a byte. A set bit is an active spin."""

    packed: Array
    n_columns: int

    @classmethod
    def zeros(cls, n_rows: int, n_columns: int) -> "Bits":
        return cls(np.zeros((n_rows, -(-n_columns // 8)), np.uint8), n_columns)

    @classmethod
    def pack(cls, flags: Array) -> "Bits":
        bits = cls.zeros(*flags.shape)
        bits.assign(slice(None), flags)
        return bits

    @classmethod
    def side_by_side(cls, parts: Sequence["Bits"]) -> "Bits":
        if len(parts) == 1:
            return parts[0]
        joined = cls.zeros(len(parts[0]), sum(part.n_columns for part in parts))
        for rows in row_chunks(len(joined), joined.n_columns):
            joined.assign(rows, np.hstack([part[rows].flags() for part in parts]))
        return joined

    def assign(self, rows: slice, flags: Array) -> None:
        """Overwrite some rows with a boolean matrix."""
        if flags.size:
            bit_kernels.pack_rows(np.ascontiguousarray(flags, bool), self.packed[rows])

    def __len__(self) -> int:
        return len(self.packed)

    def __getitem__(self, rows: Any) -> "Bits":
        return Bits(np.ascontiguousarray(self.packed[rows]), self.n_columns)

    def __and__(self, other: "Bits") -> "Bits":
        return Bits(self.packed & other.packed, self.n_columns)

    def __xor__(self, other: "Bits") -> "Bits":
        return Bits(self.packed ^ other.packed, self.n_columns)

    def columns(self, columns: Array) -> "Bits":
        """Return some of the columns."""
        chosen = Bits.zeros(len(self), len(columns))
        for rows in row_chunks(len(self), self.n_columns):
            chosen.assign(rows, self[rows].flags()[:, columns])
        return chosen

    def or_none(self) -> "Bits | None":
        """Return these bits, unless none is set."""
        return self if self.packed.max(initial=0) else None

    def any_in_row(self) -> Array:
        """Flag the rows that have a set bit."""
        flags = np.zeros(len(self), bool)
        bit_kernels.any_in_row(self.packed, flags)
        return flags

    def row_counts(self) -> Array:
        """Return the number of set bits in each row."""
        return np.bitwise_count(self.packed).sum(axis=1, dtype=np.uint32)

    def first_set(self) -> tuple[int, int] | None:
        """Return the row and column of the first set bit, if there is one."""
        if not self.packed.max(initial=0):
            return None
        row = int(self.any_in_row().argmax())
        return row, int(self[row : row + 1].flags().argmax())

    def flags(self) -> Array:
        """Return the matrix as booleans."""
        unpacked = np.unpackbits(self.packed, axis=1, count=self.n_columns, bitorder="little")
        return unpacked.view(bool)

    def signs(self, dtype: Any = np.float64) -> Array:
        """Return the matrix as ±1."""
        return (2 * self.flags().view(np.int8) - 1).astype(dtype, copy=False)

    def counts(self, weights: Array = UNWEIGHTED) -> Array:
        """Return the weighted number of set bits in each column."""
        n_bytes = self.packed.shape[1]
        if len(weights) or not n_bytes:
            by_value = np.zeros((n_bytes, 256))
            bit_kernels.count_bytes(self.packed, weights, by_value)
            return (by_value @ _BYTE_BITS).ravel()[: self.n_columns]
        # 64 rows side by side make lines long enough for vector instructions.
        whole, counts = len(self) // 64 * 64, np.zeros((8, 64, n_bytes), np.uint32)
        bit_kernels.count_bits(self.packed[:whole].reshape(-1, 64 * n_bytes), counts.reshape(8, -1))
        rest = self[whole:].flags().sum(axis=0)
        return counts.sum(axis=1, dtype=float).T.ravel()[: self.n_columns] + rest

    def cross(self, other: "Bits", weights: Array = UNWEIGHTED) -> Array:
        """Return ``self.T @ diag(weights) @ other`` on the 0/1 scale."""
        product = np.zeros((self.n_columns, other.n_columns))
        if self._is_very_sparse() and (other is self or other._is_very_sparse()):
            bit_kernels.count_pairs(self.packed, other.packed, weights, other is self, product)
            return product + np.tril(product, -1).T if other is self else product
        is_exact = (weights.sum() if len(weights) else len(self)) < 2**24 and not (
            weights % 1
        ).any()
        table = lane_zeros(256 * self.packed.shape[1], np.float32 if is_exact else np.float64)
        for block in spin_blocks(other.n_columns):
            n_rows = block.stop if other is self else self.n_columns  # Half of a symmetric matrix.
            sums, used = lane_zeros(n_rows), table[: 256 * -(-n_rows // 8)]
            used[:] = 0
            bit_kernels.cross_table(self.packed, other.packed, weights, block.start // WIDTH, used)
            bit_kernels.fold_table(used, 8, sums)
            product[:n_rows, block] = sums[:, : block.stop - block.start]
        return np.triu(product) + np.triu(product, 1).T if other is self else product

    def active_lists(self) -> tuple[Array, Array]:
        """Return where each row starts in a list of all the active columns, and that list."""
        starts, columns = (
            np.zeros(len(self) + 1, np.int64),
            np.empty(int(self.counts().sum()), np.uint32),
        )
        bit_kernels.list_active(self.packed, starts, columns)
        return starts, columns

    def as_sparse(self) -> Any:
        """Return the matrix as a CSR array."""
        starts, columns = self.active_lists()
        return csr_array((np.ones(len(columns)), columns, starts), (len(self), self.n_columns))

    def _is_very_sparse(self) -> bool:
        """Test whether listing pairs is quicker than tables, judging by some of the rows."""
        sample = self.packed[:: max(1, len(self) // 1000)]
        return self.n_columns > 128 and bool(np.bitwise_count(sample).sum() < sample.size / 2)

    def with_pairs(self) -> "Bits":
        """Append the product of the spins j < k for every pair, in ``triu_indices`` order."""
        j, k = np.triu_indices(self.n_columns, 1)
        extended = Bits.zeros(len(self), self.n_columns + len(j))
        for rows in row_chunks(len(self), extended.n_columns):
            flags = self[rows].flags()
            extended.assign(rows, np.hstack([flags, flags[:, j] == flags[:, k]]))
        return extended
