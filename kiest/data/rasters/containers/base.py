"""What every container has to tell about a recording."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from kiest.data.rasters.coding import gaps_as_nan
from kiest.data.rasters.row_labels import Labels, Timeline
from kiest.runtime.types import Array


class RasterAdapter(ABC):
    """Steps × units in some library's container, which is ``held`` and never changed."""

    def __init__(self, held: Any) -> None:
        self.held = held

    @staticmethod
    @abstractmethod
    def takes(held: Any) -> bool:
        """Test for this kind of container, without importing its library."""

    @abstractmethod
    def read(self, rows: slice) -> Array:
        """Return some rows as a plain array, with NaN for whatever marks a missing entry."""

    @abstractmethod
    def like(self, values: Array) -> Any:
        """Put new values in the same container, under the same labels."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.held.shape

    @property
    def names(self) -> Array | None:
        """The labels of the units."""
        return None

    @property
    def label_columns(self) -> list[Any]:
        """The names of the columns that label the rows, and are not units."""
        return []

    @property
    def columns(self) -> list[Any] | None:
        """The labels of all the columns, with those that label the rows."""
        return None if self.names is None else list(self.names)

    def split_columns(self, indices: Array) -> "tuple[RasterAdapter, RasterAdapter, Array]":
        """Return the units, some ``columns`` that are not, and their places among the two."""
        rest = np.delete(np.arange(self.shape[1]), indices)
        return ColumnSubset(self, rest), ColumnSubset(self, indices), indices

    def row_labels(self) -> list[Labels]:
        """Return whatever names the trial or tells the time of each row."""
        return []

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.row_labels(), self.shape[0])

    def of_rows(self, rows: slice | Array) -> Any:
        """Return some rows, in the same container."""
        return self.held[rows]

    def of_units(self, units: Array) -> Any:
        """Return some units, in the same container."""
        return self.held[:, units]

    def trials(self) -> "Sequence[RasterAdapter]":
        """Return the slices of a container with three axes."""
        return [type(self)(trial) for trial in self.held]

    def stack(self, trials: list[Any]) -> Any:
        """Hold recordings of this kind, all of one shape, together."""
        return trials


class ColumnSubset(RasterAdapter):
    """Some columns of a recording, to be read without copying the others."""

    def __init__(self, whole: RasterAdapter, indices: Array) -> None:
        super().__init__(whole.held)
        self._whole, self._places = whole, indices

    @staticmethod
    def takes(held: Any) -> bool:
        return False

    @property
    def shape(self) -> tuple[int, ...]:
        return self._whole.shape[0], len(self._places)

    @property
    def names(self) -> Array | None:
        return None if self._whole.names is None else self._whole.names[self._places]

    def read(self, rows: slice) -> Array:
        return self._whole.read(rows)[:, self._places]

    def like(self, values: Array) -> Any:
        whole = gaps_as_nan(self._whole.read(slice(None))).astype(float)
        whole[:, self._places] = values
        return self._whole.like(whole)

    def row_labels(self) -> list[Labels]:
        return self._whole.row_labels()

    def stack(self, trials: list[Any]) -> Any:
        return self._whole.stack(trials)
