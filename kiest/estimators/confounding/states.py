"""The default test of units with several states, which makes a spin of each state."""

from dataclasses import replace

import numpy as np
from scipy import special

from kiest.data.states import StateSeries
from kiest.data.trials import Trials
from kiest.estimators.confounding.widening import (
    Widening,
    as_they_are,
    plain_problem,
    with_findings,
)
from kiest.estimators.diagnostics import FEWEST_SUBJECTS
from kiest.estimators.edges import Edges
from kiest.runtime.types import Array
from kiest.solvers.confounding.swaps import Swaps
from kiest.solvers.p_values import more_cautious, pooled_log_tail
from kiest.solvers.regression.inference.significance import TEST_SETTINGS, assess_couplings
from kiest.solvers.regression.solve import solve


def allow_for_confounders_of_states(edges: Edges, series: StateSeries, n_jobs: int | None) -> Edges:
    """Revise the plain tests. Those with a field for each subject always need it."""
    series = series.with_pooled_subjects()
    counts = series.counts(series.rows.row_weights())
    is_used = counts > 0
    is_used[np.arange(series.n_spins), counts.argmax(axis=1)] = False  # The others imply it.
    units, codes = np.nonzero(is_used)
    trials = Trials(rows=series.rows, states=series.indicators(units, codes))
    widening = Widening.by_a_plain_fit(trials, n_jobs)
    pairs = units[:, None] != units
    n_subjects = len(series.rows.subjects or ())
    if n_subjects < 2 and not widening.is_needed(pairs):
        return as_they_are(edges)
    found = widening.assess(np.eye(1), pairs)

    across_subjects = found.effects.z[0]
    if n_subjects >= FEWEST_SUBJECTS:
        across_subjects = _z_across_subjects(trials, n_jobs)

    n_spins = is_used.sum(axis=1)
    n_tests = np.outer(n_spins, n_spins)
    np.fill_diagonal(n_tests, n_spins)
    columns = dict(edges.columns)
    for name, between, own in (
        ("predictive_z", found.effects.z[0], np.full(len(units), np.inf)),
        ("z", found.cautious_z[0], Swaps.of(trials).z),
    ):
        z = np.where(pairs, more_cautious(between, across_subjects), np.diag(own))
        log_tails = np.full((series.n_states, series.n_states, *n_tests.shape), np.inf)
        log_tails[codes[:, None], codes, units[:, None], units] = special.log_ndtr(-np.abs(z))
        pooled = -special.ndtri_exp(pooled_log_tail(log_tails.reshape(-1, *n_tests.shape), n_tests))
        columns[name] = np.minimum(edges.columns["z"], pooled[edges.target, edges.source])
    return with_findings(replace(edges, columns=columns), found)


def _z_across_subjects(trials: Trials, n_jobs: int | None) -> Array:
    """Return the plain z of spins with fields for each subject, which has a sign to compare."""
    predictors, problem = plain_problem(trials)
    settings = replace(TEST_SETTINGS, n_jobs=n_jobs)
    parameters = solve(problem, settings).parameters
    return assess_couplings(problem, parameters, predictors.indices.ravel(), settings)[1]
