"""Covariates, filters and the population term, against scikit-learn on the explicit design."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import kiest
from kiest import MaximumLikelihood
from kiest.datasets import make_async_ising, make_couplings, make_kinetic_ising, mask_at_random
from kiest.inspection import edge_table
from kiest.io import load_model, save_model
from kiest.preprocessing import ActiveUnitSelector
from tests.oracles import log_chance, logistic_fit

STEPS = np.arange(4000)
SIGNALS = np.column_stack([np.sin(STEPS / 40), np.random.default_rng(0).normal(size=4000)])
WEIGHTS = np.array([[0.6, 0.0], [0.5, 0.3], [-0.4, 0.2], [0.0, -0.5]])
SPINS, COEF, _ = make_kinetic_ising(
    4000, 4, g=0.5, intercept=(SIGNALS @ WEIGHTS.T)[:-1], random_state=0
)
DATA = np.hstack([SPINS, SIGNALS])
FRAME = pd.DataFrame(DATA, columns=[*"abcd", "slow", "fast"])
SCALED = (SIGNALS - SIGNALS.mean(axis=0)) / SIGNALS.std(axis=0)


def lagged(spins, n_lags):
    """Return [t, lag, unit] for the rows with a whole history and a next step."""
    return np.stack([spins[n_lags - 1 - lag : -1 - lag] for lag in range(n_lags)], axis=1)


@pytest.mark.parametrize(("tol", "accuracy"), [(1e-4, 1e-3), (1e-9, 1e-6)])
@pytest.mark.parametrize(("n_lags", "n_basis"), [(1, None), (3, None), (9, 3), (7, 6)])
@pytest.mark.parametrize("field", [0.0, -1.8])
def test_parameters_equal_scikit_learn(n_lags, n_basis, field, tol, accuracy):
    drive = field + (SIGNALS @ np.tile(WEIGHTS, (5, 1)).T)[:-1] / 2
    spins = make_kinetic_ising(4000, 20, g=0.4, intercept=drive, random_state=1)[0]
    options = {"n_lags": n_lags, "n_basis": n_basis, "covariates": [20, 21], "tol": tol}
    model = MaximumLikelihood(alpha=3, **options).fit(np.hstack([spins, SIGNALS]))
    basis = model.basis_ if n_basis else np.eye(n_lags)
    inputs = np.einsum("tlj,lb->tbj", lagged(spins, n_lags), basis).reshape(4000 - n_lags, -1)
    units = [0, 17]
    coef, fields = logistic_fit(np.c_[inputs, SCALED[n_lags - 1 : -1]], spins[n_lags:, units], 3)
    pairs = np.einsum("lb,ibj->lij", basis, coef[:, :-2].reshape(2, -1, 20))
    weights = coef[:, -2:] / SIGNALS.std(axis=0)
    assert_allclose(model.lag_coef_[:, units], pairs, atol=accuracy)
    assert_allclose(model.covariate_coef_[units], weights, atol=accuracy)
    assert_allclose(model.intercept_[units], fields - weights @ SIGNALS.mean(axis=0), atol=accuracy)


@given(st.integers(1, 60), st.integers(1, 60))
def test_the_basis_is_orthonormal_and_holds_a_decay(n_lags, n_basis):
    basis = kiest.solvers.regression.predictors.lag_basis(n_lags, min(n_lags, n_basis))
    assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-10)
    decay = np.exp(-np.arange(n_lags) / 3)
    assert n_basis < 5 or ((basis.T @ decay) ** 2).sum() > 0.98 * (decay**2).sum()


def test_a_full_basis_is_plain_lags_in_trials_with_weights():
    trials, weights = DATA.reshape(20, 200, 6), np.arange(20) % 3 / 2
    plain, filtered = (
        MaximumLikelihood(n_lags=5, n_basis=n, population=True, covariates=[4, 5], tol=1e-8)
        for n in (None, 5)
    )
    for model in plain, filtered:
        model.fit(trials, sample_weight=weights)
    assert_allclose(filtered.lag_coef_, plain.lag_coef_, atol=1e-6)
    tables = [
        edge_table(m, trials, pool_lags=True, sample_weight=weights) for m in (plain, filtered)
    ]
    pd.testing.assert_frame_equal(*tables, atol=5e-3)


def test_the_population_term_is_indicators_of_the_count():
    model = MaximumLikelihood(population=True, tol=1e-9).fit(SPINS)
    counts = (SPINS[:-1] > 0).sum(axis=1)
    levels = np.setdiff1d([1, 2, 3, 4], np.argsort(np.bincount(counts))[-2:].max())
    inputs = np.c_[SPINS[:-1], np.where(counts[:, None] >= levels, 1, -1)]
    coef, fields = logistic_fit(inputs, SPINS[1:])
    assert_allclose(model.coef_, coef[:, :4], atol=1e-6)
    assert_allclose(model.population_coef_.T[counts], inputs[:, 4:] @ coef[:, 4:].T, atol=1e-6)
    assert model.score(SPINS) == pytest.approx(
        log_chance(SPINS[1:], inputs @ coef.T + fields).mean()
    )


@pytest.mark.parametrize(("n_spins", "field"), [(3, -0.6), (5, 0.0), (8, -1.3)])
def test_the_population_term_leaves_an_edge_to_its_coupling(n_spins, field):
    coef = np.zeros((n_spins, n_spins))
    coef[1, 0] = 0.5
    spins = make_kinetic_ising(8000, coef=coef, intercept=field, random_state=0)[0]
    first = edge_table(MaximumLikelihood(population=True).fit(spins), spins).iloc[0]
    assert (first.source, first.target, first.significant) == (0, 1, True)
    assert first.coef == pytest.approx(0.5, abs=3 * first.std_error)


def test_a_function_is_stored_as_its_choice_and_moved_positions_are_reported(tmp_path):
    model = kiest.Decimation(MaximumLikelihood(covariates=make_column_selector("^[sf]")))
    save_model(model.fit(FRAME), tmp_path / "model")
    assert load_model(tmp_path / "model").estimator.covariates == ["slow", "fast"]
    ActiveUnitSelector(n_units=2, covariates=[-2, -1]).fit(DATA)
    with pytest.warns(UserWarning, match="no longer"):
        ActiveUnitSelector(n_units=3, covariates=[2, 3]).fit(
            np.c_[-np.ones(4000), DATA[:, [0, 4, 5, 1, 2]]]
        )


def test_a_fold_with_no_weight_is_passed_over():
    model = kiest.MaximumLikelihoodCV(alphas=2).fit(SPINS, sample_weight=STEPS < 3000)
    assert len(model.scores_) == 4


@pytest.mark.parametrize(
    "model",
    [
        MaximumLikelihood(),
        MaximumLikelihood(l1_ratio=1),
        MaximumLikelihood(solver="gradient"),
        MaximumLikelihood(alpha="auto"),
        kiest.MaximumLikelihoodCV(alphas=3, cv=2),
        kiest.AsyncSHO(update_rate=1.0),
        kiest.AsyncAVE(update_rate=1.0),
        kiest.Decimation(MaximumLikelihood()),
        kiest.MovingWindow(MaximumLikelihood()),
        kiest.MissingDataEM(MaximumLikelihood(), random_state=0),
    ],
    ids=repr,
)
def test_scale_offset_and_place_do_not_matter(model, tmp_path):
    key = "estimator__" * ("estimator" in model.get_params()) + "covariates"
    plain = clone(model).set_params(**{key: [-2, -1]}).fit(DATA)
    assert_allclose(plain.coef_, COEF * (plain.coef_ != 0), atol=0.08)
    assert_allclose(plain.covariate_coef_, WEIGHTS, atol=0.1 if plain.coef_.all() else 0.2)
    moved = FRAME.assign(slow=1e6 * FRAME.slow + 1e9, fast=-1e-4 * FRAME.fast)[
        ["slow", *"ab", "fast", *"cd"]
    ]
    save_model(clone(model).set_params(**{key: ["fast", "slow"]}).fit(moved), tmp_path / "model")
    other = load_model(tmp_path / "model")
    assert_allclose(other.coef_, plain.coef_, atol=1e-5)
    assert_allclose(other.covariate_coef_ * [1e6, -1e-4], plain.covariate_coef_, atol=1e-5)
    assert other.score(moved) == pytest.approx(plain.score(DATA))
    assert other.predict_proba(moved).shape == SPINS.shape


def test_every_way_to_choose_and_to_hold_the_columns():
    import polars

    expected = MaximumLikelihood(covariates=[4, 5]).fit(DATA).covariate_coef_
    mixed = FRAME.astype(dict.fromkeys("ab", "int8")).assign(time=STEPS)
    for data, chosen in (
        (DATA, slice(4, None)),
        (DATA, np.arange(6) > 3),
        (sparse.csr_array(DATA), lambda x: range(4, x.shape[1])),
        (FRAME, slice("slow", "fast")),
        (FRAME, make_column_selector("slow|fast")),
        (polars.DataFrame(DATA, list(FRAME)), ["slow", "fast"]),
        ([FRAME, FRAME[:1].iloc[:, ::-1]], [4, 5]),
        (mixed.set_index("time"), FRAME.columns[4:]),
    ):
        assert_allclose(
            MaximumLikelihood(covariates=chosen).fit(data).covariate_coef_, expected, atol=1e-4
        )


@pytest.mark.parametrize("symmetric", [False, True])
def test_asynchronous_fits_and_samples_follow_a_slow_drive(symmetric):
    coef = make_couplings(4, g=0.4, k=0, random_state=0) * (1 - np.eye(4))
    signal = np.sin(np.arange(200_000) / 300)[:, None]
    spins = make_async_ising(500, coef=coef, random_state=0)[0]
    true = kiest.AsyncAVE(covariates=4).fit(np.hstack([spins, signal[:500]]))
    true.coef_, true.intercept_, true.covariate_coef_ = coef, np.zeros(4), 2 * WEIGHTS[:, :1]
    true.update_rate_ = np.full(4, 0.2)
    data = np.hstack([true.sample(len(signal), 0, covariates=signal), signal])
    model = kiest.AsyncAVE(covariates=4, symmetric=symmetric, self_couplings=False).fit(data)
    assert_allclose(model.update_rate_, 0.2, rtol=0.05)
    assert_allclose(model.coef_, coef, atol=0.04)
    assert_allclose(model.covariate_coef_, true.covariate_coef_, atol=0.06)


def test_known_updates_and_patterns_equal_scikit_learn():
    mask = np.random.default_rng(0).random(SPINS.shape) < 0.5
    mask[:-1] |= SPINS[1:] != SPINS[:-1]
    model, rows = kiest.AsyncSUH(covariates=[4, 5], tol=1e-9).fit(DATA, mask), mask[:-1, 0]
    coef = logistic_fit(np.c_[SPINS, SCALED][:-1][rows], SPINS[1:, :1][rows])[0][0]
    assert_allclose(
        np.r_[model.coef_[0], model.covariate_coef_[0] * SIGNALS.std(axis=0)], coef, atol=1e-6
    )
    model = kiest.PseudoLikelihood(covariates=[4, 5], tol=1e-9).fit(DATA)
    coef = logistic_fit(np.c_[SPINS[:, 1:], SCALED], SPINS[:, :1])[0][0]
    assert_allclose(model.covariate_coef_[0] * model.covariate_scale_, coef[3:], atol=1e-6)
    again = clone(model).fit(np.c_[model.sample(4000, 0, covariates=SIGNALS), SIGNALS])
    assert_allclose(again.covariate_coef_, model.covariate_coef_, atol=0.1)


def test_samples_with_every_term_fit_back_and_go_on_from_given_rows():
    model = MaximumLikelihood(
        n_lags=2, n_basis=2, population=True, covariates=["slow", "fast"]
    ).fit(FRAME)
    model.population_coef_ = np.tile([0.5, 0, -0.3, 0, 0.5], (4, 1))
    data = FRAME.iloc[np.tile(STEPS, 10)].reset_index(drop=True)
    data[list("abcd")] = model.sample(len(data), 0, covariates=data[["fast", "slow"]])
    assert_allclose(
        clone(model).fit(data).predict_proba(FRAME), model.predict_proba(FRAME), atol=0.05
    )
    rng, start = np.random.default_rng(0), FRAME[50:60]
    draws = [model.sample(1, rng, initial=start, covariates=[[9, 9]])[0] > 0 for _ in range(400)]
    assert_allclose(np.mean(draws, axis=0), model.predict_proba(start)[-1], atol=0.08)


def test_gaps_are_filled_and_scored_under_the_covariates():
    gappy = FRAME.assign(
        **dict(zip("abcd", mask_at_random(SPINS, 0.3, random_state=0).T, strict=True))
    )
    inner = MaximumLikelihood(covariates=["slow", "fast"], population=True)
    model = kiest.MissingDataEM(inner, random_state=0).fit(gappy)
    assert_allclose(model.covariate_coef_, WEIGHTS, atol=0.1)
    filled = model.transform(gappy)
    pd.testing.assert_frame_equal(filled.mask(gappy.isna()), gappy)
    assert not filled.isna().any(axis=None)
    gappy = FRAME.copy()
    gappy.iloc[-1, :4] = np.nan  # This takes the filter, with nothing unknown in any past.
    assert model.score(gappy) == pytest.approx(model.score(FRAME[:-1]))


@pytest.mark.slow
def test_a_smooth_drive_makes_edges_until_it_is_a_covariate():
    n_false, n_found, shares = 0, 0, []
    for seed in range(40):
        rng, signal = np.random.default_rng(seed), np.sin(np.arange(10_000) / 100)[:, None]
        coef = 0.2 * (rng.random((12, 12)) < 0.3) * rng.choice([-1, 1], (12, 12))
        drive = -0.5 + signal[:-1] * rng.uniform(0.5, 0.9, 12)
        spins = make_kinetic_ising(10_000, coef=coef, intercept=drive, random_state=seed)[0]
        with pytest.warns(kiest.inspection.RefutedWarning):
            blind = edge_table(MaximumLikelihood().fit(spins), spins, null="theoretical")
        shares.append(blind.significant[coef[blind.target, blind.source] == 0].mean())
        table = edge_table(MaximumLikelihood(covariates=-1).fit(data := np.c_[spins, signal]), data)
        is_false = coef[table.target, table.source] == 0
        assert table.significant[~is_false].all()
        n_false, n_found = (
            n_false + table.significant[is_false].sum(),
            n_found + table.significant.sum(),
        )
    assert min(shares) > 0.5
    assert n_false <= 0.05 * n_found


def test_splines_give_tuning_curves_through_a_selector_and_a_search():
    position = np.sin(STEPS / 37)
    tuning = -1 + 2 * np.exp(-((position - 0.3) ** 2) / 0.1)
    spins = make_kinetic_ising(
        4000, coef=np.zeros((2, 2)), intercept=tuning[:-1, None], random_state=0
    )[0]
    frame = pd.DataFrame({"a": spins[:, 0], "mute": -1, "b": spins[:, 1], "x": position})
    splines = ColumnTransformer(
        [("tuning", SplineTransformer(8), ["x"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(
        ActiveUnitSelector(covariates="x"),
        splines.set_output(transform="pandas"),
        MaximumLikelihood(covariates=make_column_selector("^x_")),
    )
    search = GridSearchCV(pipeline, {"columntransformer__tuning__n_knots": [2, 8]}, cv=2).fit(frame)
    assert list(search.best_params_.values()) == [8]
    assert np.abs(search.predict_proba(frame)[:, 0] - (1 + np.tanh(tuning)) / 2).mean() < 0.025
    assert_array_equal(sorted(edge_table(search, frame).source), ["a", "b"])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAME.assign(slow=FRAME.slow.mask(STEPS == 7)), {}, "'slow' is nan at row 7"),
        (FRAME.assign(slow="left"), {}, "OneHotEncoder"),
        (FRAME, {"covariates": ["speed"]}, "'speed', which is no column"),
        (FRAME, {"covariates": [5, "fast"]}, "twice"),
        (FRAME, {"covariates": SIGNALS}, "beside the units"),
        (FRAME, {"covariates": slice(None)}, "leaves no unit"),
        (FRAME, {"covariates": ["slow"]}, "covariates="),
        (DATA, {}, "have no names"),
        (FRAME, {"n_basis": 2}, "at most n_lags"),
        (FRAME, {"n_lags": 2, "n_basis": 1, "support": [np.eye(4), np.ones((4, 4))]}, "every lag"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        MaximumLikelihood(**{"covariates": ["slow", "fast"]} | options).fit(data)


def test_constants_duplicates_and_absent_covariates_are_named():
    model = MaximumLikelihood(covariates=slice(4, None))
    with pytest.warns(UserWarning, match=r"\['k'\] are constant"):
        assert not model.fit(FRAME.assign(k=0.1)).covariate_coef_[:, 2].any()
    with pytest.warns(UserWarning, match="'slow' and 'k' are duplicates"):
        model.fit(FRAME.assign(k=3 - 2 * FRAME.slow))
    with pytest.raises(ValueError, match="columns, one for each unit"):
        model.fit(DATA).score(SPINS)
    with pytest.raises(ValueError, match="needs covariates="):
        model.sample(5)
    with pytest.raises(ValueError, match="takes none"):
        MaximumLikelihood().fit(SPINS).sample(5, covariates=SIGNALS[:5])


@pytest.mark.slow
def test_the_population_term_on_the_retina(retina):
    model = MaximumLikelihood(population=True, n_jobs=-1).fit(
        retina[np.arange(len(retina)) % 5 > 0]
    )
    assert model.score(retina[::5]) > -0.099
    assert 0.5 < (model.sample(100_000, random_state=0) > 0).mean() / retina.mean() < 2
