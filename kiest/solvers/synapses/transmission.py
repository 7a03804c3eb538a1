"""The spikes that a synapse adds to its target, and their standard error.

They are the sum of the fitted rate minus its background. But no shape fits thousands of counts
exactly, and the fit may then give any share of a strong peak to a bump or an echo. So a strong peak
is counted instead. A source with the autocorrelogram a turns the effect e into the counts

    y = background + e ∗ (δ + a).

Dividing by δ + a leaves e on a smooth background, which the lags on both sides of it give.
"""

import numpy as np
from scipy import fft

from kiest.runtime.types import Array
from kiest.solvers.synapses.pairs import own_spectrum

_STRONG = 20.0  # In standard errors. Counting a weaker peak would lose its tail in the noise.
_LEAST_POWER = 0.2  # Dividing by less would blow up the noise of a very regular source.
_EDGE_OF_A_PEAK = 0.01  # A peak ends at this share of its height, or else where the noise hides it.
_LAGS_AROUND = 24  # On each side, for a first look at the background.
_LAGS_BESIDE = 8  # On each side, for the background that is subtracted.

# The background and the choice of a shape are uncertain too, which widens the Poisson error. Nor is
# any shape exact, least of all the long tail of a trough. These three were set so that two standard
# errors cover the truth in simulations, as ``benchmarks.accuracy.synapses coverage`` checks on
# fresh ones.
_WIDENING = 1.3
_ERROR_OF_A_PEAK = 0.04
_ERROR_OF_A_TROUGH = 0.25


def extra_spikes(
    rates: Array, background: Array, counts: Array, source_excess: Array
) -> tuple[Array, Array]:
    """Return the extra spikes of each pair, and their standard error.

    ``rates`` and ``background`` start at lag 0. ``counts`` are whole correlograms, and
    ``source_excess`` the sources' rows of ``Autocorrelograms.excess``.
    """
    effect = rates - background
    total = effect.sum(axis=1)
    information = (effect**2 / rates).sum(axis=1) + np.finfo(np.float32).tiny
    variance = total**2 / information
    for row in np.flatnonzero((total > 0) & (information > _STRONG**2)).tolist():
        total[row] = _count_peak(counts[row], source_excess[row], int(effect[row].argmax()))
    return total, standard_error(total, variance)


def standard_error(total: Array, poisson_variance: Array) -> Array:
    """Return the standard error of some extra spikes, which is at least one spike."""
    share = np.where(total > 0, _ERROR_OF_A_PEAK, _ERROR_OF_A_TROUGH)
    error: Array = np.sqrt(_WIDENING**2 * poisson_variance + (share * total) ** 2 + 1)
    return error


def _count_peak(counts: Array, source_excess: Array, lag: int) -> float:
    """Return the counts in the peak at a lag, without its echoes or its background."""
    n_lags = len(counts)
    ends = np.linspace(counts[:_LAGS_BESIDE].mean(), counts[-_LAGS_BESIDE:].mean(), n_lags)
    power = np.maximum(own_spectrum(source_excess), _LEAST_POWER)
    period = len(source_excess)
    direct = fft.irfft(fft.rfft(counts - ends, period) / power, period)[:n_lags] + ends

    top = n_lags // 2 + lag
    level = np.median(direct[max(top - _LAGS_AROUND, 0) : top + _LAGS_AROUND + 1])
    edge = level + max(_EDGE_OF_A_PEAK * (direct[top] - level), np.sqrt(max(level, 1)))
    outside = np.r_[0, np.flatnonzero(direct < edge), n_lags - 1]
    first = max(outside[outside < top].max(), n_lags // 2)
    last = outside[outside > top].min(initial=n_lags - 1)
    beside = np.r_[direct[:first][-_LAGS_BESIDE:], direct[last + 1 :][:_LAGS_BESIDE]]
    return float((direct[first : last + 1] - np.median(beside)).clip(0).sum())
