"""The priors of a correlogram's smooth background, from nearly flat to very rough.

The background f, on the log of the rate, is a Gaussian process with the precision

    Q = Aᵀ diag(1 / variance) A,    A = κ² - Δ,

where Δ takes second differences. With a constant variance this is Matérn's process of order 3/2.
Q has only five diagonals, so a fit takes time in proportion to the number of lags. Synchrony,
ripples and faults of sorting all lie near lag 0, so the variance may also be larger there.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS

# The standard deviations of the background. Each is so near the next that none is missed.
OVERALL_LEVELS = 0.015, 0.045, 0.12, 0.3, 0.75, 1.9, 4.5
# The further standard deviation of the curvature at lag 0, for a step of one millisecond.
CENTRAL_LEVELS = 0.0, 0.15, 0.6, 0.6
# Units on one electrode lose and gain spikes around a collision, which leaves lumps as narrow as a
# bin. So the last level is also ragged: each bin has noise of its own, whose standard deviation is
# largest at the lag below. At lag 0 it is zero, so that the hole itself must be real.
_RAGGED_LEVELS = 0.0, 0.0, 0.0, 0.3
_MOST_RAGGED_AT = 2.0  # Milliseconds.

N_CENTRAL = len(CENTRAL_LEVELS)
N_OVERALL = len(OVERALL_LEVELS)
N_ROUGHNESSES = N_OVERALL * N_CENTRAL


class Roughnesses(NamedTuple):
    """The prior of each roughness. They are numbered ``overall * N_CENTRAL + central``.

    Attributes
    ----------
    bands
        ``[r, d, k]`` is the entry of Q in row k and column k - d, for d = 0, 1 and 2.
    log_determinants
        The logarithm of the determinant of each Q.
    ragged
        The variance of each bin's own noise, on the log of the rate.
    """

    bands: Array
    log_determinants: Array
    ragged: Array


def _kappa(lags: Array) -> float:
    return float(np.sqrt(3) * (lags[1] - lags[0]) / BELIEFS.background_time)


def cosine_variances(lags: Array) -> Array:
    """Return the variance along each cosine of a background with the overall level 1.

    The cosines of the discrete cosine transform are the eigenvectors of A.
    """
    kappa = _kappa(lags)
    eigenvalues = kappa**2 + 2 - 2 * np.cos(np.pi * np.arange(len(lags)) / len(lags))
    variances: Array = 4 * kappa**3 / eigenvalues**2
    return variances


def make_roughnesses(lags: Array) -> Roughnesses:
    """Return the priors on evenly spaced lags, in milliseconds."""
    step = lags[1] - lags[0]
    kappa = _kappa(lags)
    n_neighbours = np.r_[1, np.full(len(lags) - 2, 2), 1]
    diagonal = kappa**2 + n_neighbours
    beside = np.full(len(lags), -1.0)
    operator = sparse.diags_array([beside[1:], diagonal, beside[1:]], offsets=[-1, 0, 1])
    log_det_operator = 2 * np.log(linalg.cholesky_banded([beside, diagonal])[1]).sum()

    bands = []
    log_determinants = []
    for overall in OVERALL_LEVELS:
        for central in CENTRAL_LEVELS:
            near_zero = central**2 * step**3 * np.exp(-2 * np.abs(lags) / BELIEFS.synchrony_reach)
            variance = 4 * kappa**3 * overall**2 + near_zero
            precision = operator @ sparse.diags_array(1 / variance) @ operator
            bands.append([np.pad(precision.diagonal(d), (d, 0)) for d in range(3)])
            log_determinants.append(2 * log_det_operator - np.log(variance).sum())
    x = np.abs(lags) / _MOST_RAGGED_AT
    ragged = np.outer(_RAGGED_LEVELS, x * np.exp(1 - x)) ** 2
    return Roughnesses(np.array(bands), np.array(log_determinants), np.tile(ragged, (N_OVERALL, 1)))
