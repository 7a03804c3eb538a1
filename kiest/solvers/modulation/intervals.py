"""A synapse's gain and its transmission, by the interval before each spike of its source.

At short intervals the target still feels the spike before, so a static synapse passes on more. In
the bins near the source's spikes t_k, the target therefore fires with

    logit p(t) = h(time since its own last spike) + b log(its rate around t)
                 + Σ_k f(t - t_k) + Σ_k g_c(k) α(t - t_k).

f is smooth, and stands for shared input and for what lingers. α is the shape of the static fit, and
g_c the gain in the class of intervals c. The transmission of a class is its share of the target's
spikes, each counted by the chance that it would not have come without the synapse.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from kiest.runtime.types import Array
from kiest.solvers.modulation.curves import Cells
from kiest.solvers.modulation.transmissions import Synapse, coincidences
from kiest.solvers.small_regression import regress

# These are in milliseconds: the bins that are used around each spike and its synapse's effect, the
# steps of h, the knots of f, and how far the target's rate is counted.
_BEFORE, _AFTER = 10, 22
_HISTORY_STEPS = np.array([1.25, 2.25, 3.5, 6, 10, 18, 35, 70, 150])
_KNOTS = np.array([-100, -30, -10, 0, 20, 45, 120])
# The static fit did not know the target's own past, so its shape may be corrected at these times
# from its onset. Under the prior, a correction is about three times its size here.
_KNOTS_OF_THE_EFFECT = np.array([0, 0.5, 1, 2, 3.5, 6, 10, 16])
_SIZE_OF_A_CORRECTION = 0.15
_RATE_FROM, _RATE_TO = 60, 1000
# Of the silent bins, about so many are drawn under each class's effect, and so many elsewhere.
# That shifts the log odds by a known amount.
_SILENT_BINS_OF_A_CLASS = 4000
_OTHER_SILENT_BINS = 20_000
_PRIOR_PRECISION = 0.1
# No model of summation is exact. The gains of static synapses on integrate-and-fire cells differed
# between classes by about the first share, and their transmissions were off by about the second.
_SCATTER_OF_STATIC_GAINS = 0.05
_ERROR_OF_A_TRANSMISSION = 0.08
_SHARES_OF_ADDITION = 0.0, 0.25, 0.5, 0.75, 1.0


@dataclass(frozen=True)
class IntervalEvidence:
    """The gain and the transmission of each class, with their variances."""

    gain: Array
    gain_variance: Array
    transmission: Array
    transmission_variance: Array

    @classmethod
    def of(
        cls, synapse: Synapse, classes: Array, n_classes: int, rng: np.random.Generator
    ) -> "IntervalEvidence":
        """Fit the source's spikes by their ``classes``. Class ``n_classes`` is the unknown."""
        bins, fired, offsets = _sample_bins(synapse, classes, rng)
        start = np.log((fired.sum() + 1) / (np.exp(offsets).sum() + 1))
        sample = start + offsets, fired, np.ones(len(bins)), _PRIOR_PRECISION
        around = _SourceSpikes.around(bins, synapse)
        others = np.hstack(
            [around.through(_smooth_filters(synapse, around.reach)), _own_inputs(synapse, bins)]
        )
        shapes = _shapes_of_the_effect(synapse, around.reach)
        static = regress(np.hstack([around.through(shapes), others]).T, *sample).parameters
        shape = shapes @ static[: shapes.shape[1]]
        drives = around.by_class(
            shape / (shape[np.abs(shape).argmax()] or np.inf), classes, n_classes + 1
        )
        # All the classes share one gain, from which each departs under a weak prior.
        inputs = np.column_stack([drives, others, drives.sum(axis=1)])
        weights, _, proba, hessian = regress(inputs.T, *sample)
        covariance = np.linalg.inv(hessian)
        gains = weights[: n_classes + 1] + weights[-1]

        # A spike with the odds o has the chance (1 - e^-s) / (1 + o e^-s) of being owed to input s.
        events = np.flatnonzero(fired)
        own = drives[events] * gains
        total = own.sum(axis=1, keepdims=True)
        log_odds = start + (inputs[events] @ weights)[:, None]
        owed = special.exprel(-total) * special.expit(total - log_odds)
        n_spikes = np.bincount(classes, minlength=n_classes + 1)
        scale = 1 / np.where(n_spikes > 0, n_spikes, np.inf)
        transmission = (owed * own).sum(axis=0) * scale

        # Each bin moves the transmission by its own spike, and through the gains.
        slopes = np.zeros((len(weights), n_classes + 1))
        by_gain = (np.exp(-np.clip(total, -3, None)) * drives[events]).sum(axis=0)
        slopes[: n_classes + 1], slopes[-1] = np.diag(by_gain), by_gain
        influence = (fired - proba)[:, None] * (inputs @ (covariance @ slopes))
        influence[events] += owed * own
        variance = ((influence**2).sum(axis=0) + 1) * scale**2

        departures = covariance[: n_classes + 1, : n_classes + 1]
        shares = n_spikes / max(n_spikes.sum(), 1)
        contrasts = np.eye(n_classes + 1) - shares
        gain_variance = np.einsum("ab,bc,ac->a", contrasts, departures, contrasts) / np.maximum(
            1 - shares, 1e-3
        )
        is_known = n_spikes > 0
        results = (
            gains,
            np.where(is_known, gain_variance, np.inf),
            transmission,
            np.where(is_known, variance, np.inf),
        )
        return cls(*(each[:n_classes] for each in results))

    def near(self, values: Array) -> Cells:
        variance = self.transmission_variance + (_ERROR_OF_A_TRANSMISSION * self.transmission) ** 2
        return Cells(self.transmission[None], 1 / variance[None])

    def if_static(self) -> list[Cells]:
        """A static synapse multiplies the target's rate, or adds spikes to it, or a mix of both."""
        relative = []
        for values, variance in (
            (self.gain, self.gain_variance),
            (self.transmission, self.transmission_variance),
        ):
            mean = Cells(values[None], 1 / variance[None]).mean() or np.inf
            relative.append((values / mean, np.sqrt(variance) / min(abs(mean), 1e9)))
        (gains, gain_errors), (added, added_errors) = relative
        nulls = []
        for share in _SHARES_OF_ADDITION:
            errors = (
                gain_errors
                if not share
                else added_errors
                if share == 1
                else (1 - share) * gain_errors + share * added_errors
            )
            information = 1 / (errors**2 + _SCATTER_OF_STATIC_GAINS**2)
            nulls.append(Cells(((1 - share) * gains + share * added)[None], information[None]))
        return nulls


def _in_bins(milliseconds: Array | float, synapse: Synapse) -> Array:
    return np.asarray(np.rint(np.divide(milliseconds, 1000 * synapse.bin_width)), int)


def _sample_bins(
    synapse: Synapse, classes: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return bins near the source's spikes, whether the target fired, and a shift in log odds."""
    source, strong = synapse.source, synapse.strong_lags()
    firsts = source - _in_bins(_BEFORE, synapse)
    stops = np.minimum(
        source + strong.min() + _in_bins(_AFTER, synapse) + 1, np.r_[firsts[1:], np.inf]
    )
    lengths = (stops - firsts).astype(int)
    bins = np.arange(lengths.sum()) + np.repeat(firsts - np.cumsum(lengths) + lengths, lengths)

    latest = np.maximum(np.searchsorted(source, bins - strong.min(), side="right") - 1, 0)
    lags = bins - source[latest]
    strata = np.where((lags >= strong.min()) & (lags <= strong.max()), classes[latest] + 1, 0)
    sizes = np.maximum(np.bincount(strata, minlength=1), 1)
    wanted = np.r_[_OTHER_SILENT_BINS, np.full(len(sizes) - 1, _SILENT_BINS_OF_A_CLASS)]
    fired = np.isin(bins, synapse.target)
    wanted = np.maximum(wanted, 4 * np.bincount(strata, fired, len(sizes)))
    shares = np.minimum(wanted / sizes, 1)[strata]
    is_kept = fired | (rng.random(len(bins)) < shares)
    return bins[is_kept], fired[is_kept], -np.log(shares[is_kept])


class _SourceSpikes(NamedTuple):
    """For each bin and spike near it: the bin's row, the lag plus ``reach``, and the spike."""

    rows: Array
    places: Array
    spikes: Array
    n_rows: int
    reach: int

    @classmethod
    def around(cls, bins: Array, synapse: Synapse) -> "_SourceSpikes":
        reach = max(int(_in_bins(np.abs(_KNOTS).max(), synapse)), len(synapse.lags) // 2)
        rows, leads = coincidences(bins, synapse.source, reach)
        return cls(
            rows,
            reach - leads,
            np.searchsorted(synapse.source, bins[rows] + leads),
            len(bins),
            reach,
        )

    def through(self, filters: Array) -> Array:
        """Return Σ_k filter(t - t_k), with a column for each filter."""
        shape = self.n_rows, len(filters)
        return np.asarray(
            sparse.coo_array((np.ones(len(self.rows)), (self.rows, self.places)), shape) @ filters
        )

    def by_class(self, shape: Array, classes: Array, n_classes: int) -> Array:
        cells = self.rows * n_classes + classes[self.spikes]
        return np.bincount(cells, shape[self.places], self.n_rows * n_classes).reshape(
            -1, n_classes
        )


def _log_gains(synapse: Synapse, reach: int) -> Array:
    log_gains = np.log((synapse.fitted + 1e-9) / (synapse.background + 1e-9))
    return np.pad(log_gains, reach - len(synapse.lags) // 2)


def _tents(milliseconds: Array, knots: Array) -> list[Array]:
    return [np.interp(milliseconds, knots, tent) for tent in np.eye(len(knots))[1:-1]]


def _shapes_of_the_effect(synapse: Synapse, reach: int) -> Array:
    """Return the shape of the static fit, and small corrections to it, as columns."""
    lags = np.arange(-reach, reach + 1)
    step = 1000 * synapse.bin_width
    knots = step * (synapse.strong_lags().min() - 1) + max(2 * step, 1) * _KNOTS_OF_THE_EFFECT
    corrections = _SIZE_OF_A_CORRECTION * np.transpose(_tents(step * lags, knots))
    return np.asarray(
        np.column_stack([_log_gains(synapse, reach), corrections]) * (lags[:, None] > 0)
    )


def _smooth_filters(synapse: Synapse, reach: int) -> Array:
    """Return the functions of f. They include the reverse synapse, and any feature at lag 0."""
    milliseconds = 1000 * synapse.bin_width * np.arange(-reach, reach + 1)
    reverse = _log_gains(synapse, reach) * (milliseconds < 0)
    return np.column_stack(
        [*_tents(milliseconds, _KNOTS), reverse, milliseconds == 0, np.abs(milliseconds) < 0.75]
    )


def _own_inputs(synapse: Synapse, bins: Array) -> Array:
    """Return the steps of h, and the log of the target's rate."""
    target = synapse.target
    since = bins - np.r_[-(2**60), target][np.searchsorted(target, bins)]
    history = np.searchsorted(_HISTORY_STEPS, 1000 * synapse.bin_width * since)
    near, far = _in_bins(np.array([_RATE_FROM, _RATE_TO]), synapse)
    n_around = sum(
        sign * np.searchsorted(target, bins + shift)
        for sign, shift in ((1, far), (-1, near), (1, -near), (-1, -far))
    )
    log_rate = np.log(n_around + 1.0)
    own = np.eye(len(_HISTORY_STEPS) + 1)[history]
    return np.column_stack([own, log_rate - log_rate.sum() / max(len(bins), 1)])
