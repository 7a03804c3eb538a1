"""One likelihood-ratio test for each pair of units, over all their states."""

import numpy as np

from kiest.runtime.types import Array
from kiest.solvers.p_values import chi_square_to_z
from kiest.solvers.potts.objective import contrasts
from kiest.solvers.potts.problem import COUPLING_PER_PARAMETER, PottsProblem
from kiest.solvers.regression.inference.significance import assess_groups, correct_for_continuity
from kiest.solvers.regression.problem import Settings, Solution


def assess_pairs(
    problem: PottsProblem, parameters: Array, settings: Settings
) -> tuple[Array, Array]:
    """Return for each pair the root mean square of its couplings' errors, and the size of its z.

    The ratio is compared with χ² for (the target's states - 1) · (the source's states - 1) degrees
    of freedom, once it has been divided by ``PottsObjective.ratio_inflation``.
    """
    groups = problem.groups()
    tests = assess_groups(problem, parameters, groups, settings)
    degrees = problem.n_state_pairs(less=1)
    couplings = problem.couplings_by_place(tests.estimates).reshape(*degrees.shape, -1)
    z = chi_square_to_z(correct_for_continuity(tests.ratios, couplings), degrees)

    # The couplings sum to zero over the source's states, so the variance of that sum is left out.
    n_places = problem.sources.shape[1]
    is_free = problem.free[:, groups].reshape(*degrees.shape, -1, n_places)
    covariances = tests.covariances.reshape(*is_free.shape, -1, n_places)
    total_variance = np.einsum("ijkaka,ijka->ij", covariances, is_free)
    of_sums = np.einsum("ijkakb,ijka,ijkb->ij", covariances, is_free, is_free)
    variance = total_variance - of_sums / np.maximum(is_free.sum(axis=3).max(axis=2), 1)
    mean_variance = np.abs(variance) / problem.n_state_pairs()
    errors = COUPLING_PER_PARAMETER * np.sqrt(mean_variance)
    return np.where(degrees > 0, errors, np.inf), z * (degrees > 0)


def approximate_z(problem: PottsProblem, fit: Solution, ridge: float) -> Array:
    """Return each pair's z by Wald's test, as if all the rows of a target had one curvature F.

        χ² = Σ_km F_km θ_kᵀ P θ_m

    θ_k holds a source's couplings to field k, and P is the covariance of its states that the other
    sources leave. F is the covariance of the target's states, scaled to the curvature of the fit.
    """
    n_units, n_places = problem.sources.shape
    penalty = ridge / fit.curvature.mean() * np.eye(n_units * n_places)
    precision = np.linalg.inv(problem.covariance + penalty)
    by_source = precision.reshape(n_units, n_places, n_units, n_places)
    partial_covariances = np.linalg.inv(np.einsum("jajb->jab", by_source))

    shares = np.take_along_axis(problem.shares, problem.targets, axis=1) * (problem.targets >= 0)
    fields = contrasts(shares.shape[1])
    deviations = fields - (shares @ fields)[:, None]
    curvatures = deviations.mT @ (shares[:, :, None] * deviations)
    traces = np.maximum(np.einsum("ikk->i", curvatures), np.finfo(float).eps)
    curvatures *= (fit.curvature / traces)[:, None, None]

    theta = fit.parameters[:, problem.groups()].reshape(n_units, n_units, -1, n_places)
    chi_square = ((curvatures[:, None] @ theta) * (theta @ partial_covariances)).sum(axis=(2, 3))
    degrees = problem.n_state_pairs(less=1)
    return np.asarray(chi_square_to_z(chi_square, degrees) * (degrees > 0))
