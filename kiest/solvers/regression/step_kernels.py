"""The linear algebra of one step, for the 16 spins of a block."""

from typing import Any

import numpy as np

from kiest.runtime.jit import inlined, kernel
from kiest.runtime.lane_math import absolute
from kiest.runtime.lanes import cast, if_positive, load, store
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


@kernel
def unwind(steps: Array, changes: Array, rho: Array, count: int, vector: Array, out: Array) -> None:
    """Run the first loop of L-BFGS on ``vector``, over a ring that has seen ``count`` pairs."""
    for age in range(min(count, len(rho))):
        k = (count - 1 - age) % len(rho)
        factor = load(rho, k) * _dot(steps[k], vector)
        store(out, k, factor)
        _add_multiple(vector, 0 - factor, changes[k])


@kernel
def rewind(steps: Array, changes: Array, rho: Array, count: int, vector: Array, out: Array) -> None:
    """Run the second loop of L-BFGS, with the factors that ``unwind`` left in ``out``."""
    for age in range(min(count, len(rho)) - 1, -1, -1):
        k = (count - 1 - age) % len(rho)
        _add_multiple(vector, load(out, k) - load(rho, k) * _dot(changes[k], vector), steps[k])


@kernel
def largest_entries(matrix: Array, out: Array) -> None:
    """Write each lane's largest absolute value among the couplings, then among all parameters."""
    size = cast(out, 0)
    for j in range(len(matrix)):
        store(out, 0, size)
        entry = absolute(load(matrix, j))
        size = if_positive(size - entry, size, entry)
    store(out, 1, size)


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
