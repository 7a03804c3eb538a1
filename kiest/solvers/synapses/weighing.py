"""Which pairs get the exact search, and how the network's prior is learned from them.

The prior is learned from a sample: the pairs that the screen finds most surprising, and a thinner
share of the rest. Under that prior, the screen then picks the other pairs that need the search.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import iterate_tasks, map_threads
from kiest.solvers.synapses.likelihoods import Likelihoods
from kiest.solvers.synapses.network_prior import (
    Census,
    NetworkPrior,
    default_prior,
    learn_prior,
    with_settled_shares,
)
from kiest.solvers.synapses.pairs import Autocorrelograms, PackedPairs, Pairs
from kiest.solvers.synapses.screen import Screen
from kiest.solvers.synapses.search import weigh
from kiest.solvers.synapses.shapes import Library
from kiest.solvers.synapses.verdicts import PairSummary, summarise

Shared = TypeVar("Shared")
Result = TypeVar("Result")

_SURPRISING_PAIRS = 800
_OTHER_PAIRS = 700
_GROWTH_OF_RUNS = 3
SAMPLED_PAIRS = _SURPRISING_PAIRS + _OTHER_PAIRS
# The search depends a little on the prior. So it first runs under the default prior, on at most so
# many pairs of the sample, and then on all of it. Each run is followed by so many steps of EM.
_PAIRS_AT_FIRST = 300
_FIRST_STEPS = 20
_LAST_STEPS = 15
# A sampled pair is searched once more, under the final prior, if its log odds lie between these.
_UNLIKELY = -2.5
_CERTAIN = 6.0

PAIRS_IN_A_SEARCH = 75
_PAIRS_IN_A_SCREEN = 1024


class Weighed(NamedTuple):
    """The summary of every pair.

    Attributes
    ----------
    shares
        The shares of the ordered pairs with an excitatory synapse, and with an inhibitory one.
    effect_proba
        For each pair, the probability of a synapse or of anything that looks like one.
    searched, log_gains
        The pairs that were searched. For each and for both directions, the effect that a synapse
        would have on the log of the rate, at each lag from 0.
    """

    summary: PairSummary
    shares: Array
    effect_proba: Array
    searched: Array
    log_gains: Array

    def ends(self, units: Array) -> Array:
        """Return the source and the target of each curve, given the ``units`` of every pair."""
        units = units[self.searched]
        return np.stack([units, units[:, ::-1]], axis=1)

    def with_rows(self, rows: Array, other: "Weighed") -> "Weighed":
        """Put what another weighing found in the place of some rows."""
        self.summary.overwrite(rows, other.summary)
        is_kept = ~np.isin(self.searched, rows)
        return self._replace(
            searched=np.r_[self.searched[is_kept], rows[other.searched]],
            log_gains=np.concatenate([self.log_gains[is_kept], other.log_gains]),
        )


class _Context(NamedTuple):
    """What every search needs."""

    own: Autocorrelograms
    library: Library
    prior: NetworkPrior
    min_delay: float


class _Workers(NamedTuple):
    n_jobs: int | None
    verbose: bool


def weigh_network(
    pairs: PackedPairs,
    own: Autocorrelograms,
    library: Library,
    min_delay: float,
    n_jobs: int | None,
    verbose: bool,
) -> Weighed:
    """Learn the prior, and summarise every pair under it."""
    workers = _Workers(n_jobs, verbose)
    context = _Context(own, library, default_prior(library), min_delay)
    searched, importance = _sample(pairs, context, workers)
    stride = -(-len(searched) // _PAIRS_AT_FIRST)
    few = pairs.subset(searched[::stride])
    context, _ = _learn(few, stride * importance[::stride], context, _FIRST_STEPS, workers)
    context, sample = _learn(pairs.subset(searched), importance, context, _LAST_STEPS, workers)
    prior = context.prior
    found = map_threads(lambda each: summarise(each, own, prior, min_delay), sample, n_jobs)
    del sample
    exact = PairSummary.joined([each for each, _ in found])
    log_gains = np.concatenate([curves for _, curves in found])

    summary = exact
    is_wanted = np.zeros(len(pairs), bool)
    if len(searched) < len(pairs):
        screen = Screen.of(library, prior, min_delay)
        screened = _map_pairs(Screen.summarise, screen, pairs, _PAIRS_IN_A_SCREEN, workers)
        summary = PairSummary(*(np.empty((len(pairs), *x.shape[1:])) for x in exact))
        for rows, (needs_search, its_summary) in screened:
            is_wanted[rows] = needs_search
            summary.overwrite(rows, its_summary)
        summary.overwrite(searched, exact)
    is_doubtful = ((exact.log_odds > _UNLIKELY) & (exact.log_odds < _CERTAIN)).any(axis=(1, 2))
    is_wanted[searched] = is_doubtful

    wanted = np.flatnonzero(is_wanted)
    curves = [log_gains[~is_doubtful]]
    for rows, (its_summary, its_curves) in _map_pairs(
        _summarise, context, pairs.subset(wanted), PAIRS_IN_A_SEARCH, workers
    ):
        summary.overwrite(wanted[rows], its_summary)
        curves.append(its_curves)
    log_gains = np.concatenate(curves)
    of_effect = special.expit(summary.log_odds_of_any_sign) + summary.lookalike
    summary.log_odds[:], shares = with_settled_shares(summary.log_odds, prior.shares)
    return Weighed(
        summary, shares, np.maximum(*of_effect.T), np.r_[searched[~is_doubtful], wanted], log_gains
    )


def _map_pairs(
    function: Callable[[Shared, Pairs], Result],
    shared: Shared,
    pairs: PackedPairs,
    n_in_a_task: int,
    workers: _Workers,
) -> Iterator[tuple[slice, Result]]:
    """Yield the rows of each task, with its result."""
    tasks = list(row_chunks(len(pairs), 1, n_in_a_task))
    results = iterate_tasks(_on_rows, (function, shared, pairs), tasks, *workers)
    return zip(tasks, results, strict=True)


def _on_rows(
    work: tuple[Callable[[Shared, Pairs], Result], Shared, PackedPairs], rows: slice
) -> Result:
    function, shared, pairs = work
    return function(shared, pairs[rows])


def _search(context: _Context, pairs: Pairs) -> Likelihoods:
    evidence = weigh(pairs, context.own, context.library, context.prior)
    return Likelihoods(pairs, evidence, context.library, context.prior)


def _summarise(context: _Context, pairs: Pairs) -> tuple[PairSummary, Array]:
    return summarise(_search(context, pairs), context.own, context.prior, context.min_delay)


def _sample(pairs: PackedPairs, context: _Context, workers: _Workers) -> tuple[Array, Array]:
    """Return the numbers of the pairs to learn from, and how many each stands for."""
    if len(pairs) <= SAMPLED_PAIRS:
        return np.arange(len(pairs)), np.ones(len(pairs))
    screen = Screen.of(context.library, context.prior, context.min_delay)
    surprise = np.concatenate(
        [
            each
            for _, each in _map_pairs(Screen.surprise, screen, pairs, _PAIRS_IN_A_SCREEN, workers)
        ]
    )
    ranked = np.argsort(-surprise, kind="stable")
    # Each further pair stands for a run of ranks, and the runs grow steadily longer. So a pair that
    # only just missed the first places cannot outweigh all those that took them.
    n_beyond = len(pairs) - SAMPLED_PAIRS
    growth = np.rint(n_beyond * np.linspace(0, 1, _OTHER_PAIRS + 1) ** _GROWTH_OF_RUNS).astype(int)
    lengths = np.r_[np.ones(_SURPRISING_PAIRS, int), 1 + np.diff(growth)]
    middles = np.cumsum(lengths) - (lengths + 1) // 2
    return ranked[middles], lengths.astype(float)


def _learn(
    pairs: PackedPairs, importance: Array, context: _Context, n_steps: int, workers: _Workers
) -> tuple[_Context, list[Likelihoods]]:
    """Search some pairs, and take steps of EM on the prior. Also return what the search found."""
    tasks = list(_map_pairs(_search, context, pairs, PAIRS_IN_A_SEARCH, workers))
    prior = context.prior

    def count(task: tuple[slice, Likelihoods]) -> Census:
        rows, likelihoods = task
        return likelihoods.census(prior, importance[rows])

    for _ in range(n_steps):
        censuses = map_threads(count, tasks, workers.n_jobs)
        totals = [np.sum(counts, axis=0) for counts in zip(*censuses, strict=True)]
        prior = learn_prior(context.library, Census(*totals), prior)
    return context._replace(prior=prior), [likelihoods for _, likelihoods in tasks]
