"""A field for each subject, and tests that count subjects as the observations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold

import kiest
from benchmarks.simulations import panels
from benchmarks.simulations.panels import simulate_panel
from kiest import MaximumLikelihood
from kiest.datasets import make_async_ising, make_flip_events, mask_at_random
from kiest.inspection import RefutedWarning, bootstrap_edges, compare_edges, edge_table
from kiest.io import load_model, save_model
from kiest.metrics import covariance
from kiest.plot import simulations
from kiest.solvers.regression.problem import SUBJECT_PRECISION

COEF = np.array([[0.3, 0, 0], [0.4, 0.3, 0], [0, -0.3, 0.3]])
PANEL = simulate_panel(COEF, 12, 80, np.random.default_rng(0))


def as_table(panel):
    n_subjects, n_steps, n_spins = panel.shape
    table = pd.DataFrame(panel.reshape(-1, n_spins), columns=list("abcdefghij"[:n_spins]))
    table.insert(1, "who", np.repeat([f"p{k:02}" for k in range(n_subjects)], n_steps))
    return table


def test_the_fit_is_the_optimum_with_a_column_for_each_subject():
    model = MaximumLikelihood(alpha=1, subjects="trials", tol=1e-8).fit(PANEL)
    before = PANEL[:, :-1].astype(float)
    centred = before - before.mean(axis=(0, 1))
    for spin in range(3):
        after = PANEL[:, 1:, spin]
        resting = np.arctanh(after.mean())

        def loss(x, after=after, resting=resting):
            fields = resting + x[3:, None] + centred @ x[:3]
            penalty = x[:3] @ x[:3] + SUBJECT_PRECISION * x[3:] @ x[3:]
            return np.logaddexp(0, -2 * after * fields).sum() + penalty / 2

        best = optimize.minimize(loss, np.zeros(15), method="BFGS", options={"gtol": 1e-6}).x
        assert_allclose(model.coef_[spin], best[:3], atol=1e-5)
        fields = resting + best[3:] - before.mean(axis=(0, 1)) @ best[:3]
        assert_allclose(model.subject_intercept_[:, spin], fields, atol=1e-4)
    assert_allclose(model.intercept_, model.subject_intercept_.mean(axis=0))


def test_one_subject_gives_the_plain_result():
    plain = MaximumLikelihood().fit(PANEL[0])
    model = MaximumLikelihood(subjects="trials").fit(PANEL[0])
    assert_array_equal(model.coef_, plain.coef_)
    assert_array_equal(model.subject_intercept_, [plain.intercept_])
    assert model.score(PANEL[1]) == plain.score(PANEL[1])
    pd.testing.assert_frame_equal(edge_table(model, PANEL[0]), edge_table(plain, PANEL[0]))


@given(st.permutations(range(12)))
@settings(max_examples=5, deadline=None, derandomize=True)
def test_a_column_a_level_and_trials_agree_in_any_order(order):
    expected = MaximumLikelihood(subjects="trials").fit(PANEL)
    table = as_table(PANEL)
    table = pd.concat([table[80 * k : 80 * (k + 1)] for k in order], ignore_index=True)
    for data in table, table.set_index("who"), [part for _, part in table.groupby("who")]:
        model = MaximumLikelihood(subjects="who").fit(data)
        assert list(model.feature_names_in_) == list("abc")
        assert model.subjects_[3] == "p03"
        assert_allclose(model.subject_intercept_, expected.subject_intercept_, atol=1e-4)
        assert model.score(data) == pytest.approx(expected.score(PANEL), abs=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        MaximumLikelihood(l1_ratio=0.5),
        MaximumLikelihood(alpha="auto", population=True),
        MaximumLikelihood(n_lags=3, n_basis=2),
        MaximumLikelihood(solver="gradient"),
        kiest.MaximumLikelihoodCV(alphas=3),
        kiest.AsyncSHO(update_rate=1.0),
        kiest.AsyncAVE(update_rate=1.0, symmetric=True),
        kiest.PseudoLikelihood(),
    ],
    ids=repr,
)
def test_differences_between_subjects_do_not_become_couplings(estimator):
    panel = simulate_panel(np.zeros((3, 3)), 40, 150, np.random.default_rng(1), field_spread=0.8)
    between_units = ~np.eye(3, dtype=bool)
    if not estimator.get_params().get("population"):
        assert estimator.fit(panel).terms_.couplings.sum(axis=0)[between_units].mean() > 0.06
    model = estimator.set_params(subjects="trials").fit(panel)
    assert abs(model.terms_.couplings.sum(axis=0)[between_units].mean()) < 0.03
    assert np.corrcoef(model.subject_intercept_.ravel(), panel.mean(axis=1).ravel())[0, 1] > 0.95
    assert np.isfinite(model.score(panel[:, ::-1]))


def test_asynchronous_subjects_get_their_own_fields():
    fields = np.linspace(-0.7, 0.7, 6)
    runs = [
        make_async_ising(8000, coef=COEF - 0.3 * np.eye(3), intercept=field, random_state=seed)
        for seed, field in enumerate(fields)
    ]
    spins, updates = ([run[k] for run in runs] for k in (0, 1))
    model = kiest.AsyncSUH(subjects="trials").fit(spins, updates)
    assert_allclose(model.subject_intercept_.mean(axis=1), fields, atol=0.1)
    events = [
        make_flip_events(1500.0, coef=COEF - 0.3 * np.eye(3), intercept=field, random_state=seed)[0]
        for seed, field in enumerate(np.tile(fields, 2))
    ]
    model = kiest.AsyncSHO(update_rate=1.0, subjects="trials").fit(events[:6])
    assert_allclose(model.subject_intercept_.mean(axis=1), fields, atol=0.12)
    assert model.score(events[6:]) > kiest.AsyncSHO(update_rate=1.0).fit(events[:6]).score(
        events[6:]
    )


def test_a_new_subject_is_predicted_from_its_own_past_alone():
    panel = simulate_panel(COEF, 60, 200, np.random.default_rng(2))
    model = MaximumLikelihood(subjects="trials").fit(panel[:40])
    new = panel[40:]
    proba = model.predict_proba(new)
    changed = new.copy()
    changed[:, 100:] *= -1
    assert_array_equal(model.predict_proba(changed)[:, :100], proba[:, :100])
    first_fields = model.intercept_ + new[:, 0] @ model.coef_.T
    assert_allclose(proba[:, 0], (1 + np.tanh(first_fields)) / 2)
    hit = np.where(new[:, 1:] > 0, proba[:, :-1], 1 - proba[:, :-1])
    assert model.score(new) == pytest.approx(np.log(hit).mean())
    # Learning a field costs about log(n) / 2 nats, and the fit in hindsight gains 1/2 by chance.
    hindsight = MaximumLikelihood(subjects="trials").fit(new).score(new)
    assert hindsight - (np.log(200) + 1) / 2 / 200 < model.score(new) < hindsight
    assert model.score(new) > MaximumLikelihood().fit(panel[:40]).score(new) + 0.01


def test_the_errors_are_those_of_a_t_test_on_the_subjects_own_couplings():
    rng = np.random.default_rng(3)
    panel = simulate_panel(np.full((2, 2), 0.1), 10, 4000, rng, field_spread=0, coef_spread=0.1)
    table = edge_table(MaximumLikelihood(subjects="trials").fit(panel), panel)
    own = np.array([MaximumLikelihood().fit(spins).coef_ for spins in panel])
    own = own[:, table.target, table.source]
    assert_allclose(table.std_error, stats.sem(own), rtol=0.05)
    assert_allclose(np.log(table.p_value), np.log(stats.ttest_1samp(own, 0).pvalue), rtol=0.1)


def test_short_series_do_not_bias_the_test():
    """A subject's own field makes a feedback look like the opposite coupling in the other way."""
    coef = np.array([[0.5, 0], [0.6, 0.5]])
    panel = simulate_panel(coef, 6000, 20, np.random.default_rng(4))
    table = edge_table(
        MaximumLikelihood(alpha=1, subjects="trials").fit(panel), panel, null="theoretical"
    )
    backwards = table.set_index("source").loc[1]
    assert backwards.coef / backwards.std_error < -4
    assert abs(backwards.z) < 2.5


@pytest.mark.slow
@pytest.mark.parametrize("coef_spread", [0, 0.15])
@pytest.mark.parametrize("shape", [(8, 20), (8, 500), (30, 100), (200, 20), (200, 100)], ids=str)
def test_the_false_discovery_rate_holds(shape, coef_spread):
    rate, _ = panels.error_rates(*shape, range(40), coef_spread)
    assert rate <= 0.075


def test_one_coincidence_of_rare_spikes_is_no_edge():
    panel = np.random.default_rng(5).random((10, 1000, 20)) < 0.004
    assert not edge_table(MaximumLikelihood(subjects="trials").fit(panel), panel).significant.any()


def test_subjects_that_were_not_declared_are_pointed_out():
    panel = simulate_panel(COEF, 30, 60, np.random.default_rng(6))
    for data in panel, as_table(panel).set_index("who"):
        with pytest.warns(RefutedWarning, match="subjects='trials'"):
            assert edge_table(MaximumLikelihood().fit(data), data, null="theoretical").attrs[
                "refuted"
            ]
    alike = simulate_panel(COEF, 30, 60, np.random.default_rng(6), field_spread=0)
    assert edge_table(MaximumLikelihood().fit(alike), alike).attrs["refuted"] is False


@pytest.mark.parametrize(
    "meta", [kiest.MissingDataEM, kiest.HiddenUnits, kiest.Decimation, kiest.MovingWindow]
)
def test_meta_estimators_keep_the_subjects(meta, tmp_path):
    panel = simulate_panel(COEF, 20, 150, np.random.default_rng(7))
    model = meta(MaximumLikelihood(subjects="who"))
    data = as_table(panel)
    if "random_state" in model.get_params():
        model.set_params(random_state=0)
        data = as_table(mask_at_random(panel, 0.1, random_state=0))
    if meta is kiest.HiddenUnits:
        model.set_params(n_hidden=0)
    model.fit(data)
    assert model.subject_intercept_.shape == (20, 3)
    assert model.subjects_[0] == "p00"
    assert_allclose(model.coef_, COEF, atol=0.13)
    save_model(model, tmp_path / "model")
    assert load_model(tmp_path / "model").score(data) == model.score(data)


def test_the_posterior_with_gaps_allows_for_couplings_that_vary():
    panel = simulate_panel(COEF, 12, 400, np.random.default_rng(8), coef_spread=0.2)
    estimator = MaximumLikelihood(subjects="trials")
    complete = edge_table(estimator.fit(panel), panel)
    masked = mask_at_random(panel, 0.3, random_state=0)
    model = kiest.MissingDataEM(estimator, posterior=True, random_state=0).fit(masked)
    table = edge_table(model, masked)
    assert model.coef_std_.mean() < 0.6 * complete.std_error.mean()
    assert 0.8 < table.std_error.mean() / complete.std_error.mean() < 1.5


def test_splitters_and_the_bootstrap_keep_subjects_whole():
    table = as_table(PANEL)
    by_number = kiest.MaximumLikelihoodCV(alphas=3, cv=5, subjects="who").fit(table)
    by_splitter = kiest.MaximumLikelihoodCV(alphas=3, cv=KFold(5), subjects="trials").fit(PANEL)
    assert_allclose(by_number.scores_, by_splitter.scores_, atol=1e-6)
    search = GridSearchCV(MaximumLikelihood(subjects="who"), {"alpha": [1, 1e5]}, cv=GroupKFold(3))
    assert search.fit(table, groups=table.who).best_params_ == {"alpha": 1}

    panel = simulate_panel(COEF, 25, 300, np.random.default_rng(9), coef_spread=0.2)
    sessions = as_table(panel).assign(trial=np.arange(7500) // 30).set_index(["who", "trial"])
    model = MaximumLikelihood(subjects="who").fit(sessions)
    resampled = bootstrap_edges(model, sessions, n_resamples=60, random_state=0)
    assert resampled.std_error.mean() == pytest.approx(0.2 / 5, rel=0.25)


@pytest.mark.parametrize(
    ("parameters", "data", "message"),
    [
        ({"subjects": "person"}, as_table(PANEL), "names no column"),
        ({"subjects": "who"}, PANEL, "names no column"),
        ({"subjects": [1, 2]}, PANEL, "subjects must be"),
        ({"subjects": "trials", "fit_intercept": False}, PANEL, "fit_intercept"),
        ({"subjects": "who"}, as_table(PANEL).replace("p03", None), "row 240 has no 'who'"),
    ],
)
def test_mistakes_with_subjects_are_named(parameters, data, message):
    with pytest.raises(ValueError, match=message):
        MaximumLikelihood(**parameters).fit(data)


def test_too_few_subjects_and_traits_are_pointed_out():
    with pytest.warns(UserWarning, match="only 3"):
        edge_table(MaximumLikelihood(subjects="trials").fit(PANEL[:3]), PANEL[:3])
    table = as_table(PANEL).assign(age=np.repeat(np.arange(12.0), 80))
    with pytest.warns(UserWarning, match="never change within"):
        MaximumLikelihood(subjects="who", covariates=["age"]).fit(table)


@pytest.fixture
def diaries(recordings):
    return panels.read_diaries(recordings / "diaries.csv")


@pytest.mark.slow
def test_rotated_diaries_show_no_edges_and_real_ones_do(diaries):
    def n_edges(data):
        return edge_table(MaximumLikelihood(subjects="subject").fit(data), data).predictive.sum()

    rng = np.random.default_rng(0)
    assert n_edges(diaries) >= 30
    assert sum(n_edges(panels.rotated(diaries, rng)) > 0 for _ in range(100)) <= 10


@pytest.mark.slow
def test_random_halves_of_the_diaries_seldom_differ(diaries):
    rng = np.random.default_rng(0)
    n_different = 0
    for _ in range(20):
        halves = panels.random_halves(diaries, rng)
        table = compare_edges(MaximumLikelihood(subjects="subject"), halves, random_state=0)
        n_different += table.significant.any() or table.attrs["p_value"] < 0.05
    assert n_different <= 2


def test_designs_that_cannot_be_judged_are_pointed_out():
    estimator = MaximumLikelihood(subjects="trials")
    uneven = [PANEL.reshape(-1, 3), *PANEL[:, :20]]
    with pytest.warns(UserWarning, match="most of the rows"):
        edge_table(estimator.fit(uneven), uneven)
    with pytest.raises(ValueError, match="single subject"):
        compare_edges(estimator, {"patient": PANEL[:1], "controls": PANEL[1:]})
    with pytest.warns(UserWarning, match="flips only"):
        kiest.AsyncSHO(update_rate=1.0, subjects="trials").fit(PANEL[:, :10])


def test_subjects_without_weight_do_not_refute_the_model():
    weights = np.arange(12) < 7
    model = MaximumLikelihood(subjects="trials").fit(PANEL, sample_weight=weights)
    assert edge_table(model, PANEL, sample_weight=weights).attrs["refuted"] is False


def test_the_check_by_simulation_uses_each_subjects_fields():
    panel = simulate_panel(COEF, 40, 300, np.random.default_rng(0), field_spread=0.8, field=-0.5)
    model = MaximumLikelihood(subjects="trials").fit(panel)
    _, simulated, _ = simulations._run_freely(
        model, model._read(panel), 12_000, np.random.default_rng(0)
    )
    assert_allclose(covariance(simulated), covariance(panel), atol=0.05)
