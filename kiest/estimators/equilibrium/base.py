"""What the equilibrium estimators share."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from kiest.data.rasters.design import Design
from kiest.data.rasters.moments import resting_field
from kiest.data.rasters.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.models.equilibrium import EquilibriumModel
from kiest.models.gaps.chain import ConditionalSampler
from kiest.runtime.types import Array


class EquilibriumEstimator(IsingEstimator):
    """An estimator of P(s) ∝ exp(Σ_i b_i s_i + Σ_{i<j} J_ij s_i s_j), which ignores time."""

    _delay: ClassVar[int] = 0

    def conditional_sampler(self) -> ConditionalSampler:
        """Return what ``MissingDataEM`` needs to redraw missing entries under the fitted model."""
        return self._model()

    def _model(self) -> EquilibriumModel:
        couplings = np.ascontiguousarray(self.coef_, float)
        fields = np.asarray(self.intercept_, float)
        return EquilibriumModel(couplings, fields, self.mean_, self.terms_.covariates)

    def _match_moments(
        self, trials: Trials, invert: Callable[[Array, Array, Array], tuple[Array, Array]]
    ) -> None:
        """Store ``invert(units, m, C)`` for the units that vary; the rest stay uncoupled."""
        mean, covariance = Design.of_rows(trials).moments()
        units = np.flatnonzero(np.diag(covariance) > 0)
        couplings, up = np.zeros(covariance.shape), trials.n_active
        fields, pairs = resting_field(up, trials.total_weight - up), np.ix_(units, units)
        if len(units):
            couplings[pairs], fields[units] = invert(units, mean[units], covariance[pairs])
        self.coef_, self.intercept_ = couplings, fields
