import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

import kiest
from kiest import datasets
from kiest.datasets import make_kinetic_ising
from kiest.inspection import RefutedWarning, edge_table, to_networkx
from kiest.io import read_spikes
from kiest.plot import NetworkDisplay
from kiest.preprocessing import ActiveUnitSelector, bin_spikes
from kiest.solvers.regression.inference import significance
from kiest.validation.rasters import read_trials

CHAIN = 0.4 * np.eye(5, k=-1)
SPINS = datasets.make_kinetic_ising(3000, coef=CHAIN, intercept=-0.3, random_state=0)[0]
ASYNC = datasets.make_async_ising(30_000, coef=CHAIN, random_state=0)[:2]


def test_errors_and_ratios_agree_with_statsmodels():
    table = edge_table(kiest.MaximumLikelihood(alpha=0).fit(SPINS), SPINS, self_couplings=True)
    row = table[table.target == 2].sort_values("source")
    inputs, target = np.c_[SPINS[:-1], np.ones(2999)], SPINS[1:, 2] > 0
    full = sm.Logit(target, inputs).fit(disp=0)
    assert_allclose(row.std_error, full.bse[:5] / 2, rtol=1e-4)
    ratios = [
        2 * (full.llf - sm.Logit(target, np.delete(inputs, j, 1)).fit(disp=0).llf) for j in range(5)
    ]
    assert_allclose(
        row.z**2, np.maximum(ratios - 2 * np.abs(full.params[:5]), 0), rtol=2e-3, atol=5e-3
    )
    assert_allclose(table.q_value, sm.stats.multipletests(table.p_value, method="fdr_bh")[1])


@pytest.mark.slow
def test_unconnected_rare_units_seldom_show_an_edge():
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        spins = rng.random((10_000, 10)) < np.geomspace(0.001, 0.1, 10)
        found.append(edge_table(kiest.MaximumLikelihood().fit(spins), spins).significant.any())
    assert np.mean(found) <= 0.05


def test_false_discoveries_are_controlled():
    shares = []
    for seed in range(30):
        spins, coef, _ = datasets.make_kinetic_ising(
            2000, 16, density=0.2, intercept=-0.5, random_state=seed
        )
        found = edge_table(kiest.MaximumLikelihood().fit(spins), spins, fdr=0.1).query(
            "significant"
        )
        assert len(found) > 20
        shares.append((coef[found.target, found.source] == 0).mean())
    assert np.mean(shares) <= 0.1


def test_an_inhibition_with_no_coincidence_is_found():
    spins = np.random.default_rng(0).random((50_000, 2)) < 0.02
    spins[1:, 1] &= ~spins[:-1, 0]
    top = edge_table(kiest.MaximumLikelihood(alpha=1e-3).fit(spins), spins).iloc[0]
    assert (top.source, top.target, top.significant) == (0, 1, True)
    assert abs(top.coef / top.std_error) < 2 < -top.z


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (kiest.MaximumLikelihood(n_lags=2), [SPINS]),
        (kiest.MaximumLikelihoodCV(), [SPINS]),
        (kiest.BayesianIsing(prior="sparse"), [SPINS]),
        (kiest.NonstationaryMaximumLikelihood(), [SPINS.reshape(100, 30, 5)]),
        (kiest.AsyncSUH(), ASYNC),
        (kiest.AsyncSHO(), ASYNC[:1]),
        (
            kiest.PseudoLikelihood(),
            datasets.make_equilibrium_ising(coef=CHAIN + CHAIN.T, random_state=0)[:1],
        ),
    ],
)
def test_each_likelihood_finds_the_chain(model, data):
    graph = to_networkx(edge_table(clone(model).fit(*data), *data, fdr=0.001))
    assert sorted(graph.edges()) == [(0, 1), (1, 2), (2, 3), (3, 4)]
    assert graph.is_directed() != isinstance(model, kiest.PseudoLikelihood)


def test_names_pass_through_a_pipeline():
    frame = pd.DataFrame(np.c_[-np.ones(3000), SPINS], columns=list("-abcde"))
    pipeline = make_pipeline(ActiveUnitSelector(), kiest.MaximumLikelihood()).fit(frame)
    graph = to_networkx(edge_table(pipeline, frame))
    assert graph.edges["a", "b"]["weight"] == pipeline[-1].coef_[1, 0]


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (kiest.MaximumLikelihood(l1_ratio=1), "lasso"),
        (kiest.Decimation(), "decimation"),
        (kiest.MissingDataEM(), "imputed"),
        (make_pipeline(kiest.MissingDataEM(), kiest.MaximumLikelihood()), "imputed"),
        (kiest.NaiveMeanField(), "likelihood"),
        (kiest.AsyncAVE(), "likelihood"),
    ],
)
def test_a_fit_with_no_valid_test_is_refused(model, reason):
    with pytest.raises(ValueError, match=f"no valid test, because.*{reason}"):
        edge_table(model.fit(SPINS), SPINS)


def test_known_synapses_rank_first(recordings):
    path = recordings / "known_synapses.npz"
    spins = bin_spikes(read_spikes(path), bin_width=0.002, as_frame=True)
    table = edge_table(kiest.MaximumLikelihood().fit(spins), spins)
    truth = {
        (f"{pre:.0f}", f"{post:.0f}"): w != 0 for pre, post, w in np.load(path)["marked_edges"]
    }
    assert (
        roc_auc_score(
            [truth[pair] for pair in zip(table.source, table.target, strict=True)], table.z.abs()
        )
        >= 0.98
    )


@pytest.mark.parametrize(
    "recipe",
    [{"n_spins": 2}, {"n_spins": 12, "g": 2.0}, {"n_spins": 12, "g": 0.3, "intercept": -2.5}],
    ids=str,
)
def test_the_model_is_seldom_refuted_by_its_own_data(recipe):
    refuted = []
    for seed in range(60):
        trials = read_trials(datasets.make_kinetic_ising(3000, **recipe, random_state=seed)[0])
        with warnings.catch_warnings(action="ignore"):
            model = kiest.MaximumLikelihood().fit(trials)
        refuted.append(model._check_model(trials).refuted)
    assert np.mean(refuted) <= 0.05


def test_a_longer_effect_refutes_too_few_lags_and_not_enough():
    coef = np.array([CHAIN, 0 * CHAIN, 0 * CHAIN, CHAIN.T])
    spins = datasets.make_kinetic_ising(3000, coef=coef, random_state=0)[0]
    with pytest.warns(RefutedWarning, match="more lags"):
        edge_table(kiest.MaximumLikelihood().fit(spins), spins, null="theoretical")
    assert not edge_table(kiest.MaximumLikelihood(n_lags=4).fit(spins), spins).attrs["refuted"]


@pytest.mark.parametrize(
    ("shape", "advice", "not_advised"),
    [
        ((-1, 300, 8), "nonstationary", "kiest synapses"),
        ((-1, 8), "kiest synapses", "nonstationary"),
    ],
)
def test_the_advice_and_the_picture_of_a_refuted_model_suit_the_data(shape, advice, not_advised):
    rates = np.tile(np.where(np.arange(300) % 100 < 20, 0.3, 0.01), 40)
    spins = (np.random.default_rng(0).random((len(rates), 8)) < rates[:, None]).reshape(shape)
    with pytest.warns(RefutedWarning, match=advice) as caught:
        table = edge_table(kiest.MaximumLikelihood().fit(spins), spins, null="theoretical")
    assert not_advised not in str(caught[0].message)
    display = NetworkDisplay.from_table(table, ax=Figure().subplots())
    assert "refute" in display.ax_.get_title()


@pytest.mark.parametrize(("n_spins", "field"), [(20, 0.0), (20, -1.5), (80, -1.9)])
def test_quick_ratios_are_within_a_tenth_of_refits(n_spins, field, monkeypatch):
    rng = np.random.default_rng(0)
    coef = (rng.random((n_spins, n_spins)) < 8 / n_spins) * rng.normal(0, 0.12, (n_spins, n_spins))
    fields = field - np.tanh(field) * coef.sum(axis=1)
    spins = make_kinetic_ising(12_000, coef=coef, intercept=fields, random_state=0)[0]
    model = kiest.MaximumLikelihood().fit(spins)
    assert significance.is_modelled(model._problem(read_trials(spins))) == (n_spins > 64)
    monkeypatch.setattr(significance, "_DOUBT", np.inf)  # No refit may mend a wrong formula.
    quick = edge_table(model, spins).set_index(["source", "target"])
    monkeypatch.setattr(significance, "has_quick_ratios", lambda objective: False)
    monkeypatch.setattr(significance, "is_modelled", lambda problem: False)
    exact = edge_table(model, spins).set_index(["source", "target"]).loc[quick.index]
    matters = exact.z.abs().between(1.9, 5)
    assert matters.sum() > 20
    assert (quick.z - exact.z)[matters].abs().max() < 0.1
    np.testing.assert_allclose(quick.std_error, exact.std_error, rtol=0.06)


@pytest.mark.parametrize("estimator", [kiest.MaximumLikelihood(), kiest.BayesianIsing()], ids=repr)
def test_too_few_steps_for_the_couplings_give_a_warning(estimator):
    noise = np.random.default_rng(0).integers(2, size=(61, 20))
    with pytest.warns(UserWarning, match="only 60 steps for the 20 couplings of each unit"):
        edge_table(estimator.fit(noise), noise, null="theoretical")


def test_a_family_with_only_the_plain_test_warns_of_few_steps_by_default():
    noise = np.random.default_rng(0).integers(2, size=(60, 20))
    with pytest.warns(UserWarning, match="steps for the 20 couplings of each unit"):
        edge_table(kiest.PseudoLikelihood().fit(noise), noise)
