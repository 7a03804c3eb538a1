"""The synapses of a whole network: count, predict, learn the prior, and weigh every pair."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.spatial.distance import pdist, squareform

from kiest.data.spike_bins import SpikeBins
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.progress import name_stage
from kiest.runtime.state import Value
from kiest.runtime.types import Array
from kiest.runtime.workers import map_threads, single_blas_thread
from kiest.solvers.synapses.cell_types import IMPOSSIBLE
from kiest.solvers.synapses.collisions import Collisions
from kiest.solvers.synapses.correlograms import Correlograms
from kiest.solvers.synapses.duplicates import SharedSpikes
from kiest.solvers.synapses.events import Witnesses
from kiest.solvers.synapses.faults import SortingFaults
from kiest.solvers.synapses.holes import Holes
from kiest.solvers.synapses.network_prior import (
    FAR_APART,
    NEIGHBOURS,
    SAME_PLACE,
    UNKNOWN_DISTANCE,
    default_prior,
)
from kiest.solvers.synapses.odds import Layout, Odds, core_rows
from kiest.solvers.synapses.pairs import Autocorrelograms, PackedPairs, Pairs
from kiest.solvers.synapses.prediction import bytes_of_a_band, predict
from kiest.solvers.synapses.review import review_peaks
from kiest.solvers.synapses.search import weigh
from kiest.solvers.synapses.shapes import BUMP, HAS_PART, make_library
from kiest.solvers.synapses.spectra import FEWEST_TRIALS, TRIALS_IN_A_GROUP, Spectra
from kiest.solvers.synapses.verdicts import (
    INDIRECT,
    NONE,
    SHARED_DRIVE,
    SYNAPSE,
    name_rivals,
)
from kiest.solvers.synapses.weighing import PAIRS_IN_A_SEARCH, SAMPLED_PAIRS, weigh_network
from kiest.validation.spikes.unit_facts import NEIGHBOURS_WITHIN

# The prediction looks at lags up to so many milliseconds. A longer window would see slower drives,
# but its spectra would be noisier.
_PREDICTION_REACH = 120.0

_LEAST_KEPT = 0.02  # The curves of less likely synapses are not stored.
# A count takes a byte. If chance gives a pair the first number, some count will need more, and each
# then takes the second number more while they are gathered.
_LARGE_COUNT = 150
_BYTES_PER_LARGE_COUNT = 2
_BYTES_PER_ORDERED_PAIR = 120  # For its summary, or for the lists that the bands share.
_BYTES_PER_SPIKE = 24
_BYTES_PER_SAMPLED_PAIR = 180_000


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
    transmission_error
        The standard error of the transmission, which is 1 if a unit is silent.
    shared_spikes
        The share of the smaller unit's spikes that the other has too, beyond chance.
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
    # A model file of version 5 lacks these, until its migration fills them in.
    transmission_error: Array = field(default_factory=partial(np.empty, (0, 0)))
    shared_spikes: Array = field(default_factory=partial(np.empty, (0, 0)))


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

    name_stage("Counting the correlograms")
    counted = Correlograms.of(active_spikes, reach, n_jobs, verbose)
    own = Autocorrelograms.of(counted, library)
    units = counted.pairs
    shared = SharedSpikes.of(counted, spikes.width)
    holes = Holes.of(counted, spikes.width, library.reach, n_jobs)
    name_stage("Predicting shared input")
    spectra = Spectra.of(counted, active_spikes, library.reach, n_jobs)
    prediction = predict(spectra, units[shared.is_copy], n_jobs, verbose)
    is_related = prediction.is_related
    distances = _distances(assumptions.positions[active])
    rows = np.arange(len(units))
    pairs = PackedPairs(counted, prediction, rows, units, distances, holes.split_radii)
    name_stage("Weighing the pairs")
    weighed = weigh_network(pairs, own, library, assumptions.min_delay, n_jobs, verbose)
    core = core_rows(weighed, units)
    of_core = weighed
    if len(core):
        of_core = weigh_network(
            pairs.subset(core), own, library, assumptions.min_delay, n_jobs, verbose
        )
        weighed = weighed.with_rows(core, of_core)
    summary = weighed.summary
    odds = Odds(summary.log_odds, weighed.shares, core, of_core.shares)

    witnesses = Witnesses(active_spikes, pairs, shared.is_ample, n_jobs)
    faults = SortingFaults.of(summary, shared, holes, witnesses, library)
    collisions = Collisions(pairs, faults.artefact > 0, own, 1000 * spikes.width)
    reviewed, event_rows = review_peaks(odds, weighed, collisions, witnesses)
    del counted, spectra, prediction, pairs, witnesses, collisions  # They hold most of the memory.
    reviewed[faults.merge != NONE] = IMPOSSIBLE
    odds = odds.after_review(reviewed, summary.rival_shares)
    layout = Layout(active[units], spikes.n_units)
    log_odds, against_dale, excitatory = odds.in_network(layout, assumptions.cell_types)

    summary.rivals[:, INDIRECT] += np.maximum(*layout.pairs(against_dale).T).clip(0)
    summary.rivals[event_rows, SHARED_DRIVE] = 1
    is_related[event_rows] = True
    synapses = sparse.csr_array(log_odds > 0)
    has_chain = layout.pairs((synapses @ synapses).toarray())
    rival = name_rivals(summary.rivals, summary.predicted_lag, has_chain, is_related)
    verdict = layout.matrix(np.where(faults.merge != NONE, faults.merge, rival))
    verdict[log_odds > 0] = SYNAPSE

    ends, log_gains = _likely_curves(active[weighed.ends(units)], weighed.log_gains, log_odds)
    n_source_spikes = np.maximum(spikes.counts, 1)
    transmission = layout.matrix(summary.extra_spikes) / n_source_spikes
    transmission_error = layout.matrix(summary.extra_error, np.inf) / n_source_spikes
    detectable = layout.matrix(summary.detectable_spikes, np.inf) / n_source_spikes
    return SynapseFit(
        log_odds=log_odds,
        log_prior=float(special.logit(odds.shares.sum())),
        peak=layout.matrix(summary.peak),
        peak_error=layout.matrix(summary.peak_error, 1),
        delay=layout.matrix(summary.delay),
        transmission=transmission,
        transmission_error=np.minimum(transmission_error, 1),
        shared_spikes=layout.matrix(shared.share),
        detectable=np.minimum(detectable, np.where(log_odds > 0, np.abs(transmission), 1)),
        verdict=verdict.astype(np.int8),
        artefact=layout.matrix(faults.artefact).astype(np.int8),
        excitatory=excitatory,
        ends=ends,
        log_gains=log_gains,
        n_lookalikes=int(np.count_nonzero(summary.lookalike > 0.5)),
    )


def _check_memory(spikes: SpikeBins, reach: int) -> None:
    n_ordered_pairs = spikes.n_units**2
    has_trials = len(spikes.lengths) >= FEWEST_TRIALS
    n_bytes = _BYTES_PER_ORDERED_PAIR * n_ordered_pairs
    counts = np.sort(spikes.counts)
    for n_overlaid in (1, TRIALS_IN_A_GROUP)[: 1 + has_trials]:
        enough = _LARGE_COUNT * spikes.lengths.sum() / n_overlaid / np.maximum(counts, 1)
        n_large = n_ordered_pairs - counts.searchsorted(enough).sum()
        n_bytes += reach * (n_ordered_pairs + _BYTES_PER_LARGE_COUNT * n_large)
    n_bytes += _BYTES_PER_SPIKE * spikes.counts.sum()
    n_bytes += max(
        _BYTES_PER_SAMPLED_PAIR * min(n_ordered_pairs // 2, SAMPLED_PAIRS),
        bytes_of_a_band(spikes.n_units, has_trials),
    )
    work = f"Weighing the correlograms of {spikes.n_units:,} units"
    require_memory(n_bytes, work, "Use fewer units, or a shorter max_delay=.")


def _distances(positions: Array) -> Array:
    """Return the class of distance of each pair."""
    distance = pdist(positions)
    conditions = [np.isnan(distance), distance == 0, distance <= NEIGHBOURS_WITHIN]
    return np.select(conditions, [UNKNOWN_DISTANCE, SAME_PLACE, NEIGHBOURS], FAR_APART)


def _likely_curves(ends: Array, log_gains: Array, log_odds: Array) -> tuple[Array, Array]:
    """Return ``SynapseFit.ends`` and ``log_gains``, from those of all the searched pairs."""
    proba = special.expit(log_odds[ends[..., 1], ends[..., 0]])
    is_kept = proba > _LEAST_KEPT
    curves = log_gains[is_kept] * proba[is_kept, None].astype(np.float32)
    curves[:, 0] = 0  # The model that scores and simulates cannot act within one bin.
    return ends[is_kept], curves


@single_blas_thread()
def fit_backgrounds(
    found: SynapseFit,
    spikes: SpikeBins,
    max_delay: float,
    sources: Array,
    targets: Array,
    n_jobs: int | None = None,
) -> tuple[Array, Array, Array]:
    """Return some correlograms, their backgrounds, and those with the synapses that were found.

    The background holds every rival, and is fitted with the synapses held as they are.
    """
    library = make_library(spikes.width, max_delay, max_delay)
    reach = library.reach
    involved, units = np.unique([sources, targets], return_inverse=True)
    units = units.reshape(2, -1).T
    trains = [spikes.trains[unit] for unit in involved]
    counted = Correlograms.of(replace(spikes, trains=trains), 2 * reach, n_jobs)
    counts = counted.between(units, reach).astype(np.int64)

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
    holes = Holes.of(counted, spikes.width, reach, n_jobs)
    split_radii = squareform(holes.split_radii)[units[:, 0], units[:, 1]]
    distances = np.full(len(units), UNKNOWN_DISTANCE)
    pairs = Pairs(units, counts, np.zeros(counts.shape), distances, split_radii)
    own = Autocorrelograms.of(counted, library)

    def fit(rows: slice) -> Array:
        return weigh(pairs[rows], own, library, prior, known_log_gains=log_gains[rows]).best_rates

    fitted = np.concatenate(
        map_threads(fit, list(row_chunks(len(units), 1, PAIRS_IN_A_SEARCH)), n_jobs)
    )
    return counts, fitted * np.exp(-log_gains), fitted
