"""The kernels for rows that come in groups, such as times or subjects, with an offset for each."""

from kiest.runtime.jit import kernel
from kiest.runtime.lane_math import absolute
from kiest.runtime.lanes import cast, if_positive, largest, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import losses

# A bound on the work for one offset. A step moves it by 1 at most, and tanh saturates long before.
_MAX_NEWTON_STEPS = 200
# Newton's method leaves an error of about the square of its last step, which is then rounding.
_SINGLE_PRECISION_TOL = 1e-3
_DOUBLE_PRECISION_TOL = 1e-8
# The loss of flips gives its expected curvature, with which the error is only a share of the step.
_FLIP_TOL_SHARE = 0.03
# In a very short group the correction of the bias is at most doubled, since it is mostly noise.
_LEAST_SHARE_LEFT = 0.5


@kernel
def fit_offsets(
    fields: Array,
    loss_code: int,
    first_counts: Array,
    second_counts: Array,
    rate: Array,
    bounds: Array,
    precision: float,
    is_free: Array,
    offsets: Array,
) -> None:
    """Minimise Σ_rows loss(field + offset) + precision · offset² / 2 for each group of rows.

    ``fields`` has shape (n_rows, 16). The loss and its arguments are
    as in ``Counts``. Group g has the rows from ``bounds[g]`` up to ``bounds[g + 1]``. ``offsets``,
    of shape (n_groups, 16), holds the start and receives the result. It stays 0 in the lanes in
    which the one row of ``is_free`` is 0.
    """
    tol = _SINGLE_PRECISION_TOL if fields.itemsize == 4 else _DOUBLE_PRECISION_TOL
    if loss_code == losses.FLIP:
        tol *= _FLIP_TOL_SHARE
    for group in range(len(offsets)):
        rows = range(bounds[group], bounds[group + 1])
        offset = load(offsets, group)
        max_step = cast(offsets, 1)
        step = cast(offsets, 0)
        for _iteration in range(_MAX_NEWTON_STEPS):
            total_slope = precision * offset
            total_curvature = cast(offsets, precision)
            shift = cast(fields, offset)
            for row in rows:
                field = load(fields, row) + shift
                first = load(first_counts, row)
                second = load(second_counts, row)
                if loss_code == losses.FLIP:
                    _, slope, curvature = losses.flip(field, first, second, load(rate, 0))
                else:
                    _, slope, curvature = losses.logistic(field, first, second)
                total_slope += cast(offsets, slope)
                total_curvature += cast(offsets, curvature)
            newton_step = load(is_free, 0) * total_slope / total_curvature
            # Newton can bounce between two flat tails, so a step that turns back may be only half
            # as long as the one before.
            max_step = if_positive(0 - newton_step * step, 0.5 * absolute(step), max_step)
            longest_step = if_positive(newton_step, max_step, 0 - max_step)
            step = if_positive(absolute(newton_step) - max_step, longest_step, newton_step)
            offset -= step
            if largest(absolute(newton_step)) < tol:
                break
        store(offsets, group, offset)


@kernel
def add_offsets(offsets: Array, bounds: Array, fields: Array) -> None:
    """Add each group's offset to the ``fields`` of its rows, in place."""
    for group in range(len(offsets)):
        shift = cast(fields, load(offsets, group))
        for row in range(bounds[group], bounds[group + 1]):
            store(fields, row, load(fields, row) + shift)


@kernel
def write_unbiased_slopes(
    slopes: Array, curvatures: Array, bounds: Array, n_back: int, unbiased: Array
) -> None:
    """Write slope(t) + curvature(t) · Σ_k slope(t - k) / Σ_group curvature, for k up to ``n_back``.

    All three arrays have shape (n_rows, 16), and the sums stay within the groups of ``bounds``. The
    slopes of a group of n rows add up to zero, which takes a share n_back / n off the second term.
    That share is put back.
    """
    for group in range(len(bounds) - 1):
        start = bounds[group]
        stop = bounds[group + 1]
        total_curvature = cast(slopes, 1e-30)  # This keeps the quotient finite.
        for row in range(start, stop):
            total_curvature += load(curvatures, row)
        share_left = max(1 - n_back / max(stop - start, 1), _LEAST_SHARE_LEFT)
        inverse_total = cast(slopes, 1 / share_left) / total_curvature
        for row in range(start, stop):
            earlier_slopes = cast(slopes, 0)
            for earlier in range(max(row - n_back, start), row):
                earlier_slopes += load(slopes, earlier)
            correction = load(curvatures, row) * inverse_total * earlier_slopes
            store(unbiased, row, load(slopes, row) + correction)
