"""Equilibrium couplings in closed form."""

from typing import ClassVar

import numpy as np

from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.equilibrium.base import EquilibriumEstimator
from kiest.estimators.hyperparameters import one_of, store_parameters
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.solvers.equilibrium.closed_form import FORMULAS, shrunk

_LARGEST_PLAUSIBLE = 10  # Such a coupling changes the odds by exp(40), which no data can show.
# A unit whose mean is nearer zero than this spends over a fifth of the time in each state. Between
# two units at this limit, "low_rate" gives 0.64 of a weak coupling.
_LEAST_POLARISED = 0.6


class EquilibriumMeanField(EquilibriumEstimator):
    """Equilibrium couplings from m and C alone, such as J = -C⁻¹ off the diagonal.

    Choose it for a quick look at weak couplings, or to compare the approximations.

    Roudi, Tyrcha & Hertz, Phys. Rev. E 79, 051915 (2009); Sessak & Monasson, J. Phys. A 42, 055001
    (2009); Nguyen & Berg, J. Stat. Mech. P03004 (2012).

    Parameters
    ----------
    method : {"naive", "tap", "independent_pair", "low_rate", "sessak_monasson", "bethe"}
        "naive" and "tap" are first and second order in J. "independent_pair" is exact for two
        spins, and "low_rate" is its limit for m near -1 or +1. "sessak_monasson" adds loops to
        the pairs. "bethe" is exact on a tree.
    alpha : float
        Shrinks the covariances as a Gaussian prior of this precision would at weak coupling.
    binarize : float, optional
        Entries above this threshold count as active.

    Examples
    --------
    >>> from kiest.datasets import make_equilibrium_ising
    >>> spins, coef, _ = make_equilibrium_ising(20_000, 8, g=0.3, random_state=0)
    >>> bool(abs(EquilibriumMeanField(method="bethe").fit(spins).coef_ - coef).max() < 0.04)
    True
    """

    _checks: ClassVar = {"method": one_of(*FORMULAS)}

    method: str
    alpha: float

    def __init__(
        self, *, method: str = "naive", alpha: float = 1.0, binarize: float | None = None
    ) -> None:
        store_parameters(self, locals())

    def _fit(self, trials: Trials) -> None:
        def invert(units: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
            covariance = shrunk(covariance, trials.rows.total_weight, self.alpha)
            # A joint state that was never seen counts as half an observation.
            least_probability = 0.5 / trials.rows.total_weight
            return FORMULAS[self.method](mean, covariance, least_probability)

        if not self.alpha:
            diagnostics.warn_unseen_pairs(trials)
        self._match_moments(trials, invert)
        if self.method == "low_rate":
            _warn_of_high_rates(trials)
        plausible = np.abs(self.coef_).max(axis=1) < _LARGEST_PLAUSIBLE
        diagnostics.warn_invalid(trials, plausible, f"method={self.method!r}", "PseudoLikelihood")


def _warn_of_high_rates(trials: Trials) -> None:
    balanced = np.flatnonzero(np.abs(trials.mean()) < _LEAST_POLARISED)
    if len(balanced):
        message = (
            f"Units {trials.describe(balanced)} spend over a fifth of the time in each state, so "
            "method='low_rate' underestimates their couplings. Use method='independent_pair'."
        )
        warn("range", message)
