"""The equilibrium Ising model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from kiest.data.trials import Trials
from kiest.models import gap_kernels
from kiest.models.gaps import Chain, log_chance, mean_score
from kiest.models.kinetic import empty_fields, random_state_near
from kiest.models.simulation_kernels import run_chains
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array

_CHAINS = 100


@dataclass(frozen=True)
class EquilibriumModel:
    """P(s) ∝ exp(Σ_i intercept_i s_i + Σ_{i<j} couplings_ij s_i s_j)."""

    couplings: Array
    intercept: Array
    mean: Array

    def local_fields(self, trials: Trials) -> Iterator[tuple[slice, Array, Array]]:
        """Yield chunks of rows, their entries (0 in gaps), and each one's field from the others."""
        for rows in row_chunks(trials.n_rows, trials.n_spins):
            signs = trials.states[rows].signs(np.int8)
            if trials.missing is not None:
                signs *= ~trials.missing[rows].flags()
            fields = signs @ self.couplings + self.intercept
            if trials.missing is not None:
                gap_kernels.filter_equilibrium(self.couplings, signs, fields)
            yield rows, signs, fields

    def score(self, trials: Trials, weights: Array) -> float:
        """Return the mean log pseudo-likelihood of the observed entries."""
        total = weight = 0.0
        for rows, signs, fields in self.local_fields(trials):
            total += weights[rows] @ log_chance(signs * fields).sum(axis=1, where=signs != 0)
            weight += weights[rows] @ np.count_nonzero(signs, axis=1)
        return mean_score(total, weight)

    def exposure(self, trials: Trials) -> float:
        """Return what ``score`` divides the log pseudo-likelihood of complete data by."""
        return trials.n_rows * trials.n_spins

    def advance(self, states: Array, n_sweeps: int, rng: np.random.Generator) -> None:
        """Give each row of ``states`` some heat-bath sweeps, in place."""
        run_chains(self.couplings, states @ self.couplings + self.intercept, states, n_sweeps, rng)

    def sample(
        self, n_steps: int, rng: np.random.Generator, burn_in: int = 200, thin: int = 10
    ) -> Array:
        """Draw rows from many chains in turn, each with ``thin`` sweeps between its draws."""
        shape = n_steps, len(self.mean)
        require_memory(shape[0] * shape[1], f"An array of shape {shape}", "Ask for less.")
        states = random_state_near(self.mean, min(n_steps, _CHAINS), rng)
        self.advance(states, burn_in, rng)
        rows = np.empty(shape, np.int8)
        for first in range(0, n_steps, len(states)):
            self.advance(states, thin, rng)
            rows[first : first + len(states)] = states[: n_steps - first]
        return rows

    def chain(self, completed: Trials, signs: Array, missing: Array) -> Chain:
        """Start a Gibbs chain on the missing entries."""
        fields = empty_fields(completed)
        for rows, _, chunk in self.local_fields(completed):
            fields[rows] = chunk
        kernel = partial(gap_kernels.sweep_equilibrium, self.couplings)
        return Chain(signs, missing, fields, np.ones(len(signs), bool), 0, kernel)
