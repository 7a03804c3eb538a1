"""Parallel expectation propagation: rounds over blocks of spins, with the prior learned between."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.memory import require_memory
from kiest.runtime.reporting import count_with_progress
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.bayesian.kernels import update_sites
from kiest.solvers.bayesian.priors import Cavity, Prior
from kiest.solvers.regression.problem import Problem, Settings
from kiest.solvers.regression.solve import solve

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_DAMPING, _PRIOR_DAMPING = 0.8, 0.5
_FLAT = 1e-8  # The intercept's prior precision.


class Posterior(NamedTuple):
    """Means and standard deviations with one row for each spin: couplings, then the intercept."""

    mean: Array
    std: Array
    inclusion: Array
    prior: Prior
    n_iter: int
    converged: bool


class _Block(NamedTuple):
    """One block's sites: those of the rows in lanes, and those of the prior by spin."""

    spins: slice
    precisions: Array
    shifts: Array
    prior_precisions: Array
    prior_shifts: Array


def require_posterior_memory(n_spins: int, n_distinct: int = 0) -> None:
    """Refuse a posterior that does not fit, whether or not the distinct rows are counted yet."""
    work = f"The posterior of {n_spins} spins" + f" on {n_distinct:,} distinct rows" * (
        n_distinct > 0
    )
    n_bytes = 32 * n_distinct * n_spins + 100 * WIDTH * (n_spins + 1) ** 2
    require_memory(n_bytes, work, "Use fewer units.")


def propagate(problem: Problem, settings: Settings, sparse: bool) -> Posterior:
    """Iterate until no posterior mean moves by more than ``tol``."""
    size = problem.lookup.size
    require_posterior_memory(problem.n_spins, len(problem.design.rows))
    prior = Prior(max(1.0, (size - 1) / 4), 0.5 if sparse else 1.0)
    mean = solve(
        problem, replace(settings, ridge=prior.alpha, max_iter=100, verbose=False)
    ).parameters
    coupled = problem.free & (np.arange(size) < size - 1)
    sites = np.array([np.where(coupled, prior.alpha, _FLAT), np.zeros(mean.shape)])
    rows = map_tasks(_laplace, (problem, mean), spin_blocks(problem.n_spins), settings.n_jobs)
    for n_iter in count_with_progress(settings.max_iter, "round", settings.verbose):
        blocks = [_Block(*block, *sites[:, block[0]]) for block in rows]
        rows, means, variances = zip(
            *map_tasks(_round, problem, blocks, settings.n_jobs), strict=True
        )
        previous, mean, variance = mean, np.vstack(means), np.vstack(variances)
        cavity = Cavity(
            np.maximum(1 / variance - sites[0], 0)[coupled], (mean / variance - sites[1])[coupled]
        )
        prior = prior.learned(cavity)
        step = np.array(prior.sites(cavity)) - sites[:, coupled]
        # Sites that switch between spike and slab can cycle, so their steps shrink with time.
        sites[:, coupled] += step * (_PRIOR_DAMPING * 0.98**n_iter if sparse else 1)
        inputs = problem.mean * coupled[:, :-1]
        mean[:, -1] += (mean[:, :-1] * inputs).sum(axis=1)
        mean[coupled], variance[coupled] = prior.moments(cavity)
        mean[:, -1] -= (mean[:, :-1] * inputs).sum(axis=1)
        if converged := n_iter > 1 and np.abs(mean - previous)[:, :-1].max() < settings.tol:
            break
    inclusion = np.zeros(mean.shape)
    inclusion[coupled] = prior.slab(cavity)[0]
    std = np.sqrt(variance) * problem.free
    return Posterior(
        np.where(problem.free, mean, problem.rest), std, inclusion, prior, n_iter, converged
    )


def _laplace(shared: tuple[Problem, Array], block: slice) -> tuple[slice, Array, Array]:
    """Return the sites that match each row's likelihood at the most probable couplings."""
    problem, mode = shared
    _, ups, downs, _ = problem.outcomes.counts(problem.design, block, np.float64)
    fields = problem.lookup.fields(to_lanes(mode[block]))
    up = expit(2 * fields)
    precisions, shifts = lane_zeros(len(up)), lane_zeros(len(up))
    precisions[:] = 4 * (ups + downs) * up * (1 - up)
    shifts[:] = precisions * fields + 2 * (ups * (1 - up) - downs * up)
    return block, precisions, shifts


def _round(problem: Problem, block: _Block) -> tuple[tuple[slice, Array, Array], Array, Array]:
    """Return the rows' new sites, and the posterior means and variances under the old ones."""
    lookup, n_lanes = problem.lookup, len(block.prior_shifts)
    free, diagonal = to_lanes(problem.free[block.spins]).T, np.arange(problem.lookup.size)
    matrices = lookup.grams([(slice(None), block.precisions)]) * free[:, :, None] * free[:, None, :]
    matrices[:, diagonal, diagonal] += to_lanes(block.prior_precisions).T + 1 - free
    covariances = np.linalg.inv(matrices)
    variances = covariances[:n_lanes, diagonal, diagonal]
    covariances[:, diagonal, diagonal] *= free
    pulls = (lookup.project(block.shifts) + to_lanes(block.prior_shifts)).T
    means = (covariances @ pulls[:, :, None])[:, :, 0]

    _, ups, downs, _ = problem.outcomes.counts(problem.design, block.spins, np.float64)
    sites = block.precisions.copy(), block.shifts.copy()
    fields = lookup.fields(to_lanes(means)), lookup.quadratic_forms(covariances)
    update_sites(*fields, ups, downs, _NODES, np.log(_WEIGHTS), _DAMPING, *sites)
    return (block.spins, *sites), means[:n_lanes], variances
