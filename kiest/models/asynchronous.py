"""The kinetic Ising model in which each spin is redrawn at its own random times."""

from dataclasses import dataclass

import numpy as np

from kiest.data.trials import Trials
from kiest.models.gaps.chain import Chain
from kiest.models.gaps.kinetic import asynchronous_chain
from kiest.models.kinetic import BURN_IN, KineticModel, random_state_near
from kiest.models.simulation_input import NO_INPUT, SimulationInput, require_simulation_memory
from kiest.models.simulation_kernels import run_asynchronous, run_updates
from kiest.models.tally import Tally, log_proba
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.validation.events import FlipEvents

# The memory to allow for each update in continuous time: its time, its unit, and their copies.
_BYTES_PER_UPDATE = 50
# A predicted probability can round to 0. This floor keeps its logarithm finite.
_MIN_PROBA = 1e-16


@dataclass(frozen=True)
class AsynchronousModel:
    """Each spin keeps its state until an update, which redraws it as ``kinetic`` would.

    ``rate`` is each spin's number of updates per unit time if the model is ``continuous``, and
    otherwise the probability of an update in a step.
    """

    kinetic: KineticModel
    rate: Array
    continuous: bool = False

    @property
    def n_spins(self) -> int:
        return len(self.rate)

    def tally(self, trials: Trials) -> Tally:
        """Sum the log-likelihood of the updates if they are known, and else of the whole path."""
        if trials.updates is not None:
            return self.kinetic.tally(trials)
        if trials.dwell is None:
            self._require_rates_per_step()
        if trials.missing is not None:
            return self._tally_across_gaps(trials)

        weights = trials.rows.row_weights()
        flips = trials.flips()
        tally = Tally.zeros(trials.n_spins)
        tally.active[:] = np.nan
        for rows, margins in self.kinetic.transitions(trials):
            flipped = flips[rows].flags()
            if trials.dwell is None:
                dwell = np.ones(len(rows))
                log_likelihoods = self._log_likelihood_of_steps(margins, flipped)
            else:
                dwell = trials.dwell[rows]
                log_likelihoods = self._log_likelihood_of_events(margins, flipped, dwell)
            tally.total[:] += weights[rows] @ log_likelihoods
            tally.weight[:] += weights[rows] @ dwell
        return tally

    def exposure(self, trials: Trials) -> float:
        """Return what ``score`` divides the log-likelihood by."""
        return self.kinetic.exposure(trials)

    def next_step_proba(self, trials: Trials) -> Array:
        """Return the probability that each spin is active one step after each row.

        The next state has the mean γ tanh H + (1 - γ) s, where γ is the update rate.
        """
        trials.require_next_step()
        self._require_rates_per_step()
        proba: Array
        if trials.missing is None:
            proba = self.rate * self.kinetic.next_step_proba(trials)
            proba += (1 - self.rate) * trials.states.flags()
        else:
            fields, means = self.kinetic.filtered(trials)
            proba = (1 + self.rate * np.tanh(fields) + (1 - self.rate) * means) / 2
        return proba

    def chain(self, trials: Trials, signs: Array, missing: Array) -> Chain:
        """Start a Gibbs chain on the missing entries."""
        return asynchronous_chain(
            self.kinetic.terms, self.kinetic.mean, self.rate, trials, signs, missing
        )

    def sample(
        self, n_steps: int, rng: np.random.Generator, given: SimulationInput = NO_INPUT
    ) -> Array:
        """Simulate the states at ``n_steps`` rows, which in continuous time are one unit apart."""
        if not self.continuous:
            states, _ = self.steps(n_steps, rng, given=given)
            return states
        # After a given past, the state at time 0 is its last row, which is not returned.
        first = 0 if given.past is None else 1
        events, _ = self.events(first + n_steps, rng, given=given)
        return events.to_array(1.0)[first : first + n_steps]

    def steps(
        self,
        n_steps: int,
        rng: np.random.Generator,
        burn_in: int = BURN_IN,
        given: SimulationInput = NO_INPUT,
    ) -> tuple[Array, Array]:
        """Simulate in discrete steps, and return the states and the mask of updates."""
        require_simulation_memory(n_steps, self.n_spins, given, bytes_per_entry=2)
        drive = np.zeros((1, self.n_spins)) + self.kinetic.terms.drive(given.covariates)
        if given.past is not None:
            states, updates = self._run_steps(given.past[-1], n_steps, drive, rng)
            return states[1:], updates[1:]

        # Several spins can be redrawn in one step, so the burn-in has to end with such steps too.
        start = self._state_after_burn_in(rng, burn_in, drive[0])
        past, _ = self._run_steps(start, burn_in, drive[:1], rng)
        # The burn-in's last row is the trial's first, on which the first covariates have acted.
        later_drive = drive[1:] if len(drive) > 1 else drive
        return self._run_steps(past[-1], n_steps - 1, later_drive, rng)

    def events(
        self,
        duration: float,
        rng: np.random.Generator,
        burn_in: int = BURN_IN,
        given: SimulationInput = NO_INPUT,
    ) -> tuple[FlipEvents, list[Array]]:
        """Simulate in continuous time, and return the flips and each spin's update times."""
        n_expected = duration * self.rate.sum()
        work = f"A history of {n_expected:.2g} updates"
        require_memory(_BYTES_PER_UPDATE * n_expected, work, "Ask for less.")
        initial = self._state_after_burn_in(rng, burn_in) if given.past is None else given.past[-1]

        # The updates of all the spins together are one Poisson process.
        n_updates = rng.poisson(n_expected)
        times = np.sort(rng.uniform(0, duration, n_updates))
        units = self._choose_units(n_updates, rng)
        flipped = self._update_in_turn(initial.copy(), units, rng)
        events = FlipEvents(initial, times[flipped], units[flipped], duration)

        times_by_unit = times[np.argsort(units, kind="stable")]
        ends = np.cumsum(np.bincount(units, minlength=self.n_spins))
        return events, np.split(times_by_unit, ends[:-1])

    def _log_likelihood_of_steps(self, margins: Array, flipped: Array) -> Array:
        """Return log γ P(s') for a flip, and log(1 - γ + γ P(s')) for a spin that stays.

        Here γ is the update rate, and P(s') the probability that an update gives the next state.
        """
        log_redrawn = np.log(self.rate) + log_proba(margins)
        with np.errstate(divide="ignore"):  # At a rate of 1, every step has an update.
            log_stay = np.logaddexp(np.log1p(-self.rate), log_redrawn)
        return np.where(flipped, log_redrawn, log_stay)

    def _log_likelihood_of_events(self, margins: Array, flipped: Array, dwell: Array) -> Array:
        """Return -λ dwell, plus log λ for a flip, where λ = γ P(-s) is the rate of flips."""
        log_next = log_proba(margins)
        # If the spin stays, its next state is s, and P(-s) = P(s) exp(-2 s H).
        flip_proba = np.exp(np.where(flipped, log_next, log_next - 2 * margins))
        log_survival = -self.rate * flip_proba * dwell[:, None]
        log_likelihoods: Array = log_survival + flipped * (np.log(self.rate) + log_next)
        return log_likelihoods

    def _tally_across_gaps(self, trials: Trials) -> Tally:
        """Score each observed entry by the filter's prediction from the observed past."""
        assert trials.missing is not None
        p_up = self.next_step_proba(trials)[:-1]
        p_outcome = np.where(trials.states[1:].flags(), p_up, 1 - p_up)
        log_likelihoods = np.log(np.maximum(p_outcome, _MIN_PROBA))
        scored = ~trials.missing[1:].flags()
        weights = (trials.rows.row_weights() * trials.rows.has_next())[:-1]
        return Tally(
            total=weights @ (log_likelihoods * scored),
            weight=weights @ scored,
            active=np.full(trials.n_spins, np.nan),
        )

    def _run_steps(
        self, state: Array, n_steps: int, drive: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return ``state`` followed by ``n_steps`` new rows, and the updates after each row."""
        states = np.tile(state, (n_steps + 1, 1))
        updates = np.zeros(states.shape, bool)
        outgoing = self.kinetic.outgoing[0]
        run_asynchronous(outgoing, self._field(state), drive, self.rate, states, updates, rng)
        return states, updates

    def _state_after_burn_in(
        self, rng: np.random.Generator, burn_in: int, drive: Array | float = 0.0
    ) -> Array:
        """Return a random state after an average of ``burn_in`` updates for each spin."""
        state: Array = random_state_near(self.kinetic.mean, 1, rng)[0]
        units = self._choose_units(burn_in * self.n_spins, rng)
        self._update_in_turn(state, units, rng, drive)
        return state

    def _choose_units(self, n_updates: int, rng: np.random.Generator) -> Array:
        return rng.choice(self.n_spins, n_updates, p=self.rate / self.rate.sum())

    def _update_in_turn(
        self, state: Array, units: Array, rng: np.random.Generator, drive: Array | float = 0.0
    ) -> Array:
        """Redraw the ``units`` of ``state`` one by one, in place. Flag the updates that flip."""
        field = self._field(state) + drive
        uniforms = rng.random(len(units))
        flipped = np.empty(len(units), bool)
        run_updates(self.kinetic.outgoing[0], field, state, units, uniforms, flipped)
        return flipped

    def _field(self, state: Array) -> Array:
        terms = self.kinetic.terms
        field: Array = terms.intercept + terms.couplings[0] @ state
        return field

    def _require_rates_per_step(self) -> None:
        """Raise a ``ValueError`` if the rates cannot be read as probabilities for one step."""
        if self.rate.max() > 1:
            raise ValueError(
                f"One row of an array is one unit of time, but this model updates a spin "
                f"{self.rate.max():.3g} times in that. Pass FlipEvents.from_array(spins, step)."
            )
