"""Mean field for repeated trials, whose fields vary in time.

Means m(t) and covariances C(t) and D(t) are taken over the trials, and ⟨·⟩ is a mean over time.
The couplings on to spin i solve::

    J_i ⟨(1 - m_i²(t + 1)) (1 - F_i(t)) C(t)⟩ = ⟨D_i(t)⟩
    F_i(t) = (1 - m_i²(t + 1)) Σ_j J_ij² (1 - m_j²(t))

See Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011), Eq. 14. The method "naive" sets F to 0,
"tap" replaces it by its mean over time, and "iterative_tap" keeps it as it is.

With F = 0, the two means are the Hessian and the gradient of the log-likelihood at independent
spins. Mean field is therefore one Newton step from there, which the regression solver computes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kiest.runtime.lanes import WIDTH, to_lanes
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.mean_field import MAX_TAP_FACTOR, Estimate, tap_factor
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers.curvature import cholesky_factors
from kiest.solvers.regression.optimisers.step_kernels import cholesky_solve
from kiest.solvers.regression.problem import Problem, Solution

# The iteration of F stops when no value changes by more than the tolerance. A spin that is still
# changing after the last round counts as having no solution.
_TAP_TOL = 1e-7
_MAX_TAP_ROUNDS = 100
# A time whose trials all have zero weight gets the mean 0 with this floor on their weight.
_MIN_WEIGHT = 1e-300


@dataclass(frozen=True)
class _TrialMeans:
    """Means over the trials, of shape (n_times, n_spins).

    Attributes
    ----------
    before
        m(t).
    independent_field
        atanh m(t + 1), shrunk by the prior on the fields.
    """

    before: Array
    independent_field: Array

    def gain(self, spins: slice = slice(None)) -> Array:
        """Return 1 - m_i²(t + 1)."""
        gain: Array = np.cosh(self.independent_field[:, spins]) ** -2.0
        return gain

    def field_variance(self, steps: Array) -> Array:
        """Return Σ_j J_ij² (1 - m_j²(t)), from rows of couplings that end in an intercept."""
        variance: Array = (1 - self.before**2) @ steps[:, :-1].T ** 2
        return variance


class _Shared(NamedTuple):
    """What all the blocks of spins need."""

    problem: Problem
    independent: Solution
    means: _TrialMeans
    ridge: float
    method: str


class _NewtonSystem:
    """The gradient and the curvatures of one block of spins, at the fit of independent spins."""

    def __init__(self, shared: _Shared, block: slice) -> None:
        self.n_times = shared.independent.offsets.shape[1]
        self.objective = Objective(shared.problem, block, shared.ridge, np.float64)
        self.objective.offsets[:] = to_lanes(shared.independent.offsets[block])
        point = to_lanes(shared.independent.parameters[block])
        _, self.gradient = self.objective.evaluate(point)
        self.curvatures = np.concatenate([chunk for _, chunk in self.objective.curvatures(point)])

    def solve(self, factors: Array) -> Array:
        """Return each spin's Newton step, with the curvatures at time t scaled by 1 - F(t)."""
        by_time = self.curvatures.reshape(self.n_times, -1, WIDTH)
        scaled = by_time * (1 - to_lanes(factors.T))[:, None]
        hessians = self.objective.hessians_beside_offsets(scaled.reshape(self.curvatures.shape))
        steps = np.ascontiguousarray(-self.gradient.T)
        cholesky_solve(cholesky_factors(hessians), steps)
        return steps[: self.objective.n_lanes]


def driven_mean_field(
    problem: Problem, independent: Solution, ridge: float, method: str, n_jobs: int | None
) -> Estimate:
    """Return the couplings and the field at each time, given the fit of ``independent`` spins."""
    n_trials, mean_before = _means_over_trials(problem)
    independent_field = independent.parameters[:, -1] + independent.offsets.T
    means = _TrialMeans(mean_before, independent_field)

    shared = _Shared(problem, independent, means, ridge, method)
    blocks = map_tasks(_fit_block, shared, spin_blocks(problem.n_spins), n_jobs)
    steps = np.concatenate([block_steps for block_steps, _ in blocks])
    valid = np.concatenate([block_valid for _, block_valid in blocks])
    couplings = steps[:, :-1]
    intercept_step = steps[:, -1]

    # The step changes the mean field at each time. That time's offset takes back the share of the
    # change which its prior allows.
    mean_change = mean_before @ couplings.T + intercept_step
    data_precision = n_trials * means.gain()
    assert problem.row_groups is not None
    share = data_precision / (data_precision + problem.row_groups.precision)
    fields = independent_field + intercept_step - share * mean_change
    if method != "naive":
        fields += np.tanh(independent_field) * means.field_variance(steps)  # The Onsager term.
    return Estimate(couplings.copy(), fields, valid)


def _means_over_trials(problem: Problem) -> tuple[Array, Array]:
    """Return the weighted number of trials at each time, as a column, and m(t)."""
    n_times = len(problem.row_groups or ())
    weights = problem.design.weights.reshape(n_times, -1)
    rows_per_time = weights.shape[1]
    n_active = []
    for t in range(n_times):
        rows = problem.design.rows[t * rows_per_time : (t + 1) * rows_per_time]
        n_active.append(rows.counts(weights[t]))
    n_trials = weights.sum(axis=1, keepdims=True)
    return n_trials, (2 * np.array(n_active) - n_trials) / np.maximum(n_trials, _MIN_WEIGHT)


def _fit_block(shared: _Shared, block: slice) -> tuple[Array, Array]:
    """Return each spin's step from the independent fit, and whether its equations have a root."""
    system = _NewtonSystem(shared, block)
    gain = shared.means.gain(block)
    naive_steps = system.solve(factors=np.zeros(gain.shape))
    if shared.method == "naive":
        return naive_steps, np.ones(len(naive_steps), bool)
    if shared.method == "tap":
        x = (gain * shared.means.field_variance(naive_steps)).mean(axis=0)
        factor, valid = tap_factor(x)
        return naive_steps / (1 - factor[:, None]), valid
    return _iterate_tap(system, shared.means, gain, naive_steps)


def _iterate_tap(
    system: _NewtonSystem, means: _TrialMeans, gain: Array, naive_steps: Array
) -> tuple[Array, Array]:
    """Solve for F(t) and the couplings in turn. A spin with no solution gets F = 1/3."""
    steps = naive_steps
    factors = np.zeros(gain.shape)
    valid = np.ones(len(steps), bool)
    for _ in range(_MAX_TAP_ROUNDS):
        new_factors = gain * means.field_variance(steps)
        valid &= new_factors.max(axis=0) < 1  # Where there is no solution, F grows without end.
        new_factors *= valid
        is_changing = valid & (np.abs(new_factors - factors).max(axis=0) > _TAP_TOL)
        if not is_changing.any():
            break
        factors = new_factors
        steps = system.solve(factors)
    valid &= ~is_changing
    return np.where(valid[:, None], steps, naive_steps / (1 - MAX_TAP_FACTOR)), valid
