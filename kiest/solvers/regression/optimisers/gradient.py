"""The papers' learning rule: δJ = rate · ⟨(s' - tanh H) s⟩, a plain gradient step."""

from collections.abc import Callable

import numpy as np

from kiest.runtime.types import Array
from kiest.solvers.regression.problem import Problem, Settings, Stop

# At a safe rate the loss never rises. A rate counts as too high after this many rises, or if the
# run ends without converging and more than this share of its steps rose.
_MAX_RISES = 20
_MAX_SHARE_OF_RISES = 0.25
# It also counts as too high once a parameter is this large, which is long before any overflow.
_MAX_PARAMETER = 1e6
# A smaller relative change of the loss may be rounding.
_LOSS_ROUNDING = 1e-12


def learning_rate(problem: Problem, settings: Settings) -> float:
    """Return the chosen rate, or for "auto" one at which the loss is sure to fall.

    That is 1 / L, for a bound L on the curvature of the mean loss. Since 1 - tanh² H ≤ 1, L is the
    largest eigenvalue of the covariance, plus |mean|² + 1, plus the ridge for one outcome.
    """
    assert settings.learning_rate is not None
    if not isinstance(settings.learning_rate, str):
        return float(settings.learning_rate)
    likelihood_bound = problem.spectrum.values.max(initial=0) + problem.mean @ problem.mean + 1
    return float(1 / (likelihood_bound + settings.ridge / problem.n_outcomes.min()))


def descend(
    evaluate: Callable[[Array], tuple[Array, Array]],
    precondition: Callable[[Array], Array],
    start: Array,
    rate: Array,
    settings: Settings,
) -> tuple[Array, Array, Array]:
    """Return the best parameters seen, and for each spin the steps taken and why they ended.

    ``start`` has a column for each spin. ``evaluate`` returns the loss without the lasso, and its
    summed gradient, which ``rate`` multiplies. The distance to the optimum is judged through
    ``precondition``, so that a tiny rate cannot pass for convergence.
    """
    n_spins = start.shape[1]
    point = best_point = start
    best_loss = previous_loss = np.full(n_spins, np.inf)
    n_iter = np.zeros(n_spins, int)
    n_rises = np.zeros(n_spins, int)
    stop = np.full(n_spins, Stop.MAX_ITER)
    for _ in range(settings.max_iter):
        is_moving = stop == Stop.MAX_ITER
        if not is_moving.any():
            break
        smooth_loss, gradient = evaluate(point)
        loss = smooth_loss + settings.lasso * np.abs(point[:-1]).sum(axis=0)
        rounding = _LOSS_ROUNDING * np.abs(loss)
        is_best = loss <= best_loss + rounding
        best_point = np.where(is_best, point, best_point)
        best_loss = np.where(is_best, loss, best_loss)
        n_rises += is_moving & (loss > previous_loss + rounding)

        next_point = _proximal_step(point, gradient, rate, settings.lasso)
        distance = np.abs(precondition((next_point - point) / rate)).max(axis=0)
        is_bounded = np.abs(next_point).max(axis=0) < _MAX_PARAMETER  # NaN fails this too.
        stop[is_moving & ((n_rises >= _MAX_RISES) | ~is_bounded)] = Stop.DIVERGED
        stop[is_moving & is_best & (distance < settings.tol)] = Stop.CONVERGED

        point = np.where(stop == Stop.MAX_ITER, next_point, point)
        previous_loss = loss
        n_iter += is_moving
    stop[(stop == Stop.MAX_ITER) & (n_rises > _MAX_SHARE_OF_RISES * n_iter)] = Stop.DIVERGED
    return best_point, n_iter, stop


def _proximal_step(point: Array, gradient: Array, rate: Array, lasso: float) -> Array:
    """Return the point after a gradient step, with the couplings moved rate · lasso towards 0."""
    next_point: Array = point - rate * gradient
    next_point[:-1] -= np.clip(next_point[:-1], -rate * lasso, rate * lasso)
    return next_point
