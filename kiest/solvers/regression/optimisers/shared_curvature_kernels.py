"""The two halves of the change of variables that takes the intercept out of a Hessian.

``mean`` and ``scale`` have a row for each input. Each has 16 columns, or one that serves all the
lanes, and ``scale`` may also be a single entry. ``free`` has shape (size, 16).
"""

from kiest.runtime.helpers import inlined
from kiest.runtime.jit import brief_kernel
from kiest.runtime.lanes import cast, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.lane_vector import LaneVector


@inlined
def _load_broadcast(values: Array, j: int) -> LaneVector:
    """Return row j as lanes, from an array that may have one column, or one entry, for all."""
    if values.shape[1] == 1:
        repeated: LaneVector = cast(values, values[j % len(values), 0])
        return repeated
    row: LaneVector = load(values, j)
    return row


@brief_kernel
def centre_gradient(
    gradient: Array, mean: Array, scale: Array, free: Array, centred: Array
) -> None:
    """Write (gradient_j - mean_j · gradient_intercept) · scale_j for each free coupling j."""
    n_inputs = len(gradient) - 1
    for j in range(n_inputs):
        slope = load(gradient, j) - _load_broadcast(mean, j) * load(gradient, n_inputs)
        store(centred, j, slope * _load_broadcast(scale, j) * load(free, j))


@brief_kernel
def uncentre_step(
    couplings: Array, centred_intercept: Array, mean: Array, scale: Array, free: Array, step: Array
) -> None:
    """Write the step, (size, 16), from ``couplings`` (n_inputs, 16) and one intercept a lane.

    step_j         = couplings_j · scale_j
    step_intercept = centred_intercept - Σ_j mean_j · step_j
    """
    n_inputs = len(couplings)
    intercept = load(centred_intercept, 0)
    for j in range(n_inputs):
        store(step, j, load(couplings, j) * _load_broadcast(scale, j) * load(free, j))
        intercept -= _load_broadcast(mean, j) * load(step, j)
    store(step, n_inputs, intercept * load(free, n_inputs))
