"""Looking inside scikit-learn's pipelines and searches, at any depth."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from kiest.data.coding import gaps_as_nan
from kiest.data.containers import Recordings
from kiest.data.unit_labels import are_numbered
from kiest.estimators.base import IsingEstimator
from kiest.meta.missing_data import IMPUTED
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array


def _flat(model: Any) -> list[Any]:
    """Return the estimators that data pass through, in their order."""
    if isinstance(model, Pipeline):
        steps = (step for _, step in model.steps if step not in (None, "passthrough"))
        return [estimator for step in steps for estimator in _flat(step)]
    if isinstance(model, FrozenEstimator):
        return _flat(model.estimator)
    if hasattr(model, "refit"):  # scikit-learn's searches have no public base class.
        if not model.refit:
            raise ValueError("A search with refit=False keeps no model: set refit=True.")
        check_is_fitted(model, "best_estimator_")
        return _flat(model.best_estimator_)
    return [model]


def unwrap(model: Any) -> tuple[list[Any], Any]:
    """Return the transformers in a nest of pipelines and searches, and the estimator after them."""
    *steps, last = _flat(model) or [model]
    if not isinstance(last, IsingEstimator):
        raise ValueError(f"The model must end in one of kiest's estimators; got {last!r}.")
    return steps, last


def fitted_model(model: Any) -> tuple[Any, Array | None]:
    """Return the fitted estimator inside a composite, and the labels of its units."""
    *steps, last = _flat(model)
    check_is_fitted(last)
    names = None
    for step in steps:
        names = _names_out(step, getattr(step, "feature_names_in_", names), len(last.coef_))
    return last, getattr(last, "feature_names_in_", names)


def feed(steps: list[Any], data: Any) -> tuple[Any, Array | None]:
    """Pass data through ``steps`` for a test of edges, and follow the labels of the units."""
    before = _opened(data) if steps else None
    names = None if before is None else before.names
    for step in steps:
        after = _opened(data := step.transform(data))
        if isinstance(step, IsingEstimator) or _fills_gaps(before, after):
            raise ValueError(
                f"A model after {type(step).__name__} has no valid test, because {IMPUTED}. Fit "
                "MaximumLikelihood to the stretches that have no gaps."
            )
        if after is not None and not are_numbered(after.names):
            names = after.names
        else:
            names = _names_out(step, names, None if after is None else after.n_units)
        before = after
    return data, names


def _names_out(step: Any, names: Any, n_units: int | None) -> Array | None:
    """Return the labels after a step. One that names nothing is taken to keep the columns."""
    if not hasattr(step, "get_feature_names_out"):
        return names if names is not None and n_units in (None, len(names)) else None
    if are_numbered(names):
        return step.get_feature_names_out()
    labels = {str(name): name for name in names}
    kept = step.get_feature_names_out(np.array(list(labels), object))
    return np.array([labels.get(name, name) for name in kept], object)


def _opened(data: Any) -> Recordings | None:
    try:
        return Recordings.of(data)
    except ValueError:  # Spike times, which a later step will bin.
        return None


def _fills_gaps(before: Recordings | None, after: Recordings | None) -> bool:
    """Test whether the units that a step kept have more entries than were observed of them."""
    if before is None or after is None:
        return False
    (seen, n_rows), (filled, _) = _observed(before), _observed(after)
    if seen.min() == n_rows:
        return False
    n_kept = min(len(seen), len(filled))
    return bool((np.sort(filled)[-n_kept:] > np.sort(seen)[-n_kept:]).any())


def _observed(recordings: Recordings) -> tuple[Array, int]:
    """Return the number of entries of each unit that are not NaN, and the number of rows."""
    counts = np.zeros(recordings.n_units, int)
    for part in recordings.parts:
        for rows in row_chunks(*part.shape):
            counts += np.equal(values := gaps_as_nan(part.read(rows)), values).sum(axis=0)
    return counts, sum(part.shape[0] for part in recordings.parts)
