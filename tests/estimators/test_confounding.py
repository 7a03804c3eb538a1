"""The default test holds its rate where the model leaves something out, and loses little."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.pipeline import make_pipeline

import kiest
from benchmarks.simulations.series import (
    CASES,
    drifting_equilibrium,
    persistent_panel,
    run,
    slow_updates,
    sluggish_units,
    sparse_couplings,
    subjects,
    symmetric_couplings,
    wander,
)
from kiest.datasets import make_async_ising, make_flip_events, make_kinetic_ising, mask_at_random
from kiest.inspection import bootstrap_edges, compare_edges, edge_table
from kiest.plot import NetworkDisplay
from kiest.preprocessing import ActiveUnitSelector
from kiest.report import describe_edges
from kiest.solvers.confounding.memory import _running_odds
from kiest.solvers.confounding.same_step import Errors, SameStep, traces_of_shared_input
from kiest.solvers.confounding.swaps import Swaps
from kiest.validation.rasters import read_trials

LONG_BURSTS = "units that burst for long", "bursts under slow drift"  # These flip far less often.


def table_of(spins, estimator=None, **options):
    return edge_table((estimator or kiest.MaximumLikelihood()).fit(spins), spins, **options)


def false_and_found(table, coef):
    called = table.loc[table.significant, ["target", "source"]].drop_duplicates().to_numpy(int)
    n_right = np.count_nonzero(coef[*called.T])
    return len(called) - n_right, n_right / (
        np.count_nonzero(coef) - np.count_nonzero(np.diag(coef))
    )


@pytest.mark.parametrize("case", list(CASES)[4:])
def test_few_calls_are_false_and_most_edges_are_found(case):
    n_false = n_called = 0
    for seed in range(3):
        spins, coef = CASES[case](np.random.default_rng(seed))
        table = table_of(spins)
        n_false += false_and_found(table, coef)[0]
        n_called += table.significant.sum()
        assert false_and_found(table, coef)[1] > (0.4 if case in LONG_BURSTS else 0.5)
        assert table.attrs["allowed_for"]
        assert table.predictive[table.significant].all()
    assert n_false <= 0.1 * n_called


@pytest.mark.parametrize(
    "estimator",
    [
        kiest.MaximumLikelihood(n_lags=2),
        kiest.MaximumLikelihood(n_lags=4, n_basis=2),
        kiest.MaximumLikelihoodCV(alphas=2, cv=2),
        kiest.BayesianIsing(),
        kiest.KineticPotts(),
        kiest.AsyncSHO(),
        kiest.MissingDataEM(posterior=True, random_state=0),
    ],
    ids=repr,
)
def test_every_kinetic_estimator_allows_for_drift(estimator):
    spins, coef = CASES["slow shared drift"](np.random.default_rng(0))
    if isinstance(estimator, kiest.MissingDataEM):
        spins = mask_at_random(spins, 0.05, random_state=0)
    n_false, found = false_and_found(table_of(spins, estimator), coef)
    assert n_false <= 4
    assert found > 0.8


def test_the_estimates_are_free_of_drift_and_their_errors_are_right():
    spins, coef = CASES["slow shared drift"](np.random.default_rng(1))
    table = table_of(spins)
    errors = (table.coef - coef[table.target, table.source]) / table.std_error
    assert 0.85 < errors.std() < 1.2


@pytest.mark.parametrize("seed", range(3))
def test_where_the_model_holds_the_table_is_the_plain_one(seed):
    spins = make_kinetic_ising(2000, 10, intercept=-0.3, random_state=seed)[0]
    table = table_of(spins)
    assert table.predictive.equals(table.significant)
    assert table.drop(columns="predictive").equals(table_of(spins, null="theoretical"))


def test_the_order_of_units_and_of_trials_plays_no_part():
    spins, _ = CASES["a repeated stimulus"](np.random.default_rng(0))
    trials = [pd.DataFrame(trial[:, :6], columns=list("abcdef")) for trial in spins[:15]]
    turned = [trial.iloc[:, ::-1] for trial in trials[::-1]]
    first, second = (table_of(x).set_index(["source", "target"]).z for x in (trials, turned))
    assert_allclose(first, second[first.index], atol=0.02)


def test_an_edge_that_a_shared_input_could_explain_stays_in_view():
    fields = 0.7 * wander(np.random.default_rng(0), 20_000, 1, memory=2) * [1, 1, 0]
    table = table_of(run(np.random.default_rng(1), np.diag([0.4], -2), fields))
    assert table[table.significant][["source", "target"]].to_numpy().tolist() == [[0, 2]]
    assert table.predictive.sum() == 3
    assert "2 more are predictive" in describe_edges(table)
    arrows = NetworkDisplay.from_table(table, ax=Figure().subplots()).arrows_
    assert [arrow.get_linestyle() for arrow in arrows] == ["-", "--", "--"]


def test_with_no_valid_test_nothing_is_called_and_the_table_says_why():
    rng = np.random.default_rng(0)
    bursts = np.convolve(rng.random(30_000) < 0.001, [0.3, 0.9, 0.5], "same")[:, None]
    for spins, reason in (
        (rng.random((30_000, 60)) < 0.005 + bursts, "bursts"),
        (rng.integers(2, size=(25, 25)), "only 24 steps"),
    ):
        table = table_of(spins)
        assert reason in table.attrs["reason"]
        assert (table.q_value == 1).all()
        assert table.z.abs().is_monotonic_decreasing


@pytest.mark.parametrize("pool_lags", [False, True])
@pytest.mark.parametrize("n_units", [3, 6, 10])
def test_a_shared_input_within_a_step_makes_no_significant_edge(n_units, pool_lags):
    rng = np.random.default_rng(0)
    spins = run(rng, np.zeros((n_units,) * 2), 0.6 * wander(rng, 5000, 1, 2) * np.ones(n_units))
    table = table_of(spins, same_step=True, pool_lags=pool_lags)
    assert table.predictive.mean() > 0.5
    assert not table.significant.any()


def test_two_named_subjects_are_enough_to_find_edges():
    spins, coef = subjects(np.random.default_rng(0), n_subjects=2, n_steps=3000)
    n_false, found = false_and_found(table_of(spins), coef)
    assert n_false <= 2
    assert found > 0.8


def test_short_noise_has_no_edges():
    spins, _ = CASES["noise, 80 units by 240 steps"](np.random.default_rng(0))
    assert table_of(spins).z.abs().max() < 4.4  # One in twenty such tables has a larger z.


def test_a_shared_input_in_one_condition_is_no_difference_and_hides_none():
    rng = np.random.default_rng(0)
    coef = sparse_couplings(rng, 8)
    rest = run(rng, coef, np.zeros((5000, 8)))
    coef[3, 1] += 0.3
    task = run(rng, coef, 0.5 * wander(rng, 5000, 1, 40) * np.ones(8))
    table = compare_edges(kiest.MaximumLikelihood(), {"rest": rest, "task": task}, random_state=0)
    assert table[table.significant][["source", "target"]].to_numpy().tolist() == [[1, 3]]


def test_a_running_mean_starts_as_a_plain_mean_and_goes_on_as_a_filter():
    is_active = np.random.default_rng(0).random(400) < 0.3
    odds = np.empty((1, 400), np.float32)
    _running_odds(
        is_active, np.arange(400) % 200 == 0, np.float32([0.1]), 0.3, 0.02, np.float32([0]), odds
    )
    means = (1.04 * odds[0] / (1 + odds[0]) - 0.02)[200:]
    assert_allclose(means[:9], (0.3 + is_active[200:209].cumsum()) / np.arange(2, 11), atol=1e-5)
    assert_allclose(means[150:], lfilter([0.1], [1, -0.9], is_active)[350:], atol=1e-5)


def test_the_z_within_a_step_is_a_correlation_times_the_root_of_the_length():
    is_active = np.random.default_rng(0).random((50_000, 2)) < 0.3
    is_active[::20, 1] = is_active[::20, 0]
    proba = np.tile(is_active.mean(axis=0), (50_000, 1))
    found = SameStep.of([Errors.of(is_active, proba, np.ones(50_000))], 2)
    assert found.z[0, 1] == pytest.approx(np.corrcoef(is_active.T)[0, 1] * 50_000**0.5, rel=0.03)


def test_true_edges_do_not_move_the_trace_of_a_shared_input():
    rng = np.random.default_rng(0)
    within = 8 * np.outer(*[rng.normal(size=20)] * 2)
    z = 0.3 * within + rng.normal(size=(20, 20)) + 12 * (rng.random((20, 20)) < 0.15)
    traces, _ = traces_of_shared_input(z, within, ~np.eye(20, dtype=bool))
    assert_allclose(traces, 0.3 * within, rtol=0.15)
    assert_array_equal(traces_of_shared_input(z, 0 * within, ~np.eye(20, dtype=bool))[0], 0)


def glauber_rows(rng):
    coef = symmetric_couplings(rng)
    return make_async_ising(30_000, coef=coef, update_rate=0.1, random_state=rng)[0], np.tril(coef)


def histories_that_differ(rng):
    coef = symmetric_couplings(rng)
    fields = rng.normal(0, 0.5, (30, 1)) + rng.normal(0, 0.3, (30, 12))
    return [
        make_flip_events(200.0, coef=coef, intercept=h, random_state=rng)[0] for h in fields
    ], coef


@pytest.mark.parametrize(
    ("estimator", "make"),
    [
        (kiest.PseudoLikelihood(), drifting_equilibrium),
        (kiest.PseudoLikelihood(), glauber_rows),
        (kiest.AsyncSHO(), slow_updates),
        (kiest.AsyncSHO(), histories_that_differ),
    ],
)
def test_models_without_surprises_are_tested_in_blocks(estimator, make):
    n_false = n_called = 0
    for seed in range(3):
        spins, coef = make(np.random.default_rng(seed))
        table = table_of(spins, estimator)
        n_false += false_and_found(table, coef)[0]
        n_called += table.significant.sum()
        assert false_and_found(table, coef)[1] > 0.6
    assert n_false <= 0.12 * n_called


def test_events_of_the_true_model_keep_the_plain_test():
    events = make_flip_events(2000.0, 8, g=0.5, k=0, random_state=0)[0]
    assert not table_of(events, kiest.AsyncSHO()).attrs["allowed_for"]


@pytest.mark.parametrize("memory", [2, 300])
def test_a_shared_input_makes_no_self_coupling(memory):
    rng = np.random.default_rng(0)
    spins = run(rng, np.diag([0] * 8 + [0.2] * 4), 0.5 * wander(rng, 5000, 1, memory) * np.ones(12))
    table = table_of(spins, self_couplings=True).query("source == target and significant")
    assert sorted(table.source) == [8, 9, 10, 11]


def test_swaps_give_the_self_coupling_whatever_the_fields_and_their_z_is_normal():
    rng = np.random.default_rng(0)
    spins = run(rng, np.diag([0.3] * 4 + [0] * 400), np.full((4000, 404), rng.normal(0, 0.4, 404)))
    swaps = Swaps.of(read_trials(spins))
    assert swaps.coef[:4].mean() == pytest.approx(0.3, abs=0.03)
    assert 0.8 < swaps.z[4:].std() < 1.05


@pytest.mark.parametrize("n_waves", [4, 5, 6])
@pytest.mark.parametrize("chosen", [None, "subject"])
def test_self_couplings_of_few_waves_have_no_bias(n_waves, chosen):
    spins, coef = subjects(np.random.default_rng(n_waves), 1000, n_waves)
    found = kiest.MaximumLikelihood(subjects=chosen).fit(spins).coef_
    assert np.diag(found - coef).mean() == pytest.approx(0, abs=0.03)


def test_a_slow_covariate_does_not_act_on_units_that_merely_drift():
    rng = np.random.default_rng(0)
    inputs = wander(rng, 8000, 3, memory=60)
    spins = run(rng, np.zeros((10, 10)), 0.4 * wander(rng, 8000, 10, 60) + 0.4 * inputs[:, :1])
    estimator = kiest.MaximumLikelihood(covariates=[10, 11, 12])
    table = table_of(np.c_[spins, inputs], estimator, covariates=True)
    n_called = table[table.significant].source.value_counts()
    assert n_called.pop("covariate 10") == 10
    assert n_called.sum() <= 1


def test_evidence_within_a_step_supports_only_the_direction_that_a_later_step_shows():
    spins = np.random.default_rng(0).random((20_000, 8)) < 0.05
    spins[::3, 1] |= spins[::3, 0]
    spins[2::9, 1] |= spins[1::9, 0][: len(spins[2::9])]
    table = table_of(spins, same_step=True, pool_lags=True, alternative="greater")
    assert table[table.significant][["source", "target"]].to_numpy().tolist() == [[0, 1]]
    assert table.set_index(["source", "target"]).predictive[1, 0]


@pytest.mark.parametrize("estimator", [kiest.MaximumLikelihood(), kiest.NaiveMeanField()], ids=repr)
def test_intervals_cover_the_truth_under_drift(estimator):
    spins, coef = CASES["slow shared drift"](np.random.default_rng(0))
    covered = {}
    for null in "auto", "theoretical":
        table = bootstrap_edges(estimator, spins, n_resamples=39, null=null, random_state=0)
        truth = coef[table.target, table.source]
        covered[null] = ((table.lower <= truth) & (truth <= table.upper)).mean()
        assert (table.lower * table.upper > 0)[truth != 0].mean() > 0.9
    assert covered["theoretical"] < 0.6 < 0.93 < covered["auto"]


def test_filled_gaps_and_copies_are_not_scored_or_tested():
    spins = make_kinetic_ising(500, 4, random_state=0)[0]
    gappy = mask_at_random(spins, 0.2, random_state=0)
    steps = kiest.MissingDataEM(random_state=0), ActiveUnitSelector(), kiest.MaximumLikelihood()
    model = make_pipeline(*steps).fit(gappy)
    assert model.score(spins) > -np.log(2)
    for data in gappy, [gappy], pd.DataFrame(gappy):
        with pytest.raises(ValueError, match="filled the gaps"):
            model.score(data)
    with pytest.raises(ValueError, match="filled the gaps"):
        table_of(model[0].transform(gappy))
    with pytest.warns(UserWarning, match="identical"), pytest.raises(ValueError, match="0, 4"):
        table_of(spins[:, [0, 1, 2, 3, 0]])


@pytest.mark.parametrize("estimator", [kiest.MaximumLikelihood(), kiest.AsyncSHO()], ids=repr)
@pytest.mark.parametrize("memory", [1000, 4000])
def test_drift_among_units_that_seldom_flip_is_noticed(estimator, memory):
    drifting = [sluggish_units(np.random.default_rng(seed), memory)[0] for seed in range(1, 4)]
    assert sum(table_of(spins, estimator).significant.sum() for spins in drifting) <= 1
    steady = sluggish_units(np.random.default_rng(9), drift=0)[0]
    differences = compare_edges(estimator, {"a": steady, "b": drifting[0]}, random_state=0)
    assert differences.attrs["p_value"] > 0.05


@pytest.mark.parametrize("estimator", [kiest.MaximumLikelihood(), kiest.KineticPotts()], ids=repr)
def test_panels_of_few_waves_show_hardly_any_false_edge(estimator):
    panels = [persistent_panel(np.random.default_rng(n), n)[0] for n in (3, 4, 5, 6, 8)]
    assert sum(table_of(spins, estimator).significant.sum() for spins in panels) <= 2
