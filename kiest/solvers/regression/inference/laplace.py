"""The Gaussian that stands in for the posterior of each spin's parameters."""

import numpy as np
from scipy.linalg import lapack

from kiest.models.terms import Terms
from kiest.runtime.lanes import to_lanes
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.regression.objective import WEAK_RIDGE, Objective
from kiest.solvers.regression.optimisers.curvature import cholesky_factors
from kiest.solvers.regression.predictors import Predictors
from kiest.solvers.regression.problem import Problem, Settings


class Laplace:
    """The inverse Hessians at a fit.

    Attributes
    ----------
    variances
        Of each coupling, shaped as the couplings.
    shift
        From the fit to the mean of the posterior, which for rare spikes is skewed.
    is_cheap
        Whether they cost no more than a few passes, as for rare spikes, whose Hessians also change.
    """

    def __init__(
        self, problem: Problem, predictors: Predictors, parameters: Array, settings: Settings
    ) -> None:
        size = problem.lookup.size
        work = f"The posterior of {problem.n_spins} spins with {size - 1} inputs"
        require_memory(8 * (3 * problem.n_spins + 100) * size**2, work, "Use fewer units or lags.")
        shared, blocks = (problem, parameters, settings.ridge), spin_blocks(problem.n_spins)
        self._roots, shifts = map(
            np.concatenate, zip(*map_tasks(_block, shared, blocks, settings.n_jobs), strict=True)
        )
        self.shift = predictors.terms(shifts)
        self._predictors, self.is_cheap = predictors, problem.lookup.gram_cost() < 4
        pairs = self._roots[:, :, predictors.indices]
        covariances = np.einsum("ikaj,ikbj->ijab", pairs, pairs, optimize=True)
        self.variances = np.einsum(
            "la,ijab,lb->lij", predictors.filters, covariances, predictors.filters
        )

    def noise(self, rng: np.random.Generator) -> Terms:
        """Return a draw of the Gaussian, less its mean."""
        white = rng.standard_normal((len(self._roots), 1, self._roots.shape[1]))
        return self._predictors.terms((white @ self._roots)[:, 0])


def _block(shared: tuple[Problem, Array, float], block: slice) -> tuple[Array, Array]:
    """Return for each spin an R whose RᵀR is the covariance Σ, and its mean less its mode.

    To first order that is Σ · Σ_rows x w tanh H xᵀΣx, with w a row's curvature. It is left out
    where there are real inputs.
    """
    problem, parameters, ridge = shared
    objective = Objective(problem, block, ridge, np.float64 if ridge < WEAK_RIDGE else None)
    point, lookup = to_lanes(parameters[block]), problem.lookup
    inverses = [
        lapack.dtrtri(x, lower=True)[0] for x in cholesky_factors(objective.hessians(point))
    ]
    roots, shifts = np.array(inverses) * objective.free.T[:, None], np.zeros(point.T.shape)
    if not lookup.n_real:
        covariances = roots.mT @ roots
        skew = np.concatenate([chunk for _, chunk in objective.curvatures(point)])
        skew = (
            skew * np.tanh(lookup.fields(point, np.float32)) * lookup.quadratic_forms(covariances)
        )
        shifts = (covariances @ lookup.project(skew).T[:, :, None])[:, :, 0]
        # The expansion fails where the data say next to nothing. No mean is far from its mode.
        limits = np.sqrt(np.einsum("lii->li", covariances))
        shifts /= np.maximum(
            (np.abs(shifts) / (limits + 1e-300))[:, :-1].max(axis=1, keepdims=True), 1
        )
    return roots[: objective.n_lanes], shifts[: objective.n_lanes]
