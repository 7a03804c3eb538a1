"""The smooth background and the Poisson fit, against dense algebra, optimisation and sampling."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from scipy.special import logsumexp
from sklearn.gaussian_process.kernels import Matern

from kiest.runtime.jit import kernel
from kiest.solvers.synapses import poisson_kernels
from kiest.solvers.synapses import roughness as priors
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.poisson_kernels import make_regression
from kiest.solvers.synapses.roughness import N_CENTRAL, N_OVERALL, N_ROUGHNESSES, make_roughnesses

LAGS = np.arange(-15.0, 16)
ROUGHNESSES = make_roughnesses(LAGS)
MIDDLING = N_OVERALL // 2 * N_CENTRAL  # A roughness with nothing added near lag 0.
fit_rate = kernel(poisson_kernels.fit_rate)


def dense_precision(bands):
    lower = sum(np.diag(bands[d, d:], -d) for d in (1, 2))
    return np.diag(bands[0]) + lower + lower.T


@pytest.mark.parametrize("step", [0.4, 1.0])
def test_the_bands_and_determinants_are_those_of_the_dense_precision(step):
    lags = step * LAGS
    found = make_roughnesses(lags)
    kappa = np.sqrt(3) * step / BELIEFS.background_time
    differences = np.diff(np.eye(len(lags)), axis=0)
    operator = kappa**2 * np.eye(len(lags)) + differences.T @ differences
    levels = itertools.product(priors.OVERALL_LEVELS, priors.CENTRAL_LEVELS)
    for number, (overall, central) in enumerate(levels):
        central_spread = central * step**1.5 * np.exp(-np.abs(lags) / BELIEFS.synchrony_reach)
        variance = 4 * kappa**3 * overall**2 + central_spread**2
        precision = operator.T @ np.diag(1 / variance) @ operator
        assert_allclose(dense_precision(found.bands[number]), precision, rtol=1e-10)
        log_determinant = np.linalg.slogdet(precision)[1]
        assert found.log_determinants[number] == pytest.approx(log_determinant, abs=1e-3)


@pytest.mark.parametrize("step", [0.5, 1.0])
def test_away_from_the_edges_the_background_is_materns_process(step):
    time = BELIEFS.background_time
    lags = np.arange(-6 * time, 6 * time, step)
    is_inner = np.abs(lags) < 2 * time
    expected = Matern(time, nu=1.5)(lags[is_inner, None])
    all_bands = make_roughnesses(lags).bands[::N_CENTRAL]
    for bands, level in zip(all_bands, priors.OVERALL_LEVELS, strict=True):
        covariance = np.linalg.inv(dense_precision(bands))[np.ix_(is_inner, is_inner)]
        spread = np.sqrt(covariance.diagonal())
        assert_allclose(spread, level, rtol=0.005)
        assert_allclose(covariance / np.outer(spread, spread), expected, atol=0.005)


def regression_of(counts, offset, columns, weights=1.0):
    regression = make_regression(len(counts))
    regression.counts[:] = counts
    regression.usual_weights[:] = weights
    regression.offset[:] = offset
    regression.columns[: len(columns)] = columns
    return regression


def converged_fit(regression, n_columns, roughnesses, roughness):
    """Return the evidence and the log rate. Each call takes at least one more Newton step."""
    log_rate = regression.offset.copy()
    for _ in range(5):
        evidence = fit_rate(regression, n_columns, roughnesses, roughness, log_rate)
    return evidence, log_rate


def dense_laplace(regression, columns, roughness):
    """Return the evidence, the log rate and β. The variables are scaled to the prior N(0, I)."""
    root = linalg.cholesky(dense_precision(ROUGHNESSES.bands[roughness]))
    design = np.hstack([columns.T, np.linalg.inv(root)])
    weights = regression.usual_weights

    def log_rate(z):
        return regression.offset + design @ z

    def loss(z):
        return z @ z / 2 - weights @ (regression.counts * log_rate(z) - np.exp(log_rate(z)))

    def gradient(z):
        return z - (weights * (regression.counts - np.exp(log_rate(z)))) @ design

    def hessian(z):
        return np.eye(len(z)) + design.T * (weights * np.exp(log_rate(z))) @ design

    start = np.zeros(design.shape[1])
    mode = optimize.minimize(loss, start, jac=gradient, hess=hessian, method="trust-exact").x
    evidence = -loss(mode) - np.linalg.slogdet(hessian(mode))[1] / 2
    return evidence, log_rate(mode), mode[: len(columns)]


@pytest.mark.parametrize("level", [0.3, 5, 100, 5000])
@pytest.mark.parametrize("roughness", [0, MIDDLING + 1, N_ROUGHNESSES - 2])
@pytest.mark.parametrize("n_columns", [0, 4])
def test_the_fit_finds_the_mode_and_laplaces_integral(level, roughness, n_columns):
    rng = np.random.default_rng(0)
    columns = rng.normal(0.2, 0.3, (n_columns, len(LAGS)))
    offset = np.log(level) + 0.1 * np.sin(LAGS)
    counts = rng.poisson(np.exp(offset + 0.4 * np.cos(LAGS / 5) + columns.sum(axis=0) / 2))
    regression = regression_of(counts, offset, columns, rng.uniform(0.5, 1, len(LAGS)))
    evidence, log_rate, coefficients = dense_laplace(regression, columns, roughness)

    quick = fit_rate(regression, n_columns, ROUGHNESSES, roughness, offset.copy())
    assert quick == pytest.approx(evidence, abs=0.3)
    found, found_log_rate = converged_fit(regression, n_columns, ROUGHNESSES, roughness)
    assert found == pytest.approx(evidence, abs=1e-3)
    assert_allclose(found_log_rate, log_rate, atol=1e-3)
    assert_allclose(regression.coefficients[:n_columns], coefficients, atol=1e-3)


@pytest.mark.parametrize("level", [0.7, 20])
def test_the_evidence_is_the_mean_likelihood_of_draws_from_the_prior(level):
    rng = np.random.default_rng(0)
    roughnesses = make_roughnesses(np.arange(-2.0, 3) * 4)
    columns = rng.normal(0, 0.3, (2, 5))
    counts = rng.poisson(level * np.array([1, 1.5, 2, 1, 0.8]))
    covariance = np.linalg.inv(dense_precision(roughnesses.bands[MIDDLING])) + columns.T @ columns
    draws = rng.multivariate_normal(np.full(5, np.log(level)), covariance, 300_000)
    expected = logsumexp(draws @ counts - np.exp(draws).sum(axis=1)) - np.log(len(draws))
    regression = regression_of(counts, np.log(level), columns)
    evidence, _ = converged_fit(regression, 2, roughnesses, MIDDLING)
    assert evidence == pytest.approx(expected, abs=0.05)


def test_a_ragged_roughness_is_like_a_column_of_noise_for_each_bin():
    rng = np.random.default_rng(0)
    ragged = MIDDLING + N_CENTRAL - 1
    spread = np.sqrt(ROUGHNESSES.ragged[ragged])
    counts = rng.poisson(1000 * np.exp(0.3 * spread * rng.normal(size=len(LAGS))))
    regression = regression_of(counts, np.log(1000), np.zeros((0, len(LAGS))), weights=0.6)
    expected, _, _ = dense_laplace(regression, np.diag(spread), ragged)
    evidence, _ = converged_fit(regression, 0, ROUGHNESSES, ragged)
    assert evidence == pytest.approx(expected, abs=0.3)


@given(
    st.lists(st.sampled_from([0, 1, 7, 1000, 10**6]), min_size=len(LAGS), max_size=len(LAGS)),
    st.integers(0, N_ROUGHNESSES - 1),
    st.floats(-5, 5),
)
def test_the_fit_stays_finite_on_any_counts(counts, roughness, wrong_level):
    columns = np.array([np.full(len(LAGS), 2.0), LAGS == 0, LAGS == 0, 0 * LAGS])
    offset = np.log(np.mean(counts) + 0.01) + wrong_level
    regression = regression_of(counts, offset, columns)
    log_rate = regression.offset.copy()
    assert np.isfinite(fit_rate(regression, len(columns), ROUGHNESSES, roughness, log_rate))
    assert np.isfinite(log_rate).all()
