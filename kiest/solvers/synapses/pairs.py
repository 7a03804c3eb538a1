"""The evidence in the correlograms of some pairs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from kiest.runtime.types import Array
from kiest.solvers.synapses.correlograms import Correlograms
from kiest.solvers.synapses.feature_kernels import N_SCORES, RULED_OUT
from kiest.solvers.synapses.network_prior import NetworkPrior
from kiest.solvers.synapses.poisson_kernels import make_regression
from kiest.solvers.synapses.roughness import N_ROUGHNESSES
from kiest.solvers.synapses.search_kernels import Findings, Pair, explain_pair, make_state
from kiest.solvers.synapses.shapes import (
    HOLE_OFFSETS,
    HOLE_RADII,
    N_EXPLANATIONS,
    N_PARTS,
    SPLIT_OFFSETS,
    SPLIT_RADII,
    Library,
)

# No shape is exact, so a bin's rate is taken to be uncertain by this share. A bin of y counts then
# has the weight 1 / (1 + ε² y), and tells no more than one of 1 / ε² counts would.
MISFIT = 0.03
# If the best fit still misses by more than so many standard errors of χ², the pair's weights are
# divided by the excess. Lags count less the further they are from 0, on this scale in milliseconds.
_CLEAR_MISFIT = 2.5
_MISFIT_REACH = 10.0
_MOST_MISFIT_OF_A_BIN = 25.0  # One bin that no shape can fit must not discredit all the others.
_MOST_DISPERSION = 2.5  # A misfit beyond this is that of a strong feature, which is real even so.
_FITTED_SHARE = 0.1  # About this share of the noise near lag 0 is absorbed by the fit itself.

_LEVEL_SPREAD = 2.0  # The standard deviation of the constant, on the log of the rate.
# The prediction enters with a slope of about 1, which has these standard deviations. Its clear
# peaks are higher than so many standard deviations of a count. Noisy units blur their detail,
# which lies within so many bins. The rest of the prediction may be mostly noise.
_SLOPE_SPREAD = 0.35
_DETAIL_SPREAD = 0.4
_NOISE_SPREAD = 0.4
_CLEAR_HEIGHT = 2.0
_SHARP_BINS = 3.0
# The prediction is a sum, so it may be off by a share of its mean even where it is near zero. It is
# kept above a floor, and each side has a column for that error.
_PREDICTION_FLOOR = 0.05
_PREDICTION_ERROR = 0.2

# A unit is refractory up to a lag if it has less than this share of its usual spikes before it. The
# hole of a split cell may be somewhat wider than that lag.
_REFRACTORY_SHARE = 0.2
_SPLIT_BEYOND_REFRACTORY = 1.3
_STRAY_COUNTS = 2  # So many may lie there by chance, however few are expected.
_LONG_REFRACTORY = 2.0  # Milliseconds. Collisions seldom hide spikes for so long.
# A hole that is just as wide as the refractory period would be a coincidence between two cells.
# That is worth up to so many nats, once the hole lacks enough counts to show its width.
_MOST_SUPPORT = 5.0
_FEWEST_MISSING = 8.0  # A stretch that would hold fewer counts may well be empty by chance.
_NATS_FOR_A_MISSING_COUNT = 0.25
_DUPLICATES_WITHIN = 0.6  # Milliseconds. Duplicates may fill the middle of that hole.

# A hole of at least this radius, in milliseconds, loses so many nats unless the counts near lag 0
# fall below this share of their median.
_WIDE_HOLE = 0.6
_COINCIDENCE = -10.0
_SHALLOW_HOLE = 0.6


class Autocorrelograms(NamedTuple):
    """What each unit's own spikes do.

    Attributes
    ----------
    excess
        The spikes above its baseline, for each of its spikes, at twice the lags of a correlogram.
    n_split_radii
        How many of ``SPLIT_RADII`` its refractory period allows.
    """

    excess: Array
    n_split_radii: Array

    @classmethod
    def of(cls, counted: Correlograms, library: Library) -> "Autocorrelograms":
        reach = library.reach
        units = np.arange(len(counted.after))
        counts = counted.after[units, units, : 2 * reach + 1].astype(float)
        after = counts / np.maximum(counted.n_spikes, 1)[:, None]
        baseline = after[:, reach // 2 : reach].mean(axis=1, keepdims=True)
        # Slower changes than a correlogram is long are left to the background.
        excess = (after - baseline) * np.exp(-((np.arange(2 * reach + 1) / reach) ** 4))

        n_split_radii = _n_empty_radii(counts[:, 1:reach], library, first_lag=1)
        return cls(np.hstack([excess[:, :0:-1], excess]), n_split_radii)


def _n_empty_radii(counts: Array, library: Library, first_lag: int) -> Array:
    """Return how many of ``SPLIT_RADII`` are nearly empty in counts that start at ``first_lag``."""
    shortest = SPLIT_RADII / _SPLIT_BEYOND_REFRACTORY / library.stretch
    n_bins = np.maximum(1, (shortest / library.step).astype(int) - first_lag + 1)
    early = np.cumsum(counts, axis=1)[:, n_bins - 1] - _STRAY_COUNTS
    is_empty = early <= _REFRACTORY_SHARE * n_bins * counts.mean(axis=1, keepdims=True)
    n_radii: Array = np.cumprod(is_empty, axis=1).sum(axis=1)
    return n_radii


@dataclass(frozen=True)
class Pairs:
    """The correlograms of some pairs.

    Attributes
    ----------
    units, counts, predicted, distances
        For each pair: its two units, its counts and their prediction, and how far apart it is.
    """

    units: Array
    counts: Array
    predicted: Array
    distances: Array

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, rows: slice | Array) -> "Pairs":
        return Pairs(
            self.units[rows], self.counts[rows], self.predicted[rows], self.distances[rows]
        )

    def unpacked(self) -> "Pairs":
        """Return a copy to compute with. A whole network's counts are kept in very few bits.

        What the copy caches is freed with it.
        """
        return replace(self, counts=self.counts.astype(np.float32))

    @cached_property
    def level(self) -> Array:
        """A column with each pair's mean count, which is kept above zero."""
        level: Array = (self.counts.sum(axis=1, keepdims=True) + 0.5) / self.counts.shape[1]
        return level

    @cached_property
    def _relative(self) -> tuple[Array, Array]:
        """The prediction x as a share of the level and above its floor, and a smooth |x|."""
        relative = 1 + (self.predicted - self.predicted.mean(axis=1, keepdims=True)) / self.level
        root = np.sqrt(relative**2 + (2 * _PREDICTION_FLOOR) ** 2)
        return np.maximum((relative + root) / 2, _PREDICTION_FLOOR**2), root

    @cached_property
    def expected(self) -> Array:
        """The predicted counts, made positive and brought to each pair's level."""
        floored, _ = self._relative
        expected: Array = floored * (self.level / floored.mean(axis=1, keepdims=True))
        return expected

    def design(self) -> tuple[Array, Array]:
        """Return the offsets, of shape (n_pairs, n_lags), and columns, of (n_pairs, 6, n_lags)."""
        n_lags = self.counts.shape[1]
        level = self.level
        log_shape = np.log(self.expected, dtype=float)
        error = _PREDICTION_ERROR * (1 / self._relative[1] - 1)
        is_later = np.arange(n_lags) > n_lags // 2
        deviation = log_shape - np.median(log_shape, axis=1, keepdims=True)
        smoothed = ndimage.gaussian_filter1d(deviation, _SHARP_BINS)
        height = ndimage.maximum_filter1d(deviation**2, 2 * int(_SHARP_BINS) + 1)
        is_clear = height / (height + _CLEAR_HEIGHT**2 / level)
        columns = [
            np.full(log_shape.shape, _LEVEL_SPREAD),
            _SLOPE_SPREAD * is_clear * deviation,
            _DETAIL_SPREAD * is_clear * (deviation - smoothed),
            _NOISE_SPREAD * (1 - is_clear) * deviation,
            error * is_later,
            error * ~is_later,
        ]
        return log_shape, np.stack(columns, axis=1)


class Evidence(NamedTuple):
    """What the search found, with a row for each pair.

    Attributes
    ----------
    log_likelihoods
        Under each explanation and roughness, with the features integrated over their prior.
    scores, log_gains, log_rates
        As in ``Findings``.
    best_rates
        The rates of the likeliest explanation.
    """

    log_likelihoods: Array
    scores: Array
    log_gains: Array
    log_rates: Array
    best_rates: Array


def weigh(
    pairs: Pairs,
    own: Autocorrelograms,
    library: Library,
    prior: NetworkPrior,
    known_log_gains: Array | float = 0.0,
) -> Evidence:
    """Search the explanations of each pair, beside any effects that are known already."""
    n_pairs, n_lags = pairs.counts.shape
    n_shapes = library.features.starts[-1]
    evidence = Evidence(
        log_likelihoods=np.empty((n_pairs, N_EXPLANATIONS, N_ROUGHNESSES)),
        scores=np.zeros((n_pairs, n_shapes, N_SCORES), np.float32),
        log_gains=np.zeros((n_pairs, 2, n_lags)),
        log_rates=np.zeros((n_pairs, 2, n_lags)),
        best_rates=np.empty((n_pairs, n_lags)),
    )
    regression = make_regression(n_lags)
    state = make_state(n_lags, n_shapes)
    offsets, columns = pairs.design()
    offsets = offsets + known_log_gains
    hole_evidence = np.hstack(
        [_collision_evidence(pairs, library), _split_evidence(pairs, own, library)]
    )

    def search(row: int, weights: Array) -> None:
        regression.counts[:] = pairs.counts[row]
        regression.usual_weights[:] = weights
        first, second = pairs.units[row]
        pair = Pair(
            offsets[row],
            columns[row],
            own.excess[first],
            own.excess[second],
            hole_evidence[row],
            prior.features,
            prior.log_explanations[pairs.distances[row]],
            prior.log_roughnesses,
        )
        findings = Findings(
            np.empty(N_PARTS),
            evidence.scores[row],
            evidence.log_gains[row],
            evidence.log_rates[row],
        )
        best = explain_pair(
            regression, library.features, library.roughnesses, pair, state, findings
        )
        if best < 0:
            raise ValueError(
                "The correlogram of two units could not be fitted. Check that no unit is a "
                "regular signal, such as a clock or a trigger."
            )
        evidence.log_likelihoods[row] = state.evidence[:N_EXPLANATIONS]
        evidence.best_rates[row] = np.exp(state.log_rate[best])

    weights = 1 / (1 + MISFIT**2 * pairs.counts)
    for row in range(n_pairs):
        search(row, weights[row])
    dispersion = _dispersion(pairs.counts, evidence.best_rates, weights, library.lags)
    for row in np.flatnonzero(dispersion > 1).tolist():
        search(row, weights[row] / dispersion[row])
    return evidence


def _collision_evidence(pairs: Pairs, library: Library) -> Array:
    """Return a log Bayes factor for each shape of a hole, from how low the counts near 0 are.

    The gap between two fast synapses fits a wide hole in a bump. But such a hole would be a
    coincidence if it only brought the counts back to their usual level.
    """
    n_bins = int(np.ceil(_WIDE_HOLE / library.stretch / library.step))
    near_zero = pairs.counts[:, library.reach - n_bins : library.reach + n_bins + 1]
    lowest = (near_zero[:, 1:] + near_zero[:, :-1]).min(axis=1) / 2
    is_shallow = lowest > _SHALLOW_HOLE * np.median(pairs.counts, axis=1)
    is_wide = np.repeat(HOLE_RADII >= _WIDE_HOLE, len(HOLE_OFFSETS))
    return _COINCIDENCE * np.outer(is_shallow, is_wide)


def _split_evidence(pairs: Pairs, own: Autocorrelograms, library: Library) -> Array:
    """Return the log Bayes factor that the autocorrelograms give each shape of a split cell.

    Its hole is the cell's refractory period, so it is empty in both autocorrelograms too. A narrow
    hole between two units that are refractory for longer comes from collisions.
    """
    first_lag = int(_DUPLICATES_WITHIN / library.stretch / library.step) + 1
    folded = (pairs.counts + pairs.counts[:, ::-1])[:, library.reach + first_lag :]
    n_own_radii = own.n_split_radii[pairs.units].min(axis=1)
    n_radii = np.minimum(n_own_radii, _n_empty_radii(folded, library, first_lag))
    is_allowed = np.arange(len(SPLIT_RADII)) < n_radii[:, None]
    is_allowed[:, 0] &= SPLIT_RADII[n_own_radii - 1] < _LONG_REFRACTORY
    n_expected = np.outer(
        pairs.counts.mean(axis=1), 2 * SPLIT_RADII / library.stretch / library.step
    )
    is_allowed &= n_expected >= _FEWEST_MISSING

    widest = SPLIT_RADII[n_radii - 1]
    matches_refractory = (n_radii == n_own_radii) | (widest > _LONG_REFRACTORY)
    n_missing = n_expected[np.arange(len(pairs)), n_radii - 1]
    support = matches_refractory * np.minimum(_NATS_FOR_A_MISSING_COUNT * n_missing, _MOST_SUPPORT)
    evidence = np.where(is_allowed, support[:, None], RULED_OUT)
    return np.repeat(evidence, len(SPLIT_OFFSETS), axis=1)


def _dispersion(counts: Array, rates: Array, weights: Array, lags: Array) -> Array:
    """Return a lower bound on the factor by which each pair's misfit exceeds Poisson noise."""
    nearness = special.softmax(-np.abs(lags) / _MISFIT_REACH)
    squares = weights * (counts - rates) ** 2 / (rates + 0.5)
    chi_squared = np.minimum(squares, _MOST_MISFIT_OF_A_BIN) @ nearness
    standard_error = np.sqrt(2 * nearness @ nearness)
    bound: Array = (1 + _FITTED_SHARE) * chi_squared - _CLEAR_MISFIT * standard_error
    return np.minimum(bound, _MOST_DISPERSION)
