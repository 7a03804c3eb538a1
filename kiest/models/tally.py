"""The sums from which every score is made."""

from typing import NamedTuple

import numpy as np

from kiest.runtime.jit import kernel
from kiest.runtime.lane_math import absolute, exp, log1p
from kiest.runtime.lanes import WIDTH, if_positive, lane_zeros, load, store
from kiest.runtime.types import Array


class Tally(NamedTuple):
    """Weighted sums over the entries that were scored, with one value for each unit.

    Attributes
    ----------
    total
        The log-likelihood.
    weight
        The weight of the entries or, in continuous time, the weighted time.
    active
        The weight of the active entries. It is NaN if it is not known which entries were redrawn.
    """

    total: Array
    weight: Array
    active: Array

    @classmethod
    def zeros(cls, n_units: int) -> "Tally":
        return cls(total=np.zeros(n_units), weight=np.zeros(n_units), active=np.zeros(n_units))

    def add(self, weights: Array, margins: Array, active: Array, scored: Array | None) -> None:
        """Add rows of entries, given their margins s H. If ``scored`` is None, all are scored."""
        log_likelihoods = log_proba(margins)
        if scored is None:
            self.total[:] += weights @ log_likelihoods
            self.weight[:] += weights.sum()
            self.active[:] += weights @ active
        else:
            self.total[:] += weights @ (log_likelihoods * scored)
            self.weight[:] += weights @ scored
            self.active[:] += weights @ (active & scored)

    def mean(self) -> float:
        """Return the mean log-likelihood of an entry, over all the units."""
        if not self.weight.sum() > 0:
            raise _nothing_to_score()
        return float(self.total.sum() / self.weight.sum())

    def means(self) -> Array:
        """Return the mean log-likelihood of an entry, for each unit."""
        if not self.weight.all():
            raise _nothing_to_score(f" of the units {np.flatnonzero(self.weight == 0).tolist()}")
        return self.total / self.weight


def log_proba(margins: Array) -> Array:
    """Return log P(s) = -log(1 + exp(-2 s H)), from the margins s H."""
    lanes = lane_zeros(count_vectors(margins.size))
    values = lanes.reshape(-1)[: margins.size].reshape(margins.shape)  # This is a view.
    values[...] = margins
    _margins_to_log_proba(lanes)
    return values


def count_vectors(n_values: int) -> int:
    """Return how many SIMD vectors it takes to hold so many values."""
    return (n_values + WIDTH - 1) // WIDTH


@kernel
def _margins_to_log_proba(values: Array) -> None:
    """Compute log P = min(z, 0) - log(1 + exp(-|z|)) in place, with the log odds z = 2 s H."""
    for row in range(len(values)):
        log_odds = 2 * load(values, row)
        negative_part = if_positive(log_odds, 0, log_odds)
        store(values, row, negative_part - log1p(exp(0 - absolute(log_odds))))


def _nothing_to_score(which_units: str = "") -> ValueError:
    return ValueError(
        f"There is nothing to score{which_units}: that takes two consecutive rows of one trial, "
        "with an observed, updated entry of positive weight."
    )
