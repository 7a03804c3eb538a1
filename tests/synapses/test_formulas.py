"""Each step against a direct computation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logsumexp

import kiest
from kiest.data.rasters.validation import read_trials
from kiest.data.spikes.bins import SpikeBins
from kiest.data.spikes.clock import find_tick
from kiest.models.synaptic import SynapticModel, SynapticTerms
from kiest.solvers.synapses.backgrounds import Patterns
from kiest.solvers.synapses.bank import CENTRES, LOG_GAINS, Bank, anscombe
from kiest.solvers.synapses.causal import fit_causal
from kiest.solvers.synapses.correlograms import Correlograms
from kiest.solvers.synapses.evidence import weigh
from kiest.solvers.synapses.indirect import indirect_counts
from kiest.solvers.synapses.priors import Prior, with_dale


def listed(raster, width=0.001):
    return SpikeBins.of_trials(read_trials(raster), width, 200)


@given(st.integers(0, 99), st.integers(1, 12))
def test_correlograms_are_products_of_shifted_trials(seed, reach):
    trials = np.random.default_rng(seed).random((3, 40, 9)) < 0.2
    products = [
        np.einsum("ktj,kti->ji", 1 * trials[:, : 40 - lag], trials[:, lag:])
        for lag in range(reach + 1)
    ]
    counted = Correlograms.of(spikes := listed(trials), reach)
    assert_array_equal(counted.after, np.dstack(products))
    pair = np.array([7]), np.array([2])
    assert_array_equal(Correlograms.of_pairs(spikes, reach, *pair), counted.between(*pair))


@pytest.mark.parametrize(("gain", "hole"), [(0, 1), (0.6, 1), (-0.7, 1), (0.7, 0.1)])
def test_the_odds_equal_a_sum_of_gaussian_densities(gain, hole):
    bank, lags = Bank(0.001, 0.006, Patterns.none()), np.arange(-21, 22)
    prior = Prior.initial(bank)
    rates = 30 * np.exp(0.2 * np.cos(lags / 7) + gain * np.exp(-np.abs(lags - 4.5)) * (lags > 3))
    counts = np.random.default_rng(0).poisson(rates * np.where(lags == 0, hole, 1))
    values, mean = anscombe(counts), counts.mean()
    sizes = anscombe(mean * np.exp(LOG_GAINS)) - anscombe(mean)
    covariances = Patterns.none().covariances(lags)
    backgrounds = [0 * covariances[0]] + [
        a**2 * c for c in covariances for a in 2.0 ** np.arange(-1, 6)
    ]
    forward, logs = np.pad(bank.shapes, ((0, 0), (21, 0))), []
    for background in backgrounds:
        for centre, shape, chance in zip(CENTRES, bank.centres, prior.centres, strict=True):
            depth = 0.8 * (anscombe(0) - anscombe(mean))
            height, spread = (
                (depth, 0.6) if centre.sign < 0 else (anscombe(mean) * centre.sign / 2, 1.5)
            )
            covariance = (
                np.eye(43) + 1e6 + background + (spread * height) ** 2 * np.outer(shape, shape)
            )
            inverse, rest = np.linalg.inv(covariance), values - values.mean() - height * shape
            null = np.log(chance) - (rest @ inverse @ rest + np.linalg.slogdet(covariance)[1]) / 2
            u, v = (
                (forward @ inverse @ rest)[:, None],
                (forward @ inverse * forward).sum(1)[:, None],
            )
            doubt = 1 / v + (sizes / 4) ** 2  # The fitted weight is the true one plus noise.
            factors = u**2 / v / 2 - (u / v - sizes) ** 2 / doubt / 2 - np.log(v * doubt) / 2
            each = null + factors + np.log(prior.synapses / (1 - prior.shares.sum()))
            logs.append([null, logsumexp(each[:, :10]), logsumexp(each[:, 10:])])
    null, *signs = logsumexp(logs, axis=0)
    for side, correlogram in enumerate((values, values[::-1])):
        found = weigh(correlogram[None], np.array([mean]), bank, prior, depth=40)[0]
        assert_allclose(found.log_odds[0, side], signs - null, atol=0.06)


def test_dales_law_lends_a_source_its_sign():
    shares = np.array([0.05, 0.05])
    log_odds = np.full((6, 6, 2), np.log(0.05 / 0.9))
    log_odds[1:4, 0, 0] = log_odds[:3, 5, 1] = 20
    odds, excitatory = with_dale(log_odds, shares)
    assert excitatory[0] > 0.99 > 0.01 > excitatory[5]
    assert excitatory[2] == pytest.approx(0.65, abs=0.05)
    assert odds[4, 0, 0] > log_odds[4, 0, 0] > odds[4, 0, 1] + 2
    assert odds[4, 5, 1] > log_odds[4, 5, 1] > odds[4, 5, 0] + 2


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (2, 0, 3, 1)])
def test_chains_common_sources_and_echoes_are_predicted(order):
    rng, (a, b, c, d) = np.random.default_rng(0), order
    raster = np.zeros((600_000, 4), bool)
    raster[:, a] = rng.random(len(raster)) < 0.01
    raster[:, a] |= np.roll(raster[:, a], 9) & (rng.random(len(raster)) < 0.5)
    links, extra = [(a, b, 2), (b, c, 3), (a, d, 6)], np.zeros((3, 13))
    for k, (source, target, lag) in enumerate(links):
        raster[:, target] = np.roll(raster[:, source], lag) & (rng.random(len(raster)) < 0.5)
        extra[k, lag] = raster[:, target].sum()
    counted = Correlograms.of(listed(raster), 12)
    expected = indirect_counts(counted, *np.array(links).T[:2], extra)
    for first, second, lag in (a, c, 5), (b, d, 4), (a, b, -7), (a, b, 11):
        predicted = expected[counted.indices[first, second], 12 + (lag if first < second else -lag)]
        counts = counted.between(first, second)
        assert predicted == pytest.approx(counts[12 + lag] - np.median(counts), rel=0.1)


def some_terms(rng):
    ends = np.array([[0, 0], [2, 1], [0, 1], [1, 2]])
    curves = rng.normal(0, 0.3, (4, 7)) * (np.arange(7) > 0)
    crowd = {"population": rng.normal(0, 0.2, (3, 2)), "windows": np.array([0, 2, 9])}
    terms = {"ends": ends, "curves": curves, "fullest": np.array([2.0, 4.0])}
    return SynapticTerms(np.zeros((1, 3, 3)), rng.normal(-1.6, 0.2, 3), **terms, **crowd)


def next_fields(terms, raster):
    def back(lag):
        return np.pad(raster, ((lag - 1, 0), (0, 0)))[: len(raster)]

    counts = np.array([sum(back(lag).sum(1) for lag in lags) for lags in ((1, 2), range(3, 10))]).T
    fields = terms.intercept + np.log1p(np.minimum(counts, terms.fullest)) @ terms.population.T
    for (source, target), curve in zip(terms.ends, terms.curves, strict=True):
        fields[:, target] += sum(curve[lag] * back(lag)[:, source] for lag in range(1, 7))
    return fields


@given(st.integers(0, 99), st.sampled_from([0.01, 0.3]))
def test_the_score_and_the_chances_equal_a_sum_over_every_bin(seed, rate):
    rng = np.random.default_rng(seed)
    terms, trials, weights = some_terms(rng), rng.random((2, 150, 3)) < rate, np.array([1.0, 3.0])
    chances = expit(2 * np.array([next_fields(terms, trial) for trial in trials]))
    model, spikes = SynapticModel(terms), listed(trials)
    assert_allclose(spikes.shaped_like_input(model.next_step_proba(spikes)), chances, rtol=1e-5)
    logs = np.log(np.where(trials[:, 1:], chances[:, :-1], 1 - chances[:, :-1])).mean(axis=(1, 2))
    assert model.tally(spikes.weighted(weights)).mean() == pytest.approx(logs @ weights / 4, 1e-5)


def test_samples_follow_the_fields():
    terms = some_terms(rng := np.random.default_rng(0))
    raster = SynapticModel(terms).sample(200_000, rng) > 0
    fields = next_fields(terms, raster)[:-1]
    chances = expit(2 * fields)
    for probe in 1, fields - fields.mean(axis=0):  # The residuals go with neither.
        spread = np.sqrt((probe**2 * chances * (1 - chances)).sum(axis=0))
        assert (np.abs((probe * (raster[1:] - chances)).sum(axis=0)) < 3.5 * spread).all()


def test_sampled_bins_give_the_fit_to_all_of_them():
    terms = some_terms(rng := np.random.default_rng(1))
    # A truth that the fit's own windows can hold.
    terms.curves[0] = 0, -0.8, -0.4, 0.3, 0.3, 0, 0
    terms = replace(terms, windows=np.array([0, 2, 12]), fullest=np.array([6.0, 36.0]))
    spikes = listed(SynapticModel(terms).sample(300_000, rng))
    fitted = fit_causal(spikes, np.zeros((3, 3)), terms.ends[1:], 2 * terms.curves[1:], None, False)
    best = SynapticModel(terms).tally(spikes).mean()
    null = kiest.IndependentSpins().fit(spikes.raster).score(spikes.raster)
    assert SynapticModel(fitted).tally(spikes).mean() - null > 0.93 * (best - null)
    assert_allclose(
        SynapticModel(fitted).next_step_proba(spikes).mean(0), spikes.counts / 300_000, rtol=0.06
    )


@settings(max_examples=12)
@given(
    st.sampled_from([1e-4, 3e-4, 1 / 1500, 0.001, 0.005, 1 / 30]), st.integers(0, 99), st.booleans()
)
def test_the_clock_is_found(tick, seed, shifted):
    rng = np.random.default_rng(seed)
    free = [np.sort(rng.uniform(4000, 4300, 1500)) for _ in range(4)]
    ticked = [
        np.round(np.unique(np.floor(t / tick)) * tick, 6) + shifted * rng.random() for t in free
    ]
    assert find_tick(ticked) == pytest.approx(tick, rel=1e-6)
    assert find_tick(free) == 0
