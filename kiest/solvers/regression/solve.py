"""Solving every block of a problem, under joblib."""

from collections.abc import Sequence

import numpy as np

from kiest.runtime.lanes import to_lanes
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers.gradient import descend, learning_rate
from kiest.solvers.regression.optimisers.newton import minimise
from kiest.solvers.regression.problem import Problem, Settings, Solution


def solve(problem: Problem, settings: Settings, guess: Array | None = None) -> Solution:
    """Fit all spins, from ``guess`` if one is given."""
    shared = problem, settings, problem.start(guess)
    blocks = spin_blocks(problem.n_spins)
    return Solution.join(map_tasks(_solve_block, shared, blocks, settings.n_jobs, settings.verbose))


def _solve_block(shared: tuple[Problem, Settings, Array], block: slice) -> Solution:
    problem, settings, start = shared
    start = to_lanes(start[block])
    if settings.learning_rate is None:
        return minimise(Objective(problem, block, settings.ridge), start, settings)
    objective = Objective(problem, block, settings.ridge, np.float64)
    rate = learning_rate(problem, settings) / objective.n_outcomes
    return objective.solution(
        *descend(objective.evaluate, objective.precondition, start, rate, settings)
    )


def held_out_path(train: Problem, test: Problem, path: Sequence[Settings]) -> tuple[Array, Array]:
    """Fit each of the settings from the one before.

    Returns the mean log-likelihood on ``test`` for each, and each spin's worst reason to stop.
    """
    blocks = spin_blocks(train.n_spins)
    losses, stops = zip(*map_tasks(_path, (train, test, path), blocks, path[0].n_jobs), strict=True)
    return -np.sum(losses, axis=0) / test.n_outcomes.sum(), np.concatenate(stops)


def _path(shared: tuple[Problem, Problem, Sequence[Settings]], block: slice) -> tuple[Array, Array]:
    train, test, path = shared
    fitted, held_out = Objective(train, block, 0.0), Objective(test, block, 0.0)
    point, losses, stops = to_lanes(train.rest[block]), [], []
    for settings in path:
        fitted.ridge = settings.ridge
        solution = minimise(fitted, point, settings)
        point = to_lanes(solution.parameters)
        losses.append(held_out.evaluate(point)[0][: fitted.n_lanes].sum())
        stops.append(solution.stop)
    return np.array(losses), np.max(stops, axis=0)
