"""Choosing units, and cutting a recording into trials."""

from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from kiest.data.feature_names import check_features
from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.containers.arrays import Dense
from kiest.data.rasters.covariates import column_indices
from kiest.data.rasters.validation import read_trials
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.reporting import warn
from kiest.runtime.state import Stateful
from kiest.runtime.types import Array


class ActiveUnitSelector(OneToOneFeatureMixin, TransformerMixin, Stateful, BaseEstimator):
    """Keep the units that are active often enough, in their order. Gaps pass through.

    Parameters
    ----------
    n_units : int, optional
        Keep at most so many, the most active.
    min_rate : float
        Drop units that are active in a smaller share of their observed steps. Units that are never
        active are always dropped.
    binarize : float, optional
        Entries above this threshold count as active.
    covariates : names, positions, a mask, a slice or a function of ``spins``, optional
        The columns that are not units, which all pass through. Since units are dropped, give a
        later step their names, or positions that count from the end.

    Attributes
    ----------
    rates_, support_ : arrays of shape (n_columns,)
        Each unit's share of active steps (0 for a covariate), and whether the column is kept.

    Examples
    --------
    >>> ActiveUnitSelector(n_units=1).fit_transform([[0, 1, 1], [0, 0, 1]]).tolist()
    [[1], [1]]
    """

    _state: ClassVar[tuple[str, ...]] = ("rates_", "support_")

    covariates: Any = None  # For the pickles of release 0.1.0.

    __metadata_request__fit: ClassVar = {"spins": UNUSED}

    def __init__(
        self,
        *,
        n_units: int | None = None,
        min_rate: float = 0.0,
        binarize: float | None = None,
        covariates: Any = None,
    ) -> None:
        self.n_units = n_units
        self.min_rate = min_rate
        self.binarize = binarize
        self.covariates = covariates

    def fit(self, spins: Any, y: Any = None) -> Self:
        """Measure the rates, and choose."""
        check_count("n_units", 1 if self.n_units is None else self.n_units)
        check_number("min_rate", self.min_rate, 0, 1)
        trials = read_trials(
            spins, binarize=self.binarize, allow_missing=True, covariates=self.covariates
        )
        rates = trials.n_active / np.maximum(trials.n_observed(), 1)
        support = (rates > 0) & (rates >= self.min_rate)
        support[np.argsort(-rates, kind="stable")[self.n_units or len(rates) :]] = False
        if not support.any():
            raise ValueError(
                f"No unit is active enough: the highest rate is {rates.max():.3g} per step, and "
                f"min_rate is {self.min_rate}."
            )
        names, n_columns = trials.features
        is_unit = np.ones(n_columns, bool)
        if trials.covariates is not None:
            is_unit[trials.covariates.indices] = False
            if self.covariates is not None and RasterInput.of(spins).n_units < n_columns:
                raise ValueError(
                    "A column that labels the rows moves into the index here, so it cannot be "
                    "among the covariates. Add a copy of it under another name."
                )
        if trials.covariates is not None and self._moves(trials.covariates.indices, support):
            warn(
                "moved",
                "Units before the covariates were dropped, so their positions are no longer "
                f"{self.covariates}. Choose them by name, or count from the end, in every step.",
            )
        with self._whole_or_nothing():
            self.rates_, self.support_ = np.zeros(len(is_unit)), ~is_unit
            self.rates_[is_unit], self.support_[is_unit] = rates, support
            check_features(self, names, n_columns, reset=True)
        return self

    def _moves(self, indices: Array, kept: Array) -> bool:
        """Test whether the positions that chose the covariates would now choose other columns."""
        chosen = self.covariates
        if chosen is None or callable(chosen) or kept.all():
            return False
        after = np.insert(kept, indices - np.arange(len(indices)), True).cumsum()[indices] - 1
        try:
            return not np.array_equal(
                column_indices(chosen, None, kept.sum() + len(indices)), after
            )
        except ValueError:  # Names, or positions that a later step will refuse.
            return False

    def transform(self, spins: Any) -> Any:
        """Return the chosen columns, in the container and coding of ``spins``."""
        kept, recordings = self.get_support(indices=True), RasterInput.of(spins)
        check_features(self, recordings.names, recordings.n_units, reset=False)
        return recordings.map(lambda part: part.of_units(kept))

    def get_support(self, indices: bool = False) -> Array:
        """Return a mask of the units that are kept, or their columns."""
        check_is_fitted(self)
        return np.flatnonzero(self.support_) if indices else self.support_

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the units that are kept."""
        return super().get_feature_names_out(input_features)[self.support_]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        return tags


def split_into_trials(spins: Any, length: int) -> Any:
    """Cut ``spins`` into trials of ``length`` steps, and drop a shorter remainder.

    Arrays give shape (n_trials, length, n_spins); other containers give a list. No
    trial crosses a boundary that the data already have.

    Examples
    --------
    >>> split_into_trials(np.zeros((25, 3)), 10).shape
    (2, 10, 3)
    """
    check_count("length", length)
    pieces, parts = [], RasterInput.of(spins).parts
    for part in parts:
        order = part.timeline.order
        for first, end in pairwise([*part.timeline.starts, part.shape[0]]):
            cuts = (slice(row, row + length) for row in range(first, end - length + 1, length))
            pieces += [part.of_rows(rows if order is None else order[rows]) for rows in cuts]
    if not pieces:
        raise ValueError(f"length is {length}, but no stretch of the data has that many steps.")
    return parts[0].stack(pieces) if isinstance(parts[0], Dense) else pieces
