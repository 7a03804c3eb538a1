"""The passes over binary inputs that give fields, losses and gradients.

Binary inputs need no multiplication. With x = (s + 1) / 2, the field is

    H = Σ_j J_j s_j + b = (b - Σ_j J_j) + Σ_j 2 J_j x_j.

The first term is the *base*. For the second, the columns are cut into groups of ``width`` (1, 4 or
8), and a *table* holds the sum of 2 J_j for every pattern of each group. A *token* is the index of
one such entry, ``(group << width) + pattern``, so a field is the base plus the entries at a row's
tokens. The gradient goes the other way: it adds the row's slope to those entries of a second table.

The tokens of a row are ``tokens[starts[row] : starts[row + 1]]``. On the *sparse path* the width is
1, and a row lists only its active columns j, as the tokens 2 j + 1. All arrays of floats have 16
columns, one for each spin of the block. Loops count in unsigned integers, which spares numba's test
for a negative index.
"""

import numpy as np

from kiest.data.bit_kernels import fold_table
from kiest.runtime.helpers import inlined
from kiest.runtime.jit import brief_kernel, kernel
from kiest.runtime.lanes import WIDTH, cast, load, on_stack, store
from kiest.runtime.types import Array
from kiest.solvers.regression.lane_vector import LaneVector
from kiest.solvers.regression.passes import losses

# A sweep takes this many rows at a time. Their slopes and curvatures stay in the cache, and their
# sums are short enough for single precision.
_TILE_ROWS = 128
_TILE_ENTRIES = _TILE_ROWS * WIDTH


@brief_kernel
def fill_table(parameters: Array, width: int, table: Array, base: Array) -> None:
    """Write each pattern's Σ 2 J_j x_j to ``table``, and b - Σ_j J_j to the one row of ``base``.

    ``parameters`` holds the couplings J of the binary inputs, then the intercept b. The entry of
    each group's empty pattern must be zero already.
    """
    n_inputs = len(parameters) - 1
    silent_field = load(parameters, n_inputs)
    for column in range(n_inputs):
        coupling = load(parameters, column)
        silent_field -= coupling
        increment = cast(table, 2 * coupling)
        group_start = (column // width) << width
        bit = 1 << (column % width)
        # Each pattern of the group's earlier columns gives one more, with this column active.
        for entry in range(group_start, group_start + bit):
            store(table, entry + bit, load(table, entry) + increment)
    store(base, 0, cast(base, silent_field))


@inlined
def _row_field(
    starts: Array, tokens: Array, table: Array, row: int, field: LaneVector
) -> LaneVector:
    """Return ``field`` plus the entries of ``table`` at the row's tokens."""
    for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
        field += load(table, tokens[k])
    return field


@kernel
def write_fields(starts: Array, tokens: Array, table: Array, base: Array, fields: Array) -> None:
    """Write the field of each row to ``fields``, of shape (n_rows, 16)."""
    for row in range(len(fields)):
        store(fields, row, _row_field(starts, tokens, table, row, load(base, 0)))


@inlined
def scatter(starts: Array, tokens: Array, table: Array, row: int, value: LaneVector) -> None:
    """Add ``value`` to the entries of ``table`` at the row's tokens."""
    for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
        store(table, tokens[k], load(table, tokens[k]) + value)


@kernel
def add_signed(table: Array, width: int, total: Array, sums: Array) -> None:
    """Add Σ value · s_j = 2 Σ value · x_j - Σ value to ``sums``, and clear ``table``.

    ``table`` holds the values that were scattered, and the 16 entries of ``total`` hold Σ value.
    ``sums`` has a row for each input, and a last one that receives Σ value.
    """
    n_inputs = len(sums) - 1
    for entry in range(len(table)):
        store(table, entry, 2 * load(table, entry))
    fold_table(table, width, n_inputs, sums)
    for column in range(n_inputs):
        store(sums, column, load(sums, column) - load(total, 0))
    store(sums, n_inputs, load(sums, n_inputs) + load(total, 0))
    for entry in range(len(table)):
        store(table, entry, cast(table, 0))


@kernel
def project(
    starts: Array,
    tokens: Array,
    width: int,
    values: Array,
    bounds: Array,
    scratch: Array,
    sums: Array,
) -> None:
    """Add Σ value · s over the rows between each two ``bounds`` to that group's ``sums``.

    ``values`` has shape (n_rows, 16) and ``sums`` (n_groups, size, 16). ``scratch`` is a table of
    zeros, and is left so.
    """
    total = on_stack(WIDTH, sums)
    for group in range(len(sums)):
        group_total = cast(total, 0)
        for row in range(bounds[group], bounds[group + 1]):
            value = cast(scratch, load(values, row))
            scatter(starts, tokens, scratch, row, value)
            group_total += value
        store(total, 0, group_total)
        add_signed(scratch, width, total, sums[group])


@inlined
def _scatter_with_curvature(
    starts: Array, tokens: Array, table: Array, row: int, slope: LaneVector, curvature: LaneVector
) -> None:
    """Scatter a row's slope, and add its curvature to the entry before each token.

    The tokens of the sparse path are odd, so the even entries are free for this.
    """
    for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
        store(table, tokens[k], load(table, tokens[k]) + slope)
        even_entry = np.int64(tokens[k]) - 1
        store(table, even_entry, load(table, even_entry) + curvature)


@inlined
def _add_signed_curvatures(table: Array, total: LaneVector, sums: Array) -> None:
    """Do as ``add_signed`` for the curvatures in the even entries, but leave ``table`` as it is."""
    n_inputs = len(sums) - 1
    for column in range(n_inputs):
        active_sum = cast(sums, load(table, 2 * column))
        store(sums, column, load(sums, column) + 2 * active_sum - total)
    store(sums, n_inputs, load(sums, n_inputs) + total)


@kernel
def sweep(
    starts: Array,
    tokens: Array,
    width: int,
    table: Array,
    base: Array,
    loss_code: int,
    first_counts: Array,
    second_counts: Array,
    rate: Array,
    scratch: Array,
    gradient: Array,
    totals: Array,
    curvatures: Array,
    slopes: Array,
    curvature_sums: Array,
) -> None:
    """Evaluate the loss of some rows, with its gradient Σ slope · s.

    Parameters
    ----------
    starts, tokens, width, table
        The rows, and the table that ``fill_table`` wrote. It is empty if ``base`` is the whole
        field.
    base : (1, 16) or (n_rows, 16)
        The part of the field that is not in the table.
    loss_code, first_counts, second_counts, rate
        The loss and its arguments, as in ``Counts``. The counts have shape (n_rows, 16).
    scratch
        A table of zeros, which is left so.
    gradient : (size, 16)
        Σ slope · s is added to it.
    totals : (2, 16)
        Σ loss is added to the first row, and Σ curvature to the second.
    curvatures, slopes : (n_rows, 16) or empty
        They receive the derivatives of each row's loss. ``slopes`` may be ``base`` itself.
    curvature_sums : (size, 16) or empty
        Σ curvature · s is added to it. It must be empty except on the sparse path.
    """
    n_rows = len(first_counts)
    total_slope = on_stack(WIDTH, gradient)
    store(total_slope, 0, cast(gradient, 0))
    base_stride = 1 if len(base) > 1 else 0
    tile = on_stack(_TILE_ENTRIES, table)  # It holds the fields, and then the slopes.
    curvature_tile = on_stack(_TILE_ENTRIES, table)
    curvature_before = load(totals, 1)

    # Three short loops over a tile let the processor overlap rows, where one long one would not.
    for top in range(0, n_rows, _TILE_ROWS):
        rows = range(top, min(top + _TILE_ROWS, n_rows))
        for row in rows:
            row_field = load(base, row * base_stride)
            if len(table):
                row_field = _row_field(starts, tokens, table, row, row_field)
            store(tile, WIDTH * (row - top), row_field)

        tile_loss = cast(tile, 0)
        tile_slope = cast(tile, 0)
        tile_curvature = cast(tile, 0)
        for row in rows:
            field = load(tile, WIDTH * (row - top))
            first = load(first_counts, row)
            second = load(second_counts, row)
            if loss_code == losses.LOGISTIC:
                loss, slope, curvature = losses.logistic(field, first, second)
            elif loss_code == losses.FLIP:
                loss, slope, curvature = losses.flip(field, first, second, load(rate, 0))
            else:
                loss, slope, curvature = losses.reflection(field, first, second)
            store(tile, WIDTH * (row - top), slope)
            tile_loss = tile_loss + loss
            tile_slope = tile_slope + slope
            tile_curvature = tile_curvature + curvature
            store(curvature_tile, WIDTH * (row - top), curvature)
        store(totals, 0, load(totals, 0) + cast(totals, tile_loss))
        store(totals, 1, load(totals, 1) + cast(totals, tile_curvature))
        store(total_slope, 0, load(total_slope, 0) + cast(total_slope, tile_slope))

        for row in rows:
            row_slope = load(tile, WIDTH * (row - top))
            if len(curvature_sums):
                row_curvature = load(curvature_tile, WIDTH * (row - top))
                _scatter_with_curvature(starts, tokens, scratch, row, row_slope, row_curvature)
            else:
                scatter(starts, tokens, scratch, row, row_slope)

        if len(curvatures):
            for row in rows:
                store(curvatures, row, load(curvature_tile, WIDTH * (row - top)))
        if len(slopes):
            for row in rows:
                store(slopes, row, load(tile, WIDTH * (row - top)))

    if len(curvature_sums):
        _add_signed_curvatures(scratch, load(totals, 1) - curvature_before, curvature_sums)
    add_signed(scratch, width, total_slope, gradient)
