"""The default solver: quasi-Newton steps that turn into Newton steps when that pays."""

import numpy as np

from kiest.runtime.jit import brief_kernel
from kiest.runtime.lanes import WIDTH
from kiest.runtime.memory import fits_in_memory
from kiest.runtime.types import Array
from kiest.solvers.regression.objective import WEAK_RIDGE, Objective
from kiest.solvers.regression.optimisers import step_kernels
from kiest.solvers.regression.optimisers.curvature import (
    LimitedMemory,
    Proximal,
    require_lasso_memory,
)
from kiest.solvers.regression.problem import Settings, Solution, Stop

_SMALLEST_TOL = 1e-10  # Steps below this are rounding errors of float64.
_SINGLE_STEP, _SINGLE_PASSES = 3e-5, 60  # Where float32 stops helping.
_FLAT_GAIN, _FLAT_CURVATURE = 1e-7, 1e-5
_CAUTION, _LEAST_DOUBT = 3.0, 0.3  # Margins on the rate at which steps are seen to shrink.
_HESSIAN_BYTES = 8 * WIDTH * 8  # For each pair of inputs: old and new factors, on two workers.
_BENDING = 0.01  # A smaller step leaves the curvatures as they were.
_STALE = 0.1  # A Hessian is trusted until a coupling has moved this far.


class Descent:
    """The state of a line-searched descent. Each lane backtracks by itself, in shared passes."""

    def __init__(
        self, objective: Objective, start: Array, settings: Settings, measures: bool = False
    ) -> None:
        self.objective, self.point, self.lasso = objective, start, settings.lasso
        self.loss, self.gradient = objective.evaluate(
            start, measure=bool(start[:-1].any()) and measures
        )
        self.measures = measures and not self.lasso
        self.damping = np.ones(WIDTH)
        self.model: LimitedMemory | Proximal = LimitedMemory(objective.precondition, len(start))
        if self.lasso:
            require_lasso_memory(len(start) - 1)
            self.model = Proximal(objective.shared_hessians(), self.lasso, settings.tol)

    def propose(self) -> Array:
        """Return the model's step."""
        return self.model.step(self.point, self.gradient)

    def gauge(self, step: Array) -> Array:
        """Return the step's size, the rise in the lasso penalty, and the first-order gain."""
        out = np.empty((3, WIDTH))
        step_kernels.gauge(self.point, step, self.gradient, self.lasso, out)
        return out

    def advance(self, step: Array, gain: Array, moving: Array) -> None:
        """Try the step in the ``moving`` lanes, and keep it where the loss falls. Uses it up."""
        objective, trial, length = self.objective, np.empty_like(step), moving * self.damping
        moved = step_kernels.shorten(self.point, step, length[None], trial)
        curvature, bent = objective.curvature, objective.bent
        measure = self.measures and (bent is None or moved > _BENDING)
        loss, gradient = objective.evaluate(trial, measure)
        rise = loss - self.loss + (self.gauge(step)[1] if self.lasso else 0)
        kept = rise <= objective.rounding * np.abs(loss) - 1e-4 * length * gain
        self.model.learn(step, self.gradient, gradient, moving & kept)
        if kept.all():
            self.point, self.loss, self.gradient = trial, loss, gradient
        else:
            self.point = np.where(kept, trial, self.point)
            self.loss = np.where(kept, loss, self.loss)
            self.gradient = np.where(kept, gradient, self.gradient)
            objective.curvature = np.where(kept, objective.curvature, curvature)
            if measure and objective.bent is not None:
                even = np.r_[objective.problem.mean, 1][:, None] * curvature
                objective.bent = np.where(kept, objective.bent, even if bent is None else bent)
        self.damping = np.minimum(np.where(kept, 4, 0.3) * self.damping + ~moving, 1)

    def use_double(self) -> None:
        if self.objective.dtype != np.float64:
            self.objective.use(np.float64)
            self.loss, self.gradient = self.objective.evaluate(self.point)

    def use_exact_hessians(self) -> None:
        if self.objective.ridge < WEAK_RIDGE:
            self.use_double()
        self.measures = False
        self.model.reset(self.objective.hessians(self.point, roughly=True))


@brief_kernel
def _judge(gauges: Array, before: Array, age: int, tol: float, doubt: Array, stop: Array) -> int:
    """Write why each lane may stop, or MAX_ITER if it may not, and return how many may not."""
    n_moving = 0
    for lane in range(WIDTH):
        distance, gain = gauges[0, lane], gauges[2, lane]
        # The last step is taken too, and leaves an error smaller by the rate at which steps shrink.
        # But a model that has needed many passes underestimates how far the optimum is.
        if before[lane] > 0:
            doubt[lane] = min(max(_CAUTION * distance / before[lane], _LEAST_DOUBT), 1)
        if distance * (age / 6 if age > 6 else doubt[lane]) < tol:
            stop[lane] = Stop.CONVERGED
        elif abs(gain) < min(_FLAT_GAIN, _FLAT_CURVATURE * distance**2):
            stop[lane] = Stop.UNBOUNDED
        else:
            stop[lane], n_moving = Stop.MAX_ITER, n_moving + 1
    return n_moving


def minimise(objective: Objective, start: Array, settings: Settings) -> Solution:
    """Minimise until no parameter is further than about ``tol`` from the optimum.

    Exact Hessians are formed whenever the passes since the last have cost as much, which bounds
    the waste at a factor of two. On spike data that is every few passes; on dense data, rarely.
    """
    descent = Descent(objective, start, settings, measures=True)
    tol = max(settings.tol, _SMALLEST_TOL)
    useful = objective.free[:-1].any() and fits_in_memory(_HESSIAN_BYTES * len(start) ** 2)
    cost = objective.lookup.gram_cost() if useful else np.inf
    is_known = (
        objective.problem.is_uncorrelated and descent.measures and objective.ridge >= WEAK_RIDGE
    )
    n_iter, age, anchor = np.ones(WIDTH, int), 0, np.full(start.shape, np.inf)
    doubt, before, stop, n_passes = np.ones(WIDTH), np.zeros(WIDTH), np.empty(WIDTH, int), 1
    while True:
        distance, _, gain = gauges = descent.gauge(step := descent.propose())
        n_moving = _judge(gauges, before, age, tol, doubt, stop)
        if objective.dtype != np.float64 and (
            n_passes > _SINGLE_PASSES or (tol < _SINGLE_STEP and distance.max() < _SINGLE_STEP)
        ):
            descent.use_double()
            continue
        if n_moving:
            refresh = age >= max(cost, 2) and (age > 6 or not objective.is_even(descent.point))
        else:  # Confirm with exact Hessians, if they are affordable and the last are out of date.
            refresh = cost < 2 * n_passes + 4 and np.abs(descent.point - anchor)[:-1].max() > _STALE
            refresh = refresh and not (is_known or objective.is_even(descent.point))
        if refresh:
            descent.use_exact_hessians()
            age, anchor, before = 0, descent.point, np.zeros(WIDTH)
            doubt[:] = 1
        elif n_moving and n_passes < settings.max_iter:
            if n_passes == 1 and not (settings.lasso or start[:-1].any()):
                gain = descent.gauge(step := objective.first_step(step, gain))[2]
            descent.advance(step, gain, moving := stop == Stop.MAX_ITER.value)
            before = before if settings.lasso else distance * moving
            n_passes, age = n_passes + 1, age + 1
            n_iter[moving] = n_passes
        else:
            return objective.solution(descent.point + step * (stop == Stop.CONVERGED), n_iter, stop)
