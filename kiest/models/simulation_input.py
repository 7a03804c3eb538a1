"""What a simulation starts from, and the check that it fits in memory."""

from typing import NamedTuple

from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array

# With covariates, each entry has a field of its own. This allows for three float64 copies of it.
_BYTES_PER_DRIVEN_ENTRY = 24


class SimulationInput(NamedTuple):
    """The conditions of a simulation.

    Attributes
    ----------
    past
        Rows of ±1 to go on from. Without them, the simulation starts with a burn-in.
    covariates
        Row t of these acts on row t of the simulation.
    step
        The step number of the last row of ``past`` within its trial.
    """

    past: Array | None = None
    covariates: Array | None = None
    step: int = 0


NO_INPUT = SimulationInput()


def require_simulation_memory(
    n_steps: int, n_spins: int, given: SimulationInput = NO_INPUT, bytes_per_entry: int = 1
) -> None:
    """Refuse a simulation that cannot fit in memory."""
    if given.covariates is not None:
        bytes_per_entry += _BYTES_PER_DRIVEN_ENTRY
    n_bytes = bytes_per_entry * n_steps * n_spins
    require_memory(n_bytes, f"An array of shape {(n_steps, n_spins)}", "Ask for less.")
