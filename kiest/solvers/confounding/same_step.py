"""What units share within a step, and how much of an edge that could explain."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from kiest.runtime.types import Array
from kiest.solvers.p_values import more_cautious, p_value_of_all_or_one

# Hidden inputs differ in how long they last. So the z that one leaves in a pair is uncertain by
# this share of itself. More would hide strong edges between units that share an input.
_DOUBT_OF_A_TRACE = 0.4
# A pair that lies so many standard deviations off the line has a quarter of the weight in its fit.
_OUTLIER = 2.0
_N_REWEIGHTINGS = 30
_N_FILLINGS = 5
# The spread of so many normal scores is known to about a fifth. Fewer make a poor null.
FEWEST_PAIRS_FOR_A_BULK = 30

# The population bursts if its summed error varies more than so many times as much as that of
# independent units, and most of that variance lies in so small a share of the steps. Retinas,
# cultures and diaries had under a fifth of it there. Simulated calcium imaging had 87 % and an
# excess of 12, which fell to 2.5 once its bursts were cut out.
_LEAST_EXCESS_OF_BURSTS = 4.0
_SHARE_OF_STEPS_IN_BURSTS = 0.01


class Errors(NamedTuple):
    """The errors s - p of the predictions at some rows, their variances, and the rows' weights."""

    errors: Array
    variances: Array
    weights: Array

    @classmethod
    def of(cls, outcomes: Array, proba: Array, weights: Array) -> "Errors":
        return cls(outcomes - proba, proba * (1 - proba), weights.astype(proba.dtype)[:, None])


class SameStep(NamedTuple):
    """The dependence of the units' errors within a step.

    Attributes
    ----------
    products
        Σ_t r_i r_j, for the errors r.
    z
        The z of each such sum, and 0 on the diagonal.
    has_bursts
        Whether a few steps, in which much of the population is active, hold most of the dependence.
    """

    products: Array
    z: Array
    has_bursts: bool

    @classmethod
    def of(cls, chunks: Iterable[Errors], n_units: int) -> "SameStep":
        products, observed, expected = np.zeros((3, n_units, n_units))
        totals = []
        for errors, variances, weights in chunks:
            roots = np.sqrt(weights)
            factors = errors * roots, errors**2 * roots, variances * roots
            for total, factor in zip((products, observed, expected), factors, strict=True):
                total += factor.T @ factor
            totals.append(factors[0].sum(axis=1) ** 2)
        # With the larger of two variances, neither one coincidence nor none looks certain.
        z = products / np.sqrt(np.maximum(observed, expected) + np.finfo(float).tiny)
        np.fill_diagonal(z, 0)

        squares = np.sort(np.concatenate(totals))
        in_bursts = squares[int((1 - _SHARE_OF_STEPS_IN_BURSTS) * len(squares)) :].sum()
        is_shared = squares.sum() > _LEAST_EXCESS_OF_BURSTS * np.trace(products)
        return cls(products, z, bool(is_shared and 2 * in_bursts > squares.sum()))

    def p_value(self, pairs: Array) -> float:
        """Test for dependence: in all the flagged ``pairs`` together, or in any one of them."""
        return p_value_of_all_or_one(self.z[np.tril(pairs)])


def part_of_one_input(same_step_z: Array) -> Array:
    """Return the λ_i λ_j that fit the z₀ best: what one hidden input would give each pair."""
    is_pair = ~np.eye(len(same_step_z), dtype=bool)
    last = [len(is_pair) - 1] * 2
    shared = np.zeros(same_step_z.shape)
    for _ in range(_N_FILLINGS):  # The diagonal is unknown, and is filled from the fit before.
        (value,), vector = linalg.eigh(np.where(is_pair, same_step_z, shared), subset_by_index=last)
        shared = value * vector @ vector.T
    return shared


def spreads_of(traces: Array) -> Array:
    """Return the spread of the z of pairs with no edge, in which an input leaves these traces."""
    return np.asarray(np.sqrt(1 + (_DOUBT_OF_A_TRACE * traces) ** 2))


def traces_of_shared_input(
    z: Array, same_step_z: Array, pairs: Array, steepest: float = 1.0
) -> tuple[Array, Array]:
    """Return the mean and the spread of the z that each pair would have with no edge.

    An input that two units share makes them agree within a step. As far as it lasts, it also makes
    each predict the other, with z ≈ κ z₀ and |κ| ≤ ``steepest``. The slope κ is fitted to the
    flagged ``pairs``, with the true edges as its outliers.
    """
    within, later = same_step_z[pairs], z[pairs]
    # An input acts both ways, and most edges do not. So the fit starts from the weaker way.
    slope = within @ more_cautious(z, z.T)[pairs] / (within @ within + 1)
    for _ in range(_N_REWEIGHTINGS):
        variances = spreads_of(slope * within) ** 2
        squares = (later - slope * within) ** 2 / variances
        weighted = within / variances / (1 + squares / _OUTLIER**2) ** 2
        slope = np.clip(weighted @ later / (weighted @ within + 1), -steepest, steepest)
    traces = slope * same_step_z
    spreads = spreads_of(traces)

    # Several inputs scatter the pairs about the line, though by less than they do within a step.
    if len(later) >= FEWEST_PAIRS_FOR_A_BULK:
        scatter = stats.median_abs_deviation(((z - traces) / spreads)[pairs], scale="normal")
        spreads *= max(min(scatter, np.sqrt(np.mean(within**2))), 1)
    return traces, spreads
