"""Looking inside scikit-learn's pipelines and searches, at any depth."""

import zlib
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from kiest.data.time_spans import read_duration
from kiest.data.unit_labels import are_numbered
from kiest.estimators.base import IsingEstimator
from kiest.estimators.readers.spikes import check_raster_width
from kiest.meta.stochastic import IMPUTED
from kiest.preprocessing.binning import SpikeBinner
from kiest.runtime.memory import row_chunks
from kiest.runtime.randomness import internal_generator
from kiest.runtime.state import Stateful
from kiest.runtime.types import Array
from kiest.validation.coding import gaps_as_nan
from kiest.validation.containers import RasterInput

# A checksum adds a random number below 2³⁰ for each active row. Over 1,024 rows at a time, the sum
# is exact in a float64.
_CHECKSUM_RANGE = 2**30
_CHECKSUM_ROWS = 1024


def unwrap(model: BaseEstimator) -> tuple[list[BaseEstimator], IsingEstimator]:
    """Return the transformers in a nest of pipelines and searches, and the estimator after them."""
    *steps, last = _flatten(model) or [model]
    if not isinstance(last, IsingEstimator):
        raise ValueError(f"The model must end in one of kiest's estimators; got {last!r}.")
    _check_bin_widths(steps, last)
    return steps, last


def final_step_and_input(model: BaseEstimator, data: object) -> tuple[IsingEstimator, object]:
    """Return the estimator at the end of a composite, and the data as they reach it."""
    steps, last = unwrap(model)
    for step in steps:
        data = step.transform(data)
    return last, data


def fitted_model(model: BaseEstimator) -> tuple[BaseEstimator, Array | None]:
    """Return the fitted estimator inside a composite, and the labels of its units."""
    *steps, last = _flatten(model)
    check_is_fitted(last)
    names = None
    for step, next_step in pairwise([*steps, last]):
        names = _names_after(step, names, getattr(next_step, "n_features_in_", None))
    names = getattr(last, "feature_names_in_", names)
    return last, last._unit_labels(names) if isinstance(last, IsingEstimator) else names


def transform_with_labels(steps: list[BaseEstimator], data: object) -> tuple[object, Array | None]:
    """Pass data through ``steps`` for a test of edges, and follow the labels of the units."""
    before = _RasterSummary.of(data) if steps else None
    names = None if before is None else before.names
    for step in steps:
        data = step.transform(data)
        after = _RasterSummary.of(data)
        _check_step_allows_a_test(step, before, after)
        moved_from = None
        if before and after and not hasattr(step, "get_feature_names_out"):
            moved_from = before.indices_of(after)
        if after and not are_numbered(after.names):
            names = after.names
        elif moved_from:
            names = np.array(moved_from) if names is None else np.asarray(names)[moved_from]
        else:
            names = _names_after(step, names, len(after.n_observed) if after else None)
        before = after
    return data, names


def _flatten(model: BaseEstimator) -> list[BaseEstimator]:
    """Return the estimators that data pass through, in their order."""
    if isinstance(model, Pipeline):
        steps = [step for _, step in model.steps if step not in (None, "passthrough")]
        return [estimator for step in steps for estimator in _flatten(step)]
    if isinstance(model, FrozenEstimator):
        return _flatten(model.estimator)
    if hasattr(model, "refit"):  # scikit-learn's searches have no public base class.
        if not model.refit:
            raise ValueError("A search with refit=False keeps no model: set refit=True.")
        check_is_fitted(model, "best_estimator_")
        return _flatten(model.best_estimator_)
    return [model]


def _check_bin_widths(steps: list[BaseEstimator], last: IsingEstimator) -> None:
    """Refuse a fit that took the bins of an earlier step to have another width.

    The fit itself can only see that if it is handed the very array that was binned.
    """
    # kiest's own steps keep the bins as they are, but any other might change them.
    for step in takewhile(lambda step: isinstance(step, Stateful), reversed(steps)):
        if isinstance(step, SpikeBinner) and hasattr(last, "bin_width_"):
            width = read_duration("bin_width", step.bin_width)
            check_raster_width(width, last.bin_width_, type(last).__name__)


class _RasterSummary(NamedTuple):
    """What rasters hold before or after a step, by which to see what the step did to them."""

    names: Array | None
    n_trials: int
    n_rows: int
    n_observed: Array  # For each unit, the number of entries that are not NaN.
    checksums: Array  # For each unit, a checksum of the rows in which it is active.

    @classmethod
    def of(cls, data: object) -> "_RasterSummary | None":
        """Return the summary, or None for spike times, which a later step will bin."""
        try:
            rasters = RasterInput.of(data)
        except ValueError:
            return None
        n_observed = np.zeros(rasters.n_units, int)
        checksums = np.zeros(rasters.n_units, int)
        rng = internal_generator()
        for part in rasters.parts:
            for rows in row_chunks(part.shape[0], 1, _CHECKSUM_ROWS):
                values = gaps_as_nan(part.read(rows))
                n_observed += np.asarray(values == values, bool).sum(axis=0)  # NaN is unequal.
                row_codes = rng.integers(_CHECKSUM_RANGE, size=len(values))
                checksums += (row_codes @ _marks(values).astype(float)).astype(int)
        n_trials = sum(len(part.timeline.starts) for part in rasters.parts)
        n_rows = sum(part.shape[0] for part in rasters.parts)
        return cls(rasters.names, n_trials, n_rows, n_observed, checksums)

    def has_gaps_filled_in(self, after: "_RasterSummary") -> bool:
        """Test whether the units that were kept have more entries than were observed of them."""
        n_kept = min(len(self.n_observed), len(after.n_observed))
        grew = np.sort(after.n_observed)[-n_kept:] > np.sort(self.n_observed)[-n_kept:]
        return bool(self.n_observed.min() < self.n_rows and grew.any())

    def indices_of(self, after: "_RasterSummary") -> list[int] | None:
        """Return where each column came from, if a step only dropped or reordered columns."""
        if np.array_equal(self.checksums, after.checksums):
            return None
        index_of = {checksum: index for index, checksum in enumerate(self.checksums)}
        if not all(checksum in index_of for checksum in after.checksums):
            return None
        return [index_of[checksum] for checksum in after.checksums]


def _marks(values: Array) -> Array:
    """Flag the entries by which a column is recognised: the active ones, or half of all words."""
    if values.dtype.kind in "biuf":
        return values > 0

    def is_marked(entry: str | float) -> bool:
        return zlib.crc32(entry.encode()) % 2 == 1 if isinstance(entry, str) else entry > 0

    marks: Array = np.vectorize(is_marked, otypes=[bool])(values)
    return marks


def _check_step_allows_a_test(
    step: BaseEstimator, before: _RasterSummary | None, after: _RasterSummary | None
) -> None:
    """Refuse a step that imputes entries, or one that joins trials."""
    name = type(step).__name__
    fills_gaps = before is not None and after is not None and before.has_gaps_filled_in(after)
    if fills_gaps or isinstance(step, IsingEstimator):
        raise ValueError(
            f"A model after {name} has no valid test, because {IMPUTED}. Fit "
            "MaximumLikelihood to the stretches that have no gaps."
        )
    if before and after and after.n_trials < before.n_trials and after.n_rows == before.n_rows:
        raise ValueError(
            f"{name} drops the labels of the rows, and so joins trials. Call "
            "set_output(transform='pandas') on the pipeline, with trials in the index."
        )


def _names_after(step: BaseEstimator, names: Array | None, n_units: int | None) -> Array | None:
    """Return the labels after a step. One that names nothing is taken to keep the columns."""
    fitted_names = getattr(step, "feature_names_in_", None)
    if fitted_names is not None and (names is None or len(names) != len(fitted_names)):
        names = fitted_names
    if not hasattr(step, "get_feature_names_out"):
        return names if names is not None and n_units in (None, len(names)) else None
    if names is None or are_numbered(names):
        return np.asarray(step.get_feature_names_out())
    # scikit-learn's names are text, so the labels are turned into text and back.
    label_of = {str(name): name for name in names}
    kept = step.get_feature_names_out(np.array(list(label_of), object))
    return np.array([label_of.get(name, name) for name in kept], object)
