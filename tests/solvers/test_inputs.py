"""What the solvers make of the data before they fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kiest
from kiest.datasets import make_async_ising, make_kinetic_ising
from kiest.runtime.lanes import to_lanes
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.predictors import count_levels, lag_basis
from kiest.validation.rasters import read_trials
from tests.oracles import log_chance

SPINS = make_kinetic_ising(500, 12, intercept=-0.4, random_state=0)[0]


def test_a_basis_with_as_many_functions_as_lags_is_the_identity():
    assert_allclose(lag_basis(6, 6), np.eye(6), atol=1e-12)


def test_units_that_are_always_active_move_the_steps_of_the_population_term():
    with_two_active = np.c_[SPINS, np.ones((500, 2))]
    levels = count_levels(read_trials(SPINS))
    assert_array_equal(count_levels(read_trials(with_two_active)), levels + 2)


def test_real_and_binary_inputs_have_one_covariance():
    signal = np.random.default_rng(0).normal(3, 2, 500)
    data = np.c_[signal, SPINS]
    model = kiest.MaximumLikelihood(covariates=[0]).fit(data)
    inputs = np.c_[(signal - signal.mean()) / signal.std(), SPINS][:-1]
    covariance = model._problem(model._read(data)).covariance
    assert_allclose(covariance, np.cov(inputs.T, bias=True), atol=1e-12)


def test_the_loss_of_flips_holds_in_states_that_were_never_left():
    """The loss leaves out a constant, so its difference between two points is compared."""
    spins = make_async_ising(300, 8, random_state=0)[0]
    model = kiest.AsyncSHO(update_rate=0.3).fit(spins)
    problem = model._problem(model._read(spins))
    objective = Objective(problem, slice(0, 8), ridge=0.0, dtype=np.float64)
    points = np.random.default_rng(0).normal(0, 0.5, (2, 8, 9))
    losses = [objective.evaluate(to_lanes(point))[0][:8] for point in points]

    # A spin is redrawn with probability 0.3, and otherwise stays as it is.
    fields = np.c_[spins[:-1], np.ones(299)] @ points.mT
    p_if_redrawn = np.exp(log_chance(spins[1:], fields))
    stayed = spins[1:] == spins[:-1]
    log_likelihoods = np.log(0.3 * p_if_redrawn + 0.7 * stayed).sum(axis=1)
    assert_allclose(losses[0] - losses[1], log_likelihoods[1] - log_likelihoods[0])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_spin_is_redrawn_at_least_as_fast_as_it_leaves_a_state(sign):
    """The first spin leaves one state 100 times in 200 steps; one of those is not counted."""
    short_pulses = np.r_[np.tile([1] * 2 + [-1] * 8, 100), 1]
    slow_spins = make_async_ising(1001, 6, g=0.1, random_state=0)[0]
    model = kiest.AsyncNaiveMeanField().fit(np.c_[sign * short_pulses, slow_spins])
    assert model.update_rate_[0] == pytest.approx(99 / 200)
