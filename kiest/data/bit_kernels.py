"""Kernels on binary matrices that are packed eight columns to a byte, lowest bit first.

A packed matrix is a uint8 array of shape ``(n_rows, n_bytes)``. A block is 16 adjacent columns,
which fill the lanes of one vector. ``weights`` has one entry for each row; unless a docstring says
otherwise, it may be empty, and then every row has weight 1. Indices are often cast to unsigned
types, which spares numba's check for a negative index.
"""

import numpy as np

from kiest.runtime.helpers import inlined
from kiest.runtime.jit import allocating_kernel, kernel
from kiest.runtime.lanes import cast, from_bits, load, on_stack, store, trailing_zeros
from kiest.runtime.types import Array
from kiest.runtime.words import pack_word, write_word

# Kernels that pass over rows more than once take this many at a time, to keep them in the cache.
_BATCH_ROWS = 2048
_LOWEST_BIT_OF_EACH_BYTE = np.uint64(0x0101010101010101)
# 2**64 divided by the golden ratio, the multiplier of Fibonacci hashing.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@inlined
def block_word(packed: Array, row: int, block: int) -> np.int64:
    """Return the 16 bits of one row that belong to a block. Bits past the last byte are 0."""
    low_byte = np.uint64(2 * block)
    high_byte = np.uint64(min(2 * block + 1, packed.shape[1] - 1))
    high_factor = 256 if high_byte > low_byte else 0
    return np.int64(packed[row, low_byte]) | np.int64(packed[row, high_byte]) * high_factor


@inlined
def _append_active_columns(packed: Array, row: int, columns: Array, count: int) -> int:
    """Write a row's active columns to ``columns[count:]``, and return the new count."""
    # Eight bytes at a time make fewer loops whose end the processor has to predict.
    for first_byte in range(0, packed.shape[1], 8):
        bits = np.int64(0)
        for byte in range(min(8, packed.shape[1] - first_byte)):
            bits |= np.int64(packed[row, np.uint64(first_byte + byte)]) << (8 * byte)
        while bits:
            columns[count] = 8 * first_byte + trailing_zeros(bits)
            bits &= bits - 1  # This clears the lowest set bit.
            count += 1
    return count


@kernel
def list_active(packed: Array, starts: Array, columns: Array) -> None:
    """Write the active columns of row t to ``columns[starts[t] : starts[t + 1]]``, as in CSR.

    ``starts`` has ``n_rows + 1`` entries, of which the first must be 0.
    """
    for row in range(len(packed)):
        starts[row + 1] = _append_active_columns(packed, row, columns, starts[row])


@kernel
def pack_rows(flags: Array, packed: Array) -> None:
    """Pack a C-ordered boolean matrix. ``np.packbits`` is slow on rows as short as most are."""
    n_columns = flags.shape[1]
    n_bytes = packed.shape[1]
    n_leading_words = (n_columns - 1) // 64
    last_word_mask = -1 if n_columns % 64 == 0 else (1 << (n_columns % 64)) - 1
    for row in range(len(packed)):
        source = row * n_columns
        target = row * n_bytes
        for _ in range(n_leading_words):
            write_word(packed, target, pack_word(flags, source))
            source += 64
            target += 8
        # The last word may spill zeros into later rows, which are still to be written.
        write_word(packed, target, pack_word(flags, source) & last_word_mask)


@kernel
def any_in_row(packed: Array, flags: Array) -> None:
    """Set ``flags[t]`` if row t has a set bit. NumPy is slow along an axis this short."""
    for first in range(0, len(packed), _BATCH_ROWS):
        for byte in range(packed.shape[1]):
            for row in range(np.uint64(first), np.uint64(min(first + _BATCH_ROWS, len(packed)))):
                flags[row] |= packed[row, byte] != 0


@inlined
def _rows_equal(left: Array, left_row: int, right: Array, right_row: int) -> bool:
    difference = 0
    for byte in range(left.shape[1]):
        difference |= left[left_row, byte] ^ right[right_row, byte]
    return difference == 0


@kernel
def number_rows(packed: Array, keep: Array, slots: Array, distinct: Array, ids: Array) -> int:
    """Copy each distinct row to ``distinct``, and return how many there are.

    ``ids[t]`` becomes the index of row t in ``distinct``, or -1 where ``keep[t]`` is false.
    ``slots`` is a hash table with linear probing, which holds an id plus 1, or 0 where it is empty.
    It must start as zeros, and its length must be a power of 2 above the number of kept rows.
    """
    slot_mask = np.uint64(len(slots) - 1)
    n_distinct = 0
    for row in range(len(keep)):
        if not keep[row]:
            ids[row] = -1
        elif row and ids[row - 1] >= 0 and _rows_equal(packed, row, packed, row - 1):
            ids[row] = ids[row - 1]  # A run of equal rows is looked up only once.
        else:
            row_hash = np.uint64(0)
            for byte in range(packed.shape[1]):
                row_hash = (row_hash + np.uint64(packed[row, byte])) * _HASH_MULTIPLIER
            slot = (row_hash >> np.uint64(32)) & slot_mask
            while slots[slot] and not _rows_equal(packed, row, distinct, slots[slot] - 1):
                slot = (slot + np.uint64(1)) & slot_mask
            if not slots[slot]:
                for byte in range(packed.shape[1]):
                    distinct[n_distinct, byte] = packed[row, byte]
                n_distinct += 1
                slots[slot] = n_distinct
            ids[row] = slots[slot] - 1
    return n_distinct


@kernel
def add_by_id(ids: Array, weights: Array, totals: Array) -> None:
    """Add the weight of each row t to ``totals[ids[t] + 1]``. ``totals[0]`` takes the id -1."""
    for row in range(len(ids)):
        totals[np.uint32(ids[row] + 1)] += weights[row] if len(weights) else 1.0


@kernel
def number_narrow_rows(packed: Array, keep: Array, seen: Array, ids: Array) -> None:
    """Read each row of up to 24 columns as a binary number, and write that to ``ids``.

    Where ``keep[t]`` is false, ``ids[t]`` becomes -1. ``seen`` has a flag for each of the
    ``2**n_columns`` possible rows, which is set if such a row is kept.
    """
    n_bytes = packed.shape[1]
    for row in range(len(keep)):
        code = np.uint32(packed[row, 0])
        code |= np.uint32(packed[row, 1]) << np.uint32(8) if n_bytes > 1 else np.uint32(0)
        code |= np.uint32(packed[row, 2]) << np.uint32(16) if n_bytes > 2 else np.uint32(0)
        seen[code] |= keep[row]
        all_ones_if_dropped = np.int32(keep[row]) - 1  # This gives the id -1 without a branch.
        ids[row] = np.int32(code) | all_ones_if_dropped


@kernel
def renumber(ids: Array, new_ids: Array) -> None:
    """Replace each id by ``new_ids[id + 1]``. ``new_ids[0]`` replaces the id -1."""
    for row in range(len(ids)):
        ids[row] = new_ids[np.uint32(ids[row] + 1)]


@kernel
def tally(ids: Array, packed: Array, weights: Array, block: int, counts: Array) -> None:
    """Add up the bits of one block of columns over the rows that share an id.

        counts[r, k] += Σ_{t: ids[t] = r} weights[t] bit[t, 16 block + k]

    ``counts`` has shape ``(n_ids, 16)``, and rows whose id is -1 are skipped. The rows with a set
    bit are listed first, without a branch, so that the cache misses on ``counts`` can overlap.
    """
    listed_rows = on_stack(_BATCH_ROWS, np.uint64)
    listed_words = on_stack(_BATCH_ROWS, np.uint16)
    for first in range(0, len(ids), _BATCH_ROWS):
        n_listed = np.uint64(0)
        for row in range(np.uint64(first), np.uint64(min(first + _BATCH_ROWS, len(ids)))):
            word = block_word(packed, row, block)
            listed_rows[n_listed] = row
            listed_words[n_listed] = word
            n_listed += np.uint64((word != 0) & (ids[row] >= 0))
        for k in range(n_listed):
            row_id = ids[listed_rows[k]]
            bits = from_bits(counts, listed_words[k])
            total = load(counts, row_id) + (
                bits * weights[listed_rows[k]] if len(weights) else bits
            )
            store(counts, row_id, total)


@kernel
def fold_table(table: Array, width: int, n_columns: int, sums: Array) -> None:
    """Turn sums for each pattern of a group of ``width`` columns into sums for each column.

        sums[g width + b] += Σ_{p: bit b of p is set} table[g 2^width + p]

    ``table`` has shape ``(n_groups * 2**width, 16)``, and ``sums`` has a row for each column. For
    the highest bit, the sum is that of the upper half of a group's patterns. Adding the upper half
    to the lower leaves a table for the other bits, so ``table`` is overwritten.
    """
    for group in range(len(table) >> width):
        for bit in range(width - 1, -1, -1):
            total = cast(table, 0)
            for pattern in range(group << width, (group << width) + (1 << bit)):
                with_bit = load(table, pattern + (1 << bit))
                total += with_bit
                store(table, pattern, load(table, pattern) + with_bit)
            column = group * width + bit
            if column < n_columns:
                store(sums, column, load(sums, column) + cast(sums, total))


@kernel
def cross_table(left: Array, right: Array, weights: Array, block: int, table: Array) -> None:
    """Sum one block of the columns of ``right``, for each value of each byte of ``left``.

        table[256 b + v, k] += Σ_{t: left[t, b] = v} weights[t] right_bit[t, 16 block + k]

    ``table`` has 16 columns, and 256 rows for each byte of ``left`` that is wanted. As in
    ``tally``, the rows with a set bit are listed first.
    """
    listed_rows = on_stack(_BATCH_ROWS, np.uint64)
    for first in range(0, len(left), _BATCH_ROWS):
        n_listed = np.uint64(0)
        for row in range(np.uint64(first), np.uint64(min(first + _BATCH_ROWS, len(left)))):
            listed_rows[n_listed] = row
            n_listed += np.uint64(block_word(right, row, block) != 0)
        for k in range(n_listed):
            row = listed_rows[k]
            values = from_bits(table, block_word(right, row, block))
            values *= weights[row] if len(weights) else 1.0
            for byte in range(len(table) >> 8):
                entry = (byte << 8) + left[row, byte]
                store(table, entry, load(table, entry) + values)


@kernel
def count_bytes(packed: Array, weights: Array, counts: Array) -> None:
    """Make a weighted histogram of each byte. Here ``weights`` must not be empty.

    counts[b, v] += Σ_{t: packed[t, b] = v} weights[t], with shape ``(n_bytes, 256)``.
    """
    for row in range(len(packed)):
        for byte in range(packed.shape[1]):
            counts[byte, packed[row, byte]] += weights[row]


@kernel
def count_bits(lines: Array, counters: Array) -> None:
    """Add to byte b of ``counters[k]`` the number of ``lines`` in which bit k of byte b is set.

    Both arrays hold their bytes in words of eight. Counters of one byte fill a vector best, but
    can count only 255 lines.
    """
    for line in range(len(lines)):
        for bit in range(8):
            for k in range(lines.shape[1]):
                counters[bit, k] += (lines[line, k] >> np.uint64(bit)) & _LOWEST_BIT_OF_EACH_BYTE


@allocating_kernel
def count_pairs(left: Array, right: Array, weights: Array, is_same: bool, counts: Array) -> None:
    """Multiply two sparse matrices, by visiting each pair of set bits in each row.

        counts[i, j] += Σ_t weights[t] left_bit[t, i] right_bit[t, j]

    If ``is_same``, the two matrices are one, and only the entries with j <= i are computed.
    """
    left_columns = np.empty(counts.shape[0], np.uint64)
    right_columns = np.empty(counts.shape[1], np.uint64)
    for row in range(len(left)):
        weight = weights[row] if len(weights) else 1.0
        n_left = _append_active_columns(left, row, left_columns, 0)
        partners = left_columns if is_same else right_columns
        n_right = 0 if is_same else _append_active_columns(right, row, right_columns, 0)
        for a in range(n_left):
            for b in range(a + 1 if is_same else n_right):
                counts[left_columns[a], partners[b]] += weight
