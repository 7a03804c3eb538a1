"""Error bars for any estimator, from fits to resampled data."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from kiest.data.rasters.trials import Trials
from kiest.estimators.edges import Edges, listed_edges
from kiest.inspection.tables import tabulate
from kiest.meta.composites import feed, unwrap
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.memory import require_memory
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import DeferredWarnings, deferred_warnings, warn
from kiest.runtime.types import Array, Seed
from kiest.runtime.workers import map_tasks

_ENOUGH = 20  # With fewer trials or blocks, intervals are too narrow.


def bootstrap_edges(
    estimator: Any,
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
) -> Any:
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
    steps, whole = unwrap(clone(estimator).fit(spins, update_times))
    spins, names = feed(steps, spins)
    with deferred_warnings() as held:
        trials = whole._read_more(spins, update_times)
        held.clear()  # The fit has given them.
    if not isinstance(trials, Trials):
        raise ValueError(
            f"{type(whole).__name__} is not resampled, since it has a posterior of its own: use "
            "edge_table."
        )
    coef = np.hstack(list(whole.terms_.couplings))
    work = f"Keeping {n_resamples} fits of {trials.n_spins} units"
    require_memory(16 * n_resamples * coef.size, work, "Lower n_resamples.")
    blocks = _blocks(trials, block_length, whole.terms_.varies_in_time)
    shared = clone(whole), replace(trials, checked=True), blocks
    seeds = make_generator(random_state).integers(2**63, size=n_resamples).tolist()
    couplings, warnings = zip(*map_tasks(_refit, shared, seeds, n_jobs, verbose), strict=True)
    if failures := [held["convergence"] for held in warnings if "convergence" in held]:
        message, category = failures[0]
        warn("convergence", f"In {len(failures)} of {n_resamples} resamples: {message}", category)
    fits, listed = np.array(couplings), np.ones(coef.shape, bool)
    errors = fits.std(axis=0, ddof=1, dtype=float)
    # These quantiles hold a further fit with just the chance that was asked for.
    lower, upper = np.quantile(
        fits, [(1 - confidence) / 2, (1 + confidence) / 2], 0, method="weibull"
    )
    directed = bool(whole._delay)
    rank = np.abs(coef) / (errors + 1e-300)
    at, columns = listed_edges(rank, listed if directed else np.tril(listed), self_couplings)
    columns |= {"coef": coef[at], "std_error": errors[at], "lower": lower[at], "upper": upper[at]}
    columns["selection_frequency"] = (fits != 0).mean(axis=0)[at]
    edges = Edges(at[1] % trials.n_spins, at[0], columns, trials.names, directed)
    return tabulate(edges, whole.unit_labels(names))


def _blocks(trials: Trials, length: int | None, by_time: bool) -> Array:
    """Return the number of the trial or block that each row belongs to."""
    if length is None and (trials.n_trials >= _ENOUGH or by_time):
        starts = trials.positions() == 0
    else:
        starts = trials.positions() % (length or round(trials.n_rows**0.5)) == 0
    blocks = np.cumsum(starts & trials.has_next() | (np.arange(trials.n_rows) == 0)) - 1
    if not trials.n_transitions:  # Patterns with no order in time.
        blocks = np.arange(trials.n_rows)
    if not blocks[-1]:
        raise ValueError(f"block_length={length} leaves a single block, so nothing would vary.")
    if blocks[-1] + 1 < _ENOUGH:
        warn(
            "blocks", f"With only {blocks[-1] + 1} trials or blocks, the intervals are too narrow."
        )
    return blocks


def _refit(shared: tuple[Any, Trials, Array], seed: int) -> tuple[Array, DeferredWarnings]:
    """Fit a resample. Weights stand for the draws, so that no seam joins two blocks."""
    estimator, trials, blocks = shared
    n_blocks = blocks[-1] + 1
    draws = np.bincount(
        np.random.default_rng(seed).integers(n_blocks, size=n_blocks), minlength=n_blocks
    )
    with deferred_warnings() as held:
        fitted = clone(estimator).fit(replace(trials, weights=draws[blocks].astype(float)))
        warnings = dict(held)
        held.clear()
    return np.hstack(list(fitted.terms_.couplings)).astype(np.float32), warnings
