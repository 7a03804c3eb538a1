"""Marking as missing the bins in which a unit was not observed."""

from collections.abc import Hashable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, csr_array

from kiest.data.time_spans import merged, read_intervals
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.validation.spikes.grids import bin_numbers
from kiest.validation.spikes.trains import SpikeTrains


def unobserved_time(
    trains: SpikeTrains, missing: bool, blanked: ArrayLike | Mapping[Hashable, ArrayLike] | None
) -> list[Array]:
    """Return the intervals in which each unit was not observed, or [] if none is to be marked.

    ``missing`` and ``blanked`` are the arguments of ``bin_spikes``.
    """
    if missing and not trains.observed:
        warn("missing", "missing= has no effect, since no unit has intervals of its own.")
    if blanked is None and not (missing and trains.observed):
        return []
    blanks = _read_blanks(trains, blanked)
    unobserved = []
    for unit in trains:
        intervals = blanks.get(str(unit), np.empty((0, 2)))
        if missing and unit in trains.observed:
            outside = np.r_[-np.inf, merged(trains.observed[unit]).ravel(), np.inf].reshape(-1, 2)
            intervals = np.vstack([intervals, outside[outside[:, 0] < outside[:, 1]]])
        unobserved.append(intervals)
    return unobserved


def _read_blanks(
    trains: SpikeTrains, blanked: ArrayLike | Mapping[Hashable, ArrayLike] | None
) -> dict[str, Array]:
    """Return the blanked intervals of each unit that has any, by the text of its label."""
    if blanked is None:
        return {}
    by_unit = blanked if isinstance(blanked, Mapping) else dict.fromkeys(trains, blanked)
    unknown = set(map(str, by_unit)) - set(map(str, trains))
    if unknown:
        raise ValueError(f"blanked names the unit {unknown.pop()!r}, which is not in the data.")
    return {str(unit): read_intervals(rows) for unit, rows in by_unit.items() if np.size(rows)}


def with_gaps(
    raster: Array | csr_array, unobserved: list[Array], width: float, start: float
) -> Array | csr_array:
    """Put NaN in every bin that overlaps an unobserved interval of its unit."""
    n_bins = raster.shape[0]
    columns = [touched_bins(intervals, width, start, n_bins) for intervals in unobserved]
    gaps = filled_columns(columns, n_bins, np.float32(np.nan))
    if isinstance(raster, np.ndarray):
        return raster + gaps.toarray(order="C")
    return (raster + gaps).tocsr()


def touched_bins(intervals: Array, width: float, start: float, n_bins: int) -> Array:
    """Return the bins that overlap any of some intervals."""
    intervals = np.clip(intervals, start - width, start + (n_bins + 1) * width)
    first_bins = bin_numbers(intervals[:, 0], start, width)
    stop_bins = -bin_numbers(-intervals[:, 1], -start, width)  # This rounds up.
    n_opened = np.bincount(first_bins.clip(0, n_bins).astype(int), minlength=n_bins + 1)
    n_closed = np.bincount(stop_bins.clip(0, n_bins).astype(int), minlength=n_bins + 1)
    return np.flatnonzero(np.cumsum(n_opened - n_closed)[:-1])


def filled_columns(columns: list[Array], n_rows: int, value: np.number) -> csc_array:
    """Return a sparse matrix that has ``value`` in the listed rows of each column."""
    rows = np.concatenate(columns)
    column_starts = np.cumsum([0, *map(len, columns)])
    return csc_array((np.full(len(rows), value), rows, column_starts), (n_rows, len(columns)))
