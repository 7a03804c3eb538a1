"""Tests that count subjects, and not rows, as the independent observations.

The gradient of the loss is a sum over the subjects, so each has a known influence on the estimate.
The spread of those influences gives the standard errors, even if the couplings vary between the
subjects. This is the cluster-robust "sandwich" estimate, with two corrections.

Few subjects make the plain sandwich too small. So each residual is scaled up for the subject's
leverage, and the test is Student's t with Satterthwaite's degrees of freedom.

Short series bias the couplings. A subject's offset is fitted to all its rows, and so to inputs that
earlier outcomes have caused. The gradient is cleared of that bias to first order in 1 / length.
"""

from typing import NamedTuple

import numpy as np

from kiest.runtime.lanes import lane_zeros
from kiest.runtime.types import Array
from kiest.solvers.p_values import t_to_z
from kiest.solvers.regression.inference.inverse_hessians import InverseHessians
from kiest.solvers.regression.objective import Objective
from kiest.solvers.regression.passes.offset_kernels import write_unbiased_slopes

# The bias is summed over the inputs of so many later steps. More would catch longer memory, but the
# sum itself would then be biased and noisy in a short series.
_N_STEPS_OF_FEEDBACK = 6
# If one subject holds more than this share of what is known of a coupling, nothing shows how much
# the coupling varies between subjects, and it is not tested.
_MAX_LEVERAGE = 0.99
_TINY = 1e-300  # It only keeps divisors from being zero.


class SubjectTests(NamedTuple):
    """The covariances, (16, n_groups, group_size, group_size), and each input's z score."""

    covariances: Array
    z: Array


def assess_across_subjects(
    objective: Objective, optimum: Array, inverse: InverseHessians, groups: Array
) -> SubjectTests:
    """Test a block's couplings at its ``optimum``. Each row of ``groups`` lists some inputs."""
    gradients, leverages = _by_subject(objective, optimum)
    covariance = inverse.matrices[:, :-1, :-1] * objective.free.T[:, None, :-1]
    couplings = optimum.T[:, :-1]

    # A Newton step on the cleared gradient gives the estimate without the bias.
    influences = -covariance @ gradients
    total_influence = influences.sum(axis=2)
    pull_of_ridge = (covariance @ couplings[:, :, None])[:, :, 0] * objective.ridge
    estimates = couplings + total_influence - pull_of_ridge

    # Var = Σ_g e_g² / (1 - h_g), for a subject's leverage h_g and its residual influence e_g.
    is_tested = leverages.max(axis=2) < _MAX_LEVERAGE
    leverages = np.minimum(leverages, _MAX_LEVERAGE)
    residuals = (influences - leverages * total_influence[:, :, None]) / np.sqrt(1 - leverages)
    residuals *= np.sqrt(_inflation_for_other_inputs(objective))[:, None, None]
    errors = np.sqrt(np.einsum("ljg,ljg->lj", residuals, residuals))
    z = t_to_z(estimates / np.where(errors > 0, errors, np.inf), _degrees_of_freedom(leverages))

    grouped = residuals[:, groups]
    return SubjectTests(grouped @ grouped.mT, (z * is_tested)[:, groups])


def _by_subject(objective: Objective, point: Array) -> tuple[Array, Array]:
    """Return each subject's gradient and leverage, both of shape (16, n_inputs, n_subjects).

    With the slopes r and the curvatures w of a subject's rows, and its mean input m = Σ w s / Σ w,

        gradient = Σ_t (r(t) + w(t) Σ_k r(t - k) / Σ w) (s(t) - m).

    The second term cancels the covariance of r with the later inputs in m. The leverage is the
    subject's share of Σ w (s - m)². For an input that is not binary, its share of Σ w stands in.
    """
    lookup = objective.lookup
    bounds = objective.problem.design.subject_bounds
    assert bounds is not None
    slopes, curvatures = objective.slopes_and_curvatures(point)
    unbiased_slopes = lane_zeros(len(slopes), slopes.dtype)
    write_unbiased_slopes(slopes, curvatures, bounds, _N_STEPS_OF_FEEDBACK, unbiased_slopes)

    slope_sums = lookup.project_groups(unbiased_slopes, bounds)
    curvature_sums = lookup.project_groups(curvatures, bounds)
    total_curvatures = curvature_sums[:, -1:]
    means = curvature_sums[:, :-1] / (total_curvatures + _TINY)
    gradients = slope_sums[:, :-1] - means * slope_sums[:, -1:]

    means[:, : lookup.n_real] = 0
    information = total_curvatures * np.maximum(1 - means**2, 0)
    leverages = information / (information.sum(axis=0) + _TINY)
    return np.ascontiguousarray(gradients.T), np.ascontiguousarray(leverages.T)


def _inflation_for_other_inputs(objective: Objective) -> Array:
    """Return n / (n - p) for each lane, since fitting p couplings to n rows shrinks residuals."""
    n_rows = np.count_nonzero(objective.problem.design.weights) - len(objective.offsets)
    inflation: Array = n_rows / np.maximum(n_rows - objective.free.sum(axis=0), 1)
    return np.maximum(inflation, 1)


def _degrees_of_freedom(leverages: Array) -> Array:
    """Return 1 / (Σ h² + (Σ a)² - Σ a²), with a = h² / (1 - h). n equal subjects give n - 1."""
    squares = leverages**2
    scaled = squares / (1 - leverages)
    inverse = squares.sum(axis=2) + scaled.sum(axis=2) ** 2 - (scaled**2).sum(axis=2)
    degrees: Array = 1 / np.clip(inverse, 1 / leverages.shape[2], 1)
    return degrees
