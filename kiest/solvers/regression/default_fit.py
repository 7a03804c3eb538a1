"""What ``alpha=None`` does to a fit under the weak penalty, where the data are short.

Noise in many couplings can cost a prediction more than the real ones gain. One strong penalty would
cure that, but shrink the real ones too. So the clear couplings keep the weak penalty, and the
evidence chooses one for the rest.
"""

from dataclasses import replace

import numpy as np

from kiest.data.trials import Trials
from kiest.runtime.types import Array
from kiest.runtime.workers import single_blas_thread
from kiest.solvers.confounding.swaps import Swaps
from kiest.solvers.regression.problem import Problem, Settings, Solution
from kiest.solvers.regression.solve import solve

# Noise costs about half a nat for each coupling. With so many steps for each, that is negligible.
AMPLE_STEPS_PER_COUPLING = 200
# With so few, the gain on the training data says little of that on others.
_FEW_STEPS_PER_COUPLING = 10
# A fit that gains so many nats for each coupling keeps two thirds of what the true ones would gain.
_AMPLE_GAIN_PER_COUPLING = 2.0
_PENALTIES = np.geomspace(1, 1e6, 61)
_MOST_ROUNDS = 6  # The choice settles in about three.

# The fields of subjects bias a self-coupling by about 1.4 / n, for n steps each. That is negligible
# beyond the second of these lengths. Below the first, half a series shows nothing of a coupling.
_LENGTHS_TO_CORRECT = 4, 200
# Within these lengths the jackknife leaves much of the bias. Below them, no estimate is free of it.
_LENGTHS_TO_CONDITION = 3, 8
_CLEAR_BIAS = 3.0  # In standard errors, for all the units together.


@single_blas_thread()
def with_two_penalties(
    problem: Problem, weak: Solution, settings: Settings
) -> tuple[Solution, float]:
    """Return the fit, and the penalty on its unclear couplings. Ample data keep the weak one."""
    is_free = problem.free[:, :-1]
    steps_per_coupling = _steps_per_coupling(problem)
    if not is_free.any() or steps_per_coupling >= AMPLE_STEPS_PER_COUPLING:
        return weak, settings.ridge
    couplings = weak.parameters[:, :-1]
    gain = weak.curvature @ ((couplings @ problem.covariance) * couplings).sum(axis=1) / 2
    is_gain_ample = gain > _AMPLE_GAIN_PER_COUPLING * problem.effective_size(weak, settings.ridge)
    if is_gain_ample and steps_per_coupling >= _FEW_STEPS_PER_COUPLING:
        return weak, settings.ridge

    is_clear = _clear_couplings(problem, weak, settings.ridge)
    is_unclear = is_free & ~is_clear

    solution, alpha = weak, settings.ridge
    for _ in range(_MOST_ROUNDS):
        likeliest = _likeliest_penalty(problem, solution, alpha, is_unclear)
        if likeliest == alpha:
            break
        alpha = likeliest
        for held, ridge in ((is_clear, alpha), (is_unclear, settings.ridge)):
            solution = solve_holding(
                problem, solution.parameters, held, replace(settings, ridge=ridge)
            )
    return solution, alpha


def _steps_per_coupling(problem: Problem) -> float:
    n_steps = problem.n_outcomes.max() - len(problem.row_groups or ())
    return float(n_steps / max(problem.free[:, :-1].sum(axis=1).max(), 1))


def _clear_couplings(problem: Problem, fit: Solution, ridge: float) -> Array:
    """Flag the z² above 2 log n, as hardly any of n are by chance. Few steps inflate them all."""
    is_free = problem.free[:, :-1]
    z = fit.parameters[:, :-1] / np.sqrt(_variances(problem, fit, ridge))
    z *= 1 - 1 / max(_steps_per_coupling(problem), 1)
    return np.asarray(is_free & (z**2 > 2 * np.log(is_free.sum() + 1)))


def _variances(problem: Problem, solution: Solution, ridge: float) -> Array:
    """Return the couplings' posterior variances, as if all rows had the same curvature."""
    information = np.outer(solution.curvature, problem.spectrum.values)
    share_known = (information / (information + ridge)) @ problem.spectrum.vectors.T**2
    return np.asarray((1 - share_known) / ridge)


def _likeliest_penalty(problem: Problem, solution: Solution, ridge: float, chosen: Array) -> float:
    """Return the penalty under which the ``chosen`` couplings have the most evidence.

    A coupling w with the posterior variance v has the score g = w / v and the information
    h = 1 / v - ridge. Under the penalty α, twice its log evidence is g² / (h + α) - log(1 + h / α).
    """
    variances = _variances(problem, solution, ridge)[chosen]
    squares = (solution.parameters[:, :-1][chosen] / variances) ** 2
    information = np.maximum(1 / variances - ridge, 0)
    evidence = [(squares / (information + a) - np.log1p(information / a)).sum() for a in _PENALTIES]
    return float(_PENALTIES[np.argmax(evidence)])


def without_bias_of_subjects(
    problem: Problem, fit: Solution, own_inputs: Array, settings: Settings
) -> tuple[Problem, Solution]:
    """Correct the self-couplings, which ``own_inputs`` flags, and the clear couplings.

    Their bias is inverse to the length of a series, so it doubles if each half of a subject has a
    field of its own. 2 J - J_halves is then free of it. The problem that is returned holds those
    couplings fixed, and the others are fitted again.

    This is the half-panel jackknife of Dhaene & Jochmans, Rev. Econ. Stud. 82, 991 (2015).
    """
    bounds = problem.design.subject_bounds
    shortest, longest = _LENGTHS_TO_CORRECT
    if bounds is None or not shortest <= np.median(np.diff(bounds)) < longest:
        return problem, fit
    halves = np.union1d(bounds, (bounds[:-1] + bounds[1:]) // 2)
    design = replace(problem.design, subject_bounds=halves)
    split = Problem(design, problem.outcomes, problem.free[:, :-1])
    corrected = fit.parameters.copy()
    bias = solve(split, settings, fit.parameters).parameters - fit.parameters
    held = own_inputs | _clear_couplings(problem, fit, settings.ridge)
    corrected[:, :-1] -= held * bias[:, :-1]
    return problem.holding(corrected, held), solve_holding(problem, corrected, held, settings)


def without_bias_of_few_waves(
    problem: Problem, fit: Solution, own_inputs: Array, trials: Trials, settings: Settings
) -> tuple[Problem, Solution]:
    """Correct the self-couplings of series that are too short for the jackknife.

    They are set by the conditional likelihood, if that shows them to be biased.
    """
    shortest, longest = _LENGTHS_TO_CONDITION
    n_steps = np.median(trials.rows.lengths) - 1
    if not shortest <= n_steps < longest:
        return problem, fit
    swaps = Swaps.of(trials)
    biases = fit.parameters[:, :-1][own_inputs] - swaps.coef
    if abs((biases / swaps.std_error).sum()) < _CLEAR_BIAS * np.sqrt(len(biases)):
        return problem, fit
    corrected = fit.parameters.copy()
    is_held = own_inputs
    if problem.has_subjects and n_steps < _LENGTHS_TO_CORRECT[0]:
        # A field for each n steps raises the other couplings by about n / (n - 1).
        corrected[:, :-1] *= 1 - 1 / n_steps
        is_held = np.ones(own_inputs.shape, bool)
    corrected[:, :-1][own_inputs] = swaps.coef
    held = problem.holding(corrected, is_held)
    held.rest[:, :-1][own_inputs] = (
        swaps.coef * problem.outcome_varies[:, 0]
    )  # They may be held already.
    return held, solve(held, replace(settings, verbose=False), corrected)


def solve_holding(problem: Problem, start: Array, held: Array, settings: Settings) -> Solution:
    return solve(problem.holding(start, held), replace(settings, verbose=False), start)
