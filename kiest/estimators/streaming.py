"""What the estimators that need only moments have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from kiest.data.rasters.bits import Bits
from kiest.data.rasters.moments import Moments
from kiest.data.rasters.plausibility import warn_if_shuffled
from kiest.data.rasters.row_labels import Mark, continues
from kiest.data.rasters.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.base import KineticEstimator
from kiest.models.terms import Terms
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.types import Array
from kiest.solvers import mean_field
from kiest.solvers.mean_field import Estimate, Iteration, Response


class MomentEstimator(KineticEstimator):
    """Couplings from m, C and D, which add up over chunks. A subclass writes ``_estimate``."""

    _state: ClassVar[tuple[str, ...]] = ("n_rows_seen_", "_moments", "_last_row", "_last_marks")

    alpha: float
    _moments: Moments
    _last_row: Array | None  # The packed state and updates that the next chunk follows.
    _last_marks: tuple[Mark, ...]

    def partial_fit(self, spins: Any, update_times: Any = None) -> Self:
        """Add a chunk of data, with the same result as one ``fit`` on all the chunks.

        A 2-D chunk continues the 2-D chunk before it, unless the labels of the rows jump. To start
        a new trial, pass it in a list.
        """
        with self._whole_or_nothing(), deferred_warnings():
            self._check_settings()
            if "_moments" in self.state():
                self._add(self._read_more(spins, update_times), self._moments, self.n_rows_seen_)
            else:
                trials = self._read(spins, update_times)
                self._describe(trials)
                self._last_row = None
                self._add(trials, Moments.none(trials), 0)
        return self

    def _add(self, trials: Trials, moments: Moments, n_rows: int) -> None:
        warn_if_shuffled(trials)
        if (linked := self._linked(trials)).n_transitions:
            moments += Moments.of(linked)
        counts = self.mean_ * n_rows + trials.mean() * trials.n_rows
        n_rows += trials.n_rows
        if moments.duration:
            diagnostics.check_variation(trials, np.abs(counts) > n_rows - 0.5, True)
            self._solve(trials, moments)
        else:
            self.terms_ = Terms.from_rows(np.zeros((trials.n_spins, trials.n_spins + 1)))
        self._remember(trials, moments, n_rows)
        self.mean_, self.levels_ = counts / n_rows, self.levels_ or trials.levels

    @abstractmethod
    def _estimate(self, trials: Trials, response: Response) -> Estimate:
        """Solve the equations, and set the estimator's own attributes."""

    def _rate(self, trials: Trials, moments: Moments) -> Array:
        return np.ones(trials.n_spins)

    def _fit(self, trials: Trials) -> None:
        moments = Moments.of(trials)
        self._solve(trials, moments)
        self._remember(trials, moments, trials.n_rows)
        if trials.weights is not None and trials.weights[-1] != 1:
            self._last_row = None  # The step into a later chunk would lose its weight.

    def _solve(self, trials: Trials, moments: Moments) -> None:
        response = Response(moments, self._rate(trials, moments), self.alpha)
        if not self.alpha:
            diagnostics.warn_collinear(trials, response.spectrum)
        estimate = self._estimate(trials, response)
        self.terms_ = Terms(np.array([estimate.couplings]), estimate.fields)

    def _remember(self, trials: Trials, moments: Moments, n_rows: int) -> None:
        self._moments, self.n_rows_seen_, self._last_row = moments, n_rows, None
        self._last_marks = trials.ends[1]
        if trials.layout == "recording":
            updates = (
                trials.states.packed[-1] if trials.last_updates is None else trials.last_updates
            )
            self._last_row = np.array([trials.states.packed[-1], updates])

    def _linked(self, trials: Trials) -> Trials:
        """Put the last row of the chunk before in front of this one, if it is continued."""
        if self._last_row is None or trials.layout != "recording":
            return trials
        if not continues(self._last_marks, trials.ends[0]):
            return trials

        def extended(row: Array, bits: Bits) -> Bits:
            return Bits(np.vstack([row, bits.packed]), bits.n_columns)

        return replace(
            trials,
            states=extended(self._last_row[0], trials.states),
            updates=None if trials.updates is None else extended(self._last_row[1], trials.updates),
            bounds=np.r_[0, trials.bounds[1:] + 1],
        )


def idle_in_tap(method: str) -> dict[str, str]:
    """Return the parameters that TAP's closed form has no use for."""
    reason = "method='cubic' does not iterate"
    return dict.fromkeys(("tol", "max_iter"), reason) if method == "cubic" else {}


def estimate_tap(estimator: Any, trials: Trials, response: Response, exact: str) -> Estimate:
    """Solve TAP by an estimator's method, and set its ``tap_valid_`` and ``n_iter_``."""
    iteration = Iteration(estimator.tol, estimator.max_iter, estimator.verbose)
    estimate = mean_field.tap(response, iteration if estimator.method == "iteration" else None)
    diagnostics.warn_tap(trials, estimate.valid, exact)
    if not estimate.converged:
        diagnostics.warn_unfinished(estimator.max_iter)
    estimator.tap_valid_, estimator.n_iter_ = estimate.valid, estimate.n_iter
    return estimate
