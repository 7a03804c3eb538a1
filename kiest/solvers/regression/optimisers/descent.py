"""Quasi-Newton steps with a backtracking line search, for one block of spins."""

from typing import NamedTuple

import numpy as np

from kiest.runtime.lanes import WIDTH
from kiest.runtime.types import Array
from kiest.solvers.regression.objective import WEAK_RIDGE, Objective
from kiest.solvers.regression.optimisers import step_kernels
from kiest.solvers.regression.optimisers.curvature import (
    LimitedMemory,
    Proximal,
    require_lasso_memory,
)
from kiest.solvers.regression.problem import Settings

# Armijo's condition: a step is kept if the loss falls by this share of its first-order gain.
_SUFFICIENT_DECREASE = 1e-4
# A lane tries a fraction of its step, which shrinks after a failure and grows after a success. One
# success more than undoes one failure, so full steps soon return.
_SHRINKAGE = 0.3
_GROWTH = 4
# If no coupling moves further, the curvatures stay much as they were, and are not measured again.
_SMALL_MOVE = 0.01


class StepMeasures(NamedTuple):
    """What a step would do in each lane.

    Attributes
    ----------
    length
        The largest move of a parameter.
    lasso_rise
        The rise of the lasso penalty.
    gain
        The fall of the loss to first order, less ``lasso_rise``.
    """

    length: Array
    lasso_rise: Array
    gain: Array


class Descent:
    """The state of a line-searched descent. Each lane backtracks by itself, in shared passes.

    Attributes
    ----------
    point, loss, gradient
        Where each lane stands, with the objective and its gradient there. Those omit the lasso.
    model
        The model of the curvature that proposes the steps.
    step_fraction
        How much of the next step each lane will try.
    measures_curvature
        Whether the passes keep the objective's ``curvature_sums`` up to date.
    """

    def __init__(
        self,
        objective: Objective,
        start: Array,
        settings: Settings,
        measures_curvature: bool = False,
    ) -> None:
        self.objective = objective
        self.lasso = settings.lasso
        self.point = start
        # Without couplings all rows have the same field, and there is nothing to measure.
        has_couplings = bool(start[:-1].any())
        self.loss, self.gradient = objective.evaluate(start, measures_curvature and has_couplings)
        self.measures_curvature = measures_curvature and not self.lasso
        self.step_fraction = np.ones(WIDTH)
        self.model: LimitedMemory | Proximal
        if self.lasso:
            require_lasso_memory(len(start) - 1)
            self.model = Proximal(objective.shared_hessians(), self.lasso, settings.tol)
        else:
            self.model = LimitedMemory(objective.precondition, len(start))

    def propose(self) -> Array:
        """Return the model's step."""
        return self.model.step(self.point, self.gradient)

    def measure(self, step: Array) -> StepMeasures:
        """Return what a step from the present point would do."""
        measures = np.empty((3, WIDTH))
        step_kernels.measure_step(self.point, step, self.gradient, self.lasso, measures)
        return StepMeasures(length=measures[0], lasso_rise=measures[1], gain=measures[2])

    def advance(self, step: Array, gain: Array, is_moving: Array) -> None:
        """Try the step in the lanes that are moving, and keep it where the loss falls enough.

        ``gain`` is that of the whole step. ``step`` is overwritten with the part that was tried.
        """
        objective = self.objective
        trial = np.empty_like(step)
        fraction = is_moving * self.step_fraction
        largest_move = step_kernels.shorten_step(self.point, step, fraction[None], trial)

        old_curvature = objective.curvature
        old_sums = objective.curvature_sums
        measure = self.measures_curvature and (old_sums is None or largest_move > _SMALL_MOVE)
        loss, gradient = objective.evaluate(trial, measure)

        rise = loss - self.loss
        if self.lasso:
            rise += self.measure(step).lasso_rise
        is_kept = rise <= objective.rounding * np.abs(loss) - _SUFFICIENT_DECREASE * fraction * gain
        self.model.learn(step, self.gradient, gradient, is_moving & is_kept)
        if is_kept.all():
            self.point = trial
            self.loss = loss
            self.gradient = gradient
        else:
            self.point = np.where(is_kept, trial, self.point)
            self.loss = np.where(is_kept, loss, self.loss)
            self.gradient = np.where(is_kept, gradient, self.gradient)
            objective.curvature = np.where(is_kept, objective.curvature, old_curvature)
            if measure and objective.curvature_sums is not None:
                if old_sums is None:
                    # These are the sums that hold if all rows have the same curvature.
                    old_sums = np.r_[objective.problem.mean, 1][:, None] * old_curvature
                objective.curvature_sums = np.where(is_kept, objective.curvature_sums, old_sums)

        adapted = np.minimum(np.where(is_kept, _GROWTH, _SHRINKAGE) * self.step_fraction, 1)
        self.step_fraction = np.where(is_moving, adapted, 1)

    def use_double_precision(self) -> None:
        """Go on in float64, from a fresh evaluation of the present point."""
        if self.objective.dtype != np.float64:
            self.objective.use_double_precision()
            self.loss, self.gradient = self.objective.evaluate(self.point)

    def use_exact_hessians(self) -> None:
        """Restart the model from the Hessians at the present point."""
        if self.objective.ridge < WEAK_RIDGE:
            self.use_double_precision()
        self.measures_curvature = False
        self.model.reset(self.objective.hessians(self.point, may_sample=True))
