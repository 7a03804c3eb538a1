"""Expectation reflection: least squares on fields that are rescaled towards the outcomes.

Each round regresses h = s(t + 1) H / tanh H on s(t), and takes the fitted values as the new H. The
cost of a spin is Σ (s(t + 1) - tanh H)².
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from kiest.models.design import Design
from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.types import Array
from kiest.solvers.regression.objective import Objective, objective_of
from kiest.solvers.regression.optimisers.newton import minimise
from kiest.solvers.regression.outcomes import Counts, Outcomes
from kiest.solvers.regression.passes import losses
from kiest.solvers.regression.problem import Problem, Settings, Solution, Stop

# The fitted constants in Eq. 16 of Hoang et al., arXiv:1705.06384. The last is the paper's ḡ_max⁻².
_THRESHOLD_OFFSET = 0.074
_THRESHOLD_SLOPE = 2.791
_INVERSE_MAX_STRENGTH = 0.805
# This keeps Δ* finite if the delayed covariances are all the same.
_MIN_STRENGTH = 1e-12
# A smaller threshold than this makes the passes run in float64.
_MIN_SINGLE_PRECISION_THRESHOLD = 1e-4
# The test of separability needs only a rough fit of the likelihood, with no penalty.
_SEPARABILITY_TOL = 1e-2
_SEPARABILITY_MAX_ITER = 40
# The rounds that max_iter="auto" allows. The couplings of separable spins diverge, so they get
# fewer.
_MOST_ROUNDS = 10_000
_SEPARABLE_ROUNDS_BY_COST = 100
_SEPARABLE_ROUNDS_BY_THRESHOLD = 300


@dataclass(frozen=True)
class Reflections:
    """Outcomes whose pass over the data gives the cost, and the projection of h on the inputs."""

    draws: Outcomes

    def totals(self, design: Design) -> tuple[Array, Array]:
        return self.draws.totals(design)

    def counts(self, design: Design, block: slice, dtype: DTypeLike) -> Counts:
        return self.draws.counts(design, block, dtype)._replace(loss=losses.REFLECTION)


@dataclass(frozen=True)
class Rule:
    """When a spin stops.

    Attributes
    ----------
    by_cost
        Whether it stops when its cost rises, and then goes back to its best iterate.
    threshold
        It stops when no coupling changes by this much in a round.
    max_iter
        The most rounds for any spin.
    most_separable
        The most rounds for a separable spin, whose cost never rises. None sets no such limit.
    """

    by_cost: bool
    threshold: float
    max_iter: int
    most_separable: int | None = None

    @classmethod
    def of(cls, by_cost: bool, threshold: float, max_iter: int | str) -> "Rule":
        """Return the rule for a number of rounds, or for "auto"."""
        if not isinstance(max_iter, str):
            return cls(by_cost, threshold, max_iter)
        separable_rounds = _SEPARABLE_ROUNDS_BY_COST if by_cost else _SEPARABLE_ROUNDS_BY_THRESHOLD
        return cls(by_cost, threshold, _MOST_ROUNDS, separable_rounds)


def optimal_threshold(delayed: Array, n_transitions: float) -> float:
    """Return the paper's Δ*, from the delayed covariance D. It may be 0 or less.

    Δ* = (N / L) (0.074 + 2.791 / √N) (ḡ⁻² - ḡ_max⁻²), for N spins and L transitions. The strength
    ḡ² is N times the variance of the entries of D.
    """
    n_spins = len(delayed)
    strength = max(n_spins * float(delayed.var()), _MIN_STRENGTH)
    size_factor: float = _THRESHOLD_OFFSET + _THRESHOLD_SLOPE / n_spins**0.5
    return n_spins / n_transitions * size_factor * (1 / strength - _INVERSE_MAX_STRENGTH)


def reflect(shared: tuple[Problem, Rule], block: slice) -> Solution:
    """Fit one block of spins."""
    problem, rule = shared
    dtype = None if rule.threshold >= _MIN_SINGLE_PRECISION_THRESHOLD else np.float64
    objective = objective_of(problem, block, ridge=0.0, dtype=dtype)

    # At H = 0 the reflected field is s(t + 1), so the first round regresses the outcomes.
    _, point = _regress(objective, lane_zeros(problem.size))
    previous_point = point
    previous_cost = np.full(WIDTH, np.inf)
    n_iter = np.ones(WIDTH, int)
    is_moving = objective.free.any(axis=0)
    is_cut_off = np.zeros(WIDTH, bool)

    for n_rounds in range(1, rule.max_iter):
        if n_rounds == rule.most_separable and is_moving.any():
            is_cut_off = is_moving & _are_separable(problem, block)
            is_moving &= ~is_cut_off
        if not is_moving.any():
            break
        cost, proposal = _regress(objective, point)
        n_iter += is_moving
        goes_back = is_moving & (cost >= previous_cost) & rule.by_cost
        has_settled = np.abs(proposal - point)[:-1].max(axis=0) < rule.threshold

        next_point = np.where(is_moving, proposal, point)
        next_point = np.where(goes_back, previous_point, next_point)
        previous_point = point
        previous_cost = cost
        point = next_point
        is_moving &= ~goes_back & ~has_settled

    point = np.where(objective.free, point, to_lanes(problem.rest[block]))
    stop = np.select([is_cut_off, is_moving], [Stop.UNBOUNDED, Stop.MAX_ITER], Stop.CONVERGED)
    return objective.solution(point, n_iter, stop)


def _regress(objective: Objective, point: Array) -> tuple[Array, Array]:
    """Return the cost at ``point``, and the least-squares fit of its reflected fields."""
    cost, projection = objective.evaluate(point)
    # With a curvature of 1 for each row, the preconditioner solves the normal equations.
    objective.curvature[:] = objective.problem.design.weights.sum()
    return cost, objective.precondition(projection)


def _are_separable(problem: Problem, block: slice) -> Array:
    """Flag the lanes whose unpenalised likelihood has no finite maximum, or nearly so.

    Nearly separable outcomes leave less than one nat of loss for each parameter. The size of the
    couplings then rests on a few errors.
    """
    assert isinstance(problem.outcomes, Reflections)
    likelihood = objective_of(problem.with_outcomes(problem.outcomes.draws), block, ridge=0.0)
    settings = Settings(0.0, tol=_SEPARABILITY_TOL, max_iter=_SEPARABILITY_MAX_ITER)
    fit = minimise(likelihood, to_lanes(problem.rest[block]), settings)

    stop = to_lanes(fit.stop[:, None])[0]
    loss, _ = likelihood.evaluate(to_lanes(fit.parameters))
    n_parameters = likelihood.n_parameters()
    is_separable: Array = (stop != Stop.CONVERGED) | (loss < n_parameters)
    return is_separable
