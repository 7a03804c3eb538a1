"""What a fitted model gains over independent units, and how irreversible it is."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import xlogy

from kiest.data.rasters.moments import Moments
from kiest.meta.composites import passed
from kiest.models.asynchronous import AsynchronousModel
from kiest.models.kinetic import KineticModel
from kiest.models.tally import Tally
from kiest.runtime.types import Array


def bits_per_spike(
    model: Any, spins: Any, update_times: Any = None, *, per_unit: bool = False
) -> Any:
    """Return the log-likelihood gained over independent units, in bits for each active entry.

    Those units are each active at their constant rate in ``spins``. ``model`` is a fitted
    estimator, pipeline or search. This and ``pseudo_r2`` serve as ``scoring=`` in a search.

    Examples
    --------
    >>> from kiest import MaximumLikelihood
    >>> spins = np.tile([[1], [0]], (2000, 1))  # Half the steps are spikes, and all are foreseen.
    >>> round(bits_per_spike(MaximumLikelihood().fit(spins), spins), 1)
    2.0
    """
    tally, baseline = _against_independent(model, spins, update_times)
    return _ratio((tally.total - baseline) / np.log(2), tally.active, per_unit, "are never active")


def pseudo_r2(model: Any, spins: Any, update_times: Any = None, *, per_unit: bool = False) -> Any:
    """Return McFadden's R²: the share of the independent units' log-loss that the model removes.

    It is 1 for perfect prediction, and below 0 for a model that does worse than constant rates.
    """
    tally, baseline = _against_independent(model, spins, update_times)
    return _ratio(tally.total - baseline, -baseline, per_unit, "never change")


def _against_independent(model: Any, spins: Any, update_times: Any) -> tuple[Tally, Array]:
    estimator, spins = passed(model, spins)
    tally = estimator.tally(spins, update_times)
    tally.mean()  # This refuses data with nothing to score.
    if np.isnan(tally.active).any():
        raise ValueError(
            "Without update_times, an asynchronous model would be credited for every step in "
            "which a spin was not redrawn. Pass them, or compare score with that of a fit whose "
            "support is empty."
        )
    counts = np.array([tally.active, np.maximum(tally.weight - tally.active, 0)])
    return tally, xlogy(counts, counts / np.maximum(tally.weight, 1)).sum(axis=0)


def _ratio(gain: Array, size: Array, per_unit: bool, fault: str) -> Any:
    if not (size.all() if per_unit else size.any()):
        raise ValueError(
            f"The units {np.flatnonzero(size == 0).tolist()} {fault} in these data, so this ratio "
            "has no value for them. Use more data, or score_units."
        )
    return gain / size if per_unit else float(gain.sum() / size.sum())


def entropy_production(model: Any, spins: Any) -> float:
    """Return how much likelier the data are forwards than backwards, in nats for each step.

    This is the mean of log P(s' | s) / P(s | s') under a fitted kinetic model, summed over the
    spins. For the plain synchronous model it is Σ_ij (J_ij - J_ji) D_ij, which is zero for
    symmetric couplings. Other models score the trials in both directions. On the training data
    the noise in the couplings adds about n_spins² / n_steps, so use held-out data if you can.

    Examples
    --------
    >>> from kiest import MaximumLikelihood
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, _, _ = make_kinetic_ising(50_000, coef=[[0, 0], [0.5, 0]], random_state=0)
    >>> round(entropy_production(MaximumLikelihood().fit(spins), spins), 2)  # 0.5 tanh 0.5
    0.23
    """
    estimator, spins = passed(model, spins)
    trials, kinetic, terms = estimator._read_more(spins), estimator._model(), estimator.terms_
    if not isinstance(kinetic, KineticModel | AsynchronousModel):
        raise ValueError(
            f"entropy_production takes a kinetic model of bins, all seen; got {estimator!r}."
        )
    trials.require_next_step()
    if terms.varies_in_time or terms.covariates.size or trials.missing is not None:
        raise ValueError(
            "entropy_production takes complete data and a model with constant fields: it cannot "
            "run a drive backwards. Fit one without covariates, and fill gaps with transform."
        )
    is_plain = len(terms.couplings) == 1 and not (terms.quadratic.size or terms.by_count.size)
    if isinstance(kinetic, KineticModel) and is_plain:
        return float(
            ((terms.couplings[0] - terms.couplings[0].T) * Moments.of(trials).delayed()).sum()
        )
    backwards = replace(
        trials, states=trials.states[::-1], bounds=trials.n_rows - trials.bounds[::-1]
    )
    scores = [kinetic.tally(data).mean() for data in (trials, backwards)]
    return trials.n_spins * (scores[0] - scores[1])
