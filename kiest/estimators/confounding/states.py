"""The default test of units with several states, which makes a spin of each state."""

from dataclasses import replace

import numpy as np
from scipy import special

from kiest.data.states import StateSeries
from kiest.data.trials import Trials
from kiest.estimators.confounding.widening import Widening, as_they_are, with_findings
from kiest.estimators.edges import Edges
from kiest.solvers.confounding.swaps import Swaps
from kiest.solvers.p_values import pooled_log_tail


def allow_for_confounders_of_states(edges: Edges, series: StateSeries, n_jobs: int | None) -> Edges:
    """Revise the plain tests. Those with a field for each subject always need it."""
    counts = series.counts(series.rows.row_weights())
    is_used = counts > 0
    is_used[np.arange(series.n_spins), counts.argmax(axis=1)] = False  # The others imply it.
    units, codes = np.nonzero(is_used)
    trials = Trials(rows=series.rows, states=series.indicators(units, codes))
    widening = Widening.by_a_plain_fit(trials, n_jobs)
    pairs = units[:, None] != units
    if len(series.rows.subjects or ()) < 2 and not widening.is_needed(pairs):
        return as_they_are(edges)
    found = widening.assess(np.eye(1), pairs)

    n_spins = is_used.sum(axis=1)
    n_tests = np.outer(n_spins, n_spins)
    np.fill_diagonal(n_tests, n_spins)
    columns = dict(edges.columns)
    for name, between, own in (
        ("predictive_z", found.effects.z[0], np.full(len(units), np.inf)),
        ("z", found.cautious_z[0], Swaps.of(trials).z),
    ):
        z = np.where(pairs, between, np.diag(own))
        log_tails = np.full((series.n_states, series.n_states, *n_tests.shape), np.inf)
        log_tails[codes[:, None], codes, units[:, None], units] = special.log_ndtr(-np.abs(z))
        pooled = -special.ndtri_exp(pooled_log_tail(log_tails.reshape(-1, *n_tests.shape), n_tests))
        columns[name] = np.minimum(edges.columns["z"], pooled[edges.target, edges.source])
    return with_findings(replace(edges, columns=columns), found)
