"""What the solvers make of the data before they fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kiest
from kiest.data.rasters.validation import read_trials
from kiest.datasets import make_async_ising, make_kinetic_ising
from kiest.runtime.lanes import to_lanes
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.predictors import count_levels, lag_basis
from tests.oracles import log_chance

SPINS = make_kinetic_ising(500, 12, intercept=-0.4, random_state=0)[0]


def test_with_a_function_for_each_lag_each_is_one_lag():
    assert_allclose(lag_basis(6, 6), np.eye(6), atol=1e-12)


def test_units_that_are_always_active_move_the_steps_of_the_population_term():
    more = np.c_[SPINS, np.ones((500, 2))]
    assert_array_equal(count_levels(read_trials(more)), count_levels(read_trials(SPINS)) + 2)


def test_real_and_binary_inputs_have_one_covariance():
    signal = np.random.default_rng(0).normal(3, 2, 500)
    model = kiest.MaximumLikelihood(covariates=[0]).fit(data := np.c_[signal, SPINS])
    inputs = np.c_[(signal - signal.mean()) / signal.std(), SPINS][:-1]
    covariance = model._problem(model.read(data)).covariance
    assert_allclose(covariance, np.cov(inputs.T, bias=True), atol=1e-12)


def test_the_loss_of_flips_holds_in_states_that_were_never_left():
    spins = make_async_ising(300, 8, random_state=0)[0]
    model = kiest.AsyncSHO(update_rate=0.3).fit(spins)
    objective = Objective(model._problem(model.read(spins)), slice(0, 8), 0.0, np.float64)
    points = np.random.default_rng(0).normal(0, 0.5, (2, 8, 9))
    drawn = np.exp(log_chance(spins[1:], np.c_[spins[:-1], np.ones(299)] @ points.mT))
    logs = np.log(0.3 * drawn + 0.7 * (spins[1:] == spins[:-1])).sum(axis=1)
    losses = [objective.evaluate(to_lanes(point))[0][:8] for point in points]
    assert_allclose(losses[0] - losses[1], logs[1] - logs[0])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_spin_is_redrawn_at_least_as_fast_as_it_leaves_a_state(sign):
    """The first spin leaves one state 100 times in 200 steps; one of those is not counted."""
    brief = np.r_[np.tile([1, 1, *[-1] * 8], 100), 1]
    slow = make_async_ising(1001, 6, g=0.1, random_state=0)[0]
    model = kiest.AsyncNaiveMeanField().fit(np.c_[sign * brief, slow])
    assert model.update_rate_[0] == pytest.approx(99 / 200)
