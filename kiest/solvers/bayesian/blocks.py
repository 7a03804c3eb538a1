"""The steps of expectation propagation that each block of spins takes by itself.

A site is a Gaussian factor exp(shift x - precision x² / 2). One in the field stands in for each
row's likelihood, and one in each parameter for its prior.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from kiest.runtime.lanes import lane_zeros, to_lanes
from kiest.runtime.types import Array
from kiest.solvers.bayesian.kernels import update_sites
from kiest.solvers.regression.problem import Problem

# The Gauss-Hermite rule for the moments of each row's field.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
# All the rows' sites are updated at once, so each takes only this share of its step.
_DAMPING = 0.8


class RowSites(NamedTuple):
    """The sites of the rows for one block of ``spins``, each of shape (n_rows, 16)."""

    spins: slice
    precisions: Array
    shifts: Array


class BlockSites(NamedTuple):
    """All the sites of one block. Those of the prior have a row for each of its spins."""

    rows: RowSites
    prior_precisions: Array
    prior_shifts: Array


class BlockUpdate(NamedTuple):
    """The rows' new sites, and the parameters' means and variances under the old ones."""

    rows: RowSites
    means: Array
    variances: Array


def laplace_sites(shared: tuple[Problem, Array], spins: slice) -> RowSites:
    """Return the sites that match each row's log-likelihood to second order, at the mode.

    With p = P(+1) in the field H of the most probable couplings::

        precision = 4 (ups + downs) p (1 - p)
        shift     = precision H + 2 (ups (1 - p) - downs p)
    """
    problem, mode = shared
    _, ups, downs, _ = problem.outcomes.counts(problem.design, spins, np.float64)
    fields = problem.lookup.fields(to_lanes(mode[spins]))
    p_up = expit(2 * fields)
    precisions = lane_zeros(len(fields))
    precisions[:] = 4 * (ups + downs) * p_up * (1 - p_up)
    shifts = lane_zeros(len(fields))
    shifts[:] = precisions * fields + 2 * (ups * (1 - p_up) - downs * p_up)
    return RowSites(spins, precisions, shifts)


def update_block(problem: Problem, sites: BlockSites) -> BlockUpdate:
    """Compute the Gaussian posterior that the sites imply, and update the rows' sites from it.

    With x a row's inputs, and the prior's sites on the diagonal::

        covariance = (Σ_rows precision x xᵀ + prior precisions)⁻¹
        mean       = covariance (Σ_rows shift x + prior shifts)
    """
    lookup = problem.lookup
    rows = sites.rows
    n_spins = len(sites.prior_shifts)
    free = to_lanes(problem.free[rows.spins]).T
    diagonal = np.arange(lookup.size)

    # A fixed parameter is cut off from the others, and gets 1 on the diagonal so that the matrix
    # has an inverse. Its variance is then cleared, so that it adds nothing to the fields.
    precision_matrices = lookup.grams([(slice(None), rows.precisions)])
    precision_matrices = precision_matrices * free[:, :, None] * free[:, None, :]
    precision_matrices[:, diagonal, diagonal] += to_lanes(sites.prior_precisions).T + 1 - free
    covariances = np.linalg.inv(precision_matrices)
    variances = covariances[:n_spins, diagonal, diagonal]
    covariances[:, diagonal, diagonal] *= free
    total_shifts = (lookup.project(rows.shifts) + to_lanes(sites.prior_shifts)).T
    means = (covariances @ total_shifts[:, :, None])[:, :, 0]

    _, ups, downs, _ = problem.outcomes.counts(problem.design, rows.spins, np.float64)
    field_means = lookup.fields(to_lanes(means))
    field_variances = lookup.quadratic_forms(covariances)
    new_rows = RowSites(rows.spins, rows.precisions.copy(), rows.shifts.copy())
    update_sites(
        field_means,
        field_variances,
        ups,
        downs,
        _NODES,
        np.log(_NODE_WEIGHTS),
        _DAMPING,
        new_rows.precisions,
        new_rows.shifts,
    )
    return BlockUpdate(new_rows, means[:n_spins], variances)
