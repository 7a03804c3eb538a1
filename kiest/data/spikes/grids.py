"""The edges of bins, and the bin of a time."""

from typing import Any

import numpy as np

from kiest.data.spikes.observed import observed_spans
from kiest.data.spikes.trains import (
    SpikeTrains,
)
from kiest.data.time_spans import in_seconds
from kiest.runtime.arguments import check_number
from kiest.runtime.types import Array


def bin_grids(
    trains: SpikeTrains, bin_width: Any, start: Any, stop: Any, intervals: Any
) -> tuple[float, list[tuple[float, int]], bool]:
    """Return the width, the grid of each stretch, and whether the stretches are trials."""
    check_number("bin_width", width := in_seconds(bin_width), above=True)
    spans, are_trials = observed_spans(trains, start, stop, intervals)
    return float(width), [bin_grid(trains, float(width), *span) for span in spans], are_trials


def bin_numbers(times: Any, start: Any, width: float) -> Array:
    """Return the bin of each time; one within rounding error of an edge is on it."""
    exact = np.asarray(times, float)
    slack = 4 * np.spacing(np.maximum(np.abs(exact), abs(start)))
    if np.asarray(times).dtype == np.float32:
        slack += np.spacing(np.abs(times)) / 2
    return np.floor((exact - start + np.minimum(slack, width / 100)) / width)


def whole_bins(first: float, last: float, bin_width: Any, round_start: bool) -> tuple[float, float]:
    """Return the edges of the fewest bins that hold two times."""
    check_number("bin_width", width := in_seconds(bin_width), above=True)
    start = float(bin_numbers(first, 0, width) * width) if round_start else first
    return start, start + (float(bin_numbers(last, start, width)) + 1) * width


def bin_grid(trains: SpikeTrains, width: float, start: Any, stop: Any) -> tuple[float, int]:
    """Return the first edge and the number of bins."""
    start = float(bin_numbers(trains.span()[0], 0, width) * width if start is None else start)
    end = trains.span()[1] if stop is None else stop
    return start, max(int(bin_numbers(end, start, width)) + (stop is None), 0)
