"""The synapses of a whole network: count, predict, learn the prior, and weigh every pair."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from kiest.data.spikes.bins import SpikeBins
from kiest.data.spikes.unit_facts import NEIGHBOURS_WITHIN
from kiest.runtime.memory import require_memory
from kiest.runtime.state import Value
from kiest.runtime.types import Array
from kiest.runtime.workers import single_blas_thread
from kiest.solvers.synapses.cell_types import IMPOSSIBLE, with_dale
from kiest.solvers.synapses.correlograms import Correlograms
from kiest.solvers.synapses.network_prior import (
    FAR_APART,
    NEIGHBOURS,
    SAME_PLACE,
    UNKNOWN_DISTANCE,
    default_prior,
    with_settled_shares,
)
from kiest.solvers.synapses.pairs import Autocorrelograms, Pairs, weigh
from kiest.solvers.synapses.prediction import ENTRIES_IN_A_BAND, predict
from kiest.solvers.synapses.shapes import BUMP, HAS_PART, make_library
from kiest.solvers.synapses.spectra import FEWEST_TRIALS, Spectra
from kiest.solvers.synapses.verdicts import (
    ARTEFACTS,
    DUPLICATES,
    INDIRECT,
    name_verdicts,
)
from kiest.solvers.synapses.weighing import SAMPLED_PAIRS, Weighed, weigh_network

# The prediction looks at lags up to so many milliseconds. A longer window would see slower drives,
# but its spectra would be noisier.
_PREDICTION_REACH = 120.0

_LEAST_KEPT = 0.02  # The curves of less likely synapses are not stored.
# The memory for each counted lag of each ordered pair, and the more that repeated trials take.
_BYTES_PER_LAG = 6
_BYTES_PER_LAG_FOR_TRIALS = 8
_BYTES_PER_SPIKE = 24
_BYTES_PER_SAMPLED_PAIR = 180_000
_BYTES_PER_ENTRY_OF_A_BAND = 10


class Assumptions(NamedTuple):
    """What the user has said of a network. Delays are in seconds.

    Attributes
    ----------
    positions
        The coordinates of each unit in micrometres, with NaN where they are not known.
    cell_types
        +1 for each excitatory unit, -1 for each inhibitory one, and otherwise 0.
    """

    min_delay: float
    max_delay: float
    positions: Array
    cell_types: Array


@dataclass(frozen=True, eq=False)
class SynapseFit(Value):
    """What the correlograms say. In each matrix, ``[i, j]`` is the synapse from j to i.

    Attributes
    ----------
    log_odds, log_prior
        The log odds of a synapse against every other explanation, with the data and without.
    peak, peak_error, delay, transmission
        If there is one: the log of the factor on the target's rate and its standard error, the
        seconds until that has half risen, and the extra spikes for each spike of the source.
    detectable
        About the smallest transmission that would have been found.
    verdict, artefact
        Places in ``VERDICTS`` and in ``ARTEFACTS``.
    excitatory
        The probability that each unit is excitatory.
    ends, log_gains
        For the likelier synapses: the source and the target, and the effect on the log of the rate
        at each lag from 0, multiplied by the synapse's probability.
    n_lookalikes
        The number of peaks that were put down to relays or to shared input, but that look like
        synapses.
    """

    log_odds: Array
    log_prior: float
    peak: Array
    peak_error: Array
    delay: Array
    transmission: Array
    detectable: Array
    verdict: Array
    artefact: Array
    excitatory: Array
    ends: Array
    log_gains: Array
    n_lookalikes: int


@single_blas_thread()
def infer(
    spikes: SpikeBins, assumptions: Assumptions, n_jobs: int | None, verbose: bool
) -> SynapseFit:
    """Find the synapses among two or more units. Those without a spike are left out."""
    library = make_library(spikes.width, assumptions.max_delay, assumptions.min_delay)
    reach = max(2 * library.reach, int(_PREDICTION_REACH / library.step))
    _check_memory(spikes, reach)
    active = np.flatnonzero(spikes.counts)
    active_spikes = spikes
    if len(active) < spikes.n_units:
        active_spikes = replace(spikes, trains=[spikes.trains[unit] for unit in active.tolist()])

    # Each of these is large, so it is dropped as soon as the next has been made from it.
    counted = Correlograms.of(active_spikes, reach, n_jobs, verbose)
    own = Autocorrelograms.of(counted, library)
    units = counted.pairs
    counts = counted.between(units[:, 0], units[:, 1], library.reach)
    spectra = Spectra.of(counted, active_spikes, library.reach, n_jobs)
    del counted
    distances = _distances(assumptions.positions[active], units)
    pairs = Pairs(units, counts, predict(spectra, n_jobs, verbose), distances)
    del spectra, counts
    weighed = weigh_network(pairs, own, library, assumptions.min_delay, n_jobs, verbose)
    del pairs
    return _gather(weighed, active[units], spikes.counts, assumptions)


def _check_memory(spikes: SpikeBins, reach: int) -> None:
    n_ordered_pairs = spikes.n_units**2
    has_trials = len(spikes.lengths) >= FEWEST_TRIALS
    n_bytes = (_BYTES_PER_LAG + has_trials * _BYTES_PER_LAG_FOR_TRIALS) * reach * n_ordered_pairs
    n_bytes += _BYTES_PER_SPIKE * spikes.counts.sum()
    n_bytes += max(
        _BYTES_PER_SAMPLED_PAIR * min(n_ordered_pairs // 2, SAMPLED_PAIRS),
        _BYTES_PER_ENTRY_OF_A_BAND * min(n_ordered_pairs // 2 * reach, ENTRIES_IN_A_BAND),
    )
    work = f"Weighing the correlograms of {spikes.n_units:,} units"
    require_memory(n_bytes, work, "Use fewer units, or a shorter max_delay=.")


def _distances(positions: Array, units: Array) -> Array:
    """Return the class of distance of each pair of ``units``."""
    distance = np.linalg.norm(positions[units[:, 0]] - positions[units[:, 1]], axis=1)
    conditions = [np.isnan(distance), distance == 0, distance <= NEIGHBOURS_WITHIN]
    return np.select(conditions, [UNKNOWN_DISTANCE, SAME_PLACE, NEIGHBOURS], FAR_APART)


def _gather(
    weighed: Weighed, units: Array, n_spikes: Array, assumptions: Assumptions
) -> SynapseFit:
    """Lay the summaries of the pairs out by target and source, and apply Dale's law."""
    summary = weighed.summary
    n_units = len(n_spikes)
    first, second = units.T

    def matrix(values: Array, elsewhere: float | Array = 0) -> Array:
        laid_out = np.full((n_units, n_units, *values.shape[2:]), elsewhere, values.dtype)
        laid_out[second, first] = values[:, 0]
        laid_out[first, second] = values[:, -1]
        return laid_out

    settled_odds, shares = with_settled_shares(summary.log_odds, weighed.prior.shares)
    # A pair with a silent unit keeps the prior.
    by_sign = matrix(settled_odds, np.log(shares / (1 - shares.sum())))
    by_sign[np.diag_indices(n_units)] = IMPOSSIBLE
    proba_of_any_sign = special.expit(np.logaddexp(by_sign[..., 0], by_sign[..., 1]))
    by_sign, excitatory = with_dale(by_sign, shares, assumptions.cell_types)
    log_odds = np.logaddexp(by_sign[..., 0], by_sign[..., 1])
    proba = special.expit(log_odds)

    rivals = matrix(summary.rivals)
    # An effect whose sign its source cannot have must pass through another cell.
    rivals[..., INDIRECT] += np.maximum(proba_of_any_sign - proba, 0)
    predicted_lag = matrix(np.outer(summary.predicted_lag, [1, -1]), np.nan)
    has_hole = matrix(summary.has_hole[:, None]) > 0.5
    is_artefact = [has_hole, rivals[..., DUPLICATES] > 0.5]
    artefact = np.select(is_artefact, [ARTEFACTS.index("hole"), ARTEFACTS.index("duplicates")])

    ends = np.stack([units, units[:, ::-1]], axis=1)[weighed.searched]
    proba_of_ends = proba[ends[..., 1], ends[..., 0]]
    is_kept = proba_of_ends > _LEAST_KEPT
    log_gains = weighed.log_gains[is_kept] * proba_of_ends[is_kept, None].astype(np.float32)
    log_gains[:, 0] = 0  # The model that scores and simulates cannot act within one bin.
    n_source_spikes = np.maximum(n_spikes, 1)
    transmission = matrix(summary.extra_spikes) / n_source_spikes
    detectable = matrix(summary.detectable_spikes, np.inf) / n_source_spikes
    detectable = np.minimum(detectable, np.where(log_odds > 0, np.abs(transmission), 1))
    return SynapseFit(
        log_odds=log_odds,
        log_prior=float(special.logit(shares.sum())),
        peak=matrix(summary.peak),
        peak_error=matrix(summary.peak_error, 1),
        delay=matrix(summary.delay),
        transmission=transmission,
        detectable=detectable,
        verdict=name_verdicts(log_odds > 0, rivals, predicted_lag),
        artefact=artefact.astype(np.int8),
        excitatory=excitatory,
        ends=ends[is_kept],
        log_gains=log_gains,
        n_lookalikes=int(np.count_nonzero(summary.lookalike > 0.5)),
    )


@single_blas_thread()
def fit_backgrounds(
    found: SynapseFit, spikes: SpikeBins, max_delay: float, sources: Array, targets: Array
) -> tuple[Array, Array, Array]:
    """Return some correlograms, their backgrounds, and those with the synapses that were found.

    The background holds every rival, and is fitted with the synapses held as they are.
    """
    library = make_library(spikes.width, max_delay, max_delay)
    reach = library.reach
    involved, units = np.unique([sources, targets], return_inverse=True)
    units = units.reshape(2, -1).T
    trains = [spikes.trains[unit] for unit in involved]
    counted = Correlograms.of(replace(spikes, trains=trains), 2 * reach)
    counts = counted.between(units[:, 0], units[:, 1], reach).astype(np.int64)

    curves = dict(zip(map(tuple, found.ends.tolist()), found.log_gains, strict=True))
    log_gains = np.zeros(counts.shape)
    for row, pair in zip(
        log_gains, zip(sources.tolist(), targets.tolist(), strict=True), strict=True
    ):
        for side in 1, -1:
            curve = curves.get(pair[::side], np.zeros(0))[: reach + 1]
            row[reach::side][: len(curve)] += curve

    prior = default_prior(library)
    has_synapse = HAS_PART[:, :BUMP].any(axis=1)
    prior = replace(prior, log_explanations=np.where(has_synapse, -np.inf, prior.log_explanations))
    pairs = Pairs(units, counts, np.zeros(counts.shape), np.full(len(units), UNKNOWN_DISTANCE))
    own = Autocorrelograms.of(counted, library)
    fitted = weigh(pairs, own, library, prior, known_log_gains=log_gains).best_rates
    return counts, fitted * np.exp(-log_gains), fitted
