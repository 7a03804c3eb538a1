"""Likelihood ratios for one block of spins: from one pass, and by refitting.

A ratio here is twice the rise in the penalised loss when some couplings are set to zero and the
spin's other parameters are fitted again. For one coupling, its root is the size of a z score.
"""

import numpy as np

from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.types import Array
from kiest.solvers.regression.inference.drop_kernels import add_rises
from kiest.solvers.regression.inference.inverse_hessians import InverseHessians
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers.curvature import LimitedMemory
from kiest.solvers.regression.optimisers.descent import Descent
from kiest.solvers.regression.passes import losses
from kiest.solvers.regression.problem import Settings

_MAX_REFIT_PASSES = 50
# Drops in the log odds are capped here, so that their exponentials stay within single precision.
_MAX_DROP = 30.0

_LANES = np.arange(WIDTH)


def has_quick_ratios(objective: Objective) -> bool:
    """Test for what ``quick_ratios`` needs: a logistic loss, constant fields and no filters."""
    problem = objective.problem
    return (
        objective.counts.loss == losses.LOGISTIC
        and problem.fit_intercept
        and (problem.row_groups is None or problem.has_subjects)
        and problem.design.history is None
    )


def quick_ratios(objective: Objective, point: Array, shares: Array) -> Array:
    """Return 2 Δ / c for each binary input, which is close to its likelihood ratio.

    On the 0/1 scale, dropping a coupling J mostly changes the rows in which its source is active.
    The other parameters make up for all but a share c of it. Δ is the exact rise in the penalised
    loss of those rows when J falls by c J, which lowers their log odds by 4 c J.

    ``point`` is the optimum, (size, 16). ``shares`` holds c, and has the shape of the result,
    (n_binary_inputs, 16).
    """
    lookup = objective.lookup
    couplings = point[lookup.n_real : -1]
    drops = np.clip(4 * shares * couplings, -_MAX_DROP, _MAX_DROP)
    lane_drops = to_lanes(drops.T, objective.dtype)
    odds_ratios = to_lanes(np.exp(-drops.T), objective.dtype)

    # At the optimum the first-order terms of the ridge and the rows cancel, so both are left out.
    rises = objective.ridge * (drops / 4) ** 2 / 2
    for rows, fields in objective.fields(point):
        starts, tokens = lookup.sparse_tokens(rows)
        ups = objective.counts.first[rows]
        downs = objective.counts.second[rows]
        chunk_rises = lane_zeros(len(drops), objective.dtype)
        add_rises(starts, tokens, fields, ups, downs, lane_drops, odds_ratios, chunk_rises)
        rises += chunk_rises
    ratios: Array = np.maximum(2 * rises / shares, 0)
    return ratios


def refitted_ratios(
    objective: Objective,
    point: Array,
    best_loss: Array,
    inverse: InverseHessians,
    spins: Array,
    dropped: Array,
    z_tol: float,
) -> Array:
    """Refit 16 ``spins`` of a block, which may repeat, with some couplings at zero. Return ratios.

    ``point`` is the optimum and ``best_loss`` the loss there. ``inverse`` has the inverse
    Hessians at that point. ``dropped``, of shape (n_dropped, 16), holds the couplings' indices.
    The refit ends when its next step would change z by less than about ``z_tol``.
    """
    objective = objective.with_lanes(spins)
    inverse = inverse.with_lanes(objective, spins)
    point = np.ascontiguousarray(point[:, spins])
    best_loss = best_loss[spins]
    unit_vectors = np.zeros((len(dropped), len(point), WIDTH))
    unit_vectors[np.arange(len(dropped))[:, None], dropped, _LANES] = 1
    responses = _responses(unit_vectors, dropped, inverse, objective.free)

    def zero_dropped(vector: Array) -> Array:
        """Set the dropped entries to zero, and move the others as the quadratic model says."""
        correction = np.einsum("lkj,kl->jl", responses, vector[dropped, _LANES])
        constrained = np.ascontiguousarray(vector - correction)
        constrained[dropped, _LANES] = 0
        return constrained

    objective.free = objective.free * (1 - unit_vectors.sum(axis=0))
    descent = Descent(objective, zero_dropped(point), Settings(objective.ridge))
    descent.model = LimitedMemory(
        lambda gradient: zero_dropped(inverse.solve(gradient)), len(point)
    )
    for _ in range(_MAX_REFIT_PASSES):
        step = descent.propose()
        gain = descent.measure(step).gain
        # The step would lower z² by its gain, and so z by gain / (2 z). The 1 allows for z near 0.
        rough_z = np.sqrt(1 + 2 * np.abs(descent.loss - best_loss))
        is_moving = gain > 2 * z_tol * rough_z
        if not is_moving.any():
            break
        descent.advance(step, gain, is_moving)

    # A lane that has converged is credited with its last step, which would save half of its gain.
    final_loss = descent.loss - gain / 2 * ~is_moving
    ratios: Array = 2 * (final_loss - best_loss)
    return ratios


def _responses(unit_vectors: Array, dropped: Array, inverse: InverseHessians, free: Array) -> Array:
    """Return how far every parameter follows each dropped one, of shape (16, n_dropped, size).

    For the inverse Hessian V and the dropped indices d, that is (V_dd)⁻¹ V_d. ``unit_vectors`` has
    a 1 at each of those indices, and the shape (n_dropped, size, 16).
    """
    # A parameter that is fixed anyway gets a row of the identity, which keeps V_dd invertible.
    inverse_rows = np.array([inverse.rows(indices) for indices in dropped])
    inverse_rows += unit_vectors * (1 - free)
    inverse_rows = inverse_rows.transpose(2, 0, 1)
    among_dropped = np.take_along_axis(inverse_rows, dropped.T[:, None], 2)
    return np.linalg.solve(among_dropped, inverse_rows)
