"""Simulated series of units with several states."""

import numpy as np
from numpy.typing import ArrayLike

from kiest.models.kinetic import BURN_IN
from kiest.models.potts import PottsModel
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.memory import require_memory
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed
from kiest.validation.parameters import finite_array

_DEFAULT_N_UNITS = 20
_DEFAULT_N_STATES = 3


def make_kinetic_potts(
    n_steps: int = 1000,
    n_units: int | None = None,
    n_states: int | None = None,
    *,
    g: float = 1.0,
    density: float = 1.0,
    state_coef: ArrayLike | None = None,
    intercept: ArrayLike = 0.0,
    n_trials: int | None = None,
    burn_in: int = BURN_IN,
    random_state: Seed = None,
) -> tuple[Array, Array, Array]:
    """Simulate the model of ``KineticPotts``, in which every unit is redrawn at every step.

    Parameters
    ----------
    n_steps : int
        The number of time steps in each trial.
    n_units, n_states : int, optional
        The defaults are the sizes of ``state_coef``, or else 20 units of 3 states.
    g : float
        The strength of the random couplings, whose mean square is g² / n_units.
    density : float
        The probability that a pair is coupled. The couplings that remain are scaled up.
    state_coef : array of shape (n_units, n_states, n_units, n_states), optional
        The couplings to simulate, in place of random ones.
    intercept : float, or array of shape (n_states,) or (n_units, n_states)
        The fields.
    n_trials : int, optional
        The number of independent trials. By default there is one recording, with no trial axis.
    burn_in : int
        The number of steps to simulate and discard before each trial.
    random_state : int, Generator or None
        The source of randomness. Pass an int to get the same result on every call.

    Returns
    -------
    states : array of shape (n_steps, n_units) or (n_trials, n_steps, n_units)
        The states, numbered from 0.
    state_coef : array of shape (n_units, n_states, n_units, n_states)
        The true couplings. ``[i, a, j, b]`` is the effect of unit j in state b on state a of unit
        i. Random ones sum to zero over a and over b.
    intercept : array of shape (n_units, n_states)
        The true fields.

    Examples
    --------
    >>> states, state_coef, intercept = make_kinetic_potts(200, 5, 4, random_state=0)
    >>> states.shape, state_coef.shape, int(states.max())
    ((200, 5), (5, 4, 5, 4), 3)
    """
    check_count("n_steps", n_steps)
    check_count("n_trials", 1 if n_trials is None else n_trials)
    check_count("burn_in", burn_in, low=0)
    rng = make_generator(random_state)
    default_units, default_states = _DEFAULT_N_UNITS, _DEFAULT_N_STATES
    if state_coef is not None:
        default_units, default_states = finite_array("state_coef", state_coef, (-1,) * 4).shape[:2]
    n_units = default_units if n_units is None else n_units
    n_states = default_states if n_states is None else n_states
    check_count("n_units", n_units)
    check_count("n_states", n_states, low=2)
    if state_coef is None:
        couplings = _draw_couplings(n_units, n_states, g, density, rng)
    elif (g, density) != (1, 1):
        raise ValueError("g and density describe random couplings, and state_coef replaces those.")
    else:
        couplings = finite_array("state_coef", state_coef, (n_units, n_states) * 2)
    field_shape = (n_units, n_states)[2 - min(np.ndim(intercept), 2) :]
    fields = np.zeros((n_units, n_states)) + finite_array("intercept", intercept, field_shape)

    model = PottsModel(couplings, fields, shares=np.full(fields.shape, 1 / n_states))
    trials = [model.sample(n_steps, rng, burn_in) for _ in range(n_trials or 1)]
    return trials[0] if n_trials is None else np.stack(trials), couplings, fields


def _draw_couplings(
    n_units: int, n_states: int, g: float, density: float, rng: np.random.Generator
) -> Array:
    check_number("g", g)
    check_number("density", density, 0, 1, above=True)
    n_bytes = 24 * (n_units * n_states) ** 2
    require_memory(n_bytes, f"The couplings of {n_units} units", "Use fewer units or states.")
    couplings = rng.standard_normal((n_units, n_states, n_units, n_states))
    couplings -= couplings.mean(axis=1, keepdims=True)
    couplings -= couplings.mean(axis=3, keepdims=True)
    is_coupled = rng.random((n_units, 1, n_units, 1)) < density
    # Each of the two centrings has taken a share 1 / n_states off the variance.
    scale = g / np.sqrt(n_units * density) / (1 - 1 / n_states)
    scaled: Array = scale * couplings * is_coupled
    return scaled
