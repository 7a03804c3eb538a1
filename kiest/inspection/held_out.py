"""Whether a model predicts data that it was not fitted on."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone

from kiest.data.division import divide
from kiest.data.series import Series
from kiest.data.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.potts import KineticPotts
from kiest.estimators.readers.rasters import Dynamics
from kiest.estimators.synchronous.independent import IndependentSpins
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.composites import final_step_and_input
from kiest.meta.missing_data import MissingDataEM
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.types import Array
from kiest.runtime.workers import map_threads

# One part in so many is held out. More would make the score less noisy, but the refit less like the
# fit to all the data.
_ONE_IN = 5
_NO_COUPLINGS = 1e12  # A penalty that leaves only the fields.


class HeldOutScore(NamedTuple):
    """The scores of a model and of independent units, and in words what they are and are of."""

    score: float
    baseline: float
    measure: str
    held_out: str


def held_out_score(
    estimator: BaseEstimator, spins: Any, *, n_jobs: int | None = None
) -> HeldOutScore:
    """Fit a copy without a fifth of the data, and score it and independent units on that fifth.

    The fifth is every fifth subject, or else the last trials, or else the last steps. It is an
    error if the data are too short for that.

    Parameters
    ----------
    estimator : a fitted estimator of a raster or of states
    spins : the data of its fit
    n_jobs : int, optional
        The two are scored on so many threads.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, _, _ = make_kinetic_ising(2000, 5, random_state=0)
    >>> result = held_out_score(MaximumLikelihood().fit(spins), spins)
    >>> result.held_out, result.score > result.baseline
    ('the last 400 steps', True)
    """
    model, spins = final_step_and_input(estimator, spins)
    # The fit to all the data has already given its warnings.
    with deferred_warnings() as warnings:
        data = model._read(spins)
        if not isinstance(data, Series) or getattr(data, "dwell", None) is not None:
            raise ValueError("Only rows can be held out. Use cross_val_score, with data.split(n).")
        is_held_out, held_out = _held_out_rows(model, data)
        train, test = (data.take(np.flatnonzero(rows)) for rows in (~is_held_out, is_held_out))
        baseline = _without_couplings(model, data).fit(train.with_rows(covariates=None))
        tasks = [
            (_copy_for_refit(model).fit(train), test),
            (baseline, test.with_rows(covariates=None)),
        ]
        score, baseline_score = map_threads(lambda task: task[0].score(task[1]), tasks, n_jobs)
        warnings.clear()
    is_equilibrium = isinstance(data, Trials) and (
        model._make_reader().rasters.dynamics is Dynamics.EQUILIBRIUM
    )
    measure = "log pseudo-likelihood" if is_equilibrium else "log-likelihood"
    return HeldOutScore(score, baseline_score, measure, held_out)


def _held_out_rows(model: IsingEstimator, data: Series) -> tuple[Array, str]:
    varies_in_time = model.terms_.varies_in_time  # Such fields need whole trials on both sides.
    parts = divide(data.rows, fewest_trials=0 if varies_in_time else _ONE_IN)
    if parts.kind == "subjects":
        stride = min(_ONE_IN, parts.n_parts)
        is_held_out = parts.of_row % stride == stride - 1
        what = f"{parts.n_parts // stride:,} new subject(s)"
    else:
        is_held_out = parts.of_row >= parts.n_parts - max(round(parts.n_parts / _ONE_IN), 1)
        what = f"the last {is_held_out.sum():,} steps"
    has_next = data.rows.positions() >= len(model.terms_.couplings)
    has_too_few_trials = varies_in_time and parts.n_parts < 3
    if min(has_next[is_held_out].sum(), has_next[~is_held_out].sum()) < 2 or has_too_few_trials:
        raise ValueError("The recording is too short to hold any of it out.")
    return is_held_out, what


def _without_couplings(model: IsingEstimator, data: Series) -> IsingEstimator:
    if not isinstance(data, Trials):
        return KineticPotts(
            alpha=_NO_COUPLINGS, subjects=data.rows.subjects is not None and "subject"
        )
    baseline: IsingEstimator = IndependentSpins(time_varying=model.terms_.varies_in_time)
    if len(data.rows.subjects or ()) > 1:
        # Independent units must have each subject's own fields too, or the couplings would be
        # credited with those.
        no_couplings = np.zeros((data.n_spins, data.n_spins), bool)
        baseline = MaximumLikelihood(support=no_couplings, subjects="subject")
    return baseline if data.missing is None else MissingDataEM(baseline, random_state=0)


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
