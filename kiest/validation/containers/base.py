"""The interface through which every container of a raster is read."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kiest.runtime.types import Array
from kiest.validation.coding import gaps_as_nan
from kiest.validation.labels import Label
from kiest.validation.timeline import Timeline, cut_timeline


class ColumnSplit(NamedTuple):
    """A recording's units and covariates, and the covariates' indices among the two together."""

    units: "RasterAdapter"
    covariates: "RasterAdapter"
    indices: Array


class RasterAdapter(ABC):
    """A raster of shape ``(n_steps, n_units)`` in some library's container.

    The container is the attribute ``held``, and is never changed. A subclass must define
    ``accepts``, ``read`` and ``like``. The other methods suit a container that has no labels and is
    indexed like an array. A 3-D container is adapted only to be cut up by ``trials``.
    """

    def __init__(self, held: Any) -> None:
        self.held = held

    @staticmethod
    @abstractmethod
    def accepts(held: object) -> bool:
        """Test for this kind of container, without importing its library."""

    @abstractmethod
    def read(self, rows: slice) -> Array:
        """Return the given rows as a plain array, with NaN for whatever marks a missing entry."""

    @abstractmethod
    def like(self, values: Array) -> Any:
        """Return new ``values`` in the same kind of container, under the same labels."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the raster, without any columns that label its rows."""
        shape: tuple[int, ...] = self.held.shape
        return shape

    @property
    def ndim(self) -> int:
        return len(self.held.shape)

    @property
    def names(self) -> Array | None:
        """The labels of the units, if they have any."""
        return None

    @property
    def recording_name(self) -> Hashable:
        """What the container calls this recording among several, or else None."""
        return None

    def notes(self) -> list[str]:
        """Return a sentence on the columns that were not taken for units, if there are any."""
        return []

    @property
    def columns(self) -> list[Hashable] | None:
        """The labels of all the columns, including those that label the rows."""
        return None if self.names is None else list(self.names)

    def split_columns(self, indices: Array) -> ColumnSplit:
        """Set apart the covariates, which are at the given indices among ``columns``."""
        unit_indices = np.delete(np.arange(self.shape[1]), indices)
        return ColumnSplit(ColumnSubset(self, unit_indices), ColumnSubset(self, indices), indices)

    def in_order(self, units: Array) -> "RasterAdapter":
        """Return an adapter for the units at the given indices."""
        return ColumnSubset(self, units)

    def with_subjects(self, names: tuple[str, ...]) -> "RasterAdapter":
        """Return an adapter in which the columns or levels with these names label the subjects."""
        return self

    def with_words(self) -> "RasterAdapter":
        """Return an adapter that keeps words as they are, as the states of the units."""
        return self

    def subject_labels(self) -> Array | None:
        """Return the subject of each row, if ``with_subjects`` has found them."""
        return None

    def row_labels(self) -> list[Label]:
        """Return whatever names the trial or tells the time of each row."""
        return []

    @cached_property
    def timeline(self) -> Timeline:
        """The order of the rows and the boundaries of the trials, as the labels give them."""
        return cut_timeline(self.row_labels(), self.shape[0], self._are_equal)

    def _are_equal(self, first: Array, second: Array) -> Array:
        """Say for two arrays of row indices whether each pair of rows holds the same values."""
        values = self.read(slice(None))
        a, b = values[first], values[second]
        return np.asarray(((a == b) | ((a != a) & (b != b))).all(axis=1))

    @property
    def bin_width(self) -> float | None:
        """The seconds from one row to the next, if the container states them."""
        return self.timeline.bin_width

    def of_rows(self, rows: slice | Array) -> Any:
        """Return the given rows, in the same kind of container."""
        return self.held[rows]

    def of_units(self, units: Array) -> Any:
        """Return the units at the given indices, in the same kind of container."""
        return self.held[:, units]

    def trials(self) -> "Sequence[RasterAdapter]":
        """Return an adapter for each trial of a 3-D container."""
        return [type(self)(trial) for trial in self.held]

    def stack(self, trials: list[Any]) -> Any:
        """Join containers of this kind and of one shape into a 3-D one, or else leave the list."""
        return trials


class ColumnSubset(RasterAdapter):
    """The columns of a recording at the given indices, which are selected as each chunk is read."""

    def __init__(self, whole: RasterAdapter, indices: Array) -> None:
        super().__init__(whole.held)
        self._whole = whole
        self._indices = indices

    @staticmethod
    def accepts(held: object) -> bool:
        return False

    @property
    def shape(self) -> tuple[int, ...]:
        return self._whole.shape[0], len(self._indices)

    @property
    def names(self) -> Array | None:
        all_names = self._whole.names
        return None if all_names is None else all_names[self._indices]

    def read(self, rows: slice) -> Array:
        return self._whole.read(rows)[:, self._indices]

    def like(self, values: Array) -> object:
        """Return the whole recording, with new ``values`` in these columns."""
        all_values = gaps_as_nan(self._whole.read(slice(None))).astype(float)
        all_values[:, self._indices] = values
        return self._whole.like(all_values)

    @property
    def recording_name(self) -> Hashable:
        return self._whole.recording_name

    def row_labels(self) -> list[Label]:
        return self._whole.row_labels()

    def of_units(self, units: Array) -> object:
        return self._whole.of_units(self._indices[units])

    def of_rows(self, rows: slice | Array) -> object:
        return self._whole.of_rows(rows)

    def stack(self, trials: list[object]) -> object:
        return self._whole.stack(trials)
