"""Kernels that redraw missing entries."""

import numpy as np

from kiest.models.simulation_kernels import add_multiple, chance_up, redraw
from kiest.runtime.jit import kernel
from kiest.runtime.lane_math import absolute, exp
from kiest.runtime.lanes import WIDTH, cast, if_positive, load, product, store
from kiest.runtime.types import Array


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
    by_count: Array,
    first_field: Array,
    bounds: Array,
    start: int,
    stop: int,
    missing: Array,
    signs: Array,
    fields: Array,
    chances: Array,
) -> None:
    """Redraw each missing entry of some rows given all the rest, whatever the size of the fields.

    ``fields`` begins with the row before ``start``, if there is one.
    ``chances`` comes with uniform numbers, one for each missing entry, and leaves with P(+1).
    """
    n_lags, n_spins = outgoing.shape[:2]
    effects, entry = np.empty((n_lags, n_spins)), 0
    origin = max(start - 1, 0)
    for trial in range(np.searchsorted(bounds, start, "right") - 1, np.searchsorted(bounds, stop)):
        for t in range(max(bounds[trial], start), min(bounds[trial + 1], stop)):
            reach = min(n_lags, bounds[trial + 1] - 1 - t)
            for i in range(n_spins):
                if missing[t, i]:
                    sign, rise = signs[t, i], 0.0
                    for lag in range(reach):
                        write_effect(outgoing, quadratic, by_count, signs[t], i, lag, effects[lag])
                        field, following = fields[t - origin + lag], signs[t + lag + 1]
                        rise += _exact_cost(field, following, -2.0 * sign, effects[lag])
                        rise -= _exact_cost(field, following, 0.0, effects[lag])
                    past = fields[t - origin - 1, i] if t > bounds[trial] else first_field[i]
                    chance = chance_up(past + 0.5 * sign * rise)
                    if (chances[entry] < chance) != (sign > 0):
                        signs[t, i] = -sign
                        for lag in range(reach):
                            add_multiple(fields[t - origin + lag], -2.0 * sign, effects[lag])
                    chances[entry] = chance
                    entry += 1


@kernel
def sweep_quickly(
    outgoing: Array,
    gains: Array,
    first_field: Array,
    bounds: Array,
    start: int,
    stop: int,
    missing: Array,
    signs: Array,
    fields: Array,
    chances: Array,
) -> None:
    """Do as ``sweep_exactly`` does, with no exponential for each pair; fields must be bounded.

    A flip multiplies the odds against each later entry by exp(4 J) or exp(-4 J), which ``gains``
    holds in lanes for each source. The chances are kept in the precision of ``gains``.
    """
    n_lags, n_spins = outgoing.shape[:2]
    n_rows = -(-n_spins // WIDTH)
    size = n_lags * n_rows
    # For the entries of this row and then of later ones: s, s H, P(s) and P(-s).
    work = np.zeros((4, n_rows + size, WIDTH), gains.dtype)
    entries, aligned, kept, lost = work[0], work[1], work[2], work[3]
    flat = work.reshape(4, n_lags + 1, -1)
    gaps, entry = np.empty(n_spins + 1, np.uint64), 0
    origin = max(start - 1, 0)
    for trial in range(np.searchsorted(bounds, start, "right") - 1, np.searchsorted(bounds, stop)):
        for t in range(max(bounds[trial], start), min(bounds[trial + 1], stop)):
            n_gaps = 0
            for i in range(n_spins):
                gaps[n_gaps] = i
                n_gaps += missing[t, i]
            if not n_gaps:
                continue
            reach = min(n_lags, bounds[trial + 1] - 1 - t)
            later = range(n_rows, (reach + 1) * n_rows)
            for lag in range(reach + 1):
                field = fields[t - origin + lag - 1] if t + lag > bounds[trial] else first_field
                for j in range(n_spins):
                    flat[0, lag, j] = signs[t + lag, j]
                    flat[1, lag, j] = signs[t + lag, j] * field[j]
            for row in range(later.stop):
                small = exp(-2 * absolute(load(aligned, row)))
                large = 1 / (1 + small)
                store(kept, row, if_positive(load(aligned, row), large, small * large))
                store(lost, row, if_positive(load(aligned, row), small * large, large))
            for k in range(n_gaps):
                i = gaps[k]
                sign = signs[t, i]
                up = (2 * np.int64(i) + (sign < 0)) * size - n_rows
                down = up + sign * size
                ratio = cast(gains, 1)
                for row in later:
                    gain = if_positive(
                        load(entries, row), load(gains, up + row), load(gains, down + row)
                    )
                    ratio *= load(kept, row) + load(lost, row) * gain
                stay, flip = np.float64(product(ratio)) * flat[2, 0, i], np.float64(flat[3, 0, i])
                active = stay if sign > 0 else flip
                if (chances[entry] * (stay + flip) < active) != (sign > 0):
                    signs[t, i] = -sign
                    for row in later:
                        against = load(lost, row) * if_positive(
                            load(entries, row), load(gains, up + row), load(gains, down + row)
                        )
                        scale = 1 / (load(kept, row) + against)
                        store(kept, row, load(kept, row) * scale)
                        store(lost, row, against * scale)
                    for lag in range(reach):
                        add_multiple(
                            fields[t - origin + lag], flat.dtype.type(-2 * sign), outgoing[lag, i]
                        )
                chances[entry] = active / (stay + flip)
                entry += 1


@kernel
def write_effect(
    outgoing: Array, quadratic: Array, by_count: Array, state: Array, i: int, lag: int, out: Array
) -> None:
    """Write the derivative of every field in spin i."""
    for j in range(len(out)):
        out[j] = outgoing[lag, i, j]
        if lag == 0 and len(quadratic):
            for k in range(len(out)):
                out[j] += 2 * quadratic[j, i, k] * state[k]
    if lag == 0 and len(by_count):
        others = (state.sum() - state[i] + len(state) - 1) / 2
        add_by_count(out, 0.5, by_count, others + 1)
        add_by_count(out, -0.5, by_count, others)


@kernel
def add_by_count(field: Array, factor: float, by_count: Array, count: float) -> None:
    """Add a multiple of the population term, which is linear between whole counts."""
    low = min(int(count), len(by_count) - 2)
    add_multiple(field, factor * (low + 1 - count), by_count[low])
    add_multiple(field, factor * (count - low), by_count[low + 1])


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
def discrepancies(signs: Array, expected: Array, gaps: Array, weights: Array) -> Array:
    """Return Σ (s - expected)², then Σ weight, over the observed entries and over the gaps.

    ``weights`` has a column for each spin, or only one. An entry with no weight has no error.
    """
    sums, weight = np.zeros((2, 2)), np.empty(signs.shape[1], np.float32)
    for row in range(len(signs)):
        if weights.shape[1] > 1:
            weight[:] = weights[row]
        else:
            weight[:] = weights[row, 0]
        errors = in_gaps = n_all = n_gaps = np.float32(0)
        for j in range(signs.shape[1]):
            error, gap = np.float32(signs[row, j]) - expected[row, j], np.float32(gaps[row, j])
            error *= error * np.float32(weight[j] > 0)
            errors, in_gaps = errors + error, in_gaps + error * gap
            n_all, n_gaps = n_all + weight[j], n_gaps + weight[j] * gap
        sums[0, 0], sums[0, 1] = sums[0, 0] + errors - in_gaps, sums[0, 1] + in_gaps
        sums[1, 0], sums[1, 1] = sums[1, 0] + n_all - n_gaps, sums[1, 1] + n_gaps
    return sums
