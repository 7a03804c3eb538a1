"""The squared error of a model's predictions, on the observed and on the imputed entries."""

import numpy as np

from kiest.runtime.jit import allocating_kernel
from kiest.runtime.types import Array


@allocating_kernel
def discrepancy_sums(signs: Array, expected: Array, missing: Array, weights: Array) -> Array:
    """Return the sums from which the discrepancies are made, as a 2 × 2 array.

    Its rows are Σ (s - expected)² and Σ weight. Its columns are for the observed entries and the
    missing ones. ``weights`` has a column for each spin, or only one. An error is not multiplied by
    its weight, but is left out if that is zero.
    """
    n_spins = signs.shape[1]
    sums = np.zeros((2, 2))
    weight = np.empty(n_spins, np.float32)
    for row in range(len(signs)):
        if weights.shape[1] > 1:
            weight[:] = weights[row]
        else:
            weight[:] = weights[row, 0]

        # Flags act as factors and not as branches, so that the loop vectorises.
        row_error = np.float32(0)
        missing_error = np.float32(0)
        row_weight = np.float32(0)
        missing_weight = np.float32(0)
        for j in range(n_spins):
            residual = np.float32(signs[row, j]) - expected[row, j]
            is_missing = np.float32(missing[row, j])
            error = residual * (residual * np.float32(weight[j] > 0))
            row_error += error
            missing_error += error * is_missing
            row_weight += weight[j]
            missing_weight += weight[j] * is_missing

        sums[0, 0] = sums[0, 0] + row_error - missing_error
        sums[0, 1] += missing_error
        sums[1, 0] = sums[1, 0] + row_weight - missing_weight
        sums[1, 1] += missing_weight
    return sums
