"""The shapes, their scores and their echoes, against dense algebra and exact likelihoods."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from kiest.runtime.jit import kernel
from kiest.solvers.synapses import feature_kernels as kernels
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.feature_kernels import GAUSSIAN, LOG_GAIN, POISSON, SLOPE
from kiest.solvers.synapses.shapes import (
    BACKWARD,
    BUMP,
    CENTRE,
    FORMS,
    FORWARD,
    GAIN_SPREAD,
    HOLE,
    N_PARTS,
    N_POSITIVE,
    make_library,
)
from tests.solvers.synapses.test_background import (
    MIDDLING,
    converged_fit,
    dense_precision,
    regression_of,
)

SHORTEST_DELAY = BELIEFS.shortest_delay
MAX_DELAY = 0.006
LIBRARY = make_library(0.001, MAX_DELAY, SHORTEST_DELAY / 1000)
FEATURES = LIBRARY.features
N_SHAPES, N_LAGS = FEATURES.shapes.shape
# An ordinary synapse, with a delay and a decay of about 2 ms.
DECAYS = np.array([form.decay for form in FORMS])[LIBRARY.forms]
SYNAPSE = int(np.hypot(DECAYS - 2, LIBRARY.delays - 2).argmin())
# A shape and the index of a gain: two peaks, two inhibitions, duplicates, and a hole.
EXAMPLES = [
    (SYNAPSE, 1),
    (SYNAPSE, 5),
    (SYNAPSE, N_POSITIVE),
    (SYNAPSE, N_POSITIVE + 2),
    (FEATURES.starts[CENTRE] + 8, 3),
    (FEATURES.starts[HOLE] + 5, 1),
]
compiled = cache(kernel)  # Python cannot call a helper of the kernels as it is.


def test_a_delay_is_the_time_at_which_a_shape_has_half_risen():
    fine = make_library(0.00005, 0.003, SHORTEST_DELAY / 1000)
    shapes = fine.features.shapes[fine.parts[FORWARD]]
    for shape, delay in zip(shapes, fine.delays, strict=True):
        rise = slice(shape.argmax() + 1)
        assert np.interp(0.5, shape[rise], fine.lags[rise]) == pytest.approx(delay, abs=0.03)


def test_a_backward_shape_mirrors_a_forward_one_which_is_zero_before_the_spike():
    forward = FEATURES.shapes[LIBRARY.parts[FORWARD]]
    assert not forward[:, LIBRARY.lags < 0].any()
    assert_allclose(FEATURES.shapes[LIBRARY.parts[BACKWARD]], forward[:, ::-1])


def test_a_shape_is_the_correlogram_of_spikes_that_were_put_in_bins():
    rng = np.random.default_rng(0)
    form = FORMS[LIBRARY.forms[SYNAPSE]]
    latency = stats.exponnorm(form.decay / form.jitter, scale=form.jitter)
    grid = np.arange(-3, 3, 0.001)
    density = latency.pdf(grid)
    half_risen = grid[np.argmax(density > density.max() / 2)]
    latencies = latency.rvs(10**6, random_state=rng) - half_risen + LIBRARY.delays[SYNAPSE]
    times = rng.random(len(latencies)) + latencies  # The source fires anywhere in bin 0.
    counts, _ = np.histogram(times, np.r_[LIBRARY.lags, np.inf])
    assert_allclose(FEATURES.shapes[SYNAPSE], counts / counts.max(), atol=0.03)


def log_gain_of(shape, gain, size):
    """Return h for the sizes G, by the formula that a listed gain uses."""
    scaled = np.multiply.outer(size, FEATURES.shapes[shape].astype(float))
    return scaled if FEATURES.is_exponential[shape, gain] else np.log1p(scaled)


def test_no_feature_makes_a_rate_negative():
    rows = np.zeros((kernels.N_ROWS, N_LAGS))
    for shape, gain in np.ndindex(FEATURES.gains.shape):
        compiled(kernels.set_feature)(FEATURES, shape, gain, rows)
        assert np.isfinite(rows).all()
        expected = log_gain_of(shape, gain, FEATURES.gains[shape, gain])
        assert np.abs(rows[LOG_GAIN] - expected).max() < 1e-5


@pytest.mark.parametrize("level", [2, 300])
@pytest.mark.parametrize("roughness", [0, MIDDLING + 1])
def test_the_scores_are_the_slope_and_the_information_that_is_left(level, roughness):
    rng = np.random.default_rng(0)
    columns = rng.normal(0.2, 0.3, (3, N_LAGS))
    counts = rng.poisson(level * np.exp(0.3 * np.cos(LIBRARY.lags / 5)))
    weights = rng.uniform(0.5, 1, N_LAGS)
    regression = regression_of(counts, np.log(level), columns, weights)
    _, log_rate = converged_fit(regression, 3, LIBRARY.roughnesses, roughness)
    projection = kernels.make_projection(N_LAGS)
    n_rows = compiled(kernels.project_columns)(regression, 3, log_rate, projection)
    workspace = np.empty(FEATURES.gains.shape, np.float32)
    scores = np.ones((N_SHAPES, kernels.N_SCORES), np.float32)
    for part in range(N_PARTS):
        compiled(kernels.score_shapes)(projection, n_rows, FEATURES, part, scores, workspace)

    # The working response is Gaussian, with the noise of the counts and the variance of the prior.
    information = weights * np.exp(log_rate)
    background = np.linalg.inv(dense_precision(LIBRARY.roughnesses.bands[roughness]))
    covariance = np.diag(1 / information) + background + columns.T @ columns
    shapes = FEATURES.shapes.astype(float)
    left = (shapes @ np.linalg.inv(covariance) * shapes).sum(axis=1)
    share = left / (shapes**2 @ information)
    assert_allclose(scores[:, SLOPE], shapes @ (weights * counts - information), atol=1e-3)
    assert_allclose(scores[:, POISSON], share * left, rtol=1e-3)
    assert_allclose(scores[:, GAUSSIAN], (1 - share) * left, rtol=1e-3)
    assert not scores[:, kernels.CORRECTION].any()


def tabulated(scores, shape, gain):
    table = np.zeros(FEATURES.gains.shape, np.float32)
    top = compiled(kernels.likelihood_table)(
        scores, FEATURES.sums, shape, shape + 1, table, table.copy()
    )
    return top + np.log(table[0, gain])


def integrated_over_the_gain(log_ratio, shape, gain):
    """Integrate a likelihood ratio, whose log is a function of h, over the prior of the gain."""
    listed = FEATURES.gains[shape, gain]
    spread = GAIN_SPREAD
    if not FEATURES.is_exponential[shape, gain]:
        spread *= min(1, 2 * (1 + listed))
    z = np.linspace(-3.9, 3.9, 2001)
    log_gains = log_gain_of(shape, gain, listed * (1 + spread * z))
    return logsumexp(log_ratio(log_gains) + stats.norm.logpdf(z), b=z[1] - z[0])


@pytest.mark.parametrize(("shape", "gain"), EXAMPLES)
@pytest.mark.parametrize("relative_size", [0.85, 1.0, 1.15])
def test_on_a_fixed_flat_background_the_table_is_the_poisson_likelihood(shape, gain, relative_size):
    level = 100.0
    heights = FEATURES.shapes[shape]
    counts = level * np.exp(log_gain_of(shape, gain, relative_size * FEATURES.gains[shape, gain]))
    scores = np.zeros((N_SHAPES, kernels.N_SCORES), np.float32)
    scores[shape, SLOPE] = heights @ (counts - level)
    scores[shape, POISSON] = level * heights @ heights

    def log_ratio(h):
        return h @ counts - level * np.expm1(h).sum(axis=1)

    expected = integrated_over_the_gain(log_ratio, shape, gain)
    assert tabulated(scores, shape, gain) == pytest.approx(expected, abs=0.15, rel=0.005)


@pytest.mark.parametrize(("shape", "gain"), EXAMPLES)
def test_on_a_loose_background_the_table_is_a_gaussian_likelihood(shape, gain):
    precision = 100.0
    heights = FEATURES.shapes[shape]
    observed = heights * log_gain_of(shape, gain, 1.1 * FEATURES.gains[shape, gain]).sum()
    observed /= heights.sum()
    scores = np.zeros((N_SHAPES, kernels.N_SCORES), np.float32)
    scores[shape, SLOPE] = precision * heights @ observed
    scores[shape, GAUSSIAN] = precision * heights @ heights

    def log_ratio(h):
        return precision * (h @ observed - (h**2).sum(axis=1) / 2)

    expected = integrated_over_the_gain(log_ratio, shape, gain)
    assert tabulated(scores, shape, gain) == pytest.approx(expected, abs=0.15, rel=0.005)


def test_a_strong_feature_is_scored_exactly_on_a_background_that_is_not_flat():
    gain = 6
    rates = 50 * np.exp(np.sin(LIBRARY.lags / 2))
    counts = rates * np.exp(log_gain_of(SYNAPSE, gain, 1.05 * FEATURES.gains[SYNAPSE, gain]))
    regression = regression_of(counts, 0, np.zeros((0, N_LAGS)))
    regression.weights[:] = 0.5
    scores = np.zeros((N_SHAPES, kernels.N_SCORES), np.float32)
    table = np.zeros(FEATURES.gains.shape, np.float32)
    compiled(kernels.score_on_fixed_rate)(
        regression, np.log(rates), FEATURES, FORWARD, scores, table
    )

    def log_ratio(h):
        return 0.5 * (h @ counts - np.expm1(h) @ rates)

    expected = integrated_over_the_gain(log_ratio, SYNAPSE, gain)
    assert tabulated(scores, SYNAPSE, gain) == pytest.approx(expected, abs=0.5)
    prior = np.ones(table.shape, np.float32)
    assert compiled(kernels.choose_feature)(scores, FEATURES, FORWARD, prior, table, table.copy())[
        2:
    ] == (SYNAPSE, gain)


@pytest.mark.parametrize("part", [FORWARD, BACKWARD, BUMP])
@pytest.mark.parametrize("gain", [3, N_POSITIVE + 1])
def test_an_echo_is_the_extra_spikes_convolved_with_an_autocorrelogram(part, gain):
    lags = np.arange(1 - N_LAGS, N_LAGS)
    first = 0.05 * np.exp(-np.abs(lags) / 6)
    second = -0.04 * np.cos(lags / 3)
    rates = 40 * np.exp(0.3 * np.sin(LIBRARY.lags / 7))
    rows = np.zeros((kernels.N_ROWS, N_LAGS))
    compiled(kernels.set_feature)(FEATURES, FEATURES.starts[part] + 3, gain, rows)
    with_feature = rates * np.exp(rows[LOG_GAIN])
    compiled(kernels.set_echoes)(part, np.log(rates), first, second, rows)

    # The later spikes of the second unit lie at larger lags, and the first's at smaller ones.
    autocorrelograms = {
        FORWARD: (first, second * (lags > 0)),
        BACKWARD: (second, first * (lags < 0)),
        BUMP: (first, second),
    }
    for row, autocorrelogram in zip(
        rows[kernels.FIRST_ECHO :], autocorrelograms[part], strict=True
    ):
        echo = np.convolve(with_feature - rates, autocorrelogram, "valid")
        expected = np.log1p(echo / np.maximum(rates, with_feature))
        assert_allclose(row / kernels.ECHO_SPREAD, expected, rtol=0.02, atol=1e-9)
