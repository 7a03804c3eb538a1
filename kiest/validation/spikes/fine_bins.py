"""Spike times into bins that are about as fine as their clock, kept as a list of spikes."""

import numpy as np

from kiest.data.spike_bins import UNIT_BITS, SpikeBins
from kiest.data.time_spans import merged
from kiest.runtime.types import Array
from kiest.validation.spikes.clock import float32_spacing
from kiest.validation.spikes.grids import MOST_SLACK, bin_grid, bin_grids, bin_numbers, whole_bins
from kiest.validation.spikes.observed import Span, warn_of_lost_time
from kiest.validation.spikes.trains import SpikeTrains
from kiest.validation.spikes.trial_spans import common_span_of, warn_of_trimming

_MOST_BINS = 2 ** (62 - UNIT_BITS)  # A bin and a unit are sorted as one 64-bit number.

# Cutting a trial to its first and last spike drops the silence of about two intervals. With this
# many spikes in a trial, that changes its rates by 0.2 %.
_SPIKES_OF_A_LONG_TRIAL = 1000


def list_bins(trials: list[SpikeTrains], width: float, gap: int) -> SpikeBins:
    """Bin trials of the same units as ``SpikeBinner`` would, each observed stretch by itself.

    The stretches are laid end to end, with ``gap`` empty bins before each.
    """
    for trial in trials:
        warn_of_lost_time(trial, "Leave it out with SpikeTrains.of_units, to fit the others whole.")
    unstated_span = _span_of_unstated_trials(trials, width)
    grids = [_grids(trial, width, unstated_span) for trial in trials]
    lengths = np.concatenate(grids)[:, 1].astype(np.int64)
    if not 0 < lengths.sum() < _MOST_BINS:
        raise ValueError(
            f"The times give {lengths.sum():,} bins of {width:g} s. Are they in seconds?"
        )
    spans = SpikeBins.lay_out(lengths, gap)
    first_bins = np.split(spans[:, 0], np.cumsum([len(grid) for grid in grids])[:-1])

    trains = []
    for unit in trials[0]:
        parts = [
            _bins_of(trial[unit], grid, first, width)
            for trial, grid, first in zip(trials, grids, first_bins, strict=True)
            if len(grid)
        ]
        bins = np.concatenate(parts).astype(np.int64)
        is_first_in_bin = np.diff(bins, prepend=-1) > 0
        trains.append(bins[is_first_in_bin])
    names = np.fromiter(trials[0], object)
    starts = np.concatenate(grids)[:, 0]
    if len(trials) == 1 and trials[0].zeros is not None:
        starts = starts - trials[0].zeros[trials[0].trials_at(starts + width)]
    origins = starts, np.repeat(range(len(grids)), list(map(len, grids)))
    return SpikeBins(
        trains, spans, width, names, positions=dict(trials[0].positions) or None, origins=origins
    )


def _span_of_unstated_trials(trials: list[SpikeTrains], width: float) -> Span:
    """Return one span for the short trials that do not say how long they were, or open ends."""
    unstated = [trial for trial in trials if not trial.knows_its_time]
    if len(unstated) < 2:
        return None, None
    if np.median([trial.n_spikes for trial in unstated]) >= _SPIKES_OF_A_LONG_TRIAL:
        return None, None
    span = common_span_of(unstated)
    if span is None:
        warn_of_trimming("Pass each trial as SpikeTrains(trains, intervals).")
        return None, None
    return whole_bins(*span, width, round_start=True)


def _grids(trial: SpikeTrains, width: float, unstated_span: Span) -> Array:
    """Return a row for each observed stretch of a trial, with its start and its number of bins."""
    if trial.intervals is not None:
        grids = [bin_grid(trial, width, start, stop) for start, stop in merged(trial.intervals)]
    elif None not in unstated_span:
        grids = [bin_grid(trial, width, *unstated_span)]
    else:
        grids = bin_grids(trial, width, None, None, None)[1] if trial.n_spikes else []
    return np.array([grid for grid in grids if grid.n_bins], float).reshape(-1, 2)


def _bins_of(times: Array, grids: Array, first_bins: Array, width: float) -> Array:
    """Return the bin of each spike that lies in a stretch, on the axis of all the trials."""
    starts, lengths = grids.T
    stretch = np.maximum(np.searchsorted(starts - MOST_SLACK * width, times) - 1, 0)
    # Rounding to float32 may have put a time on a tick just before its bin.
    spacing = float32_spacing(times)
    if spacing is not None:
        times = times + spacing / 2
    bins = bin_numbers(times, starts[stretch], width)
    is_inside = (bins >= 0) & (bins < lengths[stretch])
    inside: Array = (bins + first_bins[stretch])[is_inside]
    return inside
