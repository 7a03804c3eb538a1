"""The clock that spike times were taken on, and whether they are in seconds."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from kiest.runtime.types import Array

_MOST_GAPS, _LEAST_GAPS, _HARMONICS, _COHERENT = 20_000, 30, 4, 0.6
_SLOTS, _FAR = 2**18, 200


def _gaps(trains: Sequence[Array]) -> Array:
    """Return a sample of the intervals between a unit's spikes."""
    each = max(_MOST_GAPS // max(len(trains), 1), 20)
    ends = (part for times in trains for part in (times[: each // 2], times[each // 2 :][-each:]))
    gaps = np.concatenate([[], *(np.diff(part.astype(float)) for part in ends)])
    return gaps[gaps > 0]


def find_tick(trains: Sequence[Array]) -> float:
    """Return the period of the clock, or 0 if there is none of 0.05 ms or more.

    On a clock, the intervals are in phase at its frequency and at all the multiples of that, which
    holds after rounding too, and after each unit has been shifted by a time of its own.
    """
    every = _gaps(trains)
    for slot in 2e-4, 4e-6:  # A coarse clock may have been written down on a fine one.
        if len(gaps := every[every < slot * (_SLOTS - 1)]) < _LEAST_GAPS:
            continue
        if slot < 1e-5:
            gaps = gaps[gaps <= max(np.sort(gaps)[_LEAST_GAPS - 1], slot * _SLOTS / 4)]
        else:
            gaps = gaps[gaps <= slot * _SLOTS / 4]
        if len(gaps) < _LEAST_GAPS or len(np.unique(np.rint(gaps / 1e-3))) < 3:
            continue
        counts = np.bincount(np.rint(gaps / slot).astype(int), minlength=_SLOTS)
        phases = fft.rfft(counts.astype(np.float32), 4 * _SLOTS).real / len(gaps)
        bases = np.arange(len(phases) // _HARMONICS)
        coherence = np.min([phases[k * bases] for k in range(1, _HARMONICS + 1)], axis=0)
        coherence[: np.argmax(phases < 0.2)] = 0  # Any intervals are in phase at low frequencies.
        found = np.flatnonzero(coherence > _COHERENT)
        while found.size:
            peak, found = found[found < 1.2 * found[0]], found[found >= 1.2 * found[0]]
            tick = _refined(4 * _SLOTS * slot / peak[coherence[peak].argmax()], gaps)
            if tick < 0.002 or _keeps_time(trains, tick):
                return tick
    return 0.0


def _keeps_time(trains: Sequence[Array], tick: float) -> bool:
    """Test that the phase holds over hundreds of spikes. That of a pacemaker cell wanders off."""
    spans = [t[_FAR:][:500].astype(float) - t[:-_FAR][:500] for t in trains if len(t) > _FAR]
    every = np.concatenate([[], *spans])
    return not len(every) or np.cos(2 * np.pi * _HARMONICS * every / tick).mean() > 0.3


def single_precision(times: Array) -> Array | None:
    """Return how far apart float32 numbers lie at each time, if the times were ever stored so."""
    single = times.astype(np.float32)
    stored = len(times) > _LEAST_GAPS and (single == times).all() and (times * 64 % 1).any()
    return np.spacing(np.abs(single)).astype(float) if stored else None


def _refined(tick: float, gaps: Array) -> float:
    """Fit the period to the intervals that lie on it, and round it if it is nearly round."""
    ticks = np.rint(gaps / tick)
    errors = np.abs(gaps - ticks * tick)
    close = errors <= 2 * np.median(errors) + 1e-12
    tick = float(gaps[close] @ ticks[close] / (ticks[close] @ ticks[close]))
    for rounded in float(f"{tick:.3g}"), 1 / float(f"{1 / tick:.3g}"):
        if abs(rounded / tick - 1) < 2e-5:
            return rounded
    return tick


def likely_unit(trains: Sequence[Array]) -> str | None:
    """Return the unit that times seem to be in, if as seconds they are absurd for neurons."""
    if len(gaps := _gaps(trains)) < _LEAST_GAPS:
        return None
    # Any neuron, however quiet, now and then fires twice within a fraction of a second.
    shortest, usual = np.quantile(gaps, [0.01, 0.5])
    if shortest < 0.05 or usual < 8 or (shortest < 0.4 and usual < 15):
        return None
    return "milliseconds" if usual < 1500 or (gaps % 1).any() else "samples or microseconds"
