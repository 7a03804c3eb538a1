"""Forward mean-field equations: the mean m_i(t) of each spin under given couplings and fields.

Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011), and J. Stat. Mech. P03031 (2011).
"""

from typing import Any

import numpy as np

from kiest.data.parameters import finite_array, read_couplings, read_fields, read_rates
from kiest.runtime.arguments import check_choice, check_count
from kiest.runtime.types import Array

__all__ = ["forward_mean_field"]


def forward_mean_field(
    coef: Any,
    intercept: Any,
    n_steps: int | None = None,
    *,
    initial: Any = 0.0,
    method: str = "naive",
    update_rate: Any = 1.0,
) -> Array:
    """Return m, of shape (n_steps, n_spins), with ``initial`` as its first row.

    A spin that is redrawn has the mean u_i = tanh(b_i + Σ_j J_ij m_j - u_i V_i), and then
    m(t + 1) = (1 - γ) m(t) + γ u. V_i is 0 for "naive", and Σ_j J_ij² (1 - m_j²) for "tap".

    Parameters
    ----------
    coef : array of shape (n_spins, n_spins)
        The couplings J.
    intercept : float, or array of shape (n_spins,) or (n_steps - 1, n_spins)
        The fields b.
    n_steps : int
        Needed unless the fields vary in time.
    initial : float or array of shape (n_spins,)
        The means at step 0.
    method : {"naive", "tap"}
        The order of the approximation.
    update_rate : float or array of shape (n_spins,)
        γ, the chance of an update in a step: 1 is synchronous, and less is asynchronous. For
        continuous time, pass the rate multiplied by a short step.

    Examples
    --------
    >>> forward_mean_field([[0.0]], 0.5, 3, update_rate=0.5).round(3).ravel().tolist()
    [0.0, 0.231, 0.347]
    """
    check_choice("method", method, ("naive", "tap"))
    coef = read_couplings(coef)
    if n_steps is None and np.ndim(intercept) == 2:
        n_steps = len(intercept) + 1
    check_count("n_steps", n_steps)
    n_spins, n_transitions = len(coef), int(n_steps or 1) - 1
    fields = np.broadcast_to(
        read_fields(intercept, n_spins, n_transitions), (n_transitions, n_spins)
    )
    rate, squares = read_rates(update_rate, n_spins, continuous=False), coef**2
    means = [finite_array("initial", initial, (), (n_spins,)) * np.ones(n_spins)]
    if np.abs(means[0]).max() > 1:
        raise ValueError("initial holds means of ±1 spins, so it must lie between -1 and 1.")
    for field in fields:
        now = means[-1]
        drive = field + coef @ now
        drawn = _with_reaction(drive, squares @ (1 - now**2)) if method == "tap" else np.tanh(drive)
        means.append(now + rate * (drawn - now))
    return np.array(means)


def _with_reaction(drive: Array, variance: Array) -> Array:
    """Solve u = tanh(drive - u variance). Newton's steps from zero never overshoot in atanh u."""
    field = np.zeros(len(drive))
    for _ in range(100):
        mean = np.tanh(field)
        step = (drive - field - variance * mean) / (1 + variance * (1 - mean**2))
        field += step
        if np.abs(step).max() < 1e-10:
            break
    return np.tanh(field)
