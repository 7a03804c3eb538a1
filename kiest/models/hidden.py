"""A kinetic model whose last units are never observed."""

from dataclasses import dataclass, replace

import numpy as np

from kiest.data.bits import Bits
from kiest.data.rows import Rows
from kiest.data.trials import Trials
from kiest.models.kinetic import KineticModel, random_state_near
from kiest.models.simulation_input import NO_INPUT, SimulationInput
from kiest.models.tally import Tally
from kiest.runtime.types import Array


@dataclass(frozen=True)
class HiddenModel:
    """Scores, predicts and simulates the visible units of ``kinetic``, from their own past."""

    kinetic: KineticModel
    n_hidden: int

    @property
    def visible(self) -> slice:
        """The columns of the visible units."""
        return slice(len(self.kinetic.mean) - self.n_hidden)

    def tally(self, trials: Trials) -> Tally:
        """Sum the log-likelihood of the visible units."""
        total, weight, active = self.kinetic.tally(with_hidden(trials, self.n_hidden))
        return Tally(total[self.visible], weight[self.visible], active[self.visible])

    def next_step_proba(self, trials: Trials) -> Array:
        """Return the probability that each visible unit is active one step after each row."""
        proba = self.kinetic.next_step_proba(with_hidden(trials, self.n_hidden))
        return proba[:, self.visible]

    def sample(
        self, n_steps: int, rng: np.random.Generator, given: SimulationInput = NO_INPUT
    ) -> Array:
        """Simulate all the units, and return the visible ones."""
        if given.past is not None:
            given = given._replace(past=self._complete_past(given.past, rng))
        states = self.kinetic.sample(n_steps, rng, given=given)
        return np.ascontiguousarray(states[:, self.visible])

    def _complete_past(self, past: Array, rng: np.random.Generator) -> Array:
        """Add hidden units to a visible past, drawn from the means that the filter gives them.

        What drove that past is not known, so the filter gets the mean intercept and no covariates.
        """
        terms = self.kinetic.terms
        mean_intercept = np.atleast_2d(terms.intercept).mean(axis=0)
        stationary = replace(self.kinetic, terms=replace(terms, intercept=mean_intercept))

        bounds = np.array([0, len(past)])
        trials = Trials(rows=Rows(bounds, bounds, "recording"), states=Bits.pack(past > 0))
        _, means = stationary.filtered(with_hidden(trials, self.n_hidden))
        # The means of the visible units are ±1, so those keep their states.
        return random_state_near(means, len(past), rng)


def with_hidden(trials: Trials, n_hidden: int) -> Trials:
    """Add units that are missing throughout."""
    if not n_hidden:
        return trials
    hidden_missing = np.ones((trials.n_rows, n_hidden), bool)
    visible_missing = trials.missing
    if visible_missing is None:
        visible_missing = Bits.zeros(trials.n_rows, trials.n_spins)

    names = trials.names
    if names is not None:
        hidden_names = [f"hidden {index}" for index in range(n_hidden)]
        names = np.array([*names, *hidden_names], object)
    covariates = trials.covariates
    if covariates is not None:
        covariates = covariates.after(trials.n_spins + n_hidden)

    return replace(
        trials.with_rows(covariates=covariates),
        states=Bits.side_by_side([trials.states, Bits.zeros(trials.n_rows, n_hidden)]),
        missing=Bits.side_by_side([visible_missing, Bits.pack(hidden_missing)]),
        updates=None,  # Every spin of a synchronous model is redrawn, so no mask is needed.
        names=names,
    )
