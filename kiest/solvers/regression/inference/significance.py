"""Standard errors and likelihood-ratio tests for couplings."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from kiest.runtime.lanes import WIDTH, to_lanes
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks
from kiest.solvers.regression.inference.ratios import (
    has_quick_ratios,
    quick_ratios,
    refitted_ratios,
)
from kiest.solvers.regression.objective import WEAK_RIDGE, Objective
from kiest.solvers.regression.optimisers.newton import minimise
from kiest.solvers.regression.problem import Problem, Settings

# The tests' own weak prior keeps the fits finite where two units never fire in turn.
_SETTINGS = Settings(ridge=1.0)
_TRIFLE = 20_000  # Rows times couplings. So few are all refitted.
_NO_GAIN = 2e-3
_DOUBT, _DECISIVE = 0.06, (1.5, 6.0)  # Outside these z, no usual threshold lies.
_DOUBT_BY_SIZE = 0.7, 0.1, 0  # Fitted to refits of strong networks, and of rare spikes.


class Tests(NamedTuple):
    """For each spin and each group of its parameters, what the tests found.

    Attributes
    ----------
    covariances
        Of the group's parameters, at the fit that was given.
    estimates, ratios
        The group's parameters under the tests' own prior, and twice the log-likelihood that is
        lost when they are zero and the spin's other parameters are fitted again.
    """

    covariances: Array
    estimates: Array
    ratios: Array


def assess_groups(problem: Problem, parameters: Array, groups: Array, settings: Settings) -> Tests:
    """Test each row of ``groups``, which holds the places of some inputs, against zero."""
    size = problem.lookup.size
    require_memory(
        200 * problem.n_spins * size
        if is_modelled(problem) and groups.shape[1] == 1
        else 1000 * size**2,
        f"Testing {size - 1} inputs",
        "Use fewer units.",
    )
    shared, blocks = (
        (problem, problem.start(parameters), groups, settings),
        spin_blocks(problem.n_spins),
    )
    parts = map_tasks(_assess_block, shared, blocks, settings.n_jobs, settings.verbose)
    return Tests(*map(np.concatenate, zip(*parts, strict=True)))


def assess_couplings(
    problem: Problem, parameters: Array, indices: Array, settings: Settings
) -> tuple[Array, Array]:
    """Return each coupling's standard error at ``parameters``, and its z score against zero.

    z is the signed root of the likelihood ratio, with the spin's other parameters refitted and half
    an observation taken off for continuity. Unlike coef / error, it holds for rare spikes.
    """
    variances, estimates, ratios = assess_groups(problem, parameters, indices[:, None], settings)
    errors = np.where(problem.free[:, indices], np.sqrt(np.abs(variances[..., 0, 0])), np.inf)
    return errors, np.sign(estimates[..., 0]) * np.sqrt(_corrected(ratios, estimates))


def assess_filters(
    problem: Problem, parameters: Array, indices: Array, filters: Array, settings: Settings
) -> tuple[Array, Array, Array]:
    """Test each pair once over all its lags, against χ² with a degree for each free parameter.

    ``places`` has a column for each source, and ``filters`` turns those parameters into lags.
    Returns the lag with the surest coupling, that one's standard error, and the pair's p as a z.
    """
    covariances, estimates, ratios = assess_groups(problem, parameters, indices.T, settings)
    free, couplings = problem.free[:, indices.T], parameters[:, indices.T] @ filters.T
    errors = np.sqrt(np.abs(np.einsum("la,ijab,lb->ijl", filters, covariances, filters)))
    peak = np.abs(couplings / errors).argmax(axis=2)[..., None]
    error, coupling = (np.take_along_axis(x, peak, 2)[..., 0] for x in (errors, couplings))
    ratios, degrees = _corrected(ratios, estimates @ filters.T), np.maximum(free.sum(axis=2), 1)
    # Where p underflows, the ratio alone keeps the order.
    z = np.minimum(stats.norm.isf(stats.chi2.sf(ratios, degrees) / 2), np.sqrt(ratios))
    return peak[..., 0], np.where(free.any(axis=2), error, np.inf), np.sign(coupling) * z


def _corrected(ratios: Array, couplings: Array) -> Array:
    """Half an observation times the largest log odds ratio, 4 J, counts twice in the ratio."""
    return np.maximum(ratios - 4 * np.abs(couplings).max(axis=-1), 0)


def is_modelled(problem: Problem) -> bool:
    """Test for rare inputs that are uncorrelated, or too many to keep a Hessian for each spin."""
    return problem.is_uncorrelated or (problem.is_sparse and problem.lookup.gram_cost() == np.inf)


class _Inverse:
    """The inverse Hessians of a block: exact, or where inputs are rare and many, from the model."""

    def __init__(self, objective: Objective, point: Array, may_model: bool) -> None:
        self.free, self.exact, problem = objective.free, None, objective.problem
        if is_modelled(problem) and may_model:
            objective.evaluate(point, measure=True)
            self.model, bent = objective.shared_curvature(), objective.bent
            self.variances = self.model.variances()
        else:
            hessians = objective.hessians(point)
            diagonal, bent = np.einsum("lii->li", hessians), hessians[:, -1].T.copy()
            diagonal += 1e-13 * diagonal.max(axis=1, keepdims=True) + 1e-30
            self.exact = np.linalg.inv(hessians)
            self.variances = np.einsum("lii->il", self.exact)[:-1]
        assert bent is not None
        self.bends = 2 * (bent[:-1] + bent[-1]) + objective.ridge  # Of couplings on the 0/1 scale.

    def solve(self, gradient: Array) -> Array:
        if self.exact is None:
            return self.model.solve(gradient, self.free)
        return (self.exact @ gradient.T[:, :, None])[:, :, 0].T * self.free

    def insert_covariate_names(self, groups: Array) -> Array:
        """Return each lane's covariances within each group."""
        if self.exact is None:
            return self.variances.T[:, groups, None]
        return self.exact[:, groups[:, :, None], groups[:, None, :]]


def _assess_block(shared: tuple[Problem, Array, Array, Settings], block: slice) -> Tests:
    problem, parameters, groups, settings = shared
    objective = Objective(problem, block, _SETTINGS.ridge)
    point = given = to_lanes(parameters[block])
    if not (is_same := _is_the_tests_fit(objective, given, settings)):
        point = to_lanes(minimise(objective, given, _SETTINGS).parameters)
    own = inverse = _Inverse(objective, point, groups.shape[1] == 1)
    if not is_same:
        exactly = np.float64 if settings.ridge < WEAK_RIDGE else None
        own = _Inverse(
            Objective(problem, block, settings.ridge, exactly), given, groups.shape[1] == 1
        )
    ratios, doubted = np.zeros((len(groups), WIDTH)), objective.free[groups].sum(axis=1) > 0
    is_large = len(problem.design.rows) * len(groups) > _TRIFLE
    if is_large and groups.shape[1] == 1 and has_quick_ratios(objective):
        ratios, sure = _quickly(objective, point, inverse, groups[:, 0])
        ratios, doubted = ratios * doubted, doubted & ~sure
    # Each lane works through its own doubts.
    queue = np.argsort(~doubted, axis=0, kind="stable")[: doubted.sum(axis=0).max()]
    best, lanes = objective.evaluate(point)[0] if len(queue) else point[0], np.arange(WIDTH)
    for turn in queue:
        refitted = refitted_ratios(objective, point, best, inverse.solve, groups[turn].T)
        ratios[turn, lanes] = np.where(doubted[turn, lanes], refitted, ratios[turn, lanes])
    found = own.insert_covariate_names(groups), point.T[:, groups], ratios.T
    return Tests(*(part[: objective.n_lanes] for part in found))


def _is_the_tests_fit(objective: Objective, point: Array, settings: Settings) -> bool:
    """Test for the tests' own penalty, and a gradient that leaves next to nothing to gain."""
    if settings.ridge != _SETTINGS.ridge:
        return False
    gradient = objective.evaluate(point)[1]
    return bool(((gradient * objective.precondition(gradient)).sum(axis=0) < _NO_GAIN).all())


def _quickly(
    objective: Objective, point: Array, inverse: _Inverse, indices: Array
) -> tuple[Array, Array]:
    """Return the ratios of one pass, and whether each is good enough for any decision."""
    binary, chosen = slice(objective.lookup.n_real, None), indices - objective.lookup.n_real
    shares = np.clip(1 / np.maximum(inverse.bends * inverse.variances, 1)[binary], 1e-6, 1)
    ratios = quick_ratios(objective, point, shares)[chosen]
    z, size = np.sqrt(ratios), np.abs(point[indices])
    # The ratio is exact if the loss is quadratic, or if no other coupling moves. Wald's z shows
    # how far the loss is from quadratic, but for a large coupling the two can agree by chance.
    skew = np.abs(z - size / np.sqrt(inverse.variances[indices]))
    doubt = np.hypot(skew, z * np.polyval(_DOUBT_BY_SIZE, size)) * (1 - shares[chosen])
    reach = np.sqrt(_corrected(ratios, point[indices, :, None]))
    is_moot = (reach + doubt < _DECISIVE[0]) | (reach - doubt > _DECISIVE[1])
    return ratios, (doubt < _DOUBT) | is_moot
