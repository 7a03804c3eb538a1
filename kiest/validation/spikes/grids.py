"""The edges of bins, and the bin of a time."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.time_spans import Time, read_duration
from kiest.runtime.types import Array
from kiest.validation.spikes.observed import observed_spans
from kiest.validation.spikes.trains import SpikeTrains

# A time counts as being on an edge if it is within so many roundings of a float64 before it,
_ROUNDINGS = 4
# but never if it is further away than this share of a bin.
MOST_SLACK = 1 / 100


class Grid(NamedTuple):
    """The bins of one stretch of time."""

    start: float
    n_bins: int


def bin_grids(
    trains: SpikeTrains,
    bin_width: Time,
    start: Time | None,
    stop: Time | None,
    intervals: ArrayLike | None,
) -> tuple[float, list[Grid], bool]:
    """Return the width, the grid of each observed stretch, and whether the stretches are trials."""
    width = read_duration("bin_width", bin_width)
    enclose = partial(whole_bins, width=width, round_start=True)
    spans, are_trials = observed_spans(trains, start, stop, intervals, enclose)
    return width, [bin_grid(trains, width, *span) for span in spans], are_trials


def bin_grid(trains: SpikeTrains, width: float, start: float | None, stop: float | None) -> Grid:
    """Return the whole bins from ``start`` to ``stop``. An open end takes in every spike."""
    if start is None:
        start = float(bin_numbers(trains.span()[0], 0, width) * width)
    if stop is None:
        n_bins = int(bin_numbers(trains.span()[1], start, width)) + 1
    else:
        n_bins = int(bin_numbers(stop, start, width))
    return Grid(float(start), max(n_bins, 0))


def bin_numbers(times: ArrayLike, start: float | Array, width: float) -> Array:
    """Return floor((times - start) / width), with a time just before an edge put on that edge.

    Otherwise rounding would decide the bin: 0.3 / 0.1 is just below 3.
    """
    given = np.asarray(times)
    exact = np.asarray(times, float)
    slack = _ROUNDINGS * np.spacing(np.maximum(np.abs(exact), np.abs(start)))
    if given.dtype == np.float32:
        slack += np.spacing(np.abs(given)) / 2
    bins: Array = np.floor((exact - start + np.minimum(slack, MOST_SLACK * width)) / width)
    return bins


def whole_bins(first: float, last: float, width: float, round_start: bool) -> tuple[float, float]:
    """Return the start and the stop of the fewest bins that hold two times.

    They start at ``first``, or with ``round_start`` at a multiple of ``width``.
    """
    start = float(bin_numbers(first, 0, width) * width) if round_start else first
    n_bins = float(bin_numbers(last, start, width)) + 1
    return start, start + n_bins * width
