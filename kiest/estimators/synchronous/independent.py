"""The baseline with no couplings."""

from dataclasses import replace

import numpy as np

from kiest.data.trials import Trials
from kiest.estimators.base import RasterEstimator
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.readers.rasters import RasterReader
from kiest.estimators.synchronous.nonstationary import fit_independent
from kiest.models.design import Design
from kiest.models.moments import resting_field
from kiest.solvers.regression.outcomes import Draws


class IndependentSpins(RasterEstimator):
    """J = 0 and b = atanh m: the score that a coupled model has to beat.

    The null model of Lee, Periwal & Jo, Phys. Rev. E 104, 024119 (2021).

    Parameters
    ----------
    time_varying : bool
        Whether to fit a field for each step of repeated trials.
    field_alpha, binarize, n_jobs
        As in ``NonstationaryMaximumLikelihood``.

    Examples
    --------
    >>> model = IndependentSpins().fit([[0], [1], [0], [1], [0]])
    >>> round(model.score([[0], [1]]), 4)
    -0.6931
    """

    time_varying: bool
    field_alpha: float
    n_jobs: int | None

    def __init__(
        self,
        *,
        time_varying: bool = False,
        field_alpha: float = 0.5,
        binarize: float | None = None,
        n_jobs: int | None = None,
    ) -> None:
        store_parameters(self, locals())

    def _ignored_parameters(self) -> dict[str, str]:
        return {} if self.time_varying else {"field_alpha": "time_varying is False"}

    def _make_reader(self) -> RasterReader:
        return replace(super()._make_reader(), needs_order=self.time_varying)

    def _fit(self, trials: Trials) -> None:
        if self.time_varying:
            solution = fit_independent(trials, self.field_alpha, self.n_jobs)
            mean_fields = solution.parameters[:, -1]
            self.intercept_ = mean_fields + solution.offsets.T
        else:
            n_up, n_down = Draws(trials.states[1:]).totals(Design.of_transitions(trials))
            self.intercept_ = resting_field(n_up, n_down)
        self.coef_ = np.zeros((trials.n_spins, trials.n_spins))
