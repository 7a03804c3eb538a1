"""What the equilibrium estimators share."""

from collections.abc import Callable

import numpy as np

from kiest.data.trials import Trials
from kiest.estimators.base import RasterEstimator
from kiest.estimators.readers.rasters import Dynamics
from kiest.models.design import Design
from kiest.models.equilibrium import EquilibriumModel
from kiest.models.moments import resting_field
from kiest.runtime.types import Array


class EquilibriumEstimator(RasterEstimator):
    """An estimator of P(s) ∝ exp(Σ_i b_i s_i + Σ_{i<j} J_ij s_i s_j), which ignores time."""

    _dynamics = Dynamics.EQUILIBRIUM

    def _make_model(self) -> EquilibriumModel:
        couplings = np.ascontiguousarray(self.coef_, float)
        fields = np.asarray(self.intercept_, float)
        terms = self.terms_
        return EquilibriumModel(
            couplings, fields, self.mean_, terms.covariates, terms.by_subject, terms.subject_keys
        )

    def _match_moments(
        self, trials: Trials, invert: Callable[[Array, Array, Array], tuple[Array, Array]]
    ) -> None:
        """Store the couplings and fields from ``invert(units, m, C)``, for the units that vary.

        Constant units stay uncoupled.
        """
        mean, covariance = Design.of_rows(trials).moments()
        couplings = np.zeros(covariance.shape)
        fields = resting_field(trials.n_active, trials.rows.total_weight - trials.n_active)
        units = np.flatnonzero(np.diag(covariance) > 0)
        if len(units):
            pairs = np.ix_(units, units)
            couplings[pairs], fields[units] = invert(units, mean[units], covariance[pairs])
        self.coef_ = couplings
        self.intercept_ = fields
