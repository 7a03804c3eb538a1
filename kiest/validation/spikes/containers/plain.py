"""Python's mappings and sequences, NumPy's arrays, and kiest's own ``SpikeTrains``."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from kiest.runtime.arguments import refuse_path
from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array
from kiest.validation.spikes.containers.base import ALREADY_BINNED, SpikeAdapter
from kiest.validation.spikes.one_unit import is_train
from kiest.validation.spikes.trains import SpikeTrains

# An array of two columns and more rows than this is likelier to be a table of times and units
# than so many units with two spikes each.
_MOST_UNITS_OF_TWO_SPIKES = 10
# So many rows and columns of an array are enough to tell spike times from a raster.
_ROWS_LOOKED_AT = 50
_COLUMNS_LOOKED_AT = 1000
_MOST_RISING_COUNTS = 3  # The counts of a raster may rise along so short a row by chance.


class OwnTrains(SpikeAdapter):
    """``SpikeTrains``, which are valid already."""

    held: SpikeTrains

    @staticmethod
    def accepts(held: object) -> bool:
        return isinstance(held, SpikeTrains)

    def trains(self) -> SpikeTrains:
        return self.held

    def read(self) -> SpikeTrains:
        return self.held


class TrainsByLabel(SpikeAdapter):
    """A mapping from labels to trains, or a pandas ``Series`` with a train in each cell."""

    @staticmethod
    def accepts(held: Any) -> bool:
        is_series = is_instance(held, "pandas", "Series") and held.dtype == object
        # A sparse matrix in the format DOK is a mapping too, but it holds a raster.
        return is_series or (isinstance(held, Mapping) and not issparse(held))

    def trains(self) -> Mapping[Hashable, ArrayLike]:
        return dict(self.held.items())


class TrainsByPosition(SpikeAdapter):
    """A sequence with one train for each unit, or the times of a single unit."""

    may_be_raster = True

    @staticmethod
    def accepts(held: object) -> bool:
        return True

    def trains(self) -> Mapping[Hashable, ArrayLike]:
        refuse_path(self.held, "read_spikes")
        if self._holds_counts():
            raise ValueError(ALREADY_BINNED)
        if hasattr(self.held, "columns") or self._is_array_of_two_columns():
            raise ValueError("For a table of spikes, pass its two columns as times and units.")
        if not len(self.held):
            raise ValueError("There are no units: pass one array of spike times for each.")
        if is_train(next(iter(self.held))):
            return dict(enumerate(self.held))
        return {0: self.held}

    def _holds_counts(self) -> bool:
        """Test for a raster. Its rows repeat values, while no unit fires twice at one time."""
        if is_instance(self.held, "pynapple", "TsdFrame"):
            return True
        if not isinstance(self.held, np.ndarray) or self.held.ndim != 2 or not self.held.size:
            return False
        head = np.sort(self.held[:_ROWS_LOOKED_AT], axis=1)
        has_repeats = (head[:, 1:] == head[:, :-1]).any(axis=1)
        return bool(has_repeats.mean() > 0.5) and not rows_are_trains(self.held)

    def _is_array_of_two_columns(self) -> bool:
        if not isinstance(self.held, np.ndarray):
            return False
        return self.held.shape[1:] == (2,) and len(self.held) > _MOST_UNITS_OF_TWO_SPIKES


def rows_are_trains(rows: Array | Sequence[ArrayLike]) -> bool:
    """Test whether rows of equal length are units with equally many spikes, and not time steps.

    Times rise along every row. If they are not sorted, they still have fractions, and there are
    more of them than there are units.
    """
    head = np.asarray(rows[:_ROWS_LOOKED_AT])[:, :_COLUMNS_LOOKED_AT]
    if head.dtype.kind == "c":
        return False
    head = head.astype(float)
    n_columns = head.shape[1]
    if n_columns > _MOST_RISING_COUNTS and (np.diff(head) > 0).all():
        return True
    return bool(n_columns > len(rows) and (head > np.floor(head)).any())
