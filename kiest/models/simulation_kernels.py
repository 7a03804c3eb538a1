"""Kernels that run the dynamics.

The couplings arrive transposed, so that ``outgoing[j, i]`` is that of spin j on spin i. The effect
of one spin on all the fields is then a contiguous row.
"""

import numpy as np

from kiest.runtime.helpers import inlined
from kiest.runtime.jit import allocating_kernel, kernel
from kiest.runtime.types import Array


@inlined
def proba_up(field: float) -> float:
    """Return P(+1) = 1 / (1 + exp(-2 H))."""
    proba: float = 1 / (1 + np.exp(-2 * field))
    return proba


@inlined
def add_multiple(target: Array, factor: float, source: Array) -> None:
    """Compute ``target += factor * source`` with no temporary array."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@inlined
def add_quadratic_fields(field: Array, quadratic: Array, state: Array) -> None:
    """Add Σ_jk Q_ijk s_j s_k to the field of each spin i."""
    for i in range(len(quadratic)):
        for j in range(len(state)):
            sum_over_k = 0.0
            for k in range(len(state)):
                sum_over_k += quadratic[i, j, k] * state[k]
            field[i] += sum_over_k * state[j]


@inlined
def set_spin(outgoing: Array, state: Array, field: Array, spin: int, is_up: bool) -> bool:
    """Set one spin, update the fields that it acts on, and return whether it flipped."""
    flipped: bool = is_up != (state[spin] > 0)
    if flipped:
        state[spin] = -state[spin]
        add_multiple(field, 2.0 * state[spin], outgoing[spin])
    return flipped


@allocating_kernel
def run_synchronous(
    outgoing: Array,
    silent_fields: Array,
    quadratic: Array,
    by_count: Array,
    states: Array,
    rng: np.random.Generator,
) -> None:
    """Fill the rows of ``states`` after the first ``n_lags``.

    ``silent_fields`` holds the linear part of the field with all spins down, in rows that repeat.
    Only the active spins then add to it::

        H_i = silent_i + 2 Σ_{lag, active j} J_lag,ij + Σ_jk Q_ijk s_j s_k + by_count[K, i]
    """
    n_lags, n_spins = outgoing.shape[:2]
    field = np.empty(n_spins)
    for t in range(n_lags, len(states)):
        field[:] = 0
        add_multiple(field, 1.0, silent_fields[(t - n_lags) % len(silent_fields)])
        for lag in range(n_lags):
            for j in range(n_spins):
                if states[t - 1 - lag, j] > 0:
                    add_multiple(field, 2.0, outgoing[lag, j])
        add_quadratic_fields(field, quadratic, states[t - 1])
        if len(by_count):
            n_active = (states[t - 1].sum() + n_spins) // 2
            add_multiple(field, 1.0, by_count[n_active])
        for i in range(n_spins):
            states[t, i] = 1 if rng.random() < proba_up(field[i]) else -1


@allocating_kernel
def run_asynchronous(
    outgoing: Array,
    field: Array,
    drive: Array,
    rate: Array,
    states: Array,
    updates: Array,
    rng: np.random.Generator,
) -> None:
    """Fill the rows of ``states`` after the first, and flag the ``updates``.

    ``field`` is that of the first row. ``drive`` adds to it, and has one row or one for each
    transition.
    """
    n_spins = len(field)
    state = states[0].copy()
    # The wait for an update is geometric: ⌊E / -log(1 - rate)⌋, with E a standard exponential.
    # Drawing it at once means that a step without an update costs no random number.
    wait_scale = -1 / np.log1p(-rate)
    next_update = np.empty(n_spins)
    for i in range(n_spins):
        next_update[i] = np.floor(rng.standard_exponential() * wait_scale[i])

    for t in range(len(states) - 1):
        for i in range(n_spins):
            states[t + 1, i] = state[i]
            if next_update[i] == t:
                updates[t, i] = True
                next_update[i] += 1 + np.floor(rng.standard_exponential() * wait_scale[i])
                is_up = rng.random() < proba_up(field[i] + drive[t % len(drive), i])
                states[t + 1, i] = 1 if is_up else -1
        # All the updates of a step see the same fields, which change only now.
        for i in range(n_spins):
            set_spin(outgoing, state, field, i, states[t + 1, i] > 0)


@kernel
def run_updates(
    outgoing: Array, field: Array, state: Array, units: Array, uniforms: Array, flipped: Array
) -> None:
    """Redraw the given ``units`` one after another, and flag the updates that flip them."""
    for update in range(len(units)):
        spin = units[update]
        is_up = uniforms[update] < proba_up(field[spin])
        flipped[update] = set_spin(outgoing, state, field, spin, is_up)


@allocating_kernel
def run_chains(
    couplings: Array, fields: Array, states: Array, n_sweeps: int, rng: np.random.Generator
) -> None:
    """Give each row of ``states`` some heat-bath sweeps, and update its row of ``fields``."""
    for chain in range(len(states)):
        state = states[chain]
        field = fields[chain]
        for _ in range(n_sweeps):
            for i in range(len(state)):
                is_up = rng.random() < proba_up(field[i])
                set_spin(couplings, state, field, i, is_up)
