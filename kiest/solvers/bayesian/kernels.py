"""The update of the Gaussian site that stands in for each row's likelihood."""

import numpy as np

from kiest.runtime.jit import allocating_kernel
from kiest.runtime.lane_math import exp, sqrt
from kiest.runtime.lanes import WIDTH, cast, if_positive, load, store
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import losses

# The field of a lane with no free parameter has no variance. This floor allows dividing by it.
_MIN_VARIANCE = 1e-30
# One update may shrink a field's variance to no less than this share of what it was.
_MIN_VARIANCE_RATIO = 0.05
# This is below any log weight, and so starts the search for the largest.
_LOWEST_LOG = -1e300


@allocating_kernel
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

    A row's field has the posterior N(μ, σ²). The tilted distribution puts the row's likelihood in
    the place of its site. Its moments in z = (H - μ) / σ come from Gauss-Hermite quadrature::

        tilted(z)  ∝ N(z) likelihood(H) / site(H)
        Δprecision = damping (1 / var z - 1) / σ²
        Δshift     = Δprecision μ + (1 / σ² + Δprecision) damping σ E[z]

    The quadrature is centred on the posterior and not on the cavity, so that it also resolves a row
    that was seen many times.
    """
    n_nodes = len(nodes)
    log_tilted = np.empty((n_nodes, WIDTH))
    for row in range(len(means)):
        mean = load(means, row)
        variance = load(variances, row)
        variance = if_positive(variance - _MIN_VARIANCE, variance, _MIN_VARIANCE)
        std = sqrt(variance)
        precision = load(precisions, row)
        shift = load(shifts, row)

        largest_log = cast(log_tilted, _LOWEST_LOG)
        for k in range(n_nodes):
            offset = std * nodes[k]
            loss = losses.logistic(mean + offset, load(ups, row), load(downs, row))[0]
            log_site = offset * (shift - precision * (mean + 0.5 * offset))  # Less its value at μ.
            log_value = log_weights[k] - loss - log_site
            largest_log = if_positive(log_value - largest_log, log_value, largest_log)
            store(log_tilted, k, log_value)

        total = cast(log_tilted, 0)
        z_sum = cast(log_tilted, 0)
        z_squared_sum = cast(log_tilted, 0)
        for k in range(n_nodes):
            weight = exp(load(log_tilted, k) - largest_log)
            total += weight
            z_sum += weight * nodes[k]
            z_squared_sum += weight * nodes[k] ** 2
        z_mean = z_sum / total
        z_variance = z_squared_sum / total - z_mean * z_mean
        z_variance = if_positive(z_variance - _MIN_VARIANCE_RATIO, z_variance, _MIN_VARIANCE_RATIO)

        # The site's precision may fall to zero, but not below.
        full_change = (1 / z_variance - 1) / variance
        change = damping * if_positive(precision + full_change, full_change, 0 - precision)
        store(precisions, row, precision + change)
        shift_to_move_mean = (1 / variance + change) * std * z_mean * damping
        store(shifts, row, shift + change * mean + shift_to_move_mean)
