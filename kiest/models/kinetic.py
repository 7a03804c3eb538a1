"""The kinetic Ising model with synchronous updates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from kiest.data.trials import Trials
from kiest.models.fields import Fields, empty_fields
from kiest.models.gaps.chain import Chain, with_zero_gaps
from kiest.models.gaps.filter_kernels import filter_kinetic
from kiest.models.gaps.kinetic import synchronous_chain
from kiest.models.simulation_input import NO_INPUT, SimulationInput, require_simulation_memory
from kiest.models.simulation_kernels import run_synchronous
from kiest.models.tally import Tally
from kiest.models.terms import Terms
from kiest.runtime.types import Array

# The number of steps that a simulation discards by default, so as to forget its random start.
BURN_IN = 100


def random_state_near(mean: Array, n_rows: int, rng: np.random.Generator) -> Array:
    """Draw rows of independent ±1 spins with a given mean."""
    is_up = rng.uniform(-1, 1, (n_rows, mean.shape[-1])) < mean
    return np.asarray(2 * is_up.view(np.int8) - 1)


@dataclass(frozen=True)
class KineticModel:
    """Each spin is drawn from its field, with P(s_i(t + 1)) = exp(s_i(t + 1) H_i) / 2 cosh H_i.

    Attributes
    ----------
    terms
        The terms of the field H.
    mean
        The mean spins of a trial's first row. They also stand in for the history before it.
    rate
        The probability that each spin is updated in a step, if that is not 1. Only the filters
        that follow missing entries and new subjects read it.
    revises
        Whether the first of those also learns about a missing entry from the step that follows it.
    """

    terms: Terms
    mean: Array
    rate: Array | None = None
    revises: bool = False

    @cached_property
    def outgoing(self) -> Array:
        """The couplings as the kernels take them: ``[lag, j, i]`` is that of spin j on spin i."""
        return np.ascontiguousarray(self.terms.couplings.mT, float)

    @cached_property
    def _silent_fields(self) -> Array:
        """The intercepts plus the couplings' share of the field when all spins are down."""
        total_couplings: Array = self.terms.couplings.sum(axis=(0, 2))
        fields: Array = np.atleast_2d(self.terms.intercept) - total_couplings
        return fields

    def local_fields(self, trials: Trials) -> Iterator[tuple[slice, Array]]:
        """Yield each chunk of rows with the fields after them."""
        fields = Fields(self.terms, self.mean, trials)
        if trials.missing is None:
            return (
                (rows, fields.subjects.add_learned(rows, fields.at(rows), rate=self.rate))
                for rows in fields.chunks()
            )
        effective_fields, _ = self.filtered(trials)
        return ((rows, effective_fields[rows]) for rows in fields.chunks())

    def filtered(self, trials: Trials) -> tuple[Array, Array]:
        """Return each row's effective field and mean state, given the observed past."""
        fields = Fields(self.terms, self.mean, trials)
        effective_fields = empty_fields(trials)
        for rows in fields.chunks():
            effective_fields[rows] = fields.external(rows)
        means = with_zero_gaps(trials).astype(np.float32)
        quadratic, by_count = self.terms.beyond_pairs
        filter_kinetic(
            self.outgoing,
            quadratic,
            by_count,
            self.mean,
            trials.rows.bounds,
            self._update_proba(trials),
            self.revises,
            means,
            effective_fields,
        )
        for rows in fields.chunks():
            fields.subjects.add_learned(rows, effective_fields[rows], rate=self.rate)
        return effective_fields, means

    def transitions(self, trials: Trials) -> Iterator[tuple[Array, Array]]:
        """Yield the indices of the rows that have a next one, and their margins s(t + 1) H(t)."""
        has_next = trials.rows.has_next()
        for chunk, fields in self.local_fields(trials):
            rows = chunk.start + np.flatnonzero(has_next[chunk])
            next_states = trials.states[rows + 1].signs(np.int8)
            yield rows, fields[has_next[chunk]] * next_states

    def tally(self, trials: Trials) -> Tally:
        """Sum the log-likelihood of the entries that were both redrawn and observed."""
        weights = trials.rows.row_weights()
        tally = Tally.zeros(trials.n_spins)
        for rows, margins in self.transitions(trials):
            scored = None if trials.updates is None else trials.updates[rows].flags()
            if trials.missing is not None:
                observed = ~trials.missing[rows + 1].flags()
                scored = observed if scored is None else observed & scored
            tally.add(weights[rows], margins, trials.states[rows + 1].flags(), scored)
        return tally

    def exposure(self, trials: Trials) -> float:
        """Return what ``score`` divides the log-likelihood of complete data by."""
        if trials.updates is not None:
            return float(trials.count(trials.updates).sum())
        return trials.duration * trials.n_spins

    def next_step_proba(self, trials: Trials) -> Array:
        """Return the probability that each spin is active one step after each row."""
        log_odds = empty_fields(trials)
        for rows, fields in self.local_fields(trials):
            log_odds[rows] = 2 * fields
        proba: Array = expit(log_odds, out=log_odds)
        return proba

    def sample(
        self,
        n_steps: int,
        rng: np.random.Generator,
        burn_in: int = BURN_IN,
        given: SimulationInput = NO_INPUT,
    ) -> Array:
        """Simulate one trial.

        A field that varies in time keeps its first value during the burn-in. It repeats if the
        simulation is longer than the fitted trials.
        """
        n_lags, n_spins = self.terms.couplings.shape[:2]
        require_simulation_memory(n_steps, n_spins, given)
        silent_fields = self._silent_fields
        if given.step:
            silent_fields = np.roll(silent_fields, -given.step, axis=0)
        silent_fields = silent_fields + self.terms.drive(given.covariates)
        if given.past is not None:
            return self._run(given.past, n_steps, silent_fields, rng)[n_lags:]

        start = random_state_near(self.mean, n_lags, rng)
        past = self._run(start, burn_in, silent_fields[:1], rng)
        # The burn-in's last row is the trial's first, on which the first covariates have acted.
        if given.covariates is not None:
            silent_fields = silent_fields[1:]
        return self._run(past, n_steps - 1, silent_fields, rng)[n_lags - 1 :]

    def chain(self, trials: Trials, signs: Array, missing: Array) -> Chain:
        """Start a Gibbs chain on the missing entries."""
        return synchronous_chain(self.terms, self.mean, trials, signs, missing)

    def _update_proba(self, trials: Trials) -> Array:
        """Return the probability of an update, in one row or in one for each row of the data."""
        if self.rate is None:
            return np.ones((1, trials.n_spins), np.float32)
        if trials.updates is None:
            return self.rate[None].astype(np.float32)
        return trials.updates.flags().astype(np.float32)

    def _run(
        self, past: Array, n_rows: int, silent_fields: Array, rng: np.random.Generator
    ) -> Array:
        """Return the last ``n_lags`` rows of ``past``, followed by ``n_rows`` new ones."""
        n_lags = len(self.outgoing)
        rows = np.empty((n_lags + n_rows, past.shape[1]), np.int8)
        rows[:n_lags] = past[-n_lags:]
        quadratic, by_count = self.terms.beyond_pairs
        silent_fields = np.ascontiguousarray(silent_fields)
        run_synchronous(self.outgoing, silent_fields, quadratic, by_count, rows, rng)
        return rows
