"""What the estimators that need only moments have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from kiest.data.bits import Bits
from kiest.data.rows import Mark
from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.base import RasterEstimator
from kiest.estimators.hyperparameters import one_of
from kiest.estimators.readers.rasters import check_variation
from kiest.models.moments import Moments
from kiest.models.terms import Terms
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.types import Array
from kiest.solvers import mean_field
from kiest.solvers.mean_field import Estimate, Iteration, Response
from kiest.validation.shuffling import warn_if_shuffled
from kiest.validation.timeline import continues


class MomentEstimator(RasterEstimator):
    """An estimator that needs only m, C and D, whose sums add up over chunks of data.

    A subclass writes ``_estimate``.
    """

    _state: ClassVar[tuple[str, ...]] = ("n_rows_seen_", "_moments", "_last_row", "_last_marks")

    alpha: float
    _moments: Moments
    # The packed state and updates of the row that the next chunk may follow, and its labels.
    _last_row: Array | None
    _last_marks: tuple[Mark, ...]

    def partial_fit(self, spins: Any, update_times: Any = None) -> Self:
        """Add a chunk of data, with the same result as one ``fit`` on all the chunks.

        A 2-D chunk continues the 2-D chunk before it, unless the labels of the rows jump. To start
        a new trial, pass it in a list.
        """
        with self._whole_or_nothing(), deferred_warnings():
            self._check_parameters()
            if "_moments" in self._fitted_state():
                self._add_chunk(self._read(spins, update_times), self._moments, self.n_rows_seen_)
            else:
                chunk = self._make_reader().read(spins, update_times)
                self._record_training_data(chunk)
                self._last_row = None
                self._add_chunk(chunk, Moments.none(chunk), 0)
        return self

    @abstractmethod
    def _estimate(self, trials: Trials, response: Response) -> Estimate:
        """Solve the equations, and set the estimator's own attributes."""

    def _update_rates(self, trials: Trials, moments: Moments) -> Array:
        """Return γ in D = C + Ċ / γ for each spin, which is 1 for synchronous updates."""
        return np.ones(trials.n_spins)

    def _fit(self, trials: Trials) -> None:
        moments = Moments.of(trials)
        self._solve(trials, moments)
        self._remember_stream(trials, moments, trials.n_rows)
        if trials.weights is not None and trials.weights[-1] != 1:
            self._last_row = None  # The step into a later chunk would lose its weight.

    def _add_chunk(self, chunk: Trials, moments: Moments, n_rows_before: int) -> None:
        warn_if_shuffled(chunk)
        linked = self._linked_to_last_row(chunk)
        if linked.rows.n_transitions:
            moments += Moments.of(linked)
        n_rows = n_rows_before + chunk.n_rows
        spin_sums = self.mean_ * n_rows_before + chunk.mean() * chunk.n_rows
        if moments.duration:
            is_constant = np.abs(spin_sums) > n_rows - 0.5
            check_variation(chunk, is_constant, may_be_constant=True)
            self._solve(chunk, moments)
        else:
            self.terms_ = Terms.from_rows(np.zeros((chunk.n_spins, chunk.n_spins + 1)))
        self._remember_stream(chunk, moments, n_rows)
        self.mean_ = spin_sums / n_rows
        self.levels_ = self.levels_ or chunk.levels

    def _solve(self, trials: Trials, moments: Moments) -> None:
        response = Response(moments, self._update_rates(trials, moments), self.alpha)
        if not self.alpha:
            diagnostics.warn_collinear(trials, response.spectrum)
        estimate = self._estimate(trials, response)
        self.terms_ = Terms(np.array([estimate.couplings]), estimate.fields)

    def _remember_stream(self, trials: Trials, moments: Moments, n_rows: int) -> None:
        """Keep what ``partial_fit`` needs to go on."""
        self._moments = moments
        self.n_rows_seen_ = n_rows
        _, self._last_marks = trials.rows.ends
        self._last_row = None
        if trials.rows.layout == "recording":
            state = trials.states.packed[-1]
            updates = state if trials.last_updates is None else trials.last_updates
            self._last_row = np.array([state, updates])

    def _linked_to_last_row(self, chunk: Trials) -> Trials:
        """Put the last row of the chunk before in front of this one, if this one continues it."""
        if self._last_row is None or chunk.rows.layout != "recording":
            return chunk
        first_marks, _ = chunk.rows.ends
        if not continues(self._last_marks, first_marks):
            return chunk
        state, updates = self._last_row
        return replace(
            chunk.with_rows(bounds=np.r_[0, chunk.rows.bounds[1:] + 1]),
            states=_with_first_row(state, chunk.states),
            updates=None if chunk.updates is None else _with_first_row(updates, chunk.updates),
        )


def _with_first_row(packed_row: Array, bits: Bits) -> Bits:
    return Bits(np.vstack([packed_row, bits.packed]), bits.n_columns)


class TAPEstimator(MomentEstimator):
    """What the synchronous and the asynchronous TAP estimators share."""

    _state: ClassVar[tuple[str, ...]] = ("tap_valid_", "n_iter_")
    _checks: ClassVar = {"method": one_of("cubic", "iteration")}
    _alternative: ClassVar[str]  # The estimator to recommend where TAP has no solution.

    method: str
    tol: float
    max_iter: int
    verbose: bool

    def _ignored_parameters(self) -> dict[str, str]:
        if self.method == "cubic":
            return dict.fromkeys(("tol", "max_iter"), "method='cubic' does not iterate")
        return {}

    def _estimate(self, trials: Trials, response: Response) -> Estimate:
        iteration = Iteration(self.tol, self.max_iter, self.verbose)
        estimate = mean_field.tap(response, iteration if self.method == "iteration" else None)
        diagnostics.warn_tap(trials, estimate.valid, self._alternative)
        if not estimate.converged:
            diagnostics.warn_unfinished(self.max_iter)
        self.tap_valid_ = estimate.valid
        self.n_iter_ = estimate.n_iter
        return estimate
