"""Maximum likelihood with the model's moments taken from persistent Markov chains."""

from collections.abc import Callable

import numpy as np

from kiest.models.equilibrium import EquilibriumModel
from kiest.runtime.reporting import count_with_progress
from kiest.runtime.types import Array
from kiest.solvers.mean_field import Estimate, Iteration
from kiest.solvers.spectrum import Spectrum

_BATCH, _DAMPING, _LONGEST_STEP = 50, 0.2, 0.1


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
    precondition = _gaussian_newton(covariance, ridge)

    def model(point: Array) -> EquilibriumModel:
        couplings = point - np.diag(np.diag(point))
        return EquilibriumModel(couplings, np.diag(point) - couplings @ mean, mean)

    point = start.couplings + np.diag(start.fields + start.couplings @ mean)
    halves, sums = (1 + np.eye(n_spins)) / 2, np.zeros((2, n_spins, n_spins))
    noise, converged = max(iteration.tol**2, 1 / (len(states) * _BATCH)), False
    for n_iter in count_with_progress(iteration.max_iter, "step", iteration.verbose):
        model(point).advance(states, 2, rng)
        centred = states - mean
        gradient = covariance - centred.T @ centred / len(states) - ridge * point
        np.fill_diagonal(gradient, -centred.mean(axis=0))
        sums += point, gradient
        step = precondition(gradient)
        length = (halves * gradient * step).sum() / (_curvature(step, centred, ridge) + 1e-30)
        point = point + step * min(
            _DAMPING * min(length, 1), _LONGEST_STEP / (np.abs(step).max() + 1e-30)
        )
        if n_iter % _BATCH == 0 or n_iter == iteration.max_iter:
            average, drift = sums / ((n_iter - 1) % _BATCH + 1)
            sums[:] = 0
            if converged := (halves * drift * precondition(drift)).sum() < noise * halves.sum():
                break
    fitted = model(average)
    return Estimate(fitted.couplings, fitted.intercept, start.valid, n_iter, bool(converged))


def _gaussian_newton(covariance: Array, ridge: float) -> Callable[[Array], Array]:
    """Return (C ⊗ C)⁻¹ among matrices with a zero diagonal; the diagonal holds the fields."""
    identity = np.eye(len(covariance))
    inverse = Spectrum(covariance + np.sqrt(ridge) * identity).solve(identity)
    diagonal = np.linalg.pinv(inverse**2, hermitian=True)

    def precondition(gradient: Array) -> Array:
        step = inverse @ (gradient - np.diag(np.diag(gradient))) @ inverse
        step -= (inverse * (diagonal @ np.diag(step))) @ inverse
        np.fill_diagonal(step, inverse @ np.diag(gradient))
        return (step + step.T) / 2

    return precondition


def _curvature(step: Array, centred: Array, ridge: float) -> float:
    """Return the second derivative of the loss along a step, as the chains show it."""
    pairs = step - np.diag(np.diag(step))
    energies = ((centred @ pairs / 2 + np.diag(step)) * centred).sum(axis=1)
    return float(energies.var() + ridge * (pairs**2).sum() / 2)
