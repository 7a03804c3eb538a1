"""What a simulation is told reaches it. The fields are so strong that nothing is left to chance."""

import numpy as np
from numpy.testing import assert_array_equal

from kiest.models.asynchronous import AsynchronousModel
from kiest.models.kinetic import KineticModel
from kiest.models.simulation_input import SimulationInput
from kiest.models.terms import Terms

UNCOUPLED, PAST = np.zeros((1, 1, 1)), np.ones((1, 1), np.int8)
SIGNAL = np.array([[1], [1], [-1], [1], [-1], [-1], [-1]])
DRIVEN = KineticModel(Terms(UNCOUPLED, np.zeros(1), covariates=np.array([[30.0]])), np.zeros(1))


def test_covariates_drive_their_own_rows():
    rows = DRIVEN.sample(7, np.random.default_rng(0), given=SimulationInput(PAST, SIGNAL))
    assert_array_equal(rows, SIGNAL)


def test_a_varying_field_goes_on_from_the_step_that_was_reached():
    model = KineticModel(Terms(UNCOUPLED, 30.0 * SIGNAL), np.zeros(1))
    rows = model.sample(5, np.random.default_rng(0), given=SimulationInput(PAST, step=2))
    assert_array_equal(rows, SIGNAL[2:])


def test_asynchronous_spins_settle_under_their_first_covariates():
    model, given = AsynchronousModel(DRIVEN, np.array([1e-9])), SimulationInput(covariates=SIGNAL)
    assert (model.sample(7, np.random.default_rng(0), given) == 1).all()
