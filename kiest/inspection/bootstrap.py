"""Error bars for any estimator, from fits to resampled data."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone

from kiest.data.rasters.trials import Trials
from kiest.data.readers.rasters import Dynamics
from kiest.estimators.base import IsingEstimator
from kiest.estimators.edges import Edges, lag_column, ranked_entries
from kiest.inspection.tables import tabulate
from kiest.meta.composites import transform_with_labels, unwrap
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.memory import require_memory
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import DeferredWarnings, deferred_warnings, warn
from kiest.runtime.types import Array, Seed
from kiest.runtime.workers import map_tasks

if TYPE_CHECKING:
    from pandas import DataFrame

_FEWEST_BLOCKS = 20  # With fewer trials or blocks, intervals are too narrow.
_BYTES_FOR_EACH_COUPLING = 16  # Each fit is a float32, of which sorting makes a few copies.


class _Resampling(NamedTuple):
    """What all the resamples share. ``blocks`` has the number of each row's trial or block."""

    estimator: IsingEstimator
    trials: Trials
    blocks: Array


def bootstrap_edges(
    estimator: BaseEstimator,
    spins: Any,
    update_times: Any = None,
    *,
    n_resamples: int = 200,
    confidence: float = 0.95,
    block_length: int | None = None,
    self_couplings: bool = False,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> "DataFrame":
    """Return an interval for each coupling, from fits to trials or blocks drawn with replacement.

    The intervals show how much an estimate varies, and not its bias: mean field at strong coupling
    is precisely wrong. They hold for one coupling at a time, with no control of false discoveries.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        Any but ``SynapticIsing``, fitted or not. A copy is fitted to all the data. What a search
        or a pipeline's earlier steps chose there is kept for the resamples.
    spins, update_times
        As in ``fit``.
    n_resamples, confidence
        The number of fits, and the share of them that an interval holds.
    block_length : int, optional
        The rows in a block. By default whole trials are drawn if there are 20 or more, or if the
        field varies in time; otherwise a block is the square root of the number of rows.
    self_couplings : bool
        Whether to list the units' effects on themselves too.
    random_state, n_jobs, verbose
        The source of randomness, the number of workers, and whether to show a progress bar.

    Returns
    -------
    DataFrame
        source, target, coef, std_error, lower, upper, and selection_frequency: the share of fits
        in which the coupling is not zero. Rows run from the largest coef / std_error down.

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
    check_count("block_length", 1 if block_length is None else block_length)
    steps, fitted = unwrap(clone(estimator).fit(spins, update_times))
    spins, names = transform_with_labels(steps, spins)
    with deferred_warnings() as warnings:
        trials = fitted.read(spins, update_times)
        warnings.clear()  # The fit has given them.
    if not isinstance(trials, Trials):
        raise ValueError(
            f"{type(fitted).__name__} is not resampled, since it has a posterior of its own: use "
            "edge_table."
        )
    coef = np.hstack(list(fitted.terms_.couplings))
    work = f"Keeping {n_resamples} fits of {trials.n_spins} units"
    require_memory(_BYTES_FOR_EACH_COUPLING * n_resamples * coef.size, work, "Lower n_resamples.")

    blocks = _blocks(trials, block_length, fitted.terms_.varies_in_time)
    resampling = _Resampling(clone(fitted), replace(trials, checked=True), blocks)
    seeds = make_generator(random_state).integers(2**63, size=n_resamples).tolist()
    results = map_tasks(_refit, resampling, seeds, n_jobs, verbose)
    _warn_of_unconverged([deferred for _, deferred in results])
    fits = np.array([couplings for couplings, _ in results])

    std_error = fits.std(axis=0, ddof=1, dtype=float)
    # These quantiles hold a further fit with just the probability that was asked for.
    tails = [(1 - confidence) / 2, (1 + confidence) / 2]
    lower, upper = np.quantile(fits, tails, axis=0, method="weibull")
    directed = fitted.make_reader().rasters.dynamics is not Dynamics.EQUILIBRIUM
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
    }
    edges = Edges(inputs % trials.n_spins, targets, columns, trials.names, directed)
    return tabulate(edges, fitted.unit_labels(names))


def _blocks(trials: Trials, length: int | None, field_varies: bool) -> Array:
    """Return the number of the trial or block that each row belongs to."""
    if length is None and (trials.n_trials >= _FEWEST_BLOCKS or field_varies):
        starts_block = trials.positions() == 0
    else:
        starts_block = trials.positions() % (length or round(trials.n_rows**0.5)) == 0
    starts_block &= trials.has_next()  # A trial's last row has no transition to make a block of.
    starts_block[0] = True
    # Rows with no transitions are patterns with no order in time, and each is drawn by itself.
    blocks = np.cumsum(starts_block) - 1 if trials.n_transitions else np.arange(trials.n_rows)
    n_blocks = blocks[-1] + 1
    if n_blocks == 1:
        raise ValueError(f"block_length={length} leaves a single block, so nothing would vary.")
    if n_blocks < _FEWEST_BLOCKS:
        warn("blocks", f"With only {n_blocks} trials or blocks, the intervals are too narrow.")
    return blocks


def _refit(resampling: _Resampling, seed: int) -> tuple[Array, DeferredWarnings]:
    """Fit a resample. Weights stand for the draws, so that no transition joins two blocks."""
    estimator, trials, blocks = resampling
    n_blocks = blocks[-1] + 1
    drawn = np.random.default_rng(seed).integers(n_blocks, size=n_blocks)
    times_drawn = np.bincount(drawn, minlength=n_blocks)
    with deferred_warnings() as deferred:
        fitted = clone(estimator).fit(replace(trials, weights=times_drawn[blocks].astype(float)))
        warnings = dict(deferred)
        deferred.clear()
    return np.hstack(list(fitted.terms_.couplings)).astype(np.float32), warnings


def _warn_of_unconverged(warnings: list[DeferredWarnings]) -> None:
    """Give one warning for all the resamples whose fit did not converge."""
    failures = [each["convergence"] for each in warnings if "convergence" in each]
    if failures:
        message, category = failures[0]
        warn("convergence", f"In {len(failures)} of {len(warnings)} resamples: {message}", category)
