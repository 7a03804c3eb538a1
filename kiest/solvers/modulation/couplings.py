"""A coupling of binned data at each level, from the steps at which its source was active or not.

In each cell the target gets a field of its own, so a change of rates is no change of the coupling.
The steps of one group are summed up as M equal trials with the chance q, which have the same mean
and variance as the static fit gives them. The expected count is then M σ(logit q + a + g), where a
is the cell's field, and g the change in the coupling's log odds if the source was active.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kiest.models.terms import LOG_ODDS_PER_COUPLING
from kiest.runtime.types import Array
from kiest.solvers.modulation.curves import Cells, p_value_of_change, sum_by_cell

_LONGEST_STEP = 1.5  # In log odds. A longer Newton step would overshoot among rare coincidences.
_N_STEPS = 5
# If the dependence within a step changes at this level, a shared input may have changed. It then
# moves the coupling by any share of that, from none to all. But it moves the dependence on the
# source's later state as much, which a synapse that is faster than a step does not.
_LEVEL_OF_SHARED_CHANGE = 0.05
_LEVEL_OF_A_MISFIT = 0.01
_SHARES_OF_A_SHARED_CHANGE = 0.0, 0.25, 0.5, 0.75, 1.0
_TINY = 1e-12


def _less(cells: Cells, share: float, other: Cells) -> Cells:
    variance = 1 / (cells.information + _TINY) + share**2 / (other.information + _TINY)
    return Cells(cells.estimate - share * other.estimate, 1 / variance)


class Outcomes(NamedTuple):
    """A target's events, their expectation, and that less their variance: by row, or summed."""

    observed: Array
    expected: Array
    squares: Array

    def summed(self, rows: Array | slice, cells: Array, shape: tuple[int, int]) -> "Outcomes":
        return Outcomes(*(sum_by_cell(cells, each[rows], shape) for each in self))

    def without(self, other: "Outcomes") -> "Outcomes":
        return Outcomes(*(np.maximum(a - b, 0) for a, b in zip(self, other, strict=True)))

    def as_trials(self) -> tuple[Array, Array]:
        """Return M, and the odds of q."""
        chance = np.clip(self.squares / (self.expected + _TINY), _TINY, 1 - 1e-6)
        return self.expected / chance, chance / (1 - chance)


@dataclass(frozen=True)
class CouplingEvidence:
    """The sums where the source was ``active`` and ``silent``, under the static ``coef``.

    What a shared input adds at each level may have been taken off ``coef``. The ``doubts``
    are other amounts by which that may be wrong.

    ``same_step`` is the same for the source's state at the very step of the outcome, and
    ``backwards`` for its state as long after the outcome as the lag.
    """

    active: Outcomes
    silent: Outcomes
    coef: Array | float
    kind: str
    same_step: "CouplingEvidence | None" = None
    doubts: tuple[Array, ...] = ()
    backwards: "CouplingEvidence | None" = None

    def near(self, values: Array) -> Cells:
        cells = self._linearised(values)
        means, _ = cells.by_level()
        if self.kind == "time":
            return cells
        # A level with few events keeps a finite estimate.
        reach = _LONGEST_STEP / LOG_ODDS_PER_COUPLING
        return cells._replace(
            estimate=cells.estimate - means + np.clip(means, values - reach, values + reach)
        )

    def if_static(self) -> list[Cells]:
        cells = self.at_one_value()
        nulls = [cells._replace(estimate=cells.estimate + shift) for shift in (0, *self.doubts)]
        within = None if self.same_step is None else self.same_step.at_one_value().informative()
        if within is None or p_value_of_change([within], self.kind) > _LEVEL_OF_SHARED_CHANGE:
            return nulls
        return nulls + [_less(cells, share, within) for share in self._possible_shares(within)]

    def _possible_shares(self, within: Cells) -> list[float]:
        """Return the shares above 0, up to the largest that the reverse lag allows."""
        largest = 1.0
        if self.backwards is not None:
            backwards = self.backwards.at_one_value()
            fitting = [
                share
                for share in _SHARES_OF_A_SHARED_CHANGE
                if p_value_of_change([_less(backwards, share, within).informative()], self.kind)
                > _LEVEL_OF_A_MISFIT
            ]
            # If no share fits, the reverse edge may change too, and then it rules out none.
            largest = max(fitting, default=largest)
        return [share for share in _SHARES_OF_A_SHARED_CHANGE if 0 < share <= largest]

    def at_one_value(self) -> Cells:
        """Return the measurements around the best value for all the levels together."""
        value, reach = float(np.mean(self.coef)), _LONGEST_STEP / LOG_ODDS_PER_COUPLING
        for _ in range(_N_STEPS):
            value += np.clip(self._linearised(np.array([value])).mean() - value, -reach, reach)
        cells = self._linearised(np.array([value]))
        if self.kind == "time":
            return cells
        # Counts that are 1 + x times their expectation have a smaller likelihood ratio than x says.
        excess = np.maximum(LOG_ODDS_PER_COUPLING * (cells.by_level()[0] - value), 1e-3)
        share = 2 * ((1 + excess) * np.log1p(excess) - excess) / excess**2
        return cells._replace(estimate=value + (cells.estimate - value) * np.sqrt(share))

    def _linearised(self, values: Array) -> Cells:
        """Return one Newton step from ``values``, with each cell's field at its best.

        That field makes the two expected counts add up to N, which is a quadratic in x = exp(a).
        """
        (m1, odds1), (m0, odds0) = self.active.as_trials(), self.silent.as_trials()
        odds1 = odds1 * np.exp(np.clip(LOG_ODDS_PER_COUPLING * (values - self.coef), -20, 20))
        n = np.minimum(self.active.observed + self.silent.observed, 0.999 * (m1 + m0))
        quadratic, linear = odds1 * odds0 * (m1 + m0 - n), odds1 * (m1 - n) + odds0 * (m0 - n)
        x = 2 * n / (linear + np.sqrt(linear**2 + 4 * quadratic * n) + _TINY)
        p1, p0 = odds1 * x / (1 + odds1 * x), odds0 * x / (1 + odds0 * x)
        v1, v0 = m1 * p1 * (1 - p1), m0 * p0 * (1 - p0)
        information = v1 * v0 / (v1 + v0 + _TINY)
        step = (self.active.observed - m1 * p1) / (information + _TINY) / LOG_ODDS_PER_COUPLING
        is_known = information > 1e-6
        return Cells(values + step * is_known, LOG_ODDS_PER_COUPLING**2 * information * is_known)
