"""Estimators as JSON.

None, truth values, numbers, text and lists stand for themselves. Any other value becomes an object
with one key that says what it holds, such as ``{"tuple": [1, 2]}``. An array stays outside the
JSON, which holds only its name.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields, is_dataclass
from datetime import date, datetime, time
from inspect import signature
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator

from kiest.data.time_spans import in_seconds, read_intervals
from kiest.estimators.migrations import migrated
from kiest.io.storage import storable
from kiest.runtime.extras import is_frame, is_instance, is_pandas_na, require
from kiest.runtime.reporting import warn
from kiest.runtime.state import Value
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame

Json: TypeAlias = bool | int | float | str | list["Json"] | dict[str, "Json"] | None

# A fitted model does not need these parameters, so a value that cannot be stored is left out.
_DISPENSABLE = (
    "cv",
    "random_state",
    "memory",
    "scoring",
    "refit",
    "covariates",
    "param_distributions",
)
# A dispensable parameter that has no default is stored with this value instead.
_PLACEHOLDERS: dict[str, object] = {"param_distributions": {}}
_TIMES: dict[str, type[date | time]] = {"datetime": datetime, "date": date, "time": time}
_MAX_REPR_LENGTH = 80  # The characters of a value's repr that an error quotes.


class Encoder:
    """Writes values as JSON, and collects the ``arrays`` that it refers to."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        # The columns that the estimator being stored, or one around it, took as covariates.
        self._covariate_columns: list[Hashable] | None = None

    def encode(self, value: Any) -> Json:
        """Return a value as JSON, or raise ``TypeError`` if loading it would have to run code."""
        value = _without_units(value)
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if is_pandas_na(value):
            return None
        if isinstance(value, list | tuple | range):
            items = [self.encode(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, date | time):
            kind = next(name for name, kind in _TIMES.items() if isinstance(value, kind))
            return {kind: value.isoformat()}
        if isinstance(value, slice):
            return {"slice": self.encode([value.start, value.stop, value.step])}
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {"dict": {name: self.encode(item) for name, item in value.items()}}
        if isinstance(value, Mapping) or is_instance(value, "pandas", "Series"):
            return {"items": self.encode(list(value.items()))}
        if is_frame(value):
            return {"frame": self.encode([_cells_of(value), [*value.index], [*value.columns]])}
        if is_instance(value, "polars", "DataFrame"):  # As an array, it would lose its headers.
            return {"frame": self.encode([value.rows(), None, value.columns])}
        if is_dataclass(value) and isinstance(value, Value):
            attributes = {field.name: getattr(value, field.name) for field in fields(value)}
            return {"value": [type(value).__name__, self.encode(attributes)]}
        if type(value) in storable.estimator_classes().values():
            state = self.encode(storable.state_of(value))
            parameters = self._encode_parameters(value)
            return {"estimator": [type(value).__name__, parameters, state]}
        if callable(value):
            name = getattr(value, "__name__", "")
            if storable.numpy_function(name) is value:
                return {"function": name}
        if np.ma.isMaskedArray(value):
            return {"masked": self.encode([value.data, np.ma.getmaskarray(value)])}
        return self._encode_array(value)

    def _encode_array(self, value: object) -> Json:
        if not hasattr(value, "__array__"):
            description = " ".join(repr(value).split())[:_MAX_REPR_LENGTH]
            raise TypeError(
                f"{description} cannot be stored without code that would run on loading. Store the "
                "steps after it, or use pickle."
            )
        array = np.asarray(value)
        if array.dtype == object:  # NumPy would pickle it.
            return {"cells": self.encode([array.ravel().tolist(), array.shape])}
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = array
        return {"array": name}

    def _encode_parameters(self, estimator: BaseEstimator) -> Json:
        """Encode the parameters. A function that chose covariates is stored as what it chose."""
        outer_columns = self._covariate_columns
        indices = getattr(estimator, "covariate_columns_", ())
        if len(indices):
            names = getattr(estimator, "feature_names_in_", np.arange(estimator.n_features_in_))
            self._covariate_columns = names[indices].tolist()
        encoded = {}
        for name, value in estimator.get_params(deep=False).items():
            if name == "covariates" and callable(value) and self._covariate_columns:
                value = self._covariate_columns
            try:
                encoded[name] = self.encode(value)
            except TypeError:
                if name not in _DISPENSABLE:
                    raise
                if name in _PLACEHOLDERS:
                    encoded[name] = self.encode(_PLACEHOLDERS[name])
                warn(
                    f"stored {name}",
                    f"A {type(value).__name__} in {name} is not kiest's own, and is not stored. "
                    f"The loaded model will have the default {name}.",
                )
        self._covariate_columns = outer_columns
        return {"dict": encoded}


def _cells_of(frame: "DataFrame") -> Array | list[list[object]]:
    """Return a table's values. If its columns differ in type, each value keeps its own.

    In one array, a column of whole labels beside coordinates would become floats.
    """
    is_of_one_type = len(set(frame.dtypes)) <= 1
    cells: Array | list[list[object]] = (
        frame.to_numpy() if is_of_one_type else frame.astype(object).to_numpy().tolist()
    )
    return cells


def _without_units(value: Any) -> object:
    """Turn times and intervals into plain seconds, and NumPy's scalars into Python's."""
    if is_instance(value, "pynapple", "IntervalSet") or is_instance(value, "neo", "Epoch"):
        value = read_intervals(value)
    # A sequence is encoded item by item, and in_seconds would round a float32 to its decimal.
    elif not isinstance(value, list | tuple | np.float32):
        value = in_seconds(value)
    return value.item() if isinstance(value, np.generic) else value


class Decoder:
    """Builds what an ``Encoder`` wrote, given its ``arrays`` and the file's format ``version``."""

    def __init__(self, arrays: dict[str, Array], version: int) -> None:
        self.arrays = arrays
        self.version = version

    def decode(self, value: Json) -> object:
        """Return the value that a piece of JSON stands for."""
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "dict":
            return self._decode_dict(content)
        builders: dict[str, Callable[[Any], object]] = {
            "array": lambda name: self.arrays[name],
            "tuple": tuple,
            "slice": lambda parts: slice(*parts),
            "items": dict,
            "frame": lambda parts: require("pandas", "io").DataFrame(*parts),
            "masked": lambda parts: np.ma.array(parts[0], mask=parts[1]),
            "cells": lambda parts: np.fromiter(parts[0], object).reshape(parts[1]),
            **{name: kind.fromisoformat for name, kind in _TIMES.items()},
            "function": storable.numpy_function,
            "value": lambda parts: storable.value_classes()[parts[0]](**parts[1]),
            "estimator": lambda parts: self._build_estimator(*parts),
            # Only files of version 1 have these two.
            "objects": lambda items: np.array(items, object),
            "moments": lambda sums: storable.value_classes()["Moments"](**sums),
        }
        return builders[kind](self.decode(content))

    def _decode_dict(self, content: Any) -> dict[str, object]:
        return {name: self.decode(item) for name, item in content.items()}

    def _build_estimator(
        self, name: str, parameters: dict[str, object], state: dict[str, object]
    ) -> BaseEstimator:
        refusal = f"{name!r} with these attributes is not one of kiest's estimators"
        cls = storable.estimator_classes().get(name)
        if cls is None:
            raise ValueError(refusal)
        attributes = migrated(name, parameters | state, self.version)
        accepted = signature(cls).parameters
        estimator = cls(**{key: value for key, value in attributes.items() if key in accepted})
        # A parameter that only another release of scikit-learn had is dropped.
        fitted_state = {
            key: value
            for key, value in attributes.items()
            if key not in accepted and key not in parameters
        }
        if not storable.restore_state(estimator, fitted_state):
            raise ValueError(refusal)
        return estimator
