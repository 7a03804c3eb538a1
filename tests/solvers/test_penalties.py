"""Each solver with a penalty of its own, by the conditions that hold at its optimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kiest
from kiest.datasets import make_async_ising, make_couplings, make_kinetic_ising
from kiest.solvers.equilibrium.enumeration import fit_exactly
from kiest.solvers.equilibrium.monte_carlo import _curvature, _gaussian_newton, fit_by_sampling
from kiest.solvers.mean_field import Estimate, Iteration
from tests.estimators.test_equilibrium import exact_sample
from tests.oracles import all_states, gibbs

# An equilibrium model of six spins. Its couplings are symmetric, with a mean of 0.1.
COEF = make_couplings(6, g=0.6, k=0, self_couplings=False, random_state=0) + 0.1 - 0.1 * np.eye(6)
FIELDS = np.linspace(-0.6, 0.1, 6)


def moments(coef, fields):
    """Return the exact mean and covariance of an equilibrium model."""
    states, probabilities = gibbs(coef, fields)
    return probabilities @ states, np.cov(states.T, aweights=probabilities, bias=True)


def fit_with_chains(ridge, start, max_iter):
    """Fit the model's exact moments by Monte Carlo, with chains that are drawn from ``start``."""
    rng = np.random.default_rng(0)
    states, probabilities = gibbs(start.couplings, start.fields)
    chains = rng.choice(states.astype(np.int8), 2000, p=probabilities)
    mean, covariance = moments(COEF, FIELDS)
    return fit_by_sampling(mean, covariance, ridge, start, Iteration(1e-4, max_iter), chains, rng)


@pytest.mark.parametrize("ridge", [0.0, 0.3, 3.0])
def test_both_boltzmann_fits_reach_the_penalised_optimum_from_zero(ridge):
    mean, covariance = moments(COEF, FIELDS)
    start = Estimate(0 * COEF, 0 * FIELDS, None)
    exact = fit_exactly(mean, covariance, ridge, start, Iteration(1e-9, 30))
    fitted_mean, fitted_covariance = moments(exact.couplings, exact.fields)
    assert_allclose(fitted_mean, mean, atol=1e-9)
    assert_allclose(covariance - fitted_covariance, ridge * exact.couplings, atol=1e-9)

    sampled = fit_with_chains(ridge, start, max_iter=200)
    assert sampled.converged
    assert_allclose(sampled.couplings, exact.couplings, atol=0.02)
    assert_allclose(sampled.fields, exact.fields, atol=0.03)


def test_chains_start_from_the_model_that_they_are_given():
    first_round = fit_with_chains(0.0, Estimate(COEF, FIELDS, None), max_iter=1)
    assert_allclose(first_round.couplings, COEF)
    assert_allclose(first_round.fields, FIELDS)


def test_a_step_of_the_chains_is_newtons_for_gaussian_data():
    """The gradient and the step hold the fields on their diagonals, and the couplings off them."""
    _, covariance = moments(COEF, FIELDS)
    gradient = COEF + np.diag(FIELDS)
    step = _gaussian_newton(covariance, 0.09)(gradient)
    widened = covariance + 0.3 * np.eye(6)  # 0.3 is the root of the ridge.
    field_step = np.diag(step)
    assert_allclose(widened @ field_step, FIELDS, atol=1e-12)

    pairs = np.triu_indices(6, 1)
    response = widened @ (step - np.diag(field_step)) @ widened
    assert_allclose(response[pairs], COEF[pairs], atol=1e-12)


def test_the_curvature_along_a_step_is_that_of_the_log_partition_function():
    ridge = 0.5
    centred = all_states(6) - 0.2
    energies = centred @ FIELDS + np.einsum("ti,ij,tj->t", centred, np.triu(COEF), centred)

    def penalised_log_partition(length):
        penalty = ridge * (np.triu(length * COEF) ** 2).sum() / 2
        return np.log(np.exp(length * energies).sum()) + penalty

    low, middle, high = (penalised_log_partition(length) for length in (-1e-3, 0, 1e-3))
    curvature = _curvature(COEF + np.diag(FIELDS), centred, ridge)
    assert curvature == pytest.approx((low + high - 2 * middle) / 1e-6, rel=1e-4)


def test_closed_forms_shrink_weak_couplings_as_the_exact_fit_does():
    spins = exact_sample(COEF / 50, np.full(6, 0.3))
    closed_form = kiest.EquilibriumMeanField(alpha=1e6).fit(spins)
    exact = kiest.BoltzmannMachine(alpha=1e6).fit(spins)
    assert_allclose(closed_form.coef_, exact.coef_, atol=2e-4)


def test_exact_mean_field_solves_its_equations_under_a_ridge():
    """For Gaussian fields H, m = E tanh H and D = E[1 - tanh² H] J C + J alpha / n_transitions."""
    spins = make_kinetic_ising(1001, 6, g=1.0, intercept=0.3, random_state=0)[0]
    model = kiest.ExactMeanField(alpha=200).fit(spins)
    coef = model.coef_
    before = spins[:-1]
    after = spins[1:]
    joint_covariance = np.cov(np.c_[before, after].T, bias=True)
    covariance = joint_covariance[:6, :6]
    delayed_covariance = joint_covariance[6:, :6]

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    field_means = model.intercept_ + coef @ before.mean(axis=0)
    field_deviations = np.diag(coef @ covariance @ coef.T) ** 0.5
    tanh_fields = np.tanh(field_means + np.outer(nodes, field_deviations))
    mean = np.average(tanh_fields, axis=0, weights=weights)
    slope = np.average(1 - tanh_fields**2, axis=0, weights=weights)
    assert_allclose(mean, after.mean(axis=0), atol=1e-6)
    assert_allclose(slope[:, None] * coef @ covariance + 0.2 * coef, delayed_covariance, atol=1e-6)


def test_driven_mean_field_shrinks_its_fields_as_the_likelihood_does():
    drive = np.sin(np.arange(7))[:, None] / 2
    spins = make_kinetic_ising(8, 4, g=0.1, intercept=drive, n_trials=300, random_state=0)[0]
    approximate = kiest.NonstationaryMeanField(field_alpha=600).fit(spins)
    exact = kiest.NonstationaryMaximumLikelihood(field_alpha=600).fit(spins)
    assert_allclose(approximate.intercept_, exact.intercept_, atol=0.01)


@pytest.mark.parametrize("solver", ["auto", "gradient"])
def test_the_symmetric_lasso_is_at_its_optimum_and_restarts_there(solver):
    spins = make_async_ising(6000, 5, g=0.6, k=0, intercept=-0.6, random_state=0)[0]
    options = {"symmetric": True, "alpha": 40, "l1_ratio": 0.5, "solver": solver, "tol": 1e-6}
    ridge = lasso = 20  # Each is half of alpha.
    model = kiest.AsyncAVE(update_rate=0.2, warm_start=True, **options).fit(spins)
    coef = model.coef_
    before = spins[:-1]
    fields = before @ coef.T + model.intercept_
    residuals = np.diff(spins, axis=0) + 0.2 * (before - np.tanh(fields))
    slopes = (residuals.T @ before + before.T @ residuals) / 2 - ridge * coef
    assert_allclose(slopes[coef != 0], lasso * np.sign(coef[coef != 0]), atol=0.01)
    assert 0 < np.abs(slopes[coef == 0]).max() < lasso
    if solver != "gradient":
        assert model.n_iter_ < 30
    assert model.fit(spins).n_iter_ <= 3
