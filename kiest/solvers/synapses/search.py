"""The evidence for each explanation of some pairs, from the search in ``search_kernels``."""

from typing import NamedTuple

import numpy as np
from scipy import special

from kiest.runtime.types import Array
from kiest.solvers.synapses import plausibility
from kiest.solvers.synapses.feature_kernels import N_SCORES, RULED_OUT, make_projection
from kiest.solvers.synapses.network_prior import NetworkPrior
from kiest.solvers.synapses.pairs import Autocorrelograms, Pairs, weights_of
from kiest.solvers.synapses.poisson_kernels import make_regression
from kiest.solvers.synapses.roughness import N_CENTRAL, N_ROUGHNESSES
from kiest.solvers.synapses.search_kernels import Findings, Pair, Search, explain_pair, make_state
from kiest.solvers.synapses.shapes import (
    BACKWARD,
    FORWARD,
    HAS_PART,
    N_EXPLANATIONS,
    N_PARTS,
    SIGNS,
    Library,
)


class Evidence(NamedTuple):
    """What the search found, with a row for each pair.

    Attributes
    ----------
    log_likelihoods
        Under each explanation and roughness, with the features integrated over their prior.
    scores, log_gains, log_rates
        As in ``Findings``.
    best_rates
        The rates of the likeliest explanation.
    """

    log_likelihoods: Array
    scores: Array
    log_gains: Array
    log_rates: Array
    best_rates: Array


def weigh(
    pairs: Pairs,
    own: Autocorrelograms,
    library: Library,
    prior: NetworkPrior,
    known_log_gains: Array | float = 0.0,
) -> Evidence:
    """Search the explanations of each pair, beside any effects that are known already."""
    n_pairs, n_lags = pairs.counts.shape
    evidence = Evidence(
        log_likelihoods=np.empty((n_pairs, N_EXPLANATIONS, N_ROUGHNESSES)),
        scores=np.zeros((n_pairs, library.features.starts[-1], N_SCORES), np.float32),
        log_gains=np.zeros((n_pairs, 2, n_lags)),
        log_rates=np.zeros((n_pairs, 2, n_lags)),
        best_rates=np.empty((n_pairs, n_lags)),
    )
    offsets, columns = pairs.design()
    holes = plausibility.hole_evidence(pairs, library)
    has_dip = plausibility.has_one_sided_dip(pairs, library)
    smooth_at_zero = np.where(
        np.arange(N_ROUGHNESSES) % N_CENTRAL, RULED_OUT, prior.log_roughnesses
    )
    is_allowed = np.ones((n_pairs, 2, len(SIGNS)), bool)
    is_ruled_out = np.zeros((n_pairs, N_EXPLANATIONS), bool)
    for row, part in np.argwhere(plausibility.dominant_peaks(pairs, library)).tolist():
        is_ruled_out[row] = ~np.isin(np.arange(N_EXPLANATIONS), [0, 1 << part])
        is_allowed[row, part, 1] = False
    log_priors = prior.log_explanations[pairs.distances] + RULED_OUT * is_ruled_out
    fixed = [
        Pair(
            offset,
            columns[row],
            own.excess[pairs.units[row, 0]],
            own.excess[pairs.units[row, 1]],
            holes[row],
            is_allowed[row],
            prior.features,
            log_priors[row],
            smooth_at_zero if has_dip[row] else prior.log_roughnesses,
        )
        for row, offset in enumerate(offsets + known_log_gains)
    ]

    rows = np.arange(n_pairs)
    _search(rows, pairs, fixed, library, evidence)
    for _ in FORWARD, BACKWARD:  # Once one direction is ruled out, the other may take its place.
        curves = evidence.log_gains[rows], evidence.log_rates[rows]
        is_impossible = _impossible_signs(pairs[rows], own, library, *curves) & is_allowed[rows]
        is_allowed[rows] &= ~is_impossible
        rows = rows[is_impossible.any(axis=(1, 2))]
        if not len(rows):
            break
        _search(rows, pairs, fixed, library, evidence)
    evidence.log_likelihoods[is_ruled_out] = -np.inf
    _cap_evidence(pairs, own, prior, evidence)
    return evidence


def _search(
    rows: Array, pairs: Pairs, fixed: list[Pair], library: Library, evidence: Evidence
) -> None:
    """Fill some rows of ``evidence``."""
    regression = make_regression(len(library.lags))
    projection = make_projection(len(library.lags))
    state = make_state(len(library.lags), library.features.starts[-1])
    for row, weights in zip(rows.tolist(), weights_of(pairs.counts[rows]), strict=True):
        regression.counts[:] = pairs.counts[row]
        regression.usual_weights[:] = weights
        curves = evidence.log_gains[row], evidence.log_rates[row]
        findings = Findings(np.empty(N_PARTS), evidence.scores[row], *curves)
        best = explain_pair(
            Search(
                regression,
                projection,
                library.features,
                library.roughnesses,
                fixed[row],
                state,
                findings,
            )
        )
        if best < 0:
            raise ValueError(
                "The correlogram of two units could not be fitted. Check that no unit is a "
                "regular signal, such as a clock or a trigger."
            )
        evidence.log_likelihoods[row] = state.evidence[:N_EXPLANATIONS]
        evidence.best_rates[row] = np.exp(state.log_rate[best])


def _impossible_signs(
    pairs: Pairs, own: Autocorrelograms, library: Library, log_gains: Array, log_rates: Array
) -> Array:
    """Flag, by pair, direction and sign, the fitted effects that could not have happened."""
    by_direction = [
        plausibility.impossible_signs(
            log_gains[:, part, ::side],
            log_rates[:, part, ::side],
            pairs.expected[:, ::side],
            own.n_spikes[pairs.units[:, 1 - part]],
            library.lags,
        )
        for part, side in ((FORWARD, 1), (BACKWARD, -1))
    ]
    effects = -np.exp(log_rates) * np.expm1(-log_gains)
    for part, is_impossible in enumerate(by_direction):
        its_source = own.excess[pairs.units[:, 1 - part]]
        is_echo = plausibility.is_within_echo(effects[:, part], effects[:, 1 - part], its_source)
        is_impossible[is_echo] = True
    return np.stack(by_direction, axis=1)


def _cap_evidence(
    pairs: Pairs, own: Autocorrelograms, prior: NetworkPrior, evidence: Evidence
) -> None:
    """Lower the Bayes factor of each delayed effect to what the counts under it can show."""
    log_priors = prior.log_explanations[pairs.distances]
    by_roughness = evidence.log_likelihoods + prior.log_roughnesses
    log_joint = np.logaddexp.reduce(by_roughness, axis=2) + log_priors
    for part in FORWARD, BACKWARD:
        has_it = HAS_PART[:, part]
        with_it, without = (np.logaddexp.reduce(log_joint[:, x], axis=1) for x in (has_it, ~has_it))
        prior_odds = special.logit(np.exp(log_priors) @ has_it)
        with np.errstate(invalid="ignore"):  # A prior may rule the part out altogether.
            log_factors = with_it - without - prior_odds
        rows = np.flatnonzero(log_factors > 0)
        curves = evidence.log_gains[rows, part], evidence.log_rates[rows, part]
        most = plausibility.most_evidence(*curves, pairs[rows], own)
        excess = np.zeros(len(rows))
        np.subtract(log_factors[rows], most, out=excess, where=log_factors[rows] > most)
        evidence.log_likelihoods[np.ix_(rows, has_it)] -= excess[:, None, None]
        log_joint[np.ix_(rows, has_it)] -= excess[:, None]
