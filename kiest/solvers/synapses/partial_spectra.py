"""The part of each cross-spectrum that the other units account for, at one frequency.

Let S be the matrix of cross-spectra, R a diagonal ridge, and P the inverse of S + R. The part of
S_ij that no other unit accounts for is the partial cross-spectrum

    S_ij|rest = -P_ij / (P_ii P_jj - |P_ij|²).

A regression also fits noise. Each unit k that it uses reproduces the share h_k ν_k of any spectrum,
synapse and all. Here h_k = 1 - R_kk P_kk is the unit's leverage, and ν_k is the variance of the
noise in its spectra with the two units. The sum of those shares is the leak, and the prediction is

    S_ij - S_ij|rest / (1 - leak).
"""

import numpy as np

from kiest.runtime.cholesky import invert_upper
from kiest.runtime.jit import kernel
from kiest.runtime.types import Array

_MOST_LEAK = 0.5  # Beyond this, the correction would be mostly noise.


def explained_by_others(
    cross: Array, own: Array, ridge: Array, noise: Array, is_used: Array
) -> Array:
    """Return the prediction for each pair i < j, or 0 if either unit is not used.

    ``cross`` lists the pairs, and ``noise`` is a symmetric matrix with zeros on its diagonal.
    """
    matrix = np.zeros((len(own), len(own)), np.complex64)
    _fill_upper(cross, own + ridge, is_used, matrix)
    invert_upper(matrix)
    leverage = (1 - ridge * matrix.diagonal().real) * is_used
    explained = np.zeros_like(cross)
    _subtract_partial(cross, matrix, leverage, noise, is_used, explained)
    return explained


@kernel
def _fill_upper(cross: Array, own: Array, is_used: Array, matrix: Array) -> None:
    pair = 0
    for i in range(len(own)):
        matrix[i, i] = own[i]
        for j in range(i + 1, len(own)):
            matrix[i, j] = cross[pair] if is_used[i] and is_used[j] else 0
            pair += 1


@kernel
def _subtract_partial(
    cross: Array, precision: Array, leverage: Array, noise: Array, is_used: Array, explained: Array
) -> None:
    n_units = len(precision)
    diagonal = np.empty(n_units)
    leak_of_unit = np.zeros(n_units)
    for i in range(n_units):
        diagonal[i] = precision[i, i].real
        for k in range(n_units):
            leak_of_unit[i] += noise[i, k] * leverage[k]
    pair = 0
    for i in range(n_units):
        for j in range(i + 1, n_units):
            if is_used[i] and is_used[j]:
                # The two units are not used to predict their own pair.
                by_the_pair = noise[i, j] * (leverage[i] + leverage[j])
                leak = min((leak_of_unit[i] + leak_of_unit[j] - by_the_pair) / 2, _MOST_LEAK)
                between = precision[i, j]
                determinant = diagonal[i] * diagonal[j] - between.real**2 - between.imag**2
                explained[pair] = cross[pair] + between * (1 / (determinant * (1 - leak)))
            pair += 1
