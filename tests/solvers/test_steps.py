"""How the solvers steer. A slip here leaves the optimum where it is, so no fit would show it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from kiest.data.rasters.design import Design
from kiest.data.rasters.validation import read_trials
from kiest.datasets import make_kinetic_ising
from kiest.runtime.lanes import WIDTH, to_lanes
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers import step_kernels
from kiest.solvers.regression.optimisers.curvature import LimitedMemory, Proximal, cholesky_factors
from kiest.solvers.regression.optimisers.gradient import learning_rate
from kiest.solvers.regression.optimisers.newton import Descent
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.problem import Problem, Settings
from kiest.solvers.regression.solve import solve
from kiest.solvers.spectrum import Spectrum

ALL = np.ones(WIDTH, bool)


def problem_of(spins, **options):
    trials = read_trials(spins)
    return Problem(Design.of_transitions(trials), Draws(trials.states[1:]), **options)


def bowl(size, seed=0):
    rows = np.random.default_rng(seed).normal(0.5, 1, (3 * size, size))
    return rows.T @ rows


def lanes(vector):
    return to_lanes(np.tile(vector, (WIDTH, 1)))


def test_both_quasi_newton_models_follow_the_formula_of_bfgs():
    rng, hessian, inverse = np.random.default_rng(0), bowl(5), np.eye(5)
    models = LimitedMemory(np.copy, 5), Proximal(np.tile(inverse, (WIDTH, 1, 1)), 0.0, 1e-9)
    for step, old in rng.normal(size=(3, 2, 5)):
        change = hessian @ step
        turn = np.eye(5) - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
        for model in models:
            model.learn(lanes(step), lanes(old), lanes(old + change), ALL)
    gradient = rng.normal(size=5)
    for model, accuracy in zip(models, (1e-12, 0.01), strict=True):
        found = model.step(lanes(np.zeros(5)), lanes(gradient))[:, 0]
        assert_allclose(found, -inverse @ gradient, atol=accuracy * np.abs(found).max())


@pytest.mark.parametrize(("slope", "expected"), [(-9.0, 2.8), (0.0, 0.0), (9.0, -2.2)])
def test_one_sweep_solves_the_lasso_of_one_coupling(slope, expected):
    matrix, gradient, point = np.array([[5.0, 1], [1, 0.5]]), np.array([slope, 0]), np.r_[0.3, 1]
    steps = np.zeros((1, 2))  # So loose an accuracy allows one sweep.
    step_kernels.lasso_steps(matrix[None], gradient[None], point[None], 1.5, 1e9, steps)
    assert point[0] + steps[0, 0] == pytest.approx(expected)
    assert (gradient + matrix @ steps[0])[1] == pytest.approx(0)


def test_the_gain_of_a_step_counts_the_lasso():
    point, step, gradient = np.random.default_rng(0).normal(size=(3, 4, WIDTH))
    step_kernels.gauge(point, step, gradient, 0.7, out := np.empty((3, WIDTH)))
    rise = 0.7 * (np.abs(point + step) - np.abs(point))[:-1].sum(axis=0)
    assert_allclose(out, [np.abs(step).max(axis=0), rise, -(step * gradient).sum(axis=0) - rise])


def test_a_singular_hessian_is_lifted_and_factorised():
    factor = cholesky_factors(np.ones((1, 3, 3)))[0]
    assert_allclose(factor @ factor.T, 1)


def test_a_step_that_gains_nothing_is_not_kept():
    """Without fields the loss of a spin that follows nothing is even, so -w is no better than w."""
    objective = Objective(problem_of(np.tile([[1], [1], [-1], [-1]], (9, 1))[:33]), slice(0, 1), 0)
    descent = Descent(objective, lanes([0.2, 0]), Settings(0.0))
    descent.advance(step := lanes([-0.4, 0]), descent.gauge(step)[2], ALL)
    assert descent.point[0, 0] == 0.2
    descent.advance(lanes([0.0, 0]), np.zeros(WIDTH), ~ALL)
    assert descent.damping[0] == 1  # A lane that rests starts afresh.


def test_one_spectrum_inverts_every_scale_and_ridge():
    covariance, scales = bowl(4)[np.ix_([0, 1, 2, 3, 3], [0, 1, 2, 3, 3])], np.array([0.5, 3.0])
    spectrum, right = Spectrum(covariance), covariance[:, :2]
    inverses = np.linalg.inv(scales[:, None, None] * covariance + 0.7 * np.eye(5))
    assert_allclose(spectrum.solve(right, scales, 0.7), np.einsum("kij,jk->ik", inverses, right))
    assert_allclose(spectrum.inverse_diagonal(scales, 0.7), np.einsum("kii->ik", inverses))


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_shared_model_is_the_hessian_where_all_rows_bend_alike(fit_intercept):
    spins = make_kinetic_ising(200, 5, intercept=-0.6, random_state=0)[0]
    problem = problem_of(spins, fit_intercept=fit_intercept)
    objective = Objective(problem, slice(0, 5), 30.0, np.float64)
    gradient = objective.evaluate(point := to_lanes(problem.rest))[1]
    hessians = objective.hessians(point)[:5]
    newton = np.linalg.solve(hessians, gradient.T[:5, :, None])[..., 0]
    assert_allclose(objective.precondition(gradient).T[:5], newton, atol=1e-10)
    variances = np.einsum("lii->li", np.linalg.inv(hessians))[:, :-1]
    size = problem.effective_size(objective.solution(point, ALL, ALL), 30.0)
    assert size == pytest.approx((1 - 30 * variances).sum())


def test_the_automatic_learning_rate_cannot_overshoot():
    spins = make_kinetic_ising(200, 8, g=0.3, intercept=-1.5, random_state=0)[0]
    inputs = np.c_[spins[:-1], np.ones(199)]
    for ridge in 0.0, 5000.0:
        steepest = np.linalg.eigvalsh(inputs.T @ inputs + ridge * np.eye(9)).max() / 199
        rate = learning_rate(problem_of(spins), Settings(ridge, learning_rate="auto"))
        assert 0.8 < rate * steepest <= 1


def rare_spikes(n_steps):
    coef = np.zeros((70, 70))
    coef[np.arange(16), np.arange(16, 32)] = 0.4
    return make_kinetic_ising(n_steps, coef=coef, intercept=coef.sum(1) - 2, random_state=0)[0]


@pytest.mark.parametrize("kind", ["dense", "rare"])
def test_the_first_step_is_far_closer_than_naive_mean_field(kind):
    is_rare = kind == "rare"
    spins = rare_spikes(60_000) if is_rare else make_kinetic_ising(5000, 50, random_state=0)[0]
    objective = Objective(problem := problem_of(spins), slice(0, 16), 1.0)
    assert problem.is_uncorrelated == is_rare
    descent = Descent(objective, to_lanes(problem.rest[:16]), Settings())
    better = objective.first_step(naive := descent.propose(), descent.gauge(naive)[2])
    best = objective.evaluate(to_lanes(solve(problem, Settings()).parameters[:16]))[0]
    left = [(objective.evaluate(descent.point + step)[0] - best).sum() for step in (better, naive)]
    assert left[0] < left[1] / 10


def test_a_sparse_pass_measures_the_last_row_of_the_hessian(monkeypatch):
    problem = problem_of(rare_spikes(3000))
    n_rows = len(problem.design.rows)
    monkeypatch.setattr(problem.lookup, "chunks", lambda: [slice(0, 300), slice(300, n_rows)])
    objective = Objective(problem, slice(0, 16), 0.0, np.float64)
    point = to_lanes(np.random.default_rng(0).normal(0, 0.1, (16, 71)))
    assert_allclose(objective.evaluate(point, measure=True)[1], objective.evaluate(point)[1])
    assert_allclose(objective.bent, objective.hessians(point)[:, -1].T, atol=1e-8)


def test_offsets_are_profiled_out_of_the_loss_and_its_hessian():
    spins = make_kinetic_ising(4, 2, intercept=[[2.0], [-1], [0]], n_trials=30, random_state=0)[0]
    trials = read_trials(spins)
    problem = Problem(Design.by_time(trials), Draws(trials.states[1:]), True, True, 3, 4.0)
    objective, point = Objective(problem, slice(0, 2), 0.0, np.float64), np.array([0.3, -0.5, 4])

    def loss(offsets):
        fields = spins[:, :-1] @ point[:2] + point[2] + offsets
        return np.logaddexp(0, -2 * spins[:, 1:, 0] * fields).sum() + 2 * offsets @ offsets

    best = optimize.minimize(loss, np.zeros(3), tol=1e-9).fun
    assert objective.evaluate(lanes(point))[0][0] == pytest.approx(best)
    moves = 1e-4 * np.eye(3)
    slopes = [[objective.evaluate(lanes(point + s * m))[1][:, 0] for m in moves] for s in (1, -1)]
    assert_allclose(objective.hessians(lanes(point))[0], np.subtract(*slopes) / 2e-4, atol=1e-3)
