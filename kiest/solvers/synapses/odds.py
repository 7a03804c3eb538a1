"""The odds of each synapse, as the rest of the network revises their prior.

Synapses are often confined to some of the units: one region of a probe, or its well-sorted cells.
One prior for the whole recording would fall with every unrelated unit, and would be learned mostly
from noise. So the pairs of this *core* are weighed once more, as a network of their own.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from kiest.runtime.types import Array
from kiest.solvers.synapses.cell_types import IMPOSSIBLE, with_dale
from kiest.solvers.synapses.weighing import Weighed

# A unit belongs to the core if one of its pairs has these odds of a synapse against nothing at all,
# and these against everything. The first are so high that no doubtful pair can raise its own prior.
_CLEAR_LOG_ODDS = 3.0
_POSSIBLE_LOG_ODDS = -3.0
_LARGEST_CORE = 0.5  # With a larger share of the units, its prior would be much the same.


class Layout(NamedTuple):
    """The way between a list of the pairs of ``units``, and matrices by target and source."""

    units: Array
    n_units: int

    def matrix(self, values: Array, elsewhere: float | Array = 0) -> Array:
        """Lay out one value for each pair, or one for each of its two directions."""
        values = values[:, None] if values.ndim == 1 else values
        first, second = self.units.T
        shape = self.n_units, self.n_units, *values.shape[2:]
        matrix = np.full(shape, elsewhere, values.dtype)
        matrix[second, first] = values[:, 0]
        matrix[first, second] = values[:, -1]
        return matrix

    def pairs(self, matrix: Array) -> Array:
        first, second = self.units.T
        return np.column_stack([matrix[second, first], matrix[first, second]])


def core_rows(weighed: Weighed, units: Array) -> Array:
    """Return the rows of the core's pairs. There are none if it would have most of the units."""
    summary = weighed.summary
    log_odds = summary.log_odds_of_any_sign
    against_nothing = log_odds - np.log1p(np.finfo(np.float32).eps - summary.rival_shares)
    is_clear = (against_nothing > _CLEAR_LOG_ODDS) & (log_odds > _POSSIBLE_LOG_ODDS)
    # Whether a clear effect is only a lookalike is for the core's own prior to say.
    has_effect = is_clear.any(axis=1) | (weighed.effect_proba > special.expit(_CLEAR_LOG_ODDS))
    is_in_core = np.bincount(units[has_effect].ravel(), minlength=units.max() + 1) > 0
    is_small = is_in_core.mean() <= _LARGEST_CORE
    return np.flatnonzero(is_in_core[units].all(axis=1) & is_small)


class Odds(NamedTuple):
    """The log odds by pair, direction and sign, and the shares of pairs under which they hold."""

    by_sign: Array
    shares: Array
    core_rows: Array
    core_shares: Array

    @property
    def share_by_row(self) -> Array:
        shares = np.full(len(self.by_sign), self.shares.sum())
        shares[self.core_rows] = self.core_shares.sum()
        return shares

    def after_review(self, by_sign: Array, rival_shares: Array) -> "Odds":
        """Take lower odds. The peaks that lost them had raised the prior of all the others.

        That prior now falls by a factor k. So does that of the rivals, which have the share r of
        the alternatives. The odds are thus multiplied by k / (1 - r + r k).
        """
        before, after = (
            np.einsum("pds->s", special.expit(each)) + 1 for each in (self.by_sign, by_sign)
        )
        k = after / before
        by_sign = by_sign + np.log(k) - np.log1p(rival_shares[..., None] * (k - 1))
        by_sign = np.maximum(by_sign, IMPOSSIBLE)
        return Odds(by_sign, k * self.shares, self.core_rows, k * self.core_shares)

    def in_network(self, layout: Layout, cell_types: Array) -> tuple[Array, Array, Array]:
        """Return the log odds by target and source, under Dale's law.

        Also returns the probability of an effect whose sign its source cannot have, and the
        probability that each unit is excitatory.
        """
        # A pair with a silent unit keeps the prior.
        by_sign = layout.matrix(self.by_sign, np.log(self.shares / (1 - self.shares.sum())))
        by_sign[np.diag_indices(layout.n_units)] = IMPOSSIBLE
        typed, excitatory = with_dale(by_sign, self.shares, cell_types)
        if len(self.core_rows):
            core = np.unique(layout.units[self.core_rows])
            block = np.ix_(core, core)
            typed[block], excitatory[core] = with_dale(
                by_sign[block], self.core_shares, cell_types[core]
            )
        of_any_sign, log_odds = (np.logaddexp(x[..., 0], x[..., 1]) for x in (by_sign, typed))
        return log_odds, special.expit(of_any_sign) - special.expit(log_odds), excitatory
