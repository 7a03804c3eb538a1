import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kiest.data.rasters.design import Design
from kiest.data.rasters.validation import read_trials
from kiest.runtime.lanes import to_lanes
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.problem import Problem
from tests.oracles import log_chance


@pytest.mark.parametrize(
    ("n_rows", "rate", "width"), [(300, 0.5, 4), (3000, 0.5, 8), (900, 0.05, 1)]
)
@given(n_spins=st.integers(17, 37), seed=st.integers(0, 99))
def test_each_path_gives_the_loss_and_its_derivatives(n_rows, rate, width, n_spins, seed):
    rng = np.random.default_rng(seed)
    spins = np.where(rng.random((n_rows, n_spins)) < rate, 1, -1)
    trials = read_trials(spins)
    problem = Problem(Design.of_transitions(trials), Draws(trials.states[1:]))
    assert problem.lookup.width == width
    objective, point = (
        Objective(problem, slice(0, 16), 0.0, np.float64),
        rng.normal(size=(16, n_spins + 1)),
    )
    inputs, targets = np.c_[spins[:-1], np.ones(n_rows - 1)], spins[1:, :16]
    fields = inputs @ point.T
    loss, gradient = objective.evaluate(to_lanes(point))
    assert_allclose(loss, -log_chance(targets, fields).sum(axis=0), rtol=1e-11)
    assert_allclose(gradient, inputs.T @ (np.tanh(fields) - targets), atol=1e-8)
    hessian = inputs.T / np.cosh(fields[:, 3]) ** 2 @ inputs
    assert_allclose(objective.hessians(to_lanes(point))[3], hessian, atol=1e-8)


@pytest.mark.parametrize("n_repeats", [1, 255, 256, 70_000])
def test_single_precision_counts_rows_however_often_they_repeat(n_repeats):
    trials = read_trials(np.tile([[1, -1], [-1, -1], [1, 1]], (n_repeats, 1)))
    problem = Problem(Design.of_transitions(trials), Draws(trials.states[1:]))
    point = to_lanes(np.array([[0.3, -0.2, 0.1], [-0.5, 0.4, 0.2]]))
    single, double = (
        Objective(problem, slice(0, 2), 0.0, dtype).evaluate(point)[0]
        for dtype in (np.float32, np.float64)
    )
    assert_allclose(single, double, rtol=1e-6)
