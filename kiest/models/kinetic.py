"""The kinetic Ising model with synchronous updates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from kiest.data.rasters.trials import Trials
from kiest.models.fields import Fields, empty_fields
from kiest.models.gaps.chain import Chain, with_zero_gaps
from kiest.models.gaps.filter_kernels import filter_kinetic
from kiest.models.gaps.kinetic import synchronous_chain
from kiest.models.simulation_input import NO_INPUT, SimulationInput
from kiest.models.simulation_kernels import run_synchronous
from kiest.models.tally import Tally
from kiest.models.terms import Terms
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array

BURN_IN = 100


def random_state_near(mean: Array, n_rows: int, rng: np.random.Generator) -> Array:
    """Draw rows of independent ±1 spins with a given mean."""
    return np.where(rng.uniform(-1, 1, (n_rows, mean.shape[-1])) < mean, 1, -1).astype(np.int8)


@dataclass(frozen=True)
class KineticModel:
    """Each spin is drawn from the field that ``terms`` give, with P(s) = exp(s H) / 2 cosh H.

    ``mean`` describes a trial's first row, and stands in for the history before it. The filter
    that predicts across gaps holds a spin between updates if there is a ``rate``. If it
    ``revises``, it also learns about a missing entry from the step that follows it.
    """

    terms: Terms
    mean: Array
    rate: Array | None = None
    revises: bool = False

    @cached_property
    def outgoing(self) -> Array:
        return np.ascontiguousarray(self.terms.couplings.mT, float)

    @cached_property
    def _silent(self) -> Array:
        """The intercepts plus the couplings' share when all spins are down."""
        return np.atleast_2d(self.terms.intercept) - self.terms.couplings.sum(axis=(0, 2))

    def local_fields(self, trials: Trials) -> Iterator[tuple[slice, Array]]:
        """Yield the field after each row, a chunk at a time."""
        fields = Fields(self.terms, self.mean, trials)
        whole = None if trials.missing is None else self.filtered(trials)[0]
        return (
            (rows, fields.at(rows) if whole is None else whole[rows]) for rows in fields.chunks()
        )

    def filtered(self, trials: Trials) -> tuple[Array, Array]:
        """Return each row's effective field and mean state, given the observed past."""
        outside, fields = Fields(self.terms, self.mean, trials), empty_fields(trials)
        for rows in outside.chunks():
            fields[rows] = outside.outside(rows)
        rates = np.ones((1, trials.n_spins), np.float32)
        if self.rate is not None:
            rates = (self.rate[None] if trials.updates is None else trials.updates.flags()).astype(
                np.float32
            )
        model, means = (
            (self.outgoing, *self.terms.beyond_pairs, self.mean),
            with_zero_gaps(trials).astype(np.float32),
        )
        filter_kinetic(*model, trials.bounds, rates, self.revises, means, fields)
        return fields, means

    def transitions(self, trials: Trials) -> Iterator[tuple[Array, Array]]:
        """Yield the rows that have a next one, with s(t + 1) H(t)."""
        has_next = trials.has_next()
        for chunk, fields in self.local_fields(trials):
            rows = chunk.start + np.flatnonzero(has_next[chunk])
            yield rows, fields[has_next[chunk]] * trials.states[rows + 1].signs(np.int8)

    def tally(self, trials: Trials) -> Tally:
        """Sum the log-likelihood of the entries that were both redrawn and observed."""
        weights = trials.row_weights()
        tally = Tally.zeros(trials.n_spins)
        for rows, aligned in self.transitions(trials):
            scored = None if trials.updates is None else trials.updates[rows].flags()
            if trials.missing is not None:
                scored = ~trials.missing[rows + 1].flags() & (True if scored is None else scored)
            tally.add(weights[rows], aligned, trials.states[rows + 1].flags(), scored)
        return tally

    def exposure(self, trials: Trials) -> float:
        """Return what ``score`` divides the log-likelihood of complete data by."""
        if trials.updates is not None:
            return float(trials.count(trials.updates).sum())
        return trials.duration * trials.n_spins

    def next_step_proba(self, trials: Trials) -> Array:
        """Return the chance that each spin is active one step after each row."""
        fields = empty_fields(trials)
        for rows, chunk in self.local_fields(trials):
            fields[rows] = 2 * chunk
        return expit(fields, out=fields)

    def sample(
        self,
        n_steps: int,
        rng: np.random.Generator,
        burn_in: int = BURN_IN,
        given: SimulationInput = NO_INPUT,
    ) -> Array:
        """Simulate one trial. A varying field is held at its start in the burn-in, and repeats."""
        n_lags, n_spins = self.terms.couplings.shape[:2]
        require_rows(n_steps, n_spins, given)
        silent = np.roll(self._silent, -given.step, axis=0) if given.step else self._silent
        silent = silent + self.terms.drive(given.covariates)
        if given.past is not None:
            return self._run(given.past, n_steps, silent, rng)[n_lags:]
        lead = self._run(random_state_near(self.mean, n_lags, rng), burn_in, silent[:1], rng)
        later = silent if given.covariates is None else silent[1:]
        return self._run(lead, n_steps - 1, later, rng)[n_lags - 1 :]

    def _run(self, past: Array, n_rows: int, silent: Array, rng: np.random.Generator) -> Array:
        """Return the last rows of ``past`` that act, and new ones after them."""
        n_lags = len(self.outgoing)
        rows = np.empty((n_lags + n_rows, past.shape[1]), np.int8)
        rows[:n_lags] = past[-n_lags:]
        run_synchronous(
            self.outgoing, np.ascontiguousarray(silent), *self.terms.beyond_pairs, rows, rng
        )
        return rows

    def chain(self, trials: Trials, signs: Array, missing: Array) -> Chain:
        """Start a Gibbs chain on the missing entries."""
        return synchronous_chain(self.terms, self.mean, trials, signs, missing)


def require_rows(n_steps: int, n_spins: int, given: SimulationInput, n_bytes: int = 1) -> None:
    """Refuse a simulation that cannot fit in memory."""
    n_bytes += 24 * (given.covariates is not None)
    require_memory(
        n_bytes * n_steps * n_spins, f"An array of shape {(n_steps, n_spins)}", "Ask for less."
    )
