"""The transmission of the same synapses in two conditions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kiest.data.spike_bins import SpikeBins
from kiest.data.unit_labels import natural_order
from kiest.estimators.edges import EdgeQuery, Edges
from kiest.estimators.synaptic import SynapticIsing
from kiest.inspection.jackknife import FEWEST_TRIALS, MOST_PARTS, Estimates, merged
from kiest.inspection.modulation.synapses import fitted_synapses
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.solvers.modulation.transmissions import POWERS_OF_THE_RATE, Synapse, TransmissionEvidence

# With fewer coincidences in a condition, leaving parts out says little about their spread.
_FEWEST_COINCIDENCES = 100
# A typical synapse passes on a few of so many spikes, so with fewer even its loss would not show.
_FEWEST_SPIKES = 100


def compare_transmissions(
    estimator: SynapticIsing, data: list[object], paired: bool, fdr: float
) -> tuple[Edges, str, list[tuple[Estimates, Estimates]]]:
    """Return the synapses of the pooled data, what the parts are made of, and some measures.

    The first measure is the transmission, and the others divide it by powers of the target's rate.
    """
    estimator._check_parameters()
    conditions = _read_alike(estimator, data)
    n_trials = [len(spikes.spans) for spikes in conditions]
    by_trials = min(map(_effective_n_trials, conditions)) >= FEWEST_TRIALS
    if paired and not (by_trials and n_trials[0] == n_trials[1]):
        raise ValueError(
            f"paired=True needs as many trials in both conditions, and {FEWEST_TRIALS} or more; "
            f"got {n_trials[0]} and {n_trials[1]}."
        )
    n_parts = min(MOST_PARTS, *n_trials) if by_trials else MOST_PARTS

    pooled = _end_to_end(*conditions)
    fitted = estimator._refitted(pooled)
    tested = fitted._test_edges(pooled, EdgeQuery())
    is_found = (tested.columns["q_value"] <= fdr) & tested.eligible
    edges = Edges(tested.source[is_found], tested.target[is_found], {}, fitted.units_)
    if not is_found.any():
        warn("no synapses", "No synapse was found in the pooled data, so none can be compared.")
    _warn_of_few_spikes(conditions, edges)
    synapses = fitted_synapses(fitted, pooled, edges.source, edges.target)
    measures = _estimate(pooled, synapses, n_trials[0], n_parts, by_trials)
    # A unit that never fired is given half a spike, which keeps the ratio finite.
    rates = [np.maximum(spikes.counts, 0.5) / spikes.lengths.sum() for spikes in conditions]
    edges = replace(edges, columns={"target_rate_ratio": (rates[1] / rates[0])[edges.target]})
    return edges, "trials" if by_trials else "blocks", measures


def _warn_of_few_spikes(conditions: list[SpikeBins], edges: Edges) -> None:
    """Say when a large p-value would show only that a condition has too few spikes."""
    for ordinal, spikes in zip(("first", "second"), conditions, strict=True):
        n_spikes = np.minimum(spikes.counts[edges.source], spikes.counts[edges.target])
        n_synapses = np.count_nonzero(n_spikes < _FEWEST_SPIKES)
        if n_synapses:
            warn(
                f"few spikes in the {ordinal} condition",
                f"In the {ordinal} condition, {n_synapses} of the {len(n_spikes)} synapses have a "
                f"source or a target with fewer than {_FEWEST_SPIKES} spikes. A change in those "
                "is unlikely to show, so a large p-value does not mean that they stayed the same.",
            )


def _read_alike(estimator: SynapticIsing, data: list[object]) -> list[SpikeBins]:
    """Read both conditions in bins of one width, and with the same units."""
    reader = estimator._make_reader()
    conditions = [reader.for_fit(each, None, None) for each in data]
    if conditions[0].width != conditions[1].width:
        reader = replace(reader, bin_width=max(spikes.width for spikes in conditions))
        conditions = [reader.for_fit(each, None, None) for each in data]
    by_label = [
        dict(
            zip(range(each.n_units) if each.names is None else each.names, each.trains, strict=True)
        )
        for each in conditions
    ]
    if len(by_label[0].keys() & by_label[1].keys()) < 2:
        raise ValueError("The conditions must have the same units, under the same labels.")
    # A file of spike times does not list a unit that never fired.
    labels = [*by_label[0], *sorted(by_label[1].keys() - by_label[0].keys(), key=natural_order)]
    silent = np.empty(0, np.int64)
    return [
        replace(
            spikes,
            trains=[trains.get(label, silent) for label in labels],
            names=np.fromiter(labels, object),
            raster=None,
        )
        for spikes, trains in zip(conditions, by_label, strict=True)
    ]


def _effective_n_trials(spikes: SpikeBins) -> float:
    lengths = spikes.lengths.astype(float)
    return float(lengths.sum() ** 2 / (lengths**2).sum())


def _end_to_end(first: SpikeBins, second: SpikeBins) -> SpikeBins:
    """Put the second condition after the first. Its first trial brings the gap between them."""
    shift = first.spans[-1, 1]
    trains = [np.r_[one, two + shift] for one, two in zip(first.trains, second.trains, strict=True)]
    return replace(
        first, trains=trains, spans=np.vstack([first.spans, second.spans + shift]), origins=None
    )


def _parts_of(spikes: SpikeBins, bins: Array, n_parts: int, by_trials: bool) -> Array:
    """Return the part of the data in which each of some ``bins`` lies."""
    trials = np.searchsorted(spikes.spans[:, 0], bins, side="right") - 1
    if by_trials:
        return np.asarray(merged(np.arange(len(spikes.spans)), n_parts)[trials])
    time_before = np.r_[0, np.cumsum(spikes.lengths)]
    observed_time = time_before[trials] + bins - spikes.spans[trials, 0]
    parts: Array = observed_time * n_parts // time_before[-1]
    return parts


def _estimate(
    pooled: SpikeBins, synapses: list[Synapse], n_first: int, n_parts: int, by_trials: bool
) -> list[tuple[Estimates, Estimates]]:
    """Return both conditions' transmissions, over each power of the target's rate from 0 up."""
    halves = [replace(pooled, spans=spans) for spans in np.split(pooled.spans, [n_first])]

    def cells_at(bins: Array) -> Array:
        first, second = np.split(bins, np.searchsorted(bins, [pooled.spans[n_first, 0]]))
        parts = (
            _parts_of(*each, n_parts, by_trials)
            for each in zip(halves, (first, second), strict=True)
        )
        return np.concatenate([2 * part + level for level, part in enumerate(parts)])

    found = [
        TransmissionEvidence.of(each, cells_at(each.source), (n_parts, 2)) for each in synapses
    ]

    def stacked(of_one: Callable[[TransmissionEvidence], Array]) -> Array:
        """Return an array (2, n_parts, n_edges)."""
        return np.array([of_one(each) for each in found]).reshape(-1, n_parts, 2).T

    def totals(by_part: Array) -> Array:
        """Return the total of all the parts, and below it the total without each."""
        total = by_part.sum(axis=1, keepdims=True)
        return np.concatenate([total, total - by_part], axis=1)

    n_spikes, extra = stacked(lambda each: each.n_spikes), stacked(lambda each: each.extra)
    variance = stacked(lambda each: each.variance(each.extra.sum() / max(each.n_spikes.sum(), 1)))
    variance = variance.sum(axis=1)
    too_few = variance < _FEWEST_COINCIDENCES
    rates = totals(stacked(lambda each: each.n_spikes * each.rate)) / np.maximum(
        totals(n_spikes), 1
    )
    measures = []
    for power in POWERS_OF_THE_RATE:
        exposure = totals(n_spikes) * rates**power
        values = totals(extra) / np.where(exposure > 0, exposure, np.inf)
        with np.errstate(divide="ignore"):  # A condition without spikes says nothing.
            errors = np.sqrt(variance) / exposure[:, 0]
        first, second = (
            Estimates(values[k, 0], values[k, 1:], errors[k], too_few[k], too_few[k])
            for k in range(2)
        )
        measures.append((first, second))
    return measures
