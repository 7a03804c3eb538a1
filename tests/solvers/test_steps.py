"""How the solvers choose their steps.

A mistake here slows a fit but leaves its optimum where it is, so no test of a fit would show it.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from kiest.datasets import make_kinetic_ising
from kiest.models.design import Design
from kiest.runtime.lanes import WIDTH, to_lanes
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers import step_kernels
from kiest.solvers.regression.optimisers.curvature import LimitedMemory, Proximal, cholesky_factors
from kiest.solvers.regression.optimisers.descent import Descent
from kiest.solvers.regression.optimisers.first_step import improve_first_step
from kiest.solvers.regression.optimisers.gradient import learning_rate
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.problem import Problem, RowGroups, Settings
from kiest.solvers.regression.solve import solve
from kiest.solvers.spectrum import Spectrum
from kiest.validation.rasters import read_trials
from tests.solvers.problems import problem_of

ALL_LANES = np.ones(WIDTH, bool)


def positive_definite(size):
    rows = np.random.default_rng(0).normal(0.5, 1, (3 * size, size))
    return rows.T @ rows


def in_every_lane(vector):
    return to_lanes(np.tile(vector, (WIDTH, 1)))


def rare_spikes(n_steps):
    """Simulate 70 mostly silent units, of which each of the first 16 is driven by one other."""
    coef = np.zeros((70, 70))
    coef[np.arange(16), np.arange(16, 32)] = 0.4
    return make_kinetic_ising(n_steps, coef=coef, intercept=coef.sum(1) - 2, random_state=0)[0]


def test_both_quasi_newton_models_follow_the_formula_of_bfgs():
    rng = np.random.default_rng(0)
    hessian = positive_definite(5)
    inverse = np.eye(5)
    limited_memory = LimitedMemory(np.copy, 5)
    proximal = Proximal(np.tile(np.eye(5), (WIDTH, 1, 1)), lasso=0.0, tol=1e-9)
    for step, old_gradient in rng.normal(size=(3, 2, 5)):
        change = hessian @ step
        projector = np.eye(5) - np.outer(step, change) / (step @ change)
        inverse = projector @ inverse @ projector.T + np.outer(step, step) / (step @ change)
        for model in (limited_memory, proximal):
            model.learn(
                in_every_lane(step),
                in_every_lane(old_gradient),
                in_every_lane(old_gradient + change),
                ALL_LANES,
            )

    gradient = rng.normal(size=5)
    for model, accuracy in [(limited_memory, 1e-12), (proximal, 0.01)]:
        proposed = model.step(in_every_lane(np.zeros(5)), in_every_lane(gradient))[:, 0]
        assert_allclose(proposed, -inverse @ gradient, atol=accuracy * np.abs(proposed).max())


@pytest.mark.parametrize(("slope", "expected"), [(-9.0, 2.8), (0.0, 0.0), (9.0, -2.2)])
def test_one_sweep_solves_the_lasso_of_one_coupling(slope, expected):
    matrix = np.array([[5.0, 1], [1, 0.5]])
    gradient = np.array([slope, 0])
    point = np.array([0.3, 1])
    lasso = 1.5
    tol = 1e9  # So large a tolerance ends the descent after one sweep.
    steps = np.zeros((1, 2))
    step_kernels.lasso_steps(matrix[None], gradient[None], point[None], lasso, tol, steps)
    assert point[0] + steps[0, 0] == pytest.approx(expected)
    assert (gradient + matrix @ steps[0])[1] == pytest.approx(0)


def test_the_gain_of_a_step_counts_the_lasso():
    point, step, gradient = np.random.default_rng(0).normal(size=(3, 4, WIDTH))
    lasso = 0.7
    measures = np.empty((3, WIDTH))
    step_kernels.measure_step(point, step, gradient, lasso, measures)
    length = np.abs(step).max(axis=0)
    lasso_rise = lasso * (np.abs(point + step) - np.abs(point))[:-1].sum(axis=0)
    gain = -(step * gradient).sum(axis=0) - lasso_rise
    assert_allclose(measures, [length, lasso_rise, gain])


def test_a_singular_hessian_is_factorised():
    factor = cholesky_factors(np.ones((1, 3, 3)))[0]
    assert_allclose(factor @ factor.T, 1)


def test_a_step_that_gains_nothing_is_not_kept():
    """This spin has no mean and does not follow its last state, so J and -J have the same loss."""
    spins = np.tile([[1], [1], [-1], [-1]], (9, 1))[:33]
    objective = Objective(problem_of(spins), slice(0, 1), ridge=0)
    descent = Descent(objective, in_every_lane([0.2, 0]), Settings(ridge=0.0))
    step = in_every_lane([-0.4, 0])
    descent.advance(step, descent.measure(step).gain, ALL_LANES)
    assert descent.point[0, 0] == 0.2

    descent.advance(in_every_lane([0.0, 0]), np.zeros(WIDTH), ~ALL_LANES)
    assert descent.step_fraction[0] == 1  # A lane that did not move goes back to full steps.


def test_one_spectrum_inverts_every_scale_and_ridge():
    inputs = [0, 1, 2, 3, 3]  # The repeated input makes the covariance singular.
    covariance = positive_definite(4)[np.ix_(inputs, inputs)]
    scales = np.array([0.5, 3.0])
    ridge = 0.7
    right = covariance[:, :2]
    spectrum = Spectrum(covariance)
    inverses = np.linalg.inv(scales[:, None, None] * covariance + ridge * np.eye(5))
    assert_allclose(spectrum.solve(right, scales, ridge), np.einsum("kij,jk->ik", inverses, right))
    assert_allclose(spectrum.inverse_diagonal(scales, ridge), np.einsum("kii->ik", inverses))


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_shared_model_is_the_hessian_where_all_rows_have_one_curvature(fit_intercept):
    spins = make_kinetic_ising(200, 5, intercept=-0.6, random_state=0)[0]
    problem = problem_of(spins, fit_intercept=fit_intercept)
    ridge = 30.0
    objective = Objective(problem, slice(0, 5), ridge, np.float64)
    point = to_lanes(problem.rest)
    _, gradient = objective.evaluate(point)
    hessians = objective.hessians(point)[:5]
    newton_steps = np.linalg.solve(hessians, gradient.T[:5, :, None])[..., 0]
    assert_allclose(objective.precondition(gradient).T[:5], newton_steps, atol=1e-10)

    variances = np.einsum("lii->li", np.linalg.inv(hessians))[:, :-1]
    unused = np.zeros(WIDTH, int)
    solution = objective.solution(point, n_iter=unused, stop=unused)
    assert problem.effective_size(solution, ridge) == pytest.approx((1 - ridge * variances).sum())


def test_the_automatic_learning_rate_suits_the_correlations():
    spins = make_kinetic_ising(200, 8, g=0.3, intercept=-1.5, random_state=0)[0]
    rate = learning_rate(problem_of(spins), Settings(learning_rate="auto"))
    assert rate == pytest.approx(1 / np.linalg.eigvalsh(np.corrcoef(spins[:-1].T)).max())


@pytest.mark.parametrize("kind", ["dense", "rare"])
def test_the_first_step_is_far_closer_than_naive_mean_field(kind):
    is_rare = kind == "rare"
    spins = rare_spikes(60_000) if is_rare else make_kinetic_ising(5000, 50, random_state=0)[0]
    problem = problem_of(spins)
    assert problem.is_uncorrelated == is_rare

    objective = Objective(problem, slice(0, 16), ridge=1.0)
    descent = Descent(objective, to_lanes(problem.rest[:16]), Settings())
    naive_step = descent.propose()
    improved_step = improve_first_step(objective, naive_step, descent.measure(naive_step).gain)
    best_loss, _ = objective.evaluate(to_lanes(solve(problem, Settings()).parameters[:16]))

    def excess_loss(step):
        loss, _ = objective.evaluate(descent.point + step)
        return (loss - best_loss).sum()

    assert excess_loss(improved_step) < excess_loss(naive_step) / 10


def test_a_sparse_pass_measures_the_last_row_of_the_hessian(monkeypatch):
    problem = problem_of(rare_spikes(3000))
    n_rows = len(problem.design.rows)
    monkeypatch.setattr(problem.lookup, "chunks", lambda: [slice(0, 300), slice(300, n_rows)])
    objective = Objective(problem, slice(0, 16), ridge=0.0, dtype=np.float64)
    point = to_lanes(np.random.default_rng(0).normal(0, 0.1, (16, 71)))
    _, gradient_while_measuring = objective.evaluate(point, measure_curvature=True)
    _, gradient = objective.evaluate(point)
    assert_allclose(gradient_while_measuring, gradient)
    assert_allclose(objective.curvature_sums, objective.hessians(point)[:, -1].T, atol=1e-8)


def test_offsets_are_profiled_out_of_the_loss_and_its_hessian():
    spins = make_kinetic_ising(4, 2, intercept=[[2.0], [-1], [0]], n_trials=30, random_state=0)[0]
    trials = read_trials(spins)
    precision = 4.0
    problem = Problem(
        Design.by_time(trials, trials.states),
        Draws(trials.states[1:]),
        times=RowGroups(np.arange(4) * trials.rows.n_trials, precision),
    )
    objective = Objective(problem, slice(0, 2), ridge=0.0, dtype=np.float64)
    point = np.array([0.3, -0.5, 4])

    def loss_of_first_spin(offsets):
        fields = spins[:, :-1] @ point[:2] + point[2] + offsets
        penalty = precision / 2 * offsets @ offsets
        return np.logaddexp(0, -2 * spins[:, 1:, 0] * fields).sum() + penalty

    least_loss = optimize.minimize(loss_of_first_spin, np.zeros(3), tol=1e-9).fun
    loss, _ = objective.evaluate(in_every_lane(point))
    assert loss[0] == pytest.approx(least_loss)

    def gradient_at(parameters):
        _, gradient = objective.evaluate(in_every_lane(parameters))
        return gradient[:, 0]

    moves = 1e-4 * np.eye(3)
    above = np.array([gradient_at(point + move) for move in moves])
    below = np.array([gradient_at(point - move) for move in moves])
    assert_allclose(objective.hessians(in_every_lane(point))[0], (above - below) / 2e-4, atol=1e-3)
