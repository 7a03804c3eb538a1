"""Models of the loss's curvature, which turn a gradient into a step."""

from collections.abc import Callable

import numpy as np

from kiest.runtime.lanes import WIDTH
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.solvers.regression.optimisers import step_kernels

_MEMORY, _SEASONED = 12, 8


def cholesky_factors(hessians: Array) -> Array:
    """Factorise Hessians, first lifting their diagonals just enough to outweigh rounding."""
    diagonal = np.einsum("lii->li", hessians)
    lift = 1e-14 * diagonal.max(axis=1, keepdims=True) + 1e-30
    for _ in range(15):
        diagonal += lift
        try:
            return np.linalg.cholesky(hessians)
        except np.linalg.LinAlgError:
            lift *= 30
    raise FloatingPointError("The Hessian is not finite.")


class LimitedMemory:
    """L-BFGS on top of a preconditioner: the shared covariance at first, exact Hessians later."""

    def __init__(self, precondition: Callable[[Array], Array], size: int) -> None:
        self._precondition = precondition
        self._steps, self._changes = np.empty((2, _MEMORY, size, WIDTH))
        self._rho, self._factors = np.empty((2, _MEMORY, WIDTH))
        self._count = 0

    def reset(self, hessians: Array) -> None:
        factors = cholesky_factors(hessians)

        def precondition(gradient: Array) -> Array:
            by_lane = gradient.T.copy()
            step_kernels.cholesky_solve(factors, by_lane)
            return by_lane.T.copy()

        self._precondition, self._count = precondition, 0

    def learn(self, step: Array, old: Array, new: Array, lanes: Array) -> None:
        k = self._count % _MEMORY
        place = self._steps[k], self._changes[k], self._rho[k : k + 1]
        step_kernels.remember(step, old, new, lanes, *place)
        self._count += 1

    def step(self, parameters: Array, gradient: Array) -> Array:
        memory = self._steps, self._changes, self._rho, self._count
        vector = self._precondition(step_kernels.unwind(*memory, gradient, self._factors))
        if self._count > _SEASONED:  # The preconditioner is poor, so at least mend its scale.
            k = (self._count - 1) % _MEMORY
            bend = self._rho[k] * np.einsum(
                "jl,jl->l", self._changes[k], self._precondition(self._changes[k])
            )
            vector /= np.where(bend > 0, bend, 1)
        step_kernels.rewind(*memory, vector, self._factors)
        return vector


def require_lasso_memory(n_inputs: int) -> None:
    """Refuse a lasso whose matrices, one for each lane, do not fit."""
    work = f"The lasso on {n_inputs} inputs"
    require_memory(3 * WIDTH * 8 * (n_inputs + 1) ** 2, work, "Use l1_ratio=0.")


class Proximal:
    """A full BFGS matrix for each spin, minimised with the lasso penalty to give exact zeros."""

    def __init__(self, hessians: Array, lasso: float, tol: float) -> None:
        self._matrices, self._lasso, self._tol = hessians, lasso, tol

    def reset(self, hessians: Array) -> None:
        self._matrices = hessians

    def learn(self, step: Array, old: Array, new: Array, lanes: Array) -> None:
        chosen = np.flatnonzero(lanes)
        step_kernels.bfgs_update(self._matrices, step.T.copy(), (new - old).T.copy(), chosen)

    def step(self, parameters: Array, gradient: Array) -> Array:
        steps = np.zeros(parameters.shape[::-1])
        model = self._matrices, gradient.T.copy(), parameters.T.copy()
        step_kernels.lasso_steps(*model, self._lasso, self._tol * 1e-3, steps)
        return steps.T.copy()
