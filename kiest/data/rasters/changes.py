"""Turning levels, such as prices, into whether each rose from one step to the next."""

import numpy as np

from kiest.data.rasters.coding import gaps_as_nan
from kiest.data.rasters.containers import adapt
from kiest.data.rasters.containers.base import RasterAdapter
from kiest.runtime.types import Array


def rises(levels: RasterAdapter, is_level: Array) -> tuple[object, Array]:
    """Return 1 where a level rose and 0 where it did not, and the rows that are kept.

    The first step of each trial has nothing before it, and is dropped. A change from or to a gap is
    a gap. Only the columns that ``is_level`` flags are changed.
    """
    timeline = levels.timeline
    values = gaps_as_nan(levels.read(slice(None))).astype(float)
    in_time = np.arange(len(values)) if timeline.order is None else timeline.order
    has_past = np.ones(len(values), bool)
    has_past[timeline.starts] = False
    rows = in_time[has_past]
    earlier_rows = np.roll(in_time, 1)[has_past]
    steps = values[rows] - values[earlier_rows]
    rose = np.where(np.isnan(steps), np.nan, steps > 0)
    return adapt(levels.of_rows(rows)).like(np.where(is_level, rose, values[rows])), rows
