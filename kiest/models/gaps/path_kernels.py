"""Redrawing a spin's whole gap under asynchronous updates: filter forward, sample backward."""

import numpy as np

from kiest.models.simulation_kernels import add_multiple, chance_up
from kiest.runtime.jit import inlined, kernel
from kiest.runtime.lane_math import absolute, exp
from kiest.runtime.lanes import WIDTH, if_positive, load, product
from kiest.runtime.types import Array

_NEVER = 1e-200  # A first guess may hold a flip with no update, and has to be able to leave it.


@inlined
def _step(rate: float, field: float, own: float, state: float) -> float:
    """Return the chance that a spin in ``state`` is up next; ``field`` is that of the others."""
    return rate * chance_up(field + own * state) + (1 - rate) * (state > 0)


@inlined
def _weigh(up: float, if_up: float, if_down: float) -> float:
    """Return the chance of being up, after evidence with these two likelihoods."""
    favour = up * if_up + _NEVER
    return favour / (favour + (1 - up) * if_down + _NEVER)


@kernel
def _evidence(
    outgoing: Array,
    signs: Array,
    fields: Array,
    rates: Array,
    size: int,
    t: int,
    i: int,
    sign: float,
) -> float:
    """Return half the log odds that the other spins' next states give to spin i being up."""
    total = 0.0
    for k in range(size):
        row = t * size + k
        following, rate = load(signs, row + size), load(rates, row)
        kept = (1 - rate) * (0.5 + 0.5 * following * load(signs, row)) + 1e-18
        now = following * load(fields, row)
        flipped = now - 2 * sign * following * load(outgoing, i * size + k)
        a, b = exp(-2 * absolute(now)), exp(-2 * absolute(flipped))
        stay = (rate * if_positive(now, 1, a) + kept * (1 + a)) * (1 + b)
        total += np.log(
            product(stay / ((rate * if_positive(flipped, 1, b) + kept * (1 + b)) * (1 + a)))
        )
    return 0.5 * sign * total


@kernel
def sweep_paths(
    outgoing: Array,
    own: Array,
    first: Array,
    has_next: Array,
    gaps: Array,
    signs: Array,
    fields: Array,
    rates: Array,
    draws: Array,
) -> None:
    """Redraw every run of ``gaps`` given all the rest, and keep ``fields`` in step.

    ``outgoing`` lacks the self-couplings, which are in ``own``. ``first`` is the chance of being up
    when a trial starts, and ``rates`` that of an update after each row. ``draws`` comes with
    uniform numbers, and leaves with P(+1).
    """
    n_rows, size = len(gaps), signs.shape[1] // WIDTH
    lanes = (
        outgoing.reshape(-1, WIDTH),
        signs.reshape(-1, WIDTH),
        fields.reshape(-1, WIDTH),
        rates.reshape(-1, WIDTH),
    )
    filtered = np.empty((n_rows, 3))  # P(up), and P(up next) if it is up, and if it is down.
    for i in range(gaps.shape[1]):
        up = first[i]
        for t in range(n_rows):
            if not has_next[t]:
                filtered[t, 1] = filtered[t, 2] = 0.5
            elif gaps[t, i] or (t + 1 < n_rows and gaps[t + 1, i]):
                field = fields[t, i] - own[i] * signs[t, i]
                filtered[t, 1] = _step(rates[t, i], field, own[i], 1.0)
                filtered[t, 2] = _step(rates[t, i], field, own[i], -1.0)
            else:
                continue
            if not gaps[t, i]:
                up = 0.5 + 0.5 * signs[t, i]
            elif has_next[t]:
                evidence = _evidence(*lanes, size, t, i, signs[t, i])
                up = _weigh(up, chance_up(evidence), chance_up(-evidence))
            filtered[t, 0] = up
            up = up * filtered[t, 1] + (1 - up) * filtered[t, 2] if has_next[t] else first[i]
        for t in range(n_rows - 1, -1, -1):
            if gaps[t, i]:
                up, if_up, if_down = filtered[t, 0], filtered[t, 1], filtered[t, 2]
                if has_next[t] and signs[t + 1, i] < 0:
                    if_up, if_down = 1 - if_up, 1 - if_down
                up = _weigh(up, if_up, if_down)
                if (draws[t, i] < up) != (signs[t, i] > 0):
                    signs[t, i] = -signs[t, i]
                    add_multiple(fields[t], 2 * signs[t, i], outgoing[i])
                    fields[t, i] += 2 * signs[t, i] * own[i]
                draws[t, i] = up
