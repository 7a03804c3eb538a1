"""Fitted attributes that are views of something else."""

from dataclasses import replace
from typing import Any

import numpy as np

from kiest.models.terms import Terms


class TermAttribute:
    """An attribute, such as ``intercept_``, that reads and writes one field of ``terms_``."""

    def __init__(self, field: str) -> None:
        self.field = field

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, estimator: Any, owner: type) -> Any:
        if estimator is None:
            return self
        if not hasattr(estimator, "terms_") or not getattr(estimator.terms_, self.field).size:
            raise AttributeError(f"{owner.__name__!r} object has no attribute {self.name!r}")
        return getattr(estimator.terms_, self.field)

    def __set__(self, estimator: Any, value: Any) -> None:
        terms = getattr(estimator, "terms_", Terms(np.empty((0, 0, 0)), np.empty(0)))
        estimator.terms_ = replace(terms, **{self.field: np.asarray(value, float)})


class FirstLag(TermAttribute):
    """``coef_``: the couplings one step back."""

    def __init__(self) -> None:
        super().__init__("couplings")

    def __get__(self, estimator: Any, owner: type) -> Any:
        return self if estimator is None else super().__get__(estimator, owner)[0]

    def __set__(self, estimator: Any, value: Any) -> None:
        later = estimator.terms_.couplings[1:] if hasattr(estimator, "terms_") else ()
        super().__set__(estimator, [value, *later])


class Forwarded:
    """A fitted attribute that lives in ``estimator_``."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, meta: Any, owner: type) -> Any:
        return self if meta is None else getattr(meta.estimator_, self.name)

    def __set__(self, meta: Any, value: Any) -> None:
        setattr(meta.estimator_, self.name, value)
