"""The time of a recording as its user tells it, and the user's labels along that time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kiest.data.joins import in_order_of
from kiest.data.rows import Rows
from kiest.data.spike_bins import SpikeBins
from kiest.data.subjects import Stretches
from kiest.data.trials import Trials
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.containers import RasterInput
from kiest.validation.containers.notes import grids_of, width_of


class Axis(NamedTuple):
    """The time of a recording, at some ``places``, which are rows or bins. It is linear between.

    Attributes
    ----------
    elapsed, clock
        The observed time so far, and the time as the user tells it.
    in_trial
        Where trials share no clock, the time on each one's own. Otherwise None.
    step
        The clock's time from one place to the next.
    subjects
        The subject at each place, or None.
    spread
        Turns a value for each of the user's rows or trials into a function of the place.
    is_cut
        Whether rows were cut out with no record of where, so that the clock is not the user's.
    """

    places: Array
    elapsed: Array
    clock: Array
    in_trial: Array | None
    step: float
    subjects: Array | None
    spread: Callable[[Any], tuple[Array, Callable[[Array], Array]]]
    is_cut: bool = False

    @classmethod
    def of_rows(cls, trials: Trials, data: object) -> "Axis":
        """Return the axis of ``trials`` that were read from ``data``."""
        rows, width = trials.rows, trials.rows.bin_width or width_of(data)
        places = np.arange(len(rows))
        elapsed = places if trials.dwell is None else np.r_[0, np.cumsum(trials.dwell)]
        stated = _stated_times(rows, data, width) if trials.dwell is None else None
        step = width or (1 if stated is None else float(np.median(np.diff(stated))))
        subjects = rows.subjects or trials.pooled_subjects
        of_row = None if subjects is None or len(subjects) < 2 else subjects.of_row
        firsts = rows.origin_of_rows()
        in_trial = step * (elapsed - elapsed[firsts]) if stated is None else stated
        if of_row is not None:  # Each subject's time starts again.
            firsts = np.maximum.accumulate(places * np.r_[True, np.diff(of_row) != 0])
            elapsed = elapsed - elapsed[firsts]

        def spread(by: Any) -> tuple[Array, Callable[[Array], Array]]:
            states, codes = _labels_of_rows(by, rows)
            return states, codes.__getitem__

        if of_row is None and (np.diff(in_trial) >= 0).all():
            return cls(places, elapsed, in_trial, None, step, None, spread)
        is_cut = stated is None and isinstance(data, Stretches)
        return cls(places, elapsed, step * elapsed, in_trial, step, of_row, spread, is_cut)

    @classmethod
    def of_bins(cls, spikes: SpikeBins, data: object) -> "Axis":
        ends = np.cumsum(spikes.lengths)
        elapsed = np.column_stack([ends - spikes.lengths, ends]).ravel()
        places = spikes.spans.ravel()
        starts, trials = spikes.origins or (np.zeros(len(ends)), np.arange(len(ends)))
        of_raster = None if spikes.raster is None else cls.of_rows(spikes.raster, data)
        if of_raster is not None:
            times = of_raster.clock if of_raster.in_trial is None else of_raster.in_trial
            starts = times[elapsed[::2]] * spikes.width / of_raster.step
        in_trial = (starts[:, None] + spikes.width * np.outer(spikes.lengths, [0, 1])).ravel()

        def spread(by: Any) -> tuple[Array, Callable[[Array], Array]]:
            if of_raster is not None:
                states, of_row = of_raster.spread(by)
                return states, lambda bins: of_row(np.interp(bins, places, elapsed).astype(int))
            states, codes = _factorised(by)
            if len(codes) not in (len(ends), trials[-1] + 1):
                raise ValueError(
                    f"by needs a label for each of the {trials[-1] + 1:,} trials; got "
                    f"{len(codes):,}. For states in one recording, map their names to intervals."
                )
            of_span = codes if len(codes) == len(ends) else codes[trials]
            return states, lambda bins: of_span[np.searchsorted(places[1::2], bins, side="right")]

        if (np.diff(in_trial) >= -spikes.width).all():
            return cls(places, elapsed, in_trial, None, spikes.width, None, spread)
        return cls(places, elapsed, spikes.width * elapsed, in_trial, spikes.width, None, spread)


def _stated_times(rows: Rows, data: object, width: float | None) -> Array | None:
    """Return each row's time, by the bins that it was made from or by its index, if those tell."""
    grids = grids_of(data)
    if width and grids and sum(n_bins for _, n_bins in grids) == len(rows):
        return np.concatenate([start + width * np.arange(n_bins) for start, n_bins in grids])
    labels = [rows.labels] if rows.layout == "recording" else []
    if not labels and not isinstance(data, Trials):
        parts = RasterInput.of(data).parts
        labels = [tuple(label.values for label in part.row_labels()) for part in parts]
    if {len(each) for each in labels} != {1}:
        return None
    times = rows.in_time_order(np.concatenate([each[0] for each in labels]))
    if times.dtype.kind in "mM":
        since = times - times[0] if times.dtype.kind == "M" else times
        times = since / np.timedelta64(1, "s")
    elif times.dtype.kind == "i":
        times = times * (width or 1) + (grids[0][0] if len(grids) == 1 else 0)
    elif times.dtype.kind != "f":
        return None
    return times if (np.diff(times)[rows.has_next()[:-1]] > 0).all() else None


def _labels_of_rows(by: Any, rows: Rows) -> tuple[Array, Array]:
    """Return the states, and each row's code. Trials may have a label each, or one for each row."""
    if rows.layout != "recording" and len(by) and np.ndim(next(iter(by))) == 1:
        by = np.concatenate([np.asarray(of_trial, object) for of_trial in by])
    states, codes = _factorised(in_order_of(by, rows.labels, "by"))
    if len(codes) == len(rows):
        return states, rows.in_time_order(codes)
    if len(codes) > rows.n_trials:
        raise ValueError(
            f"by has {len(codes):,} labels, but {len(rows):,} rows in {rows.n_trials:,} trial(s) "
            "reach the model. Give one for each row or each trial, or map names to intervals."
        )
    return states, rows.per_row(codes, "by")


def _factorised(labels: Any) -> tuple[Array, Array]:
    """Return the states in their order, and the code of each label. A missing label has -1."""
    if np.ndim(labels) != 1:
        raise ValueError("by needs one label for each row or trial, in one dimension.")
    codes, states = require("pandas", "io").Series(labels).factorize(sort=True)
    return np.asarray(states), codes
