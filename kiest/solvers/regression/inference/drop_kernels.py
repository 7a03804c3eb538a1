"""What a fit loses when a coupling is lowered, for all the sources in one pass."""

import numpy as np

from kiest.runtime.jit import kernel
from kiest.runtime.lane_math import absolute, log
from kiest.runtime.lanes import largest, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import losses

# exp(±80) is still a normal number in single precision, whose range ends near exp(±87).
_MAX_EXPONENT = 80.0


def add_rises(
    starts: Array,
    tokens: Array,
    fields: Array,
    ups: Array,
    downs: Array,
    drops: Array,
    odds_ratios: Array,
    rises: Array,
) -> None:
    """Add to each input's ``rises`` what the rows in which it is active lose, beyond first order.

    If the log odds of a row fall by ``drop``, then each of its ups + downs outcomes adds

        rise = P(+1) · drop + log(P(-1) + P(+1) · exp(-drop)).

    The rows are tokens of the sparse path. ``fields``, ``ups`` and ``downs`` have shape
    (n_rows, 16). ``drops``, ``odds_ratios`` = exp(-drops) and ``rises`` have shape (n_inputs, 16).

    Logarithms are slow, so the rows with one outcome multiply their arguments together, as many at
    a time as cannot overflow.
    """
    max_factors = int(_MAX_EXPONENT / max(np.abs(drops).max(), 1.0))
    products = np.ones_like(odds_ratios)
    n_factors = np.zeros(len(odds_ratios), np.int64)
    _add_rises(
        starts,
        tokens,
        fields,
        ups,
        downs,
        drops,
        odds_ratios,
        max_factors,
        products,
        n_factors,
        rises,
    )


@kernel
def _add_rises(
    starts: Array,
    tokens: Array,
    fields: Array,
    ups: Array,
    downs: Array,
    drops: Array,
    odds_ratios: Array,
    max_factors: int,
    products: Array,
    n_factors: Array,
    rises: Array,
) -> None:
    for row in range(len(fields)):
        p_up, p_down, _, _ = losses.probabilities(load(fields, row))
        n_outcomes = load(ups, row) + load(downs, row)
        has_one_outcome = largest(absolute(n_outcomes - 1)) == 0
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            j = np.uint64(tokens[k] >> 1)
            factor = p_down + p_up * load(odds_ratios, j)
            rise = p_up * load(drops, j)
            if not has_one_outcome:
                rise = n_outcomes * (rise + log(factor))
            elif n_factors[j] < max_factors:
                store(products, j, load(products, j) * factor)
                n_factors[j] += 1
            else:
                rise += log(load(products, j))
                store(products, j, factor)
                n_factors[j] = 1
            store(rises, j, load(rises, j) + rise)
    for column in range(len(rises)):
        store(rises, column, load(rises, column) + log(load(products, column)))
