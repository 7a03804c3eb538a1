"""What a hidden shared input adds to a coupling at each level.

It gives a pair the dependence d c(level) within a step, and κ d c(level) one step later. d is the
pair's own. κ and the course c are the whole population's, and come from pairs with no known edge.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kiest.runtime.types import Array
from kiest.solvers.confounding.assessment import LEVEL
from kiest.solvers.confounding.same_step import traces_of_shared_input
from kiest.solvers.modulation.couplings import CouplingEvidence
from kiest.solvers.modulation.curves import Cells, estimates_of
from kiest.solvers.p_values import p_value_of_all_or_one

_FEWEST_PAIRS = 6  # Among fewer, an edge that was not listed could pass for the input.
_DOUBT = 0.15  # What an input adds is uncertain by this share.


class SharedInput(NamedTuple):
    """κ, and the course c."""

    share: float
    course: Array

    @classmethod
    def of(cls, pairs: Sequence[CouplingEvidence]) -> "SharedInput | None":
        """Measure the input in some pairs that have their ``same_step``, if they show one."""
        later = [pair.at_one_value() for pair in pairs]
        within = [pair.same_step.at_one_value() for pair in pairs if pair.same_step]
        sizes = np.array([cells.mean() for cells in within])
        z = sizes * np.sqrt([cells.information.sum() for cells in within])
        if len(within) < _FEWEST_PAIRS or p_value_of_all_or_one(z) > LEVEL:
            return None
        roots = np.sqrt([cells.information.sum() for cells in later])
        later_z = roots * [cells.mean() for cells in later]
        traces, _ = traces_of_shared_input(
            np.diag(later_z), np.diag(roots * sizes), np.diag(roots > 0)
        )
        # The noise in the sizes would flatten both the slope and the course.
        reliability = max(1 - 1 / np.mean(z**2), 0.5)
        share = np.diag(traces) @ (roots * sizes) / ((roots * sizes) ** 2).sum() / reliability

        information = sum(
            size**2 * cells.information for size, cells in zip(sizes, within, strict=True)
        )
        products = sum(
            size * cells.information * cells.estimate
            for size, cells in zip(sizes, within, strict=True)
        )
        pooled = Cells(
            products / np.where(information > 0, information, np.inf), np.asarray(information)
        )
        course, _ = estimates_of(pooled.informative(), pairs[0].kind)
        return cls(float(np.clip(share, -1, 1)), 1 + (course - 1) / reliability)

    def taken_off(self, pair: CouplingEvidence, lag: int) -> tuple[CouplingEvidence, Array]:
        """Return a pair's evidence without the input, and the standard error that this adds."""
        assert pair.same_step is not None
        within = pair.same_step.at_one_value()
        size, variance = within.mean(), 1 / (within.information.sum() + 1)
        added = self.share**lag * self.course
        same_step = replace(pair.same_step, coef=-size * self.course)
        doubt = np.abs(added) * np.sqrt(variance + (_DOUBT * size) ** 2)
        doubts = tuple(n_errors * doubt for n_errors in (-2, -1, 1, 2))
        return replace(
            pair, coef=pair.coef - added * size, same_step=same_step, doubts=doubts
        ), doubt
