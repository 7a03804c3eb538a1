"""The passes over the data.

Binary inputs need no multiplication. A row is a short list of tokens, each naming a pattern of
1, 4 or 8 columns; a table holds the summed couplings of every pattern. A field is then a sum of
table rows, and the gradient adds the residual to the same rows of a second table. The 16 spins of
a block share each instruction.
"""

from typing import Any

import numpy as np

from kiest.data.rasters.bit_kernels import block_word, fold_table
from kiest.runtime.jit import brief_kernel, inlined, kernel
from kiest.runtime.lane_math import absolute
from kiest.runtime.lanes import WIDTH, cast, from_bits, if_positive, largest, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import losses

_TILE = 128


@brief_kernel
def fill_table(parameters: Array, width: int, table: Array, base: Array) -> None:
    """Tabulate each pattern's share of the field; ``base`` is the field with all inputs at -1."""
    n_inputs = len(parameters) - 1
    rest = load(parameters, n_inputs)
    for column in range(n_inputs):
        coupling = load(parameters, column)
        rest -= coupling
        step = cast(table, 2 * coupling)
        first, bit = column // width << width, 1 << column % width
        for entry in range(first, first + bit):
            store(table, entry + bit, load(table, entry) + step)
    store(base, 0, cast(base, rest))


@inlined
def _field(starts: Array, tokens: Array, table: Array, row: int, field: Any) -> Any:
    for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
        field += load(table, tokens[k])
    return field


@kernel
def fields(starts: Array, tokens: Array, table: Array, base: Array, out: Array) -> None:
    """Write the field of each row."""
    for row in range(len(out)):
        store(out, row, _field(starts, tokens, table, row, load(base, 0)))


@inlined
def scatter(starts: Array, tokens: Array, table: Array, row: int, value: Any) -> None:
    for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
        store(table, tokens[k], load(table, tokens[k]) + value)


@kernel
def add_signed(table: Array, width: int, total: Array, sums: Array) -> None:
    """Add Σ value · s for each input, then Σ value, to ``sums``; clears ``table``."""
    active = np.zeros((len(sums) - 1, WIDTH))
    fold_table(table, width, active)
    for column in range(len(active)):
        store(sums, column, load(sums, column) + 2 * load(active, column) - load(total, 0))
    store(sums, len(active), load(sums, len(active)) + load(total, 0))
    for entry in range(len(table)):
        store(table, entry, cast(table, 0))


@kernel
def project(
    starts: Array, tokens: Array, width: int, values: Array, size: int, scratch: Array, sums: Array
) -> None:
    """Add Σ value · s over each group of ``size`` rows to that group's ``sums``."""
    total = np.empty((1, WIDTH))
    for group in range(len(sums)):
        part = cast(total, 0)
        for row in range(group * size, (group + 1) * size):
            value = cast(scratch, load(values, row))
            scatter(starts, tokens, scratch, row, value)
            part += value
        store(total, 0, part)
        add_signed(scratch, width, total, sums[group])


@kernel
def sweep(
    starts: Array,
    tokens: Array,
    width: int,
    table: Array,
    base: Array,
    loss: int,
    first: Array,
    second: Array,
    rate: Array,
    scratch: Array,
    gradient: Array,
    totals: Array,
    curvatures: Array,
    residuals: Array,
    bent: Array,
) -> None:
    """Add some rows' loss and curvature to ``totals``, and their gradient to ``gradient``.

    ``base`` has one row, or one for each row of the design. ``curvatures`` and ``residuals``
    receive each row's curvature and slope, unless they are empty. ``bent`` likewise receives
    Σ curvature · s, as ``gradient`` does Σ slope · s. That is for the sparse path alone, which
    leaves every other entry of ``scratch`` spare.
    """
    total = np.zeros((1, WIDTH))
    stride = 1 if len(base) > 1 else 0
    tile, second_tile = np.empty((_TILE, WIDTH), table.dtype), np.empty((_TILE, WIDTH), table.dtype)
    before = load(totals, 1)
    # Three short loops over a tile let the processor overlap rows, where one long one would not.
    for top in range(0, len(first), _TILE):
        rows = range(top, min(top + _TILE, len(first)))
        for row in rows:
            store(tile, row - top, _field(starts, tokens, table, row, load(base, row * stride)))
        values, slopes, bends = cast(tile, 0), cast(tile, 0), cast(tile, 0)
        for row in rows:
            field, a, b = load(tile, row - top), load(first, row), load(second, row)
            if loss == losses.LOGISTIC:
                value, slope, bend = losses.logistic(field, a, b)
            elif loss == losses.FLIP:
                value, slope, bend = losses.flip(field, a, b, load(rate, 0))
            else:
                value, slope, bend = losses.reflection(field, a, b)
            store(tile, row - top, slope)
            values, slopes, bends = values + value, slopes + slope, bends + bend
            store(second_tile, row - top, bend)
        store(totals, 0, load(totals, 0) + cast(totals, values))
        store(totals, 1, load(totals, 1) + cast(totals, bends))
        store(total, 0, load(total, 0) + cast(total, slopes))
        for row in rows:
            if len(bent):
                slope, bend = load(tile, row - top), load(second_tile, row - top)
                for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    store(scratch, tokens[k], load(scratch, tokens[k]) + slope)
                    spare = np.int64(tokens[k]) - 1
                    store(scratch, spare, load(scratch, spare) + bend)
            else:
                scatter(starts, tokens, scratch, row, load(tile, row - top))
        for row in rows if len(curvatures) else range(0):
            store(curvatures, row, load(second_tile, row - top))
        for row in rows if len(residuals) else range(0):
            store(residuals, row, load(tile, row - top))
    if len(bent):
        whole = load(totals, 1) - before
        for column in range(len(bent) - 1):
            store(
                bent, column, load(bent, column) + 2 * cast(bent, load(scratch, 2 * column)) - whole
            )
        store(bent, len(bent) - 1, load(bent, len(bent) - 1) + whole)
    add_signed(scratch, width, total, gradient)


@inlined
def _with_constant(starts: Array, tokens: Array, row: int, columns: Array) -> int:
    """List a row's active columns from its tokens on the sparse path, then the intercept's."""
    first, count = np.uint64(starts[row]), starts[row + 1] - starts[row]
    for k in range(np.uint64(count)):
        columns[k] = tokens[first + k] >> 1
    columns[count] = len(columns) - 1
    return count + 1


@kernel
def add_pairs(starts: Array, tokens: Array, weights: Array, size: int, triangle: Array) -> None:
    """Add each row's weight to every pair of its active columns, in a packed lower triangle."""
    columns = np.empty(size, np.uint64)
    for row in range(len(weights)):
        weight = load(weights, row)
        for a in range(np.uint64(_with_constant(starts, tokens, row, columns))):
            line = columns[a] * (columns[a] + np.uint64(1)) >> np.uint64(1)
            for b in range(a + np.uint64(1)):
                entry = line + columns[b]
                store(triangle, entry, load(triangle, entry) + weight)


@kernel
def sum_pairs(starts: Array, tokens: Array, triangle: Array, size: int, out: Array) -> None:
    """For each row, sum a packed lower triangle over the pairs of its active columns."""
    columns = np.empty(size, np.uint64)
    for row in range(len(out)):
        total = cast(out, 0)
        for a in range(np.uint64(_with_constant(starts, tokens, row, columns))):
            line = columns[a] * (columns[a] + np.uint64(1)) >> np.uint64(1)
            part = cast(out, 0)
            for b in range(a + np.uint64(1)):
                part += load(triangle, line + columns[b])
            total += part
        store(out, row, total)


@kernel
def signed_gram(triangle: Array, grams: Array) -> None:
    """Turn the sums of ``add_pairs`` into Σ weight · s sᵀ for each lane, with s = 2x - 1."""
    size = grams.shape[1]
    last = size * (size - 1) // 2
    for j in range(size):
        for lane in range(len(grams)):
            rest = triangle[last + size - 1, lane] - 2 * triangle[last + j, lane]
            for k in range(j + 1):
                pair = 4 * triangle[j * (j + 1) // 2 + k, lane] - 2 * triangle[last + k, lane]
                grams[lane, j, k] = grams[lane, k, j] = pair + rest


@kernel
def fit_offsets(field: Array, ups: Array, downs: Array, precision: float, offsets: Array) -> None:
    """Improve the Gaussian-penalised offset of each group of rows by Newton steps, in place."""
    size = len(field) // len(offsets)
    for group in range(len(offsets)):
        offset = load(offsets, group)
        reach, previous = cast(offsets, 1), cast(offsets, 0)
        for _attempt in range(200):
            slopes, bends = precision * offset, cast(offsets, precision)
            shift = cast(field, offset)
            for row in range(group * size, (group + 1) * size):
                _, slope, bend = losses.logistic(
                    load(field, row) + shift, load(ups, row), load(downs, row)
                )
                slopes += cast(offsets, slope)
                bends += cast(offsets, bend)
            step = slopes / bends
            # Newton can bounce between two flat tails: halve the reach whenever it turns back.
            reach = if_positive(0 - step * previous, 0.5 * absolute(previous), reach)
            previous = if_positive(
                absolute(step) - reach, if_positive(step, reach, 0 - reach), step
            )
            offset -= previous
            if largest(absolute(step)) < (1e-4 if field.itemsize == 4 else 1e-8):
                break
        store(offsets, group, offset)


@kernel
def spread_dwell(
    states: Array,
    block: int,
    dwell: Array,
    scale: Array,
    averaged: bool,
    first: Array,
    second: Array,
) -> None:
    """Turn the flips in ``first`` into ups and downs, or into signed flips and stays."""
    for row in range(len(first)):
        active = from_bits(first, block_word(states, row, block))
        sign = 2 * active - 1
        chances = cast(first, dwell[row] * load(scale, 0))
        flips = sign * load(first, row)
        if averaged:
            store(first, row, chances * active - flips)
            store(second, row, chances * (1 - active) + flips)
        else:
            store(first, row, flips)
            store(second, row, sign * chances - flips)
