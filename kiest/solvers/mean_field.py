"""Couplings from means and covariances: naive, TAP and exact mean field.

Here m is the mean of the spins, C their equal-time covariance, and D_ij = cov(s_i(t + 1), s_j(t)).
All three methods solve D_i = a_i J_i C for the couplings J_i on to spin i. They differ in the gain
a_i, which stands for the mean of 1 - tanh² H_i.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import expit

from kiest.models.moments import Moments, resting_field
from kiest.runtime.progress import count_with_progress, progress
from kiest.runtime.types import Array
from kiest.solvers.spectrum import Spectrum

# F (1 - F)² has its local maximum at F = 1/3, where it is 4/27. TAP fails beyond that point.
MAX_TAP_FACTOR = 1 / 3
_MAX_TAP_X = 4 / 27
# An expected count of outcomes up to this size is zero, apart from rounding errors.
_ZERO_COUNT = 1e-9
# Means over a Gaussian field are sums over a grid of this many standard deviations on each side.
_GRID_RANGE = 8
_GRID = np.linspace(-_GRID_RANGE, _GRID_RANGE, 401)
_GRID_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
# The grid resolves tanh H up to this standard deviation of H.
_MAX_FIELD_STD = 15.0
# The status with which ``find_root`` reports that the sign does not change within the bracket.
_INVALID_BRACKET = -1


class Estimate(NamedTuple):
    """Couplings, fields, the spins whose equations have a solution, and how the search ended."""

    couplings: Array
    fields: Array
    valid: Array
    n_iter: int = 1
    converged: bool = True


@dataclass(frozen=True)
class Iteration:
    """When to stop iterating, and whether to show the progress."""

    tol: float
    max_iter: int
    verbose: bool = False


class Response:
    """The moments that say how each spin's next state follows the present ones.

    Attributes
    ----------
    mean, spectrum
        m, and the eigendecomposition of C.
    delayed
        D, for updates at the given rate. A spin with only one outcome has a row of zeros.
    independent_field
        atanh m of the outcomes, which is the field that a spin without couplings would need.
    gain
        1 - m² of the outcomes, which is the gain of naive mean field.
    ridge
        The penalty for each update of a spin.
    """

    def __init__(self, moments: Moments, rate: Array, alpha: float) -> None:
        self.mean, covariance = moments.equal_time()
        self.spectrum = Spectrum(covariance)
        n_up, n_down = moments.outcomes(rate)
        has_both_outcomes = np.minimum(n_up, n_down) > _ZERO_COUNT
        self.delayed = moments.delayed(rate) * has_both_outcomes[:, None]
        self.independent_field = resting_field(n_up, n_down)
        self.gain = np.cosh(self.independent_field) ** -2.0
        self.ridge = alpha / (rate * moments.duration)

    def couplings(self, gain: Array) -> Array:
        """Solve J_i (gain_i C + ridge) = D_i."""
        return self.spectrum.solve(self.delayed.T, gain, self.ridge).T


def naive(response: Response) -> Estimate:
    """Return J_i = D_i C⁻¹ / (1 - m_i²), with the fields h = atanh m - J m."""
    couplings = response.couplings(response.gain)
    fields = response.independent_field - couplings @ response.mean
    return Estimate(couplings, fields, valid=response.gain > 0)


def tap(response: Response, iteration: Iteration | None) -> Estimate:
    """Correct naive mean field to second order in the couplings.

    F comes from the formula for the cubic's root, or by iteration if ``iteration`` is given::

        F_i (1 - F_i)² = x_i = (1 - m_i²) Σ_j (J_ij^naive)² (1 - m_j²)
        J_ij = J_ij^naive / (1 - F_i)
        h_i  = atanh m_i - Σ_j J_ij m_j + m_i Σ_j J_ij² (1 - m_j²)
    """
    naive_couplings = response.couplings(response.gain)
    variances = 1 - response.mean**2
    x = response.gain * (naive_couplings**2 @ variances)
    if iteration is None:
        factor, valid = tap_factor(x)
        n_iter = 1
        converged = True
    else:
        factor, n_iter, converged = _iterate_tap_factor(x, iteration)
        valid = factor < MAX_TAP_FACTOR

    couplings = naive_couplings / (1 - factor[:, None])
    onsager_term = np.tanh(response.independent_field) * (couplings**2 @ variances)
    fields = response.independent_field - couplings @ response.mean + onsager_term
    return Estimate(couplings, fields, valid, n_iter, converged)


def tap_factor(x: Array) -> tuple[Array, Array]:
    """Return the root of F (1 - F)² = x in [0, 1/3], or 1/3, and whether there is such a root.

    The root is F = (4/3) sin²(arcsin(√(27 x / 4)) / 3).
    """
    angle = np.arcsin(np.sqrt(np.minimum(27 * x / 4, 1)))
    factor = 4 / 3 * np.sin(angle / 3) ** 2
    return factor, x <= _MAX_TAP_X


def _iterate_tap_factor(x: Array, iteration: Iteration) -> tuple[Array, int, bool]:
    """Repeat F = x / (1 - F)². Return F, the number of steps, and whether it has converged."""
    factor = np.zeros(len(x))
    for n_iter in count_with_progress(iteration.max_iter, "step", iteration.verbose):
        previous = factor
        factor = np.minimum(x / (1 - factor) ** 2, MAX_TAP_FACTOR)
        if np.abs(factor - previous).max() <= iteration.tol:
            return factor, n_iter, True
    return factor, iteration.max_iter, False


def exact(response: Response, iteration: Iteration) -> Estimate:
    """Solve the equations of a Gaussian field H_i, with the mean u_i and the variance σ_i².

    For each spin, this is a search for the σ_i that its own couplings reproduce::

        m_i  = E[tanh H_i]
        J_i  = D_i C⁻¹ / E[1 - tanh² H_i]
        σ_i² = J_i C J_iᵀ
    """
    eigenvalues = response.spectrum.values
    # In the eigenvectors v_k of C, J C Jᵀ = Σ_k λ_k (D v_k)² / (gain λ_k + ridge)².
    numerators = (response.delayed @ response.spectrum.vectors) ** 2 * eigenvalues

    def std_mismatch(std: Array, spins: Array) -> Array:
        spins = spins.astype(int)  # find_root converts its arguments to floats.
        _, gain = _gaussian_field(std, response.independent_field[spins])
        denominators = gain[..., None] * eigenvalues + response.ridge[spins][..., None]
        implied_std: Array = np.sqrt((numerators[spins] / denominators**2).sum(axis=-1))
        return std - implied_std

    with progress(iteration.max_iter, "step", iteration.verbose) as advance:
        root = find_root(
            std_mismatch,
            (0.0, _MAX_FIELD_STD),
            args=(np.arange(len(numerators)),),
            tolerances={"xatol": iteration.tol},
            maxiter=iteration.max_iter,
            callback=lambda _: advance(),
        )
    # A spin with no solution gets σ = 0, which is naive mean field.
    valid = root.status != _INVALID_BRACKET
    std = np.where(valid, root.x, 0)

    field_mean, gain = _gaussian_field(std, response.independent_field)
    couplings = response.couplings(gain)
    return Estimate(
        couplings,
        fields=field_mean - couplings @ response.mean,
        valid=valid,
        n_iter=max(1, int(root.nit.max())),
        converged=bool(root.success[valid].all()),
    )


def _gaussian_field(std: Array, independent_field: Array) -> tuple[Array, Array]:
    """Return the mean of a Gaussian H for which E[tanh H] = m, and its gain E[1 - tanh² H]."""
    # By symmetry, +1 can be taken as the rarer outcome, whose probability keeps its digits.
    negative_field = -np.abs(independent_field)
    target = expit(2 * negative_field)
    bracket = (negative_field - _GRID_RANGE * std - 1, 1.0)
    mean = find_root(_log_ratio_to_target, bracket, args=(std, target)).x

    p_up = _proba_up_on_grid(mean, std)
    gain = 4 * (p_up * (1 - p_up)) @ _GRID_WEIGHTS
    return np.where(independent_field > 0, -mean, mean), gain


def _log_ratio_to_target(mean: Array, std: Array, target: Array) -> Array:
    """Return log(E[P(+1)] / target) under a Gaussian field."""
    log_ratio: Array = np.log(_proba_up_on_grid(mean, std) @ _GRID_WEIGHTS / target)
    return log_ratio


def _proba_up_on_grid(mean: Array, std: Array) -> Array:
    p_up: Array = expit(2 * (mean[..., None] + std[..., None] * _GRID))
    return p_up
