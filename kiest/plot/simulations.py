"""Simulations of a fitted model to set beside its data: free, or started from the data."""

import math
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kiest.data.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.hyperparameters import Auto
from kiest.meta.base import MetaEstimator
from kiest.models.simulation_input import SimulationInput
from kiest.models.subjects import SubjectFields
from kiest.runtime.types import Array
from kiest.validation.rasters import read_trials

_HORIZONS = 100, 20, 5, 2  # "auto" tries these in turn, and takes the longest that stays close.
_MOST_SUBJECTS = 200  # More would add little to the statistics, and each takes a run of its own.
_MOST_RUNS = 10_000  # Each short run is a call of its own, so their number bounds the time.
# A simulation has strayed if its activity differs from the data's by the first factor, and it is
# close if they differ by less than the second.
_STRAYED = 2.0
_CLOSE = 1.25


class Comparison(NamedTuple):
    """Data, a simulation of them, and what a reader has to know about it."""

    data: Trials
    simulated: Trials
    note: str = ""

    def is_close(self) -> bool:
        """Test the activity, and its spread, which a few runs that run away would swell."""
        seen_spread = self.data.states.row_counts().std()
        simulated_spread = self.simulated.states.row_counts().std()
        return self._is_within(_CLOSE) and bool(simulated_spread <= _CLOSE * seen_spread)

    def warning(self) -> str:
        """Say so if the simulation is far more active than the data, or far less."""
        if self._is_within(_STRAYED):
            return ""
        seen = _percent_active(self.data)
        simulated = _percent_active(self.simulated)
        fate = "runs away" if simulated > seen else "dies down"
        return f"The simulation {fate}:\n{simulated:.3g} % active, against {seen:.3g} %."

    def _is_within(self, factor: float) -> bool:
        seen = _percent_active(self.data)
        return seen / factor <= _percent_active(self.simulated) <= seen * factor


def compare(
    estimator: IsingEstimator,
    trials: Trials,
    n_steps: int,
    horizon: int | Auto | None,
    rng: np.random.Generator,
) -> Comparison:
    """Simulate freely, for ``horizon`` steps at a time, or for "auto" as freely as stays close."""
    if horizon is not None and horizon != "auto":
        short_runs = _run_from_the_data(estimator, trials, n_steps, horizon, rng)
        if short_runs is None:
            raise ValueError(f"No trial is long enough for horizon={horizon} after its lags.")
        return short_runs
    comparison = _run_freely(estimator, trials, n_steps, rng)
    warning = comparison.warning()
    if not warning:
        return comparison
    if horizon == "auto" and trials.dwell is None:
        for length in _HORIZONS:
            comparison = _run_from_the_data(estimator, trials, n_steps, length, rng) or comparison
            if comparison.is_close():
                break
    return comparison._replace(note=f"{warning}\n{comparison.note}".strip())


def _percent_active(trials: Trials) -> float:
    return float(50 * (1 + trials.mean().mean()))


def _run_freely(
    estimator: IsingEstimator, trials: Trials, n_steps: int, rng: np.random.Generator
) -> Comparison:
    if len(estimator.terms_.by_subject) > 1:
        return _run_as_subjects(estimator, trials, n_steps, rng)
    length = len(estimator.intercept_) + 1 if estimator.terms_.varies_in_time else n_steps
    if trials.covariates is not None:
        # The data's covariates drive the simulation, so only the same rows are compared.
        trials = trials.take(np.arange(min(n_steps, trials.n_rows)))
        length = trials.n_rows
    n_runs = math.ceil(n_steps / length)
    runs = [
        estimator.sample(length, rng, covariates=trials.rows.covariate_values)
        for _ in range(n_runs)
    ]
    return Comparison(trials, read_trials(runs, binarize=estimator._make_reader().rasters.binarize))


def _run_as_subjects(
    estimator: IsingEstimator, trials: Trials, n_steps: int, rng: np.random.Generator
) -> Comparison:
    """Simulate some of the subjects, each with its own fields, and compare those subjects' rows."""
    assert trials.rows.subjects is not None
    present = np.unique(trials.rows.subjects.of_row)
    chosen = present[:: math.ceil(len(present) / _MOST_SUBJECTS)]
    most_rows = max(n_steps // len(chosen), 2)
    pieces = []
    runs = []
    for subject in chosen:
        rows = np.flatnonzero(trials.rows.subjects.of_row == subject)[:most_rows]
        pieces.append(rows)
        covariates = (
            None if trials.rows.covariate_values is None else trials.rows.covariate_values[rows]
        )
        own = _as_subject(estimator, trials, rows[0])
        runs.append(own.sample(len(rows), rng, covariates=covariates))
    simulated = read_trials(runs, binarize=estimator._make_reader().rasters.binarize)
    return Comparison(trials.take(np.concatenate(pieces)), simulated)


def _as_subject(estimator: IsingEstimator, trials: Trials, row: int) -> IsingEstimator:
    """Return a copy whose intercept is the field of the subject of one row."""
    other = copy(estimator)
    if isinstance(other, MetaEstimator):
        other.estimator_ = _as_subject(other.estimator_, trials, row)  # type: ignore[arg-type]
        return other
    terms = other.terms_
    offsets = SubjectFields(terms.by_subject, terms.subject_keys, trials).known(slice(row, row + 1))
    other.terms_ = replace(terms, intercept=terms.intercept + np.ravel(offsets))
    return other


def _run_from_the_data(
    estimator: IsingEstimator, trials: Trials, n_steps: int, horizon: int, rng: np.random.Generator
) -> Comparison | None:
    """Go on from rows of the data, and set beside that what really followed them."""
    trials.require_next_step()
    n_lags = len(estimator.terms_.couplings)
    steps = trials.rows.positions()
    steps_left = np.repeat(trials.rows.lengths, trials.rows.lengths) - 1 - steps
    starts = np.flatnonzero((steps >= n_lags - 1) & (steps_left >= horizon))
    if not len(starts):
        return None
    starts = rng.choice(starts, min(math.ceil(n_steps / horizon), _MOST_RUNS))
    later_rows = starts[:, None] + 1 + np.arange(horizon)
    shared_model = estimator._make_model()
    has_subjects = len(estimator.terms_.by_subject) > 1
    delay = estimator._make_reader().rasters.dynamics.covariate_delay

    def run(start: int, rows: Array) -> Array:
        past = trials.states[start + 1 - n_lags : start + 1].signs(np.int8)
        values = trials.rows.covariate_values
        covariates = None if values is None else values[rows - delay]
        model = (
            _as_subject(estimator, trials, start)._make_model() if has_subjects else shared_model
        )
        return model.sample(
            horizon, rng, given=SimulationInput(past, covariates, int(steps[start]))
        )

    seen = trials.states[later_rows.ravel()].flags().reshape(*later_rows.shape, -1)
    runs = zip(starts.tolist(), later_rows, strict=True)
    simulated = np.array([run(start, rows) for start, rows in runs])
    note = f"Shown: runs of {horizon} steps\nfrom the data."
    return Comparison(read_trials(seen), read_trials(simulated), note)
