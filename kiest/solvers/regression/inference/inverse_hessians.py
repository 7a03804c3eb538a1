"""The inverse Hessians of one block, which are the covariances of its parameters."""

import numpy as np

from kiest.runtime.types import Array
from kiest.solvers.regression.objective import WEAK_RIDGE, Objective
from kiest.solvers.regression.problem import Problem

# Before the inversion the diagonal is raised by this share of its largest entry, and by a floor, so
# that a singular Hessian gives huge variances and not an error.
_JITTER = 1e-13
_MIN_JITTER = 1e-30


def objective_for_hessians(problem: Problem, block: slice, ridge: float) -> Objective:
    """Return an objective that is precise enough for its Hessians to be inverted."""
    return Objective(problem, block, ridge, np.float64 if ridge < WEAK_RIDGE else None)


class InverseHessians:
    """The inverse Hessians at a point: exact ones, or with ``use_model`` the shared curvature's.

    Attributes
    ----------
    variances : (n_inputs, 16)
        The diagonal of the inverse, for the couplings.
    hessian_diagonal : (n_inputs, 16)
        The second derivative in each coupling if it acts only where its input is active, as on the
        0/1 scale. That is 4 Σ curvature · x_j + ridge, with x = (s + 1) / 2.
    """

    def __init__(self, objective: Objective, point: Array, use_model: bool) -> None:
        self._free = objective.free
        self._matrices: Array | None = None
        if use_model:
            objective.evaluate(point, measure_curvature=True)
            assert objective.curvature_sums is not None
            curvature_sums = objective.curvature_sums
            self._model = objective.shared_curvature()
            self.variances = self._model.variances()
        else:
            hessians = objective.hessians(point)
            curvature_sums = hessians[:, -1].T.copy()
            diagonal = np.einsum("lii->li", hessians)  # This is a view.
            diagonal += _JITTER * diagonal.max(axis=1, keepdims=True) + _MIN_JITTER
            self._matrices = np.linalg.inv(hessians)
            self.variances = np.einsum("lii->il", self._matrices)[:-1]
        self.hessian_diagonal = 2 * (curvature_sums[:-1] + curvature_sums[-1]) + objective.ridge

    def solve(self, gradient: Array) -> Array:
        """Apply each lane's inverse to its column of ``gradient``, of shape (size, 16)."""
        if self._matrices is None:
            return self._model.solve(gradient, self._free)
        step: Array = (self._matrices @ gradient.T[:, :, None])[:, :, 0].T * self._free
        return step

    def group_covariances(self, groups: Array) -> Array:
        """Return the covariances within groups of inputs, (16, n_groups, group_size, group_size).

        Each row of ``groups`` holds the indices of one group. The model serves only groups of one.
        """
        if self._matrices is None:
            return self.variances.T[:, groups, None]
        return self._matrices[:, groups[:, :, None], groups[:, None, :]]
