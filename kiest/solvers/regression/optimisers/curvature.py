"""Models of the loss's curvature, which turn a gradient into a step.

Points, steps and gradients have shape (size, 16), and Hessians have shape (16, size, size).
"""

from collections.abc import Callable

import numpy as np

from kiest.runtime.lanes import WIDTH
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.solvers.regression.optimisers import step_kernels

# L-BFGS keeps this many pairs. More model the curvature better, and make each step slower.
_N_SLOTS = 12
# A preconditioner that has needed more pairs than this is poor, so its scale is corrected.
_MAX_PAIRS_BEFORE_RESCALING = 8

# Before a factorisation the diagonal is raised by a share of its largest entry that is just above
# rounding. The jitter grows after each failure, and the last exceeds the entries by far.
_FIRST_JITTER = 1e-14
_MIN_JITTER = 1e-30
_JITTER_GROWTH = 30
_MAX_FACTORISATIONS = 15

# A lasso step is found to this share of the solver's tolerance, so that its own error cannot decide
# whether the solver stops.
_LASSO_TOL_SHARE = 1e-3


def cholesky_factors(hessians: Array) -> Array:
    """Return lower Cholesky factors, after raising the diagonals in place to outweigh rounding."""
    diagonal = np.einsum("lii->li", hessians)  # This is a view, through which they are changed.
    jitter = _FIRST_JITTER * diagonal.max(axis=1, keepdims=True) + _MIN_JITTER
    for _ in range(_MAX_FACTORISATIONS):
        diagonal += jitter
        try:
            return np.linalg.cholesky(hessians)
        except np.linalg.LinAlgError:
            jitter *= _JITTER_GROWTH
    raise FloatingPointError("The Hessian is not finite.")


class LimitedMemory:
    """L-BFGS on top of a preconditioner: the shared covariance at first, exact Hessians later."""

    def __init__(self, precondition: Callable[[Array], Array], size: int) -> None:
        self._precondition = precondition
        self._steps, self._changes = np.empty((2, _N_SLOTS, size, WIDTH))
        self._rho = np.empty((_N_SLOTS, WIDTH))
        self._alphas = np.empty((_N_SLOTS, WIDTH))
        self._n_pairs = 0

    def reset(self, hessians: Array) -> None:
        """Forget the pairs, and precondition with these Hessians from now on."""
        factors = cholesky_factors(hessians)

        def precondition(gradient: Array) -> Array:
            by_lane = gradient.T.copy()
            step_kernels.cholesky_solve(factors, by_lane)
            return by_lane.T.copy()

        self._precondition = precondition
        self._n_pairs = 0

    def learn(
        self, step: Array, old_gradient: Array, new_gradient: Array, is_chosen: Array
    ) -> None:
        """Take in how a step changed the gradient, in the lanes that are chosen."""
        k = self._n_pairs % _N_SLOTS
        step_kernels.store_pair(
            step,
            old_gradient,
            new_gradient,
            is_chosen,
            self._steps[k],
            self._changes[k],
            self._rho[k : k + 1],
        )
        self._n_pairs += 1

    def step(self, parameters: Array, gradient: Array) -> Array:
        """Return the step to the minimum of the model."""
        direction = -gradient
        step_kernels.lbfgs_first_loop(
            self._steps, self._changes, self._rho, self._n_pairs, direction, self._alphas
        )
        step = self._precondition(direction)
        if self._n_pairs > _MAX_PAIRS_BEFORE_RESCALING:
            step /= self._preconditioner_scale()
        step_kernels.lbfgs_second_loop(
            self._steps, self._changes, self._rho, self._n_pairs, step, self._alphas
        )
        return step

    def _preconditioner_scale(self) -> Array:
        """Return yᵀ P y / (s·y) for the newest pair, which is 1 if the preconditioner P is exact.

        A lane in which that pair has no effect gets 1.
        """
        newest = (self._n_pairs - 1) % _N_SLOTS
        change = self._changes[newest]
        scale = self._rho[newest] * np.einsum("jl,jl->l", change, self._precondition(change))
        return np.where(scale > 0, scale, 1)


def require_lasso_memory(n_inputs: int) -> None:
    """Refuse a lasso if three sets of its matrices, one for each lane, do not fit in memory."""
    work = f"The lasso on {n_inputs} inputs"
    require_memory(3 * WIDTH * 8 * (n_inputs + 1) ** 2, work, "Use l1_ratio=0.")


class Proximal:
    """A full BFGS matrix for each spin, minimised with the lasso penalty to give exact zeros."""

    def __init__(self, hessians: Array, lasso: float, tol: float) -> None:
        self._matrices = hessians
        self._lasso = lasso
        self._tol = tol * _LASSO_TOL_SHARE

    def reset(self, hessians: Array) -> None:
        """Start again from these Hessians."""
        self._matrices = hessians

    def learn(
        self, step: Array, old_gradient: Array, new_gradient: Array, is_chosen: Array
    ) -> None:
        """Take in how a step changed the gradient, in the lanes that are chosen."""
        change = new_gradient - old_gradient
        lanes = np.flatnonzero(is_chosen)
        step_kernels.bfgs_update(self._matrices, step.T.copy(), change.T.copy(), lanes)

    def step(self, parameters: Array, gradient: Array) -> Array:
        """Return the step to the minimum of the model plus the lasso penalty."""
        steps = np.zeros(parameters.T.shape)
        step_kernels.lasso_steps(
            self._matrices, gradient.T.copy(), parameters.T.copy(), self._lasso, self._tol, steps
        )
        return steps.T.copy()
