import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import kiest
from kiest import DiscrepancyStopping, MaximumLikelihood, MissingDataEM, metrics
from kiest.datasets import make_equilibrium_ising, make_kinetic_ising, mask_at_random
from tests.catalogue import every, name, trials, updates

SPINS, COEF, _ = make_kinetic_ising(4000, 12, random_state=0)
MASKED = mask_at_random(SPINS, 0.4, random_state=0)


def rule(inner, **options):
    return DiscrepancyStopping(MissingDataEM(inner, random_state=0), **options)


@pytest.mark.parametrize(("fraction", "expected"), [(0.3, 0.021), (0.5, 0.031)])
@pytest.mark.slow
def test_the_rule_gives_the_known_error_and_the_default_beats_it(fraction, expected):
    spins, coef, _ = make_kinetic_ising(10_000, 100, random_state=0)
    masked = mask_at_random(spins, fraction, random_state=0)
    paper = metrics.coupling_rmse(
        coef, rule(MaximumLikelihood(alpha=4, n_jobs=2)).fit(masked).coef_
    )
    model = MissingDataEM(random_state=0, n_jobs=2).fit(masked)
    assert paper == pytest.approx(expected, rel=0.1)
    assert metrics.coupling_rmse(coef, model.coef_) < 0.9 * paper
    assert model.alpha_ == pytest.approx(100, rel=0.1)


@pytest.mark.slow
def test_a_gap_that_starts_small_does_not_stop_the_rule():
    spins = make_kinetic_ising(10_000, 100, random_state=0)[0]
    model = rule(MaximumLikelihood(alpha=4, n_jobs=2)).fit(
        mask_at_random(spins, 0.8, random_state=0)
    )
    gaps = model.d_mis_ - model.d_obs_
    assert gaps[0] < 0.01 <= gaps[-2]
    assert gaps[-1] < 0.01
    assert model.n_iter_ == len(gaps) > 20


def test_curves_that_never_cross_are_reported():
    with pytest.warns(ConvergenceWarning, match="never crossed"):
        DiscrepancyStopping(MissingDataEM(max_iter=2, random_state=0)).fit(MASKED)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@every(lambda estimator: hasattr(estimator, "conditional_sampler"))
def test_any_model_with_a_sampler_can_be_inside(estimator):
    masked = mask_at_random(trials(), 0.2, random_state=0)
    model = MissingDataEM(estimator, max_iter=6, random_state=0).fit(
        masked, updates(estimator, masked)
    )
    assert name(model.estimator_) == name(estimator)
    assert model.score(masked) > -np.log(2)
    observed = ~np.isnan(masked)
    assert_array_equal(model.restored_[observed], masked[observed])
    assert_array_equal(model.restored_proba_[observed], masked[observed] > 0)


def test_a_model_with_no_sampler_is_refused_by_name():
    with pytest.raises(ValueError, match="MovingWindow cannot fill in the missing entries"):
        MissingDataEM(kiest.MovingWindow()).fit(MASKED)


def test_without_gaps_it_is_the_inner_fit():
    expected = MaximumLikelihood(alpha=3).fit(SPINS)
    for model in MissingDataEM(MaximumLikelihood(alpha=3)), rule(MaximumLikelihood(alpha=3)):
        assert_array_equal(model.fit(SPINS).coef_, expected.coef_)
        assert model.score(SPINS) == expected.score(SPINS)


@pytest.mark.parametrize("shape", ["rows", "blocks"])
def test_gaps_of_any_shape(shape):
    masked = SPINS.astype(float)
    if shape == "rows":
        masked[np.random.default_rng(0).random(4000) < 0.3] = np.nan
    else:
        masked[:1500, :4] = masked[2500:, 4:8] = np.nan
    assert metrics.coupling_rmse(COEF, MissingDataEM(random_state=0).fit(masked).coef_) < 0.04


def test_units_that_were_never_seen():
    with pytest.warns(UserWarning, match="Units 12 were never observed.*not identified"):
        MissingDataEM(random_state=0).fit(np.c_[MASKED, np.full(4000, np.nan)])
    with pytest.raises(ValueError, match="nothing was observed"):
        MissingDataEM().fit(np.full((9, 2), np.nan))


def test_transform_fills_new_data_in_its_own_coding():
    model = MissingDataEM(random_state=0).fit(MASKED[:3000])
    counts = pd.DataFrame((MASKED[3000:] + 1) * 1.5, index=range(3000, 4000))
    filled = model.transform(counts)
    assert filled.index.equals(counts.index)
    assert filled.where(counts.notna()).equals(counts)
    assert set(filled.to_numpy()[counts.isna()]) == {0, 1}
    assert metrics.restoration_accuracy(SPINS[3000:], filled, counts) > 0.66
    assert set(model.transform(MASKED[3000:]).ravel()) == {-1, 1}
    assert_allclose(
        make_pipeline(model, kiest.MaximumLikelihood()).fit(MASKED)[-1].coef_, COEF, atol=0.2
    )


@pytest.mark.parametrize("equilibrium", [False, True])
@pytest.mark.parametrize("fraction", [0.3, 0.7])
def test_the_score_prefers_the_truth(equilibrium, fraction):
    maker = make_equilibrium_ising if equilibrium else make_kinetic_ising
    spins, coef, fields = maker(20_000, 20, g=0.8, random_state=0)
    model = MissingDataEM(kiest.PseudoLikelihood() if equilibrium else MaximumLikelihood()).fit(
        spins
    )
    masked, scores = mask_at_random(spins, fraction, random_state=0), []
    for factor in 0.5, 1, 1.5:
        model.coef_, model.intercept_ = factor * coef, fields
        scores.append(model.score(masked))
    assert np.argmax(scores) == 1


def test_nested_parameters_reach_the_default_estimator():
    assert (
        DiscrepancyStopping().set_params(estimator__estimator__alpha=9).estimator.estimator.alpha
        == 9
    )


def test_epsilon_and_alpha_can_be_searched():
    grid = {"epsilon": [0.01, 0.1], "estimator__estimator__alpha": [4, 1e5]}
    search = GridSearchCV(rule(MaximumLikelihood()), grid, cv=2).fit(MASKED)
    assert search.best_params_ == {"epsilon": 0.01, "estimator__estimator__alpha": 4}


@pytest.mark.parametrize("inner", [MaximumLikelihood(alpha=100, l1_ratio=1), kiest.Decimation()])
def test_sparse_fits_stay_sparse(inner):
    chain = 0.6 * np.eye(8, k=-1)
    masked = mask_at_random(
        make_kinetic_ising(3000, coef=chain, random_state=0)[0], 0.3, random_state=0
    )
    found = MissingDataEM(inner, random_state=0).fit(masked).coef_ != 0
    assert found[chain != 0].all()
    assert found[chain == 0].mean() < 0.2
