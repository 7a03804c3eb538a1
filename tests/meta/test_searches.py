"""Pipelines and searches give the right answer, or say why not."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import model_selection as selection
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

import kiest
from kiest import MaximumLikelihood, MissingDataEM, plot
from kiest.datasets import make_async_ising, make_kinetic_ising, mask_at_random
from kiest.inspection import edge_table
from kiest.io import load_model, save_model
from kiest.preprocessing import ActiveUnitSelector
from tests.catalogue import every, fitted, trials, updates

SPINS = make_kinetic_ising(3000, 8, random_state=0)[0]
MASKED = mask_at_random(SPINS, 0.5, random_state=0)
FRAME = pd.DataFrame(np.c_[-np.ones(400), SPINS[:400, :3]], columns=["mute", "a", "b", "c"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "grid", "spins"),
    [
        (MaximumLikelihood(solver="gradient"), {"learning_rate": [0.001, 0.01, 0.5]}, SPINS),
        (kiest.ExpectationReflection(), {"threshold": [0.01, 0.05, 0.2]}, SPINS),
        (kiest.DiscrepancyStopping(), {"epsilon": [0.01, 0.05, 0.2]}, MASKED),
    ],
)
def test_a_grid_gives_scores_that_differ_and_repeat(model, grid, spins):
    first, second = (
        GridSearchCV(model, grid, cv=3).fit(spins).cv_results_["mean_test_score"] for _ in range(2)
    )
    assert np.diff(np.sort(first)).min() > 1e-6
    assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (kiest.ExpectationReflection(stopping="cost", threshold=0.1), "threshold"),
        (kiest.ExpectationReflection(threshold=0.1, tol=0.01), "tol"),
        (kiest.TAP(max_iter=5), "max_iter"),
        (kiest.AsyncTAP(tol=0.1), "tol"),
        (MaximumLikelihood(alpha=0, l1_ratio=1), "l1_ratio"),
        (kiest.IndependentSpins(field_alpha=3), "field_alpha"),
        (kiest.BoltzmannMachine(n_chains=10), "n_chains"),
        (MissingDataEM(kiest.NaiveMeanField(binarize=0.2), binarize=0), "binarize"),
        (kiest.DiscrepancyStopping(epsilon=0.1), "epsilon"),
        (kiest.DiscrepancyStopping(MissingDataEM(random_state=1), random_state=2), "random_state"),
    ],
)
def test_a_parameter_that_is_overridden_is_reported(model, name):
    with pytest.warns(UserWarning, match=f"{name}.* has no effect"):
        model.fit(trials())


@every()
def test_restating_the_defaults_changes_nothing(estimator):
    again = clone(estimator).set_params(**clone(estimator).get_params())
    assert_array_equal(fitted(again, trials()).coef_, fitted(estimator, trials()).coef_)


def test_a_nested_parameter_keeps_the_learned_prior():
    model = MissingDataEM(random_state=0)
    restated = clone(clone(model).set_params(estimator__n_lags=1)).fit(MASKED)
    assert_array_equal(restated.coef_, model.fit(MASKED).coef_)
    assert not hasattr(model.set_params(estimator__alpha=1.0).fit(MASKED), "alpha_")


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_the_learned_penalty_is_the_prior_of_the_truth(l1_ratio):
    spins, coef, _ = make_kinetic_ising(2000, 30, random_state=0)
    expected = 1 / np.abs(coef).mean() if l1_ratio else 1 / coef.var()
    model = MaximumLikelihood(alpha="auto", l1_ratio=l1_ratio).fit(spins)
    assert model.alpha_ == pytest.approx(expected, rel=0.1)


@every(lambda estimator: "binarize" in estimator.get_params(deep=False))
@pytest.mark.parametrize("levels", [(1, 2), (-7.5, -2.25)])
def test_results_come_in_the_coding_of_the_data(estimator, levels):
    spins, plain = np.where(trials() > 0, levels[1], levels[0]), fitted(estimator, trials())
    model = fitted(clone(estimator).set_params(binarize=np.mean(levels)), spins)
    samples = [np.stack([m.sample(60, random_state=0)]) for m in (model, plain)]
    assert set(samples[0].ravel()) == set(levels)
    assert model.score(samples[0]) == plain.score(samples[1])
    if hasattr(model, "predict"):
        assert_array_equal(
            model.predict(spins), np.where(plain.predict(trials()) > 0, *levels[::-1])
        )


@every()
def test_an_interrupted_fit_leaves_what_was_there(estimator, monkeypatch):
    model, fresh, spins = fitted(estimator, trials()), clone(estimator), trials()[:, :, :3]
    score = model.score(trials())

    def interrupt(self, trials):
        raise KeyboardInterrupt

    monkeypatch.setattr(type(estimator), "_record_training_data", interrupt)
    for one in model, fresh:
        with pytest.raises(KeyboardInterrupt):
            one.fit(spins, updates(estimator, spins))
    assert model.score(trials()) == score
    with pytest.raises(NotFittedError):
        fresh.score(spins)


@pytest.mark.parametrize("model", [MaximumLikelihood(), kiest.BayesianIsing(), kiest.AsyncSHO()])
def test_a_table_of_other_data_describes_those_data(model):
    other = make_kinetic_ising(2000, 8, g=0.5, random_state=1)[0]
    table = edge_table(model.fit(SPINS), other)
    assert model.score(SPINS) == clone(model).fit(SPINS).score(SPINS)
    expected = edge_table(model.fit(other), other)
    pair = ["source", "target"]
    found, wanted = (t.sort_values(pair)[["coef", "std_error", "z"]] for t in (table, expected))
    assert_allclose(found, wanted, atol=0.02)


@pytest.mark.parametrize(
    "splitter", [KFold(3), KFold(17), selection.TimeSeriesSplit(3), GroupKFold(2)], ids=str
)
def test_one_masked_recording_can_be_split_in_order(splitter):
    spins, mask, _, _ = make_async_ising(4001, 5, update_rate=0.5, random_state=0)
    groups = np.arange(4001) // 500 if isinstance(splitter, GroupKFold) else None
    search = GridSearchCV(kiest.AsyncSUH(), {"alpha": [1, 1e5]}, cv=3, error_score="raise")
    scores = cross_val_score(search, spins, mask, groups=groups, cv=splitter, error_score="raise")
    assert scores.mean() == pytest.approx(search.fit(spins, mask).score(spins, mask), abs=0.02)


def test_a_seam_is_a_boundary_and_a_shuffle_is_an_error():
    spins, mask, _, _ = make_async_ising(3000, 8, update_rate=0.2, random_state=0)
    parts = slice(1234), slice(2000, None)
    joined = kiest.AsyncSUH().fit(*(np.vstack([x[part] for part in parts]) for x in (spins, mask)))
    apart = kiest.AsyncSUH().fit(*([x[part] for part in parts] for x in (spins, mask)))
    assert_array_equal(joined.coef_, apart.coef_)
    proba = selection.cross_val_predict(kiest.AsyncSUH(), spins, mask, method="predict_proba")
    assert_allclose(proba, apart.predict_proba(spins), atol=0.12)
    with pytest.raises(ValueError, match="split_into_trials"):
        kiest.AsyncSUH().fit(*selection.train_test_split(spins, mask, random_state=0)[::2])


@pytest.mark.parametrize("routing", [False, True])
def test_groups_reach_the_folds(routing):
    spins, groups, alphas = trials(), np.arange(30) % 3, [100, 1]
    search = GridSearchCV(MaximumLikelihood(), {"alpha": alphas}, cv=GroupKFold(3))
    expected = search.fit(spins, groups=groups).cv_results_["mean_test_score"]
    for cv in [GroupKFold(3)] if routing else [GroupKFold(3), 3]:
        model = make_pipeline(ActiveUnitSelector(), kiest.MaximumLikelihoodCV(alphas=alphas, cv=cv))
        with sklearn.config_context(enable_metadata_routing=routing):
            model.fit(spins, **{"groups" if routing else "maximumlikelihoodcv__groups": groups})
        assert_allclose(model[-1].scores_.mean(axis=0), expected, atol=1e-5)


def test_a_moving_window_scores_a_field_that_varies():
    drive = np.sin(np.arange(42))[:, None]
    spins = make_kinetic_ising(43, 4, g=0.4, intercept=drive, n_trials=300, random_state=0)[0]
    inner = kiest.NonstationaryMaximumLikelihood()
    windowed, whole = (cross_val_score(m, spins, cv=2) for m in (kiest.MovingWindow(inner), inner))
    assert_allclose(windowed, whole, atol=1e-3)


@pytest.mark.parametrize(
    "inner", [MaximumLikelihood(), MaximumLikelihood(n_lags=2), kiest.PseudoLikelihood()]
)
def test_decimation_keeps_almost_nothing_of_noise(inner):
    noise = np.random.default_rng(0).random((3000, 20)) < np.geomspace(0.02, 0.5, 20)
    assert kiest.Decimation(inner).fit(noise).support_.sum() <= 2


def wrap(model, layer):
    if layer == "search":
        return GridSearchCV(model, {}, cv=2, error_score="raise")
    steps = {
        "selector": ActiveUnitSelector(),
        "function": FunctionTransformer(np.asarray),
        "nothing": "passthrough",
        "pipeline": make_pipeline(ActiveUnitSelector(), FunctionTransformer()),
    }
    return Pipeline([(layer, steps[layer]), ("model", model)])


def nested(model, layers):
    for layer in layers:
        model = wrap(model, layer)
    return model


LAYERS = st.lists(
    st.sampled_from(["search", "selector", "function", "nothing", "pipeline"]), max_size=4
)
TESTED = [MaximumLikelihood(), kiest.BayesianIsing(), kiest.AsyncSHO(), kiest.PseudoLikelihood()]
UNTESTED = [
    kiest.NaiveMeanField(),
    MaximumLikelihood(l1_ratio=1),
    MissingDataEM(),
    kiest.Decimation(),
]


@settings(max_examples=40)
@given(st.sampled_from(TESTED + UNTESTED), LAYERS, LAYERS)
@pytest.mark.slow
def test_any_nesting_scores_tests_and_is_stored(tmp_path_factory, estimator, inside, outside):
    model = nested(clone(estimator), [*inside, "selector", *outside]).fit(FRAME)
    bare, path = clone(estimator).fit(FRAME[list("abc")]), tmp_path_factory.mktemp("model") / "m"
    save_model(model, path)
    for copy in model, load_model(path):
        assert type(copy) is type(model)
        assert copy.score(FRAME) == bare.score(FRAME[list("abc")])
        if estimator in TESTED:
            assert edge_table(copy, FRAME).equals(edge_table(bare, FRAME[list("abc")]))
        else:
            with pytest.raises(ValueError, match="no valid test"):
                edge_table(copy, FRAME)


@pytest.mark.parametrize(
    "imputer", [SimpleImputer(strategy="most_frequent"), FunctionTransformer(np.nan_to_num)]
)
def test_imputed_data_are_refused_at_any_depth(imputer):
    masked = mask_at_random(SPINS > 0, 0.1, random_state=0)
    model = wrap(
        make_pipeline(make_pipeline(imputer), wrap(MaximumLikelihood(), "search")), "search"
    )
    with pytest.raises(ValueError, match="imputed"):
        edge_table(model.fit(masked), masked)


def test_a_search_is_stored_whole_and_code_is_not(tmp_path):
    model = wrap(MaximumLikelihood(), "selector")
    search = GridSearchCV(model, {"model__alpha": np.array([1.0, 1e4])}, cv=2).fit(FRAME)
    save_model(search, tmp_path / "search")
    loaded = load_model(tmp_path / "search")
    assert loaded.best_params_ == search.best_params_
    assert pd.DataFrame(loaded.cv_results_).equals(pd.DataFrame(search.cv_results_))
    assert list(plot.CouplingDisplay.from_estimator(loaded).names) == list("abc")
    with pytest.raises(TypeError, match=r"lambda.*cannot be stored"):
        save_model(
            make_pipeline(FunctionTransformer(lambda x: x), model).fit(FRAME), tmp_path / "x"
        )


def test_labels_follow_a_step_that_moves_columns():
    frame, model = FRAME[list("abc")], MaximumLikelihood()
    mirror = FunctionTransformer(lambda spins: np.asarray(spins)[:, :0:-1])
    table = edge_table(make_pipeline(mirror, clone(model)).fit(frame), frame)
    assert table.equals(edge_table(model.fit(frame[["c", "b"]]), frame[["c", "b"]]))


def test_update_times_that_are_routed_by_keyword_reach_the_scores_too():
    spins, mask, _, _ = kiest.datasets.make_async_ising(2000, 4, update_rate=0.3, random_state=0)
    search = GridSearchCV(kiest.AsyncSUH(), {"alpha": [1.0]}, cv=2)
    expected = search.fit(spins, mask).best_score_
    with sklearn.config_context(enable_metadata_routing=True):
        assert search.fit(spins, update_times=mask).best_score_ == expected
