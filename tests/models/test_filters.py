"""Predictions across gaps, and the discrepancies of a sweep, against direct sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kiest.datasets import make_couplings, make_kinetic_ising
from kiest.models.asynchronous import AsynchronousModel
from kiest.models.equilibrium import EquilibriumModel
from kiest.models.gaps.effect_kernels import write_effect
from kiest.models.gaps.filter_kernels import _revise
from kiest.models.gaps.path_kernels import sweep_paths
from kiest.models.kinetic import KineticModel
from kiest.models.terms import Terms
from kiest.validation.rasters import read_trials
from tests.oracles import gibbs, log_chance

COEF = make_couplings(4, g=1.2, random_state=0)
FIELDS, RATE = np.array([0.3, -0.2, 0.1, -0.5]), np.array([0.2, 0.4, 0.6, 0.9])
LAW = KineticModel(Terms(COEF[None], FIELDS), np.zeros(4))
SPINS = make_kinetic_ising(50, 4, random_state=0)[0]


def test_a_spin_that_is_not_redrawn_keeps_its_state():
    drawn = np.exp(log_chance(1, FIELDS + SPINS @ COEF.T))
    chances = AsynchronousModel(LAW, RATE).next_step_proba(read_trials(SPINS))
    assert_allclose(chances, np.where(SPINS > 0, 1 - RATE * (1 - drawn), RATE * drawn), rtol=1e-6)


@pytest.mark.parametrize("rate", [None, RATE])
def test_the_discrepancies_are_mean_squares_over_each_kind_of_entry(rate):
    missing = np.random.default_rng(0).random(SPINS.shape) < 0.3
    model, share = (LAW, np.ones(4)) if rate is None else (AsynchronousModel(LAW, rate), rate)
    sweep = model.chain(read_trials(SPINS), SPINS.copy(), missing).sweep(np.random.default_rng(0))
    expected = share * np.tanh(FIELDS + SPINS[:-1] @ COEF.T) + (1 - share) * SPINS[:-1]
    squares = (SPINS[1:] - expected) ** 2
    for found, kind in (sweep.d_obs, ~missing[1:]), (sweep.d_mis, missing[1:]):
        assert found == pytest.approx(squares[kind].sum() / (kind * share).sum(), rel=1e-5)


def test_one_gap_in_a_pattern_is_summed_out_exactly():
    coef = make_couplings(4, g=1.2, k=0, self_couplings=False, random_state=1)
    row, (states, weights) = np.array([1, -1, 1, np.nan]), gibbs(coef, FIELDS)
    trials = read_trials(np.array([row, row]), allow_missing=True)
    _, _, fields = next(EquilibriumModel(coef, FIELDS, np.zeros(4)).local_fields(trials))
    for spin in range(3):
        fits = np.delete(states[:, :3] == row[:3], spin, axis=1).all(axis=1)
        mean = np.average(states[fits, spin], weights=weights[fits])
        assert np.tanh(fields[0, spin]) == pytest.approx(mean)


def test_a_spins_effect_is_half_of_what_its_flip_does_to_the_fields():
    rng, state = np.random.default_rng(0), np.array([1.0, -1, 1, 1])
    quadratic, by_count = np.triu(rng.normal(size=(4, 4, 4)), 1), rng.normal(size=(5, 4))
    quadratic += quadratic.mT

    def fields(s):
        return COEF @ s + quadratic @ s @ s + by_count[(s > 0).sum()]

    write_effect(LAW.outgoing, quadratic, by_count, state, 2, 0, effect := np.empty(4))
    assert_allclose(effect, (fields(state) - fields(state * [1, 1, -1, 1])) / 2)


def test_one_unknown_spin_is_revised_by_bayess_rule():
    effects, following, mean = np.array([[0.9, -1.4, 0.6, 1.1]]), np.array([1.0, -1, 0, 1]), 0.5
    likelihoods = [log_chance(following, FIELDS + s * effects[0])[following != 0] for s in (-1, 1)]
    exact = np.tanh(np.arctanh(mean) + (likelihoods[1].sum() - likelihoods[0].sum()) / 2)
    means, field = np.array([mean]), FIELDS + mean * effects[0]
    variance = (1 - mean**2) * effects[0] ** 2
    _revise(effects, np.array([0]), following, means, field, variance)
    assert means[0] == pytest.approx(exact, rel=1e-9)
    assert_allclose(field, FIELDS + exact * effects[0])
    assert_allclose(variance, (1 - exact**2) * effects[0] ** 2)


def test_a_sweep_over_paths_keeps_the_fields_in_step():
    rng, coef = np.random.default_rng(0), make_couplings(16, random_state=0)
    before, own = rng.choice([-1.0, 1.0], (20, 16)), np.diag(coef).copy()
    signs, fields, (rates, draws) = before.copy(), before @ coef.T, rng.random((2, 20, 16))
    rows = np.full(16, 0.5), np.arange(20) < 19, rng.random((20, 16)) < 0.5
    sweep_paths((coef - np.diag(own)).T.copy(), own, *rows, signs, fields, rates, draws)
    assert (signs != before).any()
    assert_allclose(fields, signs @ coef.T, atol=1e-12)
