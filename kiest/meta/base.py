"""What the meta-estimators share: they read data and predict as their inner estimator does."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, Self

import numpy as np
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags

from kiest.data.trials import Trials
from kiest.estimators.attributes import ForwardedAttribute, SubjectIntercepts
from kiest.estimators.base import IsingEstimator
from kiest.estimators.readers.protocols import Data
from kiest.estimators.readers.rasters import RasterReader
from kiest.models.protocols import Model, NextStepModel
from kiest.models.simulation_input import NO_INPUT, SimulationInput
from kiest.models.tally import Tally
from kiest.runtime.types import Array


def inner_has(name: str) -> Callable[["MetaEstimator"], bool]:
    """Return the test, for ``available_if``, that the inner estimator has some method."""
    return lambda meta: hasattr(meta._given_or_default(), name)


class MetaEstimator(MetaEstimatorMixin, IsingEstimator[Trials]):
    """An estimator around ``estimator``, whose fitted copy is ``estimator_``.

    A subclass writes ``_default_estimator`` and ``_fit``.
    """

    _state: ClassVar[tuple[str, ...]] = ("estimator_",)

    estimator: IsingEstimator | None
    estimator_: IsingEstimator

    terms_ = ForwardedAttribute()  # type: ignore[assignment]
    subject_intercept_ = SubjectIntercepts()

    @abstractmethod
    def _default_estimator(self) -> IsingEstimator:
        """Return the estimator that ``estimator=None`` stands for."""

    def set_params(self, **params: object) -> Self:
        """Set parameters. Those of the inner estimator apply to the default if there is none."""
        sets_inner = any(name.startswith("estimator__") for name in params)
        if sets_inner and params.get("estimator", self.estimator) is None:
            params["estimator"] = self._default_estimator()
        super().set_params(**params)
        return self

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._inner()._check_parameters()

    def _make_reader(self) -> RasterReader:
        return replace(
            self._inner()._make_reader().rasters,
            allow_missing=self.__sklearn_tags__().input_tags.allow_nan,
            check_shape=self._check_shape,
        )

    def _make_model(self) -> Model[Trials]:
        inner = self.estimator_
        if not isinstance(inner._make_reader(), RasterReader):
            return _ModelOfRasters(inner._next_step_model(), inner._make_reader().from_trials)
        return inner._make_model()

    def _has_next_step(self) -> bool:
        return hasattr(self._given_or_default(), "predict")

    def _check_shape(self, n_rows: int, n_spins: int) -> None:
        check_inner_shape = self._inner()._make_reader().rasters.check_shape
        if check_inner_shape is not None:
            check_inner_shape(n_rows, n_spins)

    def _given_or_default(self) -> object:
        """Return the inner estimator, which has not been checked to be one of kiest's."""
        return self._default_estimator() if self.estimator is None else self.estimator

    def _inner(self) -> IsingEstimator:
        """Return the inner estimator as it was given, before any fit."""
        inner = self._given_or_default()
        if not isinstance(inner, IsingEstimator):
            raise ValueError(f"{type(self).__name__} wraps an estimator of kiest; got {inner!r}.")
        return inner

    def __getattr__(self, name: str) -> Array:
        """Offer the inner estimator's further terms, such as ``lag_coef_``."""
        if name.endswith("_coef_") or name in ("basis_", "covariate_scale_", "subjects_"):
            term: Array = getattr(self.estimator_, name)
            return term
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inner = self._given_or_default()
        if isinstance(inner, IsingEstimator):
            tags.input_tags.allow_nan = inner.__sklearn_tags__().input_tags.allow_nan
        return tags


@dataclass(frozen=True)
class _ModelOfRasters(Generic[Data]):
    """A model of another kind of data, such as lists of spikes, made to take rasters."""

    model: NextStepModel[Data]
    convert: Callable[[Trials], Data]

    def tally(self, trials: Trials) -> Tally:
        return self.model.tally(self.convert(trials))

    def next_step_proba(self, trials: Trials) -> Array:
        return self.model.next_step_proba(self.convert(trials))

    def sample(
        self, n_steps: int, rng: np.random.Generator, *, given: SimulationInput = NO_INPUT
    ) -> Array:
        return self.model.sample(n_steps, rng, given=given)
