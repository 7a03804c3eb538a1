"""Tests of whether data remember more, or their trials differ more, than a model allows."""

from typing import NamedTuple

import numpy as np

from kiest.data.division import divide
from kiest.data.series import AnySeries, Series
from kiest.data.states import StateSeries
from kiest.data.trials import Trials
from kiest.models.fields import Fields
from kiest.models.kinetic import KineticModel
from kiest.models.potts import PottsModel
from kiest.models.protocols import NextStepModel
from kiest.runtime.types import Array

# Residuals are compared with the spins this many steps before the model's last lag.
_STEPS_BACK = 3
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
# A field fitted to each of G subjects shifts a unit's z against its own past by up to about this
# many times G / √n_rows, even if the model holds.
_BIAS_OF_SUBJECT_FIELDS = 3.0

# Trials differ far more than the model allows if their totals vary this many times as much.
_MOST_VARIANCE_OF_TOTALS = 1.5
# These bound the cost of that test. It takes the first rows of evenly spaced trials.
_MAX_TRIALS = 200
_MAX_ENTRIES_OF_TRIALS = 2**21
# A total is tested only if its variance is at least this. One rare spike then gives a z² of 1.
_LEAST_VARIANCE_OF_A_TOTAL = 1.0


class ModelCheck(NamedTuple):
    """Whether the data refute a model, which is None if no check could run, and how they do."""

    refuted: bool | None
    reason: str = ""


NOT_CHECKED = ModelCheck(refuted=None)
PASSED = ModelCheck(refuted=False)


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


def check_memory(model: KineticModel, trials: Trials, allowed: float) -> ModelCheck:
    """Refute the model if the mean z² of its residuals against earlier spins exceeds ``allowed``.

    If the model holds, s_i(t + 1) - tanh H_i(t) is uncorrelated with everything before it, and the
    mean is at most 1. Slow shared input leaves a correlation with the steps beyond the last lag.
    """
    sums = _sum_over_time(model, trials)
    varies = np.diag(sums.past_gram) > 0
    if not varies.any():
        return NOT_CHECKED
    pairs = np.ix_(varies, varies)

    # With the larger of two variances, one coincidence of rare spikes does not look certain.
    variance = np.maximum(sums.model_variance, sums.empirical_variance)[pairs]
    z_squared = sums.products[pairs] ** 2 / (variance + _VARIANCE_FLOOR)

    # The z of one residual are correlated as the past spins are, by ρ_jk. For n residuals, the sum
    # of all the z² therefore has the variance 2 n Σ_jk ρ_jk².
    norms = np.sqrt(np.diag(sums.past_gram)[varies])
    correlations = sums.past_gram[pairs] / np.outer(norms, norms)
    std_of_mean = np.sqrt(2 * (correlations**2).sum() * len(z_squared)) / z_squared.size

    by_chance = 1 + _THRESHOLD_IN_STDS * std_of_mean
    n_subjects = len(model.terms.by_subject)
    if n_subjects > 1:
        by_chance += (_BIAS_OF_SUBJECT_FIELDS * n_subjects) ** 2 / trials.n_rows / len(z_squared)
    mean = float(z_squared.mean())
    if mean <= by_chance or mean < allowed:
        return PASSED
    return ModelCheck(
        refuted=True,
        reason=f"The data refute this model: its errors still depend on the units {_STEPS_BACK} "
        f"steps further back, {mean:.3g} times as much as by chance. Shared input or longer "
        "effects do that, and then far more edges are false than the rate asked for. "
        + _advice_on_memory(trials, model.terms.varies_in_time),
    )


def how_trials_differ(model: NextStepModel[Trials], trials: Trials) -> str | None:
    """Say so if trials differ far more in their activity than a model without subjects allows."""
    if (
        trials.rows.subjects is not None
        or trials.dwell is not None
        or len(trials.rows.given_bounds) <= 2
    ):
        return None
    sample = _starts_of_some_trials(trials, trials.n_spins)
    excess = _excess_variance(sample, sample.states.flags(), model.next_step_proba(sample))
    if excess is None:
        return None
    return (
        f"The trials or subjects differ {excess:.2g} times as much in their activity as this model "
        "allows, and such differences turn into false edges. Give each its own fields: fit "
        "MaximumLikelihood with subjects= set to the name of the subjects' column, or with "
        "subjects='trials' if each trial is one whole subject."
    )


def how_trials_differ_in_states(model: PottsModel, series: StateSeries) -> str | None:
    """Say so if trials differ far more in the states that their units take than a model allows."""
    if series.rows.subjects is not None or len(series.rows.given_bounds) <= 2:
        return None
    sample = _starts_of_some_trials(series, series.n_spins * series.n_states)
    is_taken = sample.codes[..., None] == np.arange(series.n_states)
    proba = model.next_step_proba(sample)
    # Each state is tested alone, since people may differ in only one, such as the middle rating.
    excesses = [
        _excess_variance(sample, is_taken[..., state], proba[..., state])
        for state in range(series.n_states)
    ]
    excess = max(filter(None, excesses), default=None)
    if excess is None:
        return None
    return (
        f"The trials or subjects differ {excess:.2g} times as much in their states as this model "
        "allows, and such differences turn into false edges. Give each its own fields: set "
        "subjects= to the name of the subjects' column, or to 'trials' if each trial is one."
    )


def _starts_of_some_trials(trials: AnySeries, entries_per_row: int) -> AnySeries:
    """Return the first rows of evenly spaced trials, or of subjects if the labels show any."""
    bounds = [*np.flatnonzero(divide(trials.rows).starts()).tolist(), trials.n_rows]
    n_sampled = min(len(bounds) - 1, _MAX_TRIALS)
    sampled = np.linspace(0, len(bounds) - 2, n_sampled).round().astype(int)
    most_rows = max(_MAX_ENTRIES_OF_TRIALS // (n_sampled * entries_per_row), 2)
    pieces = [np.arange(bounds[k], bounds[k + 1])[:most_rows] for k in sampled]
    sample = trials.take(np.concatenate(pieces))
    return sample.with_rows(recording_bounds=np.cumsum([0, *map(len, pieces)]))


def _excess_variance(sample: Series, is_in_state: Array, proba: Array) -> float | None:
    """Return how many times too much the recordings' totals vary, or None if they do not.

    For a column in a recording, z = Σ (x - p) / √Σ p (1 - p), where x is 1 if the unit next takes
    the column's state, and p is the probability of that. If the model holds, the mean z² is at
    most 1.
    """
    is_counted = (sample.rows.has_next() & (sample.rows.row_weights() > 0))[:, None]
    residuals = (np.roll(is_in_state, -1, axis=0) - proba) * is_counted
    starts = sample.rows.recording_bounds[:-1]
    totals = np.add.reduceat(residuals, starts)
    variances = np.add.reduceat(proba * (1 - proba) * is_counted, starts)
    is_tested = variances >= _LEAST_VARIANCE_OF_A_TOTAL
    if not is_tested.any():
        return None
    z_squared = totals[is_tested] ** 2 / variances[is_tested]
    by_chance = 1 + _THRESHOLD_IN_STDS * np.sqrt(2 / len(z_squared))
    mean = float(z_squared.mean())
    return mean if mean > max(by_chance, _MOST_VARIANCE_OF_TOTALS) else None


def _sum_over_time(model: KineticModel, trials: Trials) -> _Sums:
    delay = len(model.terms.couplings) - 1 + _STEPS_BACK
    is_usable = (
        trials.rows.has_next()
        & (trials.rows.positions() >= delay)
        & (trials.rows.row_weights() > 0)
    )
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


def _advice_on_memory(trials: Trials, has_varying_fields: bool) -> str:
    """Return the remedies that suit the data, for a model that they refute."""
    is_repeated = trials.rows.n_trials >= _FEWEST_REPEATS and np.ptp(trials.rows.lengths) == 0
    if is_repeated and not has_varying_fields and trials.rows.subjects is None:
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
