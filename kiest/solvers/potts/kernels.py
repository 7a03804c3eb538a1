"""The multinomial loss of some rows, as a function of their fields."""

import numpy as np

from kiest.runtime.jit import allocating_kernel
from kiest.runtime.lane_math import exp, log
from kiest.runtime.lanes import WIDTH, cast, if_positive, load, store
from kiest.runtime.types import Array

# This many rows are summed in the precision of the pass before they join a sum in float64.
_TILE_ROWS = 128
# A state that a unit lacks has log odds so low that its probability is lost in rounding.
_ABSENT = -1e4
_LEAST_LOG_ODDS = -60.0  # exp of this is still a normal number in single precision.
# Below this u, u / tanh u is taken from its series, because the quotient tends to 0 / 0.
_SMALL_FIELD = 1e-2


@allocating_kernel
def softmax_pass(
    fields: Array,
    contrasts: Array,
    has_state: Array,
    counts: Array,
    first_row: int,
    reflects: bool,
    loss: Array,
    products: Array,
    probas: Array,
) -> None:
    """Replace the fields η of some rows by the slopes of their loss, and sum that loss.

    With the probabilities p = softmax(Q η), and the counts c of a row's n outcomes,

        loss  = -Σ_a c_a log p_a
        slope = Qᵀ (n p - c).

    If the pass ``reflects``, it gives what expectation reflection regresses instead. With u half
    the log odds of the likeliest state, and at least 0,

        loss  = 2 Σ_outcomes |one-hot outcome - p|²
        slope = n η + (2 u / tanh u) Qᵀ (c - n p).

    Parameters
    ----------
    fields : (n_fields · n_rows, 16)
        The fields, one after another.
    contrasts : (n_states, n_fields)
        Q.
    has_state : (n_states, 16)
        1 where a lane's unit has the state, and otherwise 0.
    counts : (n_states · n_all_rows, 16)
        The counts, one state after another. These rows start at ``first_row``.
    loss : (1, 16)
        Σ loss is added to it.
    products : (n_states², 16)
        Σ n p_a p_b is added to it, for b ≤ a.
    probas : (n_states · n_rows, 16) or empty
        It receives p.
    """
    n_states, n_fields = contrasts.shape
    n_rows = len(fields) // n_fields
    n_all_rows = len(counts) // n_states
    log_odds = np.empty((n_states, WIDTH), fields.dtype)
    p = np.empty((n_states, WIDTH), fields.dtype)
    tile_products = np.zeros((n_states**2, WIDTH), fields.dtype)
    zero = cast(fields, 0)

    for top in range(0, n_rows, _TILE_ROWS):
        tile_loss = zero
        for row in range(top, min(top + _TILE_ROWS, n_rows)):
            highest = zero + _ABSENT
            for a in range(n_states):
                value = zero
                for k in range(n_fields):
                    value += contrasts[a, k] * load(fields, k * n_rows + row)
                value = if_positive(load(has_state, a), value, _ABSENT)
                store(log_odds, a, value)
                highest = if_positive(value - highest, value, highest)

            # The likeliest state has odds of 1. The others are summed apart, to keep them exact.
            others = zero
            n_highest = zero
            n = zero
            weighted_log_odds = zero
            for a in range(n_states):
                relative = load(log_odds, a) - highest
                odds = exp(if_positive(relative - _LEAST_LOG_ODDS, relative, _LEAST_LOG_ODDS))
                store(p, a, odds)
                others += if_positive(0 - relative, odds, 0)
                n_highest += if_positive(0 - relative, zero, 1)
                count = load(counts, a * n_all_rows + first_row + row)
                n += count
                weighted_log_odds += count * relative
            others += n_highest - 1
            inverse_total = 1 / (1 + others)

            squared_p = zero
            hits = zero
            for a in range(n_states):
                p_a = load(p, a) * inverse_total
                count = load(counts, a * n_all_rows + first_row + row)
                store(p, a, p_a)
                store(log_odds, a, n * p_a - count)  # From here on it holds the residuals.
                squared_p += p_a * p_a
                hits += count * p_a
                for b in range(a + 1):
                    entry = a * n_states + b
                    store(tile_products, entry, load(tile_products, entry) + n * p_a * load(p, b))
                if len(probas):
                    store(probas, a * n_rows + row, p_a)

            factor = zero + 1
            if reflects:
                tile_loss += 2 * (n - 2 * hits + n * squared_p)
                odds_against = if_positive(others - 1, 1, others + 1e-30)
                u = -0.5 * log(odds_against)
                tanh_u = (1 - odds_against) / (1 + odds_against)
                factor = -2 * if_positive(u - _SMALL_FIELD, u / tanh_u, 1 + u * u / 3)
            else:
                tile_loss += n * log(1 + others) - weighted_log_odds
            for k in range(n_fields):
                slope = zero
                for a in range(n_states):
                    slope += contrasts[a, k] * load(log_odds, a)
                slope *= factor
                if reflects:
                    slope += n * load(fields, k * n_rows + row)
                store(fields, k * n_rows + row, slope)

        store(loss, 0, load(loss, 0) + cast(loss, tile_loss))
        for entry in range(len(products)):
            store(
                products, entry, load(products, entry) + cast(products, load(tile_products, entry))
            )
            store(tile_products, entry, zero)
