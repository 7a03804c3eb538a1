"""The rule by which the default solver stops each spin."""

from kiest.runtime.jit import brief_kernel
from kiest.runtime.lanes import WIDTH
from kiest.runtime.types import Array
from kiest.solvers.regression.problem import Stop

# The error after a step is its length times the ratio by which steps shrink. That ratio is known
# only from the last two steps, so it gets a margin and a floor. Larger values cost more passes.
_ERROR_RATIO_MARGIN = 3.0
_MIN_ERROR_RATIO = 0.3
# A model of the curvature that has needed more passes than this counts as poor.
MAX_PASSES_OF_GOOD_MODEL = 6
# A long step that gains next to nothing means that the loss is flat, with no finite optimum.
# gain / length² is the curvature along the step. Larger limits give up on a weak optimum sooner.
_FLAT_GAIN = 1e-7
_FLAT_CURVATURE = 1e-5


@brief_kernel
def update_stops(
    lengths: Array,
    gains: Array,
    previous_lengths: Array,
    model_age: int,
    tol: float,
    error_ratios: Array,
    stop: Array,
) -> int:
    """Write why each lane may stop, or MAX_ITER if it may not, and return how many may not.

    All arrays have one entry for each lane. ``lengths`` and ``gains`` describe the proposed step,
    and ``previous_lengths`` the one before, with 0 if it is of no use. ``model_age`` counts the
    passes since the model of the curvature was new. ``error_ratios`` is updated in place.

    A lane that has converged still takes the proposed step, so the test is on the error after it.
    """
    n_moving = 0
    for lane in range(WIDTH):
        length = lengths[lane]
        if previous_lengths[lane] > 0:
            ratio = _ERROR_RATIO_MARGIN * length / previous_lengths[lane]
            error_ratios[lane] = min(max(ratio, _MIN_ERROR_RATIO), 1)
        if model_age > MAX_PASSES_OF_GOOD_MODEL:
            # A poor model underestimates how far the optimum is.
            error_ratio = model_age / MAX_PASSES_OF_GOOD_MODEL
        else:
            error_ratio = error_ratios[lane]

        if length * error_ratio < tol:
            stop[lane] = Stop.CONVERGED
        elif abs(gains[lane]) < min(_FLAT_GAIN, _FLAT_CURVATURE * length**2):
            stop[lane] = Stop.UNBOUNDED
        else:
            stop[lane] = Stop.MAX_ITER
            n_moving += 1
    return n_moving
