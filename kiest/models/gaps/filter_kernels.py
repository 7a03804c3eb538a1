"""Kernels that predict observed entries without the missing ones."""

import numpy as np

from kiest.models.gaps.gibbs_kernels import add_by_count, write_effect
from kiest.models.simulation_kernels import add_multiple, add_pair_fields, chance_up
from kiest.runtime.jit import inlined, kernel
from kiest.runtime.types import Array


@inlined
def _blurred(field: float, variance: float) -> float:
    """Return the field that gives the mean chance of a Gaussian one.

    MacKay, Neural Comput. 4, 720 (1992).
    """
    return field / np.sqrt(1 + np.pi / 2 * max(variance, 0.0))


@kernel
def filter_kinetic(
    outgoing: Array,
    quadratic: Array,
    by_count: Array,
    mean: Array,
    bounds: Array,
    rates: Array,
    revises: bool,
    states: Array,
    fields: Array,
) -> None:
    """Write the effective field of each row, given the observed past.

    ``fields`` comes with the part that does not depend on the spins. Gaps in ``states`` come as 0,
    and leave as their predicted means; with those and their variances they enter the fields.
    """
    n_lags, n_spins = outgoing.shape[:2]
    means, effects = np.empty((n_lags, n_spins)), np.empty((n_spins, n_spins))
    field, variance, ahead = np.empty(n_spins), np.empty(n_spins), np.empty(n_spins)
    unknown = np.empty(n_spins, np.int64)
    for trial in range(len(bounds) - 1):
        for step in range(bounds[trial + 1] - bounds[trial]):
            t, now, n_unknown = bounds[trial] + step, means[step % n_lags], 0
            for i in range(n_spins):
                now[i] = states[t, i] or (ahead[i] if step else mean[i])
                states[t, i], field[i], variance[i] = now[i], fields[t, i], 0.0
            for lag in range(n_lags - 1, -1, -1):
                state = means[(step - lag) % n_lags] if lag <= step else mean
                for j in range(n_spins):
                    add_multiple(field, state[j], outgoing[lag, j])
                    if lag <= step and abs(state[j]) < 1:
                        effect, unknown[n_unknown] = effects[n_unknown], j
                        write_effect(outgoing, quadratic, by_count, state, j, lag, effect)
                        for i in range(n_spins):
                            variance[i] += (1 - state[j] ** 2) * effect[i] ** 2
                        n_unknown += lag == 0
            add_pair_fields(field, quadratic, now)
            if len(by_count):
                add_by_count(field, 1.0, by_count, (now.sum() + n_spins) / 2)
            for i in range(n_spins):
                fields[t, i] = _blurred(field[i], variance[i])
            if revises and t + 1 < bounds[trial + 1]:
                _revise(effects, unknown[:n_unknown], states[t + 1], now, field, variance)
            for i in range(n_spins if t + 1 < bounds[trial + 1] else 0):
                if not states[t + 1, i]:
                    rate = rates[t % len(rates), i]
                    ahead[i] = rate * np.tanh(_blurred(field[i], variance[i])) + (1 - rate) * now[i]


@kernel
def _revise(
    effects: Array, unknown: Array, following: Array, means: Array, field: Array, variance: Array
) -> None:
    """Update the means of a row's unknown spins by Bayes's rule, and the fields with them.

    Each observed entry of the following row is taken in turn, with the other unknown spins blurred.
    """
    revised = means[unknown]
    for i in range(len(following)):
        if following[i]:
            centre, spread = field[i], variance[i]
            for k, j in enumerate(unknown):
                centre += effects[k, i] * (revised[k] - means[j])
                spread += effects[k, i] ** 2 * (means[j] ** 2 - revised[k] ** 2)
            for k in range(len(unknown)):
                effect, old = effects[k, i], revised[k]
                scale = following[i] * _blurred(1.0, spread - effect**2 * (1 - old**2))
                up = (1 + old) * chance_up(scale * (centre + effect * (1 - old))) + 1e-300
                down = (1 - old) * chance_up(scale * (centre - effect * (1 + old))) + 1e-300
                revised[k] = (up - down) / (up + down)
    for k, j in enumerate(unknown):
        for i in range(len(field)):
            field[i] += effects[k, i] * (revised[k] - means[j])
            variance[i] += effects[k, i] ** 2 * (means[j] ** 2 - revised[k] ** 2)
        means[j] = revised[k]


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
