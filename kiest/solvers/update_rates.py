"""What the flips say about how often spins are redrawn."""

import numpy as np
from scipy.special import gammainc

from kiest.data.rasters.moments import CovariateMoments, Moments
from kiest.runtime.types import Array
from kiest.solvers.spectrum import Spectrum

_IMPLAUSIBLE = 1e-6


def _departures(moments: Moments) -> tuple[Array, Array]:
    """Return how often each spin left each of its two states, and how long it spent there."""
    active = np.diag(moments.together)
    time = np.maximum([active, moments.duration - active], 1e-12 * moments.duration)
    return np.array([moments.falls, moments.rises]), time


def estimate_rates(
    moments: Moments, continuous: bool, driven: CovariateMoments | None = None
) -> Array:
    """Return the frequency of the updates if they are known, else the mean of -(Ċ C⁻¹)_ii."""
    if not np.isnan(moments.updates).any():
        return np.maximum(moments.updates, 0.5) / moments.duration
    covariance, drift = moments.equal_time()[1], moments.drift()
    inputs = covariance
    if driven is not None:  # A slow drive would otherwise pass for slow updates.
        inputs = np.block([[covariance, driven.states], [driven.states.T, driven.own]])
        drift = np.hstack([drift, driven.changes])
    decay = -np.diag(Spectrum(inputs).solve(drift.T))
    shared = decay.sum() / max(1, np.count_nonzero(np.diag(covariance)))
    # No spin can leave a state faster than it is redrawn.
    flips, time = _departures(moments)
    floor = np.maximum((np.maximum(flips - 1, 0) / time).max(axis=0), 0.5 / moments.duration)
    return np.minimum(np.maximum(shared, floor), np.inf if continuous else 1)


def too_slow(moments: Moments, rate: Array) -> tuple[Array, float]:
    """Return the spins that flip too often for ``rate``, and the least rate that they all need."""
    flips, time = _departures(moments)
    chance = gammainc(np.maximum(flips, 1e-9), rate * time)  # Of at least so many updates.
    wrong = chance < _IMPLAUSIBLE
    return np.flatnonzero(wrong.any(axis=0)), float((flips / time)[wrong].max(initial=0))
