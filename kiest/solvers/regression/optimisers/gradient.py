"""The papers' learning rule: δJ = rate · ⟨(s' - tanh H) s⟩, a plain gradient step."""

from collections.abc import Callable

import numpy as np

from kiest.runtime.types import Array
from kiest.solvers.regression.problem import Problem, Settings, Stop

_PATIENCE = 20  # Rises of the loss after which a rate counts as diverging.


def learning_rate(problem: Problem, settings: Settings) -> float:
    """Return the chosen rate, or for "auto" the largest at which the loss is sure to fall."""
    if not isinstance(settings.learning_rate, str):
        return float(settings.learning_rate or 0)
    steepest = problem.spectrum.values.max(initial=0) + problem.mean @ problem.mean + 1
    return 1 / (steepest + settings.ridge / problem.n_outcomes.min())


def descend(
    evaluate: Callable[[Array], tuple[Array, Array]],
    precondition: Callable[[Array], Array],
    start: Array,
    rate: Array,
    settings: Settings,
) -> tuple[Array, Array, Array]:
    """Return the best parameters seen, and for each column the steps taken and why they ended.

    ``rate`` multiplies the summed gradient. The distance to the optimum is judged through
    ``precondition``, so that a tiny rate cannot pass for convergence.
    """
    point = best = start
    lowest = previous = np.full(start.shape[1], np.inf)
    n_iter, rises = np.zeros((2, start.shape[1]), int)
    stop = np.full(start.shape[1], Stop.MAX_ITER)
    for _ in range(settings.max_iter):
        moving = stop == Stop.MAX_ITER
        if not moving.any():
            break
        loss, gradient = evaluate(point)
        loss = loss + settings.lasso * np.abs(point[:-1]).sum(axis=0)
        improved = loss <= lowest + 1e-12 * np.abs(loss)
        best, lowest = np.where(improved, point, best), np.where(improved, loss, lowest)
        rises += moving & (loss > previous + 1e-12 * np.abs(loss))
        target = point - rate * gradient
        target[:-1] -= np.clip(target[:-1], -rate * settings.lasso, rate * settings.lasso)
        distance = np.abs(precondition((target - point) / rate)).max(axis=0)
        stop[moving & ((rises >= _PATIENCE) | ~(np.abs(target).max(axis=0) < 1e6))] = Stop.DIVERGED
        stop[moving & improved & (distance < settings.tol)] = Stop.CONVERGED
        point, previous = np.where(stop == Stop.MAX_ITER, target, point), loss
        n_iter += moving
    stop[(stop == Stop.MAX_ITER) & (4 * rises > n_iter)] = Stop.DIVERGED
    return best, n_iter, stop
