"""The marginal likelihood of one correlogram, given a design and a roughness.

The counts y are Poisson, with the rate λ = exp(η) and

    η = offset + Xᵀβ + f,    β ~ N(0, I),    f ~ N(0, Q⁻¹).

Each lag's log-likelihood has a weight ω of at most 1, which allows for misfit. Newton's method
finds the mode, and Laplace's approximation integrates over β and f. With W = diag(ω λ), the Hessian
has the banded block Q + W = L D Lᵀ, and the small dense remainder

    I + X W Xᵀ - X W (Q + W)⁻¹ W Xᵀ = C Cᵀ.
"""

from typing import NamedTuple

import numpy as np

from kiest.runtime.helpers import helper
from kiest.runtime.lane_math import exp
from kiest.runtime.lanes import WIDTH, load, store
from kiest.runtime.types import Array
from kiest.solvers.synapses.roughness import Roughnesses

MAX_COLUMNS = 40
_MAX_ITERATIONS = 50
_LONGEST_RISE = 100.0  # This keeps an exponential finite.
_TOLERANCE = 0.05  # This typically leaves an error of under 0.1 nats in the marginal likelihood.


class Regression(NamedTuple):
    """One correlogram with a design, and the workspace in which it is fitted.

    Attributes
    ----------
    counts, usual_weights, offset, columns
        y, ω for a roughness that is not ragged, the offset and X. Only X's first rows are in use.
    weights
        ω in the latest fit.
    information
        The diagonal of W.
    factor
        Three rows: 1 / D, and the first and second diagonals of L below the main one.
    solved
        L⁻¹ W Xᵀ, with a row for each column, and one more for the working response.
    dense_factor, coefficients
        C and β.
    workspace
        Two rows for intermediate results.
    """

    counts: Array
    usual_weights: Array
    weights: Array
    offset: Array
    columns: Array
    information: Array
    factor: Array
    solved: Array
    dense_factor: Array
    coefficients: Array
    workspace: Array


def make_regression(n_lags: int) -> Regression:
    """Return an empty workspace."""
    return Regression(
        counts=np.zeros(n_lags),
        usual_weights=np.zeros(n_lags),
        weights=np.zeros(n_lags),
        offset=np.zeros(n_lags),
        columns=np.zeros((MAX_COLUMNS, n_lags)),
        information=np.zeros(n_lags),
        factor=np.zeros((3, n_lags)),
        solved=np.zeros((MAX_COLUMNS + 1, n_lags)),
        dense_factor=np.zeros((MAX_COLUMNS, MAX_COLUMNS)),
        coefficients=np.zeros(MAX_COLUMNS),
        workspace=np.zeros((2, n_lags)),
    )


@helper
def copy(source: Array, target: Array) -> None:
    """Copy a vector. Numba takes far longer to compile an assignment to a slice."""
    for k in range(len(source)):
        target[k] = source[k]


@helper
def fill(value: float, target: Array) -> None:
    for k in range(len(target)):
        target[k] = value


@helper
def total_of(values: Array) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    return total


@helper
def place_of_largest(values: Array) -> int:
    place = 0
    for k in range(len(values)):
        if values[k] > values[place]:
            place = k
    return place


@helper
def add_scaled(scale: float, source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] += scale * source[k]


@helper
def exponentiate(values: Array, result: Array) -> None:
    """Set ``result`` to exp(values), 16 entries at a time. Values below -300 count as -300."""
    n_whole = len(values) - len(values) % WIDTH
    for first in range(0, n_whole, WIDTH):
        store(result, first, exp(load(values, first)))
    for k in range(n_whole, len(values)):
        result[k] = np.exp(values[k])


@helper
def _factor_band(bands: Array, information: Array, factor: Array) -> float:
    """Factor Q + W as L D Lᵀ, and return the logarithm of its determinant."""
    inverse_1 = inverse_2 = previous_first = 0.0
    log_determinant = 0.0
    product = 1.0
    for k in range(len(information)):
        second = bands[2, k] * inverse_2
        remainder = bands[1, k] - bands[2, k] * previous_first
        first = remainder * inverse_1
        pivot = bands[0, k] + information[k] - first * remainder - second * bands[2, k]
        inverse_2 = inverse_1
        inverse_1 = 1 / pivot
        previous_first = first
        factor[0, k] = inverse_1
        factor[1, k] = first
        factor[2, k] = second
        product *= pivot
        if k % 8 == 7:  # A logarithm is slow, and a product of eight pivots cannot overflow.
            log_determinant += np.log(product)
            product = 1.0
    return float(log_determinant + np.log(product))


@helper
def _solve_lower(factor: Array, values: Array, n_rows: int) -> None:
    """Replace the first rows of ``values`` by L⁻¹ times each.

    The rows advance side by side, since each step within a row must wait for the one before.
    """
    for j in range(n_rows):
        values[j, 1] -= factor[1, 1] * values[j, 0]
    for k in range(values.shape[1] - 2):
        first = factor[1, k + 2]
        second = factor[2, k + 2]
        for j in range(n_rows):
            values[j, k + 2] -= second * values[j, k] + first * values[j, k + 1]


@helper
def solve_upper(factor: Array, values: Array) -> None:
    """Replace ``values`` by L⁻ᵀ D⁻¹ values."""
    carry_1 = carry_2 = 0.0
    for k in range(len(values) - 1, -1, -1):
        value = values[k] * factor[0, k] - carry_1
        values[k] = value
        carry_1 = carry_2 + factor[1, k] * value
        carry_2 = factor[2, k] * value


@helper
def _solve_linearised(regression: Regression, n_columns: int) -> float:
    """Replace the working response b by the mode of Xᵀβ + f, and set β.

    Returns bᵀ H⁻¹ b - log det(C Cᵀ), where H is the whole Hessian.
    """
    columns = regression.columns
    information = regression.information
    solved = regression.solved
    dense = regression.dense_factor
    beta = regression.coefficients
    inverse_pivots = regression.factor[0]
    weighted = regression.workspace[0]
    scaled = regression.workspace[1]
    response = solved[n_columns]
    n_lags = len(response)

    for j in range(n_columns):
        total = 0.0
        for k in range(n_lags):
            total += columns[j, k] * response[k]
        for k in range(n_lags):
            solved[j, k] = information[k] * columns[j, k]
        beta[j] = total
    _solve_lower(regression.factor, solved, n_columns + 1)
    result = 0.0
    for k in range(n_lags):
        result += response[k] ** 2 * inverse_pivots[k]

    # Cholesky's factor of the dense remainder, row by row, with the forward substitution for β.
    for j in range(n_columns):
        total = 0.0
        for k in range(n_lags):
            weighted[k] = columns[j, k] * information[k]
        for k in range(n_lags):
            scaled[k] = solved[j, k] * inverse_pivots[k]
            total += scaled[k] * response[k]
        beta[j] -= total
        for i in range(j + 1):
            entry = 0.0
            for k in range(n_lags):
                entry += weighted[k] * columns[i, k] - scaled[k] * solved[i, k]
            for m in range(i):
                entry -= dense[j, m] * dense[i, m]
            if i < j:
                dense[j, i] = entry / dense[i, i]
                beta[j] -= dense[j, i] * beta[i]
            else:
                dense[j, j] = np.sqrt(1 + max(entry, 0.0))
        beta[j] /= dense[j, j]
        result += beta[j] ** 2 - 2 * np.log(dense[j, j])

    for j in range(n_columns - 1, -1, -1):
        for i in range(j + 1, n_columns):
            beta[j] -= dense[i, j] * beta[i]
        beta[j] /= dense[j, j]
        add_scaled(-beta[j], solved[j], response)
    solve_upper(regression.factor, response)
    for j in range(n_columns):
        add_scaled(beta[j], columns[j], response)
    return float(result)


@helper
def _set_weights(regression: Regression, ragged: Array) -> float:
    """Set ω for some noise in each bin, and return what that adds to the log-likelihood.

    A bin with the further variance s² has the weight ω = ω₀ / (1 + s² ω₀ y). Its log-likelihood is
    ω (ℓ - ℓ*) + log(ω) / 2, up to a constant, where ℓ* = y log y - y is the most that ℓ can be.
    """
    constant = 0.0
    for k in range(len(ragged)):
        count = regression.counts[k]
        usual = regression.usual_weights[k]
        regression.weights[k] = usual
        if ragged[k] * count > 0:
            factor = 1 + ragged[k] * usual * count
            regression.weights[k] = usual / factor
            constant += (usual - usual / factor) * count * (np.log(count) - 1) - np.log(factor) / 2
    return constant


@helper
def fit_rate(
    regression: Regression,
    n_columns: int,
    roughnesses: Roughnesses,
    roughness: int,
    log_rate: Array,
) -> float:
    """Move ``log_rate`` to the mode of η, and return the log marginal likelihood.

    With d = η - offset and the residual r = ω (y - λ), each step expands the log-likelihood ℓ to
    second order around the present η. The working response is b = W d + r, and the integral is

        ℓ(η) - r·d - dᵀW d / 2 + (bᵀ H⁻¹ b + log det Q - log det H) / 2.

    A fit that does not converge gives -inf, so that it is never chosen.
    """
    bands = roughnesses.bands[roughness]
    constant = _set_weights(regression, roughnesses.ragged[roughness])
    constant += roughnesses.log_determinants[roughness] / 2
    information = regression.information
    response = regression.solved[n_columns]
    weights = regression.weights
    counts = regression.counts
    offset = regression.offset
    for _ in range(_MAX_ITERATIONS):
        evidence = constant
        exponentiate(log_rate, information)
        for k in range(len(log_rate)):
            weighted_count = weights[k] * counts[k]
            information[k] *= weights[k]
            residual = weighted_count - information[k]
            deviation = log_rate[k] - offset[k]
            response[k] = information[k] * deviation + residual
            evidence += weighted_count * log_rate[k] - information[k]
            evidence -= deviation * (residual + information[k] * deviation / 2)
        log_det_band = _factor_band(bands, information, regression.factor)
        evidence += (_solve_linearised(regression, n_columns) - log_det_band) / 2

        # The error is of third order in the step, with a little more for the determinant.
        error = 0.0
        for k in range(len(log_rate)):
            step = response[k] + offset[k] - log_rate[k]
            # A rate that is far too low has no information yet, so the rate after the step counts.
            after_step = information[k] * np.exp(min(step, _LONGEST_RISE)) if step > 1 else 0.0
            scale = max(information[k], after_step, weights[k] * counts[k])
            error += step**2 * (scale * abs(step) + 0.1 * min(scale, 1.0))
            # Newton's method overshoots on an exponential, so long steps are shortened.
            log_rate[k] += np.copysign(1 + np.log(abs(step)), step) if abs(step) > 1 else step
        if error < _TOLERANCE:
            return float(evidence)
    return -np.inf
