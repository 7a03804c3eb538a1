"""What a fitted model gains over independent units, and how irreversible it is."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import xlogy
from sklearn.base import BaseEstimator, clone

from kiest.data.trials import Trials
from kiest.datasets.surrogates import make_surrogate
from kiest.meta.composites import final_step_and_input
from kiest.models.asynchronous import AsynchronousModel
from kiest.models.kinetic import KineticModel
from kiest.models.tally import Tally
from kiest.runtime.arguments import check_choice
from kiest.runtime.types import Array, Seed


def bits_per_spike(
    model: BaseEstimator, spins: Any, update_times: Any = None, *, per_unit: bool = False
) -> float | Array:
    """Return the log-likelihood gained over independent units, in bits for each active entry.

    Each of those units is active at its mean rate in ``spins``. ``model`` is a fitted
    estimator, pipeline or search. This and ``pseudo_r2`` serve as ``scoring=`` in a search.

    Examples
    --------
    >>> from kiest import MaximumLikelihood
    >>> spins = np.tile([[1], [0]], (2000, 1))  # Half the steps are spikes, and all are foreseen.
    >>> round(bits_per_spike(MaximumLikelihood().fit(spins), spins), 1)
    2.0
    """
    tally, baseline = _against_independent(model, spins, update_times)
    bits = (tally.total - baseline) / np.log(2)
    return _ratio(bits, tally.active, per_unit, fault="are never active")


def pseudo_r2(
    model: BaseEstimator, spins: Any, update_times: Any = None, *, per_unit: bool = False
) -> float | Array:
    """Return McFadden's R²: the share of the independent units' log-loss that the model removes.

    It is 1 for perfect prediction, and below 0 for a model that does worse than constant rates.
    """
    tally, baseline = _against_independent(model, spins, update_times)
    return _ratio(tally.total - baseline, -baseline, per_unit, fault="never change")


def _against_independent(
    model: BaseEstimator, spins: object, update_times: object
) -> tuple[Tally, Array]:
    """Return the model's sums, and each unit's log-likelihood at a constant rate."""
    estimator, spins = final_step_and_input(model, spins)
    tally = estimator._tally(spins, update_times)
    tally.mean()  # This refuses data with nothing to score.
    if np.isnan(tally.active).any():
        raise ValueError(
            "This measure needs binary units, and the steps at which each was redrawn. Give an "
            "asynchronous model its update_times. Or else compare score with that of a fit with "
            "no couplings, which a huge alpha gives."
        )
    # log L = Σ n log(n / N), over the active and the silent entries.
    counts = np.array([tally.active, np.maximum(tally.weight - tally.active, 0)])
    return tally, xlogy(counts, counts / np.maximum(tally.weight, 1)).sum(axis=0)


def _ratio(gain: Array, size: Array, per_unit: bool, fault: str) -> float | Array:
    """Return gain / size for each unit or for all. ``fault`` says what a size of zero means."""
    if not (size.all() if per_unit else size.any()):
        raise ValueError(
            f"The units {np.flatnonzero(size == 0).tolist()} {fault} in these data, so this ratio "
            "has no value for them. Use more data, or score_units."
        )
    return gain / size if per_unit else float(gain.sum() / size.sum())


def entropy_production(
    model: BaseEstimator,
    spins: Any,
    *,
    per_unit: bool = False,
    baseline: str | None = None,
    random_state: Seed = None,
) -> float | Array:
    """Return how much likelier the data are forwards than backwards, in nats for each step.

    This is the mean of log P(s' | s) / P(s | s') under a fitted kinetic model, summed over the
    spins. The data need not be stationary. If they are, the plain synchronous model gives
    Σ_ij (J_ij - J_ji) D_ij, which is zero for symmetric couplings. On the training data the noise
    in the couplings adds about n_spins² / n_steps, so use held-out data, or a baseline.

    Under covariates or a field that varies in time, each step is run backwards under its own drive.
    Much of the result may then be due to that drive, which the baseline "trials" takes off if it
    repeats. "shift" takes off only what chance gives.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    spins : data with no gaps
        With a baseline, those of the fit.
    per_unit : bool
        Whether to return each unit's term of the sum.
    baseline : {"trials", "shift"}, optional
        Subtract the same measure of a copy that is fitted to this kind of ``make_surrogate``.
    random_state : int, Generator or None
        For that surrogate.

    Examples
    --------
    >>> from kiest import MaximumLikelihood
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, _, _ = make_kinetic_ising(50_000, coef=[[0, 0], [0.5, 0]], random_state=0)
    >>> round(entropy_production(MaximumLikelihood().fit(spins), spins), 2)  # 0.5 tanh 0.5
    0.23
    """
    estimator, spins = final_step_and_input(model, spins)
    trials = estimator._read(spins)
    kinetic = estimator._make_model()
    if not isinstance(kinetic, KineticModel | AsynchronousModel):
        raise ValueError(
            "entropy_production takes a kinetic model of a binary raster, with no hidden units; "
            f"got {estimator!r}."
        )
    trials.require_next_step()
    if trials.missing is not None:
        raise ValueError("entropy_production takes complete data: fill gaps with transform.")
    backwards = kinetic
    if isinstance(kinetic, KineticModel) and kinetic.terms.varies_in_time:
        terms = replace(kinetic.terms, intercept=kinetic.terms.intercept[::-1])
        backwards = replace(kinetic, terms=terms)
    tally = kinetic.tally(trials)
    n_steps = tally.weight.mean()
    by_unit: Array = (tally.total - backwards.tally(_reversed_in_time(trials)).total) / n_steps
    if baseline is not None:
        check_choice("baseline", baseline, ("trials", "shift"))
        if baseline == "trials" and not _covariates_repeat(trials):
            raise ValueError(
                "baseline='trials' keeps only a drive that is the same in every trial, and these "
                "covariates differ. Compare with a fit whose support allows only self-couplings."
            )
        covariates = None if trials.covariates is None else list(trials.covariates.names)
        control = make_surrogate(spins, baseline, covariates=covariates, random_state=random_state)
        by_unit -= entropy_production(clone(estimator).fit(control), control, per_unit=True)
    return by_unit if per_unit else float(by_unit.sum())


def _covariates_repeat(trials: Trials) -> bool:
    values = trials.rows.covariate_values
    return values is None or np.allclose(values, values[trials.rows.positions()])


def _reversed_in_time(trials: Trials) -> Trials:
    rows = trials.rows
    turned = trials.with_rows(
        bounds=trials.n_rows - rows.bounds[::-1],
        subjects=None if rows.subjects is None else rows.subjects[::-1],
        # A row's covariates act on the step after it, which now starts from the row that followed.
        covariates=None
        if trials.covariates is None
        else trials.covariates[np.roll(np.arange(trials.n_rows)[::-1], -1)],
    )
    return replace(turned, states=trials.states[::-1])
