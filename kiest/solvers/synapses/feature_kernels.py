"""Scoring all the features of a part against a fit, and turning one into columns of a design."""

from typing import NamedTuple

import numpy as np

from kiest.runtime.helpers import helper, inlined
from kiest.runtime.jit import kernel
from kiest.runtime.lane_math import exp, sqrt
from kiest.runtime.lanes import WIDTH, cast, if_positive, lane_zeros, largest, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.lane_vector import LaneVector
from kiest.solvers.synapses.poisson_kernels import (
    MAX_COLUMNS,
    Regression,
    add_scaled,
    exponentiate,
    fill,
    place_of_largest,
    solve_upper,
    total_of,
)
from kiest.solvers.synapses.shapes import BACKWARD, FORWARD, GAIN_SPREAD, N_SUMS, Features

# The rows that describe one feature. The first is added to the offset, and the rest are columns.
LOG_GAIN, BY_GAIN, BY_SHIFT, BY_WIDTH, FIRST_ECHO, SECOND_ECHO = range(6)
N_ROWS = 6

# The scores of one shape: u, κ v, (1 - κ) v, and a correction to all its log likelihood ratios.
SLOPE, POISSON, GAUSSIAN, CORRECTION = range(4)
N_SCORES = 4
RULED_OUT = -1e6  # A correction that leaves a shape no chance.
_CONTENDER = 0.6  # Of a strong feature's shapes, those with this share of the best z² may be right.

# The size of each echo, relative to the linear prediction, is N(mean, spread²). The means are for
# the source's and the target's autocorrelogram, in each part. Shared input may cause a bump without
# adding a spike to either unit.
ECHO_MEANS = np.array([[0.9, 0.5], [0.9, 0.5], [0.3, 0.3], [0.6, 0.6], [0.6, 0.6], [0.6, 0.6]])
ECHO_SPREAD = 0.4
_LEAST_LEFT = 0.05  # An echo that would remove all the spikes leaves about this share of them.
# An echo is measured against at least this share of the usual rate. Against an empty hole, its mere
# noise would be large enough to explain that hole.
_LEAST_RATE = 0.5

_INFORMATION, _INVERSE_PIVOT, _FIRST, _SECOND = range(4)  # The columns of ``Projection.by_lag``.
_LEAST_INFORMATION = 1e-9  # This keeps a division by the information finite.

_LONGEST_STEP = 1.8  # In standard deviations of a gain. The next listed gain takes over there.
_LARGEST_VARIATION = 1.5  # The edge of a deep hole moves the log of the rate too far to be linear.


class Projection(NamedTuple):
    """What ``score_shapes`` needs of a fit, in single precision.

    Attributes
    ----------
    rows
        R = C⁻¹ X (W - W (Q + W)⁻¹ W), so that |R t|² is the information on t that the columns take.
        The last row has the residuals. A row of zeros may come before it, to make the number even.
    by_lag
        For each lag: W, 1 / D, and the two diagonals of L below the main one.
    tails
        After a shape has ended, x = L⁻¹ W t follows from its last value a and its last change b.
        Σ x² / D from a lag on is then p a² + 2 q a b + r b², and this has p, q and r for each lag.
    """

    rows: Array
    by_lag: Array
    tails: Array


def make_projection(n_lags: int) -> Projection:
    """Return an empty workspace."""
    return Projection(
        rows=np.zeros((MAX_COLUMNS + 2, n_lags), np.float32),
        by_lag=np.zeros((n_lags, 4), np.float32),
        tails=np.zeros((n_lags + 1, 3), np.float32),
    )


@helper
def project_columns(
    regression: Regression, n_columns: int, log_rate: Array, projection: Projection
) -> int:
    """Prepare the scoring of shapes against the latest fit. Return the number of rows in use."""
    rows = projection.rows
    by_lag = projection.by_lag
    tails = projection.tails
    solved = regression.solved
    factor = regression.factor
    information = regression.information
    columns = regression.columns
    n_lags = len(log_rate)
    n_rows = n_columns + 2 - n_columns % 2
    for j in range(n_columns):
        solve_upper(factor, solved[j])
        for k in range(n_lags):
            solved[j, k] = information[k] * (columns[j, k] - solved[j, k])
        for i in range(j):
            add_scaled(-regression.dense_factor[j, i], solved[i], solved[j])
        inverse = 1 / regression.dense_factor[j, j]
        for k in range(n_lags):
            solved[j, k] *= inverse
            rows[j, k] = solved[j, k]
    rate = regression.workspace[0]
    exponentiate(log_rate, rate)
    for k in range(n_lags):
        rows[n_columns, k] = 0
        rows[n_rows - 1, k] = regression.weights[k] * (regression.counts[k] - rate[k])

    p = q = r = 0.0
    for k in range(n_lags - 1, -1, -1):
        by_lag[k, _INFORMATION] = information[k]
        by_lag[k, _INVERSE_PIVOT] = factor[0, k]
        by_lag[k, _FIRST] = factor[1, k]
        by_lag[k, _SECOND] = factor[2, k]
        # The next value is m a + n b, and so the next change is (m - 1) a + n b.
        m = -factor[1, k] - factor[2, k]
        n = factor[2, k]
        p += factor[0, k]
        next_p = p * m**2 + 2 * q * m * (m - 1) + r * (m - 1) ** 2
        next_q = n * (p * m + q * (2 * m - 1) + r * (m - 1))
        r = n**2 * (p + 2 * q + r)
        p = next_p
        q = next_q
        tails[k, 0] = p
        tails[k, 1] = q
        tails[k, 2] = r
    return n_rows


@helper
def score_shapes(
    projection: Projection,
    n_rows: int,
    features: Features,
    part: int,
    scores: Array,
    results: Array,
) -> None:
    """Set the ``scores`` of each shape t of a part.

    u = t·r is the slope of the log-likelihood along t. Of the information tᵀW t on its gain, only

        v = tᵀW t - tᵀW (Q + W)⁻¹ W t - |R t|²

    is left once the background and the columns have adapted, and κ is that share. ``results``
    is a workspace with three rows of lanes.
    """
    heights = features.block_heights
    blocks = features.blocks
    rows = projection.rows
    by_lag = projection.by_lag
    for block in range(features.block_starts[part], features.block_starts[part + 1]):
        first_lag = blocks[block, 1]
        stop_lag = blocks[block, 2]
        first_row = blocks[block, 3]

        # This is the forward substitution L⁻¹ W t, for 16 shapes side by side.
        before_1 = before_2 = whole = taken = cast(heights, 0.0)
        for k in range(np.uint64(first_lag), np.uint64(stop_lag)):
            height = load(heights, first_row - first_lag + np.int64(k))
            weighted = height * by_lag[k, _INFORMATION]
            value = weighted - before_2 * by_lag[k, _SECOND] - before_1 * by_lag[k, _FIRST]
            before_2 = before_1
            before_1 = value
            whole += weighted * height
            taken += value * value * by_lag[k, _INVERSE_PIVOT]
        change = before_1 - before_2
        taken += before_1 * before_1 * projection.tails[stop_lag, 0]
        taken += before_1 * change * (2 * projection.tails[stop_lag, 1])
        taken += change * change * projection.tails[stop_lag, 2]

        for j in range(0, n_rows - 1, 2):
            product_1 = product_2 = cast(heights, 0.0)
            for k in range(np.uint64(first_lag), np.uint64(stop_lag)):
                height = load(heights, first_row - first_lag + np.int64(k))
                product_1 += height * rows[j, k]
                product_2 += height * rows[j + 1, k]
            taken += product_1 * product_1
            if j + 2 < n_rows:
                taken += product_2 * product_2
        store(results, 0, product_2)
        store(results, 1, whole)
        store(results, 2, whole - taken)

        first_shape = blocks[block, 0]
        for lane in range(min(WIDTH, features.starts[part + 1] - first_shape)):
            left = max(results[2, lane], _LEAST_INFORMATION)
            share = left / max(results[1, lane], left)
            scores[first_shape + lane, SLOPE] = results[0, lane]
            scores[first_shape + lane, POISSON] = left * share
            scores[first_shape + lane, GAUSSIAN] = left * (1 - share)
            scores[first_shape + lane, CORRECTION] = 0


@inlined
def log_ratios_of_gains(
    u: float, poisson: float, gaussian: float, sums: Array, shape: int
) -> tuple[LaneVector, LaneVector]:
    """Return the log likelihood ratio of each gain of one shape, and its curvature in the gain.

    A feature h raises the log-likelihood by about

        Δ = [u Σ h t - κ v Σ (exp(h) - 1 - h) - (1 - κ) v Σ h² / 2] / Σ t².

    For a fixed flat background, and residuals in proportion to t, that is the Poisson likelihood.
    For a loose background it is Gaussian.
    The gain then takes one Newton step from its listed value, under its prior. ``sums`` holds the
    three sums above, then three for the slope of Δ and two for its curvature.
    """
    row = N_SUMS * np.int64(shape)
    rise = load(sums, row) * u - load(sums, row + 1) * poisson - load(sums, row + 2) * gaussian
    slope = load(sums, row + 3) * u - load(sums, row + 4) * poisson - load(sums, row + 5) * gaussian
    curvature = load(sums, row + 6) * poisson + load(sums, row + 7) * gaussian + 1.0
    step = slope / curvature
    step = if_positive(step - _LONGEST_STEP, cast(sums, _LONGEST_STEP), step)
    step = if_positive(step + _LONGEST_STEP, step, cast(sums, -_LONGEST_STEP))
    return rise + step * (slope - step * curvature * 0.5), curvature


@inlined
def _log_ratios(scores: Array, sums: Array, shape: int) -> tuple[LaneVector, LaneVector]:
    """Return ``log_ratios_of_gains`` for the scores of one shape, with their correction."""
    row = np.uint64(shape)
    log_ratios, curvature = log_ratios_of_gains(
        scores[row, SLOPE], scores[row, POISSON], scores[row, GAUSSIAN], sums, shape
    )
    return log_ratios + scores[row, CORRECTION], curvature


@helper
def score_on_fixed_rate(
    regression: Regression,
    log_rate: Array,
    features: Features,
    part: int,
    scores: Array,
    table: Array,
) -> None:
    """Score a strong feature's shapes against a background that cannot adapt, so that κ = 1.

    Among thousands of nats, the approximation of ``_log_ratios`` would choose the wrong shape. So
    each contender is corrected to its exact likelihood at its best gain.
    """
    start = features.starts[part]
    stop = features.starts[part + 1]
    expected = regression.workspace[0]
    observed = regression.workspace[1]
    exponentiate(log_rate, expected)
    for k in range(len(log_rate)):
        expected[k] *= regression.weights[k]
        observed[k] = regression.weights[k] * regression.counts[k]
    heights = features.block_heights
    largest_z_squared = 0.0
    for block in range(features.block_starts[part], features.block_starts[part + 1]):
        first_shape, first_lag, stop_lag, first_row = features.blocks[block]
        slopes = cast(heights, 0.0)
        informations = cast(heights, _LEAST_INFORMATION)
        for k in range(first_lag, stop_lag):
            height = load(heights, first_row - first_lag + k)
            slopes += height * (observed[k] - expected[k])
            informations += height * height * expected[k]
        store(table, 0, slopes)
        store(table, 1, informations)
        for lane in range(min(WIDTH, stop - first_shape)):
            shape = first_shape + lane
            scores[shape, SLOPE] = table[0, lane]
            scores[shape, POISSON] = table[1, lane]
            scores[shape, GAUSSIAN] = scores[shape, CORRECTION] = 0
            largest_z_squared = max(largest_z_squared, table[0, lane] ** 2 / table[1, lane])

    for shape in range(start, stop):
        if scores[shape, SLOPE] ** 2 < _CONTENDER * largest_z_squared * scores[shape, POISSON]:
            scores[shape, CORRECTION] = RULED_OUT
            continue
        store(table, shape, _log_ratios(scores, features.sums, shape)[0])
        gain = place_of_largest(table[shape])
        exact = _exact_log_ratio(observed, expected, features, shape, gain)
        scores[shape, CORRECTION] = exact - table[shape, gain]


@helper
def _exact_log_ratio(
    observed: Array, expected: Array, features: Features, shape: int, gain: int
) -> float:
    """Return Σ y h - λ (exp(h) - 1), after the same Newton step as in ``_log_ratios``."""
    rise = slope = 0.0
    curvature = 1.0
    for k in range(features.supports[shape, 0], features.supports[shape, 1]):
        log_gain, _, by_gain = _log_gain_at(features, shape, gain, k)
        with_it = expected[k] * np.exp(log_gain)
        rise += observed[k] * log_gain - with_it + expected[k]
        slope += by_gain * (observed[k] - with_it)
        curvature += by_gain**2 * with_it
    step = min(max(slope / curvature, -_LONGEST_STEP), _LONGEST_STEP)
    return rise + step * (slope - step * curvature / 2)


@helper
def _log_gain_at(features: Features, shape: int, gain: int, lag: int) -> tuple[float, float, float]:
    """Return h, its derivative by the shape's height, and its change with a typical gain."""
    size = features.gains[shape, gain]
    scaled = size * features.shapes[shape, lag]
    if features.is_exponential[shape, gain]:
        return scaled, size, GAIN_SPREAD * scaled
    room = min(1.0, 2 * (1 + size))  # A hole that is nearly empty can hardly get deeper.
    return np.log1p(scaled), size / (1 + scaled), GAIN_SPREAD * room * scaled / (1 + scaled)


@helper
def likelihood_table(
    scores: Array, sums: Array, start: int, stop: int, table: Array, curvatures: Array
) -> float:
    """Set ``table[shape - start, gain]`` to each likelihood ratio over exp(top). Return top.

    ``curvatures`` is a workspace like the table.
    """
    tops = cast(table, -1e30)
    for shape in range(start, stop):
        log_ratios, curvature = _log_ratios(scores, sums, shape)
        store(table, shape - start, log_ratios)
        store(curvatures, shape - start, curvature)
        tops = if_positive(log_ratios - tops, log_ratios, tops)
    top = largest(tops)
    for row in range(stop - start):
        # The floor of the exponential keeps the table free of denormal numbers, which are slow.
        store(table, row, exp(load(table, row) - top) / sqrt(load(curvatures, row)))
    return float(top)


def likelihood_tables(scores: Array, sums: Array, start: int, stop: int) -> Array:
    """Return the tables of one part for many pairs, each with a scale of its own."""
    tables = lane_zeros(len(scores) * (stop - start), np.float32).reshape(len(scores), -1, WIDTH)
    _fill_tables(scores, sums, start, stop, tables, lane_zeros(stop - start, np.float32))
    return tables


@kernel
def _fill_tables(
    scores: Array, sums: Array, start: int, stop: int, tables: Array, curvatures: Array
) -> None:
    for pair in range(len(scores)):
        likelihood_table(scores[pair], sums, start, stop, tables[pair], curvatures)


@helper
def choose_feature(
    scores: Array, features: Features, part: int, prior: Array, table: Array, curvatures: Array
) -> tuple[float, float, int, int]:
    """Return a part's log Bayes factor, its Occam factor, and its likeliest shape and gain.

    The Occam factor is the log of the ratio between the Bayes factor and the likelihood ratio of
    that one feature. It is the price of having chosen the feature after seeing the data.
    """
    start = features.starts[part]
    stop = features.starts[part + 1]
    top = likelihood_table(scores, features.sums, start, stop, table, curvatures)
    total = 1e-300
    most = -1.0
    best_shape = start
    for shape in range(start, stop):
        mass = np.float32(0)
        for gain in range(WIDTH):
            mass += table[shape - start, gain] * prior[shape, gain]
        total += float(mass)
        if mass > most:
            most = float(mass)
            best_shape = shape
    masses = table[best_shape - start]
    best_gain = 0
    for gain in range(WIDTH):
        if (
            masses[gain] * prior[best_shape, gain]
            > masses[best_gain] * prior[best_shape, best_gain]
        ):
            best_gain = gain
    return top + np.log(total), np.log(total / masses[best_gain]), best_shape, best_gain


@helper
def set_feature(features: Features, shape: int, gain: int, rows: Array) -> None:
    """Write h and its three variations to ``rows``, and clear the echoes."""
    for row in range(N_ROWS):
        fill(0.0, rows[row])
    for k in range(features.supports[shape, 0], features.supports[shape, 1]):
        rows[LOG_GAIN, k], by_height, rows[BY_GAIN, k] = _log_gain_at(features, shape, gain, k)
        for variation in range(2):
            change = by_height * features.variations[shape, variation, k]
            rows[BY_SHIFT + variation, k] = min(
                max(change, -_LARGEST_VARIATION), _LARGEST_VARIATION
            )


@helper
def set_echoes(part: int, log_rate: Array, first: Array, second: Array, rows: Array) -> None:
    """Write the echoes that a feature leaves through the two units' autocorrelograms.

    A spike comes with others of its own unit, in a burst, or keeps them away while the unit is
    refractory. So counts e that a feature adds at one lag leave e ∗ a at the others, where a is the
    unit's autocorrelogram above its baseline. A synapse changes only its target's later spikes.
    Each row is ``ECHO_SPREAD`` times log(1 + e ∗ a / rate), with a soft floor inside the logarithm.
    """
    n_lags = len(log_rate)
    source, target = (second, first) if part == BACKWARD else (first, second)
    for lag in range(n_lags):
        if rows[LOG_GAIN, lag] == 0:
            continue
        extra = np.exp(log_rate[lag]) * np.expm1(rows[LOG_GAIN, lag])
        zero = n_lags - 1 - lag  # The autocorrelograms have lag 0 at n_lags - 1.
        add_scaled(extra, source[zero : zero + n_lags], rows[FIRST_ECHO])
        begin = lag + 1 if part == FORWARD else 0
        end = lag if part == BACKWARD else n_lags
        add_scaled(extra, target[zero + begin : zero + end], rows[SECOND_ECHO, begin:end])

    least_log_rate = total_of(log_rate) / n_lags + np.log(_LEAST_RATE)
    for k in range(n_lags):
        inverse_rate = np.exp(-max(log_rate[k], least_log_rate) - max(rows[LOG_GAIN, k], 0.0))
        for echo in range(FIRST_ECHO, N_ROWS):
            factor = 1 + rows[echo, k] * inverse_rate
            softened = factor + np.sqrt(factor**2 + 4 * _LEAST_LEFT**2)
            rows[echo, k] = ECHO_SPREAD * np.log(softened / (1 + np.sqrt(1 + 4 * _LEAST_LEFT**2)))
