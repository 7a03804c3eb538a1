"""Gibbs sweeps against the enumerated posterior."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kiest.data.bits import Bits
from kiest.datasets import make_couplings, make_kinetic_ising
from kiest.models.asynchronous import AsynchronousModel
from kiest.models.equilibrium import EquilibriumModel
from kiest.models.gaps import chain as gaps
from kiest.models.hidden import HiddenModel
from kiest.models.kinetic import KineticModel
from kiest.models.terms import Terms
from kiest.validation.rasters import read_trials
from tests.oracles import all_states, frequencies, log_chance

TRIAL = np.array([[0, 1, -1], [1, 0, 0], [-1, 1, 0], [1, 0, -1]])  # 0 is a gap.
GAPS = TRIAL == 0
SIGNAL = np.array([[0.5], [-1.2], [0.9], [0.0]])
FIELDS, MEAN = np.array([0.3, -0.2, 0.1]), np.array([-0.4, 0.0, 0.2])


def check_posterior(model, log_weight, covariates=None, updates=None):
    """Run one chain on many copies of the trial, laid end to end."""
    weights = []
    for filling in all_states(GAPS.sum()):
        spins = TRIAL.copy()
        spins[GAPS] = filling
        weights.append(log_weight(spins))
    weights = np.exp(weights - np.max(weights))
    signs = np.tile(np.where(GAPS, 1, TRIAL).astype(np.int8), (20_000, 1))
    stacked, rng = signs.reshape(-1, 4, 3), np.random.default_rng(0)
    data = stacked if covariates is None else np.dstack([stacked, np.tile(SIGNAL, (20_000, 1, 1))])
    chain = model.chain(
        replace(read_trials(data, covariates=covariates), updates=updates),
        signs,
        np.tile(GAPS, (20_000, 1)),
    )
    for _ in range(25):
        chain.sweep(rng)
    assert (stacked[:, ~GAPS] == TRIAL[~GAPS]).all()
    assert_allclose(frequencies(stacked[:, GAPS]), weights / weights.sum(), atol=0.012)


@pytest.mark.parametrize(
    "kind", ["plain", "lags", "quadratic", "time-varying", "huge field", "population", "covariate"]
)
def test_kinetic_draws_match_enumeration(kind):
    rng = np.random.default_rng(1)
    couplings = rng.normal(0, 0.5, (1 + (kind == "lags"), 3, 3))
    fields = rng.normal(0, 0.5, (3, 3)) if kind == "time-varying" else FIELDS
    fields = np.array([400.0, 0, 0]) if kind == "huge field" else fields
    quadratic = np.triu(rng.normal(0, 0.2, (3, 3, 3)), 1) * (kind == "quadratic")
    quadratic += quadratic.mT

    by_count = rng.normal(0, 0.7, (3, 4)) if kind == "population" else np.empty((0, 0))
    driven = rng.normal(0, 1, (3, 1)) if kind == "covariate" else np.empty((0, 0))

    def log_weight(spins):
        drive = fields + spins[:-1] @ couplings[0].T
        drive += by_count.T[(spins[:-1] > 0).sum(axis=1)] if by_count.size else 0
        drive += SIGNAL[:-1] @ driven.T if driven.size else 0
        drive += np.einsum("ijk,tj,tk->ti", quadratic, spins[:-1], spins[:-1])
        if kind == "lags":
            drive += np.vstack([MEAN, spins[:-2]]) @ couplings[1].T
        return log_chance(spins[0], np.arctanh(MEAN)).sum() + log_chance(spins[1:], drive).sum()

    check_posterior(
        KineticModel(
            Terms(couplings, fields, quadratic[: 3 * quadratic.any()], driven, by_count), MEAN
        ),
        log_weight,
        covariates=[3] if driven.size else None,
    )


def test_equilibrium_draws_match_enumeration():
    coef = make_couplings(3, k=0, self_couplings=False, random_state=0)
    model = EquilibriumModel(coef, FIELDS, MEAN)
    check_posterior(model, lambda spins: (spins * (FIELDS + spins @ coef / 2)).sum())


@pytest.mark.parametrize("g", [10, 100])
def test_strong_couplings_stay_finite(g):
    spins, coef, fields = make_kinetic_ising(200, 100, g=g, random_state=0)
    rng = np.random.default_rng(0)
    missing = rng.random(spins.shape) < 0.5
    signs = np.where(missing, 1, spins).astype(np.int8)
    chain = KineticModel(Terms(coef[None], fields), fields).chain(
        read_trials(signs), signs, missing
    )
    for _ in range(3):
        chances = chain.sweep(rng).chances
        assert ((chances >= 0) & (chances <= 1)).all()


@given(
    n_spins=st.sampled_from([1, 5, 16, 37]),
    n_lags=st.integers(1, 3),
    largest=st.sampled_from([0.5, 5, 19.9, 20.1, 114.9]),
    n_links=st.sampled_from([1, 1000]),
    seed=st.integers(0, 100),
)
def test_quick_chances_equal_exact_ones(n_spins, n_lags, largest, n_links, seed):
    rng = np.random.default_rng(seed)
    couplings = np.zeros((n_lags, n_spins, n_spins))
    couplings.flat[rng.integers(couplings.size, size=n_links)] = rng.normal(size=n_links)
    couplings *= largest / max(np.abs(couplings).sum(axis=(0, k)).max() for k in (1, 2))
    signs = rng.choice(np.int8([-1, 1]), (12, n_spins))
    missing, zeros = rng.random(signs.shape) < 0.7, np.zeros(n_spins)
    # Quadratic couplings, even of zero, take the exact kernel.
    quick, exact = (
        KineticModel(Terms(couplings, zeros, *quadratic), zeros + 0.3)
        .chain(read_trials(signs.reshape(2, 6, -1)), signs.copy(), missing)
        .sweep(np.random.default_rng(seed))
        .chances
        for quadratic in ([], [np.zeros((n_spins,) * 3)])
    )
    assert_allclose(quick, exact, atol=1e-5 if largest < 20 else 1e-11)


@pytest.mark.parametrize("field", [30.0, 400.0])
def test_a_gap_is_weighed_rightly_beside_an_outcome_that_its_field_all_but_forbids(field):
    terms = Terms(np.array([[[0.0, 0.0], [0.5, 0.0]]]), np.array([0.0, field]))
    signs, missing = np.int8([[1, 1], [1, -1]]), np.array([[True, False], [False, False]])
    chain = KineticModel(terms, np.zeros(2)).chain(read_trials(signs), signs, missing)
    assert chain.sweep(np.random.default_rng(0)).chances == pytest.approx(1 / (1 + np.exp(2)))


@pytest.mark.parametrize("own", [0, -1.5])
@pytest.mark.parametrize("known", [False, True])
def test_asynchronous_draws_match_enumeration(known, own):
    rng, rate = np.random.default_rng(2), np.array([0.3, 0.5, 0.7])
    coef = rng.normal(0, 0.6 - own / 3, (3, 3)) + own * np.eye(3)
    mask = np.array([[1, 1, 0], [1, 1, 1], [1, 0, 1], [0, 0, 0]], bool)

    def log_weight(spins):
        rates, chance = (
            mask[:-1] if known else rate,
            np.exp(log_chance(spins[1:], FIELDS + spins[:-1] @ coef.T)),
        )
        steps = rates * chance + (1 - rates) * (spins[1:] == spins[:-1])
        return log_chance(spins[0], np.arctanh(MEAN)).sum() + np.log(steps + 1e-300).sum()

    model = AsynchronousModel(KineticModel(Terms(coef[None], FIELDS), MEAN), rate)
    check_posterior(
        model, log_weight, updates=Bits.pack(np.tile(mask, (20_000, 1))) if known else None
    )


def test_stretches_join_up_and_workers_change_nothing(monkeypatch):
    """Whole rows are missing from a chain of copies, so each gap is tied to both neighbours."""
    monkeypatch.setattr(gaps, "_SEGMENT_ENTRIES", 1)
    model, found = KineticModel(Terms(np.full((1, 1, 1), 0.8), np.zeros(1)), np.zeros(1)), []
    missing = (np.arange(3001) % 3 > 0)[:, None]
    for n_jobs in 1, 2:
        signs, rng = np.ones((3001, 1), np.int8), np.random.default_rng(0)
        chain = model.chain(read_trials(signs), signs, missing)
        found.append([chain.sweep(rng, n_jobs).chances for _ in range(12)][4:])
    assert_array_equal(*found)
    link = np.tanh(0.8)
    assert np.mean(found) == pytest.approx((1 + (link + link**2) / (1 + link**3)) / 2, abs=0.005)


def test_the_filter_of_one_hidden_unit_is_close_to_the_exact_one():
    coef = make_couplings(6, g=1.5, random_state=0)
    coef[5, 5] = 0.8
    seen = make_kinetic_ising(300, coef=coef, random_state=0)[0][:, :5]
    belief, expected = np.full(2, 0.5), []
    for row, following in zip(seen, [*seen[1:], seen[0]], strict=True):
        fields = np.array([coef @ np.r_[row, state] for state in (-1, 1)])
        expected.append(belief @ (1 + np.tanh(fields[:, :5])) / 2)
        belief = belief * np.exp(log_chance(following, fields[:, :5]).sum(axis=1))
        belief = belief / belief.sum() @ np.exp(log_chance(np.array([-1, 1]), fields[:, 5:]))
    errors = [
        np.abs(
            HiddenModel(
                KineticModel(Terms(coef[None], np.zeros(6)), np.zeros(6), None, revises), 1
            ).next_step_proba(read_trials(seen))
            - expected
        ).mean()
        for revises in (True, False)
    ]
    assert errors[0] < errors[1] / 2
