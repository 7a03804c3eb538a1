"""Each step of expectation propagation against integrals on a grid.

A site is the Gaussian factor exp(shift · x - precision · x² / 2) that stands in for one factor of
the posterior, and its cavity is the product of all the other sites.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from kiest import BayesianIsing
from kiest.datasets import make_kinetic_ising
from kiest.runtime.lanes import WIDTH
from kiest.solvers.bayesian.blocks import laplace_sites
from kiest.solvers.bayesian.kernels import update_sites
from kiest.solvers.bayesian.priors import Cavity, Prior
from tests.oracles import log_chance
from tests.solvers.problems import problem_of

GRID = np.linspace(-8, 8, 8001)


def mean_and_variance(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.average((values - mean) ** 2, weights=weights)


def one_row(value):
    """Return a row with the same value in every lane."""
    return np.full((1, WIDTH), value, float)


@pytest.mark.parametrize(
    ("ups", "downs", "precision", "shift"), [(1, 0, 0, 0), (0, 3, 0.9, -1), (900, 700, 1500, 180)]
)
def test_a_site_comes_to_match_two_moments(ups, downs, precision, shift):
    cavity_precision = 2
    cavity_shift = 0.8

    def posterior_moments(site_precision, site_shift):
        total_precision = cavity_precision + site_precision
        return (cavity_shift + site_shift) / total_precision, 1 / total_precision

    mean, variance = posterior_moments(precision, shift)
    precisions = one_row(precision)
    shifts = one_row(shift)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    damping = 1.0
    update_sites(
        one_row(mean),
        one_row(variance),
        one_row(ups),
        one_row(downs),
        nodes,
        np.log(weights),
        damping,
        precisions,
        shifts,
    )

    log_likelihood = ups * log_chance(1, GRID) + downs * log_chance(-1, GRID)
    log_cavity = stats.norm.logpdf(GRID, cavity_shift / cavity_precision, cavity_precision**-0.5)
    log_posterior = log_likelihood + log_cavity
    expected = mean_and_variance(GRID, np.exp(log_posterior - log_posterior.max()))
    assert_allclose(posterior_moments(precisions[0, 0], shifts[0, 0]), expected, rtol=1e-5)


def test_the_first_sites_are_the_likelihoods_parabolas():
    problem = problem_of(make_kinetic_ising(50, 2, random_state=0)[0])
    mode = np.array([[0.3, -0.6, 0.2], [0.1, 0.5, -0.4]])
    _, precisions, shifts = laplace_sites((problem, mode), slice(0, 2))
    _, ups, downs, _ = problem.outcomes.counts(problem.design, slice(0, 2), np.float64)
    fields = np.c_[problem.design.rows.signs(), np.ones(4)] @ mode.T

    def log_likelihood(fields):
        return ups[:, :2] * log_chance(1, fields) + downs[:, :2] * log_chance(-1, fields)

    low, middle, high = (log_likelihood(fields + move) for move in (-1e-3, 0, 1e-3))
    assert_allclose(precisions[:, :2], (2 * middle - low - high) / 1e-6, rtol=1e-4)
    assert_allclose(shifts[:, :2] - precisions[:, :2] * fields, (high - low) / 2e-3, rtol=1e-4)


@pytest.mark.parametrize("shift", [0.5, 5.0, -9.0])
def test_the_spike_and_slab_match_an_integral(shift):
    """The slab has a precision of 4 and a weight of 0.2, and the cavity a precision of 30."""
    prior = Prior(4.0, 0.2)
    cavity = Cavity(np.array([30.0]), np.array([shift]))
    slab = 0.2 * stats.norm.pdf(GRID, 0, 0.5) * (GRID[1] - GRID[0])
    spike = 0.8 * (GRID == 0)
    mean, variance = mean_and_variance(GRID, (slab + spike) * np.exp(shift * GRID - 15 * GRID**2))
    assert_allclose(np.ravel(prior.moments(cavity)), [mean, variance], rtol=1e-6)

    site_precision, site_shift = np.ravel(prior.sites(cavity))
    assert (site_shift + shift) / (site_precision + 30) == pytest.approx(mean)
    assert site_precision == pytest.approx(max(1 / variance - 30, 4))


def test_the_learned_prior_has_the_most_evidence():
    """The hyperpriors are one imagined coupling of 0.1, and half a count of each kind."""
    estimates = np.array([0.02, -0.03, 0.01, 0.0, 0.05, 0.3, -0.25, -0.04, 0.06])
    precision = 400.0
    cavity = Cavity(np.full(9, precision), precision * estimates)

    def minus_log_evidence(hyperparameters):
        alpha, density = hyperparameters
        slab = stats.norm.pdf(estimates, 0, (1 / alpha + 1 / precision) ** 0.5)
        spike = stats.norm.pdf(estimates, 0, (1 / precision) ** 0.5)
        hyperprior = stats.norm.logpdf(0.1, 0, alpha**-0.5) + np.log(density * (1 - density)) / 2
        return -np.log(density * slab + (1 - density) * spike).sum() - hyperprior

    best = optimize.minimize(minus_log_evidence, [20, 0.3], method="Nelder-Mead", tol=1e-9).x
    assert_allclose(Prior(10.0, 0.5).learned(cavity).learned(cavity), best, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("true_coupling", "max_iter"), [(0.25, 1), (0.25, 200), (0.1, 200)])
def test_the_sparse_posterior_of_one_coupling_matches_a_grid(true_coupling, max_iter):
    """The site of a lone prior does not matter to its cavity, so even one round is close."""
    spins = make_kinetic_ising(400, coef=[[true_coupling]], intercept=-0.6, random_state=0)[0]
    model = BayesianIsing(prior="sparse", tol=1e-7, max_iter=max_iter).fit(spins)

    couplings, intercepts = np.meshgrid(np.arange(-150, 151) / 100, np.arange(-200, 101) / 100)
    transitions, counts = np.unique(np.c_[spins[:-1], spins[1:]], axis=0, return_counts=True)
    before, after = transitions.T
    fields = intercepts[..., None] + couplings[..., None] * before
    log_likelihood = log_chance(after, fields) @ counts
    slab = stats.norm.pdf(couplings, 0, model.alpha_**-0.5) / 100
    prior = model.density_ * slab + (1 - model.density_) * (couplings == 0)
    posterior = np.exp(log_likelihood) * prior
    mean_coupling = np.average(couplings, weights=posterior)
    mean_intercept = np.average(intercepts, weights=posterior)
    assert model.coef_[0, 0] == pytest.approx(mean_coupling, abs=0.005)
    assert model.intercept_[0] == pytest.approx(mean_intercept, abs=0.006)
