"""The check that ``kiest fit`` prints: does the model predict data that it was not fitted on?"""

from argparse import Namespace
from copy import copy
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from kiest import IndependentSpins, MaximumLikelihood, MissingDataEM
from kiest.cli.options import subjects_parameter
from kiest.data.rasters.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.equilibrium.base import EquilibriumEstimator
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.workers import map_threads

# Holding out more would make the score less noisy, but the refit less like the fit to all the data.
HELD_OUT_FRACTION = 0.2


def print_held_out_scores(model: IsingEstimator, trials: Trials, options: Namespace) -> None:
    """Refit without the end of the data, and score the model and independent units on that end."""
    varies_in_time = np.ndim(model.intercept_) == 2
    holds_out_subjects = len(trials.subjects or ()) > 1
    train, test = _split_subjects(trials) if holds_out_subjects else _split(trials, varies_in_time)
    held_out = f"the last {test.n_rows:,} steps"
    has_too_few_steps = min(train.n_transitions, test.n_transitions) < (options.n_lags or 1)
    has_too_few_trials = varies_in_time and train.n_trials < 2
    if has_too_few_steps or has_too_few_trials:
        print("The recording is too short to hold any of it out.")
        return

    baseline: IsingEstimator = IndependentSpins(time_varying=varies_in_time)
    if test.subjects is not None and holds_out_subjects:
        held_out = f"{len(np.unique(test.subjects.of_row)):,} new subject(s)"
        # Independent units must have each subject's own fields too, or the couplings would be
        # credited with those.
        no_couplings = np.zeros((trials.n_spins, trials.n_spins), bool)
        baseline = MaximumLikelihood(support=no_couplings, subjects=subjects_parameter(options))
    if trials.missing is not None:
        baseline = MissingDataEM(baseline, random_state=options.seed)
    print("Fitting again without a fifth of the data, and scoring on that.")
    with deferred_warnings() as pending_warnings:
        refitted = _copy_for_refit(model).fit(train)
        baseline.fit(replace(train, covariates=None))
        tasks = [(refitted, test), (baseline, replace(test, covariates=None))]
        score, baseline_score = map_threads(_score, tasks, options.n_jobs, not options.quiet)
        pending_warnings.clear()  # The fit to all the data has already given its warnings.

    inner_model = getattr(model, "estimator_", model)
    is_equilibrium = isinstance(inner_model, EquilibriumEstimator)
    quantity = "log pseudo-likelihood" if is_equilibrium else "log-likelihood"
    print(f"Held-out {quantity} on {held_out}, in nats per unit and step:")
    print(f"  {score:.5f}  {options.method}")
    print(f"  {baseline_score:.5f}  independent units")
    if score < baseline_score:
        print_worse_than_none("--method ml-cv")


def print_worse_than_none(remedy: str) -> None:
    print(
        "  The couplings predict worse than none at all, as is common if most pairs are "
        f"unconnected. That does not harm the tests of the edges. To predict better, try {remedy}."
    )


def _split(trials: Trials, whole_trials: bool) -> tuple[Trials, Trials]:
    """Return the training data and the held-out end.

    The cut moves to the nearest boundary between trials if ``whole_trials`` requires it, or if
    there are enough trials for the held-out fraction to hold at least one.
    """
    cut = round(trials.n_rows * (1 - HELD_OUT_FRACTION))
    if whole_trials or trials.n_trials >= 1 / HELD_OUT_FRACTION:
        boundaries = trials.bounds[1:-1]
        cut = boundaries[np.abs(boundaries - cut).argmin()]
    train = trials.of_rows([np.arange(cut)])
    test = trials.of_rows([np.arange(cut, trials.n_rows)])
    return train, test


def _split_subjects(trials: Trials) -> tuple[Trials, Trials]:
    """Return the training data, and every fifth subject or else the last, each of them whole."""
    assert trials.subjects is not None
    stride = min(round(1 / HELD_OUT_FRACTION), len(trials.subjects))
    is_held_out = trials.subjects.of_row % stride == stride - 1
    runs = np.split(np.arange(trials.n_rows), np.flatnonzero(np.diff(is_held_out)) + 1)
    train = trials.of_rows([rows for rows in runs if not is_held_out[rows[0]]])
    test = trials.of_rows([rows for rows in runs if is_held_out[rows[0]]])
    return train, test


def _copy_for_refit(model: IsingEstimator) -> IsingEstimator:
    """Return a copy that is quicker to fit: it starts from this fit, or it samples no posterior."""
    if isinstance(model, MaximumLikelihood) and model.alpha != "auto":
        warm_copy = copy(model)
        warm_copy.set_params(warm_start=True)
        return warm_copy
    unfitted_copy: IsingEstimator = clone(model)
    if "posterior" in model.get_params():
        unfitted_copy.set_params(posterior=False)
    return unfitted_copy


def _score(task: tuple[IsingEstimator, Trials]) -> float:
    model, trials = task
    return model.score(trials)
