"""The default fit suits short data and subjects, and the learning rule suits rare spikes."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import kiest
from benchmarks.simulations.series import subjects
from kiest import IndependentSpins, MaximumLikelihood
from kiest.datasets import make_kinetic_ising
from kiest.inspection import edge_table


@pytest.mark.parametrize("n_steps", [40, 150, 1000])
@pytest.mark.parametrize("g", [0.0, 0.3, 1.0])
def test_the_fit_predicts_about_as_well_as_the_better_of_a_weak_penalty_and_none(n_steps, g):
    spins = make_kinetic_ising(n_steps + 3000, 25, g=g, random_state=0)[0]
    models = MaximumLikelihood(), MaximumLikelihood(alpha=1), IndependentSpins()
    default, *others = (model.fit(spins[:n_steps]).score(spins[n_steps:]) for model in models)
    assert default > max(others) - 0.005


def test_a_lone_edge_keeps_its_size_and_its_table():
    coef = np.diag([0.6], -19)
    spins = make_kinetic_ising(800, coef=coef, random_state=0)[0]
    model = MaximumLikelihood().fit(spins)
    assert_allclose(model.coef_, coef, atol=0.08)
    weak = edge_table(MaximumLikelihood(alpha=1).fit(spins), spins)
    tables = [
        x.set_index(["source", "target"]).sort_index() for x in (edge_table(model, spins), weak)
    ]
    assert_allclose(*(table[["coef", "std_error", "z"]] for table in tables), atol=0.01)


def test_ample_data_keep_the_weak_penalty():
    spins = make_kinetic_ising(2000, 20, random_state=0)[0]
    weak = MaximumLikelihood(alpha=1).fit(spins)
    assert_array_equal(MaximumLikelihood().fit(spins).coef_, weak.coef_)


def test_named_subjects_are_used_and_bias_no_coupling():
    panel, coef = subjects(np.random.default_rng(0), n_subjects=500, n_steps=12)
    model = MaximumLikelihood().fit(panel)
    assert len(model.subjects_) == 500
    assert abs(np.diag(model.coef_ - coef).mean()) < 0.03
    assert np.diag(MaximumLikelihood(alpha=1).fit(panel).coef_ - coef).mean() < -0.08
    pooled = MaximumLikelihood(subjects=False).fit(panel)
    assert_array_equal(pooled.coef_, pooled.fit(panel.to_numpy().reshape(500, 12, 12)).coef_)


def test_several_labels_may_say_whose_a_row_is():
    panel, _ = subjects(np.random.default_rng(0), n_subjects=8, n_steps=40)
    expected = MaximumLikelihood().fit(panel).coef_
    labels = pd.MultiIndex.from_product([["a", "b"], range(4), range(40)])
    for names, stated in (["group", "id", "time"], None), (["x", "y", "time"], ["x", "y"]):
        model = MaximumLikelihood(subjects=stated).fit(panel.set_axis(labels.set_names(names)))
        assert_allclose(model.coef_, expected, atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "gradient"])
@pytest.mark.parametrize("rate", [0.2, 0.8, 50.0])
def test_any_learning_rate_converges_on_rare_spikes(rate, solver):
    spins = make_kinetic_ising(20_000, 8, g=0.3, intercept=-1.8, random_state=0)[0]
    found = MaximumLikelihood(learning_rate=rate, solver=solver).fit(spins)
    assert_allclose(found.coef_, MaximumLikelihood(alpha=1).fit(spins).coef_, atol=5e-4)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_momentum_reaches_the_same_couplings_and_zeros_in_under_half_the_steps(l1_ratio):
    spins = make_kinetic_ising(3000, 10, g=1.5, density=0.3, random_state=0)[0]
    model = partial(MaximumLikelihood, alpha=30, l1_ratio=l1_ratio)
    exact = model(tol=1e-8).fit(spins).coef_
    quick, plain = (model(learning_rate=0.5, solver=x).fit(spins) for x in ("auto", "gradient"))
    assert_allclose(quick.coef_, exact, atol=5e-4)
    assert ((quick.coef_ == 0) == (exact == 0)).all()
    assert quick.n_iter_ < plain.n_iter_ / 2


@pytest.mark.parametrize("solver", ["auto", "gradient"])
def test_a_learning_rate_leaves_fixed_couplings_alone(solver):
    spins = make_kinetic_ising(1500, 6, intercept=-0.5, random_state=0)[0]
    support = np.tri(6, dtype=bool)
    for model in MaximumLikelihood(alpha=1, support=support), kiest.PseudoLikelihood(alpha=1):
        exact = model.fit(spins).coef_
        found = model.set_params(learning_rate=0.5, solver=solver).fit(spins).coef_
        assert_allclose(found, exact, atol=5e-4)
        assert not found[exact == 0].any()


def test_for_unbiased_spins_a_step_is_that_of_the_papers():
    half = make_kinetic_ising(500, 4, random_state=0)[0].astype(float)
    with pytest.warns(ConvergenceWarning):
        model = MaximumLikelihood(alpha=0, learning_rate=0.3, max_iter=2).fit([half, -half])
    assert_allclose(model.coef_, 0.3 * half[1:].T @ half[:-1] / 499, atol=1e-10)


@pytest.mark.parametrize(
    "kind",
    [
        kiest.KineticPotts,
        kiest.PseudoLikelihood,
        kiest.AsyncSHO,
        kiest.NonstationaryMaximumLikelihood,
    ],
)
def test_every_likelihood_predicts_short_data_no_worse_than_no_couplings(kind):
    spins = make_kinetic_ising(10, 30, density=0.1, n_trials=300, random_state=0)[0]
    alphas = None, 0.25 if kind.__name__ == "KineticPotts" else 1, 1e6  # Its scale is a quarter.
    chosen, weak, none = (kind(alpha=a).fit(spins[:12]).score(spins[12:]) for a in alphas)
    assert weak < none - 0.02 < chosen
