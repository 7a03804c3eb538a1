"""The equilibrium Ising model."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from kiest.data.trials import Trials
from kiest.models.fields import covariates_at
from kiest.models.gaps.chain import Chain
from kiest.models.gaps.discrepancy_kernels import discrepancy_sums
from kiest.models.gaps.filter_kernels import filter_equilibrium
from kiest.models.gaps.gibbs_kernels import sweep_equilibrium
from kiest.models.kinetic import random_state_near
from kiest.models.simulation_input import NO_INPUT, SimulationInput, require_simulation_memory
from kiest.models.simulation_kernels import run_chains
from kiest.models.subjects import SubjectFields
from kiest.models.tally import Tally
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array

# A sample takes its rows from up to this many Markov chains in turn.
_MAX_CHAINS = 100
# Covariates change a chain's fields with each row. It gets this many times more sweeps to settle.
_SETTLING_FACTOR = 5


@dataclass(frozen=True)
class EquilibriumModel:
    """P(s) ∝ exp(Σ_i intercept_i s_i + Σ_{i<j} couplings_ij s_i s_j).

    The covariates of a row add to the intercepts of the same row, with the weights in ``driven``.
    So do the subjects, by ``by_subject`` and ``subject_keys`` as in ``Terms``.
    Simulations start from independent spins with the given ``mean``.
    """

    couplings: Array
    intercept: Array
    mean: Array
    driven: Array = field(default_factory=lambda: np.empty((0, 0)))
    by_subject: Array = field(default_factory=lambda: np.empty((0, 0)))
    subject_keys: Array = field(default_factory=lambda: np.empty(0, str))

    def local_fields(self, trials: Trials) -> Iterator[tuple[slice, Array, Array]]:
        """Yield chunks of rows, their entries (0 if missing), and the field on each entry."""
        subjects = SubjectFields(self.by_subject, self.subject_keys, trials)
        for rows in row_chunks(trials.n_rows, trials.n_spins):
            signs = trials.states[rows].signs(np.int8)
            if trials.missing is not None:
                signs *= ~trials.missing[rows].flags()
            fields = self._fields(signs, covariates_at(trials, rows)) + subjects.known(rows)
            if trials.missing is not None:
                filter_equilibrium(self.couplings, signs, fields)
            yield rows, signs, subjects.add_learned(rows, fields, delay=0)

    def tally(self, trials: Trials) -> Tally:
        """Sum the log pseudo-likelihood of the observed entries."""
        weights = trials.rows.row_weights()
        tally = Tally.zeros(trials.n_spins)
        for rows, signs, fields in self.local_fields(trials):
            tally.add(weights[rows], signs * fields, active=signs > 0, scored=signs != 0)
        return tally

    def exposure(self, trials: Trials) -> float:
        """Return what ``score`` divides the log pseudo-likelihood of complete data by."""
        return trials.rows.total_weight * trials.n_spins

    def advance(
        self,
        states: Array,
        n_sweeps: int,
        rng: np.random.Generator,
        covariates: Array | None = None,
    ) -> None:
        """Give each row of ``states`` some heat-bath sweeps, in place."""
        run_chains(self.couplings, self._fields(states, covariates), states, n_sweeps, rng)

    def sample(
        self,
        n_steps: int,
        rng: np.random.Generator,
        burn_in: int = 200,
        thin: int = 10,
        given: SimulationInput = NO_INPUT,
    ) -> Array:
        """Draw rows from many chains in turn, each with ``thin`` sweeps between its draws.

        If a past is given, the chains start from its last rows, with no burn-in.
        """
        n_spins = len(self.mean)
        require_simulation_memory(n_steps, n_spins, given)
        states = self._start_chains(min(n_steps, _MAX_CHAINS), rng, burn_in, given)
        n_chains = len(states)
        rows = np.empty((n_steps, n_spins), np.int8)
        for first in range(0, n_steps, n_chains):
            batch = slice(first, first + n_chains)
            if given.covariates is None:
                self.advance(states, thin, rng)
            else:
                covariates = given.covariates[batch]
                self.advance(states[: len(covariates)], _SETTLING_FACTOR * thin, rng, covariates)
            rows[batch] = states[: n_steps - first]
        return rows

    def chain(self, trials: Trials, signs: Array, missing: Array) -> Chain:
        """Start a Gibbs chain on the missing entries."""
        subjects = SubjectFields(self.by_subject, self.subject_keys, trials)

        def redraw(rows: slice, draws: Array) -> Array:
            fields = self._fields(signs[rows], covariates_at(trials, rows)) + subjects.known(rows)
            expected = np.tanh(fields, dtype=np.float32)
            weights = np.ones((len(fields), 1), np.float32)
            sums: Array = discrepancy_sums(signs[rows], expected, missing[rows], weights)
            sweep_equilibrium(self.couplings, missing[rows], signs[rows], fields, draws)
            return sums

        return Chain(missing, reach=0, redraw=redraw)

    def _start_chains(
        self, n_chains: int, rng: np.random.Generator, burn_in: int, given: SimulationInput
    ) -> Array:
        """Return a state for each chain. A short past gives fewer than ``n_chains``."""
        if given.past is not None:
            return given.past[-n_chains:].copy()
        states = random_state_near(self.mean, n_chains, rng)
        covariates = None if given.covariates is None else given.covariates[:n_chains]
        self.advance(states, burn_in, rng, covariates)
        return states

    def _fields(self, signs: Array, covariates: Array | None) -> Array:
        fields: Array = signs @ self.couplings + self.intercept
        if covariates is not None:
            fields = fields + covariates @ self.driven.T
        return fields
