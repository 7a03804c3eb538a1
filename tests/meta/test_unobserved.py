"""Error bars with gaps, hidden units, and gaps in asynchronous data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import kiest
from kiest import HiddenUnits, MaximumLikelihood, MissingDataEM
from kiest.datasets import make_async_ising, make_kinetic_ising, mask_at_random
from kiest.inspection import edge_table
from kiest.io import load_model, save_model
from kiest.meta.posterior import Augmentation
from kiest.metrics import coupling_rmse
from kiest.validation.rasters import read_trials
from tests.oracles import log_chance


def test_the_posterior_equals_a_sum_over_a_grid():
    """One spin with every other step missing, whose likelihood is that of two steps at once."""
    spins = make_kinetic_ising(1601, coef=[[0.8]], random_state=0)[0].astype(float)
    spins[1::2] = np.nan
    inner = MaximumLikelihood(fit_intercept=False, alpha=20)
    model = MissingDataEM(inner, posterior=True, random_state=0).fit(spins)
    grid, kept = np.linspace(0.3, 1.3, 2001), spins[:-2:2] * spins[2::2]
    logs = log_chance(kept, np.arctanh(np.tanh(grid) ** 2)).sum(axis=0) - 10 * grid**2
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    std = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert abs(model.coef_).item() == pytest.approx(mean, abs=0.3 * std)
    assert model.coef_std_.item() == pytest.approx(std, rel=0.15)


@pytest.mark.slow
def test_intervals_cover_and_absent_edges_are_not_found(tmp_path):
    spins, coef, _ = make_kinetic_ising(2000, 16, density=0.2, random_state=0)
    masked = mask_at_random(spins, 0.4, random_state=0)
    save_model(MissingDataEM(posterior=True, random_state=0).fit(masked), tmp_path / "model")
    model = load_model(tmp_path / "model")
    assert np.mean(((model.coef_ - coef) / model.coef_std_) ** 2) ** 0.5 == pytest.approx(
        1, abs=0.12
    )
    assert np.median(model.effective_size_) >= 100
    table = edge_table(model, masked)
    absent = coef[table.target, table.source] == 0
    assert table.significant[absent].sum() <= 0.1 * table.significant.sum() > 2


def test_a_short_chain_says_so_and_lags_are_pooled():
    couplings = np.zeros((2, 3, 3))
    couplings[1, 1, 0] = 0.6
    masked = mask_at_random(
        make_kinetic_ising(2000, coef=couplings, random_state=0)[0], 0.3, random_state=0
    )
    model = MissingDataEM(MaximumLikelihood(n_lags=2), posterior=True, max_iter=40, random_state=0)
    with pytest.warns(ConvergenceWarning, match="not mixed"):
        model.fit(masked)
    table = edge_table(model.set_params(max_iter="auto").fit(masked), masked, pool_lags=True)
    assert table.loc[0, ["source", "target", "peak_lag", "significant"]].tolist() == [0, 1, 2, True]
    assert table.p_value[1] > 1e-3
    for inner in kiest.NaiveMeanField(), MaximumLikelihood(l1_ratio=1), kiest.AsyncAVE():
        with pytest.raises(ValueError, match="posterior=True cannot"):
            MissingDataEM(inner, posterior=True).fit(masked)


def test_hidden_units_are_found_and_mend_the_visible_couplings(tmp_path):
    spins, coef, _ = make_kinetic_ising(8000, 16, g=2.5, random_state=0)
    frame = pd.DataFrame(mask_at_random(spins[:, :14], 0.05, random_state=0)).add_prefix("u")
    save_model(HiddenUnits(n_hidden=2, random_state=0).fit(frame), tmp_path / "model")
    model, seen = load_model(tmp_path / "model"), MaximumLikelihood().fit(spins).coef_[:14, :14]
    assert model.full_coef_.shape == (16, 16)
    assert coupling_rmse(coef[:14, :14], model.coef_) < 1.5 * coupling_rmse(coef[:14, :14], seen)
    for found in model.hidden_proba_, model.transform(frame):
        assert (np.abs(np.corrcoef(found.T, spins[:, 14:].T)[:2, 2:]).max(axis=0) > 0.75).all()
    changed = frame[:50].mask(np.arange(50)[:, None] * np.ones(14) > 29, 1)
    assert_array_equal(model.predict_proba(changed)[:30], model.predict_proba(frame[:30]))
    sample = model.sample(8000, 0, initial=spins[:9, :14])
    assert model.score(pd.DataFrame(sample).add_prefix("u")) == pytest.approx(
        model.score(frame), abs=0.04
    )


@pytest.mark.parametrize("n_hidden", [0, 1])
@pytest.mark.slow
def test_a_search_finds_the_number_of_hidden_units(n_hidden):
    spins = make_kinetic_ising(4000, 10, g=2.0, random_state=0)[0][:, : 10 - n_hidden]
    search = GridSearchCV(HiddenUnits(random_state=0), {"n_hidden": [0, 1]}, cv=2, refit=False)
    assert search.fit(spins).best_params_ == {"n_hidden": n_hidden}


def test_no_hidden_units_is_the_inner_fit_and_a_support_is_for_the_visible():
    spins, inner = (
        make_kinetic_ising(500, 4, random_state=0)[0],
        MaximumLikelihood(support=np.eye(4)),
    )
    assert_allclose(
        HiddenUnits(inner, n_hidden=0).fit(spins).coef_, inner.fit(spins).coef_, atol=1e-4
    )
    with pytest.warns(ConvergenceWarning):
        model = HiddenUnits(inner, max_iter=4, random_state=0).fit(spins)
    assert_array_equal(model.coef_ != 0, np.eye(4))
    with pytest.raises(ValueError, match="synchronous"):
        HiddenUnits(kiest.AsyncSHO()).fit(spins)


@pytest.mark.parametrize("inner", [kiest.AsyncSUH(), kiest.AsyncSHO()])
def test_asynchronous_gaps(inner):
    spins, mask, coef, _ = make_async_ising(30_000, 8, g=1.0, update_rate=0.1, random_state=0)
    mask = mask if isinstance(inner, kiest.AsyncSUH) else None
    masked = np.where(
        np.repeat(np.random.default_rng(0).random((600, 8)) < 0.3, 50, axis=0), np.nan, spins
    )
    em = MissingDataEM(inner, random_state=0).fit(masked, mask)
    whole = coupling_rmse(coef, inner.fit(spins, mask).coef_)
    assert coupling_rmse(coef, em.coef_) < 2 * whole
    assert_allclose(em.estimator_.update_rate_, 0.1, rtol=0.06)
    assert em.score(masked, mask) == pytest.approx(inner.score(spins, mask), abs=0.06)
    rule = kiest.DiscrepancyStopping(MissingDataEM(inner)).fit(masked, mask)
    assert coupling_rmse(coef, rule.coef_) < 3 * whole


def test_a_gap_that_no_update_can_cross_is_refused():
    spins, mask, _, _ = make_async_ising(2000, 3, update_rate=0.2, random_state=0)
    masked, mask[99:110] = spins.astype(float), False
    masked[100:110], masked[:100] = np.nan, masked[:100] * -masked[99] * masked[110]
    with pytest.raises(ValueError, match="no update there"):
        MissingDataEM(kiest.AsyncSUH(), random_state=0).fit(masked, mask)


@pytest.mark.slow
def test_a_few_gaps_do_not_turn_coincidences_of_rare_spikes_into_edges():
    rng = np.random.default_rng(5)
    spins = rng.random((3000, 10)) < 0.005
    masked = np.where(rng.random(spins.shape) < 0.02, np.nan, spins)
    model = MissingDataEM(MaximumLikelihood(), posterior=True, random_state=0).fit(masked)
    assert np.abs(model.coef_ / model.coef_std_).max() > 3
    assert not edge_table(model, masked).significant.any()


def test_the_shift_takes_a_skewed_posterior_from_its_mode_to_its_mean():
    spins = np.where(np.random.default_rng(0).random((2000, 1)) < 0.03, 1, -1)
    model = MaximumLikelihood(alpha=4).fit(spins)
    coupling, rest = np.meshgrid(np.linspace(-3, 1.5, 300), np.linspace(-2.2, -1.3, 100))
    pairs, counts = np.unique(np.c_[spins[:-1], spins[1:]], axis=0, return_counts=True)
    logs = (
        log_chance(pairs[:, 1], rest[..., None] + coupling[..., None] * (pairs[:, 0] + 1)) @ counts
    )
    mean = np.average(coupling, weights=np.exp(logs - logs.max() - 2 * coupling**2))
    shift = model._laplace(read_trials(spins)).shift.couplings.item()
    assert shift == pytest.approx(mean - model.coef_.item(), rel=0.25)


def test_overrelaxed_draws_keep_the_spread_of_the_gaussian():
    data = read_trials(make_kinetic_ising(500, 4, random_state=0)[0])
    model, chain = MaximumLikelihood().fit(data), Augmentation(np.random.default_rng(0))
    draws = np.array([chain.draw(model, data).couplings[0] for _ in range(300)])
    table = edge_table(model, data, self_couplings=True)
    ratios = draws.std(axis=0)[table.target, table.source] / table.std_error
    assert ratios.mean() == pytest.approx(1, abs=0.07)
