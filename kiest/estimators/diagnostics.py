"""What estimators tell the user about a fit that went wrong."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from kiest.data.division import divide
from kiest.data.series import Series
from kiest.data.trials import Trials
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.solvers.regression.problem import Problem, Stop
from kiest.solvers.spectrum import Spectrum

# With fewer subjects Student's t has such long tails that even a strong edge is seldom called.
FEWEST_SUBJECTS = 6
# With fewer flips of a unit in each subject, the bias of AsyncSHO showed in panels of 200 subjects.
_FEWEST_FLIPS = 8
# With three steps for each input, the tests called edges in pure noise. With six they hardly did.
_FEWEST_STEPS_PER_INPUT = 5
# A covariate counts as a trait if less than this share of its variance lies within the subjects.
_LEAST_SHARE_WITHIN_SUBJECTS = 1e-9


def warn_few_subjects(trials: Trials) -> None:
    """Say so if there are too few subjects for a test across them to find much."""
    n_subjects = len(trials.rows.subjects or ())
    if n_subjects < 2:
        return
    n_effective = divide(trials.rows).effective_number()
    if n_subjects < FEWEST_SUBJECTS:
        warn(
            "few subjects",
            f"The test counts subjects as the observations, and there are only {n_subjects}, so it "
            "can call hardly any edge. For a claim about one subject, fit that subject alone.",
        )
    elif n_effective < min(FEWEST_SUBJECTS, n_subjects / 2):
        warn(
            "few subjects",
            f"A few of the {n_subjects} subjects have most of the rows, so they count as only "
            f"{n_effective:.1f}, and the test can call hardly any edge. Shorten the longest.",
        )


def warn_few_steps(trials: Trials, n_inputs: int) -> None:
    """Say so if a fit has so few steps for each input that the tests call too many edges."""
    n_steps = max(trials.rows.n_transitions, round(trials.duration))  # Weights may count repeats.
    if n_steps < _FEWEST_STEPS_PER_INPUT * n_inputs:
        warn(
            "few steps",
            f"There are only {n_steps:,} steps for the {n_inputs:,} couplings of each unit. With "
            f"fewer than {_FEWEST_STEPS_PER_INPUT} for each, the tests may call more false edges "
            "than fdr allows. Use fewer units or lags.",
        )


def warn_few_flips(trials: Trials) -> None:
    """Say so if subjects show too few flips for their fields to be told from hidden updates."""
    n_subjects = len(trials.rows.subjects or ())
    if n_subjects < 2:
        return
    n_flips = trials.flips().counts().mean() / n_subjects
    if n_flips < _FEWEST_FLIPS:
        warn(
            "few flips",
            f"A unit flips only {n_flips:.1f} times in a typical subject. With hidden updates, so "
            "few flips bias the couplings, and more edges may be false than the rate asked for. "
            "Use MaximumLikelihood with subjects, which corrects for short series.",
        )


def warn_constant_within_subjects(trials: Trials, problem: Problem) -> None:
    """Name the covariates that vary only between subjects, whose own fields then hide them."""
    design = problem.design
    if trials.covariates is None or design.real is None or problem.subject_means is None:
        return
    assert design.subject_bounds is not None
    n_covariates = design.real.shape[1]
    means = np.repeat(problem.subject_means[:, :n_covariates], np.diff(design.subject_bounds), 0)
    within = design.weights @ (design.real - means) ** 2
    is_trait = within < _LEAST_SHARE_WITHIN_SUBJECTS * (design.weights @ design.real**2)
    is_trait &= problem.free[:, :n_covariates].any(axis=0)
    if is_trait.any():
        warn(
            "traits",
            f"The covariates {trials.covariates.names[is_trait].tolist()} never change within a "
            "subject, so the subjects' own fields stand in for them, and they cannot be tested.",
        )


def warn_collinear(trials: Trials, spectrum: Spectrum, spin_inputs: Array | None = None) -> None:
    """Name the inputs that an unpenalised fit cannot tell apart.

    ``spin_inputs`` are the indices of the spins among all the inputs. The covariates come before
    them, and the population's counts after. By default there are only spins.
    """
    collinear = spectrum.collinear
    if not len(collinear):
        return
    first = 0 if spin_inputs is None else spin_inputs.min()
    stop = trials.n_spins if spin_inputs is None else spin_inputs.max() + 1
    spins = collinear[(collinear >= first) & (collinear < stop)]
    covariates = collinear[collinear < first]

    culprits = []
    if len(spins):
        culprits.append(f"Units {trials.describe(np.unique((spins - first) % trials.n_spins))}")
    if len(covariates) and trials.covariates is not None:
        culprits.append(f"Covariates {list(trials.covariates.names[covariates])}")
    if collinear.max() >= stop:
        culprits.append("The population's counts")
    warn(
        "collinear",
        f"{', '.join(culprits)} are collinear (identical, or linear functions of one another), "
        "so with alpha=0 their couplings are not unique. Use alpha > 0, or drop duplicates.",
    )


def warn_unseen_pairs(trials: Trials) -> None:
    """Name the units whose unpenalised equilibrium coupling is infinite."""
    n_both = trials.states.cross(trials.states)
    n_active = np.diag(n_both)
    n_only_one = n_active - n_both
    n_neither = trials.n_rows - n_active - n_only_one.T
    n_rarest = np.min([n_both, n_only_one, n_only_one.T, n_neither], axis=0)
    varies = (n_active > 0) & (n_active < trials.n_rows)
    unseen = (n_rarest == 0) & np.outer(varies, varies) & ~np.eye(trials.n_spins, dtype=bool)
    if unseen.any():
        warn(
            "collinear",
            f"Pairs among units {trials.describe(np.flatnonzero(unseen.any(axis=1)))} never take "
            "one of their four joint states (they are identical, or perfectly separated), so with "
            "alpha=0 their couplings have no finite estimate. Use alpha > 0.",
        )


def warn_unconverged(message: str) -> None:
    """Give a ``ConvergenceWarning``. Within one fit, it replaces any earlier one."""
    warn("convergence", message, ConvergenceWarning)


def warn_unfinished(max_iter: int, hint: str = "Raise max_iter or tol.") -> None:
    """Say that the iterations ran out."""
    warn_unconverged(f"The fit did not converge in max_iter={max_iter}. {hint}")


def warn_stops(trials: Series, stop: Array, max_iter: int) -> None:
    """Give one warning, for the worst of the reasons for which the solver left a spin."""
    worst = stop.max()
    units = trials.describe(np.flatnonzero(stop == worst))
    if worst == Stop.MAX_ITER:
        warn_unfinished(max_iter)
    elif worst == Stop.UNBOUNDED:
        warn_unconverged(
            f"The likelihood of units {units} has no finite maximum: their outcomes are perfectly "
            "separated (by too few spikes or steps, or by copying another unit). Use alpha > 0."
        )


def warn_invalid(trials: Trials, valid: Array, approximation: str, alternative: str) -> None:
    """Name the spins for which an approximation has no solution, and the estimator to use."""
    if not valid.all():
        units = trials.describe(np.flatnonzero(~valid))
        warn(
            "approximation",
            f"The couplings into units {units} are too strong for {approximation}. Use "
            f"{alternative}.",
        )


def warn_tap(trials: Trials, valid: Array, alternative: str) -> None:
    """Name the spins whose TAP cubic has no usable root."""
    approximation = "TAP: its equation for F has no small root, so F = 1/3 was used"
    warn_invalid(trials, valid, approximation, alternative)
