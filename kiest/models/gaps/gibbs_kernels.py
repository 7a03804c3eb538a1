"""Kernels that redraw missing entries one at a time, each given all the others.

Under synchronous updates, an entry s_i(t) is drawn from its own field and acts on later rows::

    P(s_i(t) | rest) ∝ P(s_i(t) | H_i(t - 1)) Π_{lag, j} P(s_j(t + lag + 1) | H_j(t + lag))

The kernels share these arguments.

first_field
    The field from which the first row of a trial is drawn.
bounds
    The first row of each trial, then the number of rows.
start, stop
    The range of rows to redraw.
fields
    The fields after those rows, which are kept up to date. For the kinetic model they begin with
    the row before ``start`` if there is one, and go on as far as the lags reach.
draws
    A uniform number for each missing entry, which is overwritten with that entry's P(+1).
"""

import numpy as np

from kiest.models.gaps.effect_kernels import write_effect
from kiest.models.simulation_kernels import add_multiple, proba_up, set_spin
from kiest.runtime.helpers import helper, inlined
from kiest.runtime.jit import allocating_kernel, kernel
from kiest.runtime.lane_math import absolute, exp
from kiest.runtime.lanes import WIDTH, cast, if_positive, load, product, store
from kiest.runtime.types import Array


@inlined
def _trials_between(bounds: Array, start: int, stop: int) -> range:
    """Return the trials that have a row from ``start`` to ``stop``."""
    return range(np.searchsorted(bounds, start, "right") - 1, np.searchsorted(bounds, stop))


@helper
def _row_loss(field: Array, next_state: Array, factor: float, effect: Array) -> float:
    """Return -log P(next_state) = Σ_j log(1 + exp(-2 s_j H_j)), for H = field + factor · effect."""
    loss = 0.0
    for j in range(len(field)):
        margin = next_state[j] * (field[j] + factor * effect[j])
        loss += max(-2 * margin, 0.0) + np.log1p(np.exp(-2 * abs(margin)))
    return loss


@allocating_kernel
def sweep_with_logs(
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
    draws: Array,
) -> None:
    """Redraw the missing entries of some rows, for any terms and fields of any size.

    If flipping s_i would raise the loss of the later rows by Δ, then it is drawn from the field
    H_i(t - 1) + s_i Δ / 2.
    """
    n_lags, n_spins = outgoing.shape[:2]
    effects = np.empty((n_lags, n_spins))
    first_row_of_fields = max(start - 1, 0)
    entry = 0
    for trial in _trials_between(bounds, start, stop):
        for t in range(max(bounds[trial], start), min(bounds[trial + 1], stop)):
            t_in_fields = t - first_row_of_fields
            n_later_rows = min(n_lags, bounds[trial + 1] - 1 - t)
            for i in range(n_spins):
                if not missing[t, i]:
                    continue
                sign = signs[t, i]
                loss_change = 0.0
                for lag in range(n_later_rows):
                    write_effect(outgoing, quadratic, by_count, signs[t], i, lag, effects[lag])
                    field = fields[t_in_fields + lag]
                    next_state = signs[t + lag + 1]
                    loss_change += _row_loss(field, next_state, -2.0 * sign, effects[lag])
                    loss_change -= _row_loss(field, next_state, 0.0, effects[lag])

                own_field = fields[t_in_fields - 1, i] if t > bounds[trial] else first_field[i]
                p_up = proba_up(own_field + 0.5 * sign * loss_change)
                is_up = draws[entry] < p_up
                if is_up != (sign > 0):
                    signs[t, i] = -sign
                    for lag in range(n_later_rows):
                        add_multiple(fields[t_in_fields + lag], -2.0 * sign, effects[lag])
                draws[entry] = p_up
                entry += 1


@allocating_kernel
def sweep_with_odds(
    outgoing: Array,
    odds_factors: Array,
    first_field: Array,
    bounds: Array,
    start: int,
    stop: int,
    missing: Array,
    signs: Array,
    fields: Array,
    draws: Array,
) -> None:
    """Redraw as ``sweep_with_logs`` does, but with no exponential for each pair of spins.

    The fields must be linear in the spins, and small enough that products of odds do not overflow.
    Let a later entry s_j have the probability p_j, and its opposite q_j = 1 - p_j. A flip of s_i
    multiplies the odds q_j / p_j by g_j = exp(4 J_ji s_i s_j), so that::

        P(s_i stays) / P(s_i flips) = (p_i / q_i) Π_j (p_j + q_j g_j)

    ``odds_factors`` holds exp(4 J) and then exp(-4 J) for each source, as vectors over the lags and
    the targets. The probabilities are kept in its precision.
    """
    n_lags, n_spins = outgoing.shape[:2]
    vectors_per_row = (n_spins + WIDTH - 1) // WIDTH
    vectors_per_table = n_lags * vectors_per_row
    # Four arrays describe the entries of row t and of the rows that it acts on. Each can be read as
    # vectors, or by row and spin.
    work = np.zeros((4, vectors_per_row + vectors_per_table, WIDTH), odds_factors.dtype)
    states = work[0]
    margins = work[1]
    p_same = work[2]
    p_opposite = work[3]
    work_by_row = work.reshape(4, n_lags + 1, -1)
    states_by_row = work_by_row[0]
    margins_by_row = work_by_row[1]
    p_same_by_row = work_by_row[2]
    p_opposite_by_row = work_by_row[3]

    missing_spins = np.empty(n_spins + 1, np.uint64)
    first_row_of_fields = max(start - 1, 0)
    entry = 0
    for trial in _trials_between(bounds, start, stop):
        for t in range(max(bounds[trial], start), min(bounds[trial + 1], stop)):
            # List the missing spins without a branch, which the processor could not predict.
            n_missing = 0
            for i in range(n_spins):
                missing_spins[n_missing] = i
                n_missing += missing[t, i]
            if not n_missing:
                continue

            t_in_fields = t - first_row_of_fields
            n_later_rows = min(n_lags, bounds[trial + 1] - 1 - t)
            later_vectors = range(vectors_per_row, (n_later_rows + 1) * vectors_per_row)
            for row in range(n_later_rows + 1):
                field = fields[t_in_fields + row - 1] if t + row > bounds[trial] else first_field
                for j in range(n_spins):
                    states_by_row[row, j] = signs[t + row, j]
                    margins_by_row[row, j] = signs[t + row, j] * field[j]
            for v in range(later_vectors.stop):
                margin = load(margins, v)
                odds = exp(-2 * absolute(margin))
                p_likelier = 1 / (1 + odds)
                p_rarer = odds * p_likelier
                store(p_same, v, if_positive(margin, p_likelier, p_rarer))
                store(p_opposite, v, if_positive(margin, p_rarer, p_likelier))

            for k in range(n_missing):
                i = missing_spins[k]
                sign = signs[t, i]
                # The factors g for later entries that are up, and for those that are down, are at
                # these offsets from v. The tables have no vectors for row t itself.
                up_table = 2 * np.int64(i) + (sign < 0)
                up_offset = up_table * vectors_per_table - vectors_per_row
                down_offset = up_offset + sign * vectors_per_table

                ratios = cast(odds_factors, 1)
                for v in later_vectors:
                    if_up = load(odds_factors, up_offset + v)
                    if_down = load(odds_factors, down_offset + v)
                    factor = if_positive(load(states, v), if_up, if_down)
                    ratios *= load(p_same, v) + load(p_opposite, v) * factor
                stay_weight = np.float64(product(ratios)) * p_same_by_row[0, i]
                flip_weight = np.float64(p_opposite_by_row[0, i])
                up_weight = stay_weight if sign > 0 else flip_weight

                is_up = draws[entry] * (stay_weight + flip_weight) < up_weight
                if is_up != (sign > 0):
                    signs[t, i] = -sign
                    for v in later_vectors:
                        if_up = load(odds_factors, up_offset + v)
                        if_down = load(odds_factors, down_offset + v)
                        factor = if_positive(load(states, v), if_up, if_down)
                        opposite_weight = load(p_opposite, v) * factor
                        normaliser = 1 / (load(p_same, v) + opposite_weight)
                        store(p_same, v, load(p_same, v) * normaliser)
                        store(p_opposite, v, opposite_weight * normaliser)
                    spin_change = work.dtype.type(-2 * sign)
                    for lag in range(n_later_rows):
                        add_multiple(fields[t_in_fields + lag], spin_change, outgoing[lag, i])
                draws[entry] = up_weight / (stay_weight + flip_weight)
                entry += 1


@kernel
def sweep_equilibrium(
    couplings: Array, missing: Array, signs: Array, fields: Array, draws: Array
) -> None:
    """Redraw each missing entry from the field that the rest of its own row gives it."""
    entry = 0
    for row in range(len(signs)):
        for i in range(signs.shape[1]):
            if missing[row, i]:
                p_up = proba_up(fields[row, i])
                set_spin(couplings, signs[row], fields[row], i, draws[entry] < p_up)
                draws[entry] = p_up
                entry += 1
