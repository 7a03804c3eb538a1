"""Telling from their spikes whether trials lasted equally long."""

import numpy as np

from kiest.runtime.types import Array


def common_span(spans: Array, counts: Array) -> tuple[float, float] | None:
    """Return the span of all the trials, if each could have lasted that long.

    ``spans`` has each trial's first and last spike, and ``counts`` its number of spikes.
    """
    if not len(spans):
        return None
    starts, stops = spans[np.argsort(spans[:, 0])].T
    follow = len(spans) > 1 and (starts[1:] >= stops[:-1]).all() and (stops > starts).mean() > 0.5
    # At a steady rate, the silence at the two ends of a trial is worth two spikes on average.
    silent = 1 - np.diff(spans)[:, 0] / max(np.ptp(spans), 1e-300)
    if follow or (counts * silent).mean() > 2.5 + 4 * np.sqrt(2 / len(spans)):
        return None
    return float(starts.min()), float(stops.max())
