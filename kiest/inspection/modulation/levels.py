"""Reading the argument ``by``, which divides a recording into levels, and those into parts."""

from collections.abc import Callable, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from kiest.data.time_spans import is_within, merged, read_intervals
from kiest.inspection.modulation.axis import Axis
from kiest.runtime.types import Array

# Time is cut into so many blocks of at least so many steps. More would follow a faster change, but
# leave too few coincidences in each. Fewer than the least leave nothing to measure the scatter by.
_MOST_BLOCKS, _FEWEST_BLOCKS, _SHORTEST_BLOCK = 60, 16, 10
# The classes of intervals end at these: in seconds for spike times, and in steps for a raster.
_SECONDS = np.array([0.005, 0.01, 0.02, 0.04, 0.08, 0.16])
_STEPS = np.array([2, 3, 5, 9, 17, 33])
_MOST_STATES = 200
# Where each trial has its own clock, states on that clock may end this share of a trial late.
_OVERHANG = 0.5


class Levels(NamedTuple):
    """The levels of the ``kind`` "time", "state" or "interval", with the columns that name them.

    ``cells_at`` gives the cell of some places, as part · n_levels + level, or else ``n_cells``. For
    intervals, it gives only the part.
    """

    kind: str
    columns: dict[str, Array]
    n_parts: int
    cells_at: Callable[[Array], Array]

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_parts, len(self.columns["level"])

    @property
    def n_cells(self) -> int:
        return self.shape[0] * self.shape[1]


def read_levels(by: object, axis: Axis, in_seconds: bool) -> Levels:
    """Divide a recording. Intervals are classed ``in_seconds``, or else in steps."""
    duration = axis.elapsed.max() + (axis.subjects is not None)
    n_steps = axis.places[-1] + 1 if axis.subjects is None else duration * _SHORTEST_BLOCK
    n_blocks = int(np.clip(n_steps // _SHORTEST_BLOCK, 1, _MOST_BLOCKS))

    def blocks_at(places: Array) -> Array:
        shares = np.interp(places, axis.places, axis.elapsed) / duration
        return np.asarray(np.minimum(n_blocks * shares, n_blocks - 1), int)

    if isinstance(by, str) and by == "time":
        if n_blocks < _FEWEST_BLOCKS:
            raise ValueError(
                "These series are too short to show a change in time. To compare an early and a "
                "late part, give by a label for each row."
            )
        order = np.argsort(axis.elapsed, kind="stable")
        shares = np.linspace(0, duration, 2 * n_blocks + 1)
        times = np.interp(shares, axis.elapsed[order], axis.clock[order])
        columns = {"level": times[1::2], "start": times[:-1:2], "stop": times[2::2]}
        return Levels("time", columns, 1, blocks_at)

    n_parts = n_blocks
    parts_at: Callable[[Array], Array] = blocks_at
    if (subjects := axis.subjects) is not None:
        n_parts, parts_at = int(subjects.max()) + 1, subjects.__getitem__
    if isinstance(by, str) and by == "interval":
        ends = _SECONDS if in_seconds else axis.step * _STEPS
        starts, stops = np.r_[0 if in_seconds else axis.step, ends], np.r_[ends, np.inf]
        return Levels(
            "interval", {"level": starts, "start": starts, "stop": stops}, n_parts, parts_at
        )
    if isinstance(by, str) or not isinstance(by, Sized) or not len(by):
        raise ValueError(
            "by must be 'time', 'interval', a label for each row or trial, or a mapping from names "
            f"to intervals; got {by!r}."
        )
    states, states_at = _by_intervals(by, axis) if isinstance(by, Mapping) else axis.spread(by)
    if not 2 <= len(states) <= _MOST_STATES:
        raise ValueError(
            f"by must name from 2 to {_MOST_STATES} states; got {len(states):,}. Cut a measurement "
            "into a few ranges, as with pandas.qcut."
        )

    def cells_at(places: Array) -> Array:
        codes = states_at(places)
        return np.where(codes < 0, n_parts * len(states), parts_at(places) * len(states) + codes)

    return Levels("state", {"level": states}, n_parts, cells_at)


def _by_intervals(by: Mapping[object, Any], axis: Axis) -> tuple[Array, Callable[[Array], Array]]:
    if axis.is_cut:
        raise ValueError("Rows were cut out of these data, and their times lost. Use DataFrames.")
    try:
        spans = {name: merged(read_intervals(rows)) for name, rows in by.items()}
    except TypeError as error:
        raise ValueError(
            "Give the intervals in seconds. Dates count from the first row."
        ) from error
    every = np.vstack(list(spans.values()))
    clock = axis.clock
    if axis.in_trial is not None:
        end = axis.in_trial.max()
        latest_stop = end + _OVERHANG * np.ptp(axis.in_trial)
        if every[:, 0].max() <= end and every.max() <= latest_stop:
            clock = axis.in_trial
    first, last = clock.min(), clock.max()
    for name, rows in spans.items():
        if not np.diff(np.clip(rows, first, last)).any():
            raise ValueError(
                f"The intervals of {name!r} lie outside these data, whose time runs from "
                f"{first:g} to {last:g}."
            )
    every = every[np.argsort(every[:, 0])]
    if (every[1:, 0] < np.maximum.accumulate(every[:-1, 1]) - axis.step).any():
        raise ValueError("The intervals of two states overlap. Give each time one state.")

    def states_at(places: Array) -> Array:
        times = np.interp(places, axis.places, clock)
        return np.select(
            [is_within(times, rows) for rows in spans.values()], list(range(len(spans))), -1
        )

    return np.fromiter(spans, object), states_at


def interval_classes(
    spikes: Array, firsts: Array, levels: Levels, step: float
) -> tuple[Array, Array]:
    """Return the time since each spike's predecessor, and its class.

    ``firsts`` are where trials begin. A trial's first spike has no known interval, and gets the
    class after the last, unless the time since that beginning already puts it in the last class.
    """
    stops = levels.columns["stop"]
    beginnings = firsts[np.searchsorted(firsts, spikes, side="right") - 1]
    before = np.r_[-1, spikes][:-1]
    intervals = step * (spikes - np.maximum(before, beginnings))
    classes = np.searchsorted(stops - step / 1000, intervals, side="right")
    return intervals, np.where(
        (before < beginnings) & (classes < len(stops) - 1), len(stops), classes
    )
