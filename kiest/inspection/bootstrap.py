"""Error bars for any estimator, from fits to resampled data."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError

from kiest.data.division import Parts, divide
from kiest.data.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.confounding.widening import Widened
from kiest.estimators.edges import Edges, lag_column, ranked_entries
from kiest.estimators.likelihood import with_one_penalty
from kiest.inspection.resampling import (
    couplings_of,
    fit_arguments,
    is_directed,
    rarity,
    refit_couplings,
    refuse_unresampled,
    widened_couplings,
)
from kiest.inspection.tables import tabulate
from kiest.meta.composites import transform_with_labels, unwrap
from kiest.runtime.arguments import check_choice, check_count, check_number
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import deferred_warnings, warn
from kiest.runtime.types import Array, Seed

if TYPE_CHECKING:
    from pandas import DataFrame

_FEWEST_BLOCKS = 20  # With fewer trials or blocks, the resamples need Student's t.
_USUAL_CONFIDENCE = 0.95


class FewResamplesWarning(UserWarning):
    """There are too few resamples for the intervals to reach their confidence."""


def bootstrap_edges(
    estimator: BaseEstimator,
    spins: Any,
    update_times: Any = None,
    *,
    n_resamples: int = 200,
    confidence: float = 0.95,
    block_length: int | None = None,
    self_couplings: bool = False,
    null: str = "auto",
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> "DataFrame":
    """Return an interval for each coupling, from fits to resampled subjects, trials or blocks.

    The intervals show how much an estimate varies, and how far drift or a shared input may have
    moved it. They do not show the method's own bias: mean field at strong coupling is precisely
    wrong. They hold for one coupling at a time, with no control of false discoveries.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        Any of binary units but ``SynapticIsing``. Unless it was fitted to these data, a copy is.
        What a search or a pipeline's earlier steps chose there is kept for the resamples.
    spins, update_times
        As in ``fit``.
    n_resamples, confidence
        The number of fits, and the share of them that an interval holds. It takes
        2 / (1 - confidence) - 1 fits or more, which is 39 at 0.95.
    block_length : int, optional
        The rows in a block. By default whole subjects are drawn if the estimator has any, and whole
        trials if there are 20 or more of similar length or if the field varies in time. Otherwise
        a block is the square root of the number of rows.
    self_couplings : bool
        Whether to list the units' effects on themselves too.
    null : {"auto", "theoretical"}
        With "auto", an interval also covers the coupling as it is once subjects, drift, memory and
        shared input are allowed for, if the data show any. "theoretical" trusts the model.
    sample_weight : array, optional
        As in ``fit``. Every resample keeps these weights.
    groups : array, optional
        A label for each trial, or for each row of one recording. It is passed on to a search, and
        each group is drawn whole.
    random_state, n_jobs, verbose
        The source of randomness, the number of workers, and whether to show a progress bar.

    Returns
    -------
    DataFrame
        source, target, coef, std_error, lower, upper, and selection_frequency: the share of fits
        in which the coupling is not zero. Rows run from the largest coef / std_error down.
        too_few marks the pairs that show one of their four joint states under five times. Resamples
        cannot judge those, so their errors and intervals are widened to what the counts allow.
        ``attrs["allowed_for"]`` is as in ``edge_table``.

    Examples
    --------
    >>> from kiest import NaiveMeanField
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, _, _ = make_kinetic_ising(2000, coef=[[0, 0], [0.3, 0]], random_state=0)
    >>> first = bootstrap_edges(NaiveMeanField(), spins, random_state=0).iloc[0]
    >>> int(first.source), int(first.target), bool(first.lower < 0.3 < first.upper)
    (0, 1, True)
    """
    check_count("n_resamples", n_resamples, 2)
    check_number("confidence", confidence, 0, 1, above=True)
    check_choice("null", null, ("auto", "theoretical"))
    _check_confidence(confidence, n_resamples)
    check_count("block_length", 1 if block_length is None else block_length)
    fitted, trials, names = _fit_whole(estimator, spins, update_times, sample_weight, groups)
    if fitted.get_params().get("alpha", 0) is None:
        fitted = with_one_penalty(fitted).fit(trials)
    coef = couplings_of(fitted)

    clusters = _clusters(trials, block_length, groups, fitted.terms_.varies_in_time)
    n_clusters = clusters.n_parts
    times_drawn = [
        np.bincount(
            np.random.default_rng(seed).integers(n_clusters, size=n_clusters), None, n_clusters
        )
        for seed in make_generator(random_state).integers(2**63, size=n_resamples).tolist()
    ]
    fits = refit_couplings(fitted, trials, clusters.of_row, times_drawn, n_jobs, verbose, groups)

    std_error = fits.std(axis=0, ddof=1, dtype=float)
    # These quantiles hold a further fit with just the probability that was asked for.
    tails = [(1 - confidence) / 2, (1 + confidence) / 2]
    lower, upper = np.quantile(fits, tails, axis=0, method="weibull")
    if n_clusters < _FEWEST_BLOCKS:  # Resamples of n parts vary too little, by (n - 1) / n.
        std_error *= np.sqrt(n_clusters / (n_clusters - 1))
        margin = special.stdtrit(n_clusters - 1, tails[1]) * std_error
        lower, upper = np.minimum(lower, coef - margin), np.maximum(upper, coef + margin)
    least_error, too_few, _ = rarity(fitted, trials)
    margin = special.ndtri(tails[1]) * least_error
    std_error = np.where(too_few, np.maximum(std_error, least_error), std_error)
    lower = np.where(too_few, np.minimum(lower, coef - margin), lower)
    upper = np.where(too_few, np.maximum(upper, coef + margin), upper)
    widened = widened_couplings(fitted, trials) if null == "auto" else None
    if widened is not None:
        lower, upper = _reaching(widened, lower, upper, special.ndtri(tails[1]))

    directed = is_directed(fitted)
    listed = np.ones(coef.shape, bool)
    if not directed:
        listed = np.tril(listed)
    entry = ranked_entries(np.abs(coef) / (std_error + 1e-300), listed, self_couplings)
    targets, inputs = entry
    columns = lag_column(inputs, coef.shape) | {
        "coef": coef[entry],
        "std_error": std_error[entry],
        "lower": lower[entry],
        "upper": upper[entry],
        "selection_frequency": (fits != 0).mean(axis=0)[entry],
        "too_few": too_few[entry],
    }
    edges = Edges(inputs % trials.n_spins, targets, columns, trials.names, directed)
    table = tabulate(edges, fitted._unit_labels(names))
    table.attrs["allowed_for"] = [] if widened is None else list(widened.allowed_for)
    return table


def _reaching(widened: Widened, lower: Array, upper: Array, n_errors: float) -> tuple[Array, Array]:
    """Extend the intervals of pairs over those of the ``widened`` model, or of a stand-in to 0."""
    margin = n_errors * widened.std_error
    low, high = widened.coef - margin, widened.coef + margin
    if widened.is_stand_in:
        low, high = np.where(low > 0, lower, 0), np.where(high < 0, upper, 0)
    targets, inputs = np.indices(margin.shape)
    is_pair = (targets != inputs % len(margin)) & np.isfinite(margin)
    return np.minimum(lower, np.where(is_pair, low, lower)), np.maximum(
        upper, np.where(is_pair, high, upper)
    )


def _check_confidence(confidence: float, n_resamples: int) -> None:
    """Require enough fits. The range of n fits holds another with the chance (n - 1) / (n + 1)."""
    widest = (n_resamples - 1) / (n_resamples + 1)
    if confidence <= widest + 1e-12:
        return
    if confidence == 1:
        raise ValueError("confidence must be below 1, as in confidence=0.95.")
    message = (
        f"n_resamples={n_resamples} can give a confidence of at most {widest:.3g}. For "
        f"confidence={confidence:g}, use {math.ceil(2 / (1 - confidence) - 1 - 1e-6):,} or more."
    )
    # A quick look with few resamples at the usual confidence is only somewhat too narrow.
    if confidence > _USUAL_CONFIDENCE:
        raise ValueError(message)
    warn("confidence", message, FewResamplesWarning)


def _fit_whole(
    model: BaseEstimator,
    spins: object,
    update_times: object,
    sample_weight: ArrayLike | None,
    groups: ArrayLike | None,
) -> tuple[IsingEstimator, Trials, Array | None]:
    """Return the final estimator as fitted to all the data, those data, and the units' labels."""

    def reach_the_estimator(
        composite: BaseEstimator,
    ) -> tuple[IsingEstimator, Trials, Array | None]:
        steps, estimator = unwrap(composite)
        refuse_unresampled(estimator)
        with deferred_warnings() as warnings:
            transformed, names = transform_with_labels(steps, spins)
            trials = estimator._read(transformed, update_times).weighted(sample_weight)
            warnings.clear()  # The fit has given them.
        return estimator, trials, names

    try:
        estimator, trials, names = reach_the_estimator(model)
    except (NotFittedError, ValueError):
        pass  # It is not fitted, or not to such data. A real fault shows again below.
    else:
        if estimator.weighted_ and sample_weight is None:
            raise ValueError(
                "The model was fitted with sample_weight, but is resampled with none. Pass the "
                "same weights to bootstrap_edges, or weights of 1 to resample without them."
            )
        if trials.digest() == estimator.digest_:
            return estimator, trials, names
    arguments = fit_arguments(model, sample_weight=sample_weight, groups=groups)
    return reach_the_estimator(clone(model).fit(spins, update_times, **arguments))


def _clusters(
    trials: Trials, block_length: int | None, groups: ArrayLike | None, field_varies: bool
) -> Parts:
    """Choose what is drawn: groups, subjects, trials, or blocks of time."""
    usual_length = round(trials.n_rows**0.5) if trials.rows.n_transitions else 1
    fewest_trials = np.inf if block_length else 0 if field_varies else _FEWEST_BLOCKS
    clusters = divide(trials.rows, fewest_trials, block_length or usual_length, groups)
    if block_length is not None and clusters.kind != "blocks":
        raise ValueError(f"block_length has no use, since whole {clusters.kind} are drawn.")
    if clusters.n_parts == 1:
        cause = "groups" if groups is not None else f"block_length={block_length}"
        raise ValueError(f"{cause} leaves a single block, so nothing would vary.")
    return clusters
