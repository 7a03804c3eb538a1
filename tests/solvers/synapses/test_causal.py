"""The causal model and its regression, against sums over every bin and direct optimisation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import kiest
from kiest.models.synaptic import SynapticModel, SynapticTerms
from kiest.solvers.synapses.causal import _regress, fit_causal
from tests.solvers.synapses.test_correlograms import listed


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
    terms = some_terms(rng)
    trials = rng.random((2, 150, 3)) < rate
    weights = np.array([1.0, 3.0])
    chances = expit(2 * np.array([next_fields(terms, trial) for trial in trials]))
    model = SynapticModel(terms)
    spikes = listed(trials)
    assert_allclose(spikes.shaped_like_input(model.next_step_proba(spikes)), chances, rtol=1e-5)
    logs = np.log(np.where(trials[:, 1:], chances[:, :-1], 1 - chances[:, :-1])).mean(axis=(1, 2))
    assert model.tally(spikes.weighted(weights)).mean() == pytest.approx(logs @ weights / 4, 1e-5)


def test_samples_follow_the_fields():
    rng = np.random.default_rng(0)
    terms = some_terms(rng)
    raster = SynapticModel(terms).sample(200_000, rng) > 0
    fields = next_fields(terms, raster)[:-1]
    chances = expit(2 * fields)
    for probe in 1, fields - fields.mean(axis=0):  # The residuals go with neither.
        spread = np.sqrt((probe**2 * chances * (1 - chances)).sum(axis=0))
        assert (np.abs((probe * (raster[1:] - chances)).sum(axis=0)) < 3.5 * spread).all()


def test_sampled_bins_give_the_fit_to_all_of_them():
    rng = np.random.default_rng(1)
    terms = some_terms(rng)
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


@pytest.mark.parametrize(("offset", "spread"), [(0.0, 3), (-9.0, 3), (-9.0, 30)])
def test_the_causal_regression_finds_the_most_probable_weights(offset, spread):
    rng = np.random.default_rng(0)
    prior = np.array([-2.0, 0, 0, 1, 1])
    inputs = np.r_[np.ones((1, 60)), rng.normal(0, [[spread], [1], [0.3], [0.1]], (4, 60))]
    fired = rng.random(60) < expit(inputs[1] / spread - 1)

    def cost(weights):
        fields = weights @ inputs + offset
        penalty = [0.01, 0.3, 0.3, 10, 10] @ (weights - prior) ** 2 / 2
        return np.logaddexp(0, fields).sum() - fired @ fields + penalty

    found = _regress(inputs, 1 * fired, np.full(60, offset), prior)
    assert cost(found) == pytest.approx(optimize.minimize(cost, prior).fun, abs=0.01)
