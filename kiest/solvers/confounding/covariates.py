"""Testing covariates where the errors of a fit are not independent from one step to the next.

A covariate that changes slowly agrees by chance with any unit that drifts. So the spread of its
effect is measured, by leaving out one block of time after another. For a group of d covariates,
the λ are the eigenvalues of that covariance over the model's own. The likelihood ratio over Σ λ is
then compared with F, for (Σ λ)² / Σ λ² degrees of freedom above, and B - 1 times as many below for
B blocks. For one covariate, that is Student's t.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from kiest.data.division import divide
from kiest.data.trials import Trials
from kiest.models.fields import Fields
from kiest.models.kinetic import KineticModel
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array

# Short blocks give a precise error, and long ones allow for slower drift. A test must pass both.
_N_SHORT_BLOCKS = 48
_SHORT_BLOCKS_IN_A_LONG_ONE = 4
_PRIOR_PRECISION = 0.25  # That of the plain test, on the scale of log odds.


def z_across_blocks(
    model: KineticModel, trials: Trials, groups: Sequence[Array], z: Array, delay: int
) -> Array:
    """Revise the ``z``, (n_units, n_groups), of ``groups`` of covariates that act after a delay."""
    slopes, curvatures = _sums_by_block(model, trials, delay)
    sizes = np.array([len(group) for group in groups])
    # Where its tail underflows, a ratio is about z².
    ratios = np.where(np.abs(z) < 30, stats.chi2.isf(2 * special.ndtr(-np.abs(z)), sizes), z**2)
    precision = curvatures.sum(axis=0) + _PRIOR_PRECISION * np.eye(slopes.shape[2])
    covariance = np.linalg.inv(precision)
    revised = np.abs(z)
    for width in 1, _SHORT_BLOCKS_IN_A_LONG_ONE:
        firsts = np.arange(0, len(slopes), width)
        if len(firsts) < _SHORT_BLOCKS_IN_A_LONG_ONE:
            break
        slope, curvature = (np.add.reduceat(each, firsts) for each in (slopes, curvatures))
        moves = np.linalg.solve(precision - curvature, slope[..., None])[..., 0]
        moves -= moves.mean(axis=0)
        for k, group in enumerate(groups):
            spread = np.einsum("bia,bic->iac", moves[..., group], moves[..., group])
            excess = np.linalg.solve(covariance[:, group[:, None], group], spread)
            total = np.einsum("iaa->i", excess) * (1 - 1 / len(firsts)) + 1e-12
            above = np.einsum("iaa->i", excess) ** 2 / (
                np.einsum("iab,iba->i", excess, excess) + 1e-24
            )
            above = np.maximum(above, 1)
            p_values = stats.f.sf(ratios[:, k] / total, above, above * (len(firsts) - 1))
            revised[:, k] = np.minimum(revised[:, k], stats.norm.isf(p_values / 2))
    return np.asarray(np.sign(z) * revised)


def _sums_by_block(model: KineticModel, trials: Trials, delay: int) -> tuple[Array, Array]:
    """Return Σ r x and Σ v x xᵀ for each block and unit. The last of the inputs x is a constant."""
    assert trials.covariates is not None
    centre, scale = trials.covariates.spread(trials.weights)
    values = (trials.covariates.values - centre) / np.where(scale > 0, scale, np.inf)
    parts = divide(trials.rows, _N_SHORT_BLOCKS, max(trials.n_rows // _N_SHORT_BLOCKS, 1))
    if parts.kind == "subjects":  # Their own fields take up each one's mean.
        sums = np.transpose([np.bincount(parts.of_row, column) for column in values.T])
        values -= (sums / np.bincount(parts.of_row)[:, None])[parts.of_row]
    n_blocks = min(parts.n_parts, _N_SHORT_BLOCKS)
    blocks = parts.of_row * n_blocks // parts.n_parts
    inputs = np.column_stack([values, np.ones(trials.n_rows)])
    weights = trials.rows.row_weights() * (trials.rows.has_next() if delay else 1)

    shape = n_blocks, trials.n_spins, inputs.shape[1]
    work = f"Testing {values.shape[1]} covariates of {trials.n_spins} units"
    require_memory(32 * int(np.prod(shape)) * shape[2], work, "Use fewer of either.")
    slopes, curvatures = np.zeros(shape), np.zeros((*shape, shape[2]))
    fields = Fields(model.terms, model.mean, trials)
    for rows in fields.chunks():
        proba = special.expit(2 * fields.at(rows))
        later = np.minimum(np.arange(rows.start, rows.stop) + delay, trials.n_rows - 1)
        errors = (trials.states[later].flags() - proba) * weights[rows, None]
        variances = proba * (1 - proba) * weights[rows, None]
        for block in np.unique(blocks[rows]):
            is_in = blocks[rows] == block
            x = inputs[rows][is_in]
            slopes[block] += errors[is_in].T @ x
            for k, column in enumerate(x.T):
                curvatures[block, :, k] += variances[is_in].T @ (x * column[:, None])
    return slopes, curvatures
