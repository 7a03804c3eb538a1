"""The fit of a field that varies in time, with the couplings held fixed."""

from kiest.runtime.jit import kernel
from kiest.runtime.lane_math import absolute
from kiest.runtime.lanes import cast, if_positive, largest, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import losses

# A bound on the work for one offset. A step moves it by 1 at most, and tanh saturates long before.
_MAX_NEWTON_STEPS = 200
# Newton's method leaves an error of about the square of its last step, which is then rounding.
_SINGLE_PRECISION_TOL = 1e-4
_DOUBLE_PRECISION_TOL = 1e-8


@kernel
def fit_offsets(fields: Array, ups: Array, downs: Array, precision: float, offsets: Array) -> None:
    """Minimise Σ_rows logistic(field + offset) + precision · offset² / 2 for each time.

    ``fields``, ``ups`` and ``downs`` have shape (n_rows, 16), with equally many consecutive rows
    for each time. ``offsets``, of shape (n_times, 16), holds the start and receives the result.
    """
    rows_per_time = len(fields) // len(offsets)
    tol = _SINGLE_PRECISION_TOL if fields.itemsize == 4 else _DOUBLE_PRECISION_TOL
    for time in range(len(offsets)):
        offset = load(offsets, time)
        max_step = cast(offsets, 1)
        step = cast(offsets, 0)
        for _iteration in range(_MAX_NEWTON_STEPS):
            total_slope = precision * offset
            total_curvature = cast(offsets, precision)
            shift = cast(fields, offset)
            for row in range(time * rows_per_time, (time + 1) * rows_per_time):
                field = load(fields, row) + shift
                _, slope, curvature = losses.logistic(field, load(ups, row), load(downs, row))
                total_slope += cast(offsets, slope)
                total_curvature += cast(offsets, curvature)
            newton_step = total_slope / total_curvature
            # Newton can bounce between two flat tails, so a step that turns back may be only half
            # as long as the one before.
            max_step = if_positive(0 - newton_step * step, 0.5 * absolute(step), max_step)
            longest_step = if_positive(newton_step, max_step, 0 - max_step)
            step = if_positive(absolute(newton_step) - max_step, longest_step, newton_step)
            offset -= step
            if largest(absolute(newton_step)) < tol:
                break
        store(offsets, time, offset)
