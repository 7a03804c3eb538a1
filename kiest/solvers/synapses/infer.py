"""The synapses of a network, with the priors learned from all of its pairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kiest.data.spikes.bins import SpikeBins
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.state import Value
from kiest.runtime.types import Array
from kiest.runtime.workers import single_blas_thread
from kiest.solvers.synapses.backgrounds import Patterns
from kiest.solvers.synapses.bank import (
    CENTRES,
    Bank,
    Centre,
    anscombe,
    from_anscombe,
    reach_for,
    stabilised,
)
from kiest.solvers.synapses.correlograms import Correlograms
from kiest.solvers.synapses.evidence import Evidence, presence, weigh
from kiest.solvers.synapses.indirect import indirect_counts
from kiest.solvers.synapses.priors import (
    N_LEVELS,
    Prior,
    count_level,
    with_dale,
    with_settled_shares,
)

_ROUNDS = 5
_SAMPLE = 600  # The priors are learned from so many promising pairs, and as many others.
_CLEAR = 4.0  # The z score that a synapse needs from the lags outside an artefact.
_CANDIDATE = 0.02  # The curves of less likely synapses are not kept.
_PLAIN_HOLE = CENTRES.index(Centre("hole", 1.0, -1))
_DUPLICATES, _SIGNS = 1, np.array([centre.sign for centre in CENTRES])
_ARTEFACTS = np.array([centre.is_artefact for centre in CENTRES])


@dataclass(frozen=True, eq=False)
class Synapses(Value):
    """What the correlograms say. In each matrix, ``[i, j]`` is the synapse from j to i.

    Attributes
    ----------
    log_odds, log_prior
        Of a synapse against none, with the data and without.
    peak, peak_error, delay, transmission
        If there is one: the log of the factor on the target's rate and its standard error, the
        seconds until that has half risen, and the extra spikes for each of the source.
    artefact, clear
        The pair's place in ``CENTRES`` if it has an artefact, or 0; and whether the lags outside it
        are enough to show the synapse.
    excitatory
        The chance that each unit is excitatory.
    ends, curves, log_gains
        For the likelier synapses: the source and the target, and the effect at each lag from 0 on
        Anscombe's scale and on the log of the rate, each multiplied by its probability.
    patterns, prior
        What was learned of the network.
    """

    log_odds: Array
    log_prior: float
    peak: Array
    peak_error: Array
    delay: Array
    transmission: Array
    artefact: Array
    clear: Array
    excitatory: Array
    ends: Array
    curves: Array
    log_gains: Array
    patterns: Patterns
    prior: Prior


class _Parts(NamedTuple):
    """Some correlograms on Anscombe's scale, taken apart."""

    smooth: Array
    rest: Array  # Whatever is neither a synapse nor an artefact.


def both_sides(curves: Array) -> Array:
    """Lay each pair's forward and backward curves on one axis of lags."""
    return np.concatenate([curves[..., 1, :0:-1], curves[..., 0, :]], axis=-1)


def _sides(values: Array) -> Array:
    """Cut correlograms into their forward and backward halves, each from lag 0."""
    reach = values.shape[1] // 2
    return np.stack([values[:, reach:], values[:, reach::-1]], axis=1)


def _taken_apart(values: Array, evidence: Evidence, bank: Bank) -> _Parts:
    rest = values - both_sides(evidence.curves * evidence.proba[..., None])
    rest -= evidence.heights[:, _ARTEFACTS] @ bank.centres[_ARTEFACTS]
    synchrony = evidence.heights[:, ~_ARTEFACTS] @ bank.centres[~_ARTEFACTS]
    return _Parts(bank.smoothed(rest - synchrony, evidence.kinds) + synchrony, rest)


class _Network:
    """The correlograms of all the pairs, and the present state of their explanation."""

    def __init__(
        self, spikes: SpikeBins, max_delay: float, n_jobs: int | None, verbose: bool
    ) -> None:
        self.grid, self.n_jobs, self.verbose = (spikes.width, max_delay), n_jobs, verbose
        self.counted = Correlograms.of(spikes, reach_for(*self.grid), n_jobs, verbose)
        counts = self.counted.between(*self.counted.pairs.T).astype(np.float32)
        self.means, self.raw = counts.mean(axis=1, dtype=float), stabilised(counts)
        self.values, self.smooth = self.raw, np.empty_like(self.raw)
        # The same pairs are drawn in every fit, so that it repeats.
        self.shuffled = np.random.default_rng(0).permutation(len(counts))
        self.bank = Bank(*self.grid, Patterns.none())
        self.prior = Prior.initial(self.bank)
        self.learn_patterns(self.raw[pairs := self.shuffled[: 4 * _SAMPLE]], pairs)

    def learn_patterns(self, values: Array, pairs: Array) -> None:
        self.bank = Bank(*self.grid, Patterns.learned(values, self.means[pairs], self.bank.step))
        self.prior = self.prior.with_kinds_of(self.bank)

    def weigh_all(self, depth: float) -> None:
        data = self.values, self.means, self.bank, self.prior
        self.evidence, _ = weigh(*data, None, self.n_jobs, self.verbose, depth)
        for rows in row_chunks(*self.values.shape):
            self.smooth[rows] = _taken_apart(
                self.values[rows], self.evidence.of(rows), self.bank
            ).smooth

    def sample(self) -> tuple[Array, Array]:
        """Return the pairs to learn from, and how many each stands for."""
        if len(self.shuffled) <= 2 * _SAMPLE:
            return self.shuffled, np.ones(len(self.shuffled))
        promising = self.evidence.proba.max(axis=1)[self.shuffled] > 0.1
        groups = [self.shuffled[promising], self.shuffled[~promising]]
        weights = [np.full(min(len(g), _SAMPLE), max(len(g) / _SAMPLE, 1)) for g in groups]
        return np.concatenate([group[:_SAMPLE] for group in groups]), np.concatenate(weights)

    def learn(self, pairs: Array, importance: Array, thoroughly: bool) -> None:
        """Take a step of EM on the prior; if ``thoroughly``, on the patterns and the paths too."""
        values, means = self.values[pairs], self.means[pairs]
        evidence, tally = weigh(values, means, self.bank, self.prior, importance, self.n_jobs)
        kinds = np.zeros((N_LEVELS, self.bank.n_kinds))
        np.add.at(kinds, count_level(means), importance[:, None] * evidence.kinds)
        n_synapses = importance @ evidence.proba_by_sign.sum(axis=1)
        counts = tally, n_synapses, importance @ evidence.centres, kinds
        self.prior = Prior.learned(self.bank, *counts)
        if not thoroughly:
            return
        self.smooth[pairs], rest = _taken_apart(values, evidence, self.bank)
        self.evidence.log_odds[pairs], self.evidence.curves[pairs] = (
            evidence.log_odds,
            evidence.curves,
        )
        self.take_off_paths()
        # Patterns must come from a fair draw of the pairs, less those with a clear synapse.
        fair = np.random.default_rng(0).random(len(pairs)) < importance / importance.max()
        fair &= evidence.proba.max(axis=1) < 0.9
        self.learn_patterns((rest + self.values[pairs] - values)[fair], pairs[fair])

    def take_off_paths(self) -> None:
        """Take from each correlogram what the synapses found so far put there indirectly."""
        proba = self.evidence.proba
        pairs, sides = np.nonzero(proba > 0.5)
        smooth = _sides(self.smooth[pairs])[np.arange(len(pairs)), sides]
        curves = self.evidence.curves[pairs, sides] * proba[pairs, sides, None]
        ends = (
            self.counted.pairs[pairs, sides],
            self.counted.pairs[pairs, 1 - sides],
        )
        extra = from_anscombe(smooth + curves) - from_anscombe(smooth)
        level = from_anscombe(self.smooth)
        with_paths = np.maximum(level + indirect_counts(self.counted, *ends, extra), 0)
        self.values = self.raw - (anscombe(with_paths) - anscombe(level))

    def matrix(self, values: Array, diagonal: float = 0) -> Array:
        """Lay out values for each pair and direction by target and source."""
        shape = self.counted.after.shape[:2] + values.shape[2:]
        matrix, (first, second) = (
            np.full(shape, diagonal, values.dtype),
            self.counted.pairs.T,
        )
        matrix[second, first], matrix[first, second] = values[:, 0], values[:, 1]
        return matrix

    def effects(self, rows: slice | Array) -> tuple[Array, Array, Array]:
        """Return synapses' log gain and extra counts at each lag, and the error of the peak."""
        curves, smooth = self.evidence.curves[rows], _sides(self.smooth[rows])
        without, with_it = from_anscombe(smooth), from_anscombe(smooth + curves)
        floor = 0.02 + self.means[rows, None, None] / 20
        errors = []
        for side in 0, 1:
            size = np.abs(curves[:, side]).max(axis=1, keepdims=True) + 1e-30
            shape = np.pad(curves[:, side] / size, ((0, 0), (self.bank.reach, 0)))
            norm = (shape * (shape - self.bank.smoothed(shape, self.evidence.kinds[rows]))).sum(1)
            rate = np.take_along_axis(
                with_it[:, side], np.abs(shape).argmax(1)[:, None] - self.bank.reach, 1
            )
            errors.append(np.maximum(norm * (rate[:, 0] + 0.375), 1e-4) ** -0.5)
        return np.log((with_it + floor) / (without + floor)), with_it - without, np.stack(errors, 1)


@single_blas_thread()
def infer(spikes: SpikeBins, max_delay: float, n_jobs: int | None, verbose: bool) -> Synapses:
    """Find the synapses among two or more units."""
    n_bytes = spikes.n_units**2 * (40 * reach_for(spikes.width, max_delay) + 1000)
    work = f"Weighing the correlograms of {spikes.n_units:,} units"
    require_memory(
        n_bytes + 30 * spikes.counts.sum(), work, "Use fewer units, or a shorter max_delay=."
    )
    network = _Network(spikes, max_delay, n_jobs, verbose)
    network.weigh_all(depth=1.0)
    sample = network.sample()
    for number in range(_ROUNDS):
        network.learn(*sample, thoroughly=number % 2 == 0)
    network.weigh_all(depth=4.0)
    return _summary(network)


def _artefacts(network: _Network) -> tuple[Array, Array]:
    """Return each pair's artefact or 0, and whether each direction's evidence lies clear of it."""
    evidence, bank = network.evidence, network.bank
    chances = evidence.centres * _ARTEFACTS
    artefact = np.where(chances.sum(axis=1) > 0.5, chances.argmax(axis=1), 0)
    # The gap between two fast synapses fits a hole too, but it is no lower than the rest.
    near = network.raw[:, bank.reach - 2 : bank.reach + 3] - anscombe(network.means)[:, None]
    shallow = (_SIGNS[artefact] < 0) & (near.min(axis=1) > -1.5)
    artefact[shallow] = np.where(near[shallow, 2] > 2 * _CLEAR, _DUPLICATES, 0)
    # A rough background can swallow a hole, but no biology empties the lags on both sides of zero.
    middle = from_anscombe(network.raw[:, bank.reach - 1 : bank.reach + 2]).mean(axis=1)
    artefact[(artefact == 0) & (middle < (network.means - 3) / 5)] = _PLAIN_HOLE
    pairs, clear = np.flatnonzero(artefact), np.ones((len(artefact), 2), bool)
    radii = np.array([centre.radius for centre in CENTRES])[artefact[pairs], None, None] / 1000
    curves = evidence.curves[pairs] * (np.arange(bank.reach + 1) * bank.width >= radii + bank.width)
    rest = _sides(network.values[pairs] - network.smooth[pairs])
    shown = (rest * curves).sum(axis=2) > _CLEAR * np.linalg.norm(curves, axis=2)
    # An artefact is the same on both sides of zero, and so is whatever of it the bank cannot fit.
    mirrored = shown.all(axis=1) & (curves.sum(axis=2).prod(axis=1) > 0)
    mirrored &= np.abs(np.diff(evidence.delays[pairs])[:, 0]) <= 2 * bank.width
    clear[pairs] = shown & ~(mirrored & (evidence.proba[pairs].min(axis=1) > 0.5))[:, None]
    return artefact, clear


def _summary(network: _Network) -> Synapses:
    evidence, bank, counted = (
        network.evidence,
        network.bank,
        network.counted,
    )
    peak, error, extra = np.empty((3, len(network.means), 2))
    for rows in row_chunks(*network.values.shape):
        gains, counts, error[rows] = network.effects(rows)
        highest = np.abs(gains).argmax(axis=2, keepdims=True)
        peak[rows], extra[rows] = np.take_along_axis(gains, highest, 2)[..., 0], counts.sum(axis=2)

    artefact, clear = _artefacts(network)
    silent, shares = network.means[:, None, None] == 0, network.prior.shares
    by_sign = np.where(silent, np.log(shares / (1 - shares.sum())), evidence.log_odds)
    by_sign, shares = with_settled_shares(by_sign, shares)
    by_sign, excitatory = with_dale(network.matrix(by_sign, -700), shares)
    proba, share = presence(by_sign), shares.sum()
    targets, sources = np.nonzero(proba > _CANDIDATE)
    at = counted.indices[sources, targets], (sources > targets).astype(int)
    weights = proba[targets, sources, None]
    return Synapses(
        np.logaddexp(by_sign[..., 0], by_sign[..., 1]),
        float(np.log(share / (1 - share))),
        network.matrix(peak),
        network.matrix(error),
        network.matrix(evidence.delays),
        network.matrix(extra) / np.maximum(counted.n_spikes, 1),
        network.matrix(np.c_[artefact, artefact].astype(np.int8)),
        network.matrix(clear),
        excitatory,
        np.column_stack([sources, targets]),
        (evidence.curves[at] * weights).astype(np.float32),
        (network.effects(at[0])[0][np.arange(len(sources)), at[1]] * weights).astype(np.float32),
        bank.patterns,
        network.prior,
    )


def explain(
    found: Synapses, spikes: SpikeBins, max_delay: float, sources: Array, targets: Array
) -> tuple[Array, Array, Array]:
    """Return some correlograms, their backgrounds, and those with the fitted synapses added."""
    bank = Bank(spikes.width, max_delay, found.patterns)
    counts = Correlograms.of_pairs(spikes, bank.reach, sources, targets)
    known = dict(zip(map(tuple, found.ends.tolist()), found.curves, strict=True))
    none, pairs = np.zeros(bank.reach + 1), zip(sources.tolist(), targets.tolist(), strict=True)
    synapses = both_sides(np.array([[known.get(p, none), known.get(p[::-1], none)] for p in pairs]))
    rest = anscombe(counts) - synapses
    evidence, _ = weigh(rest, counts.mean(axis=1), bank, found.prior.without_synapses())
    centre = evidence.heights @ bank.centres
    background = bank.smoothed(rest - centre, evidence.kinds) + centre
    # The mean of a root is below the root of the mean, which shows at low counts.
    curves = [from_anscombe(values) for values in (background, background + synapses)]
    factor = counts.sum(axis=1, keepdims=True) / np.maximum(
        curves[1].sum(axis=1, keepdims=True), 1e-9
    )
    return counts, curves[0] * factor, curves[1] * factor
