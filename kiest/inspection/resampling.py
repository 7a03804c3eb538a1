"""Fitting an estimator again under other weights, as the bootstrap and the jackknife do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from kiest.data.bits import Bits
from kiest.data.trials import Trials
from kiest.estimators.asynchronous.base import AsynchronousEstimator
from kiest.estimators.asynchronous.likelihood import AsyncSHO, AsyncSUH
from kiest.estimators.base import IsingEstimator, RasterEstimator
from kiest.estimators.confounding.widening import Widened
from kiest.estimators.equilibrium.pseudo_likelihood import PseudoLikelihood
from kiest.estimators.likelihood import with_one_penalty
from kiest.estimators.readers.rasters import Dynamics
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.estimators.synchronous.nonstationary import NonstationaryMaximumLikelihood
from kiest.meta.base import MetaEstimator
from kiest.meta.stochastic import StochasticEM
from kiest.runtime.memory import require_memory
from kiest.runtime.progress import one_bar
from kiest.runtime.reporting import DeferredWarnings, deferred_warnings, warn
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks

_BYTES_FOR_EACH_COUPLING = 16  # Each fit is a float32, of which the statistics make a few copies.
# A pair that shows one of its four joint states less often than this is too rare to resample: a
# state that was never seen is seen in no resample either, and so its estimate hardly varies.
_FEWEST_JOINT_STATES = 5


class _Refits(NamedTuple):
    """What all the fits share. ``clusters`` has the index of each row's cluster."""

    estimator: IsingEstimator
    trials: Trials
    clusters: Array
    fit_parameters: dict[str, ArrayLike]


class Rarity(NamedTuple):
    """For each coupling: the least error that the counts allow, and whether they are too few.

    ``too_rare`` says whether independent units would have too few. Unlike the counts themselves,
    that does not depend on the coupling.
    """

    least_error: Array
    too_few: Array
    too_rare: Array


def couplings_of(estimator: IsingEstimator) -> Array:
    """Return the couplings with the lags side by side, in the shape (n_spins, n_lags · n_spins)."""
    return np.hstack(list(estimator.terms_.couplings))


def is_directed(estimator: IsingEstimator) -> bool:
    return estimator._make_reader().rasters.dynamics is not Dynamics.EQUILIBRIUM


def refuse_unresampled(estimator: IsingEstimator) -> None:
    reason = estimator._why_not_resampled()
    if reason:
        raise ValueError(f"{type(estimator).__name__} is not resampled, since {reason}.")


def fit_arguments(model: BaseEstimator, **given: ArrayLike | None) -> dict[str, ArrayLike]:
    """Return ``sample_weight`` and ``groups`` by the names under which a composite passes them on.

    ``groups`` is left out if nothing splits the data.
    """
    arguments = {name: value for name, value in given.items() if value is not None}
    if isinstance(model, Pipeline):
        step_name, last_step = model.steps[-1]
        prefix = "" if get_config()["enable_metadata_routing"] else f"{step_name}__"
        inner = fit_arguments(last_step, **arguments)
        return {prefix + name: value for name, value in inner.items()}
    if hasattr(model, "refit"):  # scikit-learn's searches have no public base class.
        groups = {"groups": arguments.pop("groups")} if "groups" in arguments else {}
        return fit_arguments(model.estimator, **arguments) | groups
    return {name: value for name, value in arguments.items() if has_fit_parameter(model, name)}


def refit_couplings(
    estimator: IsingEstimator,
    trials: Trials,
    clusters: Array,
    cluster_weights: Sequence[Array],
    n_jobs: int | None,
    verbose: bool = False,
    groups: ArrayLike | None = None,
) -> Array:
    """Return the couplings of a fit under each of several weightings of the clusters.

    Weights stand for drawing a cluster or leaving it out, so that no transition joins two of them.
    """
    n_bytes = _BYTES_FOR_EACH_COUPLING * len(cluster_weights) * estimator.terms_.couplings.size
    work = f"Keeping {len(cluster_weights)} fits of {trials.n_spins} units"
    require_memory(n_bytes, work, "Lower n_resamples, or use fewer units.")
    parameters = fit_arguments(estimator, groups=groups)
    shared = _Refits(clone(estimator), replace(trials, checked=True), clusters, parameters)
    with one_bar("Fitting to resampled data"):
        results = map_tasks(_refit, shared, cluster_weights, n_jobs, verbose)

    failures = [deferred["convergence"] for _, deferred in results if "convergence" in deferred]
    if failures:
        message, category = failures[0]
        warn("convergence", f"In {len(failures)} of {len(results)} resamples: {message}", category)
    return np.array([couplings for couplings, _ in results])


def _refit(shared: _Refits, cluster_weights: Array) -> tuple[Array, DeferredWarnings]:
    estimator, trials, clusters, parameters = shared
    weighted = trials.with_rows(weights=trials.rows.row_weights() * cluster_weights[clusters])
    with deferred_warnings() as deferred:
        fitted = clone(estimator).fit(weighted, **parameters)
        warnings = dict(deferred)
        deferred.clear()
    return couplings_of(fitted).astype(np.float32), warnings


def rarity(estimator: IsingEstimator, trials: Trials) -> Rarity:
    """Count how often each target and source show their four joint states.

    A coupling is a quarter of a log odds ratio. For the counts n, Haldane's variance of that ratio
    is Σ 1 / (n + 1/2). Allowing for the other units can only make it larger.
    """
    n_lags = len(estimator.terms_.couplings)
    delays = range(1, n_lags + 1) if is_directed(estimator) else [0]
    silent = Bits.pack(~trials.states.flags())
    if trials.missing is not None:
        silent = silent ^ trials.missing
    states = trials.states, silent
    counts = []
    for delay in delays:
        later = np.flatnonzero(trials.rows.positions() >= delay)
        weights = trials.rows.row_weights()[later - delay]
        counts.append(
            [
                target[later].cross(source[later - delay], weights)
                for target in states
                for source in states
            ]
        )
    side_by_side: Array = np.concatenate(counts, axis=2)
    least_error = np.sqrt((1 / (side_by_side + 0.5)).sum(axis=0)) / 4
    tables = side_by_side.reshape(2, 2, *least_error.shape)
    expected = tables.sum(axis=0).min(axis=0) * tables.sum(axis=1).min(axis=0)
    return Rarity(
        least_error,
        too_few=side_by_side.min(axis=0) < _FEWEST_JOINT_STATES,
        too_rare=expected < _FEWEST_JOINT_STATES * side_by_side.sum(axis=0),
    )


def widened_couplings(
    fitted: IsingEstimator, trials: Trials, always: bool = False
) -> Widened | None:
    """Return the couplings with confounders allowed for, if the data show any or ``always``.

    They are sought in a fit of the likelihood, whatever the estimator.
    """
    filled = trials.missing
    while isinstance(fitted, MetaEstimator):
        if isinstance(fitted, StochasticEM) and trials.missing is not None:
            trials = fitted._filled(trials)
        fitted = fitted.estimator_
    if not isinstance(fitted, RasterEstimator) or len(fitted.coef_) > trials.n_spins:
        return None  # Hidden units are a model's own account of shared input.
    if fitted.why_untestable():
        fitted = _likelihood_beside(fitted, trials)
    return fitted._widened_couplings(trials, always, filled)


def _likelihood_beside(fitted: RasterEstimator, trials: Trials) -> RasterEstimator:
    """Return a fit of the same model by maximum likelihood."""
    n_lags = len(fitted.terms_.couplings)
    twin: RasterEstimator = MaximumLikelihood(n_lags=n_lags)
    if fitted.terms_.varies_in_time:
        twin = NonstationaryMaximumLikelihood(n_lags=n_lags)
    elif isinstance(fitted, AsynchronousEstimator):
        twin = AsyncSHO(update_rate=fitted.update_rate_) if trials.updates is None else AsyncSUH()
    elif not is_directed(fitted):
        twin = PseudoLikelihood()
    with deferred_warnings() as warnings:
        twin = with_one_penalty(twin).fit(trials)
        warnings.clear()
    return twin
