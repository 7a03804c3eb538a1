"""What every estimator promises."""

import inspect
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import kiest
from kiest.datasets import make_flip_events
from kiest.inspection import edge_table
from kiest.io import load_model, save_model
from kiest.preprocessing import ActiveUnitSelector
from tests.catalogue import (
    ESTIMATORS,
    every,
    fitted,
    has_spins,
    infers_synapses,
    name,
    needs_trials,
    trials,
    updates,
)

SPINS = trials()
FRAMES = [pd.DataFrame(trial, columns=list("abcd")) for trial in SPINS]


def test_the_catalogue_is_complete():
    listed = {type(estimator).__name__ for estimator in ESTIMATORS}
    assert listed == set(kiest.__all__) - {"FlipEvents"}


@every()
def test_constructor_is_keyword_only_and_documented(estimator):
    kind = type(estimator)
    parameters = inspect.signature(kind).parameters.values()
    assert all(p.kind == p.KEYWORD_ONLY or p.name == "estimator" for p in parameters)
    assert kind().get_params(deep=False) == {p.name: p.default for p in parameters}
    assert ">>>" in kind.__doc__


@every()
def test_every_coding_and_container_gives_the_same_fit(estimator):
    expected, active = fitted(estimator, SPINS), SPINS > 0
    frozen = np.asfortranarray(SPINS, float)
    frozen.setflags(write=False)
    counts = active * np.random.default_rng(0).integers(1, 200, SPINS.shape, np.uint8)
    kinds = sparse.csc_array, sparse.dok_array
    sparse_trials = [kinds[number % 2](trial) for number, trial in enumerate(active)]
    for spins in (
        active,
        counts if has_spins(estimator) else active + 1,
        frozen,
        FRAMES,
        sparse_trials,
    ):
        model = fitted(estimator, spins)
        assert_array_equal(model.coef_, expected.coef_)
        assert model.score(spins) == expected.score(SPINS)


@every()
def test_a_fit_is_as_good_as_chance_and_survives_storage(estimator, tmp_path):
    model = fitted(estimator, FRAMES)
    assert model.coef_.shape == (4, 4)
    assert list(model.feature_names_in_) == list("abcd")
    assert -np.log(2) < model.score(FRAMES) < -0.5
    assert vars(model).keys() <= {*model.get_params(deep=False), *model._state_names()}
    save_model(model, tmp_path / "model")
    for copy in pickle.loads(pickle.dumps(model)), load_model(tmp_path / "model"):
        assert name(copy) == name(model)
        assert vars(copy).keys() == vars(model).keys()
        assert copy.score(FRAMES) == model.score(FRAMES)
        assert_array_equal(copy.sample(30, random_state=1), model.sample(30, random_state=1))


@every()
def test_samples_have_the_mean_of_the_data(estimator):
    sample = fitted(estimator, SPINS).sample(6000, random_state=0)
    assert set(np.unique(sample)) == {-1, 1}
    assert_allclose(sample.mean(axis=0), SPINS.mean(axis=(0, 1)), atol=0.07)


@every(lambda estimator: hasattr(estimator, "predict_proba"))
def test_predictions_are_what_the_score_scores(estimator):
    model = fitted(estimator, SPINS)
    proba = model.predict_proba(SPINS)
    proba = proba if has_spins(estimator) else proba[..., 1]
    hit = np.where(SPINS[:, 1:] > 0, proba[:, :-1], 1 - proba[:, :-1])
    assert model.score(SPINS) == pytest.approx(np.log(hit).mean())
    assert_array_equal(model.predict(SPINS), np.where(proba > 0.5, 1, -1))
    if has_spins(estimator):
        assert_array_equal(model.predict(SPINS > 0), proba > 0.5)


@every()
def test_weights_choose_trials(estimator):
    model, weights = fitted(estimator, SPINS), np.arange(30) < 7
    assert model.score(SPINS, sample_weight=weights) == pytest.approx(model.score(SPINS[:7]))


@every(lambda estimator: not infers_synapses(estimator))
def test_whole_weights_equal_repeated_trials(estimator):
    weights, exact = np.arange(30) % 4, clone(estimator)
    if isinstance(exact, kiest.MaximumLikelihoodCV):  # Repeats would fall into other folds.
        exact.set_params(alphas=[3.0])
    repeated = fitted(exact, np.repeat(SPINS, weights, axis=0))
    model = exact.fit(SPINS, updates(exact, SPINS), sample_weight=weights)
    assert_allclose(model.coef_, repeated.coef_, atol=2e-4)
    assert_allclose(model.intercept_, repeated.intercept_, atol=2e-4)
    assert model.score(SPINS) == pytest.approx(repeated.score(SPINS), abs=1e-5)
    assert model.score_units(SPINS).mean() == pytest.approx(model.score(SPINS))


@every()
@pytest.mark.parametrize("level", [-1, 1])
def test_a_constant_unit_is_uncoupled_and_leaves_the_rest_alone(estimator, level):
    spins = np.insert(SPINS, 2, level, axis=2)
    with pytest.warns(UserWarning, match="Units 2 are constant") as caught:
        model = fitted(estimator, spins)
    assert len(caught) == 1
    assert not model.coef_[2].any()
    assert not model.coef_[:, 2].any()
    rest = np.delete(np.delete(model.coef_, 2, 0), 2, 1)
    assert_allclose(rest, fitted(estimator, SPINS).coef_, atol=3e-3)
    spins[0, 5, 2] = -level
    assert np.isfinite(model.score(spins))


@every()
def test_awkward_units_give_finite_parameters(estimator):
    lone = np.full((30, 60, 1), -1)
    lone[3, 7] = 1
    spins = np.dstack([SPINS, SPINS[:, :, :1], np.roll(SPINS[:, :, 1:2], 1, axis=1), lone])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = fitted(estimator, spins)
    assert np.isfinite([*model.coef_.ravel(), *model.intercept_.ravel(), model.score(spins)]).all()


@every(lambda estimator: not infers_synapses(estimator))
def test_a_copy_of_a_unit_is_named(estimator):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fitted(estimator, SPINS[:, :, [0, 1, 2, 3, 1]])
    assert any("1, 4" in str(each.message) for each in caught)


@every()
@pytest.mark.parametrize("n_spins", [1, 2])
def test_one_or_two_spins_work(estimator, n_spins):
    spins = SPINS[:, :, :n_spins]
    if infers_synapses(estimator) and n_spins == 1:
        with pytest.raises(ValueError, match="two units"):
            fitted(estimator, spins)
        return
    assert fitted(estimator, spins).score(spins) > -np.log(2)


@every(
    lambda estimator: "alpha" in estimator.get_params() and "'reflection'" not in name(estimator)
)
def test_a_huge_penalty_leaves_the_means(estimator):
    model = fitted(clone(estimator).set_params(alpha=1e12), SPINS)
    assert np.abs(model.coef_).max() < 1e-6
    fields = model.intercept_ if has_spins(estimator) else np.diff(model.intercept_).T / 2
    means = np.tanh(np.atleast_2d(fields)).mean(axis=0)
    assert_allclose(means, SPINS.mean(axis=(0, 1)), atol=0.015)


def has_a_test(estimator):
    return not (estimator.why_untestable() or infers_synapses(estimator))


@every(has_a_test)
def test_no_edge_is_made_of_drift_or_of_trials_that_differ(estimator):
    """Only unit 0 acts on unit 1, both within a step and after it."""
    rng = np.random.default_rng(0)
    drift = np.sin(np.arange(24 * 400) / 90).reshape(24, 400, 1)
    chance = 0.4 + 0.15 * drift + rng.uniform(-0.15, 0.15, (24, 1, 1))
    spins = rng.random((24, 400, 5)) < chance
    cause = np.roll(spins[..., 0], int(hasattr(estimator, "predict")), axis=1)
    spins[..., 1] = np.where(rng.random(cause.shape) < 0.25, cause, spins[..., 1])
    model, mask = fitted(estimator, spins), updates(estimator, spins)
    table = edge_table(model, spins, mask)
    assert table[table.significant][["source", "target"]].to_numpy().tolist() == [[0, 1]]
    with warnings.catch_warnings(action="ignore"):
        assert edge_table(model, spins, mask, null="theoretical").significant.sum() > 5


@every()
def test_mistakes_are_named(estimator):
    with pytest.raises(NotFittedError):
        estimator.score(SPINS)
    if has_spins(estimator):
        with pytest.raises(ValueError, match="binarize"):
            fitted(estimator, (SPINS + 3) // 2)
    with pytest.raises(ValueError, match="two rows"):
        fitted(estimator, SPINS[0, :1])
    with pytest.raises(ValueError, match="feature names should match"):
        fitted(estimator, FRAMES).score([frame[list("badc")] for frame in FRAMES])
    if not hasattr(estimator, "transform"):
        advice = "list of trials" if infers_synapses(estimator) else "MissingDataEM"
        with pytest.raises(ValueError, match=advice if has_spins(estimator) else "touches every"):
            fitted(estimator, np.where(SPINS > 0, 1, np.nan))


@every(lambda estimator: has_spins(estimator) and not name(estimator).startswith("Async"))
def test_asynchronous_data_are_refused(estimator):
    mask = np.ones(SPINS.shape, bool)
    clone(estimator).fit(SPINS, mask)
    mask[:, :-1] = SPINS[:, 1:] != SPINS[:, :-1]
    for data in (SPINS, mask), make_flip_events(10.0, 3, random_state=0)[:1]:
        with pytest.raises(ValueError, match="AsyncSHO"):
            clone(estimator).fit(*data)


@every()
@pytest.mark.parametrize("routing", [False, True])
def test_pipelines_cross_validate(estimator, routing):
    pipeline = make_pipeline(ActiveUnitSelector(), estimator)
    with sklearn.config_context(enable_metadata_routing=routing):
        scores = cross_val_score(
            pipeline, SPINS, updates(estimator, SPINS), cv=2, error_score="raise"
        )
    assert scores[0] == pytest.approx(fitted(estimator, SPINS[15:]).score(SPINS[:15]))


@every(lambda estimator: "n_jobs" in estimator.get_params(deep=False))
def test_workers_do_not_change_the_result(estimator):
    spins = np.random.default_rng(0).random((20, 100, 18)) < 0.3
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        one, two = (fitted(clone(estimator).set_params(n_jobs=n), spins) for n in (1, 2))
    assert_array_equal(one.coef_, two.coef_)
    assert_array_equal(one.intercept_, two.intercept_)


@every(lambda estimator: "verbose" in estimator.get_params(deep=False))
def test_verbose_shows_progress(estimator, capsys):
    loud = clone(estimator).set_params(verbose=True)
    if "TAP" in name(loud):
        loud.set_params(method="iteration")
    fitted(estimator, SPINS)
    assert not capsys.readouterr().err
    fitted(loud, SPINS)
    assert capsys.readouterr().err


@pytest.mark.parametrize(
    "estimator",
    [
        kiest.MaximumLikelihood(alpha=-1),
        kiest.MaximumLikelihood(alpha=np.nan),
        kiest.MaximumLikelihood(l1_ratio=2),
        kiest.MaximumLikelihood(solver="newton"),
        kiest.MaximumLikelihood(learning_rate=0),
        kiest.MaximumLikelihood(n_lags=1.5),
        kiest.MaximumLikelihood(support=[[1]]),
        kiest.MaximumLikelihoodCV(alphas=[-1]),
        kiest.TAP(method="exact"),
        kiest.AsyncSHO(update_rate=2),
        kiest.AsyncSHO(update_rate="fast"),
        kiest.MovingWindow(window=1000),
    ],
    ids=name,
)
def test_a_bad_parameter_is_named(estimator):
    with pytest.raises(ValueError, match=name(estimator).split("(")[1].split("=")[0]):
        estimator.fit(SPINS)


def with_binarize(estimator):
    key = min((key for key in estimator.get_params() if key.endswith("binarize")), key=len)
    return clone(estimator).set_params(**{key: 0.5})


def expected_failures(estimator):
    failures = {"check_fit_score_takes_y": "the second argument is update_times, not y"}
    order = "rows are steps in time, so their order matters"
    if infers_synapses(estimator):
        for weights in "list", "not_overwritten":
            failures[f"check_sample_weights_{weights}"] = "its fit takes no weights"
        failures["check_fit2d_1sample"] = "one row of fractions is read as one unit's spike times"
    if "n_lags" in name(estimator) or infers_synapses(estimator):
        failures["check_methods_sample_order_invariance"] = order
        failures["check_methods_subset_invariance"] = order
    if hasattr(estimator, "predict"):
        for kind in "dense", "sparse":
            failures[f"check_sample_weight_equivalence_on_{kind}_data"] = order
        shape = "predict gives a state for every spin, where the check wants one label for a row"
        failures["check_estimator_sparse_array"] = failures["check_estimator_sparse_matrix"] = shape
    return failures


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        with_binarize(estimator)
        for estimator in ESTIMATORS
        if has_spins(estimator)  # The checks fit measurements, which are not a few states.
        if not needs_trials(estimator) and not isinstance(estimator, kiest.AsyncSUH)
    ],
    expected_failed_checks=expected_failures,
)
@pytest.mark.slow
def test_scikit_learn_checks(estimator, check):
    check(estimator)
