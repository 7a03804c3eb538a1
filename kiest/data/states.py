"""Validated series whose units each take one of several states."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kiest.data.bits import Bits
from kiest.data.checksum import checksum
from kiest.data.series import Series
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array

_MOST_STATES_SHOWN = 40


@dataclass(frozen=True, kw_only=True)
class StateSeries(Series):
    """The state of each unit at each step.

    Attributes
    ----------
    codes : (n_rows, n_units)
        The index of each entry in ``states``. A state that is not there has the code ``n_states``.
    states
        The states of all the units together.
    missing : (n_rows, n_units)
        The entries that were not observed, if there are any. They have the code ``n_states`` too,
        and each row with one is a trial of its own.
    """

    codes: Array
    states: Array
    missing: Array | None = None
    levels: None = None  # No two values stand for silent and active.

    @property
    def n_states(self) -> int:
        return len(self.states)

    @property
    def n_spins(self) -> int:
        return int(self.codes.shape[1])

    def _describe_values(self) -> list[str]:
        return [f"with the states {', '.join(map(str, self.states[:_MOST_STATES_SHOWN]))}"]

    def take(self, chosen: Array) -> Self:
        missing = None if self.missing is None else self.missing[chosen]
        return replace(self, rows=self.rows.take(chosen), codes=self.codes[chosen], missing=missing)

    def unseen(self) -> Array:
        """Flag the entries that were observed in a state that is not among ``states``."""
        return np.asarray(
            (self.codes == self.n_states) ^ (False if self.missing is None else self.missing)
        )

    def counts(self, weights: Array) -> Array:
        """Return the total weight of the rows in each state, of shape (n_units, n_states)."""
        return np.array(
            [np.bincount(codes, weights, self.n_states + 1)[:-1] for codes in self.codes.T]
        )

    def n_rare(self) -> Array:
        counts = self.counts(np.ones(self.n_rows))
        return np.asarray(counts.sum(axis=1) - counts.max(axis=1))

    def weighted_sums(self, weights: Array) -> Array:
        return np.asarray(self.counts(weights) @ np.arange(self.n_states))

    def mean(self) -> Array:
        """Return the share of the steps that each unit spends in each state."""
        counts = self.counts(self.rows.row_weights())
        shares: Array = counts / np.maximum(counts.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        return shares

    def digest(self) -> int:
        """Return a checksum, which tells whether other data are the same as these."""
        weights = [] if self.weights is None else [self.weights]
        subjects = [] if self.rows.subjects is None else [self.rows.subjects.of_row]
        return checksum(self.codes, self.rows.bounds, *weights, *subjects)

    def indicators(self, units: Array, codes: Array) -> Bits:
        """Return a column for each of some ``units``, which says when it has the code beside it."""
        bits = Bits.zeros(len(self.codes), len(units))
        for rows in row_chunks(len(self.codes), len(units)):
            bits.assign(rows, self.codes[rows][:, units] == codes)
        return bits
