"""Validated series whose units each take one of several states."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.checksum import checksum
from kiest.data.rasters.bits import Bits
from kiest.data.rasters.trials import Trials
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array


@dataclass(frozen=True)
class StateSeries:
    """The state of each unit at each step.

    Attributes
    ----------
    rows
        The trials, the weights and the labels. Its own entries are not used.
    codes : (n_rows, n_units)
        The place of each entry in ``states``. A state that is not there has the code ``n_states``.
    states
        The states of all the units together.
    """

    rows: Trials
    codes: Array
    states: Array

    @property
    def n_states(self) -> int:
        return len(self.states)

    @property
    def n_units(self) -> int:
        return self.rows.n_spins

    @property
    def features(self) -> tuple[Array | None, int]:
        return self.rows.features

    @property
    def covariates(self) -> None:
        return None

    @property
    def levels(self) -> None:
        return None

    @property
    def weights(self) -> Array | None:
        return self.rows.weights

    def weighted(self, sample_weight: ArrayLike | None) -> "StateSeries":
        """Return the same series with sample weights."""
        return replace(self, rows=self.rows.weighted(sample_weight))

    def counts(self, weights: Array) -> Array:
        """Return the total weight of the rows in each state, of shape (n_units, n_states)."""
        return np.array(
            [np.bincount(codes, weights, self.n_states + 1)[:-1] for codes in self.codes.T]
        )

    def mean(self) -> Array:
        """Return the share of the steps that each unit spends in each state."""
        shares: Array = self.counts(self.rows.row_weights()) / self.rows.total_weight
        return shares

    def digest(self) -> int:
        """Return a checksum, which tells whether other data are the same as these."""
        return checksum(self.codes, np.array(self.rows.digest()))

    def shaped_like_input(self, rows: Array) -> Array | list[Array]:
        """Arrange one result for each row in the order and the layout of the input."""
        return self.rows.shaped_like_input(rows)

    def indicators(self, units: Array, codes: Array) -> Bits:
        """Return a column for each of some ``units``, which says when it has the code beside it."""
        bits = Bits.zeros(len(self.codes), len(units))
        for rows in row_chunks(len(self.codes), len(units)):
            bits.assign(rows, self.codes[rows][:, units] == codes)
        return bits
