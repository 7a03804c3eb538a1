"""The stored form of a model: an NPZ file of plain arrays, described by a JSON header."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from kiest.estimators.migrations import STATE_VERSION
from kiest.io.source import Source
from kiest.io.storage.codec import Decoder, Encoder
from kiest.io.writing import atomically
from kiest.runtime.reporting import deferred_warnings


def save_model(model: BaseEstimator, path: str | PathLike[str]) -> None:
    """Store a fitted estimator at exactly ``path``. An interrupted save leaves the old file whole.

    Pipelines and searches are stored whole, at any depth. A parameter that only a new fit would
    use and that is an object of another library, such as a splitter or a random generator, is
    stored as its default, with a warning. A step that holds code of yours is refused.
    """
    if not isinstance(model, BaseEstimator):
        raise TypeError(f"save_model stores estimators, not a {type(model).__name__}.")
    with deferred_warnings():
        encoder = Encoder()
        header = {"format": "kiest", "version": STATE_VERSION, "model": encoder.encode(model)}
        check_is_fitted(model)
    with atomically(path) as stream:
        arrays: dict[str, Any] = {"header": np.array(json.dumps(header)), **encoder.arrays}
        np.savez_compressed(stream, **arrays)


def load_model(path: str | PathLike[str]) -> BaseEstimator:
    """Load what ``save_model`` stored, in this release or an earlier one.

    Nothing is unpickled, and only kiest's classes and a few of scikit-learn's are built.
    """
    source = Source(Path(path).expanduser())
    with source.parsing("a kiest model"), source.path.open("rb") as stream:
        arrays = dict(np.load(stream, allow_pickle=False))
        header = json.loads(str(arrays["header"]))
        version = header["version"]
        if version in range(1, STATE_VERSION + 1):
            return Decoder(arrays, version).decode(header["model"])
    raise source.error(
        f"it has format version {version}, and this release reads up to {STATE_VERSION}. "
        "Upgrade kiest."
    )
