"""Turning levels, such as prices, into whether each rose from one step to the next."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kiest.validation.coding import gaps_as_nan
from kiest.validation.containers import RasterAdapter, RasterInput, adapt


def rises(levels: object, is_covariate: Callable[[str], bool]) -> Any:
    """Return 1 where a level rose and 0 where it did not. Covariates stay as they are.

    The first step of each trial has nothing before it, and is dropped. A change from or to a gap is
    a gap.
    """
    rasters = RasterInput.of(levels)
    names = range(rasters.n_units) if rasters.names is None else rasters.names
    is_kept = np.array([is_covariate(str(name)) for name in names])

    def of_one(part: RasterAdapter) -> object:
        timeline = part.timeline
        values = gaps_as_nan(part.read(slice(None))).astype(float)
        in_time = np.arange(len(values)) if timeline.order is None else timeline.order
        rows = np.delete(in_time, timeline.starts)
        steps = values[rows] - values[np.delete(np.roll(in_time, 1), timeline.starts)]
        rose = np.where(np.isnan(steps), np.nan, steps > 0)
        return adapt(part.of_rows(rows)).like(np.where(is_kept, values[rows], rose))

    return rasters.map(of_one)
