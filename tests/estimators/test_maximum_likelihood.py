import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from kiest import IndependentSpins, MaximumLikelihood, MaximumLikelihoodCV
from kiest.datasets import make_couplings, make_kinetic_ising
from kiest.metrics import coupling_mse
from kiest.preprocessing import ActiveUnitSelector
from kiest.validation.rasters import read_trials
from tests.oracles import logistic_fit

DENSE = make_kinetic_ising(3000, 20, random_state=0)[0]
SPIKES = make_kinetic_ising(20_000, 30, g=0.3, intercept=-2, random_state=0)[0]
SMALL = make_kinetic_ising(600, 5, g=0.6, intercept=0.2, random_state=0)[0]


@pytest.mark.parametrize("spins", [DENSE, SPIKES], ids=["dense", "spikes"])
@pytest.mark.parametrize("alpha", [1.0, 50.0])
def test_ridge_equals_scikit_learn(spins, alpha):
    coef, intercept = logistic_fit(spins[:-1], spins[1:], alpha)
    assert_allclose(MaximumLikelihood(alpha=alpha).fit(spins).coef_, coef, atol=2e-4, rtol=0)
    exact = MaximumLikelihood(alpha=alpha, tol=1e-9).fit(spins)
    assert_allclose(exact.coef_, coef, atol=1e-7, rtol=0)
    assert_allclose(exact.intercept_, intercept, atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("l1_ratio", [0.5, 1.0])
@pytest.mark.parametrize("spins", [SMALL, SPIKES[:1500, :12]], ids=["dense", "spikes"])
def test_lasso_equals_scikit_learn(spins, l1_ratio):
    # The two penalties scale differently when the weights are halved.
    alpha, (lasso, ridge) = 6.0, (l1_ratio / 2, (1 - l1_ratio) / 4)
    options = {"solver": "saga", "l1_ratio": lasso / (lasso + ridge), "random_state": 0}
    if tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8):
        options["penalty"] = "elasticnet"
    inputs = spins[:-1] - spins[:-1].mean(axis=0)
    coef, _ = logistic_fit(inputs, spins[1:], 4 * alpha * (lasso + ridge), tol=1e-10, **options)
    model = MaximumLikelihood(alpha=alpha, l1_ratio=l1_ratio, tol=1e-9).fit(spins)
    assert_allclose(model.coef_, coef, atol=1e-6)
    assert_array_equal(model.coef_ == 0, coef == 0)


@pytest.mark.slow
def test_the_retina_equals_scikit_learn_and_beats_independence(retina):
    train, test = retina[:240], retina[240:]
    model = MaximumLikelihood(n_jobs=2).fit(train)
    cells = [0, int(train.sum(axis=(0, 1)).argmin())]
    # On 0/1 inputs the weights are twice as large, so the same prior has a quarter the precision.
    inputs = sparse.csr_array(train[:, :-1].reshape(-1, 160))
    coef, _ = logistic_fit(inputs, train[:, 1:, cells].reshape(-1, 2), alpha=0.25)
    assert_allclose(model.coef_[cells], coef / 2, atol=1e-3, rtol=0)
    assert model.score(test) > IndependentSpins().fit(train).score(test) + 0.03


@pytest.mark.parametrize("field", [0.0, 0.7])
def test_weak_couplings_have_the_error_of_theory(field):
    spins, coef, _ = make_kinetic_ising(40_000, 50, g=0.1, intercept=field, random_state=0)
    # The target's variance and the source's each cost a factor of 1 - m².
    expected = 1 / ((1 - np.tanh(field) ** 2) ** 2 * 40_000)
    assert coupling_mse(coef, MaximumLikelihood().fit(spins).coef_) == pytest.approx(
        expected, rel=0.1
    )


@given(st.permutations(range(5)), st.lists(st.sampled_from([-1, 1]), min_size=5, max_size=5))
def test_relabelling_and_flipping_spins_does_the_same_to_the_fit(order, signs):
    expected = MaximumLikelihood(tol=1e-9).fit(SMALL).coef_[np.ix_(order, order)] * np.outer(
        signs, signs
    )
    assert_allclose(
        MaximumLikelihood(tol=1e-9).fit(SMALL[:, order] * signs).coef_, expected, atol=1e-7
    )


@given(st.sampled_from([3, 30, 100]), st.floats(0.1, 1.5), st.floats(-1.5, 0))
def test_the_default_tolerance_is_kept(n_spins, g, field):
    spins = make_kinetic_ising(10_000, n_spins, g=g, intercept=field, random_state=0)[0]
    spins = spins[:, spins.std(axis=0) > 0]
    exact = MaximumLikelihood(tol=1e-9).fit(spins).coef_
    assert_allclose(MaximumLikelihood().fit(spins).coef_, exact, atol=1e-4, rtol=0)


def test_support_and_no_intercept():
    support = np.tri(5, dtype=bool)
    model = MaximumLikelihood(
        support=support, self_couplings=False, fit_intercept=False, tol=1e-9
    ).fit(SMALL)
    assert not np.triu(model.coef_).any()
    assert not model.intercept_.any()
    coef, _ = logistic_fit(SMALL[:-1, :3], SMALL[1:, 3:4], fit_intercept=False)
    assert_allclose(model.coef_[3, :3], coef[0], atol=1e-7)


def test_lags_are_a_wider_regression():
    lags = np.array([make_couplings(4, g=0.6, random_state=seed) for seed in range(3)])
    spins = make_kinetic_ising(20_000, coef=lags, random_state=0)[0]
    model = MaximumLikelihood(n_lags=3, tol=1e-9).fit(spins)
    coef, _ = logistic_fit(np.hstack([spins[2:-1], spins[1:-2], spins[:-3]]), spins[3:])
    assert_allclose(np.hstack(model.lag_coef_), coef, atol=1e-7)
    assert_allclose(model.lag_coef_, lags, atol=0.05)


def test_a_warm_start_is_already_there():
    model = MaximumLikelihood(warm_start=True).fit(DENSE)
    assert model.n_iter_ > 3
    assert model.fit(DENSE).n_iter_ == 1


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_the_learning_rule_reaches_the_same_optimum(l1_ratio):
    fits = [
        MaximumLikelihood(solver=s, alpha=20, l1_ratio=l1_ratio, tol=1e-7).fit(SMALL)
        for s in ("auto", "gradient")
    ]
    assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "gradient", "learning_rate": 1e-9}, "max_iter"),
        ({"max_iter": 2}, "max_iter"),
    ],
)
def test_a_failure_is_reported_once(options, message):
    with pytest.warns(ConvergenceWarning, match=message) as caught:
        model = MaximumLikelihood(**options).fit(DENSE)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert np.isfinite(model.coef_).all()


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (SMALL[:, 0], "collinear"),
        (np.roll(SMALL[:, 0], 1), "separated"),
        (np.where(np.arange(600) == 9, 1, -1), "separated"),
    ],
)
def test_without_a_penalty_the_cause_is_named(extra, cause):
    with pytest.warns(UserWarning, match=cause):
        model = MaximumLikelihood(alpha=0).fit(np.c_[SMALL, extra])
    assert np.isfinite(model.coef_).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "spins", [SMALL, SMALL.reshape(6, 100, 5), np.split(SMALL, [90, 200, 420])]
)
def test_grid_searches_reject_bad_settings(spins, routing):
    for name, grid in ("alpha", [1e5, 5]), ("learning_rate", [1e-5, 0.5]):
        pipeline = make_pipeline(
            ActiveUnitSelector(), MaximumLikelihood(solver="gradient", max_iter=60)
        )
        with sklearn.config_context(enable_metadata_routing=routing):
            search = GridSearchCV(pipeline, {f"maximumlikelihood__{name}": grid}, cv=3).fit(spins)
        assert search.best_index_ == 1


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_the_path_gives_the_scores_of_a_grid_search(l1_ratio):
    spins, alphas, cv = (
        DENSE.reshape(30, 100, 20),
        [300, 30, 3, 0.3],
        KFold(3, shuffle=True, random_state=0),
    )
    path = MaximumLikelihoodCV(alphas=alphas, cv=cv, l1_ratio=l1_ratio).fit(spins)
    search = GridSearchCV(MaximumLikelihood(l1_ratio=l1_ratio), {"alpha": alphas}, cv=cv).fit(spins)
    assert_allclose(path.scores_.mean(axis=0), search.cv_results_["mean_test_score"], atol=1e-5)
    assert_array_equal(path.coef_, search.best_estimator_.coef_)


def test_folds_of_a_recording_keep_time():
    path = MaximumLikelihoodCV(alphas=[2.0], cv=3).fit(SMALL)
    middle = MaximumLikelihood(alpha=2).fit([SMALL[:200], SMALL[400:]]).score(SMALL[200:400])
    assert path.scores_[1, 0] == pytest.approx(middle, abs=1e-5)


@pytest.mark.parametrize(("n_steps", "n_lags"), [(20_000, 1), (1500, 4)])
def test_many_rare_units_converge_with_no_hessian(n_steps, n_lags):
    rng = np.random.default_rng(0)
    coef = (rng.random((80, 80)) < 0.05) * rng.normal(0, 0.3 / n_lags, (80, 80)) - np.eye(80)
    fields = rng.uniform(-1.7, -1.3, 80) + 0.95 * coef.sum(axis=1)
    spins = make_kinetic_ising(n_steps, coef=coef, intercept=fields, random_state=0)[0]
    model = MaximumLikelihood(alpha=1, n_lags=n_lags).fit(spins)
    assert model._problem(read_trials(spins)).is_uncorrelated
    inputs = np.hstack([spins[n_lags - 1 - lag : -1 - lag] for lag in range(n_lags)])
    expected = logistic_fit(inputs, spins[n_lags:, :3])[0]
    assert_allclose(np.hstack(list(model.lag_coef_))[:3], expected, atol=2e-4)
