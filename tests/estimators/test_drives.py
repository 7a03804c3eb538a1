"""Driven recordings: tuning curves, lags under a stimulus, and their entropy production."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline

from kiest import MaximumLikelihood, NonstationaryMaximumLikelihood
from kiest.datasets import make_kinetic_ising
from kiest.inspection import bootstrap_edges, edge_table
from kiest.metrics import entropy_production
from kiest.plot import TuningDisplay
from kiest.preprocessing import SplineExpander

DRIVE = np.sin(np.arange(39) / 2)[:, None] * [0.8, 0.5, -0.6]
LAGGED = np.zeros((3, 3, 3))
LAGGED[0, 1, 0], LAGGED[2, 2, 1] = 0.3, -0.4


def tuning(place):
    return 0.1 + 0.15 * np.exp(-(((place - 0.5) / 0.2) ** 2))


def track(n_trials=20, n_steps=500):
    rng = np.random.default_rng(0)
    trials = []
    for place, speed in rng.random((n_trials, 2, n_steps)):
        chances = {"tuned": tuning(np.roll(place, 1)), "flat": 0.1}
        units = {
            name: (rng.random(n_steps) < chance).astype(int) for name, chance in chances.items()
        }
        trials.append(pd.DataFrame({"place": place, **units, "speed": speed}))
    return trials


def with_splines(**options):
    estimator = MaximumLikelihood(covariates=["place", "speed"], **options)
    return make_pipeline(SplineExpander("place"), estimator)


def test_splines_keep_trials_and_names_and_are_tested_together():
    trials = track()
    pipeline = with_splines().fit(trials)
    table = edge_table(pipeline, trials, covariates=True)
    assert set(table.source) == {"tuned", "flat", "place", "speed"}
    assert table.query("significant")[["source", "target"]].values.tolist() == [["place", "tuned"]]
    joined = pd.concat(trials, keys=range(20), names=["trial", "time"])
    assert_allclose(with_splines().fit(joined)[-1].coef_, pipeline[-1].coef_, atol=1e-6)

    of_units = table[table.source.isin(["tuned", "flat"])]
    assert_allclose(of_units.q_value, edge_table(pipeline, trials).q_value)

    both = edge_table(pipeline, trials, covariates={"motion": ["place", "speed"]})
    assert set(both.source) == {"tuned", "flat", "motion"}
    with pytest.raises(ValueError, match="no sign"):
        edge_table(pipeline, trials, covariates=True, alternative="greater")
    with pytest.raises(ValueError, match="must list"):
        edge_table(pipeline, trials, covariates={"motion": ["heading"]})

    display = TuningDisplay.from_estimator(pipeline, trials, "place")
    assert list(display.curves) == ["tuned", "flat"]
    assert np.abs(display.curves["tuned"] - tuning(display.values)).mean() < 0.012


def test_the_joint_test_is_the_likelihood_ratio_of_another_library():
    (data,) = track(1, 5000)
    pipeline = with_splines().fit(data)
    table = edge_table(pipeline, data, covariates=True, null="theoretical")
    inputs, outcome = pipeline[0].transform(data).to_numpy()[:-1], data.tuned[1:]
    losses = [
        log_loss(
            outcome,
            LogisticRegression(C=1e6, tol=1e-8, max_iter=999).fit(x, outcome).predict_proba(x),
            normalize=False,
        )
        for x in (inputs[:, :3], inputs)
    ]
    expected = -special.ndtri(stats.chi2.sf(2 * (losses[0] - losses[1]), 8) / 2)
    found = table.set_index(["source", "target"]).z["place", "tuned"]
    assert expected - 0.4 < found <= expected  # The correction for continuity takes a little off.


def test_splines_of_an_angle_close_on_themselves():
    data = np.column_stack([np.ones(4), [10.0, 370.0, 200.0, -160.0]])
    expanded = SplineExpander(period=360).fit_transform(data)
    assert expanded.shape == (4, 9)
    assert_allclose(expanded[::2], expanded[1::2])


@pytest.mark.parametrize("n_basis", [None, 3])
def test_lags_under_a_stimulus(n_basis):
    spins = make_kinetic_ising(40, coef=LAGGED, intercept=DRIVE, n_trials=600, random_state=0)[0]
    model = NonstationaryMaximumLikelihood(n_lags=3, n_basis=n_basis).fit(spins)
    assert_allclose(model.lag_coef_, LAGGED, atol=0.03)
    # At the optimum each step's mean is matched, also before the lags are filled.
    foreseen = model.predict_proba(spins)[:, :-1].mean(axis=0)
    assert_allclose(foreseen, (spins[:, 1:] > 0).mean(axis=0), atol=0.002)
    for options in {}, {"same_step": True}:
        called = edge_table(model, spins, fdr=0.01, **options).query("significant")
        lags = called["lag" if n_basis is None else "peak_lag"]
        assert set(zip(called.source, called.target, lags, strict=True)) == {(0, 1, 1), (1, 2, 3)}


def test_entropy_production_under_a_drive_equals_its_definition():
    spins = make_kinetic_ising(40, coef=LAGGED[0], intercept=DRIVE, n_trials=100, random_state=0)[0]
    drive = np.broadcast_to(np.r_[DRIVE[:, 0], 0][:, None], (100, 40, 1))
    measured = np.concatenate([spins, drive], axis=2)
    by_time, by_covariate = NonstationaryMaximumLikelihood(), MaximumLikelihood(covariates=[3])
    by_time.fit(spins), by_covariate.fit(measured)
    before, after = spins[:, :-1], spins[:, 1:]
    for model, data, fields in (
        (by_time, spins, by_time.intercept_),
        (
            by_covariate,
            measured,
            by_covariate.intercept_ + drive[:, :-1] @ by_covariate.covariate_coef_.T,
        ),
    ):
        forwards = special.log_expit(2 * after * (fields + before @ model.coef_.T))
        backwards = special.log_expit(2 * before * (fields + after @ model.coef_.T))
        expected = (forwards - backwards).mean(axis=(0, 1))
        assert_allclose(entropy_production(model, data, per_unit=True), expected, atol=1e-5)


def test_the_baseline_takes_off_what_the_stimulus_produces():
    spins = make_kinetic_ising(
        40, coef=np.zeros((3, 3)), intercept=DRIVE, n_trials=300, random_state=0
    )[0]
    model = NonstationaryMaximumLikelihood().fit(spins)
    assert entropy_production(model, spins) > 0.05
    assert abs(entropy_production(model, spins, baseline="trials", random_state=0)) < 0.01


@pytest.mark.slow
def test_the_bootstrap_of_a_lasso_under_a_stimulus_keeps_the_lags():
    spins = make_kinetic_ising(40, coef=LAGGED, intercept=DRIVE, n_trials=100, random_state=0)[0]
    spins[:, 1:, 0] = np.where(spins[:, 1:, 1] == spins[:, 1:, 2], spins[:, 1:, 1], spins[:, 1:, 0])
    lasso = NonstationaryMaximumLikelihood(alpha=1, l1_ratio=1, n_lags=3)
    table = bootstrap_edges(lasso, spins, n_resamples=50, random_state=0)
    assert table.attrs["allowed_for"]  # The first unit now depends on the others within a step.
    assert set(table.lag) == {1, 2, 3}
