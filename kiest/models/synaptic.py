"""The kinetic Ising model on fine bins, whose field is a sum over recent spikes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from kiest.data.sorted_bins import count_recent
from kiest.data.spike_bins import SpikeBins
from kiest.models.simulation_input import NO_INPUT, SimulationInput, require_simulation_memory
from kiest.models.synaptic_kernels import CurvesBySource, add_spikes, run_synaptic
from kiest.models.tally import Tally, log_proba
from kiest.models.terms import Terms
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array

# With bins wider than this, in seconds, windows keep the number of bins that they have at it.
_MAX_WIDTH_FOR_WINDOWS = 0.005
# An edge that is a whole number of bins, apart from rounding errors, must not be rounded up.
_EDGE_TOLERANCE = 1e-6
# A score computes the fields of about this many entries at a time.
_CHUNK_ENTRIES = 2**20
# The memory to allow for each predicted probability, with the fields that it is made from.
_BYTES_PER_PREDICTION = 20
# A burn-in lasts this many times as long as a spike acts.
_BURN_IN_MEMORIES = 10


def window_edges(seconds: Sequence[float], width: float) -> Array:
    """Return the lags, in bins, between which spikes are counted together."""
    lags = np.array(seconds) / min(width, _MAX_WIDTH_FOR_WINDOWS)
    return np.unique(np.ceil(lags - _EDGE_TOLERANCE).astype(np.int64))


@dataclass(frozen=True, eq=False, kw_only=True)
class SynapticTerms(Terms):
    """H_i = intercept_i + Σ_spikes curve(lag) + Σ_w population[i, w] log(1 + K_w).

    The inherited ``couplings`` are only a summary of the synapses, and do not enter the field.

    Attributes
    ----------
    ends : (n_curves, 2)
        The source and the target of each curve. They are the same for a unit's own history.
    curves : (n_curves, n_lags)
        What a spike of the source adds to the target's field, at each lag in bins.
    population : (n_units, n_windows)
        The weights of the population's recent activity.
    windows : (n_windows + 1,)
        K_w counts the spikes of all units at lags above ``windows[w]``, up to ``windows[w + 1]``.
    fullest : (n_windows,)
        The cap on each K_w.
    """

    ends: Array
    curves: Array
    population: Array
    windows: Array
    fullest: Array

    @staticmethod
    def mean(fits: Sequence[Terms], sparse: bool = False) -> "SynapticTerms":
        """Average several fits. The result has the curves of them all, each scaled down."""
        synaptic_fits = [fit for fit in fits if isinstance(fit, SynapticTerms)]
        assert len(synaptic_fits) == len(fits)
        means = {}
        for name in ("couplings", "intercept", "population", "fullest"):
            means[name] = np.asarray(sum(getattr(fit, name) for fit in fits) / len(fits))
        ends = np.vstack([fit.ends for fit in synaptic_fits])
        curves = np.vstack([fit.curves for fit in synaptic_fits]) / len(fits)
        return replace(synaptic_fits[0], ends=ends, curves=curves, **means)


@dataclass(frozen=True)
class SynapticModel:
    """Each unit fires in a bin with P = exp(H) / 2 cosh H. No spike comes before a trial."""

    terms: SynapticTerms

    @property
    def memory(self) -> int:
        """The most bins for which a spike acts."""
        return int(max(self.terms.curves.shape[1] - 1, self.terms.windows[-1]))

    @cached_property
    def _outgoing(self) -> CurvesBySource:
        order = np.argsort(self.terms.ends[:, 0], kind="stable")
        sources, targets = self.terms.ends[order].T
        curves = self.terms.curves[order]
        n_units = len(self.terms.intercept)
        starts = np.searchsorted(sources, np.arange(n_units + 1))

        is_nonzero = curves != 0
        first_lags = is_nonzero.argmax(axis=1)
        stop_lags = curves.shape[1] - is_nonzero[:, ::-1].argmax(axis=1)
        lag_ranges = np.column_stack([first_lags, stop_lags])
        return starts, targets.copy(), lag_ranges, curves.astype(np.float32)

    def fields(self, spikes: SpikeBins, bins: Array) -> Array:
        """Return H in some sorted bins, with the shape (n_units, n_bins)."""
        terms = self.terms
        times, units = _spikes_between(spikes, bins[0] - self.memory, bins[-1])
        counts = count_recent(times, bins, terms.windows)
        log_counts = np.log1p(np.minimum(counts, terms.fullest[:, None]))
        fields: Array = terms.population @ log_counts + terms.intercept[:, None]
        fields = fields.astype(np.float32)
        add_spikes(times, units, bins, self._outgoing, fields)
        return fields

    def tally(self, spikes: SpikeBins) -> Tally:
        """Sum the log-likelihood of each unit in each bin but the first of a trial."""
        weights = spikes.bin_weights()
        total = np.zeros(spikes.n_units)
        quiet_weight = weights.total
        for bins in self._bins_near_spikes(spikes):
            bin_weights = weights.at(bins)
            total += log_proba(self._margins(spikes, bins)) @ bin_weights
            quiet_weight -= bin_weights.sum()
        # In all the other bins, every unit is silent and its field is the intercept.
        total += quiet_weight * log_proba(-self.terms.intercept)

        active = [weights.at(train[spikes.is_predicted(train)]).sum() for train in spikes.trains]
        return Tally(total, np.full(spikes.n_units, weights.total), np.array(active))

    def next_step_proba(self, spikes: SpikeBins) -> Array:
        """Return the probability that each unit fires in the bin after each bin."""
        n_bins = int(spikes.lengths.sum())
        n_bytes = _BYTES_PER_PREDICTION * n_bins * spikes.n_units
        require_memory(n_bytes, f"An array of shape {(n_bins, spikes.n_units)}", "Pass less time.")
        next_bins = np.concatenate([np.arange(first + 1, stop + 1) for first, stop in spikes.spans])
        proba: Array = expit(2 * self.fields(spikes, next_bins).T, dtype=float)
        return proba

    def sample(
        self, n_steps: int, rng: np.random.Generator, given: SimulationInput = NO_INPUT
    ) -> Array:
        """Simulate one trial, after the given past or after a burn-in that starts from silence."""
        terms = self.terms
        n_units = len(terms.intercept)
        past = np.empty((0, n_units)) if given.past is None else given.past[-self.memory :]
        n_before = len(past) or _BURN_IN_MEMORIES * self.memory
        require_simulation_memory(n_before + n_steps, n_units)

        states = np.zeros((n_before + n_steps, n_units), np.int8)
        states[: len(past)] = past
        run_synaptic(
            np.ascontiguousarray(terms.intercept),
            self._outgoing,
            np.ascontiguousarray(terms.population),
            terms.windows,
            terms.fullest,
            states,
            rng,
        )
        return states[n_before:]

    def _bins_near_spikes(self, spikes: SpikeBins) -> Iterator[Array]:
        """Yield, in chunks, the scored bins that have a spike or are within the memory of one."""
        times, _ = spikes.in_time
        if not len(times):
            return
        # These bins come in runs. A run ends where the next spike is beyond the memory of the last.
        is_break = np.diff(times) > self.memory
        run_starts = times[np.r_[True, is_break]]
        run_stops = times[np.r_[is_break, True]] + self.memory + 1
        cumulative_lengths = np.cumsum(run_stops - run_starts)

        for chunk in row_chunks(int(cumulative_lengths[-1]), spikes.n_units, _CHUNK_ENTRIES):
            # The indices count along the runs as if those were laid end to end.
            indices = np.arange(chunk.start, chunk.stop)
            runs = np.searchsorted(cumulative_lengths, indices, side="right")
            bins = indices - cumulative_lengths[runs] + run_stops[runs]
            bins = bins[spikes.is_predicted(bins)]
            if len(bins):
                yield bins

    def _margins(self, spikes: SpikeBins, bins: Array) -> Array:
        """Return s H in some sorted bins, where s is +1 for a spike and -1 otherwise."""
        margins = -self.fields(spikes, bins)
        times, units = _spikes_between(spikes, bins[0], bins[-1] + 1)
        columns = np.searchsorted(bins, times)
        is_in_bins = bins[columns] == times
        margins[units[is_in_bins], columns[is_in_bins]] *= -1
        return margins


def _spikes_between(spikes: SpikeBins, start: int, stop: int) -> tuple[Array, Array]:
    """Return the bin and the unit of each spike from bin ``start`` up to, but not in, ``stop``."""
    times, units = spikes.in_time
    first, last = np.searchsorted(times, [start, stop])
    return times[first:last], units[first:last]
