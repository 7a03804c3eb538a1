"""A kinetic model whose last units are never seen."""

from dataclasses import dataclass, replace

import numpy as np

from kiest.data.rasters.bits import Bits
from kiest.data.rasters.trials import Trials
from kiest.models.kinetic import KineticModel, random_state_near
from kiest.models.simulation_input import NO_INPUT, SimulationInput
from kiest.models.tally import Tally
from kiest.runtime.types import Array


@dataclass(frozen=True)
class HiddenModel:
    """Scores, predicts and simulates the visible units of ``law``, from their own past."""

    kinetic: KineticModel
    n_hidden: int

    @property
    def visible(self) -> slice:
        return slice(len(self.kinetic.mean) - self.n_hidden)

    def tally(self, trials: Trials) -> Tally:
        whole = self.kinetic.tally(with_hidden(trials, self.n_hidden))
        return Tally(*(sums[self.visible] for sums in whole))

    def next_step_proba(self, trials: Trials) -> Array:
        return self.kinetic.next_step_proba(with_hidden(trials, self.n_hidden))[:, self.visible]

    def sample(
        self, n_steps: int, rng: np.random.Generator, given: SimulationInput = NO_INPUT
    ) -> Array:
        """Simulate all the units. After a given past, the hidden ones start as it suggests."""
        if given.past is not None:
            given = given._replace(past=self._completed(given.past, rng))
        return np.ascontiguousarray(self.kinetic.sample(n_steps, rng, given=given)[:, self.visible])

    def _completed(self, past: Array, rng: np.random.Generator) -> Array:
        """Draw the hidden units from the filter, which is not told what drove that past."""
        terms, ends = self.kinetic.terms, np.array([0, len(past)])
        intercept = np.atleast_2d(terms.intercept).mean(axis=0)
        trials = with_hidden(Trials(Bits.pack(past > 0), ends, "recording", ends), self.n_hidden)
        means = replace(self.kinetic, terms=replace(terms, intercept=intercept)).filtered(trials)[1]
        return random_state_near(means, len(past), rng)


def with_hidden(trials: Trials, n_hidden: int) -> Trials:
    """Add units that are missing throughout."""
    if not n_hidden:
        return trials
    unseen = np.ones((trials.n_rows, n_hidden), bool)
    gaps = trials.missing or Bits.zeros(trials.n_rows, trials.n_spins)
    names = [f"hidden {k}" for k in range(n_hidden)]
    return replace(
        trials,
        states=Bits.side_by_side([trials.states, Bits.pack(~unseen)]),
        missing=Bits.side_by_side([gaps, Bits.pack(unseen)]),
        updates=None,
        names=None if trials.names is None else np.array([*trials.names, *names], object),
        covariates=trials.covariates and trials.covariates.after(trials.n_spins + n_hidden),
    )
