"""Adding each unit's own past, and the response to any repeats, to a fitted model.

The log odds that unit i is next active become

    2 H_i + c + b H_i + Σ_k a_k logit m_k + r logit(mean of the other repeats),

where H_i is the model's field, and m_k is the unit's own mean over about the last τ_k steps. The
means look only backwards, so they bring none of the bias of a field for each subject.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from kiest.data.division import divide
from kiest.data.rows import Rows
from kiest.data.trials import Trials
from kiest.models.fields import Fields
from kiest.models.kinetic import KineticModel
from kiest.runtime.jit import kernel
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.runtime.workers import stop_if_interrupted

# The times τ_k, in steps. The first gives the last step alone, which the model has already.
_MEMORIES = np.array([1, 1.5, 2.5, 5, 12, 40, 150, 1000], np.float32)
_N_OLD_INPUTS = 3  # The constant, the model's field, and that last step.
# This share of a unit's rate is added to each mean, so that a long silence has finite log odds.
_FLOOR = 0.1
_FEWEST_REPEATS = 5  # The mean of fewer is mostly noise.
_FEWEST_EVENTS = 5  # A unit with fewer steps in its rarer state keeps the model's prediction.
# A dozen weights need no more than so many steps of each outcome. Sampling by the outcome shifts
# only the constant of a logistic regression, and by a known amount.
_MOST_STEPS_OF_AN_OUTCOME = 4000
_MOST_NEWTON_STEPS = 15
_NEGLIGIBLE_GAIN = 0.02  # In nats, for all the rows together.


class Forecasts(NamedTuple):
    """What the widened model predicts for some units.

    Attributes
    ----------
    proba : (n_units, n_rows)
        The probability of being active one step after each row.
    scale : (n_units,)
        The factor 1 + b / 2, by which the model's couplings enter.
    ratios : (n_units,)
        Twice the log-likelihood that the new inputs gain.
    n_new_inputs
        The degrees of freedom of each ratio.
    """

    proba: Array
    scale: Array
    ratios: Array
    n_new_inputs: int

    def p_value(self) -> float:
        """Test whether the new inputs help: all the units together, or any one of them."""
        ratios = self.ratios[self.ratios > 0]
        if not len(ratios):
            return 1.0
        of_all = stats.chi2.sf(ratios.sum(), len(ratios) * self.n_new_inputs)
        of_one = len(ratios) * stats.chi2.sf(ratios.max(), self.n_new_inputs)
        return float(2 * min(of_all, of_one))


def forecast(model: KineticModel, trials: Trials, units: Array) -> Forecasts:
    """Widen the model of some ``units``, and predict them."""
    require_memory(
        5 * len(units) * trials.n_rows,
        f"Allowing for drift and shared input in {len(units):,} units over {trials.n_rows:,} steps",
        "Use fewer of either, or null='theoretical' if you trust the model.",
    )
    fields = Fields(model.terms.of_targets(units), model.mean, trials, np.float32)
    proba = np.empty((len(units), trials.n_rows), np.float32)
    is_active = np.empty(proba.shape, bool)
    for chunk in fields.chunks():
        proba[:, chunk] = 2 * fields.at(chunk).T  # Until its turn, a unit's row holds its log odds.
        is_active[:, chunk] = trials.states[chunk].flags()[:, units].T

    widener = _Widener(trials.rows, has_response=model.terms.varies_in_time)
    fits = np.array([widener.widen(*each) for each in zip(is_active, proba, strict=True)])
    special.expit(proba, out=proba)
    return Forecasts(proba, fits[:, 0], fits[:, 1], len(widener.inputs) - _N_OLD_INPUTS)


class _Widener:
    """Fits the new inputs of one unit after another, in the same work space."""

    def __init__(self, rows: Rows, has_response: bool) -> None:
        self.weights = rows.row_weights() * rows.has_next()
        self.starts = divide(rows).starts()
        self.lots = np.where(self.weights > 0, np.random.default_rng(0).random(len(rows)), np.inf)
        lengths = np.diff(rows.origins)
        self.time = np.arange(len(rows)) - np.repeat(rows.origins[:-1], lengths)
        self.n_repeats = np.bincount(self.time)
        self.has_repeats = not has_response and self.n_repeats[self.time].mean() >= _FEWEST_REPEATS
        self.inputs = np.ones((2 + len(_MEMORIES) + self.has_repeats, len(rows)), np.float32)

    def widen(self, is_active: Array, log_odds: Array) -> tuple[float, float]:
        """Change a unit's ``log_odds`` in place. Return their scale, and the likelihood ratio."""
        stop_if_interrupted()
        outcomes = np.roll(is_active, -1)
        n_active = np.count_nonzero(outcomes & (self.weights > 0))
        counts = np.array([np.count_nonzero(self.weights) - n_active, n_active])
        if counts.min() < _FEWEST_EVENTS:
            return 1.0, 0.0
        self._fill_inputs(is_active, log_odds, rate=n_active / counts.sum())

        shares = np.minimum(_MOST_STEPS_OF_AN_OUTCOME / counts, 1)
        rows = np.flatnonzero(self.lots < np.where(outcomes, shares[1], shares[0]))
        inputs = self.inputs[:, rows].astype(float)
        centre = np.r_[0, inputs[1:].mean(axis=1)]
        inputs -= centre[:, None]
        sample = log_odds[rows] + np.log(shares[1] / shares[0]), outcomes[rows], self.weights[rows]
        _, old_loss = _regress(inputs[:_N_OLD_INPUTS], *sample)
        parameters, loss = _regress(inputs, *sample)
        log_odds += parameters.astype(np.float32) @ self.inputs - np.float32(parameters @ centre)
        return 1 + parameters[1], 2 * (old_loss - loss)

    def _fill_inputs(self, is_active: Array, log_odds: Array, rate: float) -> None:
        floor = _FLOOR * min(rate, 1 - rate)
        self.inputs[1] = log_odds
        odds = self.inputs[2:]
        _running_odds(is_active, self.starts, _MEMORIES, rate, floor, odds)
        if self.has_repeats:
            # The unit's overall rate takes the place of the repeat that is left out.
            others = np.bincount(self.time, is_active)[self.time] - is_active + rate
            mean = np.roll(others / self.n_repeats[self.time], -1)
            odds[-1] = (mean + floor) / (1 - mean + floor)
        np.log(odds, out=odds)


@kernel
def _running_odds(
    is_active: Array, starts: Array, memories: Array, rate: float, floor: float, odds: Array
) -> None:
    """Write (m + floor) / (1 - m + floor), where m ← m + (s - m) / min(τ, steps so far + 1)."""
    means = np.empty(len(memories), np.float32)  # With the floor added, they cannot underflow.
    speeds = 1 / memories
    ceiling = np.float32(1 + 2 * floor)
    n_steps = 0
    for t in range(len(is_active)):
        if starts[t]:
            means[:] = rate + floor
            n_steps = 0
        n_steps += 1
        least_speed = np.float32(1 / (n_steps + 1))
        state = np.float32(is_active[t] + floor)
        for k in range(len(memories)):
            means[k] += (state - means[k]) * max(speeds[k], least_speed)
            odds[k, t] = means[k] / (ceiling - means[k])


def _regress(inputs: Array, offsets: Array, outcomes: Array, weights: Array) -> tuple[Array, float]:
    """Return the weights of a logistic regression under a standard normal prior, and its loss."""

    def evaluate(parameters: Array) -> tuple[float, Array]:
        log_odds = offsets + parameters @ inputs
        small_odds = np.exp(-np.abs(log_odds))
        losses = np.log1p(small_odds) + np.maximum(log_odds, 0) - outcomes * log_odds
        proba = np.where(log_odds > 0, 1, small_odds) / (1 + small_odds)
        return float(weights @ losses + parameters @ parameters / 2), proba

    parameters = np.zeros(len(inputs))
    loss, proba = evaluate(parameters)
    for _ in range(_MOST_NEWTON_STEPS):
        gradient = inputs @ (weights * (proba - outcomes)) + parameters
        hessian = (inputs * (weights * proba * (1 - proba))) @ inputs.T + np.eye(len(inputs))
        step = np.linalg.solve(hessian, -gradient)
        if -gradient @ step / 2 < _NEGLIGIBLE_GAIN:
            break
        while (trial := evaluate(parameters + step))[0] > loss:
            step /= 2
        parameters += step
        loss, proba = trial
    return parameters, loss
