"""The DataFrames of pandas and Polars, in which a column may label the rows."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from kiest.data.rasters.containers.base import RasterAdapter
from kiest.data.rasters.row_labels import STEP, TRIAL, Labels, mostly_repeats, plain
from kiest.runtime.extras import is_frame, is_instance
from kiest.runtime.types import Array


def _labels_rows(name: Any, values: Array) -> bool:
    """Test whether a column with the name of a label holds what no unit of that name would."""
    if values.dtype.kind not in "biuf":
        return any(isinstance(value, str) for value in values[:100]) or values.dtype.kind in "mM"
    if TRIAL.fullmatch(plain(name)):
        n_runs = np.count_nonzero(np.diff(values)) + 1
        return (mostly_repeats(values) and n_runs == len(set(values))) or (values > 1).mean() > 0.3
    if len(values) > 3 and np.count_nonzero(np.diff(values.astype(float)) > 0) > 0.6 * len(values):
        return True
    # Out of order, times still lie on a grid, and each is about as common as the next.
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 6 or counts.max() > 1.5 * counts.mean() + 1:
        return False
    gaps = np.diff(levels)
    return bool((np.abs(gaps - np.median(gaps)) < np.median(gaps) / 4).mean() > 0.6)


class Frame(RasterAdapter):
    """A table whose columns are units, but for any that give each row's trial or time."""

    @abstractmethod
    def _column(self, place: int) -> Array:
        """Return a column as an array."""

    @abstractmethod
    def _columns(self, indices: Any) -> Any:
        """Return some columns as a table."""

    @cached_property
    def _labelling(self) -> list[int]:
        return [
            place
            for place, name in enumerate(self.held.columns)
            if isinstance(name, str)
            and (TRIAL.fullmatch(words := plain(name)) or STEP.fullmatch(words))
            and _labels_rows(name, self._column(place))
        ]

    @cached_property
    def _places(self) -> Array:
        return np.delete(np.arange(self.held.shape[1]), self._labelling)

    @cached_property
    def _units(self) -> Any:
        whole = len(self._places) == self.held.shape[1]
        return self.held if whole else self._columns(self._places)

    @property
    def columns(self) -> list[Any]:
        return list(self.held.columns)

    def split_columns(self, indices: Array) -> tuple[RasterAdapter, RasterAdapter, Array]:
        units, chosen = type(self)(self.held), type(self)(self.held)
        units._labelling = chosen._labelling = (
            self._labelling
        )  # These label the rows, chosen or not.
        units._places, chosen._places = np.setdiff1d(self._places, indices), indices
        return units, chosen, np.searchsorted(np.union1d(units._places, indices), indices)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.held.shape[0], len(self._places)

    @property
    def names(self) -> Array:
        return np.asarray(self._units.columns, object)

    @property
    def label_columns(self) -> list[Any]:
        return [self.held.columns[place] for place in self._labelling]

    @cached_property
    def _column_labels(self) -> list[Labels]:
        return [Labels.of(self._column(k), self.held.columns[k]) for k in self._labelling]

    def row_labels(self) -> list[Labels]:
        return self._column_labels

    def of_units(self, units: Array) -> Any:
        return self._columns(np.r_[np.array(self._labelling, int), self._places[units]])


class Pandas(Frame):
    """A pandas ``DataFrame``, whose index labels the rows too."""

    @staticmethod
    def takes(held: Any) -> bool:
        return is_frame(held)

    def _column(self, place: int) -> Array:
        return index_values(self.held.iloc[:, place].array)

    def _columns(self, indices: Any) -> Any:
        return self.held.iloc[:, indices]

    def read(self, rows: slice) -> Array:
        values = self._units.iloc[rows].to_numpy()
        if values.dtype == object:
            values = np.where(self._units.iloc[rows].isna(), np.nan, values)
        return values

    def like(self, values: Array) -> Any:
        frame = type(self.held)(values, index=self.held.index, columns=self._units.columns)
        for place in np.delete(np.arange(self.held.shape[1]), self._places).tolist():
            frame.insert(place, self.held.columns[place], self.held.iloc[:, place].array)
        return frame

    def row_labels(self) -> list[Labels]:
        return super().row_labels() + (
            [] if self._index_is_redundant() else index_labels(self.held.index)
        )

    def _index_is_redundant(self) -> bool:
        index = self.held.index
        # Beside a column of times, an index of row numbers says nothing more.
        numbers_rows = index.names == [None] and index.dtype.kind in "iu"
        return numbers_rows and any(labels.is_clock for labels in self._column_labels)

    def of_units(self, units: Array) -> Any:
        chosen = super().of_units(units)
        if not self._labelling:
            return chosen
        return chosen.set_index(self.label_columns, append=not self._index_is_redundant())

    def of_rows(self, rows: slice | Array) -> Any:
        return self.held.iloc[rows]


def index_labels(index: Any) -> list[Labels]:
    """Return the labels in each level of a pandas index."""
    levels = map(index.get_level_values, range(index.nlevels))
    return [Labels.of(index_values(level.array), level.name) for level in levels]


def index_values(array: Any) -> Array:
    """Return a pandas array as NumPy's numbers, dates or objects."""
    if is_instance(array, "pandas.arrays", "PeriodArray"):
        array = array.to_timestamp()
    elif is_instance(array, "pandas.arrays", "IntervalArray"):
        array = array.left.array
    if getattr(array, "tz", None) is not None:
        array = array.tz_convert(None)
    return np.asarray(array)


class Polars(Frame):
    """A Polars ``DataFrame``, which has no index."""

    @staticmethod
    def takes(held: Any) -> bool:
        return is_instance(held, "polars", "DataFrame")

    def _column(self, place: int) -> Array:
        return self.held.to_series(place).to_numpy()

    def _columns(self, indices: Any) -> Any:
        return self.held.select([self.held.columns[place] for place in indices])

    def read(self, rows: slice) -> Array:
        part = self._units[rows]
        if any(kind.is_temporal() for kind in part.dtypes):  # Beside numbers they become numbers.
            raise ValueError("Found dates or durations. Name the column of times 'time'.")
        return part.to_numpy()

    def like(self, values: Array) -> Any:
        units = type(self.held)(values, schema=self._units.columns, orient="row")
        return self.held.with_columns(units.get_columns())
