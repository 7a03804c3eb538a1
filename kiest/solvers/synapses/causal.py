"""Each unit's field from the past alone: its own spikes, the population's, and its synapses.

Nearly all bins are silent, so a sample of them stands in. A logistic regression on spikes against
sampled bins is consistent once the log of the sampling density is taken off its field.
"""

import numpy as np
from scipy.special import expit

from kiest.data.spikes.bins import SpikeBins
from kiest.models.synaptic import SynapticTerms, window_edges
from kiest.models.synaptic_kernels import add_filtered, count_recent
from kiest.runtime.randomness import internal_generator
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks, spin_blocks

LONGEST_HISTORY = 0.064  # The seconds for which a unit's own spikes act on it.
_OWN_WINDOWS = 0, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032, LONGEST_HISTORY
_POPULATION_WINDOWS = 0, 0.0015, 0.004, 0.012, 0.048
_MOST_SPIKES, _SILENT_FOR_EACH = 2500, 3
_PRECISION, _GAIN_PRECISION = 0.3, 10.0


def fit_causal(
    spikes: SpikeBins, coef: Array, ends: Array, log_gains: Array, n_jobs: int | None, verbose: bool
) -> SynapticTerms:
    """Fit around synapses of given shapes, with one factor for each target and sign."""
    own, population = (window_edges(w, spikes.width) for w in (_OWN_WINDOWS, _POPULATION_WINDOWS))
    shared = spikes, spikes.in_time[0], own, population, ends, log_gains
    parts = map_tasks(_fit_block, shared, spin_blocks(spikes.n_units), n_jobs, verbose)
    weights, fullest = np.vstack([w for w, _ in parts]), np.max([m for _, m in parts], axis=0)
    intercept, history, crowd, factors = np.hsplit(weights, [1, len(own), -2])
    synapses = log_gains * factors[ends[:, 1], (log_gains.sum(axis=1) < 0).astype(int), None]
    own_curves = np.c_[np.zeros(len(history)), np.repeat(history, np.diff(own), axis=1)]
    n_lags, units = max(own[-1] + 1, synapses.shape[1]), np.arange(spikes.n_units)
    curves = [
        np.pad(part, ((0, 0), (0, n_lags - part.shape[1]))) for part in (own_curves, synapses)
    ]
    return SynapticTerms(
        coef[None],
        intercept[:, 0] / 2,
        ends=np.r_[np.c_[units, units], ends],
        curves=(np.vstack(curves) / 2).astype(np.float32),
        population=crowd / 2,
        windows=population,
        fullest=fullest,
    )


def _fit_block(
    shared: tuple[SpikeBins, Array, Array, Array, Array, Array], block: slice
) -> tuple[Array, Array]:
    spikes, everyone, own, population, ends, log_gains = shared
    fits, fullest = [], np.zeros(len(population) - 1)
    for unit in range(block.start, block.stop):
        train = spikes.trains[unit]
        rows, fired, sources = _sampled_bins(spikes, train, everyone, own, population, unit)
        inputs = np.zeros((len(own) + len(population) + 1, len(rows)))
        history, crowd = inputs[1 : len(own)], inputs[len(own) : -2]
        count_recent(train, rows, own, history)
        count_recent(everyone, rows, population, crowd)
        counts = np.ones(len(rows)), history[:2].sum(0), history.sum(0), crowd[:-1].sum(0)
        density = sources[1:] @ np.array(counts)
        fullest = np.maximum(fullest, crowd.max(axis=1, initial=0))
        inputs[0], crowd[:] = 1, np.log1p(crowd)
        for k in np.flatnonzero(ends[:, 1] == unit):
            drive = inputs[-2 if log_gains[k].sum() >= 0 else -1]
            add_filtered(spikes.trains[ends[k, 0]], rows, log_gains[k], drive)
        n_bins = (spikes.lengths - 1).sum()
        prior = np.zeros(len(inputs))
        prior[0], prior[-2:] = np.log(max(len(train), 0.5) / max(n_bins - len(train), 0.5)), 1
        fits.append(_regress(inputs, fired, np.log(sources[0] / density), prior))
    return np.array(fits), fullest


def _sampled_bins(
    spikes: SpikeBins, train: Array, everyone: Array, own: Array, population: Array, seed: int
) -> tuple[Array, Array, Array]:
    """Draw spikes and silent bins: anywhere, soon after the unit's spikes, and after anyone's.

    Also returns the share of the spikes that were drawn, and how densely each way draws.
    """
    rng, n_spikes = internal_generator(seed), min(len(train), _MOST_SPIKES)
    n_silent, ends = _SILENT_FOR_EACH * n_spikes + 500, np.cumsum(spikes.lengths)
    anywhere = rng.integers(ends[-1], size=n_silent // 2)
    trial = np.searchsorted(ends, anywhere, side="right")
    silent = [anywhere - ends[trial] + spikes.spans[trial, 1]]
    densities = [max(n_spikes, 1) / max(len(train), 1), len(anywhere) / ends[-1]]
    ways = (train, own[:3][-1], 0.05), (train, own[-1], 0.15), (everyone, population[-2], 0.3)
    for after, reach, share in ways:
        n = int(share * n_silent) if len(after) and reach else 0
        silent.append(
            after[rng.integers(len(after) or 1, size=n)] + rng.integers(reach or 1, size=n) + 1
        )
        densities.append(n / max(len(after) * reach, 1))
    bins = np.sort(np.concatenate(silent))
    if len(train):
        bins = bins[train[np.searchsorted(train, bins) % len(train)] != bins]
    keys = np.sort(np.r_[2 * bins, 2 * rng.choice(train, n_spikes, replace=False) + 1])
    keys = keys[spikes.is_predicted(keys >> 1)]
    return keys >> 1, keys & 1, np.array(densities)


def _regress(inputs: Array, fired: Array, offset: Array, prior: Array) -> Array:
    """Return the weights that maximise the posterior, by Newton's method from the prior's mean."""
    precision = np.r_[0.01, np.full(len(prior) - 3, _PRECISION), _GAIN_PRECISION, _GAIN_PRECISION]
    weights, step, lowest = prior.copy(), np.zeros(len(prior)), np.inf
    for _ in range(100):
        fields, pull = weights @ inputs + offset, precision * (weights - prior)
        chances = expit(fields)
        loss = pull @ (weights - prior) / 2 - np.log(np.abs(1 - fired - chances) + 1e-300).sum()
        if loss > lowest:
            step /= 2
            weights -= step
            continue
        lowest, slope = loss, inputs @ (fired - chances) - pull
        step = np.linalg.solve(
            inputs * (chances * (1 - chances)) @ inputs.T + np.diag(precision), slope
        )
        step /= max(1, np.abs(step).max() / 3)
        weights += step
        if slope @ step < 0.1:
            break
    return weights
