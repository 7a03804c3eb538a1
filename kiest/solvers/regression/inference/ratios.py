"""Likelihood ratios for one block of spins: from one pass, and by refitting."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.types import Array
from kiest.solvers.regression.inference.drop_kernels import add_rises
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers.curvature import LimitedMemory
from kiest.solvers.regression.optimisers.newton import Descent
from kiest.solvers.regression.passes import losses
from kiest.solvers.regression.problem import Settings

_MOST_PASSES = 50
_Z_ACCURACY = 2e-3
_LARGEST_DROP = 30.0
_LANES = np.arange(WIDTH)


def has_quick_ratios(objective: Objective) -> bool:
    """Test for a logistic loss with one free intercept."""
    problem = objective.problem
    is_plain = objective.counts.loss == losses.LOGISTIC and not problem.n_times
    return is_plain and problem.fit_intercept and problem.design.history is None


def quick_ratios(objective: Objective, point: Array, shares: Array) -> Array:
    """Return 2 Δ / c for each binary input, which is close to its likelihood ratio.

    Dropping a coupling w mostly changes the rows in which its source is active. The others take up
    all but a share c of it, and Δ is the exact rise in the loss of those rows when w falls by c w.
    """
    lookup, dtype, (_, ups, downs, _) = objective.lookup, objective.dtype, objective.counts
    drops = np.clip(4 * shares * point[lookup.n_real : -1], -_LARGEST_DROP, _LARGEST_DROP)
    rises = objective.ridge * (drops / 4) ** 2 / 2
    effects = to_lanes(drops.T, dtype), to_lanes(np.exp(-drops.T), dtype)
    for rows, fields in objective.fields(point):
        part = lane_zeros(len(drops), dtype)
        add_rises(*lookup.active_in(rows), fields, ups[rows], downs[rows], *effects, part)
        rises += part
    return np.maximum(2 * rises / shares, 0)


def refitted_ratios(
    objective: Objective, point: Array, best: Array, solve: Callable[[Array], Array], held: Array
) -> Array:
    """Return twice the loss above ``best`` with some couplings at zero, and the rest fitted again.

    ``held`` has the places of those couplings, in a column for each lane. ``solve`` applies the
    inverse Hessians, which say where to start.
    """
    units: Any = np.zeros((len(held), *point.shape))
    units[np.arange(len(held))[:, None], held, _LANES] = 1
    columns = np.array([solve(unit) + unit * (1 - objective.free) for unit in units]).transpose(
        2, 0, 1
    )
    follow = np.linalg.solve(np.take_along_axis(columns, held.T[:, None], 2), columns)
    free, objective.free = objective.free, objective.free * (1 - units.sum(axis=0))

    def without(vector: Array) -> Array:
        vector = np.ascontiguousarray(
            vector - np.einsum("lkj,kl->jl", follow, vector[held, _LANES])
        )
        vector[held, _LANES] = 0
        return vector

    descent = Descent(objective, without(point), Settings(objective.ridge))
    descent.model = LimitedMemory(lambda gradient: without(solve(gradient)), len(point))
    for _ in range(_MOST_PASSES):
        gain = descent.gauge(step := descent.propose())[2]
        moving = gain > 2 * _Z_ACCURACY * np.sqrt(1 + 2 * np.abs(descent.loss - best))
        if not moving.any():
            break
        descent.advance(step, gain, moving)
    objective.free = free
    return 2 * (descent.loss - gain / 2 * ~moving - best)
