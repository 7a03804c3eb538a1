"""The transmission of the same synapses in two conditions."""

from dataclasses import replace

import numpy as np

from kiest.data.spike_bins import SpikeBins
from kiest.data.unit_labels import natural_order
from kiest.estimators.edges import EdgeQuery, Edges
from kiest.estimators.synaptic import SynapticIsing
from kiest.inspection.jackknife import FEWEST_TRIALS, MOST_PARTS, Estimates, merged
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.solvers.synapses.network import fit_backgrounds

# Each condition's background is measured within this many seconds on either side of a synapse's
# effect. A wider window is less noisy, but follows a change in the background's shape less well.
_FLANK = 0.012
# A synapse's effect reaches as far as it has at least this share of its peak.
_SHARE_OF_PEAK = 0.1
# With fewer coincidences in a condition, leaving parts out says little about their spread.
_FEWEST_COINCIDENCES = 100
# A typical synapse passes on a few of so many spikes, so with fewer even its loss would not show.
_FEWEST_SPIKES = 100


def compare_transmissions(
    estimator: SynapticIsing, data: list[object], paired: bool, fdr: float
) -> tuple[Edges, str, list[tuple[Estimates, Estimates]]]:
    """Return the synapses of the pooled data, what the parts are made of, and two measures.

    The first measure is the transmission, and the second is that divided by the target's rate.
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
    weights = np.empty((0, 1))
    if is_found.any():
        curves = fit_backgrounds(
            fitted.synapses_, pooled, fitted.max_delay_, edges.source, edges.target
        )
        weights = np.array(
            [_lag_weights(*pair, pooled.width) for pair in zip(*curves[1:], strict=True)]
        )
    else:
        warn("no synapses", "No synapse was found in the pooled data, so none can be compared.")
    _warn_of_few_spikes(conditions, edges)
    first, second = (_estimate(spikes, edges, weights, n_parts, by_trials) for spikes in conditions)
    # A unit that never fired is given half a spike, which keeps the ratio finite.
    rates = [np.maximum(spikes.counts, 0.5) / spikes.lengths.sum() for spikes in conditions]
    edges = replace(edges, columns={"target_rate_ratio": (rates[1] / rates[0])[edges.target]})
    return edges, "trials" if by_trials else "blocks", list(zip(first, second, strict=True))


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
    return replace(first, trains=trains, spans=np.vstack([first.spans, second.spans + shift]))


def _lag_weights(background: Array, fitted: Array, bin_width: float) -> Array:
    """Return the weights by which a correlogram's counts add up to the synapse's extra spikes.

    Near the synapse, counts = a · effect + (b + c · lag) · background + d · reverse effect, with
    the shapes of the pooled fit. The effect sums to 1, and the weights are those of least squares
    for a.
    """
    lags = np.arange(len(fitted)) - len(fitted) // 2
    excess = fitted - background
    effect = excess * (lags > 0)
    if not effect.sum():
        return np.zeros(len(lags))
    strong_lags = lags[np.abs(effect) >= _SHARE_OF_PEAK * np.abs(effect).max()]
    flank = max(_FLANK / bin_width, 2)
    is_near = (lags >= strong_lags.min() - flank) & (lags <= strong_lags.max() + flank)
    # Lag 0 is left out, since synchrony and the faults of sorting may change it alone.
    root_precision = (is_near & (lags != 0)) / np.sqrt(np.maximum(fitted, 1))
    shapes = [effect / effect.sum(), background, lags * background, excess * (lags < 0)]
    design = np.column_stack(shapes) * root_precision[:, None]
    sizes = np.linalg.norm(design, axis=0) + 1e-300
    weights: Array = np.linalg.pinv(design / sizes)[0] / sizes[0] * root_precision
    return weights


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
    spikes: SpikeBins, edges: Edges, weights: Array, n_parts: int, by_trials: bool
) -> tuple[Estimates, Estimates]:
    """Return the transmissions in one condition, and those divided by the target's rate."""
    reach = weights.shape[1] // 2
    n_edges = len(weights)
    extra, n_source, n_target = np.zeros((3, n_parts, n_edges))
    poisson_variance, n_coincidences = np.zeros((2, n_edges))
    for edge, (source, target) in enumerate(zip(edges.source, edges.target, strict=True)):
        source_bins = spikes.trains[source]
        target_bins = spikes.trains[target]
        which, lags = _coincidences(source_bins, target_bins, reach)
        values = weights[edge, lags + reach]
        parts = _parts_of(spikes, source_bins, n_parts, by_trials)
        extra[:, edge] = np.bincount(parts[which], values, n_parts)
        n_source[:, edge] = np.bincount(parts, minlength=n_parts)
        target_parts = _parts_of(spikes, target_bins, n_parts, by_trials)
        n_target[:, edge] = np.bincount(target_parts, minlength=n_parts)
        # One coincidence is added, so that a count of zero does not look exact.
        poisson_variance[edge] = (values**2).sum() + (weights[edge] ** 2).max()
        n_coincidences[edge] = np.count_nonzero(values > 0)

    durations: Array = np.ones(n_parts)
    if by_trials:
        durations = np.bincount(merged(np.arange(len(spikes.spans)), n_parts), spikes.lengths)
    durations = durations[:, None] * spikes.lengths.sum() / durations.sum()

    def totals(by_part: Array) -> Array:
        """Return the total of all the parts, and below it the total without each."""
        total = by_part.sum(axis=0)
        return np.vstack([total, total - by_part])

    per_source_spike = 1 / np.maximum(totals(n_source), 1)
    per_target_rate = totals(durations) / np.maximum(totals(n_target), 1)
    is_silent = (n_source.sum(axis=0) == 0) | (n_target.sum(axis=0) == 0)

    def estimates(scale: Array) -> Estimates:
        values = totals(extra) * scale
        least_error = np.where(is_silent, np.inf, np.sqrt(poisson_variance) * scale[0])
        too_few = n_coincidences < _FEWEST_COINCIDENCES
        return Estimates(values[0], values[1:], least_error, too_few, too_few)

    return estimates(per_source_spike), estimates(per_source_spike * per_target_rate)


def _coincidences(source_bins: Array, target_bins: Array, reach: int) -> tuple[Array, Array]:
    """List the pairs of spikes within ``reach`` bins: which of the source's, and the lag."""
    firsts = np.searchsorted(target_bins, source_bins - reach)
    counts = np.searchsorted(target_bins, source_bins + reach, side="right") - firsts
    which = np.repeat(np.arange(len(source_bins)), counts)
    n_earlier = np.arange(len(which)) - np.repeat(np.cumsum(counts) - counts, counts)
    return which, target_bins[firsts[which] + n_earlier] - source_bins[which]
