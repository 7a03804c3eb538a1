"""The linear algebra of one step, for the 16 spins of a block.

Points, steps and gradients have shape (size, 16), with the intercept in the last row, unless a
kernel says otherwise. L-BFGS keeps its last pairs of a step s_k and the change y_k of the gradient
in rings, ``steps`` and ``changes``, of shape (n_slots, size, 16). ``rho`` holds ρ_k = 1 / (s_k·y_k)
and has shape (n_slots, 16).
"""

import numpy as np

from kiest.runtime.helpers import inlined
from kiest.runtime.jit import allocating_kernel, brief_kernel, kernel
from kiest.runtime.lane_math import absolute
from kiest.runtime.lanes import cast, if_positive, largest, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.lane_vector import LaneVector

# L-BFGS needs s·y > 0. This floor also keeps the reciprocal from overflowing.
_MIN_PAIR_PRODUCT = 1e-200
# BFGS skips a pair that shows less than this share of the curvature that its matrix predicts,
# since the update would leave the matrix all but singular.
_MIN_CURVATURE_RATIO = 1e-6
# Coordinate descent ends when a sweep moves nothing by more than this share of the whole step, or
# after so many sweeps. The next step makes up for what is left.
_RELATIVE_SWEEP_TOL = 1e-3
_MAX_SWEEPS = 2000


@inlined
def _dot(a: Array, b: Array) -> LaneVector:
    total: LaneVector = cast(a, 0)
    for j in range(len(a)):
        total += load(a, j) * load(b, j)
    return total


@inlined
def _add_multiple(target: Array, factor: LaneVector, source: Array) -> None:
    for j in range(len(target)):
        store(target, j, load(target, j) + factor * load(source, j))


@brief_kernel
def lbfgs_first_loop(
    steps: Array, changes: Array, rho: Array, n_pairs: int, direction: Array, alphas: Array
) -> None:
    """Apply the first loop of L-BFGS to ``direction`` q, which starts as minus the gradient.

    From the newest pair to the oldest, α_k = ρ_k s_k·q and q ← q - α_k y_k. ``n_pairs`` counts the
    pairs that were ever stored. ``alphas``, shaped as ``rho``, receives the α_k.
    """
    n_slots = len(rho)
    for age in range(min(n_pairs, n_slots)):
        k = (n_pairs - 1 - age) % n_slots
        alpha = load(rho, k) * _dot(steps[k], direction)
        store(alphas, k, alpha)
        _add_multiple(direction, 0 - alpha, changes[k])


@brief_kernel
def lbfgs_second_loop(
    steps: Array, changes: Array, rho: Array, n_pairs: int, direction: Array, alphas: Array
) -> None:
    """Turn ``direction`` r, the preconditioned result of the first loop, into the step.

    From the oldest pair to the newest, β = ρ_k y_k·r and r ← r + (α_k - β) s_k.
    """
    n_slots = len(rho)
    for age in range(min(n_pairs, n_slots) - 1, -1, -1):
        k = (n_pairs - 1 - age) % n_slots
        beta = load(rho, k) * _dot(changes[k], direction)
        _add_multiple(direction, load(alphas, k) - beta, steps[k])


@brief_kernel
def store_pair(
    step: Array,
    old_gradient: Array,
    new_gradient: Array,
    is_chosen: Array,
    step_slot: Array,
    change_slot: Array,
    rho_slot: Array,
) -> None:
    """Write s, y and ρ to one slot of the rings. ``rho_slot`` has shape (1, 16).

    In a lane that is not chosen, or that shows no curvature, ρ is 0 and the pair has no effect.
    """
    for j in range(len(step)):
        store(step_slot, j, load(step, j))
        store(change_slot, j, load(new_gradient, j) - load(old_gradient, j))
    store(rho_slot, 0, _dot(step, change_slot))
    for lane in range(len(is_chosen)):
        product = rho_slot[0, lane]
        if is_chosen[lane] and product > _MIN_PAIR_PRODUCT:
            rho_slot[0, lane] = 1 / product
        else:
            rho_slot[0, lane] = 0


@inlined
def _maximum(a: LaneVector, b: LaneVector) -> LaneVector:
    larger: LaneVector = if_positive(a - b, a, b)
    return larger


@inlined
def _largest_coupling(parameters: Array, floor: float) -> LaneVector:
    """Return max(floor, max_j |J_j|), which leaves out the intercept."""
    magnitude: LaneVector = cast(parameters, floor)
    for j in range(len(parameters) - 1):
        magnitude = _maximum(magnitude, absolute(load(parameters, j)))
    return magnitude


@brief_kernel
def measure_step(point: Array, step: Array, gradient: Array, lasso: float, measures: Array) -> None:
    """Write three measures of a step to the rows of ``measures``, of shape (3, 16).

    length     = max_j |step_j|
    lasso_rise = lasso · Σ_couplings (|point_j + step_j| - |point_j|)
    gain       = -step·gradient - lasso_rise
    """
    n_couplings = len(step) - 1
    lasso_rise = cast(measures, 0)
    if lasso:
        for j in range(n_couplings):
            coupling = load(point, j)
            lasso_rise += lasso * (absolute(coupling + load(step, j)) - absolute(coupling))
    length = _maximum(_largest_coupling(step, 0), absolute(load(step, n_couplings)))
    store(measures, 0, length)
    store(measures, 1, lasso_rise)
    store(measures, 2, 0 - _dot(step, gradient) - lasso_rise)


@brief_kernel
def shorten_step(point: Array, step: Array, fraction: Array, trial: Array) -> float:
    """Scale ``step`` in place, write ``point + step`` to ``trial``, and return the largest move.

    The step is first cut so that no coupling moves by more than max(1, max_j |J_j|), and then
    multiplied by ``fraction``, of shape (1, 16), which receives the product of both factors. The
    result is the largest move of any coupling in any lane.
    """
    allowed_move = _largest_coupling(point, 1)
    proposed_move = _largest_coupling(step, 0)
    factor = load(fraction, 0) * allowed_move / _maximum(proposed_move, allowed_move)
    store(fraction, 0, factor)
    for j in range(len(step)):
        store(step, j, load(step, j) * factor)
        store(trial, j, load(point, j) + load(step, j))
    largest_move: float = largest(proposed_move * factor)
    return largest_move


@brief_kernel
def add_ridge(point: Array, ridge: float, free: Array, loss: Array, gradient: Array) -> None:
    """Add ridge / 2 · Σ_j J_j² to the first row of ``loss``, and ridge · J to ``gradient``.

    The gradient is then multiplied by ``free``, which is 0 for a fixed parameter and otherwise 1.
    """
    n_couplings = len(point) - 1
    for j in range(len(point)):
        ridge_slope = load(point, j) * (ridge if j < n_couplings else 0)
        store(loss, 0, load(loss, 0) + 0.5 * ridge_slope * load(point, j))
        store(gradient, j, (load(gradient, j) + ridge_slope) * load(free, j))


@kernel
def cholesky_solve(factors: Array, right: Array) -> None:
    """Solve L Lᵀ x = right[lane] in place, by forward and then backward substitution.

    ``factors``, of shape (n_lanes, size, size), holds each lane's lower triangle L. ``right`` has
    shape (n_lanes, size).
    """
    for lane in range(len(factors)):
        lower = factors[lane]
        x = right[lane]
        for j in range(len(x)):
            total = 0.0
            for k in range(j):
                total += lower[j, k] * x[k]
            x[j] = (x[j] - total) / lower[j, j]
        for j in range(len(x) - 1, -1, -1):
            solved = x[j] / lower[j, j]
            x[j] = solved
            for k in range(j):
                x[k] -= lower[j, k] * solved


@allocating_kernel
def bfgs_update(matrices: Array, steps: Array, changes: Array, lanes: Array) -> None:
    """Make each matrix B map the step s to the change y of the gradient, in the listed ``lanes``.

        B ← B + y yᵀ / (y·s) - (B s)(B s)ᵀ / (s·B s)

    ``matrices`` has shape (16, size, size), and ``steps`` and ``changes`` have shape (16, size).
    """
    size = matrices.shape[1]
    predicted_change = np.empty(size)
    for lane in lanes:
        matrix = matrices[lane]
        step = steps[lane]
        change = changes[lane]
        predicted_curvature = 0.0
        observed_curvature = 0.0
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += matrix[j, k] * step[k]
            predicted_change[j] = total
            predicted_curvature += total * step[j]
            observed_curvature += change[j] * step[j]
        least_curvature = _MIN_CURVATURE_RATIO * predicted_curvature
        if predicted_curvature > 0 and observed_curvature > least_curvature:
            for j in range(size):
                added = change[j] / observed_curvature
                removed = predicted_change[j] / predicted_curvature
                for k in range(size):
                    matrix[j, k] += added * change[k] - removed * predicted_change[k]


@allocating_kernel
def lasso_steps(
    matrices: Array, gradients: Array, points: Array, lasso: float, tol: float, steps: Array
) -> None:
    """Find each lane's step d by coordinate descent, until a sweep moves it by at most ``tol``.

        d = argmin gradient·d + dᵀ B d / 2 + lasso · Σ_couplings |point_j + d_j|

    ``matrices`` holds the B, (16, size, size). The other arrays have shape (16, size), and
    ``steps`` must start as zeros. Each coupling moves as if the intercept followed it to its
    optimum, which centres the inputs and saves most of the sweeps.
    """
    intercept = matrices.shape[1] - 1
    for lane in range(len(matrices)):
        matrix = matrices[lane]
        point = points[lane]
        step = steps[lane]
        slope = gradients[lane].copy()
        input_means = matrix[intercept] / matrix[intercept, intercept]
        for _ in range(_MAX_SWEEPS):
            largest_move = 0.0
            step_length = 0.0
            for j in range(intercept):
                curvature = matrix[j, j] - input_means[j] * matrix[intercept, j]
                if curvature <= 0:
                    continue
                old = point[j] + step[j]
                unpenalised = old - (slope[j] - input_means[j] * slope[intercept]) / curvature
                threshold = lasso / curvature
                new = max(unpenalised - threshold, 0.0) + min(unpenalised + threshold, 0.0)
                if new != old:
                    step[j] = new - point[j]
                    for k in range(intercept + 1):
                        slope[k] += (new - old) * matrix[j, k]
                    largest_move = max(largest_move, abs(new - old))
                step_length = max(step_length, abs(step[j]))
            if largest_move <= max(_RELATIVE_SWEEP_TOL * step_length, tol):
                break
        step[intercept] = -slope[intercept] / matrix[intercept, intercept]
