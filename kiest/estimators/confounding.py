"""The test of ``null="auto"``: the plain test, made as cautious as the data show that it must be.

If the fit leaves something out, each edge is tested again in a model that allows for it. Wherever
the plain test guards against something else, the more cautious z stands. The column "predictive_z"
has the result before, and "z" after, what a hidden shared input could explain is taken off.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from kiest.data.bits import Bits
from kiest.data.states import StateSeries
from kiest.data.trials import Trials
from kiest.estimators.edges import EdgeQuery, Edges, pooled_z
from kiest.models.design import transitions
from kiest.models.kinetic import KineticModel
from kiest.models.refutation import PASSED, ModelCheck
from kiest.runtime.types import Array
from kiest.solvers.confounding.assessment import (
    Confounding,
    assess_confounded,
    leaves_something_out,
)
from kiest.solvers.confounding.same_step import FEWEST_PAIRS_FOR_A_BULK
from kiest.solvers.p_values import chi_square_to_z, more_cautious, pooled_log_tail
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.predictors import Predictors
from kiest.solvers.regression.problem import Problem, Settings
from kiest.solvers.regression.solve import solve

# With fewer steps than this for each input, likelihood ratios are larger than χ² by chance.
_AMPLE_STEPS_PER_INPUT = 10
# If a pair expects fewer coincidences, its score is too far from normal to be the only test.
_AMPLE_COINCIDENCES = 30

_OWN_PAST = "subjects, drift, repeats and each unit's own past"
_SHARED_INPUT = "input that the units share"
_BURSTS = (
    "the population bursts, and any unit then predicts any other. Cut the bursts out with "
    "BurstRemover (--remove-bursts)"
)


def plain_model(trials: Trials) -> KineticModel:
    """Fit the synchronous model of one lag, for a family that has none of its own."""
    pooled = trials.with_rows(subjects=None)
    predictors = Predictors.of(pooled, n_lags=1, n_basis=None, population=False, centred=True)
    problem = Problem(predictors.design(pooled, transitions(pooled)), Draws(trials.states[1:]))
    return KineticModel(predictors.terms(solve(problem, Settings()).parameters), trials.mean())


def allow_for_confounders(
    edges: Edges,
    query: EdgeQuery,
    model: KineticModel,
    trials: Trials,
    basis: Array | None = None,
    filled: Bits | None = None,
    is_stand_in: bool = False,
) -> Edges:
    """Revise the plain tests of a ``model``, whose lags may be written in a ``basis``.

    ``filled`` flags the entries of the ``trials`` that were gaps, and so are no evidence. If the
    model ``is_stand_in`` for one of another family, the edges keep their own estimates.
    """
    filters = np.eye(len(model.terms.couplings)) if basis is None else basis
    n_inputs = trials.n_spins * (filters.shape[1] + query.same_step)
    edges = _allow_for_few_steps(edges, trials, n_inputs)
    pairs = ~np.eye(trials.n_spins, dtype=bool)
    if edges.reason or not leaves_something_out(model, trials, pairs):
        return _as_they_are(edges)
    found = assess_confounded(model, trials, filters, pairs, filled)

    columns = {name: values.copy() for name, values in edges.columns.items()}
    columns["predictive_z"] = columns["z"].copy()
    rows = np.flatnonzero((edges.source != edges.target) & (edges.source < trials.n_spins))
    lags = columns.get("lag", columns.get("peak_lag", np.ones(len(edges.source), int)))[rows]
    at_pairs = edges.target[rows], edges.source[rows]
    taps = filters[lags - 1].T  # At lag 0 these mean nothing, and are not used.
    coef = (taps * found.effects.coef[:, *at_pairs]).sum(axis=0)
    std_error = np.linalg.norm(taps * found.effects.std_error[:, *at_pairs], axis=0)
    is_estimated = (lags > 0) & np.isfinite(columns["std_error"][rows]) & (not is_stand_in)
    columns["coef"][rows[is_estimated]] = coef[is_estimated]
    columns["std_error"][rows[is_estimated]] = std_error[is_estimated]

    # The plain test knows of few steps, gaps, subjects, the population term and rare coincidences.
    is_ample = trials.duration >= _AMPLE_STEPS_PER_INPUT * n_inputs and filled is None
    is_simple = len(model.terms.by_subject) < 2 and not model.terms.by_count.size
    is_common = found.effects.information[:, *at_pairs].min(axis=0) > _AMPLE_COINCIDENCES
    joins_same_step = query.same_step and "peak_lag" in columns
    stands_alone = is_estimated & is_common & (is_ample and is_simple and not joins_same_step)

    # Within a step, only the bulk of many pairs can tell an effect from a shared input. Without
    # one, such evidence makes an edge no more than predictive.
    within = found.same_step.z[at_pairs]
    n_pairs = np.count_nonzero(lags == 0) if "lag" in columns else len(rows)
    counts_within = n_pairs >= FEWEST_PAIRS_FOR_A_BULK or not found.has_shared_input
    later = found.effects.z if joins_same_step and counts_within else found.cautious_z
    for name, by_filter, z_within in (
        ("predictive_z", found.effects.z, within),
        ("z", later, within * counts_within),
    ):
        z = by_filter[:, *at_pairs]
        if "peak_lag" not in columns:
            z = np.where(lags > 0, z[lags - 1, np.arange(len(rows))], z_within)
        else:
            z = np.sign((taps * z).sum(axis=0)) * chi_square_to_z((z**2).sum(axis=0), len(z))
            z = pooled_z(z_within, z, query.alternative) if joins_same_step else z
        columns[name][rows] = np.where(stands_alone, z, more_cautious(columns[name][rows], z))
    columns["z"] = more_cautious(columns["z"], columns["predictive_z"])
    return _with_findings(replace(edges, columns=columns), found)


def allow_for_confounders_of_states(edges: Edges, series: StateSeries) -> Edges:
    """Revise the plain tests of units with several states, by making a spin of each state."""
    counts = series.counts(series.rows.row_weights())
    is_used = counts > 0
    is_used[np.arange(series.n_spins), counts.argmax(axis=1)] = False  # The others imply it.
    units, codes = np.nonzero(is_used)
    trials = Trials(rows=series.rows, states=series.indicators(units, codes))
    model = plain_model(trials)
    pairs = units[:, None] != units
    if not leaves_something_out(model, trials, pairs):
        return _as_they_are(edges)
    found = assess_confounded(model, trials, np.eye(1), pairs)

    n_spins = is_used.sum(axis=1)
    n_tests = np.outer(n_spins, n_spins)
    columns = dict(edges.columns)
    for name, z in (("predictive_z", found.effects.z[0]), ("z", found.cautious_z[0])):
        log_tails = np.full((series.n_states, series.n_states, *n_tests.shape), np.inf)
        log_tails[codes[:, None], codes, units[:, None], units] = special.log_ndtr(-np.abs(z))
        pooled = -special.ndtri_exp(pooled_log_tail(log_tails.reshape(-1, *n_tests.shape), n_tests))
        np.fill_diagonal(pooled, np.inf)
        columns[name] = np.minimum(edges.columns["z"], pooled[edges.target, edges.source])
    return _with_findings(replace(edges, columns=columns), found)


def differences_beyond_confounders(
    models: Sequence[KineticModel], conditions: Sequence[Trials]
) -> Array | None:
    """Return the z of the change in each coupling, (n_spins, n_lags · n_spins), in widened models.

    It is None if neither condition needs one. Its errors take the steps to be independent, so a
    difference must pass a test across subjects, trials or blocks too.
    """
    pairs = ~np.eye(conditions[0].n_spins, dtype=bool)
    fits = list(zip(models, conditions, strict=True))
    if not any(leaves_something_out(model, trials, pairs) for model, trials in fits):
        return None
    estimates, variances = [], []
    for model, trials in fits:
        found = assess_confounded(model, trials, np.eye(len(model.terms.couplings)), pairs)
        estimates.append(found.effects.coef - found.traces * found.effects.std_error)
        variances.append((found.spreads * found.effects.least_error) ** 2)
    return np.hstack(list((estimates[1] - estimates[0]) / np.sqrt(sum(variances))))


def _allow_for_few_steps(edges: Edges, trials: Trials, n_inputs: int) -> Edges:
    """Shrink z by 1 - p / n, for p inputs and n steps. In noise, that leaves it a spread of 1."""
    n_steps = trials.duration
    if n_steps >= _AMPLE_STEPS_PER_INPUT * n_inputs:
        return edges
    if n_steps <= n_inputs:
        reason = f"there are only {n_steps:,.0f} steps for the {n_inputs:,} inputs of each unit"
        reason += "" if trials.weights is None else ", as sample_weight counts them"
        return replace(edges, reason=reason, are_predictive=False)
    z = edges.columns["z"] * (1 - n_inputs / n_steps)
    return replace(edges, columns=edges.columns | {"z": z})


def _as_they_are(edges: Edges) -> Edges:
    columns = edges.columns | {"predictive_z": edges.columns["z"]}
    return replace(edges, columns=columns, check=PASSED)


def _with_findings(edges: Edges, found: Confounding) -> Edges:
    return replace(
        edges,
        check=ModelCheck(refuted=True),
        allowed_for=(_OWN_PAST, _SHARED_INPUT) if found.has_shared_input else (_OWN_PAST,),
        reason=_BURSTS if found.has_shared_input and found.same_step.has_bursts else None,
    )
