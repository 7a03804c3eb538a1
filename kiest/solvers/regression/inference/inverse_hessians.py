"""The inverse Hessians of one block, which are the covariances of its parameters."""

from copy import copy

import numpy as np

from kiest.runtime.cholesky import invert_upper
from kiest.runtime.lanes import WIDTH
from kiest.runtime.types import Array
from kiest.solvers.regression.objective import WEAK_RIDGE, Objective, objective_of
from kiest.solvers.regression.problem import Problem

# Before the inversion the diagonal is raised by this share of its largest entry, and by a floor, so
# that a singular Hessian gives huge variances and not an error.
_JITTER = 1e-13
_MIN_JITTER = 1e-30


def objective_for_hessians(problem: Problem, block: slice, ridge: float) -> Objective:
    """Return an objective that is precise enough for its Hessians to be inverted."""
    return objective_of(problem, block, ridge, np.float64 if ridge < WEAK_RIDGE else None)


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
        self._matrix_of_lane = np.arange(WIDTH)
        if use_model:
            objective.evaluate(point, measure_curvature=True)
            assert objective.curvature_sums is not None
            curvature_sums = objective.curvature_sums
            self._model = objective.shared_curvature()
            self.variances = self._model.variances()
        else:
            hessians = objective.hessians(point)
            curvature_sums = objective.input_curvatures
            diagonal = np.einsum("lii->li", hessians)  # This is a view.
            diagonal += _JITTER * diagonal.max(axis=1, keepdims=True) + _MIN_JITTER
            self._matrices = np.ascontiguousarray(hessians)
            is_lower = np.tri(hessians.shape[1], k=-1, dtype=bool)
            for matrix in self._matrices:
                invert_upper(matrix)
                np.copyto(matrix, matrix.T, where=is_lower)
            self.variances = np.einsum("lii->il", self._matrices)[:-1]
        self.hessian_diagonal = 2 * (curvature_sums[:-1] + curvature_sums[-1]) + objective.ridge

    def with_lanes(self, objective: Objective, lanes: Array) -> "InverseHessians":
        """Return a copy that can ``solve`` for the ``objective`` that was given these ``lanes``."""
        other = copy(self)
        other._free = objective.free
        other._matrix_of_lane = lanes
        if self._matrices is None:
            other._model = objective.shared_curvature()
        return other

    @property
    def matrices(self) -> Array:
        """The exact inverses, of shape (16, size, size)."""
        assert self._matrices is not None
        return self._matrices

    def solve(self, gradient: Array) -> Array:
        """Apply each lane's inverse to its column of ``gradient``, of shape (size, 16)."""
        if self._matrices is None:
            return self._model.solve(gradient, self._free)
        step = np.empty(gradient.shape)
        for matrix in np.unique(self._matrix_of_lane):
            lanes = self._matrix_of_lane == matrix
            step[:, lanes] = self._matrices[matrix] @ gradient[:, lanes]
        step *= self._free
        return step

    def rows(self, indices: Array) -> Array:
        """Return the row of each lane's inverse that ``indices`` names, in the shape (size, 16)."""
        if self._matrices is not None:
            return np.asarray(self._matrices[self._matrix_of_lane, indices].T * self._free)
        unit_vectors = np.zeros(self._free.shape)
        unit_vectors[indices, np.arange(WIDTH)] = 1
        return self.solve(unit_vectors)

    def group_covariances(self, groups: Array) -> Array:
        """Return the covariances within groups of inputs, (16, n_groups, group_size, group_size).

        Each row of ``groups`` holds the indices of one group. The model serves only groups of one.
        """
        if self._matrices is None:
            return self.variances.T[:, groups, None]
        return self._matrices[:, groups[:, :, None], groups[:, None, :]]
