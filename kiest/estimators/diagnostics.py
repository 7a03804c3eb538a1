"""What estimators tell the user about the data, and about a fit that went wrong."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from kiest.data.rasters.trials import Trials
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.solvers.regression.problem import Stop
from kiest.solvers.spectrum import Spectrum


def check_data(trials: Trials, binarized: bool) -> None:
    """Refuse data that hold no information, and warn of data that look like a mistake."""
    if trials.n_rows < 2:
        raise ValueError("Fitting takes at least two rows; got 1 sample.")
    if not trials.total_weight:
        raise ValueError("sample_weight is zero throughout these data, or a window of them.")
    n_steps = trials.n_rows // trials.n_trials if trials.layout == "stacked" else trials.n_rows
    stubby = trials.n_spins > max(4 * n_steps, trials.n_trials)
    if (trials.n_spins > trials.n_rows or stubby) and trials.dwell is None:
        warn(
            "axes",
            f"There are more spins ({trials.n_spins}) than time steps ({n_steps}), so the axes "
            "look swapped. Spins run along the last axis: transpose the data if they do not.",
        )
    n_observed = trials.n_observed()
    if not n_observed.any():
        raise ValueError(
            "Every entry is missing (NaN): nothing was observed, so nothing can be fitted."
        )
    if not n_observed.all():
        warn(
            "unobserved",
            f"Units {trials.describe(np.flatnonzero(n_observed == 0))} were never observed, so "
            "their couplings are not identified.",
        )
    if trials.covariates is not None:
        trials.covariates.warn_of_redundancy(trials.weights)
    check_variation(trials, np.abs(trials.mean()) == 1, binarized)


def check_variation(trials: Trials, constant: Array, binarized: bool) -> None:
    """Report the units that never change."""
    if constant.all() and not binarized:
        raise ValueError(
            "Every unit is constant, so there is nothing to fit. Entries above 0 count as active; "
            "for another coding, such as 1/2, pass binarize=threshold."
        )
    if constant.any():
        hint = " Check the threshold in binarize." if constant.all() else ""
        warn(
            "constant",
            f"Units {trials.describe(np.flatnonzero(constant))} are constant (never or always "
            f"active), so the couplings to and from them are zero.{hint}",
        )


def require_synchronous(trials: Trials, name: str) -> None:
    """Refuse events, and masks that leave out updates."""
    partial = trials.updates is not None and trials.updates.counts().min() < trials.n_transitions
    if partial or trials.dwell is not None:
        found = "update_times is not all true" if trials.dwell is None else "these are FlipEvents"
        raise ValueError(
            f"{name} has no model of asynchronous updates, but {found}. Use AsyncSUH, AsyncSHO, "
            "AsyncAVE, AsyncNaiveMeanField or AsyncTAP."
        )


def warn_collinear(trials: Trials, spectrum: Spectrum, indices: Array | None = None) -> None:
    """Name the inputs that an unpenalised fit cannot tell apart. Units stand at ``places``."""
    if len(found := spectrum.collinear):
        first, stop = (0, trials.n_spins) if indices is None else (indices.min(), indices.max() + 1)
        units = np.unique((found[(found >= first) & (found < stop)] - first) % trials.n_spins)
        inputs: Any = (
            [] if trials.covariates is None else trials.covariates.names[found[found < first]]
        )
        which = [f"Units {trials.describe(units)}"] * bool(len(units))
        which += [f"Covariates {list(inputs)}"] * bool(len(inputs))
        which += ["The population's counts"] * bool(found.max() >= stop)
        warn(
            "collinear",
            f"{', '.join(which)} are collinear (identical, or linear functions of one another), "
            "so with alpha=0 their couplings are not unique. Use alpha > 0, or drop duplicates.",
        )


def warn_unseen_pairs(trials: Trials) -> None:
    """Name the units whose unpenalised equilibrium coupling is infinite."""
    both = trials.states.cross(trials.states)
    active = np.diag(both)
    varies = (active > 0) & (active < trials.n_rows)
    least = np.min(
        [both, active - both, (active - both).T, trials.n_rows - active - (active - both).T], axis=0
    )
    unseen = (least == 0) & np.outer(varies, varies) & ~np.eye(len(both), dtype=bool)
    if unseen.any():
        warn(
            "collinear",
            f"Pairs among units {trials.describe(np.flatnonzero(unseen.any(axis=1)))} never take "
            "one of their four joint states (they are identical, or perfectly separated), so with "
            "alpha=0 their couplings have no finite estimate. Use alpha > 0.",
        )


def warn_unfinished(max_iter: int, hint: str = "Raise max_iter or tol.") -> None:
    """Say that the iterations ran out."""
    warn(
        "convergence",
        f"The fit did not converge in max_iter={max_iter}. {hint}",
        ConvergenceWarning,
    )


def warn_stops(trials: Trials, stop: Array, max_iter: int) -> None:
    """Give one warning for the worst reason that the solver had to stop."""
    worst = stop.max()
    units = trials.describe(np.flatnonzero(stop == worst))
    if worst == Stop.MAX_ITER:
        warn_unfinished(max_iter)
    elif worst == Stop.UNBOUNDED:
        message = (
            f"The likelihood of units {units} has no finite maximum: their outcomes are perfectly "
            "separated (by too few spikes or steps, or by copying another unit). Use alpha > 0."
        )
        warn("convergence", message, ConvergenceWarning)
    elif worst == Stop.DIVERGED:
        message = (
            f"The learning rule diverged for units {units}, which keep their best iterate. Lower "
            "learning_rate, or set it to 'auto'."
        )
        warn("convergence", message, ConvergenceWarning)


def warn_invalid(trials: Trials, valid: Array, fault: str, exact: str) -> None:
    """Name the spins for which an approximation has no solution."""
    if not valid.all():
        units = trials.describe(np.flatnonzero(~valid))
        warn(
            "approximation",
            f"The couplings into units {units} are too strong for {fault}. Use {exact}.",
        )


def warn_tap(trials: Trials, valid: Array, exact: str) -> None:
    """Name the spins whose TAP cubic has no usable root."""
    warn_invalid(
        trials, valid, "TAP: its equation for F has no small root, so F = 1/3 was used", exact
    )
