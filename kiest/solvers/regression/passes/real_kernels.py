"""The passes over inputs that are not binary: covariates, and spins under filters.

A filtered input is never stored. Its share of the field is the field of the bare spins, convolved
with the filter; and its gradient is that of the bare spins, for residuals convolved backwards.
"""

import numpy as np

from kiest.runtime.jit import kernel
from kiest.runtime.lanes import WIDTH, cast, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.passes.kernels import add_signed, scatter

_TILE = 32
GROUP = 4  # So many filters share each walk over a row's tokens.


@kernel
def write_driven_fields(real: Array, weights: Array, base: Array, out: Array) -> None:
    """Write ``base + real @ weights``."""
    for row in range(len(out)):
        field = load(base, 0)
        for k in range(len(weights)):
            field += real[row, k] * load(weights, k)
        store(out, row, field)


@kernel
def project_driven(real: Array, values: Array, sums: Array, total: Array) -> None:
    """Add ``real.T @ values`` to the first of ``sums``, and Σ value to ``total``."""
    for top in range(0, len(values), _TILE):
        rows = range(np.uint64(top), np.uint64(min(top + _TILE, len(values))))
        for k in range(real.shape[1]):
            part = cast(values, 0)
            for row in rows:
                part += real[row, k] * load(values, row)
            store(sums, k, load(sums, k) + cast(sums, part))
        part = cast(values, 0)
        for row in rows:
            part += load(values, row)
        store(total, 0, load(total, 0) + cast(total, part))


@kernel
def add_filtered_fields(
    starts: Array, tokens: Array, taps: Array, tables: Array, out: Array
) -> None:
    """Add the fields of spins under four filters, whose ``tables`` hold each token's share.

    The rows of the spins begin n_lags - 1 before those of ``out``.
    """
    (n_lags, _), n_rows = taps.shape, len(out)
    first, second, third, fourth = tables[0], tables[1], tables[2], tables[3]
    for row in range(n_rows + n_lags - 1):
        if starts[row] == starts[row + 1]:
            continue
        a = b = c = d = cast(out, 0)
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            a, b = a + load(first, tokens[k]), b + load(second, tokens[k])
            c, d = c + load(third, tokens[k]), d + load(fourth, tokens[k])
        now = row - n_lags + 1
        for lag in range(np.uint64(max(0, -now)), np.uint64(min(n_lags, n_rows - now))):
            later = now + np.int64(lag)
            field = load(out, later) + taps[lag, 0] * a + taps[lag, 1] * b
            store(out, later, field + taps[lag, 2] * c + taps[lag, 3] * d)


@kernel
def scatter_filtered(
    starts: Array, tokens: Array, taps: Array, values: Array, tables: Array
) -> None:
    """Add Σ value · filter to the ``tables`` at each token: the transpose of the above."""
    (n_lags, _), n_rows = taps.shape, len(values)
    first, second, third, fourth = tables[0], tables[1], tables[2], tables[3]
    for row in range(n_rows + n_lags - 1):
        if starts[row] == starts[row + 1]:
            continue
        a = b = c = d = cast(values, 0)
        now = row - n_lags + 1
        for lag in range(np.uint64(max(0, -now)), np.uint64(min(n_lags, n_rows - now))):
            value = load(values, now + np.int64(lag))
            a, b = a + taps[lag, 0] * value, b + taps[lag, 1] * value
            c, d = c + taps[lag, 2] * value, d + taps[lag, 3] * value
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            store(first, tokens[k], load(first, tokens[k]) + a)
            store(second, tokens[k], load(second, tokens[k]) + b)
            store(third, tokens[k], load(third, tokens[k]) + c)
            store(fourth, tokens[k], load(fourth, tokens[k]) + d)


@kernel
def write_filtered(starts: Array, active: Array, basis: Array, rows: Array, out: Array) -> None:
    """Write the filtered ±1 spins of some rows, from the lists of each row's active spins."""
    n_lags, n_filters = basis.shape
    n_spins, silent = out.shape[1] // n_filters, -basis.sum(axis=0)
    sums = np.zeros((n_spins, n_filters))
    for place, row in enumerate(rows):
        for lag in range(n_lags):
            then = row + n_lags - 1 - lag
            for entry in range(np.uint64(starts[then]), np.uint64(starts[then + 1])):
                for k in range(n_filters):
                    sums[active[entry], k] += basis[lag, k]
        for k in range(n_filters):
            for spin in range(n_spins):
                out[place, k * n_spins + spin], sums[spin, k] = silent[k] + 2 * sums[spin, k], 0


@kernel
def project_products(
    starts: Array, tokens: Array, width: int, values: Array, lines: Array, table: Array, sums: Array
) -> None:
    """Add Σ value · line · s over the rows to the ``sums`` of each line of real inputs."""
    total = np.empty((1, WIDTH))
    for line in range(len(lines)):
        part = cast(total, 0)
        for row in range(len(values)):
            value = cast(table, load(values, row)) * lines[line, row]
            scatter(starts, tokens, table, row, value)
            part += value
        store(total, 0, part)
        add_signed(table, width, total, sums[line])
