"""All the regressions at once, tied by J_ij = J_ji."""

from typing import Any

import numpy as np
from scipy import optimize

from kiest.runtime.lanes import to_lanes
from kiest.runtime.reporting import progress
from kiest.runtime.types import Array
from kiest.runtime.workers import single_blas_thread, spin_blocks
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers.gradient import descend, learning_rate
from kiest.solvers.regression.problem import Problem, Settings, Solution, Stop


class _Tied:
    """The summed objective, on parameters with one column for each spin."""

    def __init__(self, problem: Problem, ridge: float, bar: Any) -> None:
        self.bar = bar
        blocks = spin_blocks(problem.n_spins)
        self.parts = [Objective(problem, block, ridge, np.float64) for block in blocks]
        self.free = problem.free.T.copy()
        self.pairs = slice(-1 - problem.n_spins, -1)  # Covariates come before, and are not tied.
        self.free[self.pairs] &= self.free[self.pairs].T.copy()

    def symmetrised(self, parameters: Array) -> Array:
        parameters[self.pairs] = (parameters[self.pairs] + parameters[self.pairs].T) / 2
        return parameters

    def evaluate(self, parameters: Array) -> tuple[Array, Array]:
        self.bar.update()
        total, gradient = 0.0, np.empty(parameters.shape)
        for part in self.parts:
            loss, slope = part.evaluate(to_lanes(parameters.T[part.block]))
            total += loss[: part.n_lanes].sum()
            gradient[:, part.block] = slope[:, : part.n_lanes]
        return np.array(total), gradient * self.free

    def precondition(self, gradient: Array) -> Array:
        steps = [part.precondition(to_lanes(gradient.T[part.block])) for part in self.parts]
        return np.hstack(steps)[:, : gradient.shape[1]]

    def curvature(self) -> Array:
        return np.concatenate([part.curvature[: part.n_lanes] for part in self.parts])


def solve_symmetric(problem: Problem, settings: Settings, guess: Array | None = None) -> Solution:
    """Minimise the sum of the spins' objectives over symmetric couplings.

    This is the fixed point of a learning rule that symmetrises the couplings after every step.
    """
    with single_blas_thread(), progress(None, "pass", settings.verbose) as bar:
        tied = _Tied(problem, settings.ridge, bar)
        start = tied.symmetrised(np.where(tied.free, problem.start(guess).T, problem.rest.T))
        method = _quasi_newton if settings.learning_rate is None else _learning_rule
        parameters, n_iter, stop = method(tied, problem, settings, start)
    each = np.ones(problem.n_spins, int)
    no_offsets = np.empty((problem.n_spins, 0))
    return Solution(parameters.T, n_iter * each, stop * each, tied.curvature(), no_offsets)


def _learning_rule(
    tied: _Tied, problem: Problem, settings: Settings, start: Array
) -> tuple[Array, int, int]:
    lasso = settings.lasso

    def evaluate(parameters: Array) -> tuple[Array, Array]:
        total, gradient = tied.evaluate(parameters)
        # Every column reports the whole loss; ``descend`` adds its own share of the lasso back.
        sizes = np.abs(parameters[:-1]).sum(axis=0)
        return total + lasso * (sizes.sum() - sizes), tied.symmetrised(gradient)

    def distance(gradient: Array) -> Array:
        return np.full(gradient.shape, np.abs(tied.precondition(gradient)).max())

    rate = np.array(learning_rate(problem, settings) / problem.n_outcomes.max())
    parameters, n_iter, stop = descend(evaluate, distance, start, rate, settings)
    return tied.symmetrised(parameters), n_iter.max(), stop.max()


def _quasi_newton(
    tied: _Tied, problem: Problem, settings: Settings, start: Array
) -> tuple[Array, int, int]:
    """Run L-BFGS-B on centred and scaled parameters, with J = J⁺ - J⁻ under a lasso."""
    tied.evaluate(problem.rest.T)
    n_real = problem.lookup.n_real
    i, j = np.nonzero(np.triu(tied.free[:-1], -n_real))
    twin = np.where(i < n_real, i, j + n_real), np.where(i < n_real, j, i - n_real)
    curvature, copies = np.maximum(tied.curvature(), 1), np.where(i == twin[0], 1, 2)
    bends = np.outer(np.diag(problem.covariance), curvature) + settings.ridge
    signs = np.array([1, -1] if settings.lasso else [1])
    scale = np.r_[np.tile(bends[i, j] + bends[twin], len(signs)), curvature] ** -0.5
    n_couplings = len(signs) * len(i)

    def unpack(vector: Array) -> Array:
        vector, parameters = vector * scale, problem.rest.T.copy()
        parameters[i, j] = parameters[twin] = signs @ vector[:n_couplings].reshape(len(signs), -1)
        parameters[-1] += (vector[n_couplings:] - problem.mean @ parameters[:-1]) * tied.free[-1]
        return parameters

    def evaluate(vector: Array) -> tuple[float, Array]:
        total, gradient = tied.evaluate(unpack(vector))
        centred = gradient[:-1] - np.outer(problem.mean, gradient[-1])
        pairs = (centred[i, j] + centred[twin]) * copies / 2
        lasso = np.tile(settings.lasso * copies, len(signs))
        slope = np.r_[np.outer(signs, pairs).ravel() + lasso, gradient[-1]]
        return float(total + lasso @ (vector * scale)[:n_couplings]), slope * scale

    lower = np.r_[np.full(n_couplings, 0 if settings.lasso else -np.inf), -np.inf * curvature]
    accuracy = settings.tol / scale.max() / 10
    shift = (start[-1] - problem.rest[:, -1] + problem.mean @ start[:-1]) * tied.free[-1]
    first = np.maximum(np.r_[np.outer(signs, start[i, j]).ravel(), shift] / scale, lower)
    result = optimize.minimize(
        evaluate,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(lower, np.inf),
        options={"maxiter": settings.max_iter, "gtol": accuracy, "ftol": 1e-15, "maxcor": 30},
    )
    stop = Stop.MAX_ITER if result.nit >= settings.max_iter else Stop.CONVERGED
    return unpack(result.x), max(result.nit, 1), stop
