"""Standard errors and likelihood-ratio tests for couplings."""

from typing import NamedTuple

import numpy as np
from scipy import special

from kiest.runtime.lanes import WIDTH, to_lanes
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.p_values import chi_square_to_z, more_cautious, pooled_log_tail
from kiest.solvers.regression.inference.inverse_hessians import (
    InverseHessians,
    objective_for_hessians,
)
from kiest.solvers.regression.inference.ratios import (
    has_quick_ratios,
    quick_ratios,
    refitted_ratios,
)
from kiest.solvers.regression.inference.subjects import assess_across_subjects
from kiest.solvers.regression.objective import Objective, objective_of
from kiest.solvers.regression.optimisers.newton import minimise
from kiest.solvers.regression.problem import Problem, Settings

# The tests have a weak prior of their own, which keeps a fit finite where one unit never fires
# after another.
TEST_SETTINGS = Settings(ridge=1.0)
# A fit serves the tests as it is if a Newton step would lower twice its loss by less than this,
# which is far too little to change a test.
_NEGLIGIBLE_GAIN = 2e-3
# Up to this many rows times couplings, refits are so cheap that every coupling gets one.
_MAX_SIZE_TO_REFIT_ALL = 20_000
# A quick ratio divides by the share of its coupling that no other parameter makes up for.
_MIN_SHARE = 1e-6

# A quick z stands if its estimated error is below this. A smaller value costs more refits.
_DOUBT = 0.06
# It also stands if it is surely outside this range of z, in which all the usual thresholds lie.
_DECISIVE = (1.5, 6.0)
# The relative error of a quick z, as a polynomial in |J| from the highest power down. It was fitted
# to refits of strong networks, and of rare spikes.
_RELATIVE_ERROR_BY_COUPLING = (0.7, 0.1, 0)
# A refit ends when its next step would change z by less than about this. It is credited with that
# step, so its error is far smaller. Among quick ratios, it need not be much more exact than they.
_Z_TOL = 2e-3
_Z_TOL_BESIDE_QUICK_RATIOS = 0.05


class GroupTests(NamedTuple):
    """The test of each group of inputs, for each spin.

    Attributes
    ----------
    covariances : (n_spins, n_groups, group_size, group_size)
        The covariances of the group's parameters, at the fit that was given.
    estimates : (n_spins, n_groups, group_size)
        The group's parameters under the tests' own prior.
    ratios : (n_spins, n_groups)
        Twice the penalised log-likelihood that is lost when they are zero and the spin's other
        parameters are fitted again.
    across_subjects : (n_spins, n_groups, group_size)
        The z of each parameter when subjects are the observations, or nothing if there are none.
    """

    covariances: Array
    estimates: Array
    ratios: Array
    across_subjects: Array


def assess_couplings(
    problem: Problem, parameters: Array, indices: Array, settings: Settings
) -> tuple[Array, Array]:
    """Return the standard errors and z scores of the inputs at ``indices``, for each spin.

    ``parameters`` is the fit, (n_spins, size), and ``settings`` are those that it was made with.
    z is the signed root of the likelihood ratio, with the spin's other parameters refitted and half
    an observation taken off for continuity. Unlike coef / error, it holds for rare spikes.
    With subjects, z is the more cautious of that and the test across the subjects.
    """
    tests = assess_groups(problem, parameters, indices[:, None], settings)
    variances = np.abs(tests.covariances[..., 0, 0])
    errors = np.where(problem.free[:, indices], np.sqrt(variances), np.inf)
    ratios = correct_for_continuity(tests.ratios, tests.estimates)
    z = np.sign(tests.estimates[..., 0]) * np.sqrt(ratios)
    if problem.has_subjects:
        z = more_cautious(z, tests.across_subjects[..., 0])
    return errors, z


def assess_filters(
    problem: Problem, parameters: Array, indices: Array, filters: Array, settings: Settings
) -> tuple[Array, Array, Array]:
    """Test each pair once over all its lags, against χ² with a degree for each free parameter.

    ``indices``, of shape (n_filters, n_sources), says which inputs belong to each source.
    ``filters``, of shape (n_lags, n_filters), turns their parameters into a coupling at each lag.

    Returns three arrays of shape (n_spins, n_sources): the lag whose coupling is largest relative
    to its standard error, that error, and the pair's p-value as a z with that coupling's sign.
    """
    groups = indices.T
    tests = assess_groups(problem, parameters, groups, settings)
    couplings = parameters[:, groups] @ filters.T
    variances = np.einsum("la,ijab,lb->ijl", filters, tests.covariances, filters)
    errors = np.sqrt(np.abs(variances))
    peak_lags = np.abs(couplings / errors).argmax(axis=2)[..., None]
    peak_couplings = np.take_along_axis(couplings, peak_lags, 2)[..., 0]
    peak_errors = np.take_along_axis(errors, peak_lags, 2)[..., 0]

    n_free = problem.free[:, groups].sum(axis=2)
    ratios = correct_for_continuity(tests.ratios, tests.estimates @ filters.T)
    z = chi_square_to_z(ratios, n_free)
    if problem.has_subjects:
        # There may be fewer subjects than lags, so each is tested by itself, and then pooled.
        log_tails = special.log_ndtr(-np.abs(np.moveaxis(tests.across_subjects, 2, 0)))
        z = np.minimum(z, -special.ndtri_exp(pooled_log_tail(log_tails, n_free)))
    return peak_lags[..., 0], np.where(n_free > 0, peak_errors, np.inf), np.sign(peak_couplings) * z


def assess_groups(
    problem: Problem, parameters: Array, groups: Array, settings: Settings
) -> GroupTests:
    """Test each group of inputs against zero. Each row of ``groups`` holds the indices of one."""
    size = problem.size
    # The model needs some arrays of all the couplings, and exact Hessians some matrices a lane.
    n_bytes = 200 * problem.n_spins * size if _uses_model(problem, groups) else 1000 * size**2
    require_memory(n_bytes, f"Testing {size - 1} inputs", "Use fewer units.")

    shared = (problem, problem.start(parameters), groups, settings)
    blocks = spin_blocks(problem.n_spins)
    parts = map_tasks(_assess_block, shared, blocks, settings.n_jobs, settings.verbose)
    return GroupTests(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def is_modelled(problem: Problem) -> bool:
    """Test whether the shared curvature is to stand in for the exact Hessians.

    It does for rare inputs that are uncorrelated, or too many to keep a Hessian for each spin.
    """
    return problem.is_uncorrelated or (problem.is_sparse and problem.lookup.gram_cost() == np.inf)


def _uses_model(problem: Problem, groups: Array) -> bool:
    """Test for that model, which gives no covariances and so serves only groups of one input."""
    return groups.shape[1] == 1 and is_modelled(problem)


def correct_for_continuity(ratios: Array, couplings: Array) -> Array:
    """Take half an observation off each ratio. The last axis of ``couplings`` runs over its group.

    An observation is worth the largest log odds ratio, 4 |J|, and a ratio counts the half twice.
    """
    corrected: Array = np.maximum(ratios - 4 * np.abs(couplings).max(axis=-1), 0)
    return corrected


def _assess_block(shared: tuple[Problem, Array, Array, Settings], block: slice) -> GroupTests:
    """Return a block's ratios at the tests' own optimum, and its covariances at the given fit."""
    problem, parameters, groups, settings = shared
    use_model = _uses_model(problem, groups)
    given_point = to_lanes(parameters[block])
    objective = objective_of(problem, block, TEST_SETTINGS.ridge)
    if settings.ridge == TEST_SETTINGS.ridge and _is_optimum(objective, given_point):
        optimum = given_point
        inverse = given_inverse = InverseHessians(objective, optimum, use_model)
    else:
        optimum = to_lanes(minimise(objective, given_point, TEST_SETTINGS).parameters)
        inverse = InverseHessians(objective, optimum, use_model)
        given_inverse = InverseHessians(
            objective_for_hessians(problem, block, settings.ridge), given_point, use_model
        )

    ratios = _likelihood_ratios(objective, optimum, inverse, groups)
    if not use_model:
        ratios /= objective.ratio_inflation(optimum, inverse.matrices)
    covariances = given_inverse.group_covariances(groups)
    across_subjects = np.empty((WIDTH, 0, 0))
    if problem.has_subjects:
        between, across_subjects = assess_across_subjects(objective, optimum, inverse, groups)
        is_larger = np.einsum("lgaa->lg", between) > np.einsum("lgaa->lg", covariances)
        covariances = np.where(is_larger[:, :, None, None], between, covariances)

    spins = slice(objective.n_lanes)
    return GroupTests(
        covariances=covariances[spins],
        estimates=optimum.T[:, groups][spins],
        ratios=ratios.T[spins],
        across_subjects=across_subjects[spins],
    )


def _is_optimum(objective: Objective, point: Array) -> bool:
    """Test that a step from ``point`` would gain next to nothing in every lane."""
    _, gradient = objective.evaluate(point)
    gain = (gradient * objective.precondition(gradient)).sum(axis=0)
    return bool((gain < _NEGLIGIBLE_GAIN).all())


def _likelihood_ratios(
    objective: Objective, optimum: Array, inverse: InverseHessians, groups: Array
) -> Array:
    """Return the ratios, (n_groups, 16): from one pass where that will do, and else by refits."""
    n_groups, group_size = groups.shape
    is_testable = objective.free[groups].sum(axis=1) > 0
    is_large = len(objective.problem.design.rows) * n_groups > _MAX_SIZE_TO_REFIT_ALL
    are_single_spins = group_size == 1 and groups.min() >= objective.lookup.n_real
    if is_large and are_single_spins and has_quick_ratios(objective):
        estimated, is_reliable = _estimate_ratios(objective, optimum, inverse, groups[:, 0])
        ratios: Array = estimated * is_testable
        needs_refit = is_testable & ~is_reliable
        z_tol = _Z_TOL_BESIDE_QUICK_RATIOS
    else:
        ratios = np.zeros((n_groups, WIDTH))
        needs_refit = is_testable
        z_tol = _Z_TOL
    if not needs_refit.any():
        return ratios

    # Rare spins need most of the refits, so the lanes are shared out among them, 16 at a time.
    spins, wanted = np.nonzero(needs_refit.T)
    best_loss, _ = objective.evaluate(optimum)
    for jobs in row_chunks(len(spins), 1, WIDTH):
        lanes = np.resize(spins[jobs], WIDTH)
        group_of_lane = np.resize(wanted[jobs], WIDTH)
        ratios[group_of_lane, lanes] = refitted_ratios(
            objective, optimum, best_loss, inverse, lanes, groups[group_of_lane].T, z_tol
        )
    return ratios


def _estimate_ratios(
    objective: Objective, optimum: Array, inverse: InverseHessians, indices: Array
) -> tuple[Array, Array]:
    """Return the quick ratios of some binary inputs, and whether each will do for any decision.

    The share of coupling j that no other parameter makes up for is c = 1 / (H_jj (H⁻¹)_jj), with
    the Hessian H on the 0/1 scale. Both results have shape (len(indices), 16).
    """
    n_real = objective.lookup.n_real
    variance_inflation = np.maximum(inverse.hessian_diagonal * inverse.variances, 1)
    shares = np.clip(1 / variance_inflation[n_real:], _MIN_SHARE, 1)
    binary_indices = indices - n_real
    ratios = quick_ratios(objective, optimum, shares)[binary_indices]

    # The ratio is exact if the loss is quadratic, or if no other parameter moves (c = 1). The gap
    # to Wald's z shows how far the loss is from quadratic. For a large coupling the two can agree
    # by accident, so its size adds an error of its own.
    z = np.sqrt(ratios)
    magnitudes = np.abs(optimum[indices])
    wald_gap = np.abs(z - magnitudes / np.sqrt(inverse.variances[indices]))
    error_by_size = z * np.polyval(_RELATIVE_ERROR_BY_COUPLING, magnitudes)
    z_error = np.hypot(wald_gap, error_by_size) * (1 - shares[binary_indices])

    corrected_z = np.sqrt(correct_for_continuity(ratios, optimum[indices, :, None]))
    lowest_threshold, highest_threshold = _DECISIVE
    is_surely_below = corrected_z + z_error < lowest_threshold
    is_surely_above = corrected_z - z_error > highest_threshold
    return ratios, (z_error < _DOUBT) | is_surely_below | is_surely_above
