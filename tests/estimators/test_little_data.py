"""Expectation reflection and the Bayesian posterior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from kiest import BayesianIsing, ExpectationReflection, MaximumLikelihood, MaximumLikelihoodCV
from kiest.datasets import make_kinetic_ising
from kiest.metrics import coupling_mse
from tests.oracles import log_chance


def test_reflection_is_the_papers_iteration():
    spins = make_kinetic_ising(400, 8, g=1.5, intercept=0.2, random_state=0)[0]
    inputs, model = np.c_[spins[:-1], np.ones(399)], ExpectationReflection(tol=0).fit(spins)
    for spin, target in enumerate(spins[1:].T):
        reflected, lowest = target, np.inf
        for _ in range(100):
            weights = np.linalg.lstsq(inputs, reflected)[0]
            field = inputs @ weights
            if (cost := ((target - np.tanh(field)) ** 2).sum()) >= lowest:
                break
            best, lowest, reflected = weights, cost, target * field / np.tanh(field)
        assert_allclose([*model.coef_[spin], model.intercept_[spin]], best, atol=1e-8)


@pytest.mark.slow
def test_reflection_beats_maximum_likelihood_on_little_data():
    spins, coef, _ = make_kinetic_ising(1000, 100, g=6, random_state=0)
    with pytest.warns(ConvergenceWarning):
        by_cost = coupling_mse(coef, ExpectationReflection().fit(spins).coef_)
    with pytest.warns(ConvergenceWarning):
        unpenalised = coupling_mse(coef, MaximumLikelihood(alpha=0).fit(spins).coef_)
    assert by_cost < min(0.03, unpenalised / 4)
    assert coupling_mse(coef, ExpectationReflection(stopping="threshold").fit(spins).coef_) < 0.026


def test_quadratic_couplings_converge_to_the_truth():
    quadratic = np.triu(np.random.default_rng(0).normal(0, 0.04, (12, 12, 12)), 1)
    quadratic += quadratic.mT
    spins = make_kinetic_ising(64_000, 12, quadratic_coef=quadratic, random_state=0)[0]
    short, long = (ExpectationReflection(order=2).fit(spins[:n]) for n in (4000, 64_000))
    assert (
        coupling_mse(quadratic, long.quadratic_coef_)
        < coupling_mse(quadratic, short.quadratic_coef_) / 8
    )
    assert coupling_mse(quadratic, long.quadratic_coef_) < 2e-5


def test_the_posterior_matches_a_grid():
    spins = make_kinetic_ising(40, coef=[[0.9]], intercept=-0.3, random_state=0)[0]
    model = BayesianIsing(tol=1e-7).fit(spins)
    coupling, field = np.meshgrid(*[np.linspace(-6, 6, 301)] * 2)
    logs = log_chance(spins[1:, 0], field[..., None] + coupling[..., None] * spins[:-1, 0])
    weights = np.exp(logs.sum(axis=2) - model.alpha_ * coupling**2 / 2)
    mean = np.average(coupling, weights=weights)
    assert model.coef_[0, 0] == pytest.approx(mean, abs=0.02)
    assert model.coef_std_[0, 0] == pytest.approx(
        np.average((coupling - mean) ** 2, weights=weights) ** 0.5, rel=0.05
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("n_steps", "g", "expected"),
    [
        (1000, 6, 0.0189),
        (1000, 4, 0.0106),
        (2000, 4, 0.0048),
        (2000, 2, 0.0019),
        (1000, 1, 0.0017),
        (500, 2, 0.0077),
    ],
)
@pytest.mark.slow
def test_the_posterior_mean_beats_reflection_and_its_intervals_cover(n_steps, g, expected):
    spins, coef, _ = make_kinetic_ising(n_steps, 100, g=g, random_state=0)
    model = BayesianIsing(n_jobs=2).fit(spins)
    assert coupling_mse(coef, model.coef_) == pytest.approx(expected, rel=0.1)
    assert coupling_mse(coef, model.coef_) < coupling_mse(
        coef, ExpectationReflection().fit(spins).coef_
    )
    assert 0.93 < (np.abs(model.coef_ - coef) < 1.96 * model.coef_std_).mean() < 0.97
    assert model.alpha_ == pytest.approx(100 / g**2, rel=0.07)


def test_the_sparse_prior_wins_on_a_sparse_network():
    spins, coef, _ = make_kinetic_ising(1000, 50, g=1.5, density=0.1, random_state=0)
    model = BayesianIsing(prior="sparse").fit(spins)
    for rival in BayesianIsing(), MaximumLikelihoodCV(l1_ratio=1):
        assert coupling_mse(coef, model.coef_) < coupling_mse(coef, rival.fit(spins).coef_) / 2
    assert model.density_ == pytest.approx(0.1, abs=0.03)
    assert (coef[model.inclusion_proba_ > 0.95] != 0).mean() > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("stopping", ["cost", "threshold"])
def test_reflection_is_not_cut_off_where_the_data_are_not_separable(stopping):
    spins, coef, _ = make_kinetic_ising(16_000, 100, g=6, random_state=0)
    model = ExpectationReflection(stopping=stopping, n_jobs=2).fit(spins)
    assert coupling_mse(coef, model.coef_) < 0.0015


@pytest.mark.parametrize(
    ("options", "hint"), [({}, "stopping='threshold'"), ({"threshold": 1e-5}, "a larger threshold")]
)
def test_separable_spins_are_cut_off_with_a_hint_that_is_not_in_use(options, hint):
    spins = make_kinetic_ising(60, 12, g=30, random_state=0)[0]
    with pytest.warns(ConvergenceWarning, match=f"separable.* use {hint} or"):
        assert ExpectationReflection(**options).fit(spins).n_iter_ <= 300
