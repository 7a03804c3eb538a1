"""What the estimators need of a model."""

from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from kiest.data.trials import Trials
from kiest.models.simulation_input import NO_INPUT, SimulationInput
from kiest.models.tally import Tally
from kiest.runtime.types import Array

Data_contra = TypeVar("Data_contra", contravariant=True)


class Model(Protocol[Data_contra]):
    """A model with given parameters, which scores validated data of one kind and simulates."""

    def tally(self, data: Data_contra, /) -> Tally:
        """Sum the weighted log-likelihood of each unit."""

    def sample(
        self, n_steps: int, rng: np.random.Generator, *, given: SimulationInput = NO_INPUT
    ) -> Array:
        """Simulate ±1 spins of shape (n_steps, n_spins)."""


class NextStepModel(Model[Data_contra], Protocol[Data_contra]):
    """A model of dynamics, which also predicts."""

    def next_step_proba(self, data: Data_contra, /) -> Array:
        """Return the probability that each spin is active one step after each row."""


@runtime_checkable
class ModelWithExposure(Protocol):
    """A model of rasters whose score can be turned back into a total log-likelihood."""

    def exposure(self, trials: Trials, /) -> float:
        """Return what ``score`` divides the log-likelihood of complete data by."""
