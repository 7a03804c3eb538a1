"""What ``alpha=None`` does to series of states, where the data are short.

As for spins, the clear pairs keep the weak penalty, and the evidence chooses one for the rest.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from kiest.data.states import StateSeries
from kiest.runtime.types import Array
from kiest.solvers.potts.fitting import update_offsets, with_offsets, with_one_penalty
from kiest.solvers.potts.problem import PottsProblem
from kiest.solvers.potts.significance import approximate_z, assess_pairs
from kiest.solvers.regression.default_fit import AMPLE_STEPS_PER_COUPLING, solve_holding
from kiest.solvers.regression.problem import Settings, Solution
from kiest.solvers.regression.solve import solve

# The pairs get the exact test if it takes at most so many multiplications, about a tenth of a
# second. It beats the approximation only among a few strongly coupled units on very short data.
_MOST_EXACT_WORK = 1e10
# A ridge of so many times a coupling's information leaves next to nothing of that coupling.
_MOST_RIDGE_PER_INFORMATION = 100
_RIDGE_STEP = 1.25  # A finer choice hardly changes a prediction.
_MOST_ROUNDS = 6  # The choice settles in about three.


def with_two_penalties(
    problem: PottsProblem, series: StateSeries, settings: Settings
) -> tuple[Solution, float]:
    """Return the fit, and the ridge on its unclear pairs. Ample data keep the weak one."""
    n_steps = problem.n_outcomes.max()
    if n_steps >= AMPLE_STEPS_PER_COUPLING * np.count_nonzero(np.diag(problem.covariance)):
        return with_one_penalty(problem, series, settings), settings.ridge

    # Offsets that were fitted beside noisy couplings would make every one of those look needed.
    update_offsets(problem, series, problem.rest)
    fit = solve(problem, settings)
    settings = replace(settings, verbose=False)
    is_clear = _clear_pairs(problem, fit, settings)

    # Under the weak ridge, short data are fitted so closely that they seem to ask for no more. So
    # the search starts from the information on a coupling between two evenly spread units.
    information = n_steps * problem.spectrum.values.mean() / problem.targets.shape[1]
    span = max(_MOST_RIDGE_PER_INFORMATION * information / settings.ridge, _RIDGE_STEP)
    ridges = settings.ridge * _RIDGE_STEP ** np.arange(np.log(span) / np.log(_RIDGE_STEP))
    likeliest = float(ridges[np.abs(ridges - information).argmin()])
    fit = _solve_in_turn(problem, is_clear, likeliest, settings, fit.parameters)
    for _ in range(_MOST_ROUNDS):
        ridge = likeliest
        fit = _solve_pairs(problem, ~is_clear, replace(settings, ridge=ridge), fit.parameters)
        likeliest = _likeliest_ridge(problem, fit, ridge, ~is_clear, ridges)
        if likeliest == ridge:
            break
    if ridge == settings.ridge:
        return with_one_penalty(problem, series, settings), ridge
    refit = partial(_solve_in_turn, problem, is_clear, ridge, settings)
    return with_offsets(problem, series, refit(fit.parameters), refit, settings), ridge


def _clear_pairs(problem: PottsProblem, weak: Solution, settings: Settings) -> Array:
    """Flag the pairs whose z² is above 2 log n, as hardly any of n are by chance."""
    if problem.n_spins * len(problem.design.weights) * problem.size**2 <= _MOST_EXACT_WORK:
        _, z = assess_pairs(problem, weak.parameters, settings)
    else:
        z = approximate_z(problem, weak, settings.ridge)
    return np.asarray(z**2 > 2 * np.log(np.count_nonzero(problem.n_state_pairs(less=1)) + 1))


def _solve_in_turn(
    problem: PottsProblem, is_clear: Array, ridge: float, settings: Settings, start: Array
) -> Solution:
    """Fit the unclear pairs under ``ridge``, and then the clear ones under the weak one."""
    fit = _solve_pairs(problem, ~is_clear, replace(settings, ridge=ridge), start)
    return _solve_pairs(problem, is_clear, settings, fit.parameters) if is_clear.any() else fit


def _solve_pairs(
    problem: PottsProblem, chosen: Array, settings: Settings, start: Array
) -> Solution:
    """Fit the ``chosen`` pairs and the intercepts, and hold the other pairs as they are."""
    held = np.zeros(problem.free.shape, bool)
    held[:, problem.groups()] = ~chosen[:, :, None]
    return solve_holding(problem, start, held[:, :-1], settings)


def _likeliest_ridge(
    problem: PottsProblem, fit: Solution, ridge: float, chosen: Array, ridges: Array
) -> float:
    """Return the one of ``ridges`` under which the ``chosen`` pairs have the most evidence.

    Along each eigenvector of the inputs' covariance, a field has the information h, and its
    couplings w have the score g = (h + ridge) w. Under the ridge α, twice the log evidence is

        Σ g² / (h + α) - s log(1 + h / α),

    where s is the share of the target's sources that are chosen.
    """
    couplings = fit.parameters[:, problem.groups()] * chosen[:, :, None]
    by_field = couplings.reshape(*chosen.shape, -1, problem.sources.shape[1]).swapaxes(1, 2)
    rotated = by_field.reshape(*by_field.shape[:2], -1) @ problem.spectrum.vectors
    n_fields = np.count_nonzero(problem.targets >= 0, axis=1) - 1
    information = np.outer(fit.curvature / np.maximum(n_fields, 1), problem.spectrum.values)
    squares = (information + ridge) ** 2 * (rotated**2).sum(axis=1)

    source_sizes = np.count_nonzero(problem.sources >= 0, axis=1) - 1
    n_chosen_fields = n_fields * (chosen @ source_sizes) / source_sizes.sum()
    evidence = [
        (squares / (information + a) - n_chosen_fields[:, None] * np.log1p(information / a)).sum()
        for a in ridges
    ]
    return float(ridges[np.argmax(evidence)])
