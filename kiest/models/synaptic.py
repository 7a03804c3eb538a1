"""The kinetic Ising model on fine bins, whose field is a sum over recent spikes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from kiest.data.spikes.bins import SpikeBins
from kiest.models.simulation_input import NO_INPUT, SimulationInput
from kiest.models.synaptic_kernels import add_spikes, count_recent, run_synaptic
from kiest.models.tally import Tally, log_chance
from kiest.models.terms import Terms
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array


def window_edges(seconds: Sequence[float], width: float) -> Array:
    """Return the lags, in bins, between which spikes are counted together."""
    return np.unique(np.ceil(np.array(seconds) / min(width, 0.005) - 1e-6).astype(np.int64))


@dataclass(frozen=True, eq=False, kw_only=True)
class SynapticTerms(Terms):
    """H_i = intercept_i + Σ curves(lag) over spikes + Σ_w population[i, w] log(1 + K_w).

    Each of ``curves`` acts from the first unit of its ``ends`` on the second; a unit's own history
    is one of them. K_w counts all the spikes between two ``windows``, up to ``fullest``.
    ``couplings`` only sums up the synapses.
    """

    ends: Array
    curves: Array
    population: Array
    windows: Array
    fullest: Array

    @staticmethod
    def mean(fits: Sequence[Any], sparse: bool = False) -> Terms:
        means = {
            name: sum(getattr(fit, name) for fit in fits) / len(fits)
            for name in ("couplings", "intercept", "population", "fullest")
        }
        ends, curves = (np.vstack([getattr(f, name) for f in fits]) for name in ("ends", "curves"))
        return replace(fits[0], ends=ends, curves=curves / len(fits), **means)


@dataclass(frozen=True)
class SynapticModel:
    """Each unit fires in a bin with P = exp(H) / 2 cosh H. No spike comes before a trial."""

    terms: SynapticTerms

    @property
    def memory(self) -> int:
        """The most bins for which a spike acts."""
        return int(max(self.terms.curves.shape[1] - 1, self.terms.windows[-1]))

    @cached_property
    def _outgoing(self) -> tuple[Array, Array, Array, Array]:
        """The curves by source: where each source's start, their targets, lags and values."""
        order = np.argsort(self.terms.ends[:, 0], kind="stable")
        (sources, targets), curves = self.terms.ends[order].T, self.terms.curves[order]
        starts = np.searchsorted(sources, np.arange(len(self.terms.intercept) + 1))
        used = curves != 0
        lags = np.column_stack(
            [used.argmax(axis=1), curves.shape[1] - used[:, ::-1].argmax(axis=1)]
        )
        return starts, targets.copy(), lags, curves.astype(np.float32)

    def fields(self, spikes: SpikeBins, bins: Array) -> Array:
        """Return H of shape (n_units, n_bins) in some sorted bins."""
        times, units = spikes.in_time
        near = slice(*np.searchsorted(times, [bins[0] - self.memory, bins[-1]]))
        counts = np.empty((len(self.terms.fullest), len(bins)))
        count_recent(times[near], bins, self.terms.windows, counts)
        crowd = np.log1p(np.minimum(counts, self.terms.fullest[:, None]))
        fields = (self.terms.population @ crowd + self.terms.intercept[:, None]).astype(np.float32)
        add_spikes(times[near], units[near], bins, self._outgoing, fields)
        return fields

    def _live_bins(self, spikes: SpikeBins) -> Iterator[Array]:
        """Yield the bins that have a spike or follow one closely. All the others are alike."""
        if not len(times := spikes.in_time[0]):
            return
        apart = np.diff(times) > self.memory
        starts, stops = times[np.r_[True, apart]], times[np.r_[apart, True]] + self.memory + 1
        ends = np.cumsum(stops - starts)
        for chunk in row_chunks(int(ends[-1]), spikes.n_units, 2**20):
            indices = np.arange(chunk.start, chunk.stop)
            stretch = np.searchsorted(ends, indices, side="right")
            bins = indices - ends[stretch] + stops[stretch]
            if len(bins := bins[spikes.is_predicted(bins)]):
                yield bins

    def tally(self, spikes: SpikeBins) -> Tally:
        """Sum the log-likelihood of each unit in each bin but the first of a trial."""
        weights = spikes.bin_weights()
        total, quiet, (times, units) = np.zeros(spikes.n_units), weights.total, spikes.in_time
        for bins in self._live_bins(spikes):
            aligned, near = (
                -self.fields(spikes, bins),
                slice(*np.searchsorted(times, [bins[0], bins[-1] + 1])),
            )
            indices = np.searchsorted(bins, times[near])
            scored = bins[indices] == times[near]
            aligned[units[near][scored], indices[scored]] *= -1
            total += log_chance(aligned) @ (its := weights.at(bins))
            quiet -= its.sum()
        total += quiet * log_chance(-self.terms.intercept)
        active = [weights.at(train[spikes.is_predicted(train)]).sum() for train in spikes.trains]
        return Tally(total, np.full(spikes.n_units, weights.total), np.array(active))

    def next_step_proba(self, spikes: SpikeBins) -> Array:
        """Return the chance that each unit fires in the bin after each bin."""
        shape = int(spikes.lengths.sum()), spikes.n_units
        require_memory(20 * shape[0] * shape[1], f"An array of shape {shape}", "Pass less time.")
        bins = np.concatenate([np.arange(first + 1, stop + 1) for first, stop in spikes.spans])
        return expit(2 * self.fields(spikes, bins).T, dtype=float)

    def sample(
        self, n_steps: int, rng: np.random.Generator, given: SimulationInput = NO_INPUT
    ) -> Array:
        """Simulate one trial, after the given past or a burn-in from silence."""
        past, terms = () if given.past is None else given.past[-self.memory :], self.terms
        burn_in = len(past) or 10 * self.memory
        shape = burn_in + n_steps, len(terms.intercept)
        require_memory(shape[0] * shape[1], f"An array of shape {shape}", "Ask for less.")
        rows, crowd = (
            np.zeros(shape, np.int8),
            (np.ascontiguousarray(terms.population), terms.windows, terms.fullest),
        )
        if len(past):
            rows[:burn_in] = past
        run_synaptic(np.ascontiguousarray(terms.intercept), self._outgoing, crowd, rows, rng)
        return rows[burn_in:]
