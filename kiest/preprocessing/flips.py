"""Spike times into a history in continuous time."""

from typing import Any

import numpy as np

from kiest.data.rasters.events import FlipEvents
from kiest.data.spikes.observed import observed_spans
from kiest.data.spikes.trains import (
    SpikeTrains,
    as_spike_trains,
)
from kiest.data.time_spans import in_seconds
from kiest.runtime.arguments import check_number


def spikes_to_flips(
    times: Any,
    units: Any = None,
    *,
    hold: Any,
    start: Any = None,
    stop: Any = None,
    intervals: Any = None,
) -> Any:
    """Return ``FlipEvents`` in which a unit is active for a time ``hold`` after each spike.

    A spike during that time prolongs it. The history's time 0 is ``start``, by default the first
    spike. The other parameters are those of ``bin_spikes``; intervals give a list.

    Examples
    --------
    >>> spikes_to_flips([[1.0, 1.5, 4.0]], hold=1.0, start=0, stop=6).times.tolist()
    [1.0, 2.5, 4.0, 5.0]
    """
    trains, hold = as_spike_trains(times, units), in_seconds(hold)
    check_number("hold", hold, above=True)
    spans, are_trials = observed_spans(trains, start, stop, intervals)
    histories = [_history(trains, hold, *span) for span in spans]
    return histories if are_trials else histories[0]


def _history(trains: SpikeTrains, hold: float, start: Any, stop: Any) -> FlipEvents:
    start = float(trains.span()[0] if start is None else start)
    duration = (float(trains.span()[1]) + hold if stop is None else stop) - start
    initial, flips = [], []
    for train in trains.values():
        low, high = np.searchsorted(train, [start - hold, start + duration])
        spikes = train[low:high].astype(float) - start
        # A pause that is only a rounding error long is no pause.
        pauses = np.diff(spikes, prepend=-np.inf, append=np.inf) > hold * (1 + 1e-6)
        edges = np.column_stack([spikes[pauses[:-1]], spikes[pauses[1:]] + hold]).ravel()
        initial.append(np.count_nonzero(edges <= 0) % 2)
        flips.append(edges[(edges > 0) & (edges < duration)])
    times, units = np.concatenate(flips), np.repeat(np.arange(len(flips)), list(map(len, flips)))
    order = np.argsort(times, kind="stable")
    return FlipEvents(np.array(initial), times[order], units[order], duration)
