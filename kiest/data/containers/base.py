"""What every container has to tell about a recording."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from kiest.data.row_labels import Labels, Timeline
from kiest.runtime.types import Array


class Recording(ABC):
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

    def trials(self) -> "Sequence[Recording]":
        """Return the slices of a container with three axes."""
        return [type(self)(trial) for trial in self.held]

    def stack(self, trials: list[Any]) -> Any:
        """Hold recordings of this kind, all of one shape, together."""
        return trials
