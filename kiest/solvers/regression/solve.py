"""Solving every block of a problem, under joblib."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kiest.runtime.lanes import to_lanes
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.regression.objective import Objective, objective_of
from kiest.solvers.regression.optimisers.gradient import Steps, descend, learning_rate
from kiest.solvers.regression.optimisers.newton import minimise
from kiest.solvers.regression.problem import Problem, Settings, Solution


def solve(problem: Problem, settings: Settings, guess: Array | None = None) -> Solution:
    """Fit all spins, from a ``guess`` of shape (n_spins, n_inputs + 1) if one is given."""
    if settings.learning_rate is not None:  # "auto" is the same for every block.
        settings = replace(settings, learning_rate=learning_rate(problem, settings))
    shared = (problem, settings, problem.start(guess))
    blocks = spin_blocks(problem.n_spins)
    solutions = map_tasks(_solve_block, shared, blocks, settings.n_jobs, settings.verbose)
    return Solution.join(solutions)


def _solve_block(shared: tuple[Problem, Settings, Array], block: slice) -> Solution:
    problem, settings, start = shared
    block_start = to_lanes(start[block])
    if settings.learning_rate is None:
        return minimise(objective_of(problem, block, settings.ridge), block_start, settings)

    objective = Objective(problem, block, settings.ridge, np.float64)
    steps = Steps.of_block(problem, block, settings)
    parameters, n_iter, stop = descend(
        objective.evaluate, objective.precondition, block_start, steps, settings
    )
    return objective.solution(parameters, n_iter, stop)


def held_out_path(train: Problem, test: Problem, path: Sequence[Settings]) -> tuple[Array, Array]:
    """Fit ``train`` under each of the settings in turn, starting each fit from the one before.

    Returns the mean log-likelihood on ``test`` for each, and each spin's worst reason to stop.
    """
    blocks = spin_blocks(train.n_spins)
    results = map_tasks(_follow_path, (train, test, path), blocks, path[0].n_jobs)
    losses, stops = zip(*results, strict=True)
    log_likelihoods = -np.sum(losses, axis=0) / test.n_outcomes.sum()
    return log_likelihoods, np.concatenate(stops)


def _follow_path(
    shared: tuple[Problem, Problem, Sequence[Settings]], block: slice
) -> tuple[Array, Array]:
    """Return one block's held-out loss under each of the settings, and each spin's worst stop."""
    train, test, path = shared
    train_objective = Objective(train, block, ridge=0.0)
    test_objective = Objective(test, block, ridge=0.0)
    point = to_lanes(train.rest[block])
    losses = []
    stops = []
    for settings in path:
        train_objective.ridge = settings.ridge
        solution = minimise(train_objective, point, settings)
        point = to_lanes(solution.parameters)
        test_loss, _ = test_objective.evaluate(point)
        losses.append(test_loss[: test_objective.n_lanes].sum())
        stops.append(solution.stop)
    return np.array(losses), np.max(stops, axis=0)
