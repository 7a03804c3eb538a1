"""Marking as missing the bins that a unit did not observe."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csc_array, issparse

from kiest.data.spikes.grids import bin_numbers
from kiest.data.spikes.trains import (
    SpikeTrains,
)
from kiest.data.time_spans import merged, read_intervals
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array


def unseen_time(trains: SpikeTrains, missing: bool, blanked: Any) -> list[Array]:
    """Return for each unit the intervals that it did not observe, or nothing if none were asked."""
    if missing and not trains.observed:
        warn("missing", "missing= has no effect, since no unit has intervals of its own.")
    if blanked is None and not (missing and trains.observed):
        return []
    if not isinstance(blanked, Mapping):
        blanked = {} if blanked is None else dict.fromkeys(trains, blanked)
    if unknown := set(map(str, blanked)) - set(map(str, trains)):
        raise ValueError(f"blanked names the unit {unknown.pop()!r}, which is not in the data.")
    rows = {str(unit): read_intervals(its) for unit, its in blanked.items() if np.size(its)}
    unseen = [rows.get(str(unit), np.empty((0, 2))) for unit in trains]
    for k, unit in enumerate(trains):
        if missing and unit in trains.observed:
            outside = np.r_[-np.inf, merged(trains.observed[unit]).ravel(), np.inf].reshape(-1, 2)
            unseen[k] = np.vstack([unseen[k], outside[outside[:, 0] < outside[:, 1]]])
    return unseen


def with_gaps(raster: Any, unseen: list[Array], width: float, start: float) -> Any:
    """Put NaN in every bin that overlaps an interval of its unit."""
    n_bins, columns = raster.shape[0], []
    for rows in unseen:
        rows = np.clip(rows, start - width, start + (n_bins + 1) * width)
        ends = bin_numbers(rows[:, 0], start, width), -bin_numbers(-rows[:, 1], -start, width)
        opened, closed = (
            np.bincount(x.clip(0, n_bins).astype(int), minlength=n_bins + 1) for x in ends
        )
        columns.append(np.flatnonzero(np.cumsum(opened - closed)[:-1]))
    indices, starts = np.concatenate(columns), np.cumsum([0, *map(len, columns)])
    gaps = csc_array((np.full(len(indices), np.nan, np.float32), indices, starts), raster.shape)
    return (raster + gaps).tocsr() if issparse(raster) else raster + gaps.toarray(order="C")
