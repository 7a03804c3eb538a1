"""A unit's effect on itself, free of its subject's field and of slow drift.

Take four steps a, s, s', b, whose middle two differ. Swapping those two keeps the unit's total, so
its field has no say in which order is seen. If a and b differ too, then

    P(a a b b) / P(a b a b) = exp(4 J),

for the self-coupling J. This is the conditional likelihood of Cox, and of Chamberlain.
"""

from typing import NamedTuple

import numpy as np

from kiest.data.bits import Bits
from kiest.data.trials import Trials
from kiest.runtime.types import Array


class Swaps(NamedTuple):
    """How often each unit shows the order a a b b, and how often a b a b."""

    n_staying: Array
    n_alternating: Array

    @classmethod
    def of(cls, trials: Trials, filled: Bits | None = None) -> "Swaps":
        """Count them within trials, and leave out any with an entry that was ``filled`` in."""
        firsts = np.flatnonzero(trials.rows.positions() >= 3) - 3
        a, second, third, b = (trials.states[firsts + step] for step in range(4))
        is_swap = (second ^ third) & (a ^ b)
        for step in range(4) if filled is not None else ():
            assert filled is not None
            is_swap = is_swap ^ (is_swap & filled[firsts + step])
        weights = trials.rows.row_weights()[firsts]
        n_alternating = (is_swap & (a ^ second)).counts(weights)
        return cls(is_swap.counts(weights) - n_alternating, n_alternating)

    @property
    def coef(self) -> Array:
        return np.asarray(np.log((self.n_staying + 0.5) / (self.n_alternating + 0.5)) / 4)

    @property
    def std_error(self) -> Array:
        """The error if the runs of four steps did not overlap."""
        return np.asarray(np.sqrt(1 / (self.n_staying + 0.5) + 1 / (self.n_alternating + 0.5)) / 4)

    @property
    def z(self) -> Array:
        """The test of J = 0. Runs that overlap make the counts vary twice as much."""
        total = self.n_staying + self.n_alternating
        return np.asarray((self.n_staying - self.n_alternating) / np.sqrt(2 * total + 1))
