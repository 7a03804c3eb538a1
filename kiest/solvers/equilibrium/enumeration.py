"""Exact maximum likelihood, by Newton steps on sums over all 2^N states."""

import numpy as np

from kiest.runtime.reporting import count_with_progress
from kiest.runtime.types import Array
from kiest.solvers.equilibrium.kernels import walsh_transform
from kiest.solvers.mean_field import Estimate, Iteration

MOST_SPINS = 20


def fit_exactly(
    mean: Array, covariance: Array, ridge: float, start: Estimate, iteration: Iteration
) -> Estimate:
    """Maximise the mean log-likelihood less ridge · Σ_{i<j} J_ij² / 2."""
    n_spins = len(mean)
    i, j = np.triu_indices(n_spins, 1)
    # A product of spins is named by a bit mask, and two products multiply by exclusive or.
    masks = np.r_[1 << np.arange(n_spins), (1 << i) | (1 << j)]
    target = np.r_[mean, covariance[i, j] + mean[i] * mean[j]]
    penalty = np.r_[np.zeros(n_spins), np.full(len(i), ridge)]

    def evaluate(point: Array) -> tuple[float, Array]:
        weights = np.zeros(2**n_spins)
        weights[masks] = point
        walsh_transform(weights)
        top = weights.max()
        weights = np.exp(weights - top)
        walsh_transform(weights)
        loss = top + np.log(weights[0]) - point @ target + 0.5 * penalty @ point**2
        return loss, weights / weights[0]

    point = np.r_[start.fields, start.couplings[i, j]]
    loss, moments = evaluate(point)
    for n_iter in count_with_progress(iteration.max_iter, "step", iteration.verbose):  # noqa: B007
        model = moments[masks]
        hessian = (
            moments[masks[:, None] ^ masks] - np.outer(model, model) + np.diag(penalty + 1e-12)
        )
        step = np.linalg.solve(hessian, target - model - penalty * point)
        converged = bool(np.abs(step).max(initial=0) < max(iteration.tol, 1e-9))
        while (trial := evaluate(point + step))[0] > loss + 1e-12:
            step /= 2
        point, (loss, moments) = point + step, trial
        if converged:
            break
    couplings = np.zeros((n_spins, n_spins))
    couplings[i, j] = couplings[j, i] = point[n_spins:]
    return Estimate(couplings, point[:n_spins], start.valid, n_iter, converged)
