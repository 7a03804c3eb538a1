"""Simulations of a fitted model to set beside its data: free, or started from the data."""

from typing import Any, NamedTuple

import numpy as np

from kiest.data.rasters.trials import Trials
from kiest.data.rasters.validation import read_trials
from kiest.models.simulation_input import SimulationInput
from kiest.runtime.types import Array

_HORIZONS = 100, 20, 5, 2
_MOST_RUNS = 10_000
_ASTRAY, _CLOSE = 2.0, 1.25  # Ratios of the simulated activity to that of the data.


class Comparison(NamedTuple):
    """Data, a simulation of them, and what a reader has to know about it."""

    data: Trials
    simulated: Trials
    note: str = ""

    def is_within(self, factor: float) -> bool:
        seen, simulated = _percent_active(self.data), _percent_active(self.simulated)
        return seen / factor <= simulated <= seen * factor

    def is_close(self) -> bool:
        """Test the activity, and its spread, which a few runs that run away would swell."""
        seen, simulated = (x.states.row_counts().std() for x in (self.data, self.simulated))
        return self.is_within(_CLOSE) and bool(simulated <= _CLOSE * seen)

    def warning(self) -> str:
        """Say so if the simulation is far more active than the data, or far less."""
        seen, simulated = _percent_active(self.data), _percent_active(self.simulated)
        fate = "runs away" if simulated > seen else "dies down"
        words = f"The simulation {fate}:\n{simulated:.3g} % active, against {seen:.3g} %."
        return "" if self.is_within(_ASTRAY) else words


def compare(estimator: Any, trials: Trials, n_steps: int, horizon: Any, rng: Any) -> Comparison:
    """Simulate freely, for ``horizon`` steps at a time, or for "auto" as freely as stays close."""
    if horizon not in (None, "auto"):
        if (short := _from_the_data(estimator, trials, n_steps, horizon, rng)) is None:
            raise ValueError(f"No trial is long enough for horizon={horizon} after its lags.")
        return short
    free = _freely(estimator, trials, n_steps, rng)
    if not (warning := free.warning()):
        return free
    best = free
    for length in _HORIZONS if horizon and trials.dwell is None else ():
        best = _from_the_data(estimator, trials, n_steps, length, rng) or best
        if best.is_close():
            break
    return best._replace(note=f"{warning}\n{best.note}".strip())


def _percent_active(trials: Trials) -> float:
    return float(50 * (1 + trials.mean().mean()))


def _freely(estimator: Any, trials: Trials, n_steps: int, rng: Any) -> Comparison:
    length = len(estimator.intercept_) + 1 if estimator.terms_.varies_in_time else n_steps
    inputs = None
    if trials.covariates is not None:  # Those of the data drive it, so only that time compares.
        trials = trials.of_rows([np.arange(min(n_steps, trials.n_rows))])
        inputs, length = trials.covariate_values, trials.n_rows
    runs = [estimator.sample(length, rng, covariates=inputs) for _ in range(-(-n_steps // length))]
    return Comparison(trials, read_trials(runs, binarize=estimator._threshold()))


def _from_the_data(
    estimator: Any, trials: Trials, n_steps: int, horizon: int, rng: Any
) -> Comparison | None:
    """Go on from rows of the data, and set beside that what really followed them."""
    trials.require_next_step()
    model, n_lags, steps = estimator._model(), len(estimator.terms_.couplings), trials.positions()
    left = np.repeat(trials.lengths, trials.lengths) - 1 - steps
    if not len(starts := np.flatnonzero((steps >= n_lags - 1) & (left >= horizon))):
        return None
    starts = rng.choice(starts, min(-(-n_steps // horizon), _MOST_RUNS))
    later = starts[:, None] + 1 + np.arange(horizon)

    def run(start: int, rows: Array) -> Array:
        inputs = (
            None
            if trials.covariate_values is None
            else trials.covariate_values[rows - estimator._delay]
        )
        past = trials.states[start + 1 - n_lags : start + 1].signs(np.int8)
        return model.sample(horizon, rng, given=SimulationInput(past, inputs, int(steps[start])))

    seen = trials.states[later.ravel()].flags().reshape(*later.shape, -1)
    simulated = np.array(list(map(run, starts, later)))
    return Comparison(
        read_trials(seen), read_trials(simulated), f"Shown: runs of {horizon} steps\nfrom the data."
    )
