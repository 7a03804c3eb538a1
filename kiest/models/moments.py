"""Means and covariances of transitions, gathered in one pass and added across chunks.

Here s is a ±1 spin and x = (s + 1) / 2 is its bit. The mean of s is m, its equal-time covariance is
C, and D_ij = cov(s_i(t + 1), s_j(t)).
"""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from kiest.data.bits import Bits
from kiest.data.trials import Trials
from kiest.models.design import Design, signed_moments
from kiest.runtime.state import Value
from kiest.runtime.types import Array

# A weighted count up to this size is zero, apart from rounding errors.
_ZERO_COUNT = 1e-9
# An outcome that was never seen gets this count, which keeps the field finite and yet stronger than
# if the outcome had been seen once.
_PSEUDOCOUNT = 0.5


@dataclass(frozen=True)
class Moments(Value):
    """Sums over transitions, on the 0/1 scale. For arrays they are whole numbers, and so exact.

    Attributes
    ----------
    duration
        The number of transitions, or the time observed.
    together
        ``[i, j]`` is Σ_t x_i(t) x_j(t), the time for which spins i and j were both active.
    change
        ``[i, j]`` is Σ_t (x_i(t + 1) - x_i(t)) x_j(t), which is how many more times spin i rose
        than fell while spin j was active.
    rises, falls
        How often each spin went up and down.
    updates
        How often each spin was redrawn, or NaN if that is not known.
    """

    duration: float
    together: Array
    change: Array
    rises: Array
    falls: Array
    updates: Array

    @classmethod
    def of(cls, trials: Trials, design: Design | None = None) -> "Moments":
        """Gather the sums. Pass ``Design.of_transitions(trials)`` if it has been made already."""
        if design is None:
            design = Design.of_transitions(trials)
        weights = design.row_weights
        before = trials.states[:-1]
        flips = trials.flips()
        falls = flips & before
        rises = flips ^ falls
        if trials.updates is None:
            n_updates = np.full(trials.n_spins, np.nan)
        else:
            n_updates = trials.updates[:-1].counts(weights)
        return cls(
            duration=float(design.weights.sum()),
            together=design.together,
            change=(before.cross(rises, weights) - before.cross(falls, weights)).T,
            rises=rises.counts(weights),
            falls=falls.counts(weights),
            updates=n_updates,
        )

    @classmethod
    def none(cls, trials: Trials) -> "Moments":
        """Return the sums of data that have no transition, which are all zero."""
        matrix = np.zeros((trials.n_spins, trials.n_spins))
        vector = np.zeros(trials.n_spins)
        return cls(0.0, together=matrix, change=matrix, rises=vector, falls=vector, updates=vector)

    def __add__(self, other: "Moments") -> "Moments":
        pairs = zip(astuple(self), astuple(other), strict=True)
        return Moments(*(left + right for left, right in pairs))

    def equal_time(self) -> tuple[Array, Array]:
        """Return m and C of the states before the transitions."""
        return signed_moments(self.duration, self.together)

    def drift(self) -> Array:
        """Return Ċ, the one-sided derivative of the covariance at zero delay.

        Ċ_ij = 4 (⟨Δx_i x_j⟩ - ⟨Δx_i⟩ ⟨x_j⟩), where Δx is the change per step or per unit time.
        """
        mean_change = (self.rises - self.falls) / self.duration
        mean_activity = np.diag(self.together) / self.duration
        drift: Array = 4 * (self.change / self.duration - np.outer(mean_change, mean_activity))
        return drift

    def delayed(self, rate: Array | float = 1.0) -> Array:
        """Return D = C + Ċ / rate, for one update rate or one for each spin.

        For a rate of 1 per step, this is the covariance one step apart.
        """
        _, covariance = self.equal_time()
        delayed_covariance: Array = covariance + self.drift() / np.reshape(rate, (-1, 1))
        return delayed_covariance

    def outcomes(self, rate: Array) -> tuple[Array, Array]:
        """Return how many updates are expected to have left each spin up, and how many down.

        The updates that left a spin up are those that met it up, plus its rises, less its falls.
        """
        n_up = rate * np.diag(self.together) + self.rises - self.falls
        n_down = rate * self.duration - n_up
        return n_up, n_down


class CovariateMoments(NamedTuple):
    """The covariances that involve the standardised covariates z.

    Attributes
    ----------
    states
        cov(s_i(t), z_k(t)), of shape ``(n_spins, n_covariates)``.
    changes
        cov(s_i(t + 1) - s_i(t), z_k(t)), of the same shape.
    own
        cov(z_k(t), z_l(t)), of shape ``(n_covariates, n_covariates)``.
    """

    states: Array
    changes: Array
    own: Array

    @classmethod
    def of(cls, trials: Trials, design: Design) -> "CovariateMoments | None":
        """Compute the covariances, or return None if the design has no real-valued inputs."""
        if design.real is None:
            return None
        normalised_weights = design.weights / design.weights.sum()
        centred = design.real - normalised_weights @ design.real
        weighted = centred.T * normalised_weights
        rows = np.flatnonzero(design.ids >= 0)

        def covariance_with(states: Bits) -> Array:
            # Since z is centred, cov(s, z) = 2 ⟨x z⟩: a count of bits, with z among the weights.
            sums = [states.counts(covariate[design.ids[rows]]) for covariate in weighted]
            covariance: Array = 2 * np.array(sums).T
            return covariance

        before = covariance_with(trials.states[rows])
        after = covariance_with(trials.states[rows + 1])
        return cls(states=before, changes=after - before, own=weighted @ centred)


def resting_field(up: Array, down: Array) -> Array:
    """Return atanh m = ½ log(up / down), from how often each spin was left up and down."""
    n_up = np.where(up > _ZERO_COUNT, up, _PSEUDOCOUNT)
    n_down = np.where(down > _ZERO_COUNT, down, _PSEUDOCOUNT)
    return 0.5 * np.log(n_up / n_down)
