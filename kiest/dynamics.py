"""Forward mean-field equations: the mean m_i(t) of each spin under given couplings and fields.

Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011), and J. Stat. Mech. P03031 (2011).
"""

import numpy as np
from numpy.typing import ArrayLike

from kiest.runtime.arguments import check_choice, check_count
from kiest.runtime.types import Array
from kiest.validation.parameters import finite_array, read_couplings, read_fields, read_rates

__all__ = ["forward_mean_field"]

# Newton's method converges quadratically, so a step this small leaves only rounding error. The
# limit on the iterations is a safeguard.
_NEWTON_TOLERANCE = 1e-10
_MAX_NEWTON_ITERATIONS = 100


def forward_mean_field(
    coef: ArrayLike,
    intercept: ArrayLike,
    n_steps: int | None = None,
    *,
    initial: ArrayLike = 0.0,
    method: str = "naive",
    update_rate: ArrayLike = 1.0,
) -> Array:
    """Predict the mean of each spin over time, without simulating the model.

    A spin that is updated has the mean u_i = tanh(b_i + Σ_j J_ij m_j - u_i V_i). The naive
    approximation has V_i = 0, and TAP has V_i = Σ_j J_ij² (1 - m_j²). Since a spin is updated with
    probability γ, the means follow m(t + 1) = (1 - γ) m(t) + γ u.

    Parameters
    ----------
    coef : array of shape (n_spins, n_spins)
        The couplings J. ``coef[i, j]`` is the effect of spin j on spin i.
    intercept : float, or array of shape (n_spins,) or (n_steps - 1, n_spins)
        The external fields b.
    n_steps : int, optional
        The number of steps to return. It may be left out only if the fields vary in time.
    initial : float or array of shape (n_spins,)
        The means at step 0, between -1 and 1.
    method : {"naive", "tap"}
        The approximation: "naive" is of first order in the couplings, and "tap" of second order.
    update_rate : float or array of shape (n_spins,)
        γ, the probability that a spin is updated in one step. With 1 the dynamics are synchronous,
        and with less they are asynchronous. For continuous time, choose a short step and pass the
        rate multiplied by that step.

    Returns
    -------
    means : array of shape (n_steps, n_spins)
        The means m(t). The first row is ``initial``.

    Examples
    --------
    >>> forward_mean_field([[0.0]], 0.5, 3, update_rate=0.5).round(3).ravel().tolist()
    [0.0, 0.231, 0.347]
    """
    check_choice("method", method, ("naive", "tap"))
    couplings = read_couplings(coef)
    if n_steps is None and np.ndim(intercept) == 2:
        n_steps = np.shape(intercept)[0] + 1
    check_count("n_steps", n_steps)
    assert n_steps is not None  # check_count has refused None.
    n_transitions = int(n_steps) - 1
    n_spins = len(couplings)
    fields = read_fields(intercept, n_spins, n_transitions)
    update_proba = read_rates(update_rate, n_spins, continuous=False)
    means = finite_array("initial", initial, (), (n_spins,)) * np.ones(n_spins)
    if np.abs(means).max() > 1:
        raise ValueError("initial holds means of ±1 spins, so it must lie between -1 and 1.")

    squared_couplings = couplings**2
    history = [means]
    for external_field in np.broadcast_to(fields, (n_transitions, n_spins)):
        naive_field = external_field + couplings @ means
        if method == "tap":
            field_variance = squared_couplings @ (1 - means**2)
            updated_means = _solve_tap_equation(naive_field, field_variance)
        else:
            updated_means = np.tanh(naive_field)
        means = means + update_proba * (updated_means - means)
        history.append(means)
    return np.array(history)


def _solve_tap_equation(naive_field: Array, variance: Array) -> Array:
    """Solve u = tanh(naive_field - u variance) for u. All three have shape (n_spins,).

    With h = atanh u, the equation is h + variance tanh h = naive_field. The left side increases,
    and flattens away from zero, so Newton's method never overshoots when it starts at h = 0.
    """
    field = np.zeros(len(naive_field))
    for _ in range(_MAX_NEWTON_ITERATIONS):
        means = np.tanh(field)
        residual = naive_field - field - variance * means
        slope = 1 + variance * (1 - means**2)
        step = residual / slope
        field += step
        if np.abs(step).max() < _NEWTON_TOLERANCE:
            break
    return np.tanh(field)
