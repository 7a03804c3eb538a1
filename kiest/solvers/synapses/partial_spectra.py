"""The part of each cross-spectrum that the other units account for, at one frequency.

Let S be the matrix of cross-spectra, and P its inverse. The part of S_ij that no other unit
accounts for is the partial cross-spectrum

    S_ij|rest = -P_ij / (P_ii P_jj - |P_ij|²).
"""

import numpy as np

from kiest.runtime.cholesky import invert_upper
from kiest.runtime.jit import kernel
from kiest.runtime.types import Array


def explained_by_others(cross: Array, own: Array, leak: Array, is_used: Array) -> Array:
    """Return S_ij - S_ij|rest / (1 - leak) for each pair i < j, or 0 if either unit is not used."""
    matrix = np.zeros((len(own), len(own)), np.complex64)
    _fill_upper(cross, own, is_used, matrix)
    invert_upper(matrix)
    explained = np.zeros_like(cross)
    _subtract_partial(cross, matrix, leak, is_used, explained)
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
    cross: Array, precision: Array, leak: Array, is_used: Array, explained: Array
) -> None:
    diagonal = np.empty(len(precision))
    for i in range(len(diagonal)):
        diagonal[i] = precision[i, i].real
    pair = 0
    for i in range(len(diagonal)):
        for j in range(i + 1, len(diagonal)):
            if is_used[i] and is_used[j]:
                between = precision[i, j]
                determinant = diagonal[i] * diagonal[j] - between.real**2 - between.imag**2
                explained[pair] = cross[pair] + between * (1 / (determinant * (1 - leak[pair])))
            pair += 1
