"""Fitting series of states: with fields for the subjects, and a penalty that suits the data."""

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from kiest.data.states import StateSeries
from kiest.models.potts import PottsModel, PottsTerms
from kiest.runtime.types import Array
from kiest.solvers.potts.problem import PottsProblem
from kiest.solvers.potts.significance import approximate_z, assess_pairs
from kiest.solvers.regression.default_fit import AMPLE_STEPS_PER_COUPLING, solve_holding
from kiest.solvers.regression.problem import Settings, Solution
from kiest.solvers.regression.solve import solve

# Each subject is taken to have shown each state so often more, as expected. That keeps its offsets
# finite. Much more would leave differences between subjects to the couplings.
_PRIOR_COUNT = 0.5
# The couplings and the offsets are fitted in turn, until no coupling moves by so many tolerances.
_TOLERANCES_OF_A_ROUND = 10
_MOST_ROUNDS = 100
# The penalty is chosen to within this factor, which hardly changes a prediction.
_CLOSE_ENOUGH = 1.1
_STRONGEST_RIDGE = 1e6
_MOST_PENALTIES = 20
# The exact test of the pairs is worth so many multiplications, or about a tenth of a second. It
# finds more than the approximation only among a few strongly coupled units on very short data.
_MOST_EXACT_WORK = 1e10


def fit_offsets(
    problem: PottsProblem, series: StateSeries, fit: Solution, settings: Settings
) -> tuple[Solution, Array]:
    """Return the fit with subjects, and their offsets, which are also set in the ``problem``.

    An offset is log((n + κ) / (E + κ)). The subject took the state n times, and would be expected
    to E times without that offset.
    """
    subjects = series.rows.subjects
    assert subjects is not None
    weights = series.rows.row_weights() * series.rows.has_next()
    by_row = sparse.csc_array((weights, (subjects.of_row, np.arange(series.n_rows))))
    next_codes = np.roll(series.codes, -1, axis=0)
    taken = np.stack([by_row @ (next_codes == code) for code in range(series.n_states)], axis=2)
    offsets = np.zeros(taken.shape)
    for _ in range(_MOST_ROUNDS):
        terms: PottsTerms = problem.terms(fit.parameters)
        expected = np.zeros((len(taken), taken[0].size))
        for rows, fields in PottsModel(terms.by_state, terms.intercept, problem.shares).fields(
            series
        ):
            proba = special.softmax(fields + offsets[subjects.of_row[rows]], axis=2)
            expected[: by_row.shape[0]] += by_row[:, rows] @ proba.reshape(len(proba), -1)
        without_offsets = expected.reshape(taken.shape) * np.exp(-offsets)
        offsets = np.log((taken + _PRIOR_COUNT) / (without_offsets + _PRIOR_COUNT))
        offsets -= offsets.mean(axis=0)
        problem.set_offsets(offsets)
        before, fit = fit, solve(problem, replace(settings, verbose=False), fit.parameters)
        moves = (fit.parameters - before.parameters)[:, problem.groups()]
        if np.abs(moves).max() < _TOLERANCES_OF_A_ROUND * settings.tol:
            break
    return fit, offsets


def with_two_penalties(
    problem: PottsProblem, weak: Solution, settings: Settings
) -> tuple[Solution, float]:
    """Keep the weak ridge on the clear pairs, and choose one for the rest by MacKay's rule."""
    if problem.n_outcomes.max() >= AMPLE_STEPS_PER_COUPLING * np.count_nonzero(
        np.diag(problem.covariance)
    ):
        return weak, settings.ridge
    if problem.n_spins * len(problem.design.weights) * problem.size**2 <= _MOST_EXACT_WORK:
        _, z = assess_pairs(problem, weak.parameters, replace(settings, verbose=False))
    else:
        z = approximate_z(problem, weak, settings.ridge)
    is_clear_pair = z**2 > 2 * np.log(np.count_nonzero(problem.n_state_pairs(less=1)) + 1)
    is_clear, is_unclear = np.zeros((2, *problem.free.shape), bool)
    is_clear[:, problem.groups()] = is_clear_pair[:, :, None]
    is_unclear[:, problem.groups()] = ~is_clear_pair[:, :, None]
    varies = np.count_nonzero(problem.sources >= 0, axis=1) > 1
    share_unclear = 1 - is_clear_pair.sum(axis=1) / max(varies.sum(), 1)
    n_fields = np.count_nonzero(problem.targets >= 0, axis=1) - 1
    information = np.outer(weak.curvature / np.maximum(n_fields, 1), problem.spectrum.values)

    solution, ridge = weak, settings.ridge
    for _ in range(_MOST_PENALTIES):
        n_determined = (information / (information + ridge)).sum(axis=1) * n_fields
        norm = (solution.parameters[is_unclear] ** 2).sum() + 1 / _STRONGEST_RIDGE**2
        next_ridge = n_determined @ share_unclear / norm
        next_ridge = float(np.clip(next_ridge, settings.ridge, _STRONGEST_RIDGE))
        if next_ridge < _CLOSE_ENOUGH * ridge:
            break
        ridge = next_ridge
        for held, each in (is_clear, ridge), (is_unclear, settings.ridge):
            rest = replace(settings, ridge=each)
            solution = solve_holding(problem, solution.parameters, held[:, :-1], rest)
    return solution, ridge
