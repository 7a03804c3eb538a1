"""The passes over the data, against the loss and its derivatives written out in NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kiest.runtime.lanes import to_lanes
from kiest.solvers.regression.objective import Objective
from tests.oracles import log_chance
from tests.solvers.problems import problem_of


@pytest.mark.parametrize(
    ("n_rows", "rate", "width"), [(300, 0.5, 4), (3000, 0.5, 8), (900, 0.05, 1)]
)
@given(n_spins=st.integers(17, 37), seed=st.integers(0, 99))
def test_each_path_gives_the_loss_and_its_derivatives(n_rows, rate, width, n_spins, seed):
    rng = np.random.default_rng(seed)
    spins = np.where(rng.random((n_rows, n_spins)) < rate, 1, -1)
    problem = problem_of(spins)
    assert problem.lookup.width == width

    objective = Objective(problem, slice(0, 16), ridge=0.0, dtype=np.float64)
    parameters = rng.normal(size=(16, n_spins + 1))
    inputs = np.c_[spins[:-1], np.ones(n_rows - 1)]
    targets = spins[1:, :16]
    fields = inputs @ parameters.T
    loss, gradient = objective.evaluate(to_lanes(parameters))
    assert_allclose(loss, -log_chance(targets, fields).sum(axis=0), rtol=1e-11)
    assert_allclose(gradient, inputs.T @ (np.tanh(fields) - targets), atol=1e-8)
    hessian = (inputs.T / np.cosh(fields[:, 3]) ** 2) @ inputs
    assert_allclose(objective.hessians(to_lanes(parameters))[3], hessian, atol=1e-8)


@pytest.mark.parametrize("n_repeats", [1, 255, 256, 70_000])
def test_single_precision_counts_rows_however_often_they_repeat(n_repeats):
    """Counts of up to 255 are stored in bytes, and larger ones in floats."""
    problem = problem_of(np.tile([[1, -1], [-1, -1], [1, 1]], (n_repeats, 1)))
    point = to_lanes(np.array([[0.3, -0.2, 0.1], [-0.5, 0.4, 0.2]]))
    single, _ = Objective(problem, slice(0, 2), ridge=0.0, dtype=np.float32).evaluate(point)
    double, _ = Objective(problem, slice(0, 2), ridge=0.0, dtype=np.float64).evaluate(point)
    assert_allclose(single, double, rtol=1e-6)
