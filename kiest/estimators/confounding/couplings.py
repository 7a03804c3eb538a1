"""The default test of a kinetic model's couplings."""

from dataclasses import replace

import numpy as np
from scipy import special

from kiest.data.trials import Trials
from kiest.estimators.confounding.widening import Widening, as_they_are, with_findings
from kiest.estimators.discoveries import bulk_of, p_values_of, q_values
from kiest.estimators.edges import EdgeQuery, Edges, pooled_z
from kiest.runtime.types import Array
from kiest.solvers.confounding.assessment import Confounding
from kiest.solvers.confounding.same_step import FEWEST_PAIRS_FOR_A_BULK, spreads_of
from kiest.solvers.confounding.swaps import Swaps
from kiest.solvers.p_values import chi_square_to_z, more_cautious

# With fewer steps than this for each input, likelihood ratios are larger than χ² by chance.
_AMPLE_STEPS_PER_INPUT = 10
# If a pair expects fewer coincidences, its score is too far from normal to be the only test.
_AMPLE_COINCIDENCES = 30
# The pairs that are significant at this rate are those whose direction is then in question.
_FDR_OF_PAIRS = 0.05


def allow_for_confounders(
    edges: Edges, query: EdgeQuery, widening: Widening, basis: Array | None
) -> Edges:
    """Revise the plain tests of a model, whose lags may be written in a ``basis``."""
    model, trials = widening.model, widening.trials
    filters = np.eye(len(model.terms.couplings)) if basis is None else basis
    n_inputs = trials.n_spins * (filters.shape[1] + query.same_step)
    edges = _allow_for_few_steps(edges, trials, n_inputs)
    if edges.reason or not widening.is_needed():
        return as_they_are(edges)
    found = widening.assess(filters)

    columns = {name: values.copy() for name, values in edges.columns.items()}
    columns["predictive_z"] = columns["z"].copy()
    all_lags = columns.get("lag", columns.get("peak_lag", np.ones(len(edges.source), int)))
    rows = np.flatnonzero((edges.source != edges.target) & (edges.source < trials.n_spins))
    lags, at_pairs = all_lags[rows], (edges.target[rows], edges.source[rows])
    taps = filters[lags - 1].T  # At lag 0 these mean nothing, and are not used.
    coef = (taps * found.effects.coef[:, *at_pairs]).sum(axis=0)
    std_error = np.linalg.norm(taps * found.effects.std_error[:, *at_pairs], axis=0)
    is_estimated = (lags > 0) & np.isfinite(columns["std_error"][rows]) & (not widening.is_stand_in)
    columns["coef"][rows[is_estimated]] = coef[is_estimated]
    columns["std_error"][rows[is_estimated]] = std_error[is_estimated]

    # The plain test knows of few steps, gaps, subjects, the population term and rare coincidences.
    is_ample = trials.duration >= _AMPLE_STEPS_PER_INPUT * n_inputs and widening.filled is None
    is_simple = len(model.terms.by_subject) < 2 and not model.terms.by_count.size
    is_common = found.effects.information[:, *at_pairs].min(axis=0) > _AMPLE_COINCIDENCES
    joins_same_step = query.same_step and "peak_lag" in columns
    stands_alone = is_estimated & is_common & (is_ample and is_simple and not joins_same_step)

    def of_rows(by_filter: Array) -> Array:
        z = by_filter[:, *at_pairs]
        if "peak_lag" not in columns:
            return np.asarray(z[lags - 1, np.arange(len(rows))])
        return np.asarray(
            np.sign((taps * z).sum(axis=0)) * chi_square_to_z((z**2).sum(axis=0), len(z))
        )

    # Within a step, only the bulk of many pairs can tell an effect from a shared input. Without
    # one, such evidence makes an edge no more than predictive.
    within = found.same_step.z[at_pairs]
    has_within = (lags == 0) | joins_same_step
    counts_within = has_within.sum() >= FEWEST_PAIRS_FOR_A_BULK or not found.has_shared_input
    later = of_rows(found.effects.z if joins_same_step and counts_within else found.cautious_z)
    for name, z, z_within in (
        ("predictive_z", of_rows(found.effects.z), within),
        ("z", later, within * counts_within),
    ):
        both = pooled_z(z_within, z, query.alternative) if joins_same_step else z_within
        z = np.where(has_within, both, z)
        columns[name][rows] = np.where(stands_alone, z, more_cautious(columns[name][rows], z))

    z = columns["z"] = more_cautious(columns["z"], columns["predictive_z"])
    if has_within.any() and counts_within and found.has_shared_input:
        # Evidence within a step is half of the variance of a pooled test.
        shared = found.shared[at_pairs][has_within] / np.sqrt(1 + joins_same_step)
        z[rows[has_within]] = _beyond_the_bulk(z[rows[has_within]]) / spreads_of(shared)
    if joins_same_step:
        z[rows] = _with_a_direction(z[rows], later, query.alternative)
    own = np.flatnonzero(edges.source == edges.target)
    if len(own):
        z[own] = _of_self_couplings(z[own], edges.source[own], all_lags[own], widening, found)
    return with_findings(replace(edges, columns=columns), found)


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


def _beyond_the_bulk(z: Array) -> Array:
    centre, spread = bulk_of(z)
    return more_cautious(z, (z - centre) / max(spread, 1))


def _with_a_direction(pooled: Array, later: Array, alternative: str) -> Array:
    """Require evidence after the step too, since that within it holds for both directions.

    Only the pairs that were found need a direction, so its p-value is corrected for those alone.
    """
    n_found = np.count_nonzero(q_values(p_values_of(pooled, alternative)) <= _FDR_OF_PAIRS)
    share = max(int(n_found), 1) / len(pooled)
    evidence = np.abs(later) if alternative == "two-sided" else np.sign(pooled) * later
    bound = -special.ndtri_exp(special.log_ndtr(-evidence) + np.log(share))
    return np.asarray(np.sign(pooled) * np.clip(bound, 0, np.abs(pooled)))


def _of_self_couplings(
    z: Array, units: Array, lags: Array, widening: Widening, found: Confounding
) -> Array:
    """Revise the z of units' effects on themselves.

    Slow causes only ever make a unit resemble its past, so at later lags only a negative z stands.
    """
    beyond_input = (z - found.traces[0, units, units]) / found.spreads[0, units, units]
    beyond_drift = Swaps.of(widening.trials, widening.filled).z[units]
    of_last_step = more_cautious(z, more_cautious(beyond_input, beyond_drift))
    return np.where(lags == 1, of_last_step, np.minimum(z, 0))
