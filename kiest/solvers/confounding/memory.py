"""Adding each unit's own past, and the response to any repeats, to a fitted model.

The log odds that unit i is next active become

    2 H_i + c + b H_i + Σ_k a_k logit m_k + r logit(mean of the other repeats),

where H_i is the model's field, and m_k is the unit's own mean over about the last τ_k steps. The
means look only backwards, so they bring none of the bias of a field for each subject.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from kiest.data.bits import Bits
from kiest.data.division import divide
from kiest.data.rows import Rows
from kiest.data.trials import Trials
from kiest.models.fields import Fields
from kiest.models.kinetic import KineticModel
from kiest.runtime.jit import kernel
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.runtime.workers import map_threads, stop_if_interrupted
from kiest.solvers.small_regression import regress

# The times τ_k, in steps. The first gives the last step alone, which the model has already.
_MEMORIES = np.array([1, 1.5, 2.5, 5, 12, 40, 150, 1000], np.float32)
_N_OLD_INPUTS = 3  # The constant, the model's field, and that last step.
# This share of a unit's rate is added to each mean, so that a long silence has finite log odds.
_FLOOR = 0.1
_FEWEST_REPEATS = 5  # The mean of fewer is mostly noise.
# A time with fewer events than about this keeps its prediction. A shift would take up the evidence
# against a chance coincidence, on which the fit has built a coupling.
_PRIOR_EVENTS = 20
_FEWEST_EVENTS = 5  # A unit with fewer steps in its rarer state keeps the model's prediction.
# A dozen weights need no more than so many steps of each outcome. Sampling by the outcome shifts
# only the constant of a logistic regression, and by a known amount.
_MOST_STEPS_OF_AN_OUTCOME = 4000
# The log odds of every entry are kept as an int16, in steps of this size. That reaches to ±33.
_LOG_ODDS_STEP = np.float32(0.001)
_CERTAIN = np.iinfo(np.int16).max
_UNITS_OF_A_TASK = 8  # They share one byte of each row of the states.


class Forecasts(NamedTuple):
    """What the widened model predicts for some units.

    Attributes
    ----------
    log_odds : (n_units, n_rows)
        Those of being active one step after each row, in whole steps.
    scale : (n_units,)
        The factor 1 + b / 2, by which the model's couplings enter.
    ratios : (n_units,)
        Twice the log-likelihood that the new inputs gain.
    n_new_inputs
        The degrees of freedom of each ratio.
    """

    log_odds: Array
    scale: Array
    ratios: Array
    n_new_inputs: int

    def proba(self, rows: slice) -> Array:
        """Return the probabilities after some rows, in the shape (n_rows, n_units)."""
        odds_against = np.multiply(self.log_odds[:, rows].T, -_LOG_ODDS_STEP, order="C")
        np.exp(odds_against, out=odds_against)
        odds_against += 1
        return np.asarray(np.reciprocal(odds_against, out=odds_against))

    def of_unit(self, place: int) -> Array:
        """Return one unit's log odds after every row."""
        return np.asarray(self.log_odds[place] * float(_LOG_ODDS_STEP))

    def foresee(self, entries: Bits, states: Bits) -> None:
        """Make the forecasts of some ``entries`` certain and right."""
        outcomes = np.where(states[1:].flags(), np.int16(_CERTAIN), np.int16(-_CERTAIN))
        np.copyto(self.log_odds.T[:-1], outcomes, where=entries[1:].flags())

    def p_value(self) -> float:
        """Test whether the new inputs help: all the units together, or any one of them."""
        ratios = self.ratios[self.ratios > 0]
        if not len(ratios):
            return 1.0
        of_all = stats.chi2.sf(ratios.sum(), len(ratios) * self.n_new_inputs)
        of_one = len(ratios) * stats.chi2.sf(ratios.max(), self.n_new_inputs)
        return float(2 * min(of_all, of_one))


def forecast(model: KineticModel, trials: Trials, units: Array, n_jobs: int | None) -> Forecasts:
    """Widen the model of some ``units``, and predict them."""
    require_memory(
        2 * len(units) * trials.n_rows,
        f"Allowing for drift and shared input in {len(units):,} units over {trials.n_rows:,} steps",
        "Use fewer of either, or null='theoretical' if you trust the model.",
    )
    fields = Fields(model.terms.of_targets(units), model.mean, trials, np.float32)
    log_odds = np.empty((len(units), trials.n_rows), np.int16)
    widener = _Widener(trials.rows, has_response=model.terms.varies_in_time)

    def predict_by_the_model(chunk: slice) -> None:
        log_odds[:, chunk] = _in_steps(2 * fields.at(chunk)).T

    def widen(first: int) -> list[tuple[float, float]]:
        places = range(first, min(first + _UNITS_OF_A_TASK, len(units)))
        inputs = np.ones((widener.n_inputs, trials.n_rows), np.float32)
        return [widener.widen(trials.states.column(units[k]), log_odds[k], inputs) for k in places]

    map_threads(predict_by_the_model, list(fields.chunks()), n_jobs)
    fits = np.concatenate(map_threads(widen, range(0, len(units), _UNITS_OF_A_TASK), n_jobs))
    return Forecasts(log_odds, fits[:, 0], fits[:, 1], widener.n_inputs - _N_OLD_INPUTS)


def _in_steps(log_odds: Array) -> Array:
    return np.asarray(np.rint(log_odds / _LOG_ODDS_STEP).clip(-_CERTAIN, _CERTAIN), np.int16)


class _Widener:
    """Fits the new inputs of one unit after another."""

    def __init__(self, rows: Rows, has_response: bool) -> None:
        self.weights = rows.row_weights() * rows.has_next()
        self.is_used = self.weights > 0
        self.starts = divide(rows).starts()
        self.lots = np.where(self.is_used, np.random.default_rng(0).random(len(rows)), np.inf)
        self.time = np.arange(len(rows)) - rows.origin_of_rows()
        self.n_repeats = np.bincount(self.time)
        self.n_used = np.bincount(self.time, self.is_used)
        self.has_repeats = not has_response and self.n_repeats[self.time].mean() >= _FEWEST_REPEATS
        self.n_inputs = 2 + len(_MEMORIES) + self.has_repeats

    def widen(self, is_active: Array, steps: Array, inputs: Array) -> tuple[float, float]:
        """Change a unit's log odds, the ``steps``. Return their scale, and the likelihood ratio.

        ``inputs`` is work space, whose first row holds ones.
        """
        stop_if_interrupted()
        outcomes = np.roll(is_active, -1)
        n_active = np.count_nonzero(outcomes & self.is_used)
        counts = np.array([np.count_nonzero(self.is_used) - n_active, n_active])
        if counts.min() < _FEWEST_EVENTS:
            return 1.0, 0.0
        log_odds = np.multiply(steps, _LOG_ODDS_STEP, out=inputs[1])
        self._fill_new_inputs(is_active, n_active / counts.sum(), inputs[2:])

        shares = np.minimum(_MOST_STEPS_OF_AN_OUTCOME / counts, 1)
        rows = np.flatnonzero(
            (self.lots < shares[0]) & ~outcomes | (self.lots < shares[1]) & outcomes
        )
        sampled = inputs[:, rows].astype(float)
        centre = np.r_[0, sampled[1:].mean(axis=1)]
        sampled -= centre[:, None]
        sample = log_odds[rows] + np.log(shares[1] / shares[0]), outcomes[rows], self.weights[rows]
        old_loss = regress(sampled[:_N_OLD_INPUTS], *sample).loss
        parameters, loss, _, _ = regress(sampled, *sample)
        log_odds += parameters.astype(np.float32) @ inputs - np.float32(parameters @ centre)
        if self.has_repeats:
            self._match_the_response(outcomes, log_odds)
        steps[:] = _in_steps(log_odds)
        return 1 + parameters[1], 2 * (old_loss - loss)

    def _match_the_response(self, outcomes: Array, log_odds: Array) -> None:
        """Shift the log odds at each time, until they expect about as many events as were seen.

        Over many repeats, small errors that two units make at the same times would add up.
        """
        n_times = len(self.n_repeats)
        seen = np.bincount(self.time[outcomes & self.is_used], minlength=n_times)
        proba = self.is_used / (1 + np.exp(-log_odds.clip(-30, 30)))
        expected = np.bincount(self.time, proba, n_times)
        odds = [(n + _PRIOR_EVENTS) / (self.n_used - n + _PRIOR_EVENTS) for n in (seen, expected)]
        log_odds += np.log(odds[0] / odds[1]).astype(np.float32).take(self.time)

    def _fill_new_inputs(self, is_active: Array, rate: float, odds: Array) -> None:
        floor = _FLOOR * min(rate, 1 - rate)
        workspace = np.empty_like(_MEMORIES)
        _running_odds(is_active, self.starts, 1 / _MEMORIES, rate, floor, workspace, odds)
        if self.has_repeats:
            # The unit's overall rate takes the place of the repeat that is left out.
            totals = np.bincount(self.time[is_active], minlength=len(self.n_repeats))
            means = (np.maximum(totals[:, None] - [0, 1], 0) + rate) / self.n_repeats[:, None]
            means = np.minimum(means, 1)
            by_time_and_state = ((means + floor) / (1 - means + floor)).astype(np.float32)
            odds[-1] = np.roll(by_time_and_state.take(2 * self.time + is_active), -1)
        np.log(odds, out=odds)


@kernel
def _running_odds(
    is_active: Array,
    starts: Array,
    speeds: Array,
    rate: float,
    floor: float,
    means: Array,
    odds: Array,
) -> None:
    """Write (m + floor) / (1 - m + floor), where m ← m + (s - m) / min(τ, steps so far + 1).

    ``speeds`` has each 1 / τ. The workspace ``means`` holds m + floor, which cannot underflow.
    """
    ceiling = np.float32(1 + 2 * floor)
    n_steps = 0
    for t in range(len(is_active)):
        if starts[t]:
            for k in range(len(speeds)):
                means[k] = rate + floor
            n_steps = 0
        n_steps += 1
        least_speed = np.float32(1 / (n_steps + 1))
        state = np.float32(is_active[t] + floor)
        for k in range(len(speeds)):
            means[k] += (state - means[k]) * max(speeds[k], least_speed)
            odds[k, t] = means[k] / (ceiling - means[k])
