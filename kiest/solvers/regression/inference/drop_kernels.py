"""What a fit loses when a coupling is lowered, for all the sources in one pass."""

import numpy as np

from kiest.runtime.jit import kernel
from kiest.runtime.lane_math import absolute, log
from kiest.runtime.lanes import largest, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import losses

_LARGEST_EXPONENT = 80.0


@kernel
def add_rises(
    starts: Array,
    tokens: Array,
    fields: Array,
    ups: Array,
    downs: Array,
    drops: Array,
    gains: Array,
    rises: Array,
) -> None:
    """Add to each input's ``rises`` the loss, past first order, of the rows where it is active.

    There the log odds fall by ``drops``, and ``gains`` holds exp(-drops). The rows are tokens of
    the sparse path. Those that count once share a logarithm, as many as cannot overflow together.
    """
    batch = int(_LARGEST_EXPONENT / max(np.abs(drops).max(), 1.0))
    products, n_factors = np.ones_like(gains), np.zeros(len(gains), np.int64)
    for row in range(len(fields)):
        up, down, _, _ = losses.chances(load(fields, row))
        weight = load(ups, row) + load(downs, row)
        is_single = largest(absolute(weight - 1)) == 0
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            j = np.uint64(tokens[k] >> 1)
            factor, rise = down + up * load(gains, j), up * load(drops, j)
            if not is_single:
                rise = weight * (rise + log(factor))
            elif n_factors[j] < batch:
                store(products, j, load(products, j) * factor)
                n_factors[j] += 1
            else:
                rise += log(load(products, j))
                store(products, j, factor)
                n_factors[j] = 1
            store(rises, j, load(rises, j) + rise)
    for column in range(len(rises)):
        store(rises, column, load(rises, column) + log(load(products, column)))
