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


def row_of_pair(first: Array, second: Array, n_units: int) -> Array:
    """Return the place of pairs first < second in the list of all the pairs."""
    rows: Array = first * (2 * n_units - first - 3) // 2 + second - 1
    return rows


def explain_by_others(
    cross: Array,
    units: Array,
    own: Array,
    ridge: Array,
    noise: Array,
    is_used: Array,
    explained: Array,
) -> None:
    """Write the prediction of each pair of some ``units`` to ``explained``, if both are used.

    That and ``cross`` list the pairs of the whole network. The other arrays are of these units.
    ``noise`` is a symmetric matrix with zeros on its diagonal.
    """
    n_all_units = int(np.sqrt(2 * len(cross))) + 1
    units, own, ridge = units[is_used], own[is_used], ridge[is_used]
    starts = row_of_pair(units, np.zeros_like(units), n_all_units)
    matrix = np.zeros((len(units), len(units)), np.complex64)
    _fill_upper(cross, starts, units, matrix)
    np.fill_diagonal(matrix, own + ridge)
    invert_upper(matrix)
    diagonal = matrix.diagonal().real.copy()
    leverage = np.zeros(len(noise), np.float32)
    leverage[is_used] = 1 - ridge * diagonal
    leaks = np.stack([leverage, noise @ leverage])
    places = np.flatnonzero(is_used)
    _subtract_partial(cross, starts, units, matrix, diagonal, leaks, noise, places, explained)


@kernel
def _fill_upper(cross: Array, starts: Array, units: Array, matrix: Array) -> None:
    """The pair of the units i and j is ``cross[starts[i] + units[j]]``."""
    for i in range(len(units)):
        for j in range(np.uint64(i + 1), np.uint64(len(units))):
            matrix[i, j] = cross[np.uint64(starts[i] + units[j])]


@kernel
def _subtract_partial(
    cross: Array,
    starts: Array,
    units: Array,
    precision: Array,
    diagonal: Array,
    leaks: Array,
    noise: Array,
    places: Array,
    explained: Array,
) -> None:
    """``leaks`` has a row of h and one of Σ_k h_k ν_k. Each unit has its place in that and in ν."""
    for i in range(len(units)):
        a = places[i]
        for j in range(np.uint64(i + 1), np.uint64(len(units))):
            b = np.uint64(places[j])
            # The two units are not used to predict their own pair.
            by_the_pair = noise[a, b] * (leaks[0, a] + leaks[0, b])
            leak = min((leaks[1, a] + leaks[1, b] - by_the_pair) / 2, _MOST_LEAK)
            between = precision[i, j]
            determinant = diagonal[i] * diagonal[j] - between.real**2 - between.imag**2
            pair = np.uint64(starts[i] + units[j])
            explained[pair] = cross[pair] + between * (1 / (determinant * (1 - leak)))
