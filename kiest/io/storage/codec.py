"""Estimators as JSON in which every object has one key, which says what it holds."""

from dataclasses import fields
from inspect import signature
from typing import Any

import numpy as np

from kiest.data.time_spans import in_seconds, read_intervals
from kiest.estimators.migrations import migrated
from kiest.io.storage import storable
from kiest.runtime.extras import is_frame, is_instance, require
from kiest.runtime.reporting import warn
from kiest.runtime.state import Value
from kiest.runtime.types import Array

# A fitted model does not need these. Each has the value to store instead, if not its default.
_DISPENSABLE: dict[str, Any] = {
    **dict.fromkeys(("cv", "random_state", "memory", "scoring", "refit", "covariates")),
    "param_distributions": {},
}


class Encoder:
    """Writes values as JSON, and collects the ``arrays`` that it refers to."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self._columns: list[Any] | None = None  # What a function for the covariates has chosen.

    def encode(self, value: Any) -> Any:
        if is_instance(value, "pynapple", "IntervalSet") or is_instance(value, "neo", "Epoch"):
            value = read_intervals(value)
        elif not isinstance(value, list | tuple | np.float32):
            value = in_seconds(value)
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list | tuple | range):
            items = list(map(self.encode, value))
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, slice):
            return {"slice": self.encode([value.start, value.stop, value.step])}
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"dict": {name: self.encode(item) for name, item in value.items()}}
        if isinstance(value, dict) or is_instance(value, "pandas", "Series"):
            return {"items": self.encode(list(value.items()))}
        if is_frame(value):
            return {"frame": self.encode([value.to_numpy(), [*value.index], [*value.columns]])}
        if isinstance(value, Value):
            content = {field.name: getattr(value, field.name) for field in fields(value)}  # type: ignore[arg-type]
            return {"value": [type(value).__name__, self.encode(content)]}
        if type(value) in storable.estimators().values():
            state = self.encode(storable.state_of(value))
            return {"estimator": [type(value).__name__, self._parameters(value), state]}
        if callable(value) and storable.function(name := getattr(value, "__name__", "")) is value:
            return {"function": name}
        if np.ma.isMaskedArray(value):
            return {"masked": self.encode([value.data, np.ma.getmaskarray(value)])}
        return self._array(value)

    def _array(self, value: Any) -> Any:
        if not hasattr(value, "__array__"):
            raise TypeError(
                f"{' '.join(repr(value).split())[:80]} cannot be stored "
                "without code that would run on loading. Store the steps after it, or use pickle."
            )
        if (array := np.asarray(value)).dtype == object:
            return {"cells": self.encode([array.ravel().tolist(), array.shape])}
        self.arrays[name := f"array_{len(self.arrays)}"] = array
        return {"array": name}

    def _parameters(self, estimator: Any) -> Any:
        stored, outer = {}, self._columns
        if len(indices := getattr(estimator, "covariate_columns_", ())):
            names = getattr(estimator, "feature_names_in_", np.arange(estimator.n_features_in_))
            self._columns = names[indices].tolist()
        for name, value in estimator.get_params(deep=False).items():
            if name == "covariates" and callable(value):
                value = self._columns or value
            try:
                stored[name] = self.encode(value)
            except TypeError:
                if name not in _DISPENSABLE:
                    raise
                if _DISPENSABLE[name] is not None:
                    stored[name] = self.encode(_DISPENSABLE[name])
                fault = f"A {type(value).__name__} in {name} is not kiest's own, and is not stored."
                warn(f"stored {name}", f"{fault} The loaded model will have the default {name}.")
        self._columns = outer
        return {"dict": stored}


class Decoder:
    """Builds what an ``Encoder`` of some ``version`` wrote."""

    def __init__(self, arrays: dict[str, Array], version: int) -> None:
        self.arrays, self.version = arrays, version

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return list(map(self.decode, value))
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "dict":
            return {name: self.decode(item) for name, item in content.items()}
        builders: dict[str, Any] = {
            "array": self.arrays.__getitem__,
            "tuple": tuple,
            "slice": lambda parts: slice(*parts),
            "items": dict,
            "frame": lambda parts: require("pandas", "io").DataFrame(*parts),
            "masked": lambda parts: np.ma.array(parts[0], mask=parts[1]),
            "cells": lambda parts: np.fromiter(parts[0], object).reshape(parts[1]),
            "function": storable.function,
            "value": lambda parts: storable.values()[parts[0]](**parts[1]),
            "estimator": lambda parts: self._estimator(*parts),
            # Only version 1 has these.
            "objects": lambda items: np.array(items, object),
            "moments": lambda sums: storable.values()["Moments"](**sums),
        }
        return builders[kind](self.decode(content))

    def _estimator(self, name: str, parameters: dict[str, Any], state: dict[str, Any]) -> Any:
        foreign = ValueError(f"{name!r} with these attributes is not one of kiest's estimators")
        if name not in storable.estimators():
            raise foreign
        kind = storable.estimators()[name]
        stored, wanted = (
            migrated(name, parameters | state, self.version),
            signature(kind).parameters,
        )
        estimator = kind(**{key: stored[key] for key in stored if key in wanted})
        # A parameter that another release of scikit-learn had is dropped.
        state = {key: stored[key] for key in stored if key not in wanted and key not in parameters}
        if not storable.restore(estimator, state):
            raise foreign
        return estimator
