"""The peaks of the likely excitatory synapses, and the spikes that make them.

A correlogram's counts are taken to be independent. But two regular bursts can keep in step for a
moment, and so put many counts at one lag. Let y_b be the counts that moment b puts in the peak, x_b
those that it puts beside it, and r the ratio between the two that the background gives. Then

    D = Σ (y_b - r x_b)² / Σ (y_b + r² x_b)

is 1 for independent counts. Otherwise the peak is worth only 1 / D of its log likelihood ratio.
"""

from typing import NamedTuple

import numpy as np

from kiest.data.sorted_bins import coincidences
from kiest.data.spike_bins import SpikeBins
from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS

_EDGE_OF_A_PEAK = 0.3  # A peak spans the lags with at least this share of its largest gain.
# Lags whose background is so many times the lowest under the peak belong to something else. So many
# counts are added to each, lest chance decide.
_RAISED_BACKGROUND = 3.0
_STEADYING_COUNTS = 3.0
LAGS_BESIDE_A_PEAK = 20  # On each side.
_USUAL_CLUMPING = 1.5  # Chance gives a few dozen counts a D of up to this.


class Peak(NamedTuple):
    """The lags ``first`` to ``last`` of a target after a source.

    Attributes
    ----------
    gain
        The mean factor 1 + G by which the peak stands above its background.
    counts
        The pair's whole correlogram, with the target's later spikes on the right.
    """

    source: int
    target: int
    first: int
    last: int
    gain: float
    counts: Array

    @classmethod
    def of(cls, source: int, target: int, log_gains: Array, counts: Array) -> "Peak":
        """Take the longest run of lags in which a fitted effect stands on a bare background."""
        gains = np.exp(log_gains, dtype=float)
        background = (counts[len(counts) // 2 :] + _STEADYING_COUNTS) / gains
        is_high = gains - 1 >= _EDGE_OF_A_PEAK * (gains.max() - 1)
        is_bare = is_high & (background <= _RAISED_BACKGROUND * background[is_high].min())
        runs = np.cumsum(~is_bare)
        lags = np.flatnonzero(is_bare & (runs == np.bincount(runs[is_bare]).argmax()))
        return cls(source, target, int(lags[0]), int(lags[-1]), gains[lags].mean(), counts)

    @property
    def middle(self) -> int:
        return (self.first + self.last) // 2

    @property
    def n_lags(self) -> int:
        return self.last - self.first + 1

    @property
    def n_coincidences(self) -> int:
        zero = len(self.counts) // 2
        return int(self.counts[zero + self.first : zero + self.last + 1].sum())


class Coincidences(NamedTuple):
    """The pairs of spikes in a peak or beside it, by their places in the two trains."""

    in_source: Array
    in_target: Array
    is_in_peak: Array

    @classmethod
    def of(cls, peak: Peak, spikes: SpikeBins) -> "Coincidences":
        source = spikes.trains[peak.source]
        target = spikes.trains[peak.target]
        in_source, in_target = coincidences(
            source, target, peak.first - LAGS_BESIDE_A_PEAK, peak.last + LAGS_BESIDE_A_PEAK
        )
        lags = target[in_target] - source[in_source]
        return cls(in_source, in_target, (lags >= peak.first) & (lags <= peak.last))


def evidence_of_clumps(peak: Peak, near: Coincidences, spikes: SpikeBins) -> float:
    """Return the log likelihood ratio that a peak is worth if its counts clump, or else inf."""
    bins_in_a_moment = max(1, round(BELIEFS.burst_duration / 1000 / spikes.width))
    moments = spikes.trains[peak.source][near.in_source] // bins_in_a_moment
    numbers = np.cumsum(np.diff(moments, prepend=-1) > 0)
    y = np.bincount(numbers, near.is_in_peak)
    x = np.bincount(numbers) - y
    ratio = y.sum() / peak.gain / max(x.sum(), 1)
    clumping = ((y - ratio * x) ** 2).sum() / max((y + ratio**2 * x).sum(), 1) / _USUAL_CLUMPING
    if clumping <= 1:
        return np.inf
    return float(y.sum() * (np.log(peak.gain) - 1 + 1 / peak.gain) / clumping)
