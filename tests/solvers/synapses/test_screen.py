"""The screen, against dense algebra and against the exact search that it stands in for."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft
from scipy.special import log_softmax

from kiest import SynapticIsing
from kiest.datasets import make_spiking_network
from kiest.inspection import edge_table
from kiest.solvers.synapses import screen, weighing
from kiest.solvers.synapses.likelihoods import Likelihoods
from kiest.solvers.synapses.network_prior import default_prior
from kiest.solvers.synapses.pairs import Autocorrelograms, Pairs
from kiest.solvers.synapses.roughness import N_CENTRAL, OVERALL_LEVELS, cosine_variances
from kiest.solvers.synapses.screen import Screen
from kiest.solvers.synapses.search import weigh
from kiest.solvers.synapses.shapes import BUMP, CENTRE, HAS_PART, HOLE, make_library
from kiest.solvers.synapses.verdicts import DUPLICATES, SYNCHRONY, summarise
from tests.solvers.synapses.test_background import dense_precision

MIN_DELAY = 0.0006
LIBRARY = make_library(0.0005, 0.01, MIN_DELAY)
PRIOR = default_prior(LIBRARY)
LAGS = LIBRARY.lags


def test_the_background_is_diagonal_in_the_cosines():
    cosines = fft.dct(np.eye(len(LAGS)), norm="ortho")
    precision = dense_precision(LIBRARY.roughnesses.bands[3 * N_CENTRAL])
    variances = OVERALL_LEVELS[3] ** 2 * cosine_variances(LAGS)
    assert_allclose(cosines.T @ precision @ cosines * variances, np.eye(len(LAGS)), atol=1e-6)


def pairs_with(rates):
    counts = np.random.default_rng(0).poisson(rates)
    zeros = np.zeros(len(counts), int)
    return Pairs(np.c_[zeros, zeros], counts, np.zeros(counts.shape), zeros, zeros)


@pytest.mark.parametrize("level", [3, 30, 300])
@pytest.mark.parametrize("side", [1, -1])
def test_the_estimates_follow_the_exact_odds_of_weak_effects(level, side):
    shape = np.exp(-(side * LAGS - 2).clip(0) / 2) * (side * LAGS >= 2)
    z_scores = np.linspace(-4, 4, 41)
    gains = z_scores / np.sqrt(level * shape @ shape)
    pairs = pairs_with(level * np.exp(np.outer(gains, shape)))
    own = Autocorrelograms(np.zeros((1, 2 * len(LAGS) - 1)), np.full(1, 100_000))
    found = Likelihoods(pairs, weigh(pairs, own, LIBRARY, PRIOR), LIBRARY, PRIOR)
    exact, _ = summarise(found, own, PRIOR, MIN_DELAY)

    has_passed, estimated = Screen.of(LIBRARY, PRIOR, MIN_DELAY).summarise(pairs)
    assert has_passed[(exact.log_odds > 0).any(axis=(1, 2))].all()
    assert 0 < has_passed.mean() < 0.6
    exact_odds, odds = (np.logaddexp.reduce(s.log_odds, axis=2) for s in (exact, estimated))
    assert np.median(np.abs(odds - exact_odds)[~has_passed]) < 0.3
    ratios = estimated.detectable_spikes / exact.detectable_spikes
    assert np.median(ratios[~has_passed]) == pytest.approx(1, abs=0.2)


def test_a_common_rival_needs_clear_evidence_to_be_named_or_flagged():
    pairs = pairs_with(np.full((2000, len(LAGS)), 8))
    parts = HAS_PART[:, [BUMP, CENTRE, HOLE]].sum(axis=1)
    common = replace(PRIOR, log_explanations=log_softmax(PRIOR.log_explanations + 3 * parts, 1))
    has_passed, summary = Screen.of(LIBRARY, common, MIN_DELAY).summarise(pairs)
    assert has_passed.mean() < 3 * np.exp(-4)  # Markov's bound on three Bayes factors.
    assert (summary.rivals[~has_passed].sum(axis=1) > 0.5).mean() > 0.1
    assert (summary.rivals[~has_passed][:, [SYNCHRONY, DUPLICATES]] < 0.5).all()
    assert (summary.has_hole[~has_passed] < 0.5).all()


def test_a_flat_correlogram_is_less_surprising_than_a_peak_or_a_trough():
    is_effect = (LAGS > 2) & (LAGS < 6)
    pairs = pairs_with(20 + np.outer([0, 0, 0, 15, -12], is_effect))
    surprise = Screen.of(LIBRARY, PRIOR, MIN_DELAY).surprise(pairs)
    assert surprise[:3].max() < 8 < surprise[3:].min()


@pytest.mark.slow
def test_the_screen_skips_most_pairs_and_changes_no_edge(monkeypatch):
    trains, *_ = make_spiking_network(400.0, 36, density=0.05, shared_noise=1, random_state=0)
    monkeypatch.setattr(weighing, "_SURPRISING_PAIRS", 20)
    monkeypatch.setattr(weighing, "_OTHER_PAIRS", 80)
    monkeypatch.setattr(weighing, "SAMPLED_PAIRS", 100)
    n_searched = []

    def counting(pairs, *arguments):
        n_searched.append(len(pairs))
        return weigh(pairs, *arguments)

    def table():
        n_searched.clear()
        model = SynapticIsing(n_jobs=2).fit(trains)
        return edge_table(model, trains).set_index(["source", "target"]).sort_index()

    monkeypatch.setattr(weighing, "weigh", counting)
    screened = table()
    assert sum(n_searched) < 2 * 100 + 0.2 * 630
    monkeypatch.setattr(screen, "_AMPLE_ODDS", 1e-300)
    exact = table()
    assert sum(n_searched) >= 630
    assert screened.significant.sum() > 30
    assert screened.significant.equals(exact.significant)
    assert np.isfinite(screened.drop(columns="distance").select_dtypes(float)).all(axis=None)
    assert_allclose(screened.proba, exact.proba, atol=0.2)
