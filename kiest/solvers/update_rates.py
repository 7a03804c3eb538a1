"""What the flips say about how often spins are redrawn."""

import numpy as np
from scipy.special import gammainc

from kiest.models.moments import CovariateMoments, Moments
from kiest.runtime.types import Array
from kiest.solvers.spectrum import Spectrum

# A rate is too slow if it gives enough updates for the observed flips with less probability.
_MIN_PLAUSIBLE_PROBA = 1e-6
# Every spin counts as updated at least this often, so that its rate is positive.
_MIN_UPDATES = 0.5
# These floors keep the formulas defined for a state that a spin was never in, or never left.
_MIN_TIME_SHARE = 1e-12
_MIN_FLIPS = 1e-9


def estimate_rates(
    moments: Moments, continuous: bool, driven: CovariateMoments | None = None
) -> Array:
    """Return the frequency of the updates if they are known, and else an estimate from the flips.

    The estimate is shared by all the spins, except those that flip too often for it.
    """
    if not np.isnan(moments.updates).any():
        frequencies: Array = np.maximum(moments.updates, _MIN_UPDATES) / moments.duration
        return frequencies

    # No spin can leave a state faster than it is redrawn. One flip from each state is discounted.
    flips, time = _flips_and_time_by_state(moments)
    leaving_rates = np.maximum(flips - 1, 0) / time
    min_rates = np.maximum(leaving_rates.max(axis=0), _MIN_UPDATES / moments.duration)
    max_rate = np.inf if continuous else 1
    rates: Array = np.minimum(np.maximum(_mean_decay_rate(moments, driven), min_rates), max_rate)
    return rates


def too_slow(moments: Moments, rate: Array) -> tuple[Array, float]:
    """Return the spins that flip too often for ``rate``, and the least rate that they all need."""
    flips, time = _flips_and_time_by_state(moments)
    # This is the probability that a Poisson process has at least as many updates as flips.
    proba = gammainc(np.maximum(flips, _MIN_FLIPS), rate * time)
    is_implausible = proba < _MIN_PLAUSIBLE_PROBA
    spins = np.flatnonzero(is_implausible.any(axis=0))
    needed_rate = (flips / time)[is_implausible].max(initial=0)
    return spins, float(needed_rate)


def _mean_decay_rate(moments: Moments, driven: CovariateMoments | None) -> float:
    """Return the mean of -(Ċ C⁻¹)_ii, which is the update rate if there are no self-couplings."""
    _, covariance = moments.equal_time()
    input_covariance = covariance
    drift = moments.drift()
    if driven is not None:  # A slow drive would otherwise pass for slow updates.
        input_covariance = np.block([[covariance, driven.states], [driven.states.T, driven.own]])
        drift = np.hstack([drift, driven.changes])
    decay_rates = -np.diag(Spectrum(input_covariance).solve(drift.T))
    n_varying = np.count_nonzero(np.diag(covariance))
    return float(decay_rates.sum() / max(1, n_varying))


def _flips_and_time_by_state(moments: Moments) -> tuple[Array, Array]:
    """Return how often each spin left a state and how long it was in it, for up and then down."""
    flips = np.array([moments.falls, moments.rises])
    time_up = np.diag(moments.together)
    time_down = moments.duration - time_up
    return flips, np.maximum([time_up, time_down], _MIN_TIME_SHARE * moments.duration)
