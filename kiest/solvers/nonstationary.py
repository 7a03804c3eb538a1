"""Mean field for repeated trials."""

from dataclasses import dataclass

import numpy as np

from kiest.runtime.lanes import WIDTH, to_lanes
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.mean_field import Estimate, tap_factor
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers.curvature import cholesky_factors
from kiest.solvers.regression.optimisers.step_kernels import cholesky_solve
from kiest.solvers.regression.problem import Problem, Solution

_MOST_ROUNDS, _SETTLED = 100, 1e-7


@dataclass(frozen=True)
class _Means:
    """For each time and spin: m(t), and atanh m(t + 1) with the means shrunk."""

    before: Array
    rest: Array

    def gain(self, spins: slice = slice(None)) -> Array:
        return np.cosh(self.rest[:, spins]) ** -2.0

    def variance(self, steps: Array) -> Array:
        """Return Σ_j J_ij² (1 - m_j²(t)), from rows of couplings that end in an intercept."""
        return (1 - self.before**2) @ steps[:, :-1].T ** 2


def driven_mean_field(
    problem: Problem, independent: Solution, ridge: float, method: str, n_jobs: int | None
) -> Estimate:
    """Return the couplings, and the field at each time, by one of the estimator's methods."""
    rows, weights = problem.design.rows, problem.design.weights.reshape(problem.n_times, -1)
    size, n_trials = weights.shape[1], weights.sum(axis=1, keepdims=True)
    counts = [rows[t * size : (t + 1) * size].counts(its) for t, its in enumerate(weights)]
    before = (2 * np.array(counts) - n_trials) / np.maximum(n_trials, 1e-300)
    means = _Means(before, independent.parameters[:, -1] + independent.offsets.T)
    shared = problem, independent, means, ridge, method
    parts = map_tasks(_fit_block, shared, spin_blocks(problem.n_spins), n_jobs)
    steps, valid = map(np.concatenate, zip(*parts, strict=True))
    # Each offset takes back the couplings' mean effect, as far as its prior lets it.
    share = n_trials * means.gain() / (n_trials * means.gain() + problem.field_precision)
    fields = means.rest + steps[:, -1] - share * (before @ steps[:, :-1].T + steps[:, -1])
    if method != "naive":
        fields += np.tanh(means.rest) * means.variance(steps)
    return Estimate(steps[:, :-1].copy(), fields, valid)


def _fit_block(
    shared: tuple[Problem, Solution, _Means, float, str], block: slice
) -> tuple[Array, Array]:
    """Return one Newton step from independent spins, which is mean field, and where it is valid.

    There the gradient is ⟨D_i(t)⟩ and the Hessian ⟨(1 - m_i²(t + 1)) C(t)⟩. TAP puts a factor
    1 - F_i(t) inside that mean: Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011), Eq. 14.
    """
    problem, independent, means, ridge, method = shared
    objective = Objective(problem, block, ridge, np.float64)
    objective.offsets[:] = to_lanes(independent.offsets[block])
    point = to_lanes(independent.parameters[block])
    descent = -objective.evaluate(point)[1].T
    bends = np.concatenate([chunk for _, chunk in objective.curvatures(point)])

    def steps_under(factors: Array) -> Array:
        scaled = bends.reshape(problem.n_times, -1, WIDTH) * (1 - to_lanes(factors.T))[:, None]
        steps = descent.copy()
        cholesky_solve(cholesky_factors(objective.by_time(scaled.reshape(bends.shape))), steps)
        return steps[: objective.n_lanes]

    gain = means.gain(block)
    steps = naive = steps_under(factors := np.zeros(gain.shape))
    valid = np.ones(len(steps), bool)
    if method == "naive":
        return steps, valid
    if method == "tap":
        factor, valid = tap_factor((gain * means.variance(steps)).mean(axis=0))
        return steps / (1 - factor[:, None]), valid
    for _ in range(_MOST_ROUNDS):
        following = gain * means.variance(steps)
        valid &= following.max(axis=0) < 1  # Where there is no solution, F grows without end.
        following *= valid
        if not (moving := np.abs(following - factors).max(axis=0) * valid > _SETTLED).any():
            break
        steps = steps_under(factors := following)
    valid &= ~moving
    return np.where(valid[:, None], steps, naive / (1 - 1 / 3)), valid
