"""What a fitted model gains over independent units, and how irreversible it is."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import xlogy
from sklearn.base import BaseEstimator

from kiest.data.trials import Trials
from kiest.meta.composites import final_step_and_input
from kiest.models.asynchronous import AsynchronousModel
from kiest.models.kinetic import KineticModel
from kiest.models.tally import Tally
from kiest.runtime.types import Array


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


def entropy_production(model: BaseEstimator, spins: Any) -> float:
    """Return how much likelier the data are forwards than backwards, in nats for each step.

    This is the mean of log P(s' | s) / P(s | s') under a fitted kinetic model, summed over the
    spins. The data need not be stationary. If they are, the plain synchronous model gives
    Σ_ij (J_ij - J_ji) D_ij, which is zero for symmetric couplings. On the training data the noise
    in the couplings adds about n_spins² / n_steps, so use held-out data if you can.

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
    terms = estimator.terms_
    if terms.varies_in_time or terms.covariates.size or trials.missing is not None:
        raise ValueError(
            "entropy_production takes complete data and a model with constant fields: it cannot "
            "run a drive backwards. Fit one without covariates, and fill gaps with transform."
        )
    forwards = kinetic.tally(trials).mean()
    backwards = kinetic.tally(_reversed_in_time(trials)).mean()
    return float(trials.n_spins * (forwards - backwards))


def _reversed_in_time(trials: Trials) -> Trials:
    subjects = None if trials.rows.subjects is None else trials.rows.subjects[::-1]
    turned = trials.with_rows(bounds=trials.n_rows - trials.rows.bounds[::-1], subjects=subjects)
    return replace(turned, states=trials.states[::-1])
