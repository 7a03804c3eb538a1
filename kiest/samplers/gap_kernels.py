"""Kernels that redraw missing entries, and that predict observed ones without them."""

import numpy as np

from kiest.runtime.jit import kernel
from kiest.runtime.lane_math import absolute, exp
from kiest.runtime.lanes import WIDTH, cast, if_positive, load, product, store
from kiest.runtime.types import Array
from kiest.samplers.simulation_kernels import add_multiple, add_pair_fields, chance_up, redraw


@kernel
def _exact_cost(field: Array, following: Array, factor: float, change: Array) -> float:
    """Return -log P of a row, term by term."""
    cost = 0.0
    for j in range(len(field)):
        aligned = following[j] * (field[j] + factor * change[j])
        cost += max(-2 * aligned, 0.0) + np.log1p(np.exp(-2 * abs(aligned)))
    return cost


@kernel
def sweep_exactly(
    outgoing: Array,
    quadratic: Array,
    first_field: Array,
    bounds: Array,
    missing: Array,
    signs: Array,
    fields: Array,
    chances: Array,
) -> None:
    """Redraw each missing entry given all the rest, in time order, whatever the size of the fields.

    ``chances`` comes with uniform numbers, one for each missing entry, and leaves with P(+1).
    """
    n_lags, n_spins = outgoing.shape[:2]
    effects, entry = np.empty((n_lags, n_spins)), 0
    for trial in range(len(bounds) - 1):
        for t in range(bounds[trial], bounds[trial + 1]):
            reach = min(n_lags, bounds[trial + 1] - 1 - t)
            for i in range(n_spins):
                if missing[t, i]:
                    sign, rise = signs[t, i], 0.0
                    for lag in range(reach):
                        _effect(outgoing, quadratic, signs[t], i, lag, effects[lag])
                        field, following = fields[t + lag], signs[t + lag + 1]
                        rise += _exact_cost(field, following, -2.0 * sign, effects[lag])
                        rise -= _exact_cost(field, following, 0.0, effects[lag])
                    past = fields[t - 1, i] if t > bounds[trial] else first_field[i]
                    chance = chance_up(past + 0.5 * sign * rise)
                    if (chances[entry] < chance) != (sign > 0):
                        signs[t, i] = -sign
                        for lag in range(reach):
                            add_multiple(fields[t + lag], -2.0 * sign, effects[lag])
                    chances[entry] = chance
                    entry += 1


@kernel
def sweep_quickly(
    outgoing: Array,
    gains: Array,
    first_field: Array,
    bounds: Array,
    missing: Array,
    signs: Array,
    fields: Array,
    chances: Array,
) -> None:
    """Do as ``sweep_exactly`` does, with no exponential for each pair; fields must be bounded.

    A flip multiplies the odds against each later entry by exp(4 J) or exp(-4 J), which ``gains``
    holds in lanes for each source.
    """
    n_lags, n_spins = outgoing.shape[:2]
    n_rows = -(-n_spins // WIDTH)
    size = n_lags * n_rows
    # The odds against each later entry, and the entry; spare lanes hold odds of about zero.
    odds, following = np.empty((size, WIDTH)), np.zeros((size, WIDTH))
    aligned, trial_odds = np.full((size, WIDTH), 1e3), np.empty((size, WIDTH))
    flat_aligned, flat_following = aligned.reshape(n_lags, -1), following.reshape(n_lags, -1)
    gaps, entry = np.empty(n_spins + 1, np.uint64), 0
    for trial in range(len(bounds) - 1):
        for t in range(bounds[trial], bounds[trial + 1]):
            n_gaps = 0
            for i in range(n_spins):
                gaps[n_gaps] = i
                n_gaps += missing[t, i]
            reach = min(n_lags, bounds[trial + 1] - 1 - t) if n_gaps else 0
            for lag in range(reach):
                for j in range(n_spins):
                    flat_following[lag, j] = signs[t + lag + 1, j]
                    flat_aligned[lag, j] = signs[t + lag + 1, j] * fields[t + lag, j]
            for row in range(reach * n_rows):
                small = exp(-2 * absolute(load(aligned, row)))
                store(odds, row, if_positive(load(aligned, row), small, 1 / small))
            for k in range(n_gaps):
                i = gaps[k]
                sign, first = signs[t, i], 2 * size * np.int64(i)
                ratio = cast(odds, 1)
                for row in range(reach * n_rows):
                    agree = sign * load(following, row)
                    gain = if_positive(
                        agree, load(gains, first + row), load(gains, first + size + row)
                    )
                    store(trial_odds, row, load(odds, row) * gain)
                    ratio *= (1 + load(trial_odds, row)) / (1 + load(odds, row))
                past = fields[t - 1, i] if t > bounds[trial] else first_field[i]
                stay = product(ratio) * np.exp(2 * sign * past)
                chance = 1 / (1 + (1 / stay if sign > 0 else stay))
                if (chances[entry] < chance) != (sign > 0):
                    signs[t, i] = -sign
                    for row in range(reach * n_rows):
                        store(odds, row, load(trial_odds, row))
                    for lag in range(reach):
                        for j in range(n_spins):
                            fields[t + lag, j] -= 2 * sign * outgoing[lag, i, j]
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
    """Redraw each missing entry given the rest of its row; ``chances`` as in ``sweep_exactly``."""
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
