"""Spike times into a history in continuous time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.time_spans import Time, read_duration
from kiest.validation.events import FlipEvents
from kiest.validation.spikes.containers import as_spike_trains
from kiest.validation.spikes.observed import observed_spans, warn_of_lost_time
from kiest.validation.spikes.trains import SpikeTrains

_ROUNDING = 1e-6  # A pause that is only this share of ``hold`` long is no pause.


def spikes_to_flips(
    times: Any,
    units: ArrayLike | None = None,
    *,
    hold: Time,
    start: Time | None = None,
    stop: Time | None = None,
    intervals: ArrayLike | None = None,
) -> FlipEvents | list[FlipEvents]:
    """Return ``FlipEvents`` in which a unit is active for a time ``hold`` after each spike.

    A spike during that time prolongs it. The history's time 0 is ``start``, by default the first
    spike. The other parameters are those of ``bin_spikes``; intervals give a list.

    Examples
    --------
    >>> spikes_to_flips([[1.0, 1.5, 4.0]], hold=1.0, start=0, stop=6).times.tolist()
    [1.0, 2.5, 4.0, 5.0]
    """
    trains = as_spike_trains(times, units)
    active_time = read_duration("hold", hold)
    if start is None and stop is None and intervals is None:
        warn_of_lost_time(trains, "Leave it out, to keep the time of the others.")
    spans, are_trials = observed_spans(trains, start, stop, intervals)
    histories = [_history(trains, active_time, *span) for span in spans]
    return histories if are_trials else histories[0]


def _history(
    trains: SpikeTrains, hold: float, start: float | None, stop: float | None
) -> FlipEvents:
    start = float(trains.span()[0] if start is None else start)
    if stop is None:
        stop = float(trains.span()[1]) + hold
    duration = stop - start

    initial = []
    flips = []
    for train in trains.values():
        first, last = np.searchsorted(train, [start - hold, start + duration])
        spikes = train[first:last].astype(float) - start
        # is_pause[k] says whether the unit falls silent between spikes k - 1 and k.
        is_pause = np.diff(spikes, prepend=-np.inf, append=np.inf) > hold * (1 + _ROUNDING)
        rises = spikes[is_pause[:-1]]
        falls = spikes[is_pause[1:]] + hold
        unit_flips = np.column_stack([rises, falls]).ravel()
        initial.append(np.count_nonzero(unit_flips <= 0) % 2)
        flips.append(unit_flips[(unit_flips > 0) & (unit_flips < duration)])

    times = np.concatenate(flips)
    units = np.repeat(np.arange(len(flips)), [len(unit_flips) for unit_flips in flips])
    order = np.argsort(times, kind="stable")
    return FlipEvents(np.array(initial), times[order], units[order], duration)
