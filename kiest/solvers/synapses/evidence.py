"""What each pair's correlogram says, under one prior."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from kiest.runtime.lanes import WIDTH
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks
from kiest.solvers.synapses.bank import CENTRES, LOG_GAINS, Bank, anscombe
from kiest.solvers.synapses.kernels import weigh_pairs
from kiest.solvers.synapses.priors import Prior, count_level

_PAIRS = 128


class Evidence(NamedTuple):
    """Posteriors with a row for each pair, and where there is one, a column for each direction.

    Attributes
    ----------
    log_odds
        Of an excitatory and of an inhibitory synapse, against none.
    curves, delays
        The synapse's mean over the lags from 0 on Anscombe's scale, and its median delay, if there
        is one.
    kinds, centres, heights
        The chance of each background and central feature, and each feature's mean height.
    """

    log_odds: Array
    curves: Array
    delays: Array
    kinds: Array
    centres: Array
    heights: Array

    def of(self, rows: slice) -> "Evidence":
        return Evidence(*(field[rows] for field in self))

    @property
    def proba(self) -> Array:
        return presence(self.log_odds)

    @property
    def proba_by_sign(self) -> Array:
        proba: Array = softmax(self.log_odds, axis=-1) * self.proba[..., None]
        return proba


def presence(log_odds: Array) -> Array:
    """Return the chance of a synapse of either sign."""
    return np.exp(-np.logaddexp(0, -np.logaddexp(log_odds[..., 0], log_odds[..., 1])))


def weigh(
    values: Array,
    means: Array,
    bank: Bank,
    prior: Prior,
    importance: Array | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    depth: float = 4.0,
) -> tuple[Evidence, Array]:
    """Weigh correlograms on Anscombe's scale, whose mean counts are given.

    Also returns a tally of synapses by shape and weight, if each pair stands for ``importance``
    pairs. Each counts by the square of its probability: under plain EM, the many doubtful ones
    would teach the prior to take the background for synapses. ``depth`` trades time for accuracy.
    """
    importance = np.ones(len(values)) if importance is None else importance
    chunks = row_chunks(len(values), 1, _PAIRS)
    tasks = [(values[rows], means[rows], importance[rows]) for rows in chunks]
    parts, tallies = zip(
        *map_tasks(_weigh, (bank, prior, depth), tasks, n_jobs, verbose), strict=True
    )
    return Evidence(*map(np.concatenate, zip(*parts, strict=True))), np.sum(
        tallies, axis=0, dtype=float
    )


def _weigh(
    shared: tuple[Bank, Prior, float], task: tuple[Array, Array, Array]
) -> tuple[Evidence, Array]:
    (bank, prior, depth), (values, means, importance) = shared, task
    n_pairs, n_shapes = len(values), len(bank.shapes)
    centred = (values - values.mean(axis=1, keepdims=True)).astype(np.float32)
    rotated = [centred @ axes for axes in bank.axes]
    projections = np.empty((bank.n_kinds, n_pairs, bank.filters.shape[2]), np.float32)
    base = np.log(prior.kinds)[count_level(means)] + bank.log_norms
    squares = [np.square(part, dtype=float) for part in rotated]
    for kind, family in enumerate(bank.families):
        np.matmul(rotated[family], bank.filters[kind], out=projections[kind])
        base[:, kind] -= squares[family] @ bank.gains[kind] / 2

    level, sizes = anscombe(means)[:, None], np.empty((n_pairs, 2, WIDTH), np.float32)
    sizes[:, 0] = anscombe(means[:, None] * np.exp(LOG_GAINS)) - level
    signs = np.array([centre.sign for centre in CENTRES])
    # A hole goes about down to no spikes at all, and a peak may have any height.
    heights = np.where(signs < 0, 0.8 * (anscombe(np.zeros(1)) - level), 0.5 * level * signs)
    centres = np.stack([heights, (heights * np.where(signs < 0, 0.6, 1.5)) ** 2], axis=2)
    odds_prior = (prior.synapses / (1 - prior.shares.sum())).astype(np.float32)

    log_odds, (masses, moments) = np.empty((n_pairs, 2, 2)), np.empty((2, n_pairs, 2, n_shapes))
    kinds, (features, fitted) = np.zeros(base.shape), np.zeros((2, n_pairs, len(CENTRES)))
    tally = np.zeros((n_shapes, WIDTH), np.float32)
    results = log_odds, masses, moments, kinds, features, fitted, tally
    priors = odds_prior, np.log(prior.centres)
    weigh_pairs(
        projections, base, sizes, centres, bank.products, priors, importance, depth, results
    )

    total, order = masses.sum(axis=2, keepdims=True) + 1e-300, np.argsort(bank.delays)
    median = (np.cumsum(masses[:, :, order], axis=2) >= total / 2).argmax(axis=2)
    curves = (moments / total @ bank.shapes).astype(np.float32)
    return Evidence(log_odds, curves, bank.delays[order][median], kinds, features, fitted), tally
