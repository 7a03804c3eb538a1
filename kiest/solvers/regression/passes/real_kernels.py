"""The passes over inputs that are not binary: covariates, and spins under filters.

Filter f turns spin j into the input Σ_lag basis[lag, f] s_j(t - lag), which is never stored. Its
share of the field is the field of the bare spins, convolved with the filter. Its gradient is that
of the bare spins, for slopes that are convolved backwards in time.

``starts``, ``tokens`` and tables are as in ``kernels``. The rows of the bare spins begin n_lags - 1
steps before the rows of the design, so that each of those has its whole history.
"""

import numpy as np

from kiest.runtime.jit import allocating_kernel, kernel
from kiest.runtime.lanes import WIDTH, cast, load, on_stack, store
from kiest.runtime.types import Array
from kiest.solvers.regression.passes.kernels import add_signed, scatter

# This many rows are summed in the precision of the pass before they join a sum in float64.
_TILE_ROWS = 32
# This many filters share each walk over a row's tokens. The kernels are written out for four.
FILTERS_PER_GROUP = 4


@kernel
def write_covariate_fields(covariates: Array, couplings: Array, base: Array, fields: Array) -> None:
    """Write ``fields = base + covariates @ couplings``.

    The shapes are (n_rows, 16), (1, 16), (n_rows, n_covariates) and (n_covariates, 16).
    """
    for row in range(len(fields)):
        field = load(base, 0)
        for k in range(len(couplings)):
            field += covariates[row, k] * load(couplings, k)
        store(fields, row, field)


@kernel
def project_covariates(covariates: Array, values: Array, sums: Array, total: Array) -> None:
    """Add ``covariates.T @ values`` to the first rows of ``sums``, and Σ value to ``total``.

    ``covariates`` has shape (n_rows, n_covariates), ``values`` (n_rows, 16) and ``total`` (1, 16).
    """
    for top in range(0, len(values), _TILE_ROWS):
        rows = range(np.uint64(top), np.uint64(min(top + _TILE_ROWS, len(values))))
        for k in range(covariates.shape[1]):
            tile_sum = cast(values, 0)
            for row in rows:
                tile_sum += covariates[row, k] * load(values, row)
            store(sums, k, load(sums, k) + cast(sums, tile_sum))
        tile_sum = cast(values, 0)
        for row in rows:
            tile_sum += load(values, row)
        store(total, 0, load(total, 0) + cast(total, tile_sum))


@kernel
def add_filtered_fields(
    starts: Array, tokens: Array, taps: Array, tables: Array, fields: Array
) -> None:
    """Add Σ_f Σ_lag taps[lag, f] · bare_f(t - lag) to the field of each row t, for four filters.

    bare_f(t) is the sum of ``tables[f]`` at the tokens of the spins at time t. ``taps`` has shape
    (n_lags, 4), ``tables`` (4, table_size, 16) and ``fields`` (n_rows, 16).
    """
    n_lags = len(taps)
    n_rows = len(fields)
    table_0 = tables[0]
    table_1 = tables[1]
    table_2 = tables[2]
    table_3 = tables[3]
    for row in range(n_rows + n_lags - 1):
        if starts[row] == starts[row + 1]:
            continue
        bare_0 = bare_1 = bare_2 = bare_3 = cast(fields, 0)
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            bare_0 = bare_0 + load(table_0, tokens[k])
            bare_1 = bare_1 + load(table_1, tokens[k])
            bare_2 = bare_2 + load(table_2, tokens[k])
            bare_3 = bare_3 + load(table_3, tokens[k])
        time = row - n_lags + 1
        for lag in range(np.uint64(max(0, -time)), np.uint64(min(n_lags, n_rows - time))):
            later = time + np.int64(lag)
            field = load(fields, later) + taps[lag, 0] * bare_0 + taps[lag, 1] * bare_1
            store(fields, later, field + taps[lag, 2] * bare_2 + taps[lag, 3] * bare_3)


@kernel
def scatter_filtered(
    starts: Array, tokens: Array, taps: Array, values: Array, tables: Array
) -> None:
    """Add Σ_lag taps[lag, f] · values[t + lag] to ``tables[f]`` at the tokens of each time t.

    This is the transpose of ``add_filtered_fields``, with ``values`` shaped as its ``fields``.
    """
    n_lags = len(taps)
    n_rows = len(values)
    table_0 = tables[0]
    table_1 = tables[1]
    table_2 = tables[2]
    table_3 = tables[3]
    for row in range(n_rows + n_lags - 1):
        if starts[row] == starts[row + 1]:
            continue
        sum_0 = sum_1 = sum_2 = sum_3 = cast(values, 0)
        time = row - n_lags + 1
        for lag in range(np.uint64(max(0, -time)), np.uint64(min(n_lags, n_rows - time))):
            value = load(values, time + np.int64(lag))
            sum_0 = sum_0 + taps[lag, 0] * value
            sum_1 = sum_1 + taps[lag, 1] * value
            sum_2 = sum_2 + taps[lag, 2] * value
            sum_3 = sum_3 + taps[lag, 3] * value
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            store(table_0, tokens[k], load(table_0, tokens[k]) + sum_0)
            store(table_1, tokens[k], load(table_1, tokens[k]) + sum_1)
            store(table_2, tokens[k], load(table_2, tokens[k]) + sum_2)
            store(table_3, tokens[k], load(table_3, tokens[k]) + sum_3)


@allocating_kernel
def write_filtered(starts: Array, active: Array, basis: Array, rows: Array, inputs: Array) -> None:
    """Write out the filtered inputs of the design's ``rows``.

        input_fj(t) = 2 Σ_lag basis[lag, f] x_j(t - lag) - Σ_lag basis[lag, f]

    ``active[starts[r] : starts[r + 1]]`` lists the spins with x = 1 in row r of the bare spins.
    ``inputs`` has shape (len(rows), n_filters · n_spins), with one filter after another.
    """
    n_lags, n_filters = basis.shape
    n_spins = inputs.shape[1] // n_filters
    silent_input = -basis.sum(axis=0)
    active_sums = np.zeros((n_spins, n_filters))
    for index, row in enumerate(rows):
        for lag in range(n_lags):
            earlier = row + n_lags - 1 - lag
            for entry in range(np.uint64(starts[earlier]), np.uint64(starts[earlier + 1])):
                for f in range(n_filters):
                    active_sums[active[entry], f] += basis[lag, f]
        for f in range(n_filters):
            for spin in range(n_spins):
                inputs[index, f * n_spins + spin] = silent_input[f] + 2 * active_sums[spin, f]
                active_sums[spin, f] = 0


@kernel
def project_products(
    starts: Array,
    tokens: Array,
    width: int,
    weights: Array,
    covariates: Array,
    scratch: Array,
    sums: Array,
) -> None:
    """Add Σ_rows weight · covariate_k · s to ``sums[k]``, for each covariate k.

    ``weights`` has shape (n_rows, 16), ``covariates`` (n_covariates, n_rows), and ``sums``
    (n_covariates, n_binary + 1, 16). ``scratch`` is a table of zeros, and is left so.
    """
    total = on_stack(WIDTH, sums)
    for k in range(len(covariates)):
        covariate_total = cast(total, 0)
        for row in range(len(weights)):
            value = cast(scratch, load(weights, row)) * covariates[k, row]
            scatter(starts, tokens, scratch, row, value)
            covariate_total += value
        store(total, 0, covariate_total)
        add_signed(scratch, width, total, sums[k])
