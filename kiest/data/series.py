"""What rasters and series of states share: their rows, and the names of their units."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.covariates import Covariates, insert_covariate_names
from kiest.data.rows import Rows
from kiest.data.subjects import Subjects
from kiest.runtime.types import Array

AnySeries = TypeVar("AnySeries", bound="Series")

_MAX_UNITS_LISTED = 20
# With fewer rows each, fields for the subjects bias the couplings more than pooling them does.
_FEWEST_WAVES = 6


@dataclass(frozen=True, kw_only=True)
class Series(ABC):
    """Values for each row and unit. A subclass holds the values.

    Attributes
    ----------
    rows
        The trials, subjects, weights and covariates.
    names
        The units' names, if they have any.
    pooled_subjects
        Subjects that the labels named, but whose series are too short for fields of their own.
    """

    rows: Rows
    names: Array | None = None
    pooled_subjects: Subjects | None = None

    @property
    @abstractmethod
    def n_spins(self) -> int:
        """The number of units."""

    @abstractmethod
    def take(self, chosen: Array) -> Self:
        """Return the rows at some indices. No transition joins two that were not neighbours."""

    @abstractmethod
    def n_rare(self) -> Array:
        """Count each unit's steps outside its commonest state."""

    @abstractmethod
    def weighted_sums(self, weights: Array) -> Array:
        """Add up the values of each unit, given a weight for each row."""

    def __str__(self) -> str:
        size = f"{self.n_spins:,} units, {self.n_rows:,} steps in {self.rows.n_trials:,} trial(s)"
        subjects = [f"{len(self.rows.subjects):,} subjects"] if self.rows.subjects else []
        text = ", ".join([size, *self._describe_values(), *subjects]) + "."
        if self.covariates is None:
            return text
        return f"{text} Covariates: {', '.join(map(str, self.covariates.names))}."

    @abstractmethod
    def _describe_values(self) -> list[str]:
        """Return a few words each on what the entries are like."""

    @property
    def has_gaps(self) -> bool:
        return False

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    @property
    def weights(self) -> Array | None:
        return self.rows.weights

    @property
    def covariates(self) -> Covariates | None:
        return self.rows.covariates

    @property
    def features(self) -> tuple[Array | None, int]:
        """The names and the number of the units and covariates together."""
        if self.covariates is None:
            return self.names, self.n_spins
        n_features = self.n_spins + len(self.covariates.indices)
        if self.names is None:
            return None, n_features
        names = insert_covariate_names(self.names, self.covariates.names, self.covariates.indices)
        return names, n_features

    def with_rows(self, **changes: Any) -> Self:
        """Return the same values, with some attributes of the rows replaced."""
        return replace(self, rows=replace(self.rows, **changes))

    def pooled(self) -> Self:
        """Return the series without subjects. It remembers those that have few rows."""
        subjects = self.rows.subjects
        return replace(
            self.with_rows(subjects=None),
            pooled_subjects=subjects if self.has_few_waves() else self.pooled_subjects,
        )

    def has_few_waves(self) -> bool:
        subjects = self.rows.subjects
        return subjects is not None and bool(
            np.median(np.bincount(subjects.of_row)) < _FEWEST_WAVES
        )

    def with_pooled_subjects(self) -> Self:
        """Give subjects with few rows their own fields after all, as their test needs."""
        subjects = self.pooled_subjects
        is_kept = subjects is not None and len(subjects.of_row) == self.n_rows
        return self.with_rows(subjects=subjects) if is_kept else self

    def weighted(self, sample_weight: ArrayLike | None) -> Self:
        """Return the same series with sample weights, unless all of those are 1."""
        if sample_weight is None:
            return self
        weights = self.rows.row_weights(sample_weight)
        return self if (weights == 1).all() else self.with_rows(weights=weights)

    def shaped_like_input(self, values: Array) -> Array | list[Array]:
        """Arrange one result for each row in the order and the layout of the input."""
        return self.rows.shaped_like_input(values)

    def locate(self, row: int, column: int) -> str:
        """Describe where an entry was in the user's input, for a message."""
        return f"{self.rows.locate(row)}, column {self.describe([column])}"

    def describe(self, units: Iterable[int] | Array) -> str:
        """List units for a message: by name, or by column if they have no names."""
        names = self.names
        labels = [str(unit) if names is None else repr(str(names[unit])) for unit in units]
        n_more = len(labels) - _MAX_UNITS_LISTED
        return ", ".join(labels[:_MAX_UNITS_LISTED]) + (f" and {n_more} more" if n_more > 0 else "")
