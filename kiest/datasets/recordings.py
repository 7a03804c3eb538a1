"""Simulated recordings from synchronous, asynchronous and equilibrium Ising models."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kiest.datasets.couplings import make_couplings
from kiest.models.asynchronous import AsynchronousModel
from kiest.models.equilibrium import EquilibriumModel
from kiest.models.kinetic import BURN_IN, KineticModel
from kiest.models.simulation_input import NO_INPUT, SimulationInput
from kiest.models.terms import Terms
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed
from kiest.validation.parameters import finite_array, read_couplings, read_fields, read_rates

_DEFAULT_N_SPINS = 20
_STRETCHES_OF_A_DRIFT = 300  # Drifting couplings are constant within each.


def make_kinetic_ising(
    n_steps: int = 1000,
    n_spins: int | None = None,
    *,
    g: float = 1.0,
    k: float = 1.0,
    density: float = 1.0,
    coef: ArrayLike | None = None,
    final_coef: ArrayLike | None = None,
    intercept: ArrayLike = 0.0,
    quadratic_coef: ArrayLike | None = None,
    n_trials: int | None = None,
    burn_in: int = BURN_IN,
    random_state: Seed = None,
) -> tuple[Array, Array, Array]:
    """Simulate a kinetic Ising model in which every spin is updated at every step.

    Spin i takes the value ±1 at step t + 1 with probability exp(±H_i) / (2 cosh H_i), where
    H_i = intercept[i] + Σ_j coef[i, j] s_j(t).

    Parameters
    ----------
    n_steps : int
        The number of time steps in each trial.
    n_spins : int, optional
        The number of spins. The default is the size of ``coef``, or 20 if that is not given.
    g, k, density : float
        The strength, asymmetry and density of the random couplings; see ``make_couplings``. They
        are ignored if you pass ``coef``.
    coef : array of shape (n_spins, n_spins) or (n_lags, n_spins, n_spins), optional
        The couplings to simulate. By default they are drawn at random.
    final_coef : array shaped like the couplings, optional
        The couplings drift evenly from ``coef`` to these, over the recording or over the trials.
        Among rare spikes, that moves the rates too, unless ``intercept`` follows.
    intercept : float, or array of shape (n_spins,) or (n_steps - 1, n_spins)
        The external fields. If they vary in time, row t acts on the transition from step t to step
        t + 1, and an array with one column gives all spins the same field.
    quadratic_coef : array of shape (n_spins, n_spins, n_spins), optional
        Second-order couplings Q, which add Σ_jk Q[i, j, k] s_j s_k to H_i.
    n_trials : int, optional
        The number of independent trials. By default there is one recording, with no trial axis.
    burn_in : int
        The number of steps to simulate and discard before each trial.
    random_state : int, Generator or None
        The source of randomness. Pass an int to get the same result on every call.

    Returns
    -------
    spins : array of shape (n_steps, n_spins) or (n_trials, n_steps, n_spins)
        The states, as ±1.
    coef : array of shape (n_spins, n_spins) or (n_lags, n_spins, n_spins)
        The true couplings. ``coef[i, j]`` is the effect of spin j on spin i.
    intercept : array of shape (n_spins,) or (n_steps - 1, n_spins)
        The true fields.

    Examples
    --------
    >>> spins, coef, intercept = make_kinetic_ising(200, 5, n_trials=3, random_state=0)
    >>> spins.shape, coef.shape
    ((3, 200, 5), (5, 5))
    """
    _check_lengths(n_steps, n_trials, burn_in)
    rng = make_generator(random_state)
    if coef is None:
        couplings = _draw_couplings(n_spins, g, k, density, rng, self_couplings=True)
    else:
        couplings = _check_couplings(coef, n_spins, allow_lags=True)
    n_spins = couplings.shape[-1]
    fields = _read_fields_over_time(intercept, n_spins, n_steps)
    if quadratic_coef is None:
        quadratic = np.empty((0, 0, 0))
    else:
        quadratic = finite_array("quadratic_coef", quadratic_coef, (n_spins, n_spins, n_spins))

    terms = Terms(couplings.reshape(-1, n_spins, n_spins), fields, quadratic)
    model = KineticModel(terms, _initial_means(fields))
    final = (
        couplings if final_coef is None else finite_array("final_coef", final_coef, couplings.shape)
    )

    def model_at(share: float) -> KineticModel:
        if final_coef is None:
            return model
        drifted = (couplings + share * (final - couplings)).reshape(terms.couplings.shape)
        return replace(model, terms=replace(terms, couplings=drifted))

    if n_trials is not None:
        shares = np.linspace(0, 1, n_trials) if n_trials > 1 else [0.5]
        spins = np.stack([model_at(share).sample(n_steps, rng, burn_in) for share in shares])
    elif final_coef is None:
        spins = model.sample(n_steps, rng, burn_in)
    else:
        spins = _drifting(model_at, n_steps, rng, burn_in)
    return spins, couplings, fields


def _drifting(
    model_at: Callable[[float], KineticModel], n_steps: int, rng: np.random.Generator, burn_in: int
) -> Array:
    """Simulate one stretch after another, each under the model at its middle."""
    n_lags = len(model_at(0).terms.couplings)
    length = max(-(-n_steps // _STRETCHES_OF_A_DRIFT), n_lags)
    stretches: list[Array] = []
    for start in range(0, n_steps, length):
        size = min(length, n_steps - start)
        given = SimulationInput(stretches[-1], step=start - 1) if start else NO_INPUT
        stretches.append(model_at((start + size / 2) / n_steps).sample(size, rng, burn_in, given))
    return np.concatenate(stretches)


def make_async_ising(
    n_steps: int = 10_000,
    n_spins: int | None = None,
    *,
    update_rate: ArrayLike | None = None,
    g: float = 1.0,
    k: float = 1.0,
    density: float = 1.0,
    coef: ArrayLike | None = None,
    intercept: ArrayLike = 0.0,
    n_trials: int | None = None,
    burn_in: int = BURN_IN,
    random_state: Seed = None,
) -> tuple[Array, Array, Array, Array]:
    """Simulate a kinetic Ising model in which the spins are updated at random steps.

    A spin that is updated is redrawn as in ``make_kinetic_ising``. The others keep their values.

    Parameters
    ----------
    n_steps, n_spins, g, k, density, n_trials, random_state
        As in ``make_kinetic_ising``.
    update_rate : float or array of shape (n_spins,), optional
        The probability that a spin is updated in one step. The default is 1 / n_spins.
    coef : array of shape (n_spins, n_spins), optional
        The couplings to simulate. By default they are drawn at random with a zero diagonal, which
        is what the estimators assume when their ``update_rate`` is "auto".
    intercept : float or array of shape (n_spins,)
        The external fields.
    burn_in : int
        The number of updates per spin to simulate and discard before each trial.

    Returns
    -------
    spins : array of shape (n_steps, n_spins) or (n_trials, n_steps, n_spins)
        The states, as ±1.
    update_times : boolean array with the shape of ``spins``
        ``update_times[t, i]`` is True if spin i was updated between steps t and t + 1, whether or
        not its value changed.
    coef, intercept : arrays of shape (n_spins, n_spins) and (n_spins,)
        The true couplings and fields.

    Examples
    --------
    >>> spins, update_times, coef, _ = make_async_ising(1000, 4, random_state=0)
    >>> bool(update_times[:-1][spins[1:] != spins[:-1]].all())
    True
    """
    _check_lengths(n_steps, n_trials, burn_in)
    rng = make_generator(random_state)
    if coef is None:
        couplings = _draw_couplings(n_spins, g, k, density, rng, self_couplings=False)
    else:
        couplings = _check_couplings(coef, n_spins)
    fields = read_fields(intercept, len(couplings))
    if update_rate is None:
        update_rate = 1 / len(couplings)

    model = _asynchronous_model(couplings, fields, update_rate, continuous=False)
    if n_trials is None:
        spins, update_times = model.steps(n_steps, rng, burn_in)
    else:
        trials = [model.steps(n_steps, rng, burn_in) for _ in range(n_trials)]
        spins = np.stack([states for states, _ in trials])
        update_times = np.stack([updates for _, updates in trials])
    return spins, update_times, couplings, fields


def make_flip_events(
    duration: float = 1000.0,
    n_spins: int | None = None,
    *,
    update_rate: ArrayLike = 1.0,
    g: float = 1.0,
    k: float = 1.0,
    density: float = 1.0,
    coef: ArrayLike | None = None,
    intercept: ArrayLike = 0.0,
    burn_in: int = BURN_IN,
    return_update_times: bool = False,
    random_state: Seed = None,
) -> tuple[Any, ...]:
    """Simulate an asynchronous kinetic Ising model exactly, in continuous time.

    Parameters
    ----------
    duration : float
        The length of the recording, in any unit of time.
    n_spins, g, k, density, coef, intercept, burn_in, random_state
        As in ``make_async_ising``.
    update_rate : float or array of shape (n_spins,)
        The mean number of updates of a spin per unit of time.
    return_update_times : bool
        Whether to return the times of all updates as well, including those that flipped nothing.

    Returns
    -------
    events : FlipEvents
        The initial state, and the time and the spin of each flip.
    update_times : list of n_spins arrays
        The times at which each spin was updated. Returned only if ``return_update_times`` is True.
    coef, intercept : arrays of shape (n_spins, n_spins) and (n_spins,)
        The true couplings and fields.

    Examples
    --------
    >>> events, coef, intercept = make_flip_events(100.0, 4, random_state=0)
    >>> events.n_spins, events.duration
    (4, 100.0)
    """
    check_number("duration", duration, above=True)
    check_count("burn_in", burn_in, 0)
    rng = make_generator(random_state)
    if coef is None:
        couplings = _draw_couplings(n_spins, g, k, density, rng, self_couplings=False)
    else:
        couplings = _check_couplings(coef, n_spins)
    fields = read_fields(intercept, len(couplings))

    model = _asynchronous_model(couplings, fields, update_rate, continuous=True)
    events, update_times = model.events(duration, rng, burn_in)
    if return_update_times:
        return events, update_times, couplings, fields
    return events, couplings, fields


def make_equilibrium_ising(
    n_steps: int = 1000,
    n_spins: int | None = None,
    *,
    g: float = 0.5,
    density: float = 1.0,
    coef: ArrayLike | None = None,
    intercept: ArrayLike = 0.0,
    burn_in: int = 200,
    thin: int = 10,
    random_state: Seed = None,
) -> tuple[Array, Array, Array]:
    """Draw samples from the Gibbs distribution of an equilibrium Ising model.

    The rows are taken in turn from 100 heat-bath chains, so they are not a time series. The chains
    mix slowly when ``g`` is above 1: raise ``burn_in`` and ``thin`` in that case.

    Parameters
    ----------
    n_steps : int
        The number of samples.
    n_spins, g, density, random_state
        As in ``make_kinetic_ising``.
    coef : array of shape (n_spins, n_spins), optional
        The couplings, which must be symmetric with a zero diagonal. By default they are random.
    intercept : float or array of shape (n_spins,)
        The external fields.
    burn_in : int
        The number of sweeps over all spins before a chain gives its first sample.
    thin : int
        The number of sweeps between two samples from the same chain.

    Returns
    -------
    spins : array of shape (n_steps, n_spins)
        The samples, as ±1.
    coef, intercept : arrays of shape (n_spins, n_spins) and (n_spins,)
        The true couplings and fields.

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
    if coef is None:
        couplings = _draw_couplings(n_spins, g, k=0, density=density, rng=rng, self_couplings=False)
    else:
        couplings = _check_couplings(coef, n_spins)
    if not np.allclose(couplings, couplings.T) or np.diag(couplings).any():
        raise ValueError("An equilibrium model needs a symmetric coef with a zero diagonal.")
    fields = read_fields(intercept, len(couplings))

    model = EquilibriumModel(couplings, fields, _initial_means(fields))
    return model.sample(n_steps, rng, burn_in, thin), couplings, fields


def _check_lengths(n_steps: int, n_trials: int | None, burn_in: int) -> None:
    check_count("n_steps", n_steps)
    if n_trials is not None:
        check_count("n_trials", n_trials)
    check_count("burn_in", burn_in, 0)


def _draw_couplings(
    n_spins: int | None,
    g: float,
    k: float,
    density: float,
    rng: np.random.Generator,
    *,
    self_couplings: bool,
) -> Array:
    if n_spins is None:
        n_spins = _DEFAULT_N_SPINS
    return make_couplings(
        n_spins, g=g, k=k, density=density, self_couplings=self_couplings, random_state=rng
    )


def _check_couplings(coef: ArrayLike, n_spins: int | None, allow_lags: bool = False) -> Array:
    """Return the user's couplings as an array, whose size must agree with ``n_spins``."""
    couplings = read_couplings(coef, allow_lags)
    if n_spins is not None and n_spins != couplings.shape[-1]:
        raise ValueError(f"n_spins is {n_spins}, but coef has shape {couplings.shape}.")
    return couplings


def _read_fields_over_time(intercept: Any, n_spins: int, n_steps: int) -> Array:
    """Return fields that are constant, or that have a row for each transition."""
    if np.ndim(intercept) == 2 and len(intercept) == n_steps:
        intercept = intercept[:-1]  # No transition follows the last step, so its row is not needed.
    return read_fields(intercept, n_spins, n_steps - 1)


def _initial_means(fields: Array) -> Array:
    """Return tanh b, the means that uncoupled spins would have in the fields b of step 0."""
    means: Array = np.tanh(np.atleast_2d(fields)[0])
    return means


def _asynchronous_model(
    couplings: Array, fields: Array, update_rate: ArrayLike, *, continuous: bool
) -> AsynchronousModel:
    kinetic = KineticModel(Terms(couplings[None], fields), _initial_means(fields))
    rates = read_rates(update_rate, len(couplings), continuous)
    return AsynchronousModel(kinetic, rates, continuous)
