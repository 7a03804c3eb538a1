"""Looking inside scikit-learn's pipelines and searches, at any depth."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from kiest.data.rasters.coding import gaps_as_nan
from kiest.data.rasters.containers import RasterInput
from kiest.data.unit_labels import are_numbered
from kiest.estimators.base import IsingEstimator
from kiest.meta.stochastic import IMPUTED
from kiest.runtime.memory import row_chunks
from kiest.runtime.reporting import warn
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


def passed(model: Any, data: Any) -> tuple[Any, Any]:
    """Return the estimator at the end of a composite, and the data as they reach it."""
    steps, last = unwrap(model)
    for step in steps:
        data = step.transform(data)
    return last, data


def fitted_model(model: Any) -> tuple[Any, Array | None]:
    """Return the fitted estimator inside a composite, and the labels of its units."""
    *steps, last = _flat(model)
    check_is_fitted(last)
    names = None
    for step, following in pairwise([*steps, last]):
        names = _names_out(step, names, getattr(following, "n_features_in_", None))
    names = getattr(last, "feature_names_in_", names)
    return last, last.unit_labels(names) if isinstance(last, IsingEstimator) else names


class _Survey(NamedTuple):
    """What data hold before or after a step: for each unit, its observed entries and a checksum."""

    names: Array | None
    n_trials: int
    n_rows: int
    observed: Array
    checksums: Array

    @classmethod
    def of(cls, data: Any) -> "_Survey | None":
        try:
            recordings = RasterInput.of(data)
        except ValueError:  # Spike times, which a later step will bin.
            return None
        sums, rng = np.zeros((2, recordings.n_units), int), np.random.default_rng(0)
        for part in recordings.parts:
            for rows in row_chunks(part.shape[0], 1, 1024):
                values = gaps_as_nan(part.read(rows)).astype(np.float32)
                sums[0] += (~np.isnan(values)).sum(axis=0)
                sums[1] += (
                    rng.integers(2**30, size=len(values)) @ (values > 0).astype(float)
                ).astype(int)
        n_trials = sum(len(part.timeline.starts) for part in recordings.parts)
        return cls(recordings.names, n_trials, sum(p.shape[0] for p in recordings.parts), *sums)

    def has_gaps_filled_in(self, after: "_Survey") -> bool:
        """Test whether the units that were kept have more entries than were observed of them."""
        n = min(len(self.observed), len(after.observed))
        grew = np.sort(after.observed)[-n:] > np.sort(self.observed)[-n:]
        return bool(self.observed.min() < self.n_rows and grew.any())

    def indices_of(self, after: "_Survey") -> list[int] | None:
        """Return the columns that a step only moved or kept, if it did no more than that."""
        indices = {checksum: place for place, checksum in enumerate(self.checksums)}
        same = np.array_equal(self.checksums, after.checksums)
        moved = not same and all(checksum in indices for checksum in after.checksums)
        return [indices[checksum] for checksum in after.checksums] if moved else None


def feed(steps: list[Any], data: Any) -> tuple[Any, Array | None]:
    """Pass data through ``steps`` for a test of edges, and follow the labels of the units."""
    before = _Survey.of(data) if steps else None
    names = None if before is None else before.names
    for step in steps:
        after, name = _Survey.of(data := step.transform(data)), type(step).__name__
        if isinstance(step, IsingEstimator) or (
            before and after and before.has_gaps_filled_in(after)
        ):
            raise ValueError(
                f"A model after {name} has no valid test, because {IMPUTED}. Fit "
                "MaximumLikelihood to the stretches that have no gaps."
            )
        if before and after and after.n_trials < before.n_trials and after.n_rows == before.n_rows:
            hint = "Call set_output(transform='pandas') on the pipeline, with trials in the index."
            warn("joined", f"{name} drops the labels of the rows, and so joins trials. {hint}")
        anonymous = not hasattr(step, "get_feature_names_out")
        if after and not are_numbered(after.names):
            names = after.names
        elif anonymous and before and after and (indices := before.indices_of(after)):
            names = np.array(indices) if names is None else np.asarray(names)[indices]
        else:
            names = _names_out(step, names, len(after.observed) if after else None)
        before = after
    return data, names


def _names_out(step: Any, names: Any, n_units: int | None) -> Array | None:
    """Return the labels after a step. One that names nothing is taken to keep the columns."""
    known = getattr(step, "feature_names_in_", None)
    if known is not None and (names is None or len(names) != len(known)):
        names = known
    if not hasattr(step, "get_feature_names_out"):
        return names if names is not None and n_units in (None, len(names)) else None
    if are_numbered(names):
        return step.get_feature_names_out()
    labels = {str(name): name for name in names}
    kept = step.get_feature_names_out(np.array(list(labels), object))
    return np.array([labels.get(name, name) for name in kept], object)
