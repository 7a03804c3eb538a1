"""What the meta-estimators share: they read data and predict as their inner estimator does."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import MetaEstimatorMixin
from sklearn.utils.metaestimators import available_if

from kiest.data.trials import Trials
from kiest.estimators.base import MODEL_ARRAYS, IsingEstimator, KineticEstimator
from kiest.runtime.types import Array


class Forwarded:
    """A fitted attribute that lives in ``estimator_``."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, meta: Any, owner: type) -> Any:
        return self if meta is None else getattr(meta.estimator_, self.name)

    def __set__(self, meta: Any, value: Any) -> None:
        setattr(meta.estimator_, self.name, value)


def inner_has(name: str) -> Any:
    """Offer a method only if the inner estimator has it."""
    return available_if(lambda meta: hasattr(meta._inner(), name))


def model_arrays(estimator: IsingEstimator) -> dict[str, Array]:
    """Return copies of the attributes that define a fitted model."""
    return {
        name: np.array(getattr(estimator, name))
        for name in MODEL_ARRAYS
        if hasattr(estimator, name)
    }


def set_average(estimator: IsingEstimator, fits: list[dict[str, Array]], sparse: bool) -> None:
    """Set a model to the mean of several; if ``sparse``, what is zero in most stays zero."""
    for name in fits[0]:
        mean = sum(fit[name] for fit in fits) / len(fits)
        present = 2 * sum(fit[name] != 0 for fit in fits) >= len(fits)
        setattr(estimator, name, np.where(present, mean, 0) if sparse else mean)


class MetaEstimator(MetaEstimatorMixin, IsingEstimator):
    """An estimator around ``estimator``, whose fitted copy is ``estimator_``."""

    estimator: Any
    estimator_: Any

    coef_: Any = Forwarded()
    intercept_: Any = Forwarded()
    lag_coef_: Any = Forwarded()
    quadratic_coef_: Any = Forwarded()

    predict_proba = inner_has("predict_proba")(KineticEstimator.predict_proba)
    predict = inner_has("predict")(KineticEstimator.predict)

    @abstractmethod
    def _default(self) -> IsingEstimator:
        """Return the estimator that ``estimator=None`` stands for."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters; those of the inner estimator apply to the default if there is none."""
        if self.estimator is None and any(name.startswith("estimator__") for name in params):
            params = {"estimator": self._default()} | params
        return super().set_params(**params)

    def _inner(self) -> Any:
        return self._default() if self.estimator is None else self.estimator

    def _checked_inner(self) -> IsingEstimator:
        if not isinstance(inner := self._inner(), IsingEstimator):
            raise ValueError(f"{type(self).__name__} wraps an estimator of kiest; got {inner!r}.")
        return inner

    def _model(self) -> Any:
        return self.estimator_._model()

    def _admit(self, trials: Trials) -> None:
        self._checked_inner()._admit(trials)

    def _threshold(self) -> float | None:
        return self._checked_inner()._threshold()

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), self._inner()
        if isinstance(inner, IsingEstimator):
            tags.input_tags.allow_nan = inner.__sklearn_tags__().input_tags.allow_nan
        return tags
