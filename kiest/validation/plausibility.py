"""Refusing numbers that could be read as spins, but are something else."""

import numpy as np

from kiest.data.trials import Trials
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.validation.coding import gaps_as_nan
from kiest.validation.containers import RasterInput

# The checks read two samples, each of about this many entries and at least so many rows.
_N_SAMPLED_ENTRIES = 2**16
_MIN_SAMPLED_ROWS = 30

# In fewer rows than this, spike counts could rise throughout by accident.
_MIN_ROWS_FOR_COUNTERS = 20
# A step number rises by 1 in more than this fraction of rows. The rest allows it to start again.
_COUNTER_STEP_FRACTION = 0.7

# Spike counts thin out gradually. A value suggests a code if it lies more than so many levels above
# the next one down, and is too common to be an outlier, both in number and in proportion.
_MAX_STEP_BETWEEN_COUNTS = 2
_MIN_CODE_OCCURRENCES = 10
_MAX_ENTRIES_PER_CODE = 50
# If more of a column than this share is above 0, and half of that is above the usual count, then
# "above 0" loses nearly all that it says.
_MOST_SHARE_ACTIVE = 0.75
_MAX_USUAL_COUNT = 5
_N_VALUES_SHOWN = 8

# Surveys write a gap as one of these, or its negative. It is taken for that if it is so many times
# the size of any other value.
_CODES_FOR_GAPS = 9, 77, 88, 98, 99, 777, 888, 998, 999, 9998, 9999, 99999, 999999
_CODE_BEYOND_THE_REST = 5

_IF_COUNTS = "If they are spike counts, pass binarize=0."


def refuse_code_for_gaps(recordings: RasterInput, extremes: tuple[float, float]) -> None:
    """Refuse a least or a greatest value, such as 999, that stands for a gap."""
    codes = [value for value in extremes if abs(value) in _CODES_FOR_GAPS]
    if not codes:
        return
    rest = 1.0
    for part in recordings.parts:
        for rows in row_chunks(*part.shape):
            values = np.nan_to_num(gaps_as_nan(part.read(rows)).astype(float))
            rest = max(rest, np.abs(values[~np.isin(values, codes)]).max(initial=0))
    code = max(codes, key=abs)
    if abs(code) > _CODE_BEYOND_THE_REST * rest:
        raise ValueError(
            f"The value {code:g} lies far beyond the others, which reach {rest:g}, and is probably "
            f"a code for gaps. Make it NaN, as na_values={code:g} does for a file. If it is a real "
            "value, clip the data, or fit KineticPotts."
        )


def refuse_unlike_counts(recordings: RasterInput, trials: Trials) -> None:
    """Refuse whole numbers above 1 that would be read as spike counts, but are unlike them."""
    longest = max(recordings.parts, key=lambda part: part.shape[0])
    n_rows = max(_N_SAMPLED_ENTRIES // trials.n_spins, _MIN_SAMPLED_ROWS)
    stride = max(1, longest.shape[0] // n_rows)
    first_rows, spaced_rows = (
        gaps_as_nan(longest.read(rows)).astype(float)
        for rows in (slice(n_rows), slice(None, None, stride))
    )
    counters = _counter_columns(np.nan_to_num(first_rows), np.nan_to_num(spaced_rows))
    if len(counters):
        raise ValueError(
            f"Columns {trials.describe(counters)} count upwards, like the numbers of rows or "
            f"trials. Drop them, or move them into an index. {_IF_COUNTS}"
        )
    values = spaced_rows[spaced_rows == spaced_rows]
    if values.max(initial=0) > 1 and _look_like_codes(values):
        shown = ", ".join(f"{value:g}" for value in np.unique(values)[:_N_VALUES_SHOWN])
        raise ValueError(
            f"The values ({shown}) look like codes. Recode them as 1, 0 and NaN, or pass "
            "binarize=threshold. To keep each as a state of its own, fit KineticPotts (--method "
            f"potts). {_IF_COUNTS}"
        )
    for unit, column in enumerate(spaced_rows.T):
        if _look_like_ratings(column[column == column]):
            raise ValueError(
                f"Column {trials.describe([unit])} has values from {np.nanmin(column):g} to "
                f"{np.nanmax(column):g}, like ratings, measurements or labels. Choose a threshold "
                f"with binarize=, or leave the column out. {_IF_COUNTS}"
            )


def _counter_columns(first_rows: Array, spaced_rows: Array) -> Array:
    """Return the indices of the columns that look like the numbers of trials or of steps."""
    if len(first_rows) < _MIN_ROWS_FOR_COUNTERS:
        return np.empty(0, int)
    steps = np.diff(spaced_rows, axis=0)
    keeps_rising = (steps >= 0).all(axis=0) & ((steps > 0).sum(axis=0) > 1)
    rises_by_one = (np.diff(first_rows, axis=0) == 1).mean(axis=0) > _COUNTER_STEP_FRACTION
    return np.flatnonzero(keeps_rising | rises_by_one)


def _look_like_ratings(values: Array) -> bool:
    # Firing rates are counts times a constant, so the values are measured in the common divisor.
    active = values[values > 0].astype(np.int64)
    is_enough = len(active) >= _MIN_CODE_OCCURRENCES
    is_mostly_active = len(active) > _MOST_SHARE_ACTIVE * len(values)
    return (
        is_enough
        and is_mostly_active
        and bool(np.median(active) > _MAX_USUAL_COUNT * np.gcd.reduce(active))
    )


def _look_like_codes(values: Array) -> bool:
    """Test for no zeros at all, or for a common value that is well above the next one down."""
    if values.min() > 0:
        return True
    levels, counts = np.unique(values[values > 0].astype(np.int64), return_counts=True)
    is_isolated = np.diff(levels) // np.gcd.reduce(levels) > _MAX_STEP_BETWEEN_COUNTS
    is_common = counts[1:] >= max(_MIN_CODE_OCCURRENCES, counts.sum() / _MAX_ENTRIES_PER_CODE)
    return bool((is_isolated & is_common).any())
