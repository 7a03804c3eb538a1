"""The clock that spike times were taken on, and whether they are in seconds.

A tick is the clock's period. An interval is the time between two spikes of one unit.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from kiest.runtime.types import Array

_MOST_INTERVALS = 20_000  # So many are sampled in all, which bounds the time taken,
_FEWEST_FOR_EACH_UNIT = 20  # but at least so many from each unit.
_FEWEST_INTERVALS = 30  # With fewer, they can line up by chance.

# The intervals are put in a histogram of so many slots, whose Fourier transform shows the clock.
_N_SLOTS = 2**18
_OVERSAMPLING = 4  # Padding makes the frequencies so much denser, so that no peak falls between.
# A coarse clock may have been written down on a fine one, so wide slots are tried first.
_WIDE_SLOT = 2e-4
_NARROW_SLOT = 4e-6
# Intervals that take fewer values than this, to the millisecond, come from a regular train.
_FEWEST_DISTINCT = 3

# The coherence is 1 for intervals on a clock, and about 0 for others. A rhythm of the neurons can
# be coherent at its own frequency, but not at the first few multiples too.
_N_HARMONICS = 4
_COHERENT = 0.6
_INCOHERENT = 0.2  # All intervals are coherent at low frequencies, up to the first dip below this.
_PEAK_WIDTH = 1.2  # Frequencies within this factor belong to one peak.

# A pacemaker cell can pass for a clock, unless the tick is shorter than a refractory period. But
# its phase wanders off over many spikes, and that of a clock does not.
_REFRACTORY_PERIOD = 0.002
_MANY_SPIKES = 200
_MOST_LONG_SPANS = 500
_STILL_COHERENT = 0.3

_NEARLY_ROUND = 2e-5  # A tick or a rate this close to one of three digits is taken to be that.

# Times that were always float64 are exact in float32 only if they are multiples of a coarse power
# of two, such as whole numbers. So multiples of 1 / 64 say nothing about how they were stored.
_COARSE_FRACTION = 64

# Any neuron, however quiet, now and then fires twice within a fraction of a second. So times are
# taken for seconds if the shortest 1 % of the intervals are short, or the median is, or both are
# fairly short.
_SHORT_QUANTILE = 0.01
_SHORT_INTERVAL = 0.05
_SHORT_MEDIAN = 8
_FAIRLY_SHORT_INTERVAL = 0.4
_FAIRLY_SHORT_MEDIAN = 15
_LONGEST_MEDIAN_IN_MS = 1500  # Whole numbers that are further apart are likelier to be samples.


def find_tick(trains: Sequence[Array]) -> float:
    """Return the period of the clock, or 0 if there is none of 0.05 ms or more.

    On a clock of frequency f, the coherence c(f) = mean cos(2π f · interval) is 1 at f and at all
    its multiples. That holds after rounding too, and after each unit has been shifted by a time of
    its own. The clock is the lowest frequency at which c(f), …, c(4 f) are all high.
    """
    sample = _sample_intervals(trains)
    for slot in _WIDE_SLOT, _NARROW_SLOT:
        intervals = _short_enough(sample, slot)
        n_distinct = len(np.unique(np.rint(intervals / 1e-3)))
        if len(intervals) < _FEWEST_INTERVALS or n_distinct < _FEWEST_DISTINCT:
            continue
        coherence = _coherence(intervals, slot)
        candidates = np.flatnonzero(coherence > _COHERENT)
        while candidates.size:
            in_first_peak = candidates < _PEAK_WIDTH * candidates[0]
            peak = candidates[in_first_peak]
            candidates = candidates[~in_first_peak]
            frequency_index = peak[coherence[peak].argmax()]
            tick = _refined(_OVERSAMPLING * _N_SLOTS * slot / frequency_index, intervals)
            if tick < _REFRACTORY_PERIOD or _keeps_time(trains, tick):
                return tick
    return 0.0


def _sample_intervals(trains: Sequence[Array]) -> Array:
    """Return the positive intervals among each unit's first spikes, and among its last."""
    n_each = max(_MOST_INTERVALS // max(len(trains), 1), _FEWEST_FOR_EACH_UNIT)
    parts = [np.empty(0)]
    for times in trains:
        first_spikes = times[: n_each // 2]
        last_spikes = times[n_each // 2 :][-n_each:]
        parts += [np.diff(first_spikes.astype(float)), np.diff(last_spikes.astype(float))]
    intervals: Array = np.concatenate(parts)
    return intervals[intervals > 0]


def _short_enough(intervals: Array, slot: float) -> Array:
    """Return the intervals in the first quarter of the histogram, whose peaks are broad enough.

    With narrow slots few may be that short, and then the shortest that fit at all are used.
    """
    intervals = intervals[intervals < slot * (_N_SLOTS - 1)]
    longest = slot * _N_SLOTS / 4
    if slot == _NARROW_SLOT and len(intervals) >= _FEWEST_INTERVALS:
        longest = max(np.sort(intervals)[_FEWEST_INTERVALS - 1], longest)
    return intervals[intervals <= longest]


def _coherence(intervals: Array, slot: float) -> Array:
    """Return, for each frequency f, the least of c(f), …, c(4 f)."""
    histogram = np.bincount(np.rint(intervals / slot).astype(int), minlength=_N_SLOTS)
    transform = fft.rfft(histogram.astype(np.float32), _OVERSAMPLING * _N_SLOTS)
    at_frequency = transform.real / len(intervals)
    fundamentals = np.arange(len(at_frequency) // _N_HARMONICS)
    harmonics = [at_frequency[k * fundamentals] for k in range(1, _N_HARMONICS + 1)]
    coherence: Array = np.min(harmonics, axis=0)
    coherence[: np.argmax(at_frequency < _INCOHERENT)] = 0
    return coherence


def _refined(tick: float, intervals: Array) -> float:
    """Fit the period to the intervals that lie on it, and round it if it is nearly round."""
    n_ticks = np.rint(intervals / tick)
    errors = np.abs(intervals - n_ticks * tick)
    on_clock = errors <= 2 * np.median(errors) + 1e-12
    n_ticks = n_ticks[on_clock]
    tick = float((intervals[on_clock] * n_ticks).sum() / (n_ticks**2).sum())
    round_tick = float(f"{tick:.3g}")
    tick_of_round_rate = 1 / float(f"{1 / tick:.3g}")
    for rounded in round_tick, tick_of_round_rate:
        if abs(rounded / tick - 1) < _NEARLY_ROUND:
            return rounded
    return tick


def _keeps_time(trains: Sequence[Array], tick: float) -> bool:
    """Test that spikes are still in phase when hundreds of others lie between them."""
    parts = [np.empty(0)]
    for times in trains:
        if len(times) > _MANY_SPIKES:
            earlier = times[:-_MANY_SPIKES][:_MOST_LONG_SPANS]
            later = times[_MANY_SPIKES:][:_MOST_LONG_SPANS]
            parts.append(later.astype(float) - earlier)
    spans = np.concatenate(parts)
    if not len(spans):
        return True
    return bool(np.cos(2 * np.pi * _N_HARMONICS * spans / tick).mean() > _STILL_COHERENT)


def float32_spacing(times: Array) -> Array | None:
    """Return how far apart float32 numbers lie at each time, if the times were ever stored so."""
    single = times.astype(np.float32)
    is_exact = len(times) > _FEWEST_INTERVALS and (single == times).all()
    if not is_exact or not (times * _COARSE_FRACTION % 1).any():
        return None
    spacing: Array = np.spacing(np.abs(single)).astype(float)
    return spacing


def likely_unit(trains: Sequence[Array]) -> str | None:
    """Return the unit that times seem to be in, if as seconds they are absurd for neurons."""
    intervals = _sample_intervals(trains)
    if len(intervals) < _FEWEST_INTERVALS:
        return None
    shortest, median = np.quantile(intervals, [_SHORT_QUANTILE, 0.5])
    if shortest < _SHORT_INTERVAL or median < _SHORT_MEDIAN:
        return None
    if shortest < _FAIRLY_SHORT_INTERVAL and median < _FAIRLY_SHORT_MEDIAN:
        return None
    have_fractions = (intervals % 1).any()
    if median < _LONGEST_MEDIAN_IN_MS or have_fractions:
        return "milliseconds"
    return "samples or microseconds"
