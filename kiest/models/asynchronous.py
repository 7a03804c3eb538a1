"""The kinetic Ising model in which each spin is redrawn at its own random times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kiest.data.rasters.events import FlipEvents
from kiest.data.rasters.trials import Trials
from kiest.models.gaps.chain import Chain
from kiest.models.gaps.kinetic import asynchronous_chain
from kiest.models.kinetic import BURN_IN, KineticModel, random_state_near, require_rows
from kiest.models.simulation_input import NO_INPUT, SimulationInput
from kiest.models.simulation_kernels import run_asynchronous, run_updates
from kiest.models.tally import Tally, log_chance
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array


@dataclass(frozen=True)
class AsynchronousModel:
    """Spins are redrawn from ``law`` at ``rate``: per unit time if ``continuous``, else per row."""

    kinetic: KineticModel
    rate: Array
    continuous: bool = False

    def tally(self, trials: Trials) -> Tally:
        """Sum the log-likelihood per known update, or else per spin and step or time."""
        if trials.updates is not None:
            return self.kinetic.tally(trials)
        weights = trials.row_weights()
        if trials.dwell is None:
            self._require_chances()
        if trials.missing is not None:
            return self._tally_across_gaps(trials, weights)
        total, weight = np.zeros((2, trials.n_spins))
        flips = trials.flips()
        for rows, aligned in self.kinetic.transitions(trials):
            flipped, log_outcome = flips[rows].flags(), log_chance(aligned)
            if trials.dwell is None:
                dwell = np.ones(len(rows))
                with np.errstate(divide="ignore"):  # A rate of 1 leaves no chance of no update.
                    stays = np.logaddexp(np.log1p(-self.rate), np.log(self.rate) + log_outcome)
                stays[flipped] = 0
            else:
                dwell = trials.dwell[rows]
                turn = np.exp(np.where(flipped, log_outcome, log_outcome - 2 * aligned))
                stays = -self.rate * turn * dwell[:, None]
            terms = stays + flipped * (np.log(self.rate) + log_outcome)
            total += weights[rows] @ terms
            weight += weights[rows] @ dwell
        return Tally(total, weight, np.full(trials.n_spins, np.nan))

    def exposure(self, trials: Trials) -> float:
        """Return what ``score`` divides the log-likelihood by."""
        return self.kinetic.exposure(trials)

    def next_step_proba(self, trials: Trials) -> Array:
        """Return the chance that each spin is active one step after each row."""
        trials.require_next_step()
        self._require_chances()
        if trials.missing is None:
            return (
                self.rate * self.kinetic.next_step_proba(trials)
                + (1 - self.rate) * trials.states.flags()
            )
        fields, means = self.kinetic.filtered(trials)
        return (1 + self.rate * np.tanh(fields) + (1 - self.rate) * means) / 2

    def chain(self, trials: Trials, signs: Array, missing: Array) -> Chain:
        """Start a Gibbs chain on the missing entries."""
        return asynchronous_chain(
            self.kinetic.terms, self.kinetic.mean, self.rate, trials, signs, missing
        )

    def sample(
        self, n_steps: int, rng: np.random.Generator, given: SimulationInput = NO_INPUT
    ) -> Array:
        """Simulate the states at ``n_steps`` rows, or units of time."""
        if not self.continuous:
            return self.steps(n_steps, rng, given=given)[0]
        n_known = int(given.past is not None)
        history = self.events(n_known + n_steps, rng, given=given)[0]
        return history.to_array(1.0)[n_known : n_known + n_steps]

    def steps(
        self,
        n_steps: int,
        rng: np.random.Generator,
        burn_in: int = BURN_IN,
        given: SimulationInput = NO_INPUT,
    ) -> tuple[Array, Array]:
        """Simulate in discrete steps, and return the states and the mask of updates."""
        require_rows(n_steps, len(self.rate), given, 2)
        drive = np.zeros((1, len(self.rate))) + self.kinetic.terms.drive(given.covariates)
        if given.past is not None:
            rows, mask = self._run(given.past[-1], n_steps, drive, rng)
            return rows[1:], mask[1:]
        # Where spins are redrawn together, the end of the burn-in has to do the same.
        lead = self._run(self._settled_state(rng, burn_in, drive[0]), burn_in, drive[:1], rng)[0]
        return self._run(lead[-1], n_steps - 1, drive[len(drive) > 1 :], rng)

    def events(
        self,
        duration: float,
        rng: np.random.Generator,
        burn_in: int = BURN_IN,
        given: SimulationInput = NO_INPUT,
    ) -> tuple[FlipEvents, list[Array]]:
        """Simulate in continuous time, and return the flips and each spin's update times."""
        expected = duration * self.rate.sum()
        require_memory(50 * expected, f"A history of {expected:.2g} updates", "Ask for less.")
        initial = self._settled_state(rng, burn_in) if given.past is None else given.past[-1]
        times = np.sort(rng.uniform(0, duration, rng.poisson(expected)))
        units = rng.choice(len(self.rate), len(times), p=self.rate / self.rate.sum())
        flipped = self._update(initial.copy(), units, rng)
        ends = np.cumsum(np.bincount(units, minlength=len(self.rate)))
        by_spin = np.split(times[np.argsort(units, kind="stable")], ends[:-1])
        return FlipEvents(initial, times[flipped], units[flipped], duration), by_spin

    def _tally_across_gaps(self, trials: Trials, weights: Array) -> Tally:
        assert trials.missing is not None
        up, scored = self.next_step_proba(trials)[:-1], ~trials.missing[1:].flags()
        logs = np.log(np.maximum(np.where(trials.states[1:].flags(), up, 1 - up), 1e-16))
        weights = (weights * trials.has_next())[:-1]
        return Tally(weights @ (logs * scored), weights @ scored, np.full(trials.n_spins, np.nan))

    def _run(
        self, state: Array, n_rows: int, drive: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        rows, mask = np.tile(state, (n_rows + 1, 1)), np.zeros((n_rows + 1, len(state)), bool)
        run_asynchronous(
            self.kinetic.outgoing[0], self._field(state), drive, self.rate, rows, mask, rng
        )
        return rows, mask

    def _settled_state(self, rng: np.random.Generator, burn_in: int, drive: Any = 0.0) -> Array:
        state, n_spins = random_state_near(self.kinetic.mean, 1, rng)[0], len(self.rate)
        units = rng.choice(n_spins, burn_in * n_spins, p=self.rate / self.rate.sum())
        self._update(state, units, rng, drive)
        return state

    def _update(
        self, state: Array, units: Array, rng: np.random.Generator, drive: Any = 0.0
    ) -> Array:
        flipped, chances = np.empty(len(units), bool), rng.random(len(units))
        run_updates(
            self.kinetic.outgoing[0], self._field(state) + drive, state, units, chances, flipped
        )
        return flipped

    def _field(self, state: Array) -> Array:
        return self.kinetic.terms.intercept + self.kinetic.terms.couplings[0] @ state

    def _require_chances(self) -> None:
        if self.rate.max() > 1:
            raise ValueError(
                f"One row of an array is one unit of time, but this model updates a spin "
                f"{self.rate.max():.3g} times in that. Pass FlipEvents.from_array(spins, step)."
            )
