"""A model of every spin's Hessian that keeps no matrix for each: the inputs' shared covariance."""

from typing import Any

import numpy as np

from kiest.runtime.jit import brief_kernel, inlined
from kiest.runtime.lanes import WIDTH, cast, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.problem import Problem


class SharedCurvature:
    """The covariance times each lane's total curvature, with the intercept eliminated.

    With rare spikes, the rows in which a source is active may bend far more or less than the rest.
    ``sums``, which hold Σ curvature · s for each input and lane, then correct the diagonal.
    """

    def __init__(
        self, problem: Problem, curvature: Array, ridge: float, sums: Array | None
    ) -> None:
        self.shape, self.curvature, self.ridge = problem.shape, curvature, ridge
        self.mean, self.scale = problem.mean.reshape(-1, 1), np.ones((1, 1))
        if sums is not None:
            self.mean = sums[:-1] / np.maximum(sums[-1], 1e-300)
            shared = np.outer(np.diag(self.shape.covariance), curvature)
            own = np.maximum(curvature * (1 - self.mean**2), 1e-12 * shared)
            self.scale = np.sqrt((shared + ridge + 1e-300) / (own + ridge + 1e-300))

    def solve(self, gradient: Array, free: Array) -> Array:
        """Apply the inverse, at the cost of at most two products."""
        centred = _centred(gradient, self.mean, self.scale, free)
        couplings = self.shape.solve(centred, self.curvature, self.ridge)
        return _with_intercept(
            couplings, gradient[-1] / self.curvature, self.mean, self.scale, free
        )

    def variances(self) -> Array:
        """Return the diagonal of the inverse, without the intercept."""
        return self.scale**2 * self.shape.inverse_diagonal(self.curvature, self.ridge)


@inlined
def _at(values: Array, j: int) -> Any:
    """Return row j as lanes, from an array that may have one column, or one entry, for all."""
    if values.shape[1] == 1:
        return cast(values, values[j % len(values), 0])
    return load(values, j)


@brief_kernel
def _centred(gradient: Array, mean: Array, scale: Array, free: Array) -> Array:
    out = np.empty((len(gradient) - 1, WIDTH))
    for j in range(len(out)):
        centred = load(gradient, j) - _at(mean, j) * load(gradient, len(out))
        store(out, j, centred * _at(scale, j) * load(free, j))
    return out


@brief_kernel
def _with_intercept(
    couplings: Array, alone: Array, mean: Array, scale: Array, free: Array
) -> Array:
    step, intercept = np.empty(free.shape), load(alone.reshape(1, -1), 0)
    for j in range(len(couplings)):
        store(step, j, load(couplings, j) * _at(scale, j) * load(free, j))
        intercept -= _at(mean, j) * load(step, j)
    store(step, len(couplings), intercept * load(free, len(couplings)))
    return step
