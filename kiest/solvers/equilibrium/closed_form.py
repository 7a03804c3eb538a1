"""Six approximations to the couplings and fields, in closed form.

Each takes the means m, the covariance C, and ``min_proba``, a floor on the probability of a pair's
joint state. Those that need no floor ignore it. Each returns the couplings J and the fields h.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from kiest.runtime.types import Array
from kiest.solvers.spectrum import Spectrum

Formula: TypeAlias = Callable[[Array, Array, float], tuple[Array, Array]]


def naive(mean: Array, covariance: Array, min_proba: float) -> tuple[Array, Array]:
    """Return J = -C⁻¹ off the diagonal, and h = atanh m - J m."""
    couplings = -_off_diagonal_inverse(covariance)
    return couplings, np.arctanh(mean) - couplings @ mean


def tap(mean: Array, covariance: Array, min_proba: float) -> tuple[Array, Array]:
    """Solve the TAP equations, which are of second order in J.

    Where the first has no real root, J is taken at the vertex of the parabola::

        (C⁻¹)_ij = -J_ij - 2 J_ij² m_i m_j
        h_i      = atanh m_i - Σ_j J_ij m_j + m_i Σ_j J_ij² (1 - m_j²)
    """
    inverse = _off_diagonal_inverse(covariance)
    x = 8 * np.outer(mean, mean) * inverse  # The discriminant is 1 - x.
    denominators = np.where(x < 1, 1 + np.sqrt(np.abs(1 - x)), x)
    couplings = -2 * inverse / denominators
    onsager_term = mean * (couplings**2 @ (1 - mean**2))
    return couplings, np.arctanh(mean) - couplings @ mean + onsager_term


def independent_pair(mean: Array, covariance: Array, min_proba: float) -> tuple[Array, Array]:
    """Solve each pair exactly, as if it were alone.

    With L(a, b) = log[P(s_i = a, s_j = b) / P(s_i = a) P(s_j = b)]::

        J_ij = Σ_ab a b L(a, b) / 4
        h_i  = atanh m_i + Σ_j Σ_ab a L(a, b) / 4
    """
    up_up = _log_pair_ratio(mean, covariance, min_proba, 1, 1)
    up_down = _log_pair_ratio(mean, covariance, min_proba, 1, -1)
    down_up = _log_pair_ratio(mean, covariance, min_proba, -1, 1)
    down_down = _log_pair_ratio(mean, covariance, min_proba, -1, -1)
    couplings = _off_diagonal(up_up + down_down - up_down - down_up) / 4
    field_shifts = (up_up + up_down - down_up - down_down) / 4
    np.fill_diagonal(field_shifts, 0)
    return couplings, np.arctanh(mean) + field_shifts.sum(axis=1)


def low_rate(mean: Array, covariance: Array, min_proba: float) -> tuple[Array, Array]:
    """Take the independent pairs to first order in the rate of each spin's rarer state.

    The spins are first flipped so that +1 is the rarer state. With L as in ``independent_pair``::

        J_ij = L(+1, +1) / 4
        h_i  = atanh m_i + Σ_j J_ij - Σ_{j ≠ i} C_ij / (4 (1 + m_i))
    """
    signs = np.where(mean > 0, -1, 1)
    pair_signs = np.outer(signs, signs)
    mean = signs * mean
    covariance = pair_signs * covariance

    couplings = _off_diagonal(_log_pair_ratio(mean, covariance, min_proba, 1, 1)) / 4
    correction = _off_diagonal(covariance).sum(axis=1) / (4 * (1 + mean))
    fields = np.arctanh(mean) + couplings.sum(axis=1) - correction
    return pair_signs * couplings, signs * fields


def bethe(mean: Array, covariance: Array, min_proba: float) -> tuple[Array, Array]:
    """Solve independent pairs whose covariances c are those that C⁻¹ implies on a tree.

    On a tree, (C⁻¹)_ij = -c_ij / (V_ij - c_ij²), where V_ij = (1 - m_i²) (1 - m_j²).
    """
    inverse = _off_diagonal_inverse(covariance)
    variance_products = np.outer(1 - mean**2, 1 - mean**2)
    root = np.sqrt(1 + 4 * variance_products * inverse**2)
    pair_covariance = -2 * inverse * variance_products / (1 + root)
    return independent_pair(mean, pair_covariance, min_proba)


def sessak_monasson(mean: Array, covariance: Array, min_proba: float) -> tuple[Array, Array]:
    """Add the loops of naive mean field to the independent pairs, less what both of them count.

    J_ij = J_ij^pair - (C⁻¹)_ij - C_ij / (V_ij - C_ij²), where V_ij = (1 - m_i²) (1 - m_j²). The
    fields are those of ``bethe``, shifted so that h + J m stays the same.
    """
    variance_products = np.outer(1 - mean**2, 1 - mean**2)
    pair_covariance = _off_diagonal(covariance)
    determinants = np.maximum(variance_products - pair_covariance**2, min_proba * variance_products)
    counted_twice = pair_covariance / determinants
    pair_couplings, _ = independent_pair(mean, covariance, min_proba)
    couplings = pair_couplings - _off_diagonal_inverse(covariance) - counted_twice

    bethe_couplings, bethe_fields = bethe(mean, covariance, min_proba)
    return couplings, bethe_fields + (bethe_couplings - couplings) @ mean


FORMULAS: dict[str, Formula] = {
    "naive": naive,
    "tap": tap,
    "independent_pair": independent_pair,
    "low_rate": low_rate,
    "sessak_monasson": sessak_monasson,
    "bethe": bethe,
}


def shrunk(covariance: Array, n_rows: float, alpha: float) -> Array:
    """Shrink the covariances between spins as a Gaussian prior would at weak coupling.

    C_ij is multiplied by √(r_i r_j), where r_i = I_i / (I_i + alpha) and I_i = n_rows C_ii².
    """
    variances = np.diag(covariance)
    information = n_rows * variances**2
    factors = np.sqrt(information / (information + alpha))
    result = _off_diagonal(covariance * np.outer(factors, factors))
    np.fill_diagonal(result, variances)
    return result


def _log_pair_ratio(mean: Array, covariance: Array, min_proba: float, a: int, b: int) -> Array:
    """Return log[P(s_i = a, s_j = b) / P(s_i = a) P(s_j = b)] for every pair."""
    if_independent = np.outer(1 + a * mean, 1 + b * mean) / 4
    joint = if_independent + a * b * covariance / 4
    # The floor must not make a state that was never seen look more common than by chance.
    floor = np.minimum(min_proba, if_independent)
    log_ratio: Array = np.log(np.maximum(joint, floor) / if_independent)
    return log_ratio


def _off_diagonal(matrix: Array) -> Array:
    """Return the symmetric part of a matrix, with zeros on the diagonal."""
    symmetric: Array = (matrix + matrix.T) / 2
    np.fill_diagonal(symmetric, 0)
    return symmetric


def _off_diagonal_inverse(covariance: Array) -> Array:
    return _off_diagonal(Spectrum(covariance).solve(np.eye(len(covariance))))
