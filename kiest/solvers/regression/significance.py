"""Standard errors and likelihood-ratio tests for single couplings."""

from dataclasses import replace

import numpy as np

from kiest.runtime.lanes import to_lanes
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.regression.curvature import LimitedMemory
from kiest.solvers.regression.newton import Descent, minimise
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.problem import Problem, Settings

# The tests' own weak prior keeps the fits finite where two units never fire in turn.
_SETTINGS = Settings(ridge=1.0)
_MOST_PASSES = 50
_Z_ACCURACY = 2e-3


def assess_couplings(
    problem: Problem, parameters: Array, ridge: float, n_jobs: int | None, verbose: bool
) -> tuple[Array, Array]:
    """Return each coupling's standard error at ``parameters``, and its z score against zero.

    z is the signed root of the likelihood ratio, with the spin's other parameters refitted and half
    an observation taken off for continuity. Unlike coef / error, it holds for rare spikes.
    """
    size = problem.lookup.size
    require_memory(1000 * size**2, f"Testing {size - 1} inputs", "Use fewer units.")
    shared, blocks = (problem, problem.start(parameters), ridge), spin_blocks(problem.n_spins)
    errors, scores = zip(*map_tasks(_assess_block, shared, blocks, n_jobs, verbose), strict=True)
    return np.where(problem.free[:, :-1], np.vstack(errors), np.inf), np.vstack(scores)


def _covariances(objective: Objective, point: Array) -> Array:
    hessians = objective.hessians(point)
    diagonal = np.einsum("lii->li", hessians)
    diagonal += 1e-13 * diagonal.max(axis=1, keepdims=True) + 1e-30
    return np.linalg.inv(hessians)


def _assess_block(shared: tuple[Problem, Array, float], block: slice) -> tuple[Array, Array]:
    problem, parameters, ridge = shared
    objective, point = Objective(problem, block, ridge, np.float64), to_lanes(parameters[block])
    errors = np.sqrt(np.abs(np.einsum("lii->li", _covariances(objective, point))))
    objective.ridge = _SETTINGS.ridge
    point = to_lanes(minimise(objective, point, replace(_SETTINGS, tol=1e-6)).parameters)
    covariances = _covariances(objective, point)
    objective.use(problem.dtype)
    best, ratios = objective.evaluate(point)[0], np.zeros(point.shape)
    for column in np.flatnonzero(objective.free[:-1].any(axis=1)):
        ratios[column] = 2 * (
            _loss_without(objective, point, covariances, int(column), best) - best
        )
    # Half an observation times the log odds ratio, 4 J, counts twice in the ratio.
    scores = np.sign(point) * np.sqrt(np.maximum(ratios - 4 * np.abs(point), 0))
    return errors[: objective.n_lanes, :-1], scores.T[: objective.n_lanes, :-1]


def _loss_without(
    objective: Objective, point: Array, covariances: Array, column: int, best: Array
) -> Array:
    """Return the least loss with one coupling at zero, starting where the Hessian expects it."""
    follow = (covariances[:, column] / covariances[:, column, column, None]).T
    free, objective.free = objective.free, objective.free.copy()
    objective.free[column] = 0

    def precondition(gradient: Array) -> Array:
        step = (covariances @ gradient.T[:, :, None])[:, :, 0].T
        return np.ascontiguousarray(step - follow * step[column])

    descent = Descent(objective, np.ascontiguousarray(point - follow * point[column]), _SETTINGS)
    descent.model = LimitedMemory(precondition, len(point))
    for _ in range(_MOST_PASSES):
        step, gain = descent.propose()
        moving = gain > 2 * _Z_ACCURACY * np.sqrt(1 + 2 * np.abs(descent.loss - best))
        if not moving.any():
            break
        descent.advance(step, gain, moving)
    objective.free = free
    return descent.loss - gain / 2 * ~moving
