"""All the regressions at once, tied by J_ij = J_ji.

Here parameters have shape (size, n_spins), with a column for each spin. Its rows are the
covariates, which are not tied, then the spins, and then the intercept.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from kiest.runtime.lanes import WIDTH, to_lanes
from kiest.runtime.progress import progress
from kiest.runtime.types import Array
from kiest.runtime.workers import single_blas_thread, spin_blocks
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers.gradient import Steps, descend
from kiest.solvers.regression.problem import Problem, Settings, Solution, Stop

# L-BFGS-B tests the gradient, which measures the distance to the optimum only as well as the
# diagonal stands for the Hessian. So it is asked for this many times the accuracy.
_TOL_MARGIN = 10
# Its test on the fall of the loss is set at rounding, which leaves the decision to the gradient.
_LOSS_TOL = 1e-15
# It keeps this many pairs. More save passes over the data, and make each step slower.
_N_PAIRS = 30


def solve_symmetric(problem: Problem, settings: Settings, guess: Array | None = None) -> Solution:
    """Minimise the sum of the spins' objectives over symmetric couplings.

    This is the fixed point of a learning rule that symmetrises the couplings after every step.
    """
    with single_blas_thread(), progress(None, "pass", settings.verbose) as advance:
        objective = _SummedObjective(problem, settings.ridge, on_pass=advance)
        start = np.where(objective.free, problem.start(guess).T, problem.rest.T)
        objective.symmetrise(start)
        method = _by_quasi_newton if settings.learning_rate is None else _by_learning_rule
        parameters, n_iter, stop = method(objective, problem, settings, start)
    n_iters = np.full(WIDTH, n_iter, int)
    stops = np.full(WIDTH, stop, int)
    return Solution.join(
        [
            part.solution(to_lanes(parameters.T[part.block]), n_iters, stops)
            for part in objective.parts
        ]
    )


class _SummedObjective:
    """The sum of all the blocks' objectives. A coupling is free only if its mirror image is too."""

    def __init__(self, problem: Problem, ridge: float, on_pass: Callable[[], object]) -> None:
        self.on_pass = on_pass
        blocks = spin_blocks(problem.n_spins)
        self.parts = [Objective(problem, block, ridge, np.float64) for block in blocks]
        self.spin_rows = slice(-1 - problem.n_spins, -1)
        self.free = problem.free.T.copy()
        self.free[self.spin_rows] &= self.free[self.spin_rows].T.copy()

    def symmetrise(self, parameters: Array) -> None:
        """Replace J by (J + Jᵀ) / 2, in place."""
        couplings = parameters[self.spin_rows]
        parameters[self.spin_rows] = (couplings + couplings.T) / 2

    def evaluate(self, parameters: Array) -> tuple[float, Array]:
        """Return the summed loss, and its gradient as if the couplings were not tied."""
        self.on_pass()
        total_loss = 0.0
        gradient = np.empty(parameters.shape)
        for part in self.parts:
            loss, block_gradient = part.evaluate(to_lanes(parameters.T[part.block]))
            total_loss += loss[: part.n_lanes].sum()
            gradient[:, part.block] = block_gradient[:, : part.n_lanes]
        return total_loss, gradient * self.free

    def precondition(self, gradient: Array) -> Array:
        """Apply each block's preconditioner to its columns."""
        steps = [part.precondition(to_lanes(gradient.T[part.block])) for part in self.parts]
        return np.hstack(steps)[:, : gradient.shape[1]]

    def curvature(self) -> Array:
        """Return each spin's total curvature at the last evaluation."""
        return np.concatenate([part.curvature[: part.n_lanes] for part in self.parts])


def _by_learning_rule(
    objective: _SummedObjective, problem: Problem, settings: Settings, start: Array
) -> tuple[Array, int, int]:
    """Take symmetrised gradient steps, and return the parameters, their number and the stop.

    ``descend`` judges each column by itself. All columns report the loss of the whole problem, so
    that they keep one rate.
    """

    def evaluate(parameters: Array) -> tuple[Array, Array]:
        total_loss, gradient = objective.evaluate(parameters)
        objective.symmetrise(gradient)
        # ``descend`` adds a column's own share of the lasso, so only the others' is added here.
        l1_norms = np.abs(parameters[:-1]).sum(axis=0)
        return total_loss + settings.lasso * (l1_norms.sum() - l1_norms), gradient

    steps = Steps.equal(problem, settings, start.shape)
    parameters, n_iter, stop = descend(evaluate, objective.precondition, start, steps, settings)
    objective.symmetrise(parameters)
    return parameters, n_iter.max(), stop.max()


def _by_quasi_newton(
    objective: _SummedObjective, problem: Problem, settings: Settings, start: Array
) -> tuple[Array, int, int]:
    """Run L-BFGS-B, and return the parameters, the number of iterations and the stop."""
    tied = _TiedVariables(objective, problem, settings)
    result = optimize.minimize(
        tied.evaluate,
        tied.from_parameters(start),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(tied.lower_bounds, np.inf),
        options={
            "maxiter": settings.max_iter,
            "gtol": settings.tol / tied.scale.max() / _TOL_MARGIN,
            "ftol": _LOSS_TOL,
            "maxcor": _N_PAIRS,
        },
    )
    stop = Stop.MAX_ITER if result.nit >= settings.max_iter else Stop.CONVERGED
    return tied.to_parameters(result.x), max(result.nit, 1), stop


class _TiedVariables:
    """The summed objective as a smooth function of one vector, for L-BFGS-B.

    The vector holds each distinct coupling once, and then how far each spin's mean field is from
    its resting value. Under a lasso, J = J⁺ - J⁻ with both parts at least 0, which makes the
    penalty linear. The vector then holds all the J⁺, all the J⁻, and the fields.

    Attributes
    ----------
    entries, mirrors
        The row and column of each distinct coupling in the parameters, and of its mirror image.
        A self-coupling, or the coupling of a covariate, is its own image.
    n_copies
        How often each distinct coupling occurs in the parameters: once or twice.
    signs
        The sign with which each part enters J.
    scale
        The unit of each variable: 1 / √ of the Hessian's diagonal for independent spins.
    """

    def __init__(self, objective: _SummedObjective, problem: Problem, settings: Settings) -> None:
        self.objective = objective
        self.problem = problem

        n_covariates = problem.lookup.n_real
        inputs, targets = np.nonzero(np.triu(objective.free[:-1], -n_covariates))
        is_covariate = inputs < n_covariates
        mirror_inputs = np.where(is_covariate, inputs, targets + n_covariates)
        mirror_targets = np.where(is_covariate, targets, inputs - n_covariates)
        self.entries = (inputs, targets)
        self.mirrors = (mirror_inputs, mirror_targets)
        self.n_copies = np.where(inputs == mirror_inputs, 1, 2)

        self.signs = np.array([1, -1] if settings.lasso else [1])
        self.n_parts = len(self.signs) * len(inputs)
        self.lasso_slopes = np.tile(settings.lasso * self.n_copies, len(self.signs))
        self.lower_bounds = np.full(self.n_parts + problem.n_spins, -np.inf)
        if settings.lasso:
            self.lower_bounds[: self.n_parts] = 0

        objective.evaluate(problem.rest.T)  # This sets the curvature.
        field_curvature = np.maximum(objective.curvature(), 1)
        hessian_diagonal = np.outer(np.diag(problem.covariance), field_curvature) + settings.ridge
        coupling_curvature = hessian_diagonal[self.entries] + hessian_diagonal[self.mirrors]
        self.scale = np.r_[np.tile(coupling_curvature, len(self.signs)), field_curvature] ** -0.5

    def from_parameters(self, parameters: Array) -> Array:
        """Return the vector for symmetric parameters."""
        problem = self.problem
        parts = np.outer(self.signs, parameters[self.entries]).ravel()
        field_shifts = parameters[-1] - problem.rest[:, -1] + problem.mean @ parameters[:-1]
        unscaled = np.r_[parts, field_shifts * self.objective.free[-1]]
        # The bounds set the part with the wrong sign to zero.
        vector: Array = np.maximum(unscaled / self.scale, self.lower_bounds)
        return vector

    def to_parameters(self, vector: Array) -> Array:
        """Return the parameters that a vector stands for."""
        unscaled = vector * self.scale
        couplings = self.signs @ unscaled[: self.n_parts].reshape(len(self.signs), -1)
        parameters = self.problem.rest.T.copy()
        parameters[self.entries] = couplings
        parameters[self.mirrors] = couplings
        intercept_shifts = unscaled[self.n_parts :] - self.problem.mean @ parameters[:-1]
        parameters[-1] += intercept_shifts * self.objective.free[-1]
        return parameters

    def evaluate(self, vector: Array) -> tuple[float, Array]:
        """Return the loss with its lasso penalty, and its gradient in the vector."""
        smooth_loss, gradient = self.objective.evaluate(self.to_parameters(vector))
        centred = gradient[:-1] - np.outer(self.problem.mean, gradient[-1])
        coupling_slopes = (centred[self.entries] + centred[self.mirrors]) * self.n_copies / 2
        part_slopes = np.outer(self.signs, coupling_slopes).ravel() + self.lasso_slopes
        penalty = self.lasso_slopes @ (vector * self.scale)[: self.n_parts]
        return float(smooth_loss + penalty), np.r_[part_slopes, gradient[-1]] * self.scale
