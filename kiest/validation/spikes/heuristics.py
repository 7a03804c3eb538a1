"""Telling spike times from other numbers by how their values run.

The thresholds are judgements. Looser ones would take more rasters for spike times, and stricter
ones would leave more files of spike times to be explained with options.
"""

import numpy as np

from kiest.runtime.types import Array

# Rounding can give two spikes the same time, but a row of spins or counts repeats all the time.
_MIN_STEPS_PER_REPEAT = 10
_MIN_TRAIN_LENGTH = 4  # Fewer numbers often rise by accident.

# A clock has nearly all its steps close to the median step, which allows for rounded times and
# for a few breaks between trials.
_MIN_CLOCK_STEPS = 4
_CLOCK_TOLERANCE = 0.1
_MIN_REGULAR_SHARE = 0.9

_MIN_SPIKE_LIST_LENGTH = 20  # A shorter list says too little about how its values run.
# The times in a list fall wherever the next unit or trial starts, so not every step need rise.
_MIN_RISING_SHARE = 0.7


def as_train(values: Array) -> Array | None:
    """Return a vector without its trailing NaN or zeros, if what is left rises like times."""
    is_not_nan = values == values
    filled = np.flatnonzero(is_not_nan & (values != 0))
    train = values[: filled[-1] + 1] if len(filled) else values[:0]
    steps = np.diff(train.astype(float))
    if not (np.isfinite(train).all() and (steps >= 0).all()):
        return None
    n_repeats = (steps == 0).sum()
    return train if n_repeats <= len(steps) / _MIN_STEPS_PER_REPEAT else None


def holds_only_spins(values: Array) -> bool:
    """Test for more than a few values, all of which are 0, 1, -1 or gaps."""
    values = values[values == values]
    return values.size > _MIN_TRAIN_LENGTH and bool(np.isin(values, (-1, 0, 1)).all())


def is_clock(values: Array) -> bool:
    """Test for times in even steps, which label the rows of a raster."""
    steps = np.diff(values.astype(float))
    if len(steps) < _MIN_CLOCK_STEPS:
        return False
    median_step = np.median(steps)
    is_regular = np.abs(steps - median_step) < _CLOCK_TOLERANCE * median_step
    return bool(is_regular.mean() > _MIN_REGULAR_SHARE)


def as_trains(vectors: Array | list[Array]) -> list[Array] | None:
    """Return the vectors as spike trains, if every one of them is one."""
    trains = []
    for vector in vectors:
        train = as_train(vector)
        if train is None:
            return None
        trains.append(train)
    if all(len(train) < _MIN_TRAIN_LENGTH for train in trains):
        return None
    starts_with_clock = len(trains) > 1 and is_clock(trains[0])
    return None if starts_with_clock else trains


def as_padded_trains(matrix: Array) -> list[Array] | None:
    """Return the rows or the columns of a matrix, if each holds one unit's padded times.

    The times are expected along the longer axis. The other is tried only if NaN shows padding.
    """
    if matrix.ndim != 2 or matrix.dtype == bool:
        return None
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    trains = as_trains(wide)
    if trains is None and np.isnan(matrix).any():
        return as_trains(wide.T)
    return trains


def is_spike_list(first: Array, second: Array) -> bool:
    """Test whether two columns hold the time and the unit of each spike, in either order."""
    return _are_times_and_ids(first, second) or _are_times_and_ids(second, first)


def _are_times_and_ids(times: Array, ids: Array) -> bool:
    """Test for uneven times that mostly rise, beside a few whole numbers that are not spins."""
    if len(times) < _MIN_SPIKE_LIST_LENGTH:
        return False
    if not (np.isfinite(times).all() and np.isfinite(ids).all()):
        return False
    are_ids = not (ids % 1).any() and len(np.unique(ids)) < len(ids) / 2 and ids.max() > 1
    rising_share = (np.diff(times.astype(float)) > 0).mean()
    return bool(are_ids and rising_share > _MIN_RISING_SHARE and not is_clock(times))
