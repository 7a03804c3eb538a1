"""Testing a difference between two conditions, from estimates that each leave out one part."""

from typing import NamedTuple

import numpy as np

from kiest.runtime.types import Array
from kiest.solvers.p_values import t_to_z

# The data are divided into at most so many parts. More would cost more fits, and Student's t is by
# then close to its limit.
MOST_PARTS = 30
# With fewer trials, a test across them has too little power, and blocks of time are used instead.
FEWEST_TRIALS = 8
_N_SHUFFLES = 1999  # The smallest p-value of the shuffles is then 1 / 2,000.


class Estimates(NamedTuple):
    """The estimates of some edges in one condition.

    Attributes
    ----------
    whole : (n_edges,)
        From all the data.
    left_out : (n_parts, n_edges)
        Without each part in turn.
    least_error : (n_edges,)
        The least standard error that the counts allow.
    too_few : (n_edges,)
        Whether the counts are so few that leaving parts out says little.
    too_rare : (n_edges,)
        Whether the edge is left out of the test of the whole network.
    """

    whole: Array
    left_out: Array
    least_error: Array
    too_few: Array
    too_rare: Array

    @property
    def pseudo_values(self) -> Array:
        """What each part would estimate by itself. Their mean is the whole estimate."""
        deviations = self.left_out.mean(axis=0, dtype=float) - self.left_out
        values: Array = self.whole + (len(self.left_out) - 1) * deviations
        return values


def merged(clusters: Array, n_parts: int) -> Array:
    """Join neighbouring clusters into ``n_parts`` parts, and return the part of each entry."""
    parts: Array = clusters * n_parts // (clusters.max() + 1)
    return parts


def difference_scores(first: Estimates, second: Estimates, paired: bool) -> tuple[Array, Array]:
    """Return the standard error and the z of second - first.

    The test is the paired t-test of the pseudo-values, or else Welch's.
    """
    n_parts = len(first.left_out)
    least_variance = first.least_error**2 + second.least_error**2
    if paired:
        variance = (second.pseudo_values - first.pseudo_values).var(axis=0, ddof=1) / n_parts
        degrees = np.full(len(variance), n_parts - 1.0)
    else:
        each = (
            np.array([one.pseudo_values.var(axis=0, ddof=1) for one in (first, second)]) / n_parts
        )
        variance = each.sum(axis=0)
        degrees = (n_parts - 1) * (variance**2 + 1e-300) / ((each**2).sum(axis=0) + 1e-300)
    variance = np.where(
        first.too_few | second.too_few, np.maximum(variance, least_variance), variance
    )
    std_error = np.sqrt(variance)
    t = (second.whole - first.whole) / np.where(std_error > 0, std_error, np.inf)
    return std_error, t_to_z(t, degrees)


def diffuse_p_value(
    first: Estimates, second: Estimates, paired: bool, rng: np.random.Generator
) -> float:
    """Test for small differences in many edges, by shuffling the parts between the conditions.

    The statistic is Σ_edges (c · x)², where x holds an edge's pseudo-values, scaled to length 1,
    and c is the contrast of the conditions. That is cᵀ G c for one matrix G of the parts.
    """
    is_used = ~(first.too_rare | second.too_rare)
    n_parts = len(first.left_out)
    if paired:
        values = (second.pseudo_values - first.pseudo_values)[:, is_used]
        contrast = np.ones(n_parts)
        shuffled = rng.choice([-1.0, 1.0], (_N_SHUFFLES, n_parts))
    else:
        values = np.vstack([first.pseudo_values, second.pseudo_values])[:, is_used]
        values -= values.mean(axis=0)
        contrast = np.repeat([-1.0, 1.0], n_parts)
        shuffled = rng.permuted(np.tile(contrast, (_N_SHUFFLES, 1)), axis=1)
    lengths = np.linalg.norm(values, axis=0)
    values /= np.where(lengths > 0, lengths, np.inf)
    gram = values @ values.T
    observed = contrast @ gram @ contrast
    statistics = ((shuffled @ gram) * shuffled).sum(axis=1)
    n_as_large = np.count_nonzero(statistics >= observed * (1 - 1e-9))
    return float((1 + n_as_large) / (1 + _N_SHUFFLES))
