"""From the posterior of each pair to its synapses' sizes, and to the name of its explanation."""

from typing import NamedTuple

import numpy as np
from scipy import special

from kiest.runtime.types import Array
from kiest.solvers.synapses.cell_types import IMPOSSIBLE
from kiest.solvers.synapses.likelihoods import Likelihoods
from kiest.solvers.synapses.network_prior import NetworkPrior
from kiest.solvers.synapses.pairs import Autocorrelograms, Pairs
from kiest.solvers.synapses.shapes import (
    BACKWARD,
    BUMP,
    BUMP_WIDTHS,
    CENTRE,
    FORWARD,
    HAS_PART,
    HOLE,
    N_POSITIVE,
    SIGNS,
    SPLIT,
    Library,
)
from kiest.solvers.synapses.transmission import extra_spikes

VERDICTS = "none", "synapse", "synchrony", "shared drive", "indirect", "duplicates", "split cell"
NONE, SYNAPSE, SYNCHRONY, SHARED_DRIVE, INDIRECT, DUPLICATES, SPLIT_CELL = range(len(VERDICTS))
ARTEFACTS = "", "duplicates", "hole"

# A bump that is this narrow could pass for a synapse. If it is also this near lag 0, it is called
# synchrony. Both are in milliseconds.
_NARROW_BUMP = 2.0
_SYNCHRONOUS_LAG = 1.0

# The prediction explains a pair if it fits better than a flat line by so many nats. Chance gives
# that in about one pair in ten thousand.
_CLEAR_PREDICTION = 8.0

# A synapse is found about half of the time when it stands so many standard errors high.
DETECTION_Z = 4.0
# Silence has no measurable depth, so a peak is reported as leaving at least this share of the rate.
_SILENCE = 0.02
# The background under a synapse is about as certain as if it rested on this many times its counts.
_BACKGROUND_INFORMATION = 2.0


class PairSummary(NamedTuple):
    """What is kept of each pair. The first eight have a column for each direction.

    Attributes
    ----------
    log_odds
        Those of an excitatory and of an inhibitory synapse, against any other explanation.
    peak, peak_error, delay, extra_spikes, extra_error
        If there is one: its largest effect on the log of the rate, the standard error of that, its
        delay in seconds, the spikes that it adds, and the standard error of those.
    detectable_spikes
        The spikes that an excitatory synapse would have to add to be found.
    lookalike
        The probability of a relay or a narrow bump, where a synapse could have been.
    rivals
        The probability of each verdict but ``SYNAPSE`` and ``SPLIT_CELL``. A pair may have several.
        ``DUPLICATES`` stands for any number of them, however few.
    has_hole, predicted_lag
        The probability of a hole, and the lag at which a clear prediction peaks, or else NaN.
    """

    log_odds: Array
    peak: Array
    peak_error: Array
    delay: Array
    extra_spikes: Array
    extra_error: Array
    detectable_spikes: Array
    lookalike: Array
    rivals: Array
    has_hole: Array
    predicted_lag: Array

    @classmethod
    def joined(cls, summaries: list["PairSummary"]) -> "PairSummary":
        return cls(*map(np.concatenate, zip(*summaries, strict=True)))

    @property
    def log_odds_of_any_sign(self) -> Array:
        log_odds: Array = np.logaddexp(self.log_odds[..., 0], self.log_odds[..., 1])
        return log_odds

    @property
    def rival_shares(self) -> Array:
        """For each direction: if there is no synapse, the probability of a bump or a relay."""
        of_rivals = self.rivals[:, SYNCHRONY:DUPLICATES].sum(axis=1, keepdims=True)
        of_no_synapse = special.expit(-self.log_odds_of_any_sign)
        shares: Array = np.minimum(of_rivals / (of_no_synapse + np.finfo(np.float32).eps), 1)
        return shares

    def of_rows(self, rows: Array) -> "PairSummary":
        return PairSummary(*(values[rows] for values in self))

    def overwrite(self, rows: slice | Array, other: "PairSummary") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs


def summarise(
    likelihoods: Likelihoods, own: Autocorrelograms, prior: NetworkPrior, min_delay: float
) -> tuple[PairSummary, Array]:
    """Summarise some searched pairs under a prior. ``min_delay`` is in seconds.

    Also returns the effect on the log of the rate, for each pair, direction, and lag from 0.
    """
    pairs = likelihoods.pairs
    evidence = likelihoods.evidence
    library = likelihoods.library
    log_posterior = likelihoods.log_posterior(prior)
    has_part = np.exp(log_posterior) @ HAS_PART

    def by_shape(part: int) -> Array:
        joint = np.einsum(
            "psg,sg->ps", likelihoods.tables[part], prior.features[library.parts[part]]
        )
        total = joint.sum(axis=1, keepdims=True) + np.finfo(np.float32).tiny
        posterior: Array = joint / total * has_part[:, part, None]
        return posterior

    bumps = by_shape(BUMP)
    is_narrow = np.array(BUMP_WIDTHS)[library.bump_widths] <= _NARROW_BUMP
    synchronous_bumps = bumps @ (is_narrow & (np.abs(library.bump_lags) <= _SYNCHRONOUS_LAG))
    rivals = np.zeros((len(pairs), len(VERDICTS)))
    rivals[:, SYNCHRONY] = synchronous_bumps + has_part[:, CENTRE]
    rivals[:, SHARED_DRIVE] = has_part[:, BUMP] - synchronous_bumps
    rivals[:, DUPLICATES] = by_shape(CENTRE) @ library.is_duplicate

    directions = []
    lookalike = np.empty((len(pairs), 2))
    for part, side in (FORWARD, 1), (BACKWARD, -1):
        log_odds, delay, relay, too_early = _delayed_effect(
            likelihoods.tables[part], log_posterior, part, library, prior, min_delay
        )
        rivals[:, INDIRECT] = np.maximum(rivals[:, INDIRECT], relay)
        rivals[:, SYNCHRONY] += too_early
        is_on_this_side = side * library.bump_lags > _SYNCHRONOUS_LAG
        lookalike[:, part] = relay + bumps @ (is_narrow & is_on_this_side)
        sizes = _sizes(likelihoods, own, part, prior)
        directions.append({"log_odds": log_odds, "delay": delay} | sizes)

    summary = PairSummary(
        **{name: np.stack([each[name] for each in directions], axis=1) for name in directions[0]},
        rivals=rivals,
        lookalike=lookalike,
        has_hole=has_part[:, HOLE] + has_part[:, SPLIT],
        predicted_lag=predicted_lag(pairs, library),
    )
    forward = evidence.log_gains[:, FORWARD, library.reach :]
    backward = evidence.log_gains[:, BACKWARD, library.reach :: -1]
    return summary, np.stack([forward, backward], axis=1, dtype=np.float32)


def is_late_enough(library: Library, min_delay: float) -> Array:
    """Flag the synaptic shapes whose delay is at least ``min_delay``, or the longest there is."""
    return library.seconds >= min(min_delay * (1 - 1e-6), library.seconds.max())


def usual_shape(prior: NetworkPrior) -> int:
    """Return the likeliest shape of an excitatory synapse."""
    return int(prior.synapses[:, :N_POSITIVE].sum(axis=1).argmax())


def _delayed_effect(
    table: Array,
    log_posterior: Array,
    part: int,
    library: Library,
    prior: NetworkPrior,
    min_delay: float,
) -> tuple[Array, Array, Array, Array]:
    """Share out one direction's delayed effect among synapses, relays, and effects that are early.

    Returns the log odds of each sign of synapse, its median delay, and the other two probabilities.
    """
    delays = library.seconds
    is_late = is_late_enough(library, min_delay)
    of_each_sign = np.zeros((*prior.synapses.shape, len(SIGNS)), np.float32)
    for number, sign in enumerate(SIGNS):
        of_each_sign[:, sign, number] = prior.synapses[:, sign]
    by_sign = (table.swapaxes(0, 1) @ of_each_sign).T.astype(float)
    synapses = np.column_stack([joint @ is_late for joint in by_sign])
    by_delay = by_sign[0] + by_sign[1]
    too_early = by_delay @ ~is_late
    relay = table.reshape(len(table), -1) @ prior.relays.ravel().astype(np.float32)
    relay = relay.astype(float) + np.finfo(np.float32).tiny

    has_effect = HAS_PART[:, part] & ~HAS_PART[:, SPLIT]
    log_scale = special.logsumexp(log_posterior[:, has_effect], axis=1)
    log_scale -= np.log(synapses.sum(axis=1) + relay + too_early)
    log_no_effect = special.logsumexp(log_posterior[:, ~has_effect], axis=1)
    log_no_synapse = np.logaddexp(log_no_effect, log_scale + np.log(relay + too_early))
    log_odds = np.log(synapses + np.finfo(float).tiny) + (log_scale - log_no_synapse)[:, None]

    order = np.flatnonzero(is_late)[np.argsort(delays[is_late])]
    cumulative = np.cumsum(by_delay[:, order], axis=1)
    median = delays[order][(cumulative >= cumulative[:, -1:] / 2).argmax(axis=1)]
    scale = np.exp(log_scale)
    return np.maximum(log_odds, IMPOSSIBLE), median, scale * relay, scale * too_early


def _sizes(
    likelihoods: Likelihoods, own: Autocorrelograms, part: int, prior: NetworkPrior
) -> dict[str, Array]:
    """Measure one direction's fitted effect, and the smallest that could have been found."""
    evidence = likelihoods.evidence
    library = likelihoods.library
    side = 1 if part == FORWARD else -1
    counts = likelihoods.pairs.counts[:, ::side]
    source_excess = own.excess[likelihoods.pairs.units[:, part]]
    log_gains = evidence.log_gains[:, part, library.reach :: side]
    rates = np.exp(evidence.log_rates[:, part, library.reach :: side])
    background = rates * np.exp(-log_gains)
    peak = np.take_along_axis(log_gains, np.abs(log_gains).argmax(axis=1)[:, None], axis=1)

    usual = usual_shape(prior)
    _, poisson, gaussian, _ = evidence.scores[:, library.parts[part].start + usual].T
    under_usual = background @ library.features.shapes[usual, library.reach :]
    relative = np.divide(log_gains, peak, out=np.zeros(log_gains.shape), where=peak != 0)
    in_peak = (rates * relative**2).sum(axis=1)
    in_background = (background * np.abs(relative)).sum(axis=1)
    extra, extra_error = extra_spikes(rates, background, counts, source_excess)
    return {
        **peak_and_error(peak[:, 0], in_peak, in_background),
        "extra_spikes": extra,
        "extra_error": extra_error,
        "detectable_spikes": detectable_gain(poisson + gaussian, library) * under_usual,
    }


def peak_and_error(log_gain: Array, in_peak: Array, in_background: Array) -> dict[str, Array]:
    """Return a peak and its standard error, given the counts in it and in the background below."""
    # The background is known from the lags nearby, and has an error of its own. With no counts at
    # all, each variance is that of the prior, which is about 1.
    variance = 1 / (in_peak + 1) + 1 / (_BACKGROUND_INFORMATION * in_background + 1)
    return {
        "peak": np.log((np.exp(log_gain) + _SILENCE) / (1 + _SILENCE)),
        "peak_error": np.sqrt(variance),
    }


def detectable_gain(information: Array, library: Library) -> Array:
    """Return the smallest gain that would be found, given the information on it."""
    information = information.astype(float) + np.finfo(np.float32).tiny
    # The second term is the Poisson correction, which rules when the background is nearly empty.
    gain = DETECTION_Z / np.sqrt(information) + DETECTION_Z**2 / (4 * information)
    at_least_the_weakest: Array = np.maximum(gain, library.features.gains[0, 0])
    return at_least_the_weakest


def predicted_lag(pairs: Pairs, library: Library) -> Array:
    """Return the lag at which each pair's prediction is furthest from flat, if it is clear."""
    above_flat = np.log(pairs.expected / pairs.level)
    is_clear = (pairs.counts * above_flat).sum(axis=1) > _CLEAR_PREDICTION
    return np.where(is_clear, library.lags[np.abs(above_flat).argmax(axis=1)], np.nan)


def name_rivals(rivals: Array, predicted_lag: Array, has_chain: Array, is_related: Array) -> Array:
    """Return the verdict on each pair, if it has no synapse and is not to be merged.

    ``has_chain`` says whether two synapses lead from one unit to the other, in each direction.
    What the other units predict comes before a bump that only this pair shows.
    """
    others = rivals[:, :DUPLICATES]
    verdicts: Array = others.argmax(axis=1)
    verdicts[others[np.arange(len(others)), verdicts] <= 0.5] = NONE
    is_chain = (has_chain[:, 0] & (predicted_lag > 0)) | (has_chain[:, 1] & (predicted_lag < 0))
    is_predicted = np.isfinite(predicted_lag) & np.isin(verdicts, [NONE, SHARED_DRIVE])
    verdicts[is_predicted] = np.where(is_chain, INDIRECT, SHARED_DRIVE)[is_predicted]
    verdicts[(verdicts == SHARED_DRIVE) & ~is_related] = NONE
    return verdicts.astype(np.int8)
