"""Spike times into bins about as fine as their clock, as a list of spikes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kiest.data.spikes.bins import SpikeBins
from kiest.data.spikes.clock import find_tick, likely_unit, single_precision
from kiest.data.spikes.grids import bin_grid, bin_numbers
from kiest.data.spikes.trains import SpikeTrains, holds_spike_times
from kiest.data.time_spans import merged
from kiest.runtime.extras import is_instance
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

_FINE, _COARSE, _MOST_DELAYS = 0.0005, 0.0025, 100
_MOST_BINS = 2**46  # A bin and a unit are sorted as one 64-bit number.


def are_spike_times(data: Any) -> bool:
    """Tell spike times from a raster, either of which may be a list of trials."""
    if (
        isinstance(data, Mapping)
        or holds_spike_times(data)
        or is_instance(data, "pandas", "Series")
    ):
        return True
    if isinstance(data, list | tuple) or getattr(data, "dtype", None) == np.dtype(object):
        if not len(data) or type(data[0]).__module__.startswith("pynapple"):
            return not len(data) or len(data[0].shape) == 1
        if isinstance(data[0], Mapping) or holds_spike_times(data[0]):
            return True
        if len(getattr(data[0], "shape", ())) == 2 or (
            np.size(data[0][:1]) and np.ndim(data[0][0])
        ):
            return are_spike_times(data[0])
        if len({len(row) for row in data}) > 1:
            return True
    elif not isinstance(data, np.ndarray) or data.ndim != 2:
        return False
    # Units with equally many spikes: times rise along a row, or have fractions.
    head = np.asarray(data[:50], float)[:, :1000]
    wide = head.shape[1] > len(data) and (head > np.floor(head)).any()
    return bool(wide or (head.shape[1] > 3 and (np.diff(head) > 0).all()))


def require_seconds(trials: list[SpikeTrains], max_delay: float) -> None:
    """Refuse times that cannot be the seconds of neurons."""
    trains = [times for trial in trials for times in trial.values()]
    if max_delay < 1 and (unit := likely_unit(trains)):
        hint = "time_unit=ms" if unit == "milliseconds" else "sample_rate="
        raise ValueError(
            f"The times look like {unit}: taken for seconds, the units hardly ever fire. Divide "
            f"them to give seconds, or set {hint} when reading them."
        )


def _tick_of(trains: list[Array]) -> float:
    """Return the period of the clock, seen through the rounding of float32 if need be."""
    spacings = [x for x in map(single_precision, trains) if x is not None]
    blur = max((x.max() for x in spacings), default=0.0)
    if blur < 5e-5 or 2 * len(spacings) < sum(len(times) > 100 for times in trains):
        return find_tick(trains)
    end = max(np.abs(times).max(initial=0) for times in trains)
    early = find_tick([times[np.abs(times) < end / 32] for times in trains])
    if early > 1.5 * blur:
        return early
    if early > _FINE / 2 or blur > 2 * _FINE:
        raise ValueError(
            f"The times were stored as float32, which by their end is only good to "
            f"{1000 * blur:.2g} ms. Read them again as float64, or use only the first part."
        )
    return blur


def choose_width(trials: list[SpikeTrains], asked: float | None, max_delay: float) -> float:
    """Return a width of whole ticks, and refuse times in which no synapse could be seen."""
    require_seconds(trials, max_delay)
    # Long trials may be sessions, each with a clock of its own.
    groups = [trials, *([t] for t in trials[:20] if len(trials) > 1 and t.n_spikes > 5000)]
    tick = max(_tick_of([times for trial in group for times in trial.values()]) for group in groups)
    if tick > 1.001 * max_delay:
        raise ValueError(
            f"The times lie on a clock of {1000 * tick:.4g} ms, which is coarser than max_delay "
            f"({1000 * max_delay:.4g} ms), so no delay can be seen. Raise max_delay, or bin the "
            "spikes and fit MaximumLikelihood. Are the times in seconds?"
        )
    if tick > _COARSE:
        message = f"The times lie on a clock of {1000 * tick:.3g} ms, so synapses with a shorter"
        warn("coarse", f"{message} delay, which most have, cannot be told from synchrony.")
    if max_delay >= 1:
        warn("max_delay", f"max_delay={max_delay:g} is in seconds, and no synapse is that slow.")
    wanted = min(max(_FINE, max_delay / _MOST_DELAYS), max_delay) if asked is None else asked
    whole = float(f"{tick * max(1, round(wanted / tick)):.12g}") if tick else wanted
    if asked is None:
        return whole
    if tick > 1.01 * asked:
        raise ValueError(
            f"bin_width={asked:g} is finer than the times' clock of {tick:g} s, which would leave "
            "bins empty. Use bin_width='auto'."
        )
    if asked < 8 * tick and abs(whole / asked - 1) > 1e-3:
        message = f"bin_width={asked:g} is not a multiple of the times' clock of {tick:g} s"
        warn("clock", f"{message}, which puts ripples in the correlograms. Use {whole:g}.")
    return asked


def list_bins(trials: list[SpikeTrains], width: float, gap: int) -> SpikeBins:
    """Bin trials of the same units as ``bin_spikes`` would, each observed stretch by itself."""
    stretches = [
        [(None, None)] if trial.intervals is None else merged(trial.intervals) for trial in trials
    ]
    grids = [
        np.array([bin_grid(trial, width, *span) for span in its]).reshape(-1, 2)
        if trial.n_spikes or trial.intervals is not None
        else np.empty((0, 2))
        for trial, its in zip(trials, stretches, strict=True)
    ]
    grids = [grid[grid[:, 1] > 0] for grid in grids]
    lengths = np.concatenate(grids)[:, 1].astype(np.int64)
    if not 0 < lengths.sum() < _MOST_BINS:
        raise ValueError(
            f"The times give {lengths.sum():,} bins of {width:g} s. Are they in seconds?"
        )
    spans = SpikeBins.lay_out(lengths, gap)
    firsts = np.split(spans[:, 0], np.cumsum(list(map(len, grids)))[:-1])
    trains = []
    for unit in trials[0]:
        parts = []
        for trial, grid, first in zip(trials, grids, firsts, strict=True):
            if len(grid):
                which = np.maximum(np.searchsorted(grid[:, 0] - width / 100, trial[unit]) - 1, 0)
                # Rounding to float32 may have put a time on a tick just before its bin.
                blur = single_precision(times := trial[unit])
                bins = bin_numbers(
                    times if blur is None else times + blur / 2, grid[which, 0], width
                )
                parts.append((bins + first[which])[(bins >= 0) & (bins < grid[which, 1])])
        bins = np.concatenate(parts).astype(np.int64)
        trains.append(bins[np.diff(bins, prepend=-1) > 0])
    return SpikeBins(trains, spans, width, np.fromiter(trials[0], object))
