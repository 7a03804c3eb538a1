"""Maximum likelihood with the model's moments taken from persistent Markov chains.

The parameters form one symmetric matrix θ, and so do gradients and steps. With δs = s - m, its
diagonal holds the fields of the centred spins::

    log P(s) = Σ_i θ_ii δs_i + Σ_{i<j} θ_ij δs_i δs_j - log Z
"""

from collections.abc import Callable

import numpy as np

from kiest.models.equilibrium import EquilibriumModel
from kiest.runtime.progress import count_with_progress
from kiest.runtime.types import Array
from kiest.solvers.mean_field import Estimate, Iteration
from kiest.solvers.spectrum import Spectrum

# The chains get this many heat-bath sweeps between steps.
_SWEEPS_PER_STEP = 2
# The test of convergence and the result each use a mean over this many steps.
_STEPS_PER_BATCH = 50
# A step goes at most this share of the way to the minimum along it, and moves no parameter by
# more than the limit.
_DAMPING = 0.2
_MAX_MOVE = 0.1
# This keeps divisions finite for a step of zero.
_TINY = 1e-30


def fit_by_sampling(
    mean: Array,
    covariance: Array,
    ridge: float,
    start: Estimate,
    iteration: Iteration,
    states: Array,
    rng: np.random.Generator,
) -> Estimate:
    """Maximise the mean log-likelihood less ridge · Σ_{i<j} J_ij² / 2, with chains at ``states``.

    The steps are Newton's for Gaussian data, shortened by the curvature that the chains show. The
    result is the mean over a batch of steps whose mean gradient is within sampling noise of zero.
    """
    n_spins = len(mean)
    n_chains = len(states)
    precondition = _gaussian_newton(covariance, ridge)
    # Sampling noise alone leaves about 1 / n_samples of the Newton decrement for each parameter.
    n_parameters = n_spins * (n_spins + 1) / 2
    noise = max(iteration.tol**2, 1 / (n_chains * _STEPS_PER_BATCH))
    max_decrement = noise * n_parameters

    point = start.couplings + np.diag(start.fields + start.couplings @ mean)
    point_sum = np.zeros((n_spins, n_spins))
    gradient_sum = np.zeros((n_spins, n_spins))
    batch_size = 0
    converged = False
    for n_iter in count_with_progress(iteration.max_iter, "step", iteration.verbose):
        _model_at(point, mean).advance(states, _SWEEPS_PER_STEP, rng)
        centred = states - mean
        gradient = covariance - centred.T @ centred / n_chains - ridge * point
        np.fill_diagonal(gradient, -centred.mean(axis=0))
        point_sum += point
        gradient_sum += gradient
        batch_size += 1

        step = precondition(gradient)
        point = point + step * _step_length(step, gradient, centred, ridge)

        if batch_size == _STEPS_PER_BATCH or n_iter == iteration.max_iter:
            mean_point = point_sum / batch_size
            mean_gradient = gradient_sum / batch_size
            converged = bool(_dot(mean_gradient, precondition(mean_gradient)) < max_decrement)
            if converged:
                break
            point_sum[:] = 0
            gradient_sum[:] = 0
            batch_size = 0

    model = _model_at(mean_point, mean)
    return Estimate(model.couplings, model.intercept, start.valid, n_iter, converged)


def _model_at(point: Array, mean: Array) -> EquilibriumModel:
    couplings = _without_diagonal(point)
    return EquilibriumModel(couplings, np.diag(point) - couplings @ mean, mean)


def _gaussian_newton(covariance: Array, ridge: float) -> Callable[[Array], Array]:
    """Return the function that turns a gradient G into the Newton step for Gaussian data.

    With P = (C + √ridge I)⁻¹, the fields' step is P diag(G). The couplings' step is P (G - Λ) P,
    where the diagonal Λ is chosen so that this has zeros on its own diagonal.
    """
    identity = np.eye(len(covariance))
    precision = Spectrum(covariance + np.sqrt(ridge) * identity).solve(identity)
    # The diagonal of P Λ P is the elementwise square of P times the diagonal of Λ.
    diagonal_to_multipliers = np.linalg.pinv(precision**2, hermitian=True)

    def precondition(gradient: Array) -> Array:
        step = precision @ _without_diagonal(gradient) @ precision
        multipliers = diagonal_to_multipliers @ np.diag(step)
        step -= (precision * multipliers) @ precision
        np.fill_diagonal(step, precision @ np.diag(gradient))
        symmetric_step: Array = (step + step.T) / 2
        return symmetric_step

    return precondition


def _step_length(step: Array, gradient: Array, centred: Array, ridge: float) -> float:
    """Return the factor by which to scale a Newton step."""
    length_to_minimum = _dot(gradient, step) / (_curvature(step, centred, ridge) + _TINY)
    max_length = _MAX_MOVE / (float(np.abs(step).max()) + _TINY)
    return min(_DAMPING * min(length_to_minimum, 1), max_length)


def _curvature(step: Array, centred: Array, ridge: float) -> float:
    """Return the second derivative of the loss along a step, as the chains show it.

    That of log Z is the variance, over the chains, of the change in their log weights.
    """
    coupling_step = _without_diagonal(step)
    changes = ((centred @ coupling_step / 2 + np.diag(step)) * centred).sum(axis=1)
    return float(changes.var() + ridge * (coupling_step**2).sum() / 2)


def _dot(left: Array, right: Array) -> float:
    """Return the dot product over the parameters. Each coupling is in the matrices twice."""
    weights = (1 + np.eye(len(left))) / 2
    return float((weights * left * right).sum())


def _without_diagonal(matrix: Array) -> Array:
    result = matrix.copy()
    np.fill_diagonal(result, 0)
    return result
