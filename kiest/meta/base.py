"""What the meta-estimators share: they read data and predict as their inner estimator does."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

from sklearn.base import MetaEstimatorMixin
from sklearn.utils.metaestimators import available_if

from kiest.data.rasters.trials import Trials
from kiest.estimators.attributes import Forwarded
from kiest.estimators.base import IsingEstimator, KineticEstimator
from kiest.estimators.hyperparameters import check_parameters


def inner_has(name: str) -> Any:
    """Offer a method only if the inner estimator has it."""
    return available_if(lambda meta: hasattr(meta._inner(), name))


class MetaEstimator(MetaEstimatorMixin, IsingEstimator):
    """An estimator around ``estimator``, whose fitted copy is ``estimator_``."""

    _state: ClassVar[tuple[str, ...]] = ("estimator_",)

    estimator: Any
    estimator_: Any

    terms_: Any = Forwarded()

    classes_ = KineticEstimator.classes_
    predict_proba = inner_has("predict_proba")(KineticEstimator.predict_proba)
    predict = inner_has("predict")(KineticEstimator.predict)

    @abstractmethod
    def _default(self) -> IsingEstimator:
        """Return the estimator that ``estimator=None`` stands for."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters; those of the inner estimator apply to the default if there is none."""
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = self._default()
        return super().set_params(**params)

    def __getattr__(self, name: str) -> Any:
        """Offer the inner estimator's further terms, such as ``lag_coef_``."""
        if name.endswith("_coef_") or name in ("basis_", "covariate_scale_"):
            return getattr(self.estimator_, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _inner(self) -> Any:
        return self._default() if self.estimator is None else self.estimator

    def _checked_inner(self) -> IsingEstimator:
        if not isinstance(inner := self._inner(), IsingEstimator):
            raise ValueError(f"{type(self).__name__} wraps an estimator of kiest; got {inner!r}.")
        return inner

    def _model(self) -> Any:
        return self.estimator_._model()

    def _check_shape(self, n_rows: int, n_spins: int) -> None:
        inner = self._checked_inner()
        check_parameters(inner, inner._checks)
        inner._check_shape(n_rows, n_spins)

    def _admit(self, trials: Trials) -> None:
        self._checked_inner()._admit(trials)

    def _needs_order(self) -> bool:
        return self._checked_inner()._needs_order()

    def _covariates(self) -> Any:
        return self._checked_inner()._covariates()

    @property
    def _delay(self) -> int:  # type: ignore[override]
        return self._checked_inner()._delay

    @property
    def _lingers(self) -> bool:  # type: ignore[override]
        return self._checked_inner()._lingers

    def _threshold(self) -> float | None:
        return self._checked_inner()._threshold()

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), self._inner()
        if isinstance(inner, IsingEstimator):
            tags.input_tags.allow_nan = inner.__sklearn_tags__().input_tags.allow_nan
        return tags
