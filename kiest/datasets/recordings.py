"""Recordings of each kind of dynamics."""

from typing import Any

import numpy as np

from kiest.data.parameters import finite_array, read_couplings, read_fields, read_rates
from kiest.datasets.couplings import make_couplings
from kiest.models.asynchronous import AsynchronousModel
from kiest.models.equilibrium import EquilibriumModel
from kiest.models.kinetic import BURN_IN, KineticModel
from kiest.models.terms import Terms
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed


def _couplings(coef: Any, n_spins: int | None, allow_lags: bool = False, **recipe: Any) -> Array:
    if coef is None:
        return make_couplings(20 if n_spins is None else n_spins, **recipe)
    coef = read_couplings(coef, allow_lags)
    if n_spins not in (None, coef.shape[-1]):
        raise ValueError(f"n_spins is {n_spins}, but coef has shape {coef.shape}.")
    return coef


def _start(intercept: Array) -> Array:
    return np.tanh(np.atleast_2d(intercept)[0])


def _asynchronous(coef: Array, intercept: Any, rate: Any, continuous: bool) -> AsynchronousModel:
    fields = read_fields(intercept, len(coef))
    kinetic = KineticModel(Terms(coef[None], fields), _start(fields))
    return AsynchronousModel(kinetic, read_rates(rate, len(coef), continuous), continuous)


def make_kinetic_ising(
    n_steps: int = 1000,
    n_spins: int | None = None,
    *,
    g: float = 1.0,
    k: float = 1.0,
    density: float = 1.0,
    coef: Any = None,
    intercept: Any = 0.0,
    quadratic_coef: Any = None,
    n_trials: int | None = None,
    burn_in: int = BURN_IN,
    random_state: Seed = None,
) -> tuple[Array, Array, Array]:
    """Simulate synchronous dynamics, and return ``(spins, coef, intercept)``.

    Parameters
    ----------
    n_steps, n_spins : int
        The shape of a recording. ``n_spins`` follows ``coef``, and is otherwise 20.
    g, k, density : float
        Passed to ``make_couplings`` unless ``coef`` is given.
    coef : array of shape (n_spins, n_spins) or (n_lags, n_spins, n_spins)
        The couplings to simulate.
    intercept : float, or array of shape (n_spins,) or (n_steps - 1, n_spins)
        The fields. Row t acts between steps t and t + 1; a single column acts on all spins.
    quadratic_coef : array of shape (n_spins, n_spins, n_spins)
        Adds Σ_jk Q[i, j, k] s_j s_k to the field of spin i.
    n_trials : int
        If given, ``spins`` has shape (n_trials, n_steps, n_spins).
    burn_in : int
        Steps that are run and dropped before each trial.
    random_state : int, Generator or None
        The source of randomness.

    Examples
    --------
    >>> spins, coef, intercept = make_kinetic_ising(200, 5, n_trials=3, random_state=0)
    >>> spins.shape, coef.shape
    ((3, 200, 5), (5, 5))
    """
    check_count("n_steps", n_steps)
    check_count("n_trials", 1 if n_trials is None else n_trials)
    check_count("burn_in", burn_in, 0)
    rng = make_generator(random_state)
    coef = _couplings(coef, n_spins, True, g=g, k=k, density=density, random_state=rng)
    n = coef.shape[-1]
    if np.ndim(intercept) == 2 and len(intercept) == n_steps:
        intercept = intercept[:-1]  # The field at the last step acts on nothing.
    fields, quadratic = read_fields(intercept, n, n_steps - 1), np.empty((0, 0, 0))
    if quadratic_coef is not None:
        quadratic = finite_array("quadratic_coef", quadratic_coef, (n, n, n))
    model = KineticModel(Terms(coef.reshape(-1, n, n), fields, quadratic), _start(fields))
    trials = [model.sample(n_steps, rng, burn_in) for _ in range(n_trials or 1)]
    return trials[0] if n_trials is None else np.stack(trials), coef, fields


def make_async_ising(
    n_steps: int = 10_000,
    n_spins: int | None = None,
    *,
    update_rate: Any = None,
    g: float = 1.0,
    k: float = 1.0,
    density: float = 1.0,
    coef: Any = None,
    intercept: Any = 0.0,
    n_trials: int | None = None,
    burn_in: int = BURN_IN,
    random_state: Seed = None,
) -> tuple[Array, Array, Array, Array]:
    """Simulate asynchronous dynamics, and return ``(spins, update_times, coef, intercept)``.

    ``update_rate`` is the chance that a spin is redrawn in a step: a number, one for each spin, or
    by default 1 / n_spins. ``burn_in`` counts updates per spin. Drawn couplings have a zero
    diagonal, as ``update_rate="auto"`` assumes. The rest is as in ``make_kinetic_ising``.

    Examples
    --------
    >>> spins, update_times, coef, _ = make_async_ising(1000, 4, random_state=0)
    >>> bool(update_times[:-1][spins[1:] != spins[:-1]].all())
    True
    """
    check_count("n_steps", n_steps)
    check_count("n_trials", 1 if n_trials is None else n_trials)
    check_count("burn_in", burn_in, 0)
    rng = make_generator(random_state)
    coef = _couplings(
        coef, n_spins, g=g, k=k, density=density, self_couplings=False, random_state=rng
    )
    model = _asynchronous(
        coef, intercept, 1 / len(coef) if update_rate is None else update_rate, False
    )
    trials = [model.steps(n_steps, rng, burn_in) for _ in range(n_trials or 1)]
    spins, mask = trials[0] if n_trials is None else map(np.stack, zip(*trials, strict=True))
    return spins, mask, coef, model.kinetic.terms.intercept


def make_flip_events(
    duration: float = 1000.0,
    n_spins: int | None = None,
    *,
    update_rate: Any = 1.0,
    g: float = 1.0,
    k: float = 1.0,
    density: float = 1.0,
    coef: Any = None,
    intercept: Any = 0.0,
    burn_in: int = BURN_IN,
    return_update_times: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate exact continuous time, and return ``(events, coef, intercept)``.

    ``update_rate`` is per unit time. With ``return_update_times``, a list of each spin's update
    times follows ``events``. The rest is as in ``make_async_ising``.

    Examples
    --------
    >>> events, coef, intercept = make_flip_events(100.0, 4, random_state=0)
    >>> events.n_spins, events.duration
    (4, 100.0)
    """
    check_number("duration", duration, above=True)
    check_count("burn_in", burn_in, 0)
    rng = make_generator(random_state)
    coef = _couplings(
        coef, n_spins, g=g, k=k, density=density, self_couplings=False, random_state=rng
    )
    model = _asynchronous(coef, intercept, update_rate, True)
    history = model.events(duration, rng, burn_in)
    return *history[: 1 + return_update_times], coef, model.kinetic.terms.intercept


def make_equilibrium_ising(
    n_steps: int = 1000,
    n_spins: int | None = None,
    *,
    g: float = 0.5,
    density: float = 1.0,
    coef: Any = None,
    intercept: Any = 0.0,
    burn_in: int = 200,
    thin: int = 10,
    random_state: Seed = None,
) -> tuple[Array, Array, Array]:
    """Draw from the Gibbs distribution, and return ``(spins, coef, intercept)``.

    ``coef`` is symmetric with a zero diagonal. Rows come from 100 heat-bath chains in turn, after
    ``burn_in`` sweeps and with ``thin`` sweeps between draws; raise both when g is above 1.

    Examples
    --------
    >>> spins, coef, intercept = make_equilibrium_ising(500, 4, random_state=0)
    >>> spins.shape
    (500, 4)
    """
    check_count("n_steps", n_steps)
    check_count("burn_in", burn_in, 0)
    check_count("thin", thin)
    rng = make_generator(random_state)
    coef = _couplings(
        coef, n_spins, g=g, k=0, density=density, self_couplings=False, random_state=rng
    )
    if not np.allclose(coef, coef.T) or np.diag(coef).any():
        raise ValueError("An equilibrium model needs a symmetric coef with a zero diagonal.")
    fields = read_fields(intercept, len(coef))
    model = EquilibriumModel(coef, fields, _start(fields))
    return model.sample(n_steps, rng, burn_in, thin), coef, fields
