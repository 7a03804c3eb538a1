"""The linear algebra of one step, for the 16 spins of a block."""

from typing import Any

import numpy as np

from kiest.runtime.jit import brief_kernel, inlined, kernel
from kiest.runtime.lane_math import absolute
from kiest.runtime.lanes import cast, if_positive, largest, load, store
from kiest.runtime.types import Array


@inlined
def _dot(a: Array, b: Array) -> Any:
    total = cast(a, 0)
    for j in range(len(a)):
        total += load(a, j) * load(b, j)
    return total


@inlined
def _add_multiple(target: Array, factor: Any, source: Array) -> None:
    for j in range(len(target)):
        store(target, j, load(target, j) + factor * load(source, j))


@brief_kernel
def unwind(
    steps: Array, changes: Array, rho: Array, count: int, gradient: Array, out: Array
) -> Array:
    """Run the first loop of L-BFGS, over a ring that has seen ``count`` pairs."""
    vector = -gradient
    for age in range(min(count, len(rho))):
        k = (count - 1 - age) % len(rho)
        factor = load(rho, k) * _dot(steps[k], vector)
        store(out, k, factor)
        _add_multiple(vector, 0 - factor, changes[k])
    return vector


@brief_kernel
def rewind(steps: Array, changes: Array, rho: Array, count: int, vector: Array, out: Array) -> None:
    """Run the second loop of L-BFGS, with the factors that ``unwind`` left in ``out``."""
    for age in range(min(count, len(rho)) - 1, -1, -1):
        k = (count - 1 - age) % len(rho)
        _add_multiple(vector, load(out, k) - load(rho, k) * _dot(changes[k], vector), steps[k])


@brief_kernel
def remember(
    step: Array, old: Array, new: Array, lanes: Array, steps: Array, changes: Array, rho: Array
) -> None:
    """Copy a pair into its place in the ring; it has no effect outside the chosen ``lanes``."""
    for j in range(len(step)):
        store(steps, j, load(step, j))
        store(changes, j, load(new, j) - load(old, j))
    store(rho, 0, _dot(step, changes))
    for lane in range(len(lanes)):
        rho[0, lane] = 1 / rho[0, lane] if lanes[lane] and rho[0, lane] > 1e-200 else 0


@inlined
def _larger(a: Any, b: Any) -> Any:
    return if_positive(a - b, a, b)


@inlined
def _largest_coupling(matrix: Array, least: float) -> Any:
    size = cast(matrix, least)
    for j in range(len(matrix) - 1):
        size = _larger(size, absolute(load(matrix, j)))
    return size


@brief_kernel
def gauge(point: Array, step: Array, gradient: Array, lasso: float, out: Array) -> None:
    """Write a step's size, the rise in the lasso penalty, and the first-order gain after that."""
    rise = cast(out, 0)
    for j in range(len(step) - 1 if lasso else 0):
        rise += lasso * (absolute(load(point, j) + load(step, j)) - absolute(load(point, j)))
    store(out, 0, _larger(_largest_coupling(step, 0), absolute(load(step, len(step) - 1))))
    store(out, 1, rise)
    store(out, 2, 0 - _dot(step, gradient) - rise)


@brief_kernel
def shorten(point: Array, step: Array, share: Array, trial: Array) -> float:
    """Scale ``step`` by ``share``, and by more if it would double the largest coupling.

    ``share`` receives the whole factor, and ``trial`` the point that is reached. Returns the
    largest move of a coupling.
    """
    reach, size = _largest_coupling(point, 1), _largest_coupling(step, 0)
    factor = load(share, 0) * reach / _larger(size, reach)
    store(share, 0, factor)
    for j in range(len(step)):
        store(step, j, load(step, j) * factor)
        store(trial, j, load(point, j) + load(step, j))
    return largest(size * factor)


@brief_kernel
def penalise(point: Array, ridge: float, free: Array, loss: Array, gradient: Array) -> None:
    """Add the ridge on the couplings, and keep the gradient of the ``free`` parameters alone."""
    for j in range(len(point)):
        pull = load(point, j) * (ridge if j < len(point) - 1 else 0)
        store(loss, 0, load(loss, 0) + 0.5 * pull * load(point, j))
        store(gradient, j, (load(gradient, j) + pull) * load(free, j))


@kernel
def cholesky_solve(factors: Array, right: Array) -> None:
    """Solve ``L Lᵀ x = right[lane]`` in place, with one lower triangle L for each lane."""
    for lane in range(len(factors)):
        lower, x = factors[lane], right[lane]
        for j in range(len(x)):
            total = 0.0
            for k in range(j):
                total += lower[j, k] * x[k]
            x[j] = (x[j] - total) / lower[j, j]
        for j in range(len(x) - 1, -1, -1):
            value = x[j] = x[j] / lower[j, j]
            for k in range(j):
                x[k] -= lower[j, k] * value


@kernel
def bfgs_update(matrices: Array, steps: Array, changes: Array, lanes: Array) -> None:
    """Make each chosen lane's matrix map its step to its change of gradient."""
    size = matrices.shape[1]
    image = np.empty(size)
    for lane in lanes:
        matrix, step, change = matrices[lane], steps[lane], changes[lane]
        expected = seen = 0.0
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += matrix[j, k] * step[k]
            image[j] = total
            expected += total * step[j]
            seen += change[j] * step[j]
        if expected > 0 and seen > 1e-6 * expected:
            for j in range(size):
                gained, lost = change[j] / seen, image[j] / expected
                for k in range(size):
                    matrix[j, k] += gained * change[k] - lost * image[k]


@kernel
def lasso_steps(
    matrices: Array, gradients: Array, points: Array, lasso: float, accuracy: float, steps: Array
) -> None:
    """Minimise each lane's quadratic model plus the lasso penalty, by coordinate descent.

    The intercept follows every move, which centres the inputs and saves most of the sweeps.
    """
    last = matrices.shape[1] - 1
    for lane in range(len(matrices)):
        matrix, point, step = matrices[lane], points[lane], steps[lane]
        slope = gradients[lane].copy()
        follow = matrix[last] / matrix[last, last]
        for _ in range(2000):
            moved = travelled = 0.0
            for j in range(last):
                bend = matrix[j, j] - follow[j] * matrix[last, j]
                if bend <= 0:
                    continue
                now = point[j] + step[j]
                aim = now - (slope[j] - follow[j] * slope[last]) / bend
                new = max(aim - lasso / bend, 0.0) + min(aim + lasso / bend, 0.0)
                if new != now:
                    step[j] = new - point[j]
                    for k in range(last + 1):
                        slope[k] += (new - now) * matrix[j, k]
                    moved = max(moved, abs(new - now))
                travelled = max(travelled, abs(step[j]))
            if moved <= max(1e-3 * travelled, accuracy):
                break
        step[last] = -slope[last] / matrix[last, last]
