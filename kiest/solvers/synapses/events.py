"""Peaks that come from events which several units answer, such as volleys or pulses of light.

Two signs tell such a peak from a synapse. The delays of an event add up around a triangle, so a
third unit has peaks with both ends of the edge, at lags that differ by the edge's own delay. That
unit is a *witness*. And the peak appears only when the witnesses fire too.

A spike is *lone* if no witness fires at its lag. Of the n coincidences in a peak, let f be the flat
background, b the whole background, and n - b the peak's own. The lone ones then number

    m ~ Binomial(n, π [f + ρ (b - f) + ρ' (n - b)] / n),
    π = P(lone | source) P(lone | target) / P(lone).

ρ is the small share of an event that the witnesses miss. ρ' is ρ again if the peak is an event's,
and nearly 1 if it is a synapse's. Where hardly any spike is lone, as under a strong rhythm, both
give the same m, and nothing is concluded.
"""

from functools import cache

import numpy as np
from scipy import ndimage, special
from scipy.spatial.distance import squareform

from kiest.data.spike_bins import SpikeBins
from kiest.runtime.jit import kernel
from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.pairs import Pairs
from kiest.solvers.synapses.peaks import LAGS_BESIDE_A_PEAK, Peak, count_followers

# A witness's peak is sought in windows of so many lags, and must stand so many standard errors high
# with both units.
_LAGS_IN_A_PEAK = 3
_WITNESS_Z = 2.5
_MOST_WITNESSES = 20  # With more, few spikes would be lone.
_MOST_SPIKES = 400  # A share of lone spikes is measured on at most so many, to save time.
_LEAST_LEVEL = 0.2  # The flat background is a median, which is 0 where counts are few.

_MISSED_BY_WITNESSES = np.array([0.1, 0.4])  # The values of ρ, for many witnesses and for few.
_KEPT_BY_A_SYNAPSE = 0.9
_PEAKS_IN_THE_DEFAULT = 10  # The default share of events counts as so many peaks.
_N_STEPS = 30


class Witnesses:
    """Finds the witnesses of peaks in a recording, given the correlograms of its pairs."""

    def __init__(self, spikes: SpikeBins, pairs: Pairs, is_twin: Array) -> None:
        """Twins are the pairs that share spikes, so that neither can be the other's witness."""
        self.spikes = spikes
        self.pairs = pairs
        self.row_of = squareform(np.arange(len(pairs), dtype=np.int32))
        self.is_twin = is_twin
        self.peaks_around = cache(self._peaks_around)
        ends = np.cumsum(spikes.lengths)
        elapsed = np.linspace(0, ends[-1] - 1, _MOST_SPIKES).astype(np.int64)
        trials = np.searchsorted(ends, elapsed, side="right")
        self.any_bins = elapsed - ends[trials] + spikes.spans[trials, 1]

    def _peaks_around(self, unit: int) -> tuple[Array, Array]:
        """Return the peaks of the others around a unit, as other × n_lags + lag, and their z."""
        rows = self.row_of[unit]
        counts = self.pairs.counts[rows].astype(np.float32)
        counts[:unit] = counts[:unit, ::-1]
        counts[unit] = counts[self.is_twin[rows]] = 0
        # The square root gives Poisson counts a variance of 1/4, however few they are.
        in_peak, around = (
            np.sqrt(_LAGS_IN_A_PEAK * ndimage.uniform_filter1d(counts, n_lags) + 1)
            for n_lags in (_LAGS_IN_A_PEAK, 2 * LAGS_BESIDE_A_PEAK + 1)
        )
        z = 2 * (in_peak - around).ravel()
        cells = np.flatnonzero(z > _WITNESS_Z)
        return cells, z[cells]

    def of(self, peak: Peak) -> list[tuple[int, int, int]]:
        """Return the clearest witnesses, each with its first and last lag after the source."""
        n_lags = len(peak.counts)
        of_source, source_z = self.peaks_around(peak.source)
        of_target, target_z = self.peaks_around(peak.target)
        is_in_reach = (of_target + peak.middle) // n_lags == of_target // n_lags
        cells, in_source, in_target = np.intersect1d(
            of_source, of_target[is_in_reach] + peak.middle, assume_unique=True, return_indices=True
        )
        z = np.minimum(source_z[in_source], target_z[is_in_reach][in_target])
        units, lags = np.divmod(cells[np.argsort(-z, kind="stable")], n_lags)
        witnesses = []
        for unit in list(dict.fromkeys(units.tolist()))[:_MOST_WITNESSES]:
            its_lags = (lags[units == unit] - n_lags // 2).tolist()
            near_best = [lag for lag in its_lags if abs(lag - its_lags[0]) <= _LAGS_IN_A_PEAK]
            witnesses.append((unit, min(near_best) - 1, max(near_best) + 1))
        return witnesses

    def log_factor(self, peak: Peak) -> float:
        """Return the log Bayes factor of an event against a synapse, or NaN without witnesses."""
        witnesses = self.of(peak)
        n = peak.n_coincidences
        if not witnesses or not n:
            return np.nan
        source = self.spikes.trains[peak.source]
        target = self.spikes.trains[peak.target]
        n_followers = count_followers(source, target, peak.first, peak.last)
        n_leaders = count_followers(target, source, -peak.last, -peak.first)
        kinds = [
            source[n_followers == 0],
            target[n_leaders == 0] - peak.middle,
            self.any_bins,
            np.repeat(source, n_followers),
        ]
        *others, is_lone = self._are_lone(kinds, witnesses)
        of_source, of_target, of_any = ((flags.sum() + 0.5) / (len(flags) + 1) for flags in others)
        lone_share = min(of_source * of_target / of_any, 1)

        middle = len(peak.counts) // 2 + peak.middle
        around = peak.counts[max(middle - LAGS_BESIDE_A_PEAK, 0) : middle + LAGS_BESIDE_A_PEAK + 1]
        background = n / peak.gain
        flat = min((np.median(around) + _LEAST_LEVEL) * peak.n_lags, background)
        # Lone spikes tend to lie outside the population's bursts, where coincidences are rarer.
        by_chance = len(source) * len(target) * peak.n_lags / self.spikes.lengths.sum()
        lone_share *= min(1, by_chance / flat)

        missed = _MISSED_BY_WITNESSES
        kept = np.stack([missed, np.full(len(missed), _KEPT_BY_A_SYNAPSE)])
        proba = lone_share * (flat + missed * (background - flat) + kept * (n - background)) / n
        log_likelihoods = is_lone.sum() * np.log(proba) + (~is_lone).sum() * np.log1p(-proba)
        event, synapse = np.logaddexp.reduce(log_likelihoods, axis=1)
        return float(event - synapse)

    def explain_coincidences(self, row: int) -> bool:
        """Tell whether the spikes that a pair has in common come with those of witnesses."""
        counts = self.pairs.counts[row]
        zero = len(counts) // 2
        lag = int(counts[zero - 1 : zero + 2].argmax()) - 1
        gain = counts[zero + lag - 1 : zero + lag + 2].mean() / (np.median(counts) + _LEAST_LEVEL)
        source, target = self.pairs.units[row].tolist()
        log_factor = self.log_factor(Peak(source, target, lag - 1, lag + 1, max(gain, 1), counts))
        return bool(log_factor + special.logit(BELIEFS.event_share) > 0)

    def _are_lone(self, kinds: list[Array], witnesses: list[tuple[int, int, int]]) -> list[Array]:
        """Flag the lone ones in an even sample of each kind of bins."""
        samples = [bins[:: len(bins) // (_MOST_SPIKES + 1) + 1] for bins in kinds]
        bins = np.concatenate(samples)
        is_lone = np.ones(len(bins), bool)
        for unit, first, last in witnesses:
            _clear_if_followed(bins, self.spikes.trains[unit], first, last, is_lone)
        return np.split(is_lone, np.cumsum([len(sample) for sample in samples[:-1]]))


def learn_event_share(log_factors: Array, proba: Array) -> float:
    """Return the share of the peaks with witnesses that are events', by EM.

    ``proba`` is the probability that each peak is there at all.
    """
    is_tested = np.isfinite(log_factors)
    factors = log_factors[is_tested]
    weights = proba[is_tested]
    share = BELIEFS.event_share
    for _ in range(_N_STEPS):
        n_events = weights @ special.expit(special.logit(share) + factors)
        n_events += BELIEFS.event_share * _PEAKS_IN_THE_DEFAULT
        share = n_events / (weights.sum() + _PEAKS_IN_THE_DEFAULT)
    return float(share)


@kernel
def _clear_if_followed(bins: Array, train: Array, first: int, last: int, flags: Array) -> None:
    """Clear the flag of each bin that has a spike of the train ``first`` to ``last`` bins later."""
    for k in range(len(bins)):
        if flags[k]:
            spike = np.searchsorted(train, bins[k] + first)
            flags[k] = spike == len(train) or train[spike] > bins[k] + last
