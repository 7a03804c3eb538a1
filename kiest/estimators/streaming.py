"""What the estimators that need only moments have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np

from kiest.data.bits import Bits
from kiest.data.containers import step_numbers
from kiest.data.moments import Moments
from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.base import KineticEstimator
from kiest.estimators.parameters import check_parameters
from kiest.preprocessing.features import check_features
from kiest.runtime.reporting import held_warnings
from kiest.runtime.types import Array
from kiest.solvers import mean_field
from kiest.solvers.mean_field import Estimate, Iteration, Response


class MomentEstimator(KineticEstimator):
    """Couplings from m, C and D, which add up over chunks. A subclass writes ``_estimate``."""

    alpha: float
    _moments: Moments
    _last_row: Array | None  # The packed state and updates that the next chunk follows.
    _last_step: int | None

    def fit(self, spins: Any, update_times: Any = None) -> Self:
        super().fit(spins, update_times)
        self._last_step = _step(spins, -1)
        return self

    fit.__doc__ = KineticEstimator.fit.__doc__

    def partial_fit(self, spins: Any, update_times: Any = None) -> Self:
        """Add a chunk of data, with the same result as one ``fit`` on all the chunks.

        A 2-D chunk continues the 2-D chunk before it, unless a DataFrame's index jumps. To start a
        new trial, pass it in a list.
        """
        check_parameters(self, self._checks)
        fitted = hasattr(self, "_moments")
        trials = self._read_more(spins, update_times) if fitted else self._read(spins, update_times)
        linked = self._linked(trials, _step(spins, 0)) if fitted else trials
        moments = Moments.of(linked) if linked.n_transitions else Moments.none(linked)
        n_rows, counts = trials.n_rows, trials.mean() * trials.n_rows
        if fitted:
            moments = self._moments + moments
            n_rows, counts = n_rows + self.n_rows_seen_, counts + self.mean_ * self.n_rows_seen_
        if moments.duration:
            with held_warnings():
                diagnostics.check_variation(trials, np.abs(counts) > n_rows - 0.5, True)
                self._solve(trials, moments)
        else:
            self._store(np.zeros((trials.n_spins, trials.n_spins + 1)))
        self._remember(trials, moments, n_rows)
        self.mean_, self._last_step = counts / n_rows, _step(spins, -1)
        if not fitted:
            check_features(self, trials.names, trials.n_spins, reset=True)
        return self

    @abstractmethod
    def _estimate(self, trials: Trials, response: Response) -> Estimate:
        """Solve the equations, and set the estimator's own attributes."""

    def _rate(self, trials: Trials, moments: Moments) -> Array:
        return np.ones(trials.n_spins)

    def _fit(self, trials: Trials) -> None:
        moments = Moments.of(trials)
        self._solve(trials, moments)
        self._remember(trials, moments, trials.n_rows)

    def _solve(self, trials: Trials, moments: Moments) -> None:
        response = Response(moments, self._rate(trials, moments), self.alpha)
        if not self.alpha:
            diagnostics.warn_collinear(trials, response.spectrum)
        estimate = self._estimate(trials, response)
        self.coef_, self.intercept_ = np.ascontiguousarray(estimate.couplings), estimate.fields

    def _remember(self, trials: Trials, moments: Moments, n_rows: int) -> None:
        self._moments, self.n_rows_seen_, self._last_row = moments, n_rows, None
        if trials.layout == "recording":
            updates = (
                trials.states.packed[-1] if trials.last_updates is None else trials.last_updates
            )
            self._last_row = np.array([trials.states.packed[-1], updates])

    def _linked(self, trials: Trials, first_step: int | None) -> Trials:
        """Put the last row of the chunk before in front of this one, if it is continued."""
        jumps = first_step is not None and self._last_step not in (None, first_step - 1)
        if self._last_row is None or trials.layout != "recording" or jumps:
            return trials

        def extended(row: Array, bits: Bits) -> Bits:
            return Bits(np.vstack([row, bits.packed]), bits.n_columns)

        return replace(
            trials,
            states=extended(self._last_row[0], trials.states),
            updates=None if trials.updates is None else extended(self._last_row[1], trials.updates),
            bounds=np.r_[0, trials.bounds[1:] + 1],
        )


def _step(spins: Any, row: int) -> int | None:
    steps = step_numbers(spins)
    return None if steps is None else int(steps[row])


def estimate_tap(estimator: Any, trials: Trials, response: Response, exact: str) -> Estimate:
    """Solve TAP by an estimator's method, and set its ``tap_valid_`` and ``n_iter_``."""
    iteration = Iteration(estimator.tol, estimator.max_iter, estimator.verbose)
    estimate = mean_field.tap(response, iteration if estimator.method == "iteration" else None)
    diagnostics.warn_tap(trials, estimate.valid, exact)
    if not estimate.converged:
        diagnostics.warn_unfinished(estimator.max_iter)
    estimator.tap_valid_, estimator.n_iter_ = estimate.valid, estimate.n_iter
    return estimate
