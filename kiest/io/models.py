"""The stored form of a model: an NPZ file of plain arrays, described by a JSON header."""

import json
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

import kiest
from kiest.data.moments import Moments
from kiest.estimators.base import IsingEstimator
from kiest.io.source import Source
from kiest.io.writing import atomically
from kiest.preprocessing import ActiveUnitSelector, SpikeBinner
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

FORMAT_VERSION = 1

_STREAM_STATE = ("_moments", "_last_row", "_last_step")


def _classes() -> dict[str, type]:
    """Return the only classes that a file can have built."""
    exported = (getattr(kiest, name) for name in kiest.__all__)
    kinds = [kind for kind in exported if issubclass(kind, IsingEstimator)]
    return {kind.__name__: kind for kind in (*kinds, ActiveUnitSelector, SpikeBinner)}


def _is_state(name: str) -> bool:
    return name in _STREAM_STATE or (name.endswith("_") and not name.startswith("_"))


def save_model(model: Any, path: str | PathLike[str]) -> None:
    """Store a fitted estimator at exactly ``path``. An interrupted save leaves the old file whole.

    A parameter that is an object of another library, such as a splitter or a random generator, is
    stored as its default, with a warning. That does not change the fitted model.
    """
    if type(model) not in _classes().values():
        raise TypeError(
            f"save_model stores kiest's own estimators, not a {type(model).__name__}. Pass a "
            "search's best_estimator_, or a pipeline's last step."
        )
    check_is_fitted(model)
    arrays: dict[str, Any] = {}
    header = {"format": "kiest", "version": FORMAT_VERSION, "model": _encode(model, arrays)}
    with atomically(path) as stream:
        np.savez_compressed(stream, header=np.array(json.dumps(header)), **arrays)


def load_model(path: str | PathLike[str]) -> Any:
    """Load what ``save_model`` stored. Nothing is unpickled, and only kiest's classes are built."""
    source = Source(Path(path).expanduser())
    with source.parsing("a kiest model"), source.path.open("rb") as stream:
        arrays = dict(np.load(stream, allow_pickle=False))
        header = json.loads(str(arrays["header"]))
        if header["version"] == FORMAT_VERSION:
            return _decode(header["model"], arrays)
    raise source.error(
        f"it has format version {header['version']}, not {FORMAT_VERSION}. Upgrade kiest."
    )


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    """Return JSON in which every object has one key, which says what it holds."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple | range):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": {name: _encode(item, arrays) for name, item in value.items()}}
    if isinstance(value, Moments):
        return {"moments": _encode({f.name: getattr(value, f.name) for f in fields(value)}, arrays)}
    if type(value) in _classes().values():
        state = _encode(
            {name: item for name, item in vars(value).items() if _is_state(name)}, arrays
        )
        return {"estimator": [type(value).__name__, _parameters(value, arrays), state]}
    if not hasattr(value, "__array__") or hasattr(value, "units"):
        raise TypeError(f"A {type(value).__name__} is not kiest's own, and cannot be stored.")
    if (array := np.asarray(value)).dtype == object:
        return {"objects": _encode(array.tolist(), arrays)}
    arrays[name := f"array_{len(arrays)}"] = array
    return {"array": name}


def _parameters(estimator: Any, arrays: dict[str, Array]) -> Any:
    stored = {}
    for name, value in estimator.get_params(deep=False).items():
        try:
            stored[name] = _encode(value, arrays)
        except TypeError as error:
            if name not in ("cv", "random_state"):
                raise
            warn("stored", f"{error} The loaded model will have the default {name}.")
    return {"dict": stored}


def _decode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[content]
    if kind == "dict":
        return {name: _decode(item, arrays) for name, item in content.items()}
    content = _decode(content, arrays)
    if kind == "tuple":
        return tuple(content)
    if kind == "objects":
        return np.array(content, object)
    if kind == "moments":
        return Moments(**content)
    name, parameters, state = content
    if kind != "estimator" or name not in _classes() or not all(map(_is_state, state)):
        raise ValueError(f"{name!r} with these attributes is not one of kiest's estimators")
    estimator = _classes()[name](**parameters)
    vars(estimator).update(state)
    return estimator
