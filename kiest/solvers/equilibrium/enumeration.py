"""Exact maximum likelihood, by Newton steps on sums over all 2^N states.

A state is numbered by the bit mask of the spins that are -1, and a product of spins by the mask of
its factors. A Walsh-Hadamard transform then turns the parameters into the log weights of all the
states, and a second turns the weights into the moments of all the products.
"""

import numpy as np

from kiest.runtime.progress import count_with_progress
from kiest.runtime.types import Array
from kiest.solvers.equilibrium.kernels import walsh_transform
from kiest.solvers.mean_field import Estimate, Iteration

# Time and memory double with each spin. This many have about a million states.
MOST_SPINS = 20
# This is added to the Hessian's diagonal, so that the matrix has an inverse without a ridge.
_JITTER = 1e-12
# A smaller tolerance than this is raised to it.
_MIN_TOL = 1e-9
# The line search lets the loss rise by this much, which may be a rounding error.
_LOSS_ROUNDING = 1e-12


class _Likelihood:
    """Minus the penalised mean log-likelihood, as a function of the fields and then the couplings.

    With φ the spins and their products in pairs, the loss of the parameters θ is::

        log Z(θ) - θ · ⟨φ⟩_data + Σ ridges θ² / 2
    """

    def __init__(self, mean: Array, covariance: Array, ridge: float) -> None:
        self.n_spins = len(mean)
        i, j = np.triu_indices(self.n_spins, 1)
        spin_masks = 1 << np.arange(self.n_spins)
        self.masks = np.concatenate([spin_masks, spin_masks[i] | spin_masks[j]])
        self.data_moments = np.concatenate([mean, covariance[i, j] + mean[i] * mean[j]])
        self.ridges = np.concatenate([np.zeros(self.n_spins), np.full(len(i), ridge)])

    def evaluate(self, point: Array) -> tuple[float, Array]:
        """Return the loss, and the model's mean of every product of spins."""
        log_weights = np.zeros(2**self.n_spins)
        log_weights[self.masks] = point
        walsh_transform(log_weights)
        largest = log_weights.max()
        sums = np.exp(log_weights - largest)
        walsh_transform(sums)
        # The empty product comes first, and its sum is that of the weights.
        log_partition = largest + np.log(sums[0])
        loss = log_partition - point @ self.data_moments + 0.5 * self.ridges @ point**2
        return loss, sums / sums[0]

    def newton_step(self, point: Array, moments: Array) -> Array:
        """Solve (cov φ + ridges) step = ⟨φ⟩_data - ⟨φ⟩_model - ridges θ."""
        model_moments = moments[self.masks]
        # Since s² = 1, the masks of two products multiply by exclusive or.
        second_moments = moments[self.masks[:, None] ^ self.masks]
        covariance = second_moments - np.outer(model_moments, model_moments)
        hessian = covariance + np.diag(self.ridges + _JITTER)
        return np.linalg.solve(hessian, self.data_moments - model_moments - self.ridges * point)


def fit_exactly(
    mean: Array, covariance: Array, ridge: float, start: Estimate, iteration: Iteration
) -> Estimate:
    """Maximise the mean log-likelihood less ridge · Σ_{i<j} J_ij² / 2."""
    n_spins = len(mean)
    i, j = np.triu_indices(n_spins, 1)
    likelihood = _Likelihood(mean, covariance, ridge)
    tol = max(iteration.tol, _MIN_TOL)

    point = np.concatenate([start.fields, start.couplings[i, j]])
    loss, moments = likelihood.evaluate(point)
    for n_iter in count_with_progress(iteration.max_iter, "step", iteration.verbose):  # noqa: B007
        step = likelihood.newton_step(point, moments)
        converged = bool(np.abs(step).max(initial=0) < tol)
        new_loss, moments = likelihood.evaluate(point + step)
        while new_loss > loss + _LOSS_ROUNDING:
            step /= 2
            new_loss, moments = likelihood.evaluate(point + step)
        point = point + step
        loss = new_loss
        if converged:
            break

    couplings = np.zeros((n_spins, n_spins))
    couplings[i, j] = point[n_spins:]
    couplings[j, i] = point[n_spins:]
    return Estimate(couplings, point[:n_spins], start.valid, n_iter, converged)
