"""Telling spike times from other numbers by how they run."""

import numpy as np

from kiest.runtime.types import Array


def as_train(values: Array) -> Array | None:
    """Return a vector without its padding of NaN or zeros, if what is left rises like times."""
    filled = np.flatnonzero((values == values) & (values != 0))
    train = values[: filled[-1] + 1] if len(filled) else values[:0]
    gaps = np.diff(train.astype(float))
    rises = np.isfinite(train).all() and (gaps >= 0).all() and (gaps == 0).sum() <= len(gaps) / 10
    return train if rises else None


def is_clock(values: Array) -> bool:
    """Test for times in even steps, which label the rows of a raster."""
    gaps = np.diff(values.astype(float))
    return len(gaps) > 3 and np.mean(np.abs(gaps - np.median(gaps)) < 0.1 * np.median(gaps)) > 0.9


def all_trains(vectors: Array | list[Array]) -> list[Array] | None:
    """Return the vectors as spike trains, if every one of them is one."""
    trains = []
    for vector in vectors:
        if (train := as_train(vector)) is None:
            return None
        trains.append(train)
    long = [train for train in trains if len(train) > 3]
    return trains if long and not (len(trains) > 1 and is_clock(trains[0])) else None


def padded_trains(matrix: Array) -> list[Array] | None:
    """Return the rows or the columns of a matrix with one unit's times in each."""
    if matrix.ndim != 2 or matrix.dtype == bool:
        return None
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    return all_trains(wide) or (all_trains(wide.T) if np.isnan(matrix).any() else None)


def is_list_of_spikes(times: Array, ids: Array) -> bool:
    """Test for uneven times that mostly rise, beside a few whole numbers that are not spins."""
    if len(times) < 20 or not (np.isfinite(times).all() and np.isfinite(ids).all()):
        return False
    few = not (ids % 1).any() and len(np.unique(ids)) < len(ids) / 2 and ids.max() > 1
    rises = (np.diff(times.astype(float)) > 0).mean() > 0.7
    return bool(few and rises and not is_clock(times))
