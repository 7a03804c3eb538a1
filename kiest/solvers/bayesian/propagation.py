"""Parallel expectation propagation: rounds over blocks of spins, with the prior learned between."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kiest.runtime.lanes import WIDTH
from kiest.runtime.memory import require_memory
from kiest.runtime.progress import count_with_progress
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.bayesian.blocks import BlockSites, RowSites, laplace_sites, update_block
from kiest.solvers.bayesian.priors import Cavity, Prior
from kiest.solvers.regression.problem import Problem, Settings
from kiest.solvers.regression.solve import solve

# The prior starts with this variance of the sum of a spin's inputs, but no more than 1 for each
# coupling. If it is sparse, it starts with this density.
_INITIAL_FIELD_VARIANCE = 4
_INITIAL_DENSITY = 0.5
# The most iterations of the search for the mode, from which the first sites are made.
_MAX_ITER_FOR_MODE = 100
# The intercept's prior is all but flat.
_INTERCEPT_PRECISION = 1e-8
# Sites that switch between spike and slab can cycle. Those of a sparse prior therefore take only a
# share of each step, which decays with each round.
_SPARSE_DAMPING = 0.5
_SPARSE_DAMPING_DECAY = 0.98
# The memory to allow: an old and a new site for each row and spin, and for each pair of parameters
# the matrices of the blocks that are at work.
_BYTES_PER_ROW_AND_SPIN = 32
_BYTES_PER_PAIR = 100 * WIDTH


class Posterior(NamedTuple):
    """The result. Each array has a row for each spin: its couplings, and then its intercept.

    ``inclusion`` is the probability that a coupling is not zero, and ``prior`` is as learned.
    """

    mean: Array
    std: Array
    inclusion: Array
    prior: Prior
    n_iter: int
    converged: bool


class _PriorSites:
    """The Gaussian sites that stand in for the prior, with one for each parameter.

    ``is_coupling`` flags the free couplings. The sites of the other parameters never change.
    """

    def __init__(self, is_coupling: Array, alpha: float) -> None:
        self.is_coupling = is_coupling
        self.precisions = np.where(is_coupling, alpha, _INTERCEPT_PRECISION)
        self.shifts = np.zeros(is_coupling.shape)

    def with_rows(self, rows: RowSites) -> BlockSites:
        """Return all the sites of the block that ``rows`` belong to."""
        return BlockSites(rows, self.precisions[rows.spins], self.shifts[rows.spins])

    def cavity(self, mean: Array, variance: Array) -> Cavity:
        """Divide each coupling's Gaussian marginal by its site."""
        precision = np.maximum(1 / variance - self.precisions, 0)
        shift = mean / variance - self.shifts
        return Cavity(precision[self.is_coupling], shift[self.is_coupling])

    def update(self, prior: Prior, cavity: Cavity, damping: float) -> None:
        """Move the couplings' sites a share ``damping`` of the way to those of ``prior``."""
        couplings = self.is_coupling
        precisions, shifts = prior.sites(cavity)
        self.precisions[couplings] += (precisions - self.precisions[couplings]) * damping
        self.shifts[couplings] += (shifts - self.shifts[couplings]) * damping


def require_posterior_memory(n_spins: int, n_distinct: int = 0) -> None:
    """Refuse a posterior that does not fit. ``n_distinct`` is 0 until the rows are counted."""
    work = f"The posterior of {n_spins} spins"
    if n_distinct > 0:
        work += f" on {n_distinct:,} distinct rows"
    site_bytes = _BYTES_PER_ROW_AND_SPIN * n_distinct * n_spins
    matrix_bytes = _BYTES_PER_PAIR * (n_spins + 1) ** 2
    require_memory(site_bytes + matrix_bytes, work, "Use fewer units.")


def propagate(problem: Problem, settings: Settings, sparse: bool) -> Posterior:
    """Iterate until no coupling's posterior mean moves by as much as ``settings.tol``."""
    require_posterior_memory(problem.n_spins, len(problem.design.rows))
    n_inputs = problem.lookup.size - 1
    is_coupling = problem.free.copy()
    is_coupling[:, -1] = False

    alpha = max(1.0, n_inputs / _INITIAL_FIELD_VARIANCE)
    prior = Prior(alpha, density=_INITIAL_DENSITY if sparse else 1.0)
    prior_sites = _PriorSites(is_coupling, alpha)
    mode_settings = replace(settings, ridge=alpha, max_iter=_MAX_ITER_FOR_MODE, verbose=False)
    mean = solve(problem, mode_settings).parameters
    blocks = spin_blocks(problem.n_spins)
    row_sites = map_tasks(laplace_sites, (problem, mean), blocks, settings.n_jobs)

    for n_iter in count_with_progress(settings.max_iter, "round", settings.verbose):
        previous_mean = mean
        sites = [prior_sites.with_rows(rows) for rows in row_sites]
        updates = map_tasks(update_block, problem, sites, settings.n_jobs)
        row_sites = [update.rows for update in updates]
        mean = np.vstack([update.means for update in updates])
        variance = np.vstack([update.variances for update in updates])

        cavity = prior_sites.cavity(mean, variance)
        prior = prior.learned(cavity)
        damping = _SPARSE_DAMPING * _SPARSE_DAMPING_DECAY**n_iter if sparse else 1.0
        prior_sites.update(prior, cavity, damping)

        # The couplings take their moments under the prior itself, in the place of its sites. The
        # intercept makes up for the change, so that the field at the mean input stays the same.
        input_means = problem.mean * is_coupling[:, :-1]
        mean[:, -1] += (mean[:, :-1] * input_means).sum(axis=1)
        mean[is_coupling], variance[is_coupling] = prior.moments(cavity)
        mean[:, -1] -= (mean[:, :-1] * input_means).sum(axis=1)

        largest_move = np.abs(mean - previous_mean)[:, :-1].max()
        converged = n_iter > 1 and bool(largest_move < settings.tol)
        if converged:
            break

    inclusion = np.zeros(mean.shape)
    inclusion[is_coupling], _, _ = prior.slab(cavity)
    return Posterior(
        mean=np.where(problem.free, mean, problem.rest),
        std=np.sqrt(variance) * problem.free,
        inclusion=inclusion,
        prior=prior,
        n_iter=n_iter,
        converged=converged,
    )
