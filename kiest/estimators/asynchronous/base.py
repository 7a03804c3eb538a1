"""What the asynchronous estimators share: the update rate."""

from dataclasses import replace
from typing import Any, ClassVar

from kiest.data.parameters import read_rates
from kiest.data.rasters.moments import CovariateMoments, Moments
from kiest.data.rasters.trials import Trials
from kiest.data.unit_labels import by_label
from kiest.estimators.base import KineticEstimator
from kiest.models.asynchronous import AsynchronousModel
from kiest.models.gaps.chain import ConditionalSampler
from kiest.runtime.types import Array
from kiest.solvers.update_rates import estimate_rates, too_slow


class AsynchronousEstimator(KineticEstimator):
    """An estimator for spins that are each redrawn at ``update_rate``."""

    _state: ClassVar[tuple[str, ...]] = ("update_rate_", "continuous_")

    _lingers: ClassVar[bool] = True

    update_rate: Any
    update_rate_: Array
    continuous_: bool

    def conditional_sampler(self) -> ConditionalSampler:
        """Return what ``MissingDataEM`` needs to redraw missing entries under the fitted model."""
        return self._model()

    def _admit(self, trials: Trials) -> None:
        """Take arrays with any mask, and events."""

    def _model(self) -> AsynchronousModel:
        kinetic = replace(super()._model(), rate=self.update_rate_)
        return AsynchronousModel(kinetic, self.update_rate_, self.continuous_)

    def _checked_rate(
        self, trials: Trials, moments: Moments, driven: CovariateMoments | None = None
    ) -> Array:
        """Return the rate that was given or else estimate it, for each spin."""
        continuous = trials.dwell is not None
        if isinstance(self.update_rate, str) and self.update_rate == "auto":
            return estimate_rates(moments, continuous, driven)
        given = by_label(self.update_rate, trials.names, "update_rate")
        rate = read_rates(given, trials.n_spins, continuous)
        units, needed = too_slow(moments, rate)
        if len(units):
            raise ValueError(
                f"update_rate is too low to explain the flips of units {trials.describe(units)}: "
                f"they need at least {needed:.3g} per {'unit time' if continuous else 'row'}. "
                "Raise it, or use update_rate='auto'."
            )
        return rate

    def _keep_rate(self, trials: Trials, rate: Array) -> None:
        self.update_rate_, self.continuous_ = rate, trials.dwell is not None
