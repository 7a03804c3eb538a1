"""Expectation reflection: least squares on fields that are rescaled towards the outcomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kiest.data.rasters.design import Design
from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.types import Array
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers.newton import minimise
from kiest.solvers.regression.outcomes import Counts, Draws
from kiest.solvers.regression.passes import losses
from kiest.solvers.regression.problem import Problem, Settings, Solution, Stop


class Reflections(Draws):
    """Outcomes whose pass over the data gives the cost, and the projection of s H / tanh H."""

    def counts(self, design: Design, block: slice, dtype: Any) -> Counts:
        return super().counts(design, block, dtype)._replace(loss=losses.REFLECTION)


@dataclass(frozen=True)
class Rule:
    """Stop a spin when its largest change is below ``threshold``, or when its cost rises.

    The cost of a separable spin never rises, so such a spin is cut off after ``most_separable``.
    """

    by_cost: bool
    threshold: float
    max_iter: int
    most_separable: int | None = None


def optimal_threshold(delayed: Array, n_transitions: float) -> float:
    """Return Δ* of Hoang et al., Eq. 16, from the delayed covariance; it may be 0 or less."""
    n_spins = len(delayed)
    strength = max(n_spins * float(delayed.var()), 1e-12)
    return n_spins / n_transitions * (0.074 + 2.791 / n_spins**0.5) * (1 / strength - 0.805)


def reflect(shared: tuple[Problem, Rule], block: slice) -> Solution:
    """Fit one block of spins."""
    problem, rule = shared
    objective = Objective(problem, block, 0.0, None if rule.threshold >= 1e-4 else np.float64)

    def advance(point: Array) -> tuple[Array, Array]:
        cost, projection = objective.evaluate(point)
        objective.curvature[:] = problem.design.weights.sum()  # Least squares weighs rows equally.
        return cost, objective.precondition(projection)

    point = best = advance(lane_zeros(problem.lookup.size))[1]
    lowest, n_iter, moving = np.full(WIDTH, np.inf), np.ones(WIDTH, int), objective.free.any(axis=0)
    cut_off = np.zeros(WIDTH, bool)
    for n_rounds in range(1, rule.max_iter):
        if n_rounds == rule.most_separable and moving.any():
            cut_off = moving & _are_separable(problem, block)
            moving &= ~cut_off
        if not moving.any():
            break
        cost, following = advance(point)
        rose = moving & (cost >= lowest) & rule.by_cost
        small = np.abs(following - point)[:-1].max(axis=0) < rule.threshold
        point, best, lowest = np.where(rose, best, np.where(moving, following, point)), point, cost
        n_iter += moving
        moving &= ~rose & ~small
    point = np.where(objective.free, point, to_lanes(problem.rest[block]))
    stop = np.select([cut_off, moving], [Stop.UNBOUNDED, Stop.MAX_ITER], Stop.CONVERGED)
    return objective.solution(point, n_iter, stop)


def _are_separable(problem: Problem, block: slice) -> Array:
    """Flag the lanes whose plain likelihood has no finite maximum, or all but.

    All but is less than a nat of loss for each parameter: a few more errors would set their size.
    """
    assert isinstance(problem.outcomes, Draws)
    plain = Objective(problem.with_outcomes(Draws(problem.outcomes.ups)), block, 0.0)
    fit = minimise(plain, to_lanes(problem.rest[block]), Settings(0.0, tol=1e-2, max_iter=40))
    loss = plain.evaluate(to_lanes(fit.parameters))[0]
    return (to_lanes(fit.stop[:, None])[0] != Stop.CONVERGED) | (loss < plain.free.sum(axis=0))
