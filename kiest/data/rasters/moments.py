"""Means and covariances of transitions, gathered in one pass and added across chunks."""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from kiest.data.rasters.design import Design, signed_moments
from kiest.data.rasters.trials import Trials
from kiest.runtime.state import Value
from kiest.runtime.types import Array


@dataclass(frozen=True)
class Moments(Value):
    """Sums over transitions, on the 0/1 scale. For arrays they are whole numbers, and so exact.

    Attributes
    ----------
    duration
        The number of transitions, or the time observed.
    together
        ``[i, j]`` is the time for which spins i and j were both active.
    change
        ``[i, j]`` is how many more times spin i rose than fell while spin j was active.
    rises, falls
        How often each spin went up and down.
    updates
        How often each spin was redrawn; NaN if that is not known.
    """

    duration: float
    together: Array
    change: Array
    rises: Array
    falls: Array
    updates: Array

    @classmethod
    def of(cls, trials: Trials, design: Design | None = None) -> "Moments":
        """Gather the sums; ``design`` saves merging the transitions again."""
        design = design or Design.of_transitions(trials)
        before, flips = trials.states[:-1], trials.flips()
        falls = flips & before
        rises = flips ^ falls
        weights = design.row_weights
        unknown = np.full(trials.n_spins, np.nan)
        return cls(
            float(design.weights.sum()),
            design.together,
            (before.cross(rises, weights) - before.cross(falls, weights)).T,
            rises.counts(weights),
            falls.counts(weights),
            unknown if trials.updates is None else trials.updates[:-1].counts(weights),
        )

    @classmethod
    def none(cls, trials: Trials) -> "Moments":
        """Return the sums of data that have no transition."""
        square, zeros = np.zeros((trials.n_spins, trials.n_spins)), np.zeros(trials.n_spins)
        return cls(0.0, square, square, zeros, zeros, zeros)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def equal_time(self) -> tuple[Array, Array]:
        """Return m and C of the states before the transitions."""
        return signed_moments(self.duration, self.together)

    def drift(self) -> Array:
        """Return Ċ, the one-sided derivative of C at zero delay."""
        net = (self.rises - self.falls) / self.duration
        active = np.diag(self.together) / self.duration
        return 4 * (self.change / self.duration - np.outer(net, active))

    def delayed(self, rate: Array | float = 1.0) -> Array:
        """Return D = C + Ċ / rate, which for a rate of 1 is the covariance one step apart."""
        return self.equal_time()[1] + self.drift() / np.reshape(rate, (-1, 1))

    def outcomes(self, rate: Array) -> tuple[Array, Array]:
        """Return how many updates are expected to have left each spin up, and down."""
        up = rate * np.diag(self.together) + self.rises - self.falls
        return up, rate * self.duration - up


class CovariateMoments(NamedTuple):
    """The covariance of standardised covariates with the spins, with their changes, and itself."""

    states: Array
    changes: Array
    own: Array

    @classmethod
    def of(cls, trials: Trials, design: Design) -> "CovariateMoments | None":
        if design.real is None:
            return None
        shares = design.weights / design.weights.sum()
        centred = design.real - shares @ design.real
        weighted, rows = centred.T * shares, np.flatnonzero(design.ids >= 0)
        before, after = (
            2 * np.array([states.counts(line[design.ids[rows]]) for line in weighted]).T
            for states in (trials.states[rows], trials.states[rows + 1])
        )
        return cls(before, after - before, weighted @ centred)


def resting_field(up: Array, down: Array) -> Array:
    """Return atanh m from counts; an outcome that was never seen counts as half an observation."""
    return 0.5 * np.log(np.where(up > 1e-9, up, 0.5) / np.where(down > 1e-9, down, 0.5))
