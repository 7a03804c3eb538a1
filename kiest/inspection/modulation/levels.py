"""Reading the argument ``by``, which divides a recording into levels, and those into parts."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from kiest.data.joins import in_order_of
from kiest.data.spike_bins import SpikeBins
from kiest.data.time_spans import is_within, merged, read_intervals
from kiest.data.trials import Trials
from kiest.runtime.extras import require
from kiest.runtime.types import Array

# Time is cut into so many blocks of at least so many steps. More would follow a faster change, but
# leave too few coincidences in each. Fewer than the least leave nothing to measure the scatter by.
_MOST_BLOCKS, _FEWEST_BLOCKS, _SHORTEST_BLOCK = 60, 16, 10
# The classes of intervals end at these: in seconds for spike times, and in steps for a raster.
_SECONDS = np.array([0.005, 0.01, 0.02, 0.04, 0.08, 0.16])
_STEPS = np.array([2, 3, 5, 9, 17, 33])
_MOST_STATES = 200


class Axis(NamedTuple):
    """The time of a recording, at some ``places``, which are rows or bins. It is linear between.

    Attributes
    ----------
    elapsed, clock
        The observed time so far, and the time as the user tells it.
    step
        The clock's time from one place to the next.
    subjects
        The subject at each place, or None.
    spread
        Turns a value for each of the user's rows or trials into a function of the place.
    """

    places: Array
    elapsed: Array
    clock: Array
    step: float
    subjects: Array | None
    spread: Callable[[Any], tuple[Array, Callable[[Array], Array]]]

    @classmethod
    def of_rows(cls, trials: Trials, bin_width: float | None) -> "Axis":
        rows, step = trials.rows, trials.rows.bin_width or bin_width or 1
        places = np.arange(len(rows))
        elapsed = places if trials.dwell is None else np.r_[0, np.cumsum(trials.dwell)]
        clock = step * elapsed
        if (
            rows.layout == "recording"
            and len(rows.labels) == 1
            and rows.labels[0].dtype.kind in "if"
        ):
            labels = rows.in_time_order(rows.labels[0])
            if (np.diff(labels) > 0).all():
                clock = labels * (step if labels.dtype.kind == "i" else 1)
        subjects = rows.subjects or trials.pooled_subjects
        of_row = None if subjects is None or len(subjects) < 2 else subjects.of_row
        if of_row is not None:  # Each subject's time starts again.
            firsts = np.maximum.accumulate(places * np.r_[True, np.diff(of_row) != 0])
            elapsed = elapsed - elapsed[firsts]
            clock = step * elapsed

        def spread(by: Any) -> tuple[Array, Callable[[Array], Array]]:
            states, codes = _factorised(in_order_of(by, rows.labels, "by"))
            return states, rows.per_row(codes, "by").__getitem__

        return cls(places, elapsed, clock, step, of_row, spread)

    @classmethod
    def of_bins(cls, spikes: SpikeBins) -> "Axis":
        ends = np.cumsum(spikes.lengths)
        elapsed = np.column_stack([ends - spikes.lengths, ends]).ravel()
        clock = spikes.width * elapsed
        starts, trials = spikes.origins or (clock[::2], np.arange(len(ends)))
        on_their_clock = (starts[:, None] + spikes.width * np.outer(spikes.lengths, [0, 1])).ravel()
        if (np.diff(on_their_clock) >= -spikes.width).all():
            clock = on_their_clock

        def spread(by: Any) -> tuple[Array, Callable[[Array], Array]]:
            if spikes.raster is not None:
                states, of_row = cls.of_rows(spikes.raster, None).spread(by)
                return states, lambda bins: of_row(np.interp(bins, places, elapsed).astype(int))
            states, codes = _factorised(by)
            if len(codes) not in (len(ends), trials[-1] + 1):
                raise ValueError(
                    f"by needs a label for each of the {trials[-1] + 1:,} trials; got "
                    f"{len(codes):,}. For states in one recording, map their names to intervals."
                )
            of_span = codes if len(codes) == len(ends) else codes[trials]
            return states, lambda bins: of_span[np.searchsorted(places[1::2], bins, side="right")]

        places = spikes.spans.ravel()
        return cls(places, elapsed, clock, spikes.width, None, spread)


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
    if isinstance(by, str) or not np.iterable(by):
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


def _factorised(labels: object) -> tuple[Array, Array]:
    """Return the states in their order, and the code of each label. A missing label has -1."""
    if np.ndim(labels) != 1:  # type: ignore[arg-type]
        raise ValueError("by needs one label for each row or trial, in one dimension.")
    codes, states = require("pandas", "io").Series(labels).factorize(sort=True)
    return np.asarray(states), codes


def _by_intervals(by: Mapping[object, Any], axis: Axis) -> tuple[Array, Callable[[Array], Array]]:
    spans = {
        name: merged(read_intervals(np.atleast_2d(x) if np.ndim(x) == 1 and len(x) == 2 else x))
        for name, x in by.items()
    }
    first, last = axis.clock.min(), axis.clock.max()
    for name, rows in spans.items():
        if not np.diff(np.clip(rows, first, last)).any():
            raise ValueError(
                f"The intervals of {name!r} lie outside these data, whose time runs from "
                f"{first:g} to {last:g}."
            )
    every = np.vstack(list(spans.values()))
    every = every[np.argsort(every[:, 0])]
    if (every[1:, 0] < np.maximum.accumulate(every[:-1, 1]) - axis.step).any():
        raise ValueError("The intervals of two states overlap. Give each time one state.")

    def states_at(places: Array) -> Array:
        times = np.interp(places, axis.places, axis.clock)
        return np.select(
            [is_within(times, rows) for rows in spans.values()], list(range(len(spans))), -1
        )

    return np.fromiter(spans, object), states_at


def interval_classes(
    spikes: Array, firsts: Array, levels: Levels, step: float
) -> tuple[Array, Array]:
    """Return the time since each spike's predecessor, and its class.

    ``firsts`` are where trials begin. A trial's first spike has no known interval, unless the time
    since that beginning already puts it in the last class. It then gets the class after the last.
    """
    stops = levels.columns["stop"]
    beginnings = firsts[np.searchsorted(firsts, spikes, side="right") - 1]
    before = np.r_[-1, spikes][:-1]
    intervals = step * (spikes - np.maximum(before, beginnings))
    classes = np.searchsorted(stops - step / 1000, intervals, side="right")
    return intervals, np.where(
        (before < beginnings) & (classes < len(stops) - 1), len(stops), classes
    )
