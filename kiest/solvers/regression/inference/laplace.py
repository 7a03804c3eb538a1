"""The Gaussian that stands in for the posterior of each spin's parameters."""

import numpy as np
from scipy.linalg import lapack

from kiest.models.terms import Terms
from kiest.runtime.lanes import to_lanes
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.regression.inference.inverse_hessians import objective_for_hessians
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.optimisers.curvature import cholesky_factors
from kiest.solvers.regression.predictors import Predictors
from kiest.solvers.regression.problem import Problem, Settings

# Hessians that cost fewer passes than this add little to a fit, which takes a few passes itself.
_MAX_CHEAP_COST = 4


class Laplace:
    """The Laplace approximation at a fit: a Gaussian whose covariance is the inverse Hessian.

    Attributes
    ----------
    variances
        The variance of each coupling, of shape (n_lags, n_spins, n_spins).
    shift
        The mean of the posterior less the fit. For rare spikes the posterior is skewed.
    is_cheap
        Whether the Hessians cost no more than a few passes over the data, as for rare spikes.
    """

    def __init__(
        self, problem: Problem, predictors: Predictors, parameters: Array, settings: Settings
    ) -> None:
        size = problem.lookup.size
        work = f"The posterior of {problem.n_spins} spins with {size - 1} inputs"
        n_matrices = 3 * problem.n_spins + 100  # A few for each spin, and a block's work space.
        require_memory(8 * n_matrices * size**2, work, "Use fewer units or lags.")

        shared = (problem, parameters, settings.ridge)
        blocks = spin_blocks(problem.n_spins)
        results = map_tasks(_approximate_block, shared, blocks, settings.n_jobs)
        self._predictors = predictors
        self._centre = problem.centre
        self._roots = np.concatenate([roots for roots, _ in results])
        self.shift = predictors.terms(np.concatenate([shifts for _, shifts in results]))
        del results  # The blocks' own copies of the roots are as large as the joined one.
        self.is_cheap = problem.lookup.gram_cost() < _MAX_CHEAP_COST

        # The axes are target i, source j, filters a and b, lag l, and the roots' rows k.
        pair_roots = self._roots[:, :, predictors.indices]
        covariances = np.einsum("ikaj,ikbj->ijab", pair_roots, pair_roots, optimize=True)
        filters = predictors.filters
        self.variances = np.einsum("la,ijab,lb->lij", filters, covariances, filters)

    def noise(self, rng: np.random.Generator) -> Terms:
        """Return a draw of the Gaussian, less its mean."""
        n_spins, size, _ = self._roots.shape
        white_noise = rng.standard_normal((n_spins, 1, size))
        noise = (white_noise @ self._roots)[:, 0]
        if self._centre is not None:
            noise[:, -1] = -noise[:, :-1] @ self._centre
        return self._predictors.terms(noise)


def _approximate_block(shared: tuple[Problem, Array, float], block: slice) -> tuple[Array, Array]:
    """Return for each spin a root R whose RᵀR is the covariance, and its mean less its mode.

    With the Hessian L Lᵀ, the root is L⁻¹. With real inputs or subjects, the mode serves as the
    mean.
    """
    problem, parameters, ridge = shared
    objective = objective_for_hessians(problem, block, ridge)
    mode = to_lanes(parameters[block])
    factors = cholesky_factors(objective.hessians(mode))
    inverse_factors = [lapack.dtrtri(factor, lower=True)[0] for factor in factors]
    del factors
    roots = np.array(inverse_factors) * objective.free.T[:, None]
    if problem.lookup.n_real or problem.has_subjects:
        shifts = np.zeros(mode.T.shape)
    else:
        shifts = _mean_less_mode(objective, mode, roots.mT @ roots)
    return roots[: objective.n_lanes], shifts[: objective.n_lanes]


def _mean_less_mode(objective: Objective, mode: Array, covariances: Array) -> Array:
    """Return the posterior's mean less its mode, (16, size), to first order in its skew.

    For the covariance V, (16, size, size), that is V · Σ_rows s · curvature · tanh H · sᵀ V s.
    """
    lookup = objective.lookup
    skews = np.concatenate([curvatures for _, curvatures in objective.curvatures(mode)])
    skews = skews * np.tanh(lookup.fields(mode, np.float32)) * lookup.quadratic_forms(covariances)
    shifts: Array = (covariances @ lookup.project(skews).T[:, :, None])[:, :, 0]

    # The expansion fails where the data say next to nothing. So a spin's shifts are scaled down
    # until none of its couplings moves by more than one standard deviation.
    deviations = np.sqrt(np.einsum("lii->li", covariances))
    relative_shifts = np.abs(shifts) / (deviations + 1e-300)
    shifts /= np.maximum(relative_shifts[:, :-1].max(axis=1, keepdims=True), 1)
    return shifts
