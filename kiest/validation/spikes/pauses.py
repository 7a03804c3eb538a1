"""Time that was not recorded, where nothing but the spikes tells.

A stray spike long after the rest, or a pause between two sessions, leaves a gap in which no unit
fires. Counted as silence, it would lower every rate and couple every unit. But a culture is truly
silent between its bursts. So a gap is judged beside the recording's other gaps.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

_FEWEST_SPIKES = 200  # With fewer, the gaps say too little.
# A pause is so many times as long as every gap within the recording.
_LONG_GAP = 10.0
# Stray spikes leave gaps of all lengths. Those are compared with the 300th, 30th and 10th longest.
_RANKS_BEYOND_STRAYS = 300, 30, 10
_SPIKES_OF_A_STRETCH = 10  # A gap is not judged if more than one in so many is longer.
# A gap is left alone if it has less than the first share of the time, and so are all the gaps if
# together they have less than the second. They change no rate by more than that.
_LEAST_SHARE_OF_A_GAP = 0.001
_LEAST_SHARE_OF_ALL = 0.01
# A stretch between long gaps is stray if it has at most this share of a typical one's spikes, or at
# most so many.
_STRAY_SHARE = 0.002
_SPIKES_OF_A_STRAY = 3
# A burst rises and fades. So its first or its last fifth has less than this share of its spikes.
_FADED = 0.1
# Or else it is over within so many seconds, and its units fire at so many hertz.
_LONGEST_BURST = 5.0
_RATE_IN_A_BURST = 20.0
# Sessions last so many seconds, and are few: a unit has so many spikes in one, for each there is.
_SHORTEST_SESSION = 15.0
_SPIKES_OF_A_SESSION = 10

HOW_TO_DECLARE = (
    "Say which time was recorded, with intervals= or SpikeTrains(trains, intervals), or keep one "
    "stretch with start= and stop=."
)


class Stretches(NamedTuple):
    """The first and last spike of each stretch between long gaps, without the stray ones.

    Attributes
    ----------
    gaps
        The start and stop of each long gap, with the longest first.
    are_certain
        Whether the gaps were surely not recorded. Otherwise they may lie between trials or bursts.
    """

    spans: Array
    gaps: Array
    are_certain: bool

    def describe(self) -> str:
        start, stop = self.gaps[0]
        others = f", nor in {len(self.gaps) - 1:,} other long gap(s)" if len(self.gaps) > 1 else ""
        return f"No unit fires between the times {start:g} and {stop:g}{others}."


def recorded_spans(trains: Collection[Array]) -> Array | None:
    """Return the first and last spike of each recorded stretch, or None if there is no pause.

    Warns of the time that is left out, and refuses gaps that may or may not have been recorded.
    """
    stretches = find_stretches(trains)
    if stretches is None:
        return None
    if not stretches.are_certain:
        raise ValueError(
            f"{stretches.describe()} That may be time between trials, or true silence, and the "
            f"result depends on which. {HOW_TO_DECLARE}"
        )
    warn(
        "unrecorded",
        f"{stretches.describe()} That is far longer than their rates allow, so it is taken as not "
        "recorded, and left out with any stray spikes. In Python, intervals= can say that it was.",
    )
    return stretches.spans


def find_stretches(trains: Collection[Array]) -> Stretches | None:
    """Divide sorted trains at their long gaps. Return None if those are absent, or true silence."""
    active = [times for times in trains if len(times)]
    if sum(map(len, active)) < _FEWEST_SPIKES:
        return None
    first = min(times[0] for times in active)
    last = max(times[-1] for times in active)
    # A gap is one in the busiest train too, which spares most recordings the sorting.
    longest = np.diff(max(active, key=len), prepend=first, append=last).max()
    if longest <= _LEAST_SHARE_OF_A_GAP * (last - first):
        return None
    times = np.unique(np.concatenate(active, dtype=float))
    gaps = np.diff(times)
    if len(gaps) < _FEWEST_SPIKES:
        return None
    ranked = np.sort(gaps)[::-1]
    busy_time = gaps[gaps <= _LONG_GAP * ranked[_RANKS_BEYOND_STRAYS[1]]].sum()
    shortest = _LEAST_SHARE_OF_A_GAP * busy_time
    # At each of these ranks, all the longer gaps are long beside all the shorter ones.
    breaks = np.flatnonzero(ranked[:-1] > np.maximum(_LONG_GAP * ranked[1:], shortest)) + 1
    ranks = np.r_[breaks[::-1], _RANKS_BEYOND_STRAYS]
    for rank in ranks[ranks <= len(gaps) / _SPIKES_OF_A_STRETCH].tolist():
        is_long = gaps > max(_LONG_GAP * ranked[rank], shortest)
        if gaps[is_long].sum() > _LEAST_SHARE_OF_ALL * busy_time:
            stretches = _judge(times, np.flatnonzero(is_long), len(active))
            if stretches is not None and (rank in breaks or len(stretches.spans) == 1):
                return stretches
    return None


def _judge(times: Array, before_gaps: Array, n_units: int) -> Stretches | None:
    """Return the stretches that end at the spikes ``before_gaps``, unless they are bursts."""
    firsts = np.r_[0, before_gaps + 1]
    lasts = np.r_[before_gaps, len(times) - 1]
    counts = lasts - firsts + 1
    typical = counts @ counts / len(times)  # The size of the stretch that a spike lies in.
    is_kept = counts > max(_SPIKES_OF_A_STRAY, _STRAY_SHARE * typical)
    if not is_kept.any():
        return None
    spans = np.column_stack([times[firsts], times[lasts]])[is_kept]
    gaps = np.column_stack([times[before_gaps], times[before_gaps + 1]])
    gaps = gaps[np.argsort(gaps[:, 0] - gaps[:, 1], kind="stable")]

    lengths = np.diff(spans)[:, 0]
    length = np.average(lengths, weights=counts[is_kept])
    n_of_a_unit = typical / n_units
    are_sessions = length >= _SHORTEST_SESSION and n_of_a_unit >= _SPIKES_OF_A_SESSION * len(spans)
    if len(spans) == 1 or are_sessions:
        return Stretches(spans, gaps, are_certain=True)
    in_first_fifth = np.searchsorted(times, spans[:, 0] + lengths / 5) - firsts[is_kept]
    in_last_fifth = lasts[is_kept] + 1 - np.searchsorted(times, spans[:, 1] - lengths / 5)
    do_fade = min(in_first_fifth.sum(), in_last_fifth.sum()) < _FADED * counts[is_kept].sum()
    are_intense = length < _LONGEST_BURST and n_of_a_unit > _RATE_IN_A_BURST * length
    return None if do_fade or are_intense else Stretches(spans, gaps, are_certain=False)
