"""Fitted attributes that are views of something else."""

from dataclasses import replace
from typing import Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from kiest.models.terms import Terms
from kiest.runtime.types import Array


class TermAttribute:
    """An attribute, such as ``intercept_``, that reads and writes one field of ``terms_``."""

    def __init__(self, field: str) -> None:
        self.field = field

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, estimator: None, owner: type) -> Self: ...
    @overload
    def __get__(self, estimator: object, owner: type) -> Array: ...
    def __get__(self, estimator: object, owner: type) -> Self | Array:
        if estimator is None:
            return self
        terms = getattr(estimator, "terms_", None)
        if terms is None or not getattr(terms, self.field).size:
            raise AttributeError(f"{owner.__name__!r} object has no attribute {self.name!r}")
        return self._read(terms)

    def __set__(self, estimator: BaseEstimator, value: ArrayLike) -> None:
        no_terms = Terms(couplings=np.empty((0, 0, 0)), intercept=np.empty(0))
        estimator.terms_ = self._written(getattr(estimator, "terms_", no_terms), value)

    def _read(self, terms: Terms) -> Array:
        value: Array = getattr(terms, self.field)
        return value

    def _written(self, terms: Terms, value: ArrayLike) -> Terms:
        return replace(terms, **{self.field: np.asarray(value, float)})


class FirstLagAttribute(TermAttribute):
    """``coef_``, which is the first lag of ``terms_.couplings``."""

    def __init__(self) -> None:
        super().__init__("couplings")

    def _read(self, terms: Terms) -> Array:
        first_lag: Array = terms.couplings[0]
        return first_lag

    def _written(self, terms: Terms, value: ArrayLike) -> Terms:
        return replace(terms, couplings=np.array([value, *terms.couplings[1:]], float))


class ForwardedAttribute:
    """A fitted attribute of a meta-estimator that lives in its ``estimator_``."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, meta: BaseEstimator | None, owner: type) -> Any:
        return self if meta is None else getattr(meta.estimator_, self.name)

    def __set__(self, meta: BaseEstimator, value: object) -> None:
        setattr(meta.estimator_, self.name, value)


class SubjectIntercepts:
    """``subject_intercept_``, which is the intercept plus each subject's offset."""

    def __get__(self, estimator: BaseEstimator | None, owner: type) -> "Array | SubjectIntercepts":
        if estimator is None:
            return self
        terms: Terms | None = getattr(estimator, "terms_", None)
        if terms is None or not terms.by_subject.size:
            raise AttributeError("There is a subject_intercept_ only after a fit with subjects=.")
        intercepts: Array = terms.intercept + terms.by_subject
        return intercepts
