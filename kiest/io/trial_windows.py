"""Putting spikes that carry the number of a trial on one clock, with an interval for each trial."""

from collections.abc import Hashable, Sequence

import numpy as np

from kiest.data.time_spans import merged, read_intervals
from kiest.io.options import as_list
from kiest.io.record import STOP_MARGIN
from kiest.io.source import Source
from kiest.runtime.types import Array
from kiest.validation.spikes.trains import SpikeTrains
from kiest.validation.spikes.trial_spans import common_span

# Trials on one clock are padded by this many mean intervals between spikes, and joined if they then
# overlap, since so short a silence can occur without any break in the recording.
_PADDING_IN_INTERVALS = 5
# A rounded window is accepted if the time that it adds would have held fewer spikes than this.
# A larger number gives rounder windows, and counts more unrecorded time as silence.
_MAX_SPIKES_IN_ADDED_TIME = 8
_N_ROUNDINGS = 8  # The powers of ten to which a window may be rounded.


def lay_out_trials(
    source: Source,
    times: dict[Hashable, Array],
    trials: dict[Hashable, Array],
    windows: Array | None,
    labels: Sequence[Hashable] | None,
) -> SpikeTrains:
    """Return spike trains with the trials as intervals, end to end if each has its own zero.

    For each unit, ``times`` holds the seconds of its spikes and ``trials`` their trials' numbers.
    ``windows`` has a start and a stop for each trial, or one pair for all, if the file gives them.
    ``labels`` are what the file calls the trials.
    """
    all_times = np.concatenate(list(times.values()))
    all_trials = np.concatenate([trials[unit] for unit in times])
    wanted = source.option("trial_window")
    if wanted is not None:
        windows = read_intervals([float(end) for end in as_list(wanted)])
    elif windows is None:
        # Nothing is known of a trial without spikes, so the others are numbered anew.
        numbers, all_trials = np.unique(all_trials, return_inverse=True)
        trials = {unit: np.searchsorted(numbers, trials[unit]) for unit in times}
        labels = None if labels is None else [labels[number] for number in numbers]
        spans = _first_and_last_spikes(all_times, all_trials, len(numbers))
        if _share_one_clock(spans):
            source.facts.append("Its times run on through the trials.")
            return SpikeTrains(times, _recorded_stretches(spans, len(all_times)))
        windows = _guess_windows(source, spans, np.bincount(all_trials))
    if all_trials.min() < 0 or 1 < len(windows) <= all_trials.max():
        raise source.error(f"a spike lies in a trial beyond its {len(windows)} trials.")
    n_trials = max(len(windows), all_trials.max() + 1)
    trains = SpikeTrains.end_to_end(times, trials, np.broadcast_to(windows, (n_trials, 2)))
    trains.trial_labels = None if labels is None else list(labels[:n_trials])
    return trains


def _first_and_last_spikes(times: Array, trials: Array, n_trials: int) -> Array:
    """Return each trial's span, of shape (n_trials, 2), from each spike's time and trial."""
    spans = np.tile([np.inf, -np.inf], (n_trials, 1))
    np.minimum.at(spans[:, 0], trials, times)
    np.maximum.at(spans[:, 1], trials, times)
    return spans


def _share_one_clock(spans: Array) -> bool:
    """Test that no trials overlap. That shows nothing unless most hold more than one spike."""
    return bool(len(merged(spans)) == len(spans) and (np.diff(spans) > 0).mean() > 0.5)


def _recorded_stretches(spans: Array, n_spikes: int) -> Array | None:
    """Return the stretches that long silences between trials separate, or None if there is one."""
    padding = _PADDING_IN_INTERVALS * np.diff(spans).sum() / n_spikes
    padded = merged(spans + np.array([-padding, padding]))
    stretches = padded + np.array([padding, STOP_MARGIN - padding])
    return stretches if len(stretches) > 1 else None


def _guess_windows(source: Source, spans: Array, counts: Array) -> Array:
    """Guess the trials' starts and stops from their ``spans`` and their ``counts`` of spikes.

    If the trials could all be equally long, their common span is rounded outwards to the largest
    power of ten that the spikes allow: a last spike at 0.98 s gives a stop at 1 s.
    """
    span = common_span(spans, counts)
    if span is None:
        source.guesses.append(
            "Each trial was cut to its own first and last spike; trial_window= settles it."
        )
        windows: Array = spans + np.array([0, STOP_MARGIN])
        return windows
    first_spike, last_spike = span
    length = last_spike - first_spike
    if length == 0:
        length = 1.0
    for step in 10.0 ** (np.ceil(np.log10(length)) - np.arange(_N_ROUNDINGS)):
        start = np.floor(first_spike / step) * step
        stop = (np.floor(last_spike / step) + 1) * step
        spikes_in_added_time = ((stop - start) / length - 1) * counts.sum()
        if spikes_in_added_time < _MAX_SPIKES_IN_ADDED_TIME:
            break
    source.guesses.append(
        f"The trials were taken to run from {start:g} to {stop:g} s; trial_window= settles it."
    )
    return np.array([[start, stop]])
