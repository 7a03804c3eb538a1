"""A model of every spin's Hessian that keeps no matrix for each: the inputs' shared covariance."""

import numpy as np

from kiest.runtime.types import Array
from kiest.solvers.regression.optimisers.shared_curvature_kernels import (
    centre_gradient,
    uncentre_step,
)
from kiest.solvers.regression.problem import Problem

_TINY = 1e-300  # It only keeps divisors from being zero.
# The measured diagonal is a difference, which rounding can take to zero or below. It is held to at
# least this share of the shared one.
_MIN_DIAGONAL_SHARE = 1e-12


class SharedCurvature:
    """The Hessians that hold if all rows have the same curvature, with a corrected diagonal.

    Centring the inputs separates the intercept, whose second derivative is the lane's total
    ``curvature``, from the couplings, whose Hessian is then curvature · covariance + ridge.

    With rare spikes, the rows in which a source is active may have far more or less curvature than
    the rest. Given ``curvature_sums`` = Σ curvature · s, of shape (size, 16), each lane centres its
    inputs on their mean m under those weights. It also scales them so that the diagonal is the true
    one, curvature · (1 - m²) + ridge.
    """

    def __init__(
        self, problem: Problem, curvature: Array, ridge: float, curvature_sums: Array | None
    ) -> None:
        self.covariance_model = problem.covariance_model
        self.curvature = curvature
        self.ridge = ridge
        if curvature_sums is None:
            self.mean = problem.mean.reshape(-1, 1)
            self.scale = np.ones((1, 1))
        else:
            self.mean = curvature_sums[:-1] / np.maximum(curvature_sums[-1], _TINY)
            shared_diagonal = np.outer(np.diag(problem.covariance), curvature)
            true_diagonal = np.maximum(
                curvature * (1 - self.mean**2), _MIN_DIAGONAL_SHARE * shared_diagonal
            )
            ratio = (shared_diagonal + ridge + _TINY) / (true_diagonal + ridge + _TINY)
            self.scale = np.sqrt(ratio)

    def solve(self, gradient: Array, free: Array) -> Array:
        """Apply the inverse to a gradient, (size, 16), with at most two matrix products."""
        centred = np.empty_like(gradient[:-1])
        centre_gradient(gradient, self.mean, self.scale, free, centred)
        couplings = self.covariance_model.solve(centred, self.curvature, self.ridge)
        centred_intercept = gradient[-1] / self.curvature
        step = np.empty(free.shape)
        uncentre_step(couplings, centred_intercept, self.mean, self.scale, free, step)
        return step

    def variances(self) -> Array:
        """Return the diagonal of the inverse for the couplings, of shape (n_inputs, 16)."""
        shared_variances = self.covariance_model.inverse_diagonal(self.curvature, self.ridge)
        variances: Array = self.scale**2 * shared_variances
        return variances
