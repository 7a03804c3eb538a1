"""A quick look at every pair, which decides whether it is worth the exact search.

It estimates the same Bayes factors as the first step of that search, with three shortcuts. The
prediction is taken as it is. A few shapes stand for all those that look like them. And the counts y
have the same information I at every lag, so that the background is diagonal in a basis of cosines.
If the background has the variance K_k along cosine k, it takes the share

    g_k = I K_k / (1 + I K_k)

of that cosine. With the residuals x = (y - μ) / √μ, a shape t then has the slope and information

    u = √I Σ_k (1 - g_k) x_k t_k,    v = I Σ_k (1 - g_k) t_k².

Both are products of matrices, for thousands of pairs at once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from kiest.runtime.jit import kernel
from kiest.runtime.lane_math import exp, sqrt
from kiest.runtime.lanes import WIDTH, cast, if_positive, largest, load, store, to_lanes
from kiest.runtime.types import Array
from kiest.solvers.synapses.cell_types import IMPOSSIBLE
from kiest.solvers.synapses.feature_kernels import log_ratios_of_gains
from kiest.solvers.synapses.network_prior import NetworkPrior
from kiest.solvers.synapses.pairs import Pairs, weights_of
from kiest.solvers.synapses.roughness import N_CENTRAL, OVERALL_LEVELS, cosine_variances
from kiest.solvers.synapses.shapes import (
    BUMP,
    CENTRE,
    FORWARD,
    HAS_PART,
    N_PARTS,
    N_SUMS,
    SIGNS,
    Library,
)
from kiest.solvers.synapses.transmission import standard_error
from kiest.solvers.synapses.verdicts import (
    SHARED_DRIVE,
    VERDICTS,
    PairSummary,
    detectable_gain,
    is_late_enough,
    peak_and_error,
    predicted_lag,
    usual_shape,
)

# A shape stands for those whose correlation with it is at least this. A feature of one of those
# keeps at least this share of its z score.
_LEAST_LIKENESS = 0.85

# A pair is searched for a part that has these odds, if the counts favour it by so many nats. An
# edge needs odds of 1, so the estimate may be too low by a factor of ten. A pair that is not
# searched is never flagged or called synchrony, since chance gives many pairs such weak evidence.
_LEAST_ODDS = np.array([0.1, 0.1, 0.2, 0.2, 0.2, 0.01])
_LEAST_EVIDENCE = np.array([1, 1, 4, 4, 4, 2])
# In a dense network, a delayed effect may have these odds without any evidence. That is enough too.
_AMPLE_ODDS = 0.3

# The filters are listed for these values of log(I σ²), where σ is the background's roughness.
_LOG_STRENGTHS = np.arange(-12, 12, 0.5)
_LARGEST_LOG_RATIO = 40.0  # Up to here, sums of likelihood ratios fit in single precision.


class Estimates(NamedTuple):
    """What the screen finds in each pair.

    Attributes
    ----------
    log_factors
        The log Bayes factor of each part.
    log_odds, shapes, gains
        For each direction: the log odds of each sign of synapse, and its likeliest shape and gain.
    """

    log_factors: Array
    log_odds: Array
    shapes: Array
    gains: Array


class _Backgrounds(NamedTuple):
    """For each pair: x in the basis of cosines, I, and the strength and fit of each roughness."""

    residuals: Array
    information: Array
    strengths: Array
    log_posterior: Array


@dataclass(frozen=True)
class Screen:
    """The shapes that stand for a library, with their prior and their filters.

    Attributes
    ----------
    chosen, starts
        Their numbers in the library, and where each part's begin among them.
    priors
        For each shape and gain: its probability within its part, and its probability as a synapse.
    cosines, transformed
        The basis, with a column for each cosine, and the shapes in it, with a column for each.
    left, informations
        For each listed strength: 1 - g, and v / I for each shape.
    """

    library: Library
    prior: NetworkPrior
    min_delay: float
    chosen: Array
    starts: Array
    priors: Array
    sums: Array
    cosines: Array
    transformed: Array
    left: Array
    informations: Array

    @classmethod
    def of(cls, library: Library, prior: NetworkPrior, min_delay: float) -> "Screen":
        features = library.features
        synapses = prior.synapses * is_late_enough(library, min_delay)[:, None]
        all_priors = np.zeros((2, *prior.features.shape), np.float32)
        all_priors[0] = prior.features
        all_priors[1, : features.starts[BUMP]] = np.tile(synapses, (2, 1))

        # The likeliest shapes are chosen first. The usual one of a synapse is needed in any case.
        urgency = prior.features.sum(axis=1)
        urgency[usual_shape(prior) + features.starts[:BUMP]] = np.inf
        stand_ins = np.empty(len(urgency), int)
        for part in library.parts:
            stand_ins[part] = part.start + _stand_ins(features.shapes[part], urgency[part])
        chosen, places = np.unique(stand_ins, return_inverse=True)
        priors = np.zeros((2, len(chosen), WIDTH), np.float32)
        np.add.at(priors.swapaxes(0, 1), places, all_priors.swapaxes(0, 1))

        cosines = fft.dct(np.eye(len(library.lags), dtype=np.float32), norm="ortho")
        transformed = (features.shapes[chosen] @ cosines).T.copy()
        left = 1 / (1 + np.outer(np.exp(_LOG_STRENGTHS), cosine_variances(library.lags)))
        left[:, 0] = 0  # The constant is free.
        return cls(
            library=library,
            prior=prior,
            min_delay=min_delay,
            chosen=chosen,
            starts=np.searchsorted(chosen, features.starts),
            priors=priors,
            sums=to_lanes(
                features.sums.reshape(-1, N_SUMS, WIDTH)[chosen].reshape(-1, WIDTH).T, np.float32
            ),
            cosines=cosines,
            transformed=transformed,
            left=left.astype(np.float32),
            informations=(left @ transformed**2).astype(np.float32),
        )

    def surprise(self, pairs: Pairs) -> Array:
        """Return about the largest log likelihood ratio of any shape, for each pair."""
        fits = self._fit_backgrounds(pairs)
        strengths = fits.strengths[np.arange(len(pairs)), fits.log_posterior.argmax(axis=1)]
        information = fits.information[:, None]
        u = self._slopes(fits.residuals, strengths) * np.sqrt(information)
        v = self.informations[strengths] * information
        # A few counts on an empty background are far less surprising than a Gaussian would say.
        ratios: Array = u**2 / (2 * v + np.maximum(u, 0) + np.finfo(np.float32).tiny)
        return np.asarray(ratios.max(axis=1))

    def summarise(self, pairs: Pairs) -> tuple[Array, PairSummary]:
        """Flag the pairs that need the exact search, and give a summary that serves the others."""
        estimates, informations = self.estimate(pairs)
        shares = np.exp(self.prior.log_explanations) @ HAS_PART
        log_odds = estimates.log_factors + special.logit(shares)[pairs.distances]
        is_plausible = (log_odds > np.log(_LEAST_ODDS)) & (estimates.log_factors > _LEAST_EVIDENCE)
        is_plausible[:, :BUMP] |= log_odds[:, :BUMP] > np.log(_AMPLE_ODDS)
        rivals = np.zeros((len(pairs), len(VERDICTS)))
        rivals[:, SHARED_DRIVE] = special.expit(log_odds[:, [BUMP, CENTRE]]).sum(axis=1)
        summary = PairSummary(
            log_odds=estimates.log_odds,
            **self._sizes(pairs, estimates, informations),
            rivals=rivals,
            lookalike=np.zeros((len(pairs), 2)),
            has_hole=np.zeros(len(pairs)),
            predicted_lag=predicted_lag(pairs, self.library),
        )
        return is_plausible.any(axis=1), summary

    def _fit_backgrounds(self, pairs: Pairs) -> _Backgrounds:
        level = pairs.level[:, 0]
        weight = weights_of(level)
        information = weight * level
        residuals = (pairs.counts - pairs.expected) / np.sqrt(pairs.expected)
        residuals = residuals @ self.cosines * np.sqrt(weight)[:, None]

        # The log marginal likelihood of a strength is Σ_k [log(1 - g_k) - (1 - g_k) x_k²] / 2.
        by_strength = (np.log(self.left[:, 1:]).sum(axis=1) - residuals**2 @ self.left.T) / 2
        log_strengths = np.log(np.outer(information, np.square(OVERALL_LEVELS)))
        places = np.interp(log_strengths, _LOG_STRENGTHS, range(len(_LOG_STRENGTHS)))
        strengths = np.rint(places).astype(int)
        log_posterior = np.take_along_axis(by_strength, strengths, axis=1) + self._log_levels
        return _Backgrounds(residuals, information, strengths, log_posterior)

    @property
    def _log_levels(self) -> Array:
        """The log prior of each overall level of roughness."""
        return self.prior.log_roughnesses[0, ::N_CENTRAL]

    @cached_property
    def _curvatures(self) -> tuple[Array, Array]:
        shares_left = self.informations / (self.transformed**2).sum(axis=0).clip(1e-12)
        return self.informations * shares_left, self.informations * (1 - shares_left)

    def _slopes(self, residuals: Array, strengths: Array) -> Array:
        """Return u / √I for each pair and shape."""
        slopes: Array = (residuals * self.left[strengths]) @ self.transformed
        return slopes

    def estimate(self, pairs: Pairs) -> tuple[Estimates, Array]:
        """Return the estimates, and the information on the usual synapse in each direction."""
        residuals, information, strengths, fits = self._fit_backgrounds(pairs)
        best = fits.argmax(axis=1)
        rows = np.arange(len(pairs))
        estimates = self._weigh(residuals, information, strengths[rows, best])
        usual = np.searchsorted(
            self.chosen, usual_shape(self.prior) + self.library.features.starts[:BUMP]
        )
        informations = information[:, None] * self.informations[:, usual][strengths[rows, best]]

        # A rough background may have swallowed a slow feature, so smoother ones are tried too.
        usual_level = self._log_levels.argmax()
        for n_steps in 1, 2:
            rough = np.flatnonzero(best - n_steps >= usual_level)
            smoother = best[rough] - 1 if n_steps == 1 else usual_level
            others = self._weigh(residuals[rough], information[rough], strengths[rough, smoother])
            cost = fits[rough, best[rough]] - fits[rough, smoother]
            for kept, other in zip(estimates[:2], others[:2], strict=True):
                kept[rough] = np.maximum(kept[rough], (other.T - cost).T)
        return estimates, informations

    def _weigh(self, residuals: Array, information: Array, strengths: Array) -> Estimates:
        n_pairs = len(residuals)
        tops = np.zeros((n_pairs, N_PARTS))
        masses = np.empty((n_pairs, N_PARTS, 2, WIDTH), np.float32)
        likeliest = np.empty((n_pairs, N_PARTS), np.int64)
        slopes = self._slopes(residuals, strengths)
        terms = _Terms(
            slopes, information, strengths, *self._curvatures, self.starts, self.sums, *self.priors
        )
        _integrate(terms, tops, masses.reshape(-1, WIDTH), likeliest)
        tiny = np.finfo(np.float32).tiny
        synapses = masses[:, :BUMP, 1]
        by_sign = np.stack([synapses[..., sign].sum(axis=2) for sign in SIGNS], axis=2)
        no_effect = 1 - self.prior.synapses.sum() - self.prior.relays.sum()
        log_odds = tops[:, :BUMP, None] + np.log(by_sign / max(no_effect, tiny) + tiny)
        totals = masses[:, :, 0] @ np.ones(WIDTH, np.float32) + tiny
        return Estimates(
            log_factors=tops + np.log(totals),
            log_odds=np.maximum(log_odds, IMPOSSIBLE),
            shapes=self.chosen[likeliest[:, :BUMP]] - self.library.features.starts[:BUMP],
            gains=synapses.argmax(axis=2),
        )

    def _sizes(self, pairs: Pairs, estimates: Estimates, informations: Array) -> dict[str, Array]:
        """Measure each direction's likeliest synapse against a flat background."""
        library = self.library
        shapes = library.features.shapes[library.parts[FORWARD]]
        area = shapes.sum(axis=1)[estimates.shapes]
        energy = (shapes**2).sum(axis=1)[estimates.shapes]
        gain = library.features.gains[estimates.shapes, estimates.gains]
        log_gain = np.where(gain > 0, np.log1p(np.abs(gain)), gain)
        usual = shapes[usual_shape(self.prior)]
        under_usual = pairs.expected @ np.column_stack([usual, usual[::-1]])
        level = pairs.level
        extra = level * np.expm1(log_gain) * area
        return {
            **peak_and_error(log_gain, level * np.exp(log_gain) * energy, level * area),
            "delay": np.maximum(library.seconds[estimates.shapes], self.min_delay),
            "extra_spikes": extra,
            "extra_error": standard_error(extra, level * np.exp(log_gain) * area**2 / energy),
            "detectable_spikes": detectable_gain(informations, library) * under_usual,
        }


def _stand_ins(shapes: Array, urgency: Array) -> Array:
    """Choose shapes, the most urgent first, until each has one like it. Return each one's own."""
    centred = shapes - shapes.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + np.finfo(np.float32).tiny
    likeness = centred @ centred.T
    is_covered = np.zeros(len(shapes), bool)
    chosen = []
    for shape in np.argsort(-urgency, kind="stable").tolist():
        if not is_covered[shape]:
            chosen.append(shape)
            is_covered |= likeness[shape] >= _LEAST_LIKENESS
    nearest: Array = np.array(chosen)[likeness[:, chosen].argmax(axis=1)]
    nearest[chosen] = chosen
    return nearest


class _Terms(NamedTuple):
    """What ``_integrate`` reads.

    Attributes
    ----------
    slopes, information, strengths
        For each pair: u / √I of each shape, I, and the strength of its background.
    poisson, gaussian
        For each strength and shape: κ v / I and (1 - κ) v / I.
    starts, sums, any_feature, synapse
        As in ``Screen``, whose two ``priors`` are the last two.
    """

    slopes: Array
    information: Array
    strengths: Array
    poisson: Array
    gaussian: Array
    starts: Array
    sums: Array
    any_feature: Array
    synapse: Array


@kernel
def _integrate(terms: _Terms, tops: Array, masses: Array, likeliest: Array) -> None:
    """Sum each part's likelihood ratios over its shapes, under both priors and for each gain.

    The results are the log of each part's scale, which starts as 0, the sums in two rows of lanes,
    and the likeliest shape of a synapse. Few parts need another scale, and so a second pass.
    """
    for pair in range(len(tops)):
        information = terms.information[pair]
        root = np.sqrt(information)
        strength = terms.strengths[pair]
        for part in range(N_PARTS):
            for _ in range(2):
                top = tops[pair, part]
                highest = of_any = of_synapses = most = best = cast(masses, 0.0)
                for shape in range(
                    np.uint64(terms.starts[part]), np.uint64(terms.starts[part + 1])
                ):
                    log_ratios, curvature = log_ratios_of_gains(
                        root * terms.slopes[pair, shape],
                        information * terms.poisson[strength, shape],
                        information * terms.gaussian[strength, shape],
                        terms.sums,
                        shape,
                    )
                    highest = if_positive(log_ratios - highest, log_ratios, highest)
                    ratios = exp(log_ratios - top) / sqrt(curvature)
                    joint = ratios * load(terms.synapse, shape)
                    of_any += ratios * load(terms.any_feature, shape)
                    of_synapses += joint
                    best = if_positive(joint - most, shape, best)
                    most = if_positive(joint - most, joint, most)
                if largest(highest) < top + _LARGEST_LOG_RATIO:
                    break
                tops[pair, part] = largest(highest)
            store(masses, 2 * (pair * N_PARTS + part), of_any)
            store(masses, 2 * (pair * N_PARTS + part) + 1, of_synapses)
            best = if_positive(largest(most) - most, 0, best)
            likeliest[pair, part] = max(largest(best), terms.starts[part])
