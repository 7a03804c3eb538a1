"""The papers' learning rule, δJ = rate · ⟨(s' - tanh H) s⟩, in a form that suits rare spikes too.

    δJ_ij = rate · ⟨(s_i' - tanh H_i) (s_j - m_j)⟩ / ((1 - m_i²) (1 - m_j²))

For unbiased spins, whose means m are 0, the two are the same. A step that lowers the likelihood is
taken back, and that spin's rate is halved.

With momentum, the point z that the rule gives is passed by k / (k + 3) times the way from the z
before, after k good steps in a row (Nesterov's method). That takes far fewer steps to the same end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kiest.runtime.lanes import to_lanes
from kiest.runtime.types import Array
from kiest.solvers.regression.problem import Problem, Settings, Stop

# A smaller relative change of the loss may be rounding.
_LOSS_ROUNDING = 1e-12
# Steps that shrink by less than this share, or grow, may be rounding too.
_SLOWEST_SHRINKING = 1e-3
# Momentum hides how fast the plain steps would shrink, so this share is assumed.
_USUAL_SHRINKING = 5e-3
_BRAKING = 0.8  # The factor on a rate that is too high for momentum.
_TINY = 1e-300


class Steps(NamedTuple):
    """The factor on each entry of the summed gradient, once the inputs' ``mean`` is taken off.

    Spins that share their couplings ``stop_together``.
    """

    sizes: Array
    mean: Array
    stop_together: bool = False

    @classmethod
    def of_block(cls, problem: Problem, block: slice, settings: Settings) -> "Steps":
        """Divide the rate by the curvature that independent spins would have."""
        input_variances = np.append(np.diag(problem.covariance), 1)
        curvatures = problem.n_outcomes[block] / np.cosh(problem.rest[block, -1]) ** 2
        diagonal = np.outer(curvatures, input_variances)
        diagonal[:, :-1] += settings.ridge
        sizes = learning_rate(problem, settings) / np.where(diagonal > 0, diagonal, np.inf)
        return cls(to_lanes(sizes * problem.free[block]), problem.mean)

    @classmethod
    def equal(cls, problem: Problem, settings: Settings, shape: tuple[int, ...]) -> "Steps":
        """Take the same step for every parameter, which keeps symmetric couplings so."""
        size = learning_rate(problem, settings) / problem.n_outcomes.max()
        return cls(np.full(shape, size), np.zeros(len(problem.mean)), stop_together=True)

    def take(
        self, point: Array, gradient: Array, shares: Array, lasso: float
    ) -> tuple[Array, Array]:
        """Return the next point, and the gradient that would lead there with no lasso."""
        sizes = self.sizes * shares
        pull = np.outer(np.append(self.mean, 0), gradient[-1])
        target = point - sizes * (gradient - pull)
        shrinkage = np.clip(target, -sizes * lasso, sizes * lasso)
        shrinkage[-1] = 0
        target -= shrinkage
        target[-1] -= self.mean @ (target - point)[:-1]
        return target, gradient + shrinkage / np.where(sizes > 0, sizes, np.inf)


class _Momentum:
    """The last point z that the rule gave, and each spin's number of good steps in a row."""

    def __init__(self, start: Array) -> None:
        self.target = start
        self.gradient = np.zeros(start.shape)
        self.run = np.zeros(start.shape[1])

    def carry(
        self, target: Array, gradient: Array, pull: Array, is_better: Array
    ) -> tuple[Array, Array]:
        """Return a point beyond the new z, and flag the spins whose rate is too high for that.

        Their z moves against the change of the gradient. A run ends if z moves uphill.
        """
        move = target - self.target
        is_too_fast = ((gradient - self.gradient) * move).sum(axis=0) < 0
        is_too_fast &= is_better & (self.run > 0)
        self.run *= is_better & ((pull * move).sum(axis=0) < 0)
        # The zeros of a lasso stay exact.
        point = target + self.run / (self.run + 3) * move * (target != 0)
        self.run += 1
        self.target = target
        self.gradient = gradient
        return point, is_too_fast


def learning_rate(problem: Problem, settings: Settings) -> float:
    """Return the chosen rate, or for "auto" 1 over the largest eigenvalue of the correlations."""
    assert settings.learning_rate is not None
    if not isinstance(settings.learning_rate, str):
        return float(settings.learning_rate)
    spreads = np.sqrt(np.diag(problem.covariance))
    spreads[spreads == 0] = 1
    correlations = problem.covariance / np.outer(spreads, spreads)
    return float(1 / np.linalg.eigvalsh(correlations).max(initial=1))


def descend(
    evaluate: Callable[[Array], tuple[Array, Array]],
    precondition: Callable[[Array], Array],
    start: Array,
    steps: Steps,
    settings: Settings,
) -> tuple[Array, Array, Array]:
    """Return the best parameters seen, and for each spin the steps taken and why they ended.

    ``start`` has a column for each spin. ``evaluate`` returns the loss without the lasso, and its
    summed gradient. The distance to the optimum is judged through ``precondition``, so that a tiny
    rate cannot pass for convergence. It is also judged by how fast the steps shrink: if each is ρ
    times the last, all the rest add up to step / (1 - ρ).
    """
    n_spins = start.shape[1]
    point = best_point = start
    best_loss = np.full(n_spins, np.inf)
    best_gradient = np.zeros(start.shape)
    shares = np.ones(n_spins)
    # Each spin has a momentum of its own, which would part the couplings that two of them share.
    momentum = _Momentum(start) if settings.has_momentum and not steps.stop_together else None
    last_step = np.full(n_spins, np.inf)
    n_iter = np.zeros(n_spins, int)
    stop = np.full(n_spins, Stop.MAX_ITER)
    for _ in range(settings.max_iter):
        is_moving = stop == Stop.MAX_ITER
        if not is_moving.any():
            break
        smooth_loss, gradient = evaluate(point)
        loss = smooth_loss + settings.lasso * np.abs(point[:-1]).sum(axis=0)
        is_better = loss <= best_loss + _LOSS_ROUNDING * np.abs(best_loss)
        best_point = np.where(is_better, point, best_point)
        best_loss = np.where(is_better, loss, best_loss)
        best_gradient = np.where(is_better, gradient, best_gradient)
        shares[~is_better] /= 2

        target, pull = steps.take(best_point, best_gradient, shares, settings.lasso)
        next_point = target
        if momentum is not None:
            next_point, is_too_fast = momentum.carry(target, best_gradient, pull, is_better)
            shares[is_too_fast] *= _BRAKING
        step = np.abs(target - best_point).max(axis=0) + _TINY
        shrinking = np.maximum(1 - step / last_step, _SLOWEST_SHRINKING)
        is_near = np.abs(precondition(pull)).max(axis=0) < settings.tol
        is_near &= step < settings.tol * (shrinking if momentum is None else _USUAL_SHRINKING)
        last_step = step
        stop[is_moving & is_better & (is_near.all() if steps.stop_together else is_near)] = (
            Stop.CONVERGED
        )
        point = np.where(stop == Stop.MAX_ITER, next_point, best_point)
        n_iter += is_moving
    return best_point, n_iter, stop
