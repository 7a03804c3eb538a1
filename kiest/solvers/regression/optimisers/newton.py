"""The default solver: quasi-Newton steps that turn into Newton steps when that pays."""

import numpy as np

from kiest.runtime.lanes import WIDTH
from kiest.runtime.memory import fits_in_memory
from kiest.runtime.types import Array
from kiest.solvers.regression.objective import WEAK_RIDGE, Objective
from kiest.solvers.regression.optimisers.descent import Descent, StepMeasures
from kiest.solvers.regression.optimisers.first_step import improve_first_step
from kiest.solvers.regression.optimisers.stopping_kernels import (
    MAX_PASSES_OF_GOOD_MODEL,
    update_stops,
)
from kiest.solvers.regression.problem import Settings, Solution, Stop

# Steps below this are rounding errors of float64.
_MIN_TOL = 1e-10
# Passes go over to float64 if steps shorter than this are needed, which float32 cannot resolve, or
# after so many passes, in case it is rounding that holds the fit back.
_MIN_SINGLE_PRECISION_STEP = 3e-5
_MAX_SINGLE_PRECISION_PASSES = 60
# The memory for each pair of inputs: old and new Hessians and their factors, on two workers.
_HESSIAN_BYTES_PER_PAIR = 8 * WIDTH * 8
# However cheap Hessians are, each set serves for this many passes.
_MIN_PASSES_PER_HESSIAN = 2
# Hessians are trusted until a coupling has moved this far. A shorter distance forms more of them.
_MAX_MOVE_PER_HESSIAN = 0.1


def minimise(objective: Objective, start: Array, settings: Settings) -> Solution:
    """Minimise until no parameter is further than about ``settings.tol`` from the optimum.

    Exact Hessians are formed whenever the passes since the last have cost as much, which bounds
    the waste at a factor of two. On spike data that is every few passes; on dense data, rarely.
    """
    return _Minimisation(objective, start, settings).run()


class _Minimisation:
    """One run of the solver, which decides at each point what the descent does next.

    Attributes
    ----------
    hessian_cost
        What exact Hessians cost, in passes. It is infinite if they are of no use or do not fit.
    hessian_point
        Where they were last formed. It is infinite before the first.
    model_age
        The number of passes since then, or since the start.
    previous_lengths, error_ratios, stop
        The state of the stopping rule, as ``update_stops`` describes it.
    """

    def __init__(self, objective: Objective, start: Array, settings: Settings) -> None:
        self.objective = objective
        self.settings = settings
        self.tol = max(settings.tol, _MIN_TOL)
        self.descent = Descent(objective, start, settings, measures_curvature=True)
        self.n_passes = 1
        self.n_iter = np.ones(WIDTH, int)

        self.hessian_cost = _hessian_cost(objective)
        self.hessian_point = np.full(start.shape, np.inf)
        self.model_age = 0
        # For uncorrelated inputs, the diagonal that the passes measure is nearly the whole Hessian.
        self.diagonal_suffices = (
            objective.problem.is_uncorrelated
            and self.descent.measures_curvature
            and objective.ridge >= WEAK_RIDGE
        )

        self.previous_lengths = np.zeros(WIDTH)
        self.error_ratios = np.ones(WIDTH)
        self.stop = np.empty(WIDTH, int)

    def run(self) -> Solution:
        while True:
            step = self.descent.propose()
            measures = self.descent.measure(step)
            n_moving = update_stops(
                measures.length,
                measures.gain,
                self.previous_lengths,
                self.model_age,
                self.tol,
                self.error_ratios,
                self.stop,
            )
            if self._needs_double_precision(measures):
                self.descent.use_double_precision()
            elif self._needs_hessians(n_moving):
                self._form_hessians()
            elif n_moving and self.n_passes < self.settings.max_iter:
                self._advance(step, measures)
            else:
                last_step = step * (self.stop == Stop.CONVERGED)
                parameters = self.descent.point + last_step
                return self.objective.solution(parameters, self.n_iter, self.stop)

    def _needs_double_precision(self, measures: StepMeasures) -> bool:
        if self.objective.dtype == np.float64:
            return False
        if self.n_passes > _MAX_SINGLE_PRECISION_PASSES:
            return True
        if self.tol >= _MIN_SINGLE_PRECISION_STEP:
            return False
        return bool(measures.length.max() < _MIN_SINGLE_PRECISION_STEP)

    def _needs_hessians(self, n_moving: int) -> bool:
        return self._hessians_would_speed_up() if n_moving else self._hessians_should_confirm()

    def _hessians_would_speed_up(self) -> bool:
        """Test whether the passes have cost as much as Hessians, under a model that may be poor."""
        if self.model_age < max(self.hessian_cost, _MIN_PASSES_PER_HESSIAN):
            return False
        if self.model_age > MAX_PASSES_OF_GOOD_MODEL:
            return True
        return not self.objective.has_even_curvature(self.descent.point)

    def _hessians_should_confirm(self) -> bool:
        """Test whether to check the stops with new Hessians, since the model may mislead."""
        # The check may cost about twice the fit so far.
        is_affordable = self.hessian_cost < 2 * self.n_passes + 4
        if not is_affordable or self.diagonal_suffices:
            return False
        largest_move = np.abs(self.descent.point - self.hessian_point)[:-1].max()
        are_stale = bool(largest_move > _MAX_MOVE_PER_HESSIAN)
        return are_stale and not self.objective.has_even_curvature(self.descent.point)

    def _form_hessians(self) -> None:
        self.descent.use_exact_hessians()
        self.hessian_point = self.descent.point
        self.model_age = 0
        # The steps of the old model say nothing of how fast those of the new one will shrink.
        self.previous_lengths = np.zeros(WIDTH)
        self.error_ratios[:] = 1

    def _advance(self, step: Array, measures: StepMeasures) -> None:
        gain = measures.gain
        has_lasso = bool(self.settings.lasso)
        if self.n_passes == 1 and not has_lasso and not self.descent.point[:-1].any():
            step = improve_first_step(self.objective, step, gain)
            gain = self.descent.measure(step).gain
        is_moving = self.stop == Stop.MAX_ITER.value
        self.descent.advance(step, gain, is_moving)
        # Under a lasso, the stopping rule does not count on the steps to go on shrinking.
        if not has_lasso:
            self.previous_lengths = measures.length * is_moving
        self.n_passes += 1
        self.model_age += 1
        self.n_iter[is_moving] = self.n_passes


def _hessian_cost(objective: Objective) -> float:
    """Return the cost of exact Hessians in passes, or infinity if they are not to be formed."""
    has_free_couplings = objective.free[:-1].any()
    if has_free_couplings and fits_in_memory(_HESSIAN_BYTES_PER_PAIR * objective.problem.size**2):
        return objective.hessian_cost()
    return np.inf
