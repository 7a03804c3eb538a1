"""What the asynchronous estimators share: the update rate."""

from collections.abc import Hashable, Mapping
from typing import ClassVar, TypeAlias

from numpy.typing import ArrayLike

from kiest.data.trials import Trials
from kiest.data.unit_labels import by_label
from kiest.estimators.base import RasterEstimator
from kiest.estimators.hyperparameters import Auto
from kiest.estimators.readers.rasters import Dynamics
from kiest.models.asynchronous import AsynchronousModel
from kiest.models.kinetic import KineticModel
from kiest.models.moments import CovariateMoments, Moments
from kiest.runtime.types import Array
from kiest.solvers.update_rates import estimate_rates, too_slow
from kiest.validation.parameters import read_rates

# One rate for all the spins, one for each by position or by label, or "auto" to estimate them.
UpdateRate: TypeAlias = ArrayLike | Mapping[Hashable, float] | Auto


class AsynchronousEstimator(RasterEstimator):
    """An estimator for spins that are each redrawn at ``update_rate``."""

    _dynamics = Dynamics.ASYNCHRONOUS

    _state: ClassVar[tuple[str, ...]] = ("update_rate_", "continuous_")

    update_rate: UpdateRate
    update_rate_: Array
    continuous_: bool

    def _make_model(self) -> AsynchronousModel:
        kinetic = KineticModel(self.terms_, self.mean_, rate=self.update_rate_)
        return AsynchronousModel(kinetic, self.update_rate_, self.continuous_)

    def _estimates_rate(self) -> bool:
        return isinstance(self.update_rate, str) and self.update_rate == "auto"

    def _find_rate(
        self, trials: Trials, moments: Moments, covariate_moments: CovariateMoments | None = None
    ) -> Array:
        """Estimate each spin's update rate, or check that the given one explains its flips."""
        continuous = trials.dwell is not None
        if self._estimates_rate():
            return estimate_rates(moments, continuous, covariate_moments)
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

    def _store_rate(self, trials: Trials, rate: Array) -> None:
        self.update_rate_ = rate
        self.continuous_ = trials.dwell is not None
