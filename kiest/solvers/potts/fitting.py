"""Fitting series of states, with fields for the subjects."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from kiest.data.states import StateSeries
from kiest.models.potts import PottsModel
from kiest.runtime.types import Array
from kiest.solvers.potts.problem import PottsProblem
from kiest.solvers.regression.problem import Settings, Solution
from kiest.solvers.regression.solve import solve

# Each subject is taken to have shown each state so often more, as expected. That keeps its offsets
# finite. Much more would leave differences between subjects to the couplings.
_PRIOR_COUNT = 0.5
# The couplings and the offsets are fitted in turn, until no coupling moves by so many tolerances.
_TOLERANCES_OF_A_ROUND = 10
_MOST_ROUNDS = 100


def with_one_penalty(problem: PottsProblem, series: StateSeries, settings: Settings) -> Solution:
    """Fit the couplings. The offsets of any subjects are set in the ``problem``."""
    quiet = replace(settings, verbose=False)
    fit = solve(problem, settings)
    return with_offsets(problem, series, fit, lambda start: solve(problem, quiet, start), settings)


def with_offsets(
    problem: PottsProblem,
    series: StateSeries,
    fit: Solution,
    refit: Callable[[Array], Solution],
    settings: Settings,
) -> Solution:
    """Fit the subjects' offsets and the couplings in turn. ``refit`` takes where to start."""
    if not len(problem.subject_of_row):
        return fit
    for _ in range(_MOST_ROUNDS):
        update_offsets(problem, series, fit.parameters)
        before, fit = fit, refit(fit.parameters)
        moves = (fit.parameters - before.parameters)[:, problem.groups()]
        if np.abs(moves).max() < _TOLERANCES_OF_A_ROUND * settings.tol:
            break
    return fit


def update_offsets(problem: PottsProblem, series: StateSeries, parameters: Array) -> None:
    """Set each offset to log((n + κ) / (E + κ)), if there are subjects.

    The subject took the state n times, and would be expected to E times without that offset.
    """
    subjects = series.rows.subjects
    if subjects is None or not len(problem.subject_of_row):
        return
    weights = series.rows.row_weights() * series.rows.has_next()
    by_row = sparse.csc_array((weights, (subjects.of_row, np.arange(series.n_rows))))
    next_codes = np.roll(series.codes, -1, axis=0)
    taken = np.stack([by_row @ (next_codes == code) for code in range(series.n_states)], axis=2)

    offsets = np.broadcast_to(problem.by_subject, taken.shape)
    terms = problem.terms(parameters)
    expected = np.zeros((len(taken), taken[0].size))
    for rows, fields in PottsModel(terms.by_state, terms.intercept, problem.shares).fields(series):
        proba = special.softmax(fields + offsets[subjects.of_row[rows]], axis=2)
        expected += by_row[:, rows] @ proba.reshape(len(proba), -1)
    without_offsets = expected.reshape(taken.shape) * np.exp(-offsets)
    offsets = np.log((taken + _PRIOR_COUNT) / (without_offsets + _PRIOR_COUNT))
    problem.set_offsets(offsets - offsets.mean(axis=0))
