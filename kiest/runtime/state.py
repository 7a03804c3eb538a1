"""The fitted state of an estimator, which is declared by name and set whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, ClassVar


class Value:
    """The base of the dataclasses that a fitted state may hold, and that a model file may build."""


class Stateful:
    """An estimator whose classes each list, in ``_state``, the attributes that they fit."""

    _state: ClassVar[tuple[str, ...]] = ("n_features_in_", "feature_names_in_")

    @classmethod
    @cache
    def _state_names(cls) -> frozenset[str]:
        """Return the names of all that a fit may set, which is what a model file holds."""
        return frozenset(name for base in cls.__mro__ for name in vars(base).get("_state", ()))

    def _fitted_state(self) -> dict[str, Any]:
        """Return the fitted attributes by name."""
        return {name: value for name, value in vars(self).items() if name in self._state_names()}

    def _forget_fit(self, *, keep: tuple[str, ...] = ()) -> None:
        """Drop an earlier fit, so that none of it can pass for a part of the next."""
        for name in self._fitted_state().keys() - set(keep):
            del vars(self)[name]

    @contextmanager
    def _whole_or_nothing(self) -> Iterator[None]:
        """Put every attribute back if the block fails or is interrupted."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise
