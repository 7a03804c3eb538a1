"""The options of ``edge_table``, and the awkward cases of judging a fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

import kiest
from benchmarks.simulations.panels import simulate_panel
from kiest import MaximumLikelihood
from kiest.cli import main
from kiest.datasets import make_kinetic_ising, mask_at_random
from kiest.inspection import bootstrap_edges, edge_table, to_networkx
from kiest.metrics import edge_recovery, entropy_production
from kiest.plot import NetworkDisplay
from kiest.preprocessing import ActiveUnitSelector

COEF = np.array([[0, 0, 0], [0.4, 0, 0], [0, -0.3, 0]])
SPINS = make_kinetic_ising(3000, coef=COEF, random_state=0)[0]


def with_synchrony():
    """Unit 3 copies unit 2 within the step, a third of the time."""
    rng = np.random.default_rng(0)
    copy = np.where(rng.random(3000) < 1 / 3, SPINS[:, 2], rng.choice([-1, 1], 3000))
    return np.column_stack([SPINS, copy])


def with_tone():
    rng = np.random.default_rng(0)
    tone = np.repeat(rng.random(150) < 0.5, 20).astype(float)
    fields = np.column_stack([0.8 * np.roll(tone, 1) - 0.4, np.zeros(3000)])
    spins = rng.uniform(-1, 1, fields.shape) < np.tanh(fields)
    return pd.DataFrame({"a": spins[:, 0], "tone": tone, "b": spins[:, 1]})


def test_one_sided_tests_take_one_tail_and_order_the_rows():
    model = MaximumLikelihood().fit(SPINS)
    greater = edge_table(model, SPINS, alternative="greater")
    less = edge_table(model, SPINS, alternative="less")
    assert_allclose(greater.p_value, stats.norm.sf(greater.z))
    assert_allclose(less.p_value, stats.norm.cdf(less.z))
    assert greater.z.is_monotonic_decreasing
    assert greater[greater.significant].source.tolist() == [0]
    assert less[less.significant].source.tolist() == [1]


def test_the_empirical_null_is_that_of_the_bulk(tmp_path, capsys):
    coef = np.random.default_rng(0).normal(0.005, 0.03, (15, 15))
    coef[1, 0] = 0.4
    spins = make_kinetic_ising(4000, coef=coef, random_state=0)[0]
    model = MaximumLikelihood().fit(spins)
    plain = edge_table(model, spins)
    table = edge_table(model, spins, null="empirical")
    spread = stats.median_abs_deviation(plain.z, scale="normal")
    assert_allclose(np.sort(table.z), np.sort(plain.z - plain.z.median()) / spread)
    assert plain.attrs["z_spread"] == table.attrs["z_spread"] == spread
    assert plain.significant.sum() > 20
    assert table.significant.sum() == plain.attrs["n_empirical"] == 1

    np.save(tmp_path / "spins.npy", spins)
    command = ["fit", str(tmp_path / "spins.npy"), "--out", str(tmp_path / "out")]
    assert main([*command, "--null", "theoretical"]) == 0
    assert "--null empirical would call 1 " in capsys.readouterr().out
    with pytest.warns(UserWarning, match="only 6 pairs"):
        edge_table(MaximumLikelihood().fit(SPINS), SPINS, null="empirical")


def test_the_empirical_null_mends_unmeasured_factors(recordings):
    def recovery(name, null):
        data = np.load(recordings / f"series_{name}.npz")
        table = edge_table(MaximumLikelihood().fit(data["spins"]), data["spins"], null=null)
        return edge_recovery(data["truth"], table), table.significant.sum()

    results = [recovery(name, "empirical") for name in ("finance", "voter")]
    rates = [result.false_discovery_rate for result, _ in results]
    assert np.average(rates, weights=[n_called for _, n_called in results]) <= 0.15
    assert recovery("genes", "empirical")[0].mcc >= recovery("genes", "theoretical")[0].mcc - 0.03


def test_the_same_step_is_a_regression_on_the_past_and_the_present():
    spins = with_synchrony()
    table = edge_table(MaximumLikelihood().fit(spins), spins, same_step=True, null="theoretical")
    within = table[table.lag == 0].set_index(["source", "target"])
    assert len(within) == 6
    assert within.index[within.significant].tolist() == [(2, 3)]

    def regression(target, source):
        others = np.delete(spins[1:], [target, source], axis=1)
        inputs = np.column_stack([spins[1:, source], others, spins[:-1], np.ones(2999)])
        full, without = (
            sm.Logit(spins[1:, target] > 0, x).fit(disp=0) for x in (inputs, inputs[:, 1:])
        )
        return full.params[0] / 2, np.sqrt(2 * (full.llf - without.llf))

    expected = np.mean([regression(2, 3), regression(3, 2)], axis=0)
    assert_allclose(within.loc[(2, 3), ["coef", "z"]].to_numpy(float), expected, rtol=0.01)
    graph = to_networkx(table)
    assert graph.has_edge(2, 3, 0)
    assert graph.has_edge(3, 2, 0)


@pytest.mark.parametrize(
    "estimator",
    [
        MaximumLikelihood(n_lags=2),
        MaximumLikelihood(subjects="trials"),
        kiest.BayesianIsing(),
        kiest.NonstationaryMaximumLikelihood(),
    ],
    ids=repr,
)
def test_the_same_step_enters_the_pooled_test_of_both_directions(estimator):
    spins = with_synchrony().reshape(100, 30, 4)
    table = edge_table(estimator.fit(spins), spins, same_step=True, pool_lags=True, fdr=0.001)
    assert len(table) == 12
    assert set(table.peak_lag[table.significant]) == {1}  # Twelve pairs have no bulk.
    found = table[table.predictive].set_index(["source", "target"]).peak_lag.to_dict()
    found.pop((1, 3), None)  # The copy inherits a weak effect, which not every test can see.
    assert found == {(0, 1): 1, (1, 2): 1, (2, 3): 0, (3, 2): 0}


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_pooled_p_values_are_uniform_under_the_null(alternative):
    spins = np.random.default_rng(0).random((4000, 30)) < 0.5
    options = {"same_step": True, "pool_lags": True, "alternative": alternative}
    table = edge_table(MaximumLikelihood().fit(spins), spins, **options)
    assert 0.06 < (table.p_value < 0.1).mean() < 0.13


@pytest.mark.parametrize("subjects", [None, "trials"])
def test_covariates_are_tested_in_their_own_units(subjects):
    data = with_tone()
    trials = [data[start : start + 100] for start in range(0, 3000, 100)]
    model = MaximumLikelihood(covariates=["tone"], subjects=subjects).fit(trials)
    table = edge_table(model, trials, covariates=True)
    assert table[table.significant][["source", "target"]].to_numpy().tolist() == [["tone", "a"]]
    inputs = sm.add_constant(data[:-1].astype(float).to_numpy())
    reference = sm.Logit(data.a[1:].to_numpy(), inputs).fit(disp=0)
    assert table.coef[0] == pytest.approx(reference.params[2] / 2, rel=0.08)
    assert table.std_error[0] == pytest.approx(reference.bse[2] / 2, rel=0.3)


@pytest.mark.parametrize(
    ("estimator", "option"),
    [
        (MaximumLikelihood(), {"covariates": True}),
        (MaximumLikelihood(), {"null": "other"}),
        (MaximumLikelihood(), {"alternative": "larger"}),
        (kiest.PseudoLikelihood(), {"same_step": True}),
        (kiest.AsyncSHO(), {"same_step": True}),
    ],
    ids=str,
)
def test_an_option_that_cannot_act_is_refused(estimator, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        edge_table(estimator.fit(SPINS), SPINS, **option)


def test_a_search_can_leave_a_covariate_out():
    data = with_tone()
    estimator = MaximumLikelihood(covariates=["tone"])
    search = GridSearchCV(estimator, {"use_covariates": [False, ["tone"]]}).fit(data)
    assert search.best_params_ == {"use_covariates": ["tone"]}
    without = estimator.set_params(use_covariates=False).fit(data)
    units = data[["a", "b"]]
    assert without.score(data) == pytest.approx(MaximumLikelihood().fit(units).score(units))


def test_the_bootstrap_does_not_trust_pairs_that_never_coincide():
    spins = np.random.default_rng(0).random((10_000, 15)) < 0.005
    table = bootstrap_edges(MaximumLikelihood(), spins, n_resamples=39, random_state=0)
    assert table.too_few.all()
    assert ((table.lower > 0) | (table.upper < 0)).mean() < 0.08


def test_the_bootstrap_cuts_one_long_trial_into_blocks():
    frame = pd.DataFrame(make_kinetic_ising(6000, coef=COEF, random_state=0)[0])
    holed = frame.drop(range(5800, 6000, 10))
    table = bootstrap_edges(MaximumLikelihood(), holed, n_resamples=60, random_state=0)
    tested = edge_table(MaximumLikelihood().fit(holed), holed)
    assert table.std_error.mean() == pytest.approx(tested.std_error.mean(), rel=0.2)
    assert len(NetworkDisplay.from_table(table).edges) >= 2


def test_the_bootstrap_passes_on_weights_and_groups():
    rng = np.random.default_rng(0)
    trials = np.vstack([simulate_panel(sign * COEF, 20, 50, rng, 0) for sign in (1, -1)])
    weights = np.arange(40) < 20
    pipeline = make_pipeline(ActiveUnitSelector(), MaximumLikelihood())
    first = bootstrap_edges(pipeline, trials, sample_weight=weights, n_resamples=39).iloc[0]
    assert 0.25 < first.lower < first.coef < first.upper
    weighted = MaximumLikelihood().fit(trials, sample_weight=weights)
    with pytest.raises(ValueError, match="same weights"):
        bootstrap_edges(weighted, trials, n_resamples=39)

    groups = np.arange(40) // 2
    search = GridSearchCV(MaximumLikelihood(), {"alpha": [1, 10]}, cv=GroupKFold(2))
    assert len(bootstrap_edges(search, trials, groups=groups, n_resamples=39)) == 6
    assert len(bootstrap_edges(search.fit(trials, groups=groups), trials, n_resamples=39)) == 6
    with pytest.raises(ValueError, match="19,999"):
        bootstrap_edges(MaximumLikelihood(), trials, n_resamples=39, confidence=0.9999)
    with pytest.warns(UserWarning, match="at most 0.5"):
        bootstrap_edges(MaximumLikelihood(), trials, n_resamples=3)


def test_entropy_production_needs_no_stationary_state():
    """Spins start up, and are drawn with the field b. Each then gives b (s - 1)."""
    trials = np.ones((20_000, 2, 2))
    trials[:, 1] = np.where(np.random.default_rng(0).random((20_000, 2)) < 0.2, 1, -1)
    model = MaximumLikelihood().fit(trials)
    field = np.arctanh(-0.6)
    assert entropy_production(model, trials) == pytest.approx(2 * field * (-0.6 - 1), rel=0.02)


def test_the_network_shows_every_lag():
    spins = make_kinetic_ising(3000, coef=[0 * COEF, COEF], random_state=0)[0]
    model = MaximumLikelihood(n_lags=2).fit(spins)
    edges = NetworkDisplay.from_estimator(model, max_edges=2).edges
    assert_allclose(edges, [(0, 1, 0.4), (1, 2, -0.3)], atol=0.06)


@pytest.mark.parametrize("meta", [kiest.MissingDataEM(), kiest.HiddenUnits(n_hidden=0)], ids=repr)
def test_fit_transform_takes_weights(meta):
    masked = mask_at_random(SPINS[:600], 0.1, random_state=0)
    weights = np.arange(600) < 300
    meta.set_params(random_state=0).fit_transform(masked, sample_weight=weights)
    transformed_coef = meta.coef_
    assert_allclose(meta.fit(masked, sample_weight=weights).coef_, transformed_coef)


def test_a_check_that_could_not_run_says_so():
    trials = SPINS.reshape(-1, 2, 3)
    assert (
        edge_table(MaximumLikelihood().fit(trials), trials, null="theoretical").attrs["refuted"]
        is None
    )


@pytest.mark.usefixtures("in_scratch_folder")
def test_the_command_refuses_an_impossible_test_of_covariates_before_it_fits(capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(2, size=(200, 3)), columns=["a", "b", "tone"])
    table.to_csv("whole.csv", index=False)
    table.assign(a=table.a.mask(rng.random(200) < 0.1)).to_csv("gaps.csv", index=False)
    for arguments, message in (
        (["whole.csv"], "--test-covariates has no use without --covariates"),
        (["gaps.csv", "--covariates", "tone"], "cannot be tested in data with gaps"),
    ):
        assert main(["fit", *arguments, "--test-covariates", "--out", "results"]) == 1
        printed = capsys.readouterr()
        assert message in printed.err
        assert "Fitting" not in printed.out
