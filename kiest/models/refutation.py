"""A test of whether data remember more of their past than a kinetic model allows."""

from typing import NamedTuple

import numpy as np

from kiest.data.rasters.trials import Trials
from kiest.models.fields import Fields
from kiest.models.kinetic import KineticModel
from kiest.runtime.types import Array

# Residuals are compared with the spins this many steps before the model's last lag.
STEPS_BACK = 3
# The mean z² refutes the model if it exceeds 1 by this many of its standard deviations.
_THRESHOLD_IN_STDS = 4.0
# These bound the cost of the test. It takes evenly spaced units, and the first rows of the data.
_MAX_UNITS = 48
_MAX_ENTRIES = 2**23
# This keeps z² finite for a pair whose variance is zero.
_VARIANCE_FLOOR = 1e-12
# So many trials of one length are taken for the repeats of a stimulus.
_FEWEST_REPEATS = 5
# Spikes in bins that are fine enough to show a synapse are active in less than this share of them.
_MOST_ACTIVE_AS_SPIKES = 0.1


class _Sums(NamedTuple):
    """Sums over time, for the residual r_i = s_i(t + 1) - tanh H_i and a centred past spin δs_j.

    Attributes
    ----------
    products
        Σ r_i δs_j, which has the mean 0 if the model holds.
    model_variance, empirical_variance
        Two estimates of its variance: Σ (1 - tanh² H_i) δs_j², and Σ r_i² δs_j².
    past_gram
        Σ δs_i δs_j.
    """

    products: Array
    model_variance: Array
    empirical_variance: Array
    past_gram: Array


def leftover_memory(model: KineticModel, trials: Trials) -> float | None:
    """Return the mean z² of residuals against earlier spins, or None if chance explains it.

    If the model holds, s_i(t + 1) - tanh H_i(t) is uncorrelated with everything before it, and the
    mean is at most 1. Slow shared input leaves a correlation with the steps beyond the last lag.
    """
    sums = _sum_over_time(model, trials)
    varies = np.diag(sums.past_gram) > 0
    if not varies.any():
        return None
    pairs = np.ix_(varies, varies)

    # With the larger of two variances, one coincidence of rare spikes does not look certain.
    variance = np.maximum(sums.model_variance, sums.empirical_variance)[pairs]
    z_squared = sums.products[pairs] ** 2 / (variance + _VARIANCE_FLOOR)

    # The z of one residual are correlated as the past spins are, by ρ_jk. For n residuals, the sum
    # of all the z² therefore has the variance 2 n Σ_jk ρ_jk².
    norms = np.sqrt(np.diag(sums.past_gram)[varies])
    correlations = sums.past_gram[pairs] / np.outer(norms, norms)
    std_of_mean = np.sqrt(2 * (correlations**2).sum() * len(z_squared)) / z_squared.size

    mean = float(z_squared.mean())
    return mean if mean > 1 + _THRESHOLD_IN_STDS * std_of_mean else None


def _sum_over_time(model: KineticModel, trials: Trials) -> _Sums:
    delay = len(model.terms.couplings) - 1 + STEPS_BACK
    is_usable = trials.has_next() & (trials.positions() >= delay)
    n_units = min(trials.n_spins, _MAX_UNITS)
    units = np.linspace(0, trials.n_spins - 1, n_units).round().astype(int)
    mean = trials.mean()[units].astype(np.float32)
    fields = Fields(model.terms.of_targets(units), model.mean, trials, np.float32)
    # The fields read all the spins, so a row of a large population counts for more than its units.
    entries_per_row = max(n_units, trials.n_spins // 2)

    sums = _Sums(*np.zeros((4, n_units, n_units)))
    for chunk in fields.chunks():
        rows = chunk.start + np.flatnonzero(is_usable[chunk])
        predicted = np.tanh(fields.at(chunk)[is_usable[chunk]])
        residuals = _signs(trials, rows + 1, units) - predicted
        past = _signs(trials, rows - delay, units) - mean
        sums.products[:] += residuals.T @ past
        sums.model_variance[:] += (1 - predicted**2).T @ past**2
        sums.empirical_variance[:] += (residuals**2).T @ past**2
        sums.past_gram[:] += past.T @ past
        if chunk.stop * entries_per_row > _MAX_ENTRIES:
            break
    return sums


def _signs(trials: Trials, rows: Array, units: Array) -> Array:
    is_active = trials.states[rows].flags()[:, units]
    return np.where(is_active, np.float32(1), np.float32(-1))


def advice_on_refutation(trials: Trials, has_varying_fields: bool) -> str:
    """Return the remedies that suit the data, for a model that they refute."""
    is_repeated = trials.n_trials >= _FEWEST_REPEATS and np.ptp(trials.lengths) == 0
    if is_repeated and not has_varying_fields:
        return (
            "These trials have one length. If they repeat a stimulus, use "
            "NonstationaryMaximumLikelihood (--method nonstationary)."
        )
    advice = (
        "Give any shared input as a covariate. For longer effects, try more lags (n_lags, or "
        "--n-lags); but those can also hide shared input from this test, and leave its false edges."
    )
    if has_varying_fields:
        advice = "Input that differs from one trial to the next may be left; read edges with care."
    is_sparse = trials.n_active.sum() < _MOST_ACTIVE_AS_SPIKES * trials.n_rows * trials.n_spins
    if is_sparse and not is_repeated:
        advice += " If you have spike times, give those to SynapticIsing (kiest synapses)."
    return advice
