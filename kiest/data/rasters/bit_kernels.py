"""Kernels on matrices that are packed eight columns to a byte, lowest bit first."""

from typing import Any

import numpy as np

from kiest.runtime.jit import inlined, kernel
from kiest.runtime.lanes import cast, from_bits, load, store, trailing_zeros
from kiest.runtime.types import Array
from kiest.runtime.words import pack_word, write_word

_BATCH = 2048
_LOWEST_BITS = np.uint64(0x0101010101010101)


@inlined
def block_word(packed: Array, row: int, block: int) -> Any:
    """Return the 16 bits of one row that belong to a block of columns."""
    low, high = np.uint64(2 * block), np.uint64(min(2 * block + 1, packed.shape[1] - 1))
    return np.int64(packed[row, low]) | np.int64(packed[row, high]) * (256 if high > low else 0)


@inlined
def active_columns(packed: Array, row: int, columns: Array, count: int) -> int:
    for first in range(0, packed.shape[1], 8):  # Whole words make for fewer branches to guess.
        bits = np.int64(0)
        for byte in range(min(8, packed.shape[1] - first)):
            bits |= np.int64(packed[row, np.uint64(first + byte)]) << 8 * byte
        while bits:
            columns[count] = 8 * first + trailing_zeros(bits)
            bits &= bits - 1
            count += 1
    return count


@kernel
def list_active(packed: Array, starts: Array, columns: Array) -> None:
    """List the active columns of each row, as in a CSR matrix."""
    for row in range(len(packed)):
        starts[row + 1] = active_columns(packed, row, columns, starts[row])


@kernel
def pack_rows(flags: Array, packed: Array) -> None:
    """Pack each row of a boolean matrix; NumPy is slow along an axis as short as most."""
    n_columns, n_bytes = flags.shape[1], packed.shape[1]
    n_whole = (n_columns - 1) // 64
    tail = -1 if n_columns % 64 == 0 else (1 << n_columns % 64) - 1
    for row in range(len(packed)):
        source, target = row * n_columns, row * n_bytes
        for _ in range(n_whole):
            write_word(packed, target, pack_word(flags, source))
            source, target = source + 64, target + 8
        # This may spill zeros into the rows that are still to be written.
        write_word(packed, target, pack_word(flags, source) & tail)


@kernel
def any_in_row(packed: Array, flags: Array) -> None:
    """Flag the rows that have a set bit; NumPy is slow along an axis this short."""
    for first in range(0, len(packed), _BATCH):
        for byte in range(packed.shape[1]):
            for row in range(np.uint64(first), np.uint64(min(first + _BATCH, len(packed)))):
                flags[row] |= packed[row, byte] != 0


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
    """Add each row's weight (1 if there are no weights) to ``totals[id + 1]``."""
    for row in range(len(ids)):
        totals[np.uint32(ids[row] + 1)] += weights[row] if len(weights) else 1.0


@kernel
def number_narrow_rows(packed: Array, keep: Array, seen: Array, ids: Array) -> None:
    """Write each row of up to 24 columns as a number (-1 if not kept), and mark it as ``seen``."""
    n_bytes = packed.shape[1]
    for row in range(len(keep)):
        code = np.uint32(packed[row, 0])
        code |= np.uint32(packed[row, 1]) << np.uint32(8) if n_bytes > 1 else np.uint32(0)
        code |= np.uint32(packed[row, 2]) << np.uint32(16) if n_bytes > 2 else np.uint32(0)
        seen[code] |= keep[row]
        ids[row] = np.int32(code) | (np.int32(keep[row]) - 1)


@kernel
def renumber(ids: Array, numbers: Array) -> None:
    """Replace each id by ``numbers[id + 1]``."""
    for row in range(len(ids)):
        ids[row] = numbers[np.uint32(ids[row] + 1)]


@kernel
def tally(ids: Array, packed: Array, weights: Array, block: int, counts: Array) -> None:
    """Add each row's bits in one block of columns to the counts of its id, weighted or not.

    The rows with a set bit are listed first, without a branch, so that the misses of the cache
    that follow can overlap.
    """
    rows, words = np.empty(_BATCH, np.uint64), np.empty(_BATCH, np.uint16)
    for first in range(0, len(ids), _BATCH):
        n_listed = np.uint64(0)
        for row in range(np.uint64(first), np.uint64(min(first + _BATCH, len(ids)))):
            word = block_word(packed, row, block)
            rows[n_listed], words[n_listed] = row, word
            n_listed += np.uint64((word != 0) & (ids[row] >= 0))
        for k in range(n_listed):
            place, bits = ids[rows[k]], from_bits(counts, words[k])
            store(
                counts,
                place,
                load(counts, place) + (bits * weights[rows[k]] if len(weights) else bits),
            )


@kernel
def fold_table(table: Array, width: int, sums: Array) -> None:
    """Turn sums by pattern of ``width`` columns into sums by column; uses up ``table``."""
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
    """Sum one block of ``right``'s columns for each value of each byte of ``left`` in ``table``."""
    rows = np.empty(_BATCH, np.uint64)
    for first in range(0, len(left), _BATCH):
        n_listed = np.uint64(0)
        for row in range(np.uint64(first), np.uint64(min(first + _BATCH, len(left)))):
            rows[n_listed] = row
            n_listed += np.uint64(block_word(right, row, block) != 0)
        for row in rows[:n_listed]:
            values = from_bits(table, block_word(right, row, block))
            values *= weights[row] if len(weights) else 1.0
            for byte in range(len(table) >> 8):
                entry = (byte << 8) + left[row, byte]
                store(table, entry, load(table, entry) + values)


@kernel
def count_bytes(packed: Array, weights: Array, counts: Array) -> None:
    """Sum the rows' weights for each value of each byte."""
    for row in range(len(packed)):
        for byte in range(packed.shape[1]):
            counts[byte, packed[row, byte]] += weights[row]


@kernel
def count_bits(lines: Array, counts: Array) -> None:
    """Count each bit of each byte over long lines of bytes."""
    for first in range(0, len(lines), 255):  # Counters of one byte fill a vector best.
        part = np.zeros(counts.shape, np.uint8)
        words, counters = lines[first : first + 255].view(np.uint64), part.view(np.uint64)
        for line in range(len(words)):
            for bit in range(8):
                for k in range(words.shape[1]):
                    counters[bit, k] += words[line, k] >> np.uint64(bit) & _LOWEST_BITS
        for bit in range(8):
            for byte in range(lines.shape[1]):
                counts[bit, byte] += part[bit, byte]


@kernel
def count_pairs(left: Array, right: Array, weights: Array, is_same: bool, counts: Array) -> None:
    """Add each row's weight to every pair of its set bits; for one matrix, to a lower triangle."""
    first, second = np.empty(counts.shape[0], np.uint64), np.empty(counts.shape[1], np.uint64)
    for row in range(len(left)):
        weight, n_first = weights[row] if len(weights) else 1.0, active_columns(left, row, first, 0)
        others = first if is_same else second
        n_second = 0 if is_same else active_columns(right, row, second, 0)
        for a in range(n_first):
            for b in range(a + 1 if is_same else n_second):
                counts[first[a], others[b]] += weight
