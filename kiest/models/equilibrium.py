"""The equilibrium Ising model."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from kiest.data.rasters.trials import Trials
from kiest.models.gaps import gibbs_kernels
from kiest.models.gaps.chain import Chain
from kiest.models.gaps.filter_kernels import filter_equilibrium
from kiest.models.kinetic import random_state_near, require_rows
from kiest.models.simulation_input import NO_INPUT, SimulationInput
from kiest.models.simulation_kernels import run_chains
from kiest.models.tally import Tally
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array

_CHAINS, _SETTLING = 100, 5


@dataclass(frozen=True)
class EquilibriumModel:
    """P(s) ∝ exp(Σ_i intercept_i s_i + Σ_{i<j} couplings_ij s_i s_j).

    The covariates of a row add to the intercepts of the same row, with the weights in ``driven``.
    """

    couplings: Array
    intercept: Array
    mean: Array
    driven: Array = field(default_factory=lambda: np.empty((0, 0)))

    def local_fields(self, trials: Trials) -> Iterator[tuple[slice, Array, Array]]:
        """Yield chunks of rows, their entries (0 in gaps), and each one's field from the others."""
        for rows in row_chunks(trials.n_rows, trials.n_spins):
            signs = trials.states[rows].signs(np.int8)
            if trials.missing is not None:
                signs *= ~trials.missing[rows].flags()
            fields = self._fields(
                signs, None if trials.covariate_values is None else trials.covariate_values[rows]
            )
            if trials.missing is not None:
                filter_equilibrium(self.couplings, signs, fields)
            yield rows, signs, fields

    def tally(self, trials: Trials) -> Tally:
        """Sum the log pseudo-likelihood of the observed entries."""
        weights = trials.row_weights()
        tally = Tally.zeros(trials.n_spins)
        for rows, signs, fields in self.local_fields(trials):
            tally.add(weights[rows], signs * fields, signs > 0, signs != 0)
        return tally

    def exposure(self, trials: Trials) -> float:
        """Return what ``score`` divides the log pseudo-likelihood of complete data by."""
        return trials.total_weight * trials.n_spins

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

        The chains start from the last rows of a given past, with no burn-in.
        """
        shape, inputs = (n_steps, len(self.mean)), given.covariates
        require_rows(*shape, given)
        if given.past is None:
            states = random_state_near(self.mean, min(n_steps, _CHAINS), rng)
            self.advance(states, burn_in, rng, None if inputs is None else inputs[: len(states)])
        else:
            states = given.past[-min(n_steps, _CHAINS) :].copy()
        rows = np.empty(shape, np.int8)
        for first in range(0, n_steps, len(states)):
            if inputs is None:
                self.advance(states, thin, rng)
            else:  # Each chain has to settle under the fields of its new row.
                its = inputs[first : first + len(states)]
                self.advance(states[: len(its)], _SETTLING * thin, rng, its)
            rows[first : first + len(states)] = states[: n_steps - first]
        return rows

    def chain(self, trials: Trials, signs: Array, missing: Array) -> Chain:
        """Start a Gibbs chain on the missing entries."""

        def redraw(rows: slice, chances: Array) -> Array:
            fields = self._fields(
                signs[rows],
                None if trials.covariate_values is None else trials.covariate_values[rows],
            )
            expected, weights = (
                np.tanh(fields, dtype=np.float32),
                np.ones((len(fields), 1), np.float32),
            )
            sums = gibbs_kernels.discrepancies(signs[rows], expected, missing[rows], weights)
            gibbs_kernels.sweep_equilibrium(
                self.couplings, missing[rows], signs[rows], fields, chances
            )
            return sums

        return Chain(missing, 0, redraw)

    def _fields(self, signs: Array, covariates: Array | None) -> Array:
        fields = signs @ self.couplings + self.intercept
        return fields if covariates is None else fields + covariates @ self.driven.T
