"""What a simulation is told."""

from typing import NamedTuple

from kiest.runtime.types import Array


class SimulationInput(NamedTuple):
    """Rows of ±1 to go on from, the last one's ``step`` in its trial, and covariates.

    Row t of ``covariates`` acts on row t of the simulation.
    """

    past: Array | None = None
    covariates: Array | None = None
    step: int = 0


NO_INPUT = SimulationInput()
