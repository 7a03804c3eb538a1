"""Converting and combining tests. Each is written as a z: the normal score of its p-value."""

import numpy as np
from scipy import special, stats

from kiest.runtime.types import Array


def t_to_z(t: Array, degrees_of_freedom: Array | float) -> Array:
    """Return the z that has the same tail as Student's t."""
    size = -special.ndtri(special.stdtr(degrees_of_freedom, -np.abs(t)))
    # Where the tail underflows, t itself keeps the tests in order.
    z: Array = np.sign(t) * np.minimum(size, np.abs(t))
    return z


def chi_square_to_z(statistic: Array, degrees_of_freedom: Array | int) -> Array:
    """Return the size of the z whose two tails hold the p-value of a χ²."""
    p_values = stats.chi2.sf(statistic, np.maximum(degrees_of_freedom, 1))
    # Where p underflows, the root of the statistic keeps the tests in order.
    z: Array = np.minimum(stats.norm.isf(p_values / 2), np.sqrt(statistic))
    return z


def more_cautious(z: Array, other: Array) -> Array:
    """Return the z that is nearer to 0, or 0 if the two disagree in sign."""
    smaller: Array = np.sign(z) * np.minimum(np.abs(z), np.abs(other)) * (z * other > 0)
    return smaller


def p_value_of_all_or_one(z: Array) -> float:
    """Test that some z are standard normal: by all of them together, or by the largest."""
    if not len(z):
        return 1.0
    of_all = stats.chi2.sf(z @ z, len(z))
    of_one = 2 * len(z) * special.ndtr(-np.abs(z).max())
    return float(2 * min(of_all, of_one))


def pooled_log_tail(log_tails: Array, n_tests: Array) -> Array:
    """Join tests along the first axis by Simes's rule, p = min_k n p_(k) / k.

    p_(k) is the k-th smallest of the ``n_tests`` p-values. The rule holds for correlated tests. The
    argument and the result are logarithms of one tail, and so at most log(1/2).
    """
    ranks = np.arange(1, len(log_tails) + 1).reshape(-1, *[1] * (log_tails.ndim - 1))
    adjusted = np.sort(log_tails, axis=0) - np.log(ranks / np.maximum(n_tests, 1))
    pooled: Array = np.minimum(adjusted.min(axis=0), np.log(0.5))
    return pooled
