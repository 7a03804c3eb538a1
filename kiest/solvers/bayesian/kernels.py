"""The update of the Gaussian site that stands in for each row's likelihood."""

import numpy as np

from kiest.runtime.jit import kernel
from kiest.runtime.lane_math import exp, sqrt
from kiest.runtime.lanes import WIDTH, cast, if_positive, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import losses


@kernel
def update_sites(
    means: Array,
    variances: Array,
    ups: Array,
    downs: Array,
    nodes: Array,
    log_weights: Array,
    damping: float,
    precisions: Array,
    shifts: Array,
) -> None:
    """Move each site exp(shift H - precision H² / 2) towards the one that matches two moments.

    The quadrature is centred on the field's present posterior and not on its cavity, so that it
    also resolves a row that was seen many times.
    """
    logs = np.empty((len(nodes), WIDTH))
    for row in range(len(means)):
        mean, variance = load(means, row), load(variances, row)
        variance = if_positive(variance - 1e-30, variance, 1e-30)
        precision, shift, width = load(precisions, row), load(shifts, row), sqrt(variance)
        highest = cast(logs, -1e300)
        for k in range(len(nodes)):
            offset = width * nodes[k]
            cost = losses.logistic(mean + offset, load(ups, row), load(downs, row))[0]
            value = log_weights[k] - cost - offset * (shift - precision * (mean + 0.5 * offset))
            highest = if_positive(value - highest, value, highest)
            store(logs, k, value)
        total, first, second = cast(logs, 0), cast(logs, 0), cast(logs, 0)
        for k in range(len(nodes)):
            weight = exp(load(logs, k) - highest)
            total += weight
            first += weight * nodes[k]
            second += weight * nodes[k] ** 2
        first /= total
        spread = second / total - first * first
        spread = if_positive(spread - 0.05, spread, 0.05)
        gained = (1 / spread - 1) / variance
        gained = damping * if_positive(precision + gained, gained, 0 - precision)
        store(precisions, row, precision + gained)
        pull = (1 / variance + gained) * width * first * damping
        store(shifts, row, shift + gained * mean + pull)
