"""Kernels that redraw missing entries, and that predict observed ones without them."""

import numpy as np

from kiest.runtime.jit import inlined, kernel
from kiest.runtime.types import Array
from kiest.samplers.simulation_kernels import add_multiple, add_pair_fields, chance_up, redraw

_STRETCH = 512  # So many factors of about 2 can be multiplied without overflow.


@inlined
def _surprise(aligned: float) -> float:
    """Return -log P(s) from s H."""
    return max(-2 * aligned, 0.0) + np.log1p(np.exp(-2 * abs(aligned)))


@inlined
def _quick_cost(against: Array, following: Array, sign: int, gain: Array, loss: Array) -> float:
    """Return -log P of a row after a flip, from the odds against each of its entries."""
    cost = 0.0
    for first in range(0, len(against), _STRETCH):
        product = 1.0
        for j in range(np.uint64(first), np.uint64(min(first + _STRETCH, len(against)))):
            rise, fall = gain[j], loss[j]
            product *= 1 + against[j] * (rise if following[j] * sign > 0 else fall)
        cost += np.log(product)
    return cost


@inlined
def _exact_cost(field: Array, following: Array, factor: float, change: Array) -> float:
    cost = 0.0
    for j in range(len(field)):
        cost += _surprise(following[j] * (field[j] + factor * change[j]))
    return cost


@kernel
def sweep_kinetic(
    outgoing: Array,
    quadratic: Array,
    gains: Array,
    first_field: Array,
    bounds: Array,
    missing: Array,
    signs: Array,
    fields: Array,
    chances: Array,
) -> None:
    """Redraw each missing entry given all the rest, in time order.

    ``chances`` comes with uniform numbers, one for each missing entry, and leaves with P(+1).
    ``gains`` holds exp(±4 outgoing), which turns a flip into one product over its targets. It is
    empty where the odds could overflow, and then every term takes its own logarithm.
    """
    n_lags, n_spins = outgoing.shape[:2]
    quick = len(gains) > 0
    against, ones = np.empty((n_lags, n_spins)), np.ones(n_spins)
    following, effects = np.empty((n_lags, n_spins)), np.empty((n_lags, n_spins))
    entry = 0
    for trial in range(len(bounds) - 1):
        for t in range(bounds[trial], bounds[trial + 1]):
            reach = min(n_lags, bounds[trial + 1] - 1 - t)
            cost = np.nan
            for i in range(n_spins):
                if not missing[t, i]:
                    continue
                if np.isnan(cost):  # The first gap of this row.
                    cost = 0.0
                    for lag in range(reach):
                        for j in range(n_spins):
                            following[lag, j] = signs[t + lag + 1, j]
                            against[lag, j] = np.exp(-2 * following[lag, j] * fields[t + lag, j])
                        part = _quick_cost(against[lag], following[lag], 1, ones, ones)
                        if not part < np.inf:
                            part = _exact_cost(fields[t + lag], following[lag], 0.0, ones)
                        cost += part
                sign, flipped_cost = signs[t, i], 0.0
                for lag in range(reach):
                    part = np.inf
                    if quick:
                        part = _quick_cost(
                            against[lag], following[lag], sign, gains[0, lag, i], gains[1, lag, i]
                        )
                    if not part < np.inf:
                        _effect(outgoing, quadratic, signs[t], i, lag, effects[lag])
                        part = _exact_cost(
                            fields[t + lag], following[lag], -2.0 * sign, effects[lag]
                        )
                    flipped_cost += part
                past = fields[t - 1, i] if t > bounds[trial] else first_field[i]
                chance = chance_up(past + 0.5 * sign * (flipped_cost - cost))
                if (chances[entry] < chance) != (sign > 0):
                    for lag in range(reach):
                        if quick:
                            add_multiple(fields[t + lag], -2.0 * sign, outgoing[lag, i])
                            for j in range(n_spins):
                                rise, fall = gains[0, lag, i, j], gains[1, lag, i, j]
                                against[lag, j] *= rise if following[lag, j] * sign > 0 else fall
                        else:
                            add_multiple(fields[t + lag], -2.0 * sign, effects[lag])
                    signs[t, i], cost = -sign, flipped_cost
                chances[entry] = chance
                entry += 1


@kernel
def _effect(outgoing: Array, quadratic: Array, state: Array, i: int, lag: int, out: Array) -> None:
    """Write the derivative of every field in spin i."""
    for j in range(len(out)):
        out[j] = outgoing[lag, i, j]
        if lag == 0 and len(quadratic):
            for k in range(len(out)):
                out[j] += 2 * quadratic[j, i, k] * state[k]


@kernel
def sweep_equilibrium(
    couplings: Array, missing: Array, signs: Array, fields: Array, chances: Array
) -> None:
    """Redraw each missing entry given the rest of its row; ``chances`` as in ``sweep_kinetic``."""
    entry = 0
    for row in range(len(signs)):
        for i in range(signs.shape[1]):
            if missing[row, i]:
                chance = chance_up(fields[row, i])
                redraw(couplings, signs[row], fields[row], i, chances[entry] < chance)
                chances[entry] = chance
                entry += 1


@kernel
def filter_kinetic(
    outgoing: Array,
    quadratic: Array,
    intercepts: Array,
    mean: Array,
    bounds: Array,
    signs: Array,
    fields: Array,
) -> None:
    """Write the effective field of each row, given the observed past; gaps in ``signs`` are 0.

    An unobserved spin enters through its predicted mean and variance. The average of the logistic
    function over a Gaussian field is taken as in MacKay, Neural Comput. 4, 720 (1992).
    """
    n_lags, n_spins = outgoing.shape[:2]
    means, effect = np.empty((n_lags, n_spins)), np.empty(n_spins)
    field, variance = np.empty(n_spins), np.empty(n_spins)
    for trial in range(len(bounds) - 1):
        for step in range(bounds[trial + 1] - bounds[trial]):
            t = bounds[trial] + step
            for i in range(n_spins):
                if signs[t, i]:
                    means[step % n_lags, i] = signs[t, i]
                else:
                    means[step % n_lags, i] = np.tanh(fields[t - 1, i]) if step else mean[i]
                field[i], variance[i] = intercepts[step % len(intercepts), i], 0.0
            for lag in range(n_lags):
                state = means[(step - lag) % n_lags] if lag <= step else mean
                for j in range(n_spins):
                    add_multiple(field, state[j], outgoing[lag, j])
                    if lag <= step and not signs[t - lag, j]:
                        _effect(outgoing, quadratic, state, j, lag, effect)
                        for i in range(n_spins):
                            variance[i] += (1 - state[j] ** 2) * effect[i] ** 2
            add_pair_fields(field, quadratic, means[step % n_lags])
            for i in range(n_spins):
                fields[t, i] = field[i] / np.sqrt(1 + np.pi / 2 * variance[i])


@kernel
def filter_equilibrium(couplings: Array, signs: Array, fields: Array) -> None:
    """Add the effect of a row's gaps to ``fields``, which come with that of its observed entries.

    Each gap is summed out as a neighbour that feels the observed spins, but not the one predicted.
    """
    bonds = np.tanh(couplings)
    n_spins = signs.shape[1]
    hidden = np.empty(n_spins)
    for row in range(len(signs)):
        for j in range(n_spins):
            hidden[j] = 0.0 if signs[row, j] else np.tanh(fields[row, j]) * (1 - 1e-12)
        for i in range(n_spins):
            if signs[row, i]:
                odds = 1.0
                for j in range(n_spins):
                    own = bonds[i, j] * signs[row, i]
                    message = bonds[i, j] * (hidden[j] - own) / (1 - hidden[j] * own)
                    odds *= 1.0 if signs[row, j] else (1 + message) / (1 - message)
                fields[row, i] += 0.5 * np.log(min(max(odds, 1e-300), 1e300))
