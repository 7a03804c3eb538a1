"""The tools that judge a fit: scores by unit, gains, irreversibility, and resampling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import d2_log_loss_score, log_loss
from sklearn.pipeline import make_pipeline

import kiest
from kiest import MaximumLikelihood, metrics
from kiest.datasets import make_couplings, make_flip_events, make_kinetic_ising
from kiest.inspection import bootstrap_edges, edge_table
from kiest.preprocessing import ActiveUnitSelector
from tests.catalogue import every, fitted, has_spins, infers_synapses, trials
from tests.oracles import all_states, log_chance, logistic_fit

SPINS = make_kinetic_ising(3000, 4, intercept=-0.8, random_state=0)[0]


def test_scores_and_gains_of_each_unit_equal_scikit_learn():
    model = make_pipeline(ActiveUnitSelector(), MaximumLikelihood()).fit(SPINS[:2000])
    test = SPINS[2000:]
    pairs = list(zip(test[1:].T > 0, model.predict_proba(test)[:-1].T, strict=True))
    losses = np.array([log_loss(*pair) for pair in pairs])
    assert_allclose(model[-1].score_units(test), -losses)
    assert_allclose(
        metrics.pseudo_r2(model, test, per_unit=True), [d2_log_loss_score(*p) for p in pairs]
    )
    rates = (test[1:] > 0).mean(axis=0)
    gains = (stats.bernoulli(rates).entropy() - losses) / np.log(2)
    assert_allclose(metrics.bits_per_spike(model, test, per_unit=True), gains / rates)
    assert metrics.bits_per_spike(model, test) == pytest.approx(gains.sum() / rates.sum())
    with pytest.raises(ValueError, match="never active"):
        metrics.bits_per_spike(model, -np.ones((9, 4)))


@pytest.mark.parametrize("kind", ["plain", "population", "asynchronous"])
def test_entropy_production_equals_enumeration(kind):
    coef, fields = make_couplings(5, g=1.0, random_state=0), np.linspace(-0.4, 0.3, 5)
    model = (
        kiest.AsyncSHO()
        if kind == "asynchronous"
        else MaximumLikelihood(population=kind != "plain")
    )
    model.fit(make_kinetic_ising(200, 5, random_state=0)[0])
    model.coef_, model.intercept_, states = coef, fields, all_states(5)
    drive, rate = states @ coef.T + fields, 0.5 if kind == "asynchronous" else 1
    if kind == "population":
        model.population_coef_ = np.tile(np.cos(np.arange(6)) / 2, (5, 1))
        drive += model.population_coef_.T[(states > 0).sum(axis=1)]
    if kind == "asynchronous":
        model.update_rate_ = np.full(5, rate)
    chances = rate * np.exp(log_chance(states, drive[:, None])) + (1 - rate) * (
        states == states[:, None]
    )
    steps = chances.prod(axis=2)
    flow = np.linalg.matrix_power(steps, 500)[0][:, None] * steps
    found = metrics.entropy_production(model, model.sample(400_000, random_state=0))
    assert found == pytest.approx((flow * np.log(flow / flow.T)).sum(), rel=0.02)


def test_symmetric_couplings_produce_no_entropy():
    model = MaximumLikelihood().fit(SPINS)
    model.coef_ = model.coef_ + model.coef_.T
    # Only the first and the last step differ between the two directions.
    assert abs(metrics.entropy_production(model, SPINS)) < 2 * np.abs(model.coef_).sum() / len(
        SPINS
    )
    with pytest.raises(ValueError, match="kinetic model"):
        metrics.entropy_production(kiest.PseudoLikelihood().fit(SPINS), SPINS)


@pytest.mark.parametrize("shape", [{"n_steps": 3000}, {"n_steps": 60, "n_trials": 50}])
@pytest.mark.slow
def test_bootstrap_intervals_cover(shape):
    covered = []
    for seed in range(4):
        spins, coef, _ = make_kinetic_ising(n_spins=12, random_state=seed, **shape)
        table = bootstrap_edges(MaximumLikelihood(), spins, n_resamples=100, random_state=seed)
        true = coef[table.target, table.source]
        covered += list((table.lower <= true) & (true <= table.upper))
    assert 0.90 <= np.mean(covered) <= 0.97


def test_the_bootstrap_counts_selections_and_ignores_workers():
    spins = make_kinetic_ising(2000, coef=0.4 * np.eye(4, k=-1), random_state=0)[0]
    lasso = MaximumLikelihood(alpha=150, l1_ratio=1)
    one, two = (
        bootstrap_edges(lasso, spins, n_resamples=20, random_state=0, n_jobs=n) for n in (1, 2)
    )
    assert one.equals(two)
    assert_allclose(one.selection_frequency, one.target == one.source + 1, atol=0.15)
    events = make_flip_events(3000.0, 3, random_state=0)[0]
    table = bootstrap_edges(kiest.AsyncSHO(update_rate=1.0), events, n_resamples=60, random_state=0)
    exact = edge_table(kiest.AsyncSHO(update_rate=1.0).fit(events), events)
    assert table.std_error.mean() == pytest.approx(exact.std_error.mean(), rel=0.2)


@every(lambda estimator: has_spins(estimator) and not infers_synapses(estimator))
def test_any_estimator_is_resampled_and_goes_on_from_given_rows(estimator):
    spins, mask = trials(), np.ones((30, 60, 4), bool)
    table = bootstrap_edges(estimator, spins, mask, n_resamples=3, random_state=0)
    model = fitted(estimator, spins)
    assert (table.lower <= table.upper).all()
    assert table.std_error.any() == model.coef_.any()
    assert model.sample(7, 0, initial=spins[0, :5]).shape == (7, 4)


def test_a_simulation_goes_on_from_its_initial_state():
    model = MaximumLikelihood().fit(SPINS)
    model.coef_, model.intercept_ = 20 * np.roll(np.eye(4), 1, axis=0), np.zeros(4)
    assert (model.sample(3, initial=[1, 0, 0, 0]) > 0).argmax(axis=1).tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="2 consecutive"):
        MaximumLikelihood(n_lags=2).fit(SPINS).sample(3, initial=SPINS[0])


def test_the_pooled_test_is_a_likelihood_ratio():
    spins = make_kinetic_ising(3000, coef=[np.zeros((2, 2)), [[0, 0], [0.08, 0]]], random_state=0)[
        0
    ]
    row = edge_table(MaximumLikelihood(n_lags=2).fit(spins), spins, pool_lags=True).iloc[0]
    inputs, target, losses = np.c_[spins[1:-1], spins[:-2]], spins[2:, 1:], []
    for columns in [1, 3], [0, 1, 2, 3]:
        coef, field = logistic_fit(inputs[:, columns], target)
        losses.append(
            (coef**2).sum() / 2 - log_chance(target, inputs[:, columns] @ coef.T + field).sum()
        )
    ratio = 2 * (losses[0] - losses[1]) - 4 * abs(coef[0, 2])
    assert (row.source, row.target, row.peak_lag) == (0, 1, 2)
    assert row.p_value == pytest.approx(stats.chi2.sf(ratio, 2), rel=0.02)
    assert row.coef == pytest.approx(coef[0, 2], abs=1e-4)


@pytest.mark.parametrize("options", [{"n_lags": 12, "n_basis": 3}, {"n_lags": 5}])
@pytest.mark.parametrize("rate", [0.005, 0.02, 0.3])
def test_pooled_p_values_are_valid_on_independent_spikes(options, rate):
    spins = np.random.default_rng(0).random((10_000, 24)) < rate
    table = edge_table(MaximumLikelihood(**options).fit(spins), spins, pool_lags=True)
    assert len(table) == 24 * 23
    assert (table.p_value < 0.05).mean() < 0.075
    assert not table.significant.any()
