"""Kernels on matrices that are packed eight columns to a byte, lowest bit first."""

from typing import Any

import numpy as np

from kiest.runtime.jit import inlined, kernel
from kiest.runtime.lanes import cast, from_bits, load, store
from kiest.runtime.types import Array


@inlined
def block_word(packed: Array, row: int, block: int) -> Any:
    """Return the 16 bits of one row that belong to a block of columns."""
    word = np.int64(packed[row, 2 * block])
    if 2 * block + 1 < packed.shape[1]:
        word |= np.int64(packed[row, 2 * block + 1]) << 8
    return word


@kernel
def align_rows(stream: Array, n_columns: int, packed: Array) -> None:
    """Cut a stream of bits into rows that each start on a byte."""
    n_bytes = packed.shape[1]
    tail = (1 << (n_columns - 8 * (n_bytes - 1))) - 1
    last = np.uint64(len(stream) - 1)
    for row in range(len(packed)):
        first, shift = np.uint64(row * n_columns >> 3), row * n_columns & 7
        low = np.int64(stream[first])
        for byte in range(n_bytes):
            high = np.int64(stream[min(first + np.uint64(byte + 1), last)])
            packed[row, byte] = (low | high << 8) >> shift
            low = high
        packed[row, n_bytes - 1] &= tail


@kernel
def any_in_row(packed: Array, flags: Array) -> None:
    """Flag the rows that have a set bit; NumPy is slow along an axis this short."""
    for row in range(len(packed)):
        bits = 0
        for byte in range(packed.shape[1]):
            bits |= packed[row, byte]
        flags[row] = bits != 0


@inlined
def _same(a: Array, i: int, b: Array, j: int) -> bool:
    difference = 0
    for byte in range(a.shape[1]):
        difference |= a[i, byte] ^ b[j, byte]
    return difference == 0


@kernel
def number_rows(packed: Array, keep: Array, slots: Array, distinct: Array, ids: Array) -> int:
    """Give equal rows equal ``ids`` (-1 where not kept), and return how many are ``distinct``.

    ``slots`` is an empty hash table. A run of equal rows is looked up once.
    """
    mask = np.uint64(len(slots) - 1)
    n_distinct = 0
    for row in range(len(keep)):
        if not keep[row]:
            ids[row] = -1
        elif row and ids[row - 1] >= 0 and _same(packed, row, packed, row - 1):
            ids[row] = ids[row - 1]
        else:
            code = np.uint64(0)
            for byte in range(packed.shape[1]):
                code = (code + np.uint64(packed[row, byte])) * np.uint64(0x9E3779B97F4A7C15)
            slot = code >> np.uint64(32) & mask
            while slots[slot] and not _same(packed, row, distinct, slots[slot] - 1):
                slot = slot + np.uint64(1) & mask
            if not slots[slot]:
                for byte in range(packed.shape[1]):
                    distinct[n_distinct, byte] = packed[row, byte]
                n_distinct += 1
                slots[slot] = n_distinct
            ids[row] = slots[slot] - 1
    return n_distinct


@kernel
def add_by_id(ids: Array, weights: Array, totals: Array) -> None:
    """Add each row's weight (1 if there are no weights) to the total of its id."""
    for row in range(len(ids)):
        if ids[row] >= 0:
            totals[ids[row]] += weights[row] if len(weights) else 1.0


@kernel
def tally(ids: Array, packed: Array, block: int, counts: Array) -> None:
    """Add each row's bits in one block of columns to the counts of its id."""
    for row in range(len(ids)):
        word = block_word(packed, row, block)
        if ids[row] >= 0:
            store(counts, ids[row], load(counts, ids[row]) + from_bits(counts, word))


@kernel
def fold_table(table: Array, width: int, sums: Array) -> None:
    """Turn sums for each pattern of ``width`` columns into sums for each column; uses up ``table``."""
    for group in range(len(table) >> width):
        for bit in range(width - 1, -1, -1):
            total = cast(table, 0)
            for low in range(group << width, (group << width) + (1 << bit)):
                with_bit = load(table, low + (1 << bit))
                total += with_bit
                store(table, low, load(table, low) + with_bit)
            column = group * width + bit
            if column < len(sums):
                store(sums, column, load(sums, column) + cast(sums, total))


@kernel
def cross_table(left: Array, right: Array, weights: Array, block: int, table: Array) -> None:
    """Sum one block of ``right``'s columns for each value of each byte of ``left``."""
    for row in range(len(left)):
        word = block_word(right, row, block)
        if word:
            values = from_bits(table, word) * (weights[row] if len(weights) else 1.0)
            for byte in range(left.shape[1]):
                entry = (byte << 8) + left[row, byte]
                store(table, entry, load(table, entry) + values)


@kernel
def count_bytes(packed: Array, weights: Array, counts: Array) -> None:
    """Sum the rows' weights for each value of each byte."""
    for row in range(len(packed)):
        weight = weights[row] if len(weights) else 1.0
        for byte in range(packed.shape[1]):
            counts[byte, packed[row, byte]] += weight
