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

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special
from scipy.spatial.distance import squareform

from kiest.data.sorted_bins import coincidences
from kiest.data.spike_bins import SpikeBins
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.pairs import PackedPairs
from kiest.solvers.synapses.peaks import LAGS_BESIDE_A_PEAK, Coincidences, Peak, evidence_of_clumps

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
_PEAKS_IN_A_TASK = 16


class Witnesses:
    """Finds the witnesses of peaks in a recording, given the correlograms of its pairs."""

    def __init__(
        self, spikes: SpikeBins, pairs: PackedPairs, is_twin: Array, n_jobs: int | None
    ) -> None:
        """Twins are the pairs that share spikes, so that neither can be the other's witness."""
        self.spikes = spikes
        self.pairs = pairs
        self.n_jobs = n_jobs
        self.is_excluded = squareform(is_twin) | np.eye(spikes.n_units, dtype=bool)
        self.peaks_around: dict[int, tuple[Array, Array]] = {}
        identity = np.eye(2 * pairs.reach + 1, dtype=np.float32)
        mean_around = ndimage.uniform_filter1d(identity, 2 * LAGS_BESIDE_A_PEAK + 1)
        self.sum_around = _LAGS_IN_A_PEAK * mean_around
        ends = np.cumsum(spikes.lengths)
        elapsed = np.linspace(0, ends[-1] - 1, _MOST_SPIKES).astype(np.int64)
        trials = np.searchsorted(ends, elapsed, side="right")
        self.any_bins = elapsed - ends[trials] + spikes.spans[trials, 1]

    def examine(self, peaks: list[Peak]) -> tuple[Array, Array]:
        """Return each peak's ``evidence_of_clumps``, and its log Bayes factor of an event."""
        ends = {unit for peak in peaks for unit in (peak.source, peak.target)}
        units = sorted(ends - self.peaks_around.keys())
        around = map_tasks(Witnesses._peaks_around, self, units, self.n_jobs)
        self.peaks_around.update(zip(units, around, strict=True))
        tasks = [peaks[rows] for rows in row_chunks(len(peaks), 1, _PEAKS_IN_A_TASK)]
        found = map_tasks(Witnesses._examine, self, tasks, self.n_jobs)
        evidence, log_factors = np.vstack([np.empty((0, 2)), *found]).T
        return evidence, log_factors

    def _examine(self, peaks: Sequence[Peak]) -> Array:
        found = np.empty((len(peaks), 2))
        for row, peak in zip(found, peaks, strict=True):
            near = Coincidences.of(peak, self.spikes)
            row[:] = evidence_of_clumps(peak, near, self.spikes), self._log_factor(peak, near)
        return found

    def _peaks_around(self, unit: int) -> tuple[Array, Array]:
        """Return the peaks of the others around a unit, as other × n_lags + lag, and their z."""
        n_units = self.spikes.n_units
        counts = self.pairs.counts(np.c_[np.full(n_units, unit), np.arange(n_units)])
        counts[self.is_excluded[unit]] = 0
        in_peak = counts.copy()
        in_peak[:, 1:] += counts[:, :-1]
        in_peak[:, :-1] += counts[:, 1:]
        in_peak[:, [0, -1]] += counts[:, [0, -1]]
        around = counts @ self.sum_around
        # The square root gives Poisson counts a variance of 1/4, however few they are.
        for sums in in_peak, around:
            sums += 1
            np.sqrt(sums, out=sums)
        half_z = np.subtract(in_peak, around, out=in_peak).ravel()
        cells = np.flatnonzero(half_z > _WITNESS_Z / 2)
        return cells, 2 * half_z[cells]

    def of(self, peak: Peak) -> list[tuple[int, int, int]]:
        """Return the clearest witnesses, each with its first and last lag after the source."""
        n_lags = len(peak.counts)
        of_source, source_z = self.peaks_around[peak.source]
        of_target, target_z = self.peaks_around[peak.target]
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

    def _log_factor(self, peak: Peak, near: Coincidences) -> float:
        """Return the log Bayes factor of an event against a synapse, or NaN without witnesses."""
        witnesses = self.of(peak)
        n = peak.n_coincidences
        if not witnesses or not n:
            return np.nan
        source = self.spikes.trains[peak.source]
        target = self.spikes.trains[peak.target]
        in_source = near.in_source[near.is_in_peak]
        kinds = [
            np.delete(source, in_source),
            np.delete(target, near.in_target[near.is_in_peak]) - peak.middle,
            self.any_bins,
            source[in_source],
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

    def explain_coincidences(self, rows: Array) -> Array:
        """Flag the pairs whose common spikes come with those of witnesses."""
        units = self.pairs.units[rows]
        peaks = []
        for (source, target), counts in zip(units.tolist(), self.pairs.counts(units), strict=True):
            zero = self.pairs.reach
            lag = int(counts[zero - 1 : zero + 2].argmax()) - 1
            height = counts[zero + lag - 1 : zero + lag + 2].mean()
            gain = height / (np.median(counts) + _LEAST_LEVEL)
            peaks.append(Peak(source, target, lag - 1, lag + 1, max(gain, 1), counts))
        _, log_factors = self.examine(peaks)
        return np.asarray(log_factors + special.logit(BELIEFS.event_share) > 0)

    def _are_lone(self, kinds: list[Array], witnesses: list[tuple[int, int, int]]) -> list[Array]:
        """Flag the lone ones in an even sample of each kind of bins."""
        samples = [bins[:: len(bins) // (_MOST_SPIKES + 1) + 1] for bins in kinds]
        bins = np.concatenate(samples)
        order = np.argsort(bins, kind="stable")
        bins = bins[order]
        is_lone = np.ones(len(bins), bool)
        for unit, first, last in witnesses:
            followed, _ = coincidences(bins, self.spikes.trains[unit], first, last)
            is_lone[order[followed]] = False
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
