"""Adapters for the DataFrames of pandas and Polars, in which a column may label the rows."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kiest.data.joins import places_by_level
from kiest.data.rasters.containers.base import ColumnSplit, RasterAdapter
from kiest.data.rasters.index_levels import label_levels, name_as_read
from kiest.data.rasters.row_labels import STEP, TRIAL, Labels, mostly_repeats, normalised_name
from kiest.runtime.extras import is_frame, is_instance
from kiest.runtime.types import Array

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

# A column named "t" or "block" may well be a unit, so its values have to look like labels too. The
# thresholds below are judgements, which trade dropping a unit against fitting a label as a unit.
_N_ROWS_SEARCHED_FOR_TEXT = 100
# Trial numbers in any order exceed 1 in more than this fraction of rows. Spike counts seldom do.
_TRIAL_FRACTION_ABOVE_ONE = 0.3
# Times in order rise in more than this fraction of rows. A binary unit can rise in only half.
_TIME_FRACTION_RISING = 0.6
_MIN_ROWS_RISING = 4
# Times out of order take at least so many values, of which none is much more common than average.
# Spike counts have few values, and the lowest are by far the most common.
_MIN_DISTINCT_TIMES = 6
_MAX_RELATIVE_FREQUENCY = 1.5
# They also lie on a grid: more than this fraction of their gaps are this close to the median gap.
_GRID_FRACTION = 0.6
_GRID_TOLERANCE = 0.25


def _look_like_trial_numbers(values: Array) -> bool:
    """Test for long runs that each have a value of their own, or for many values above 1."""
    n_runs = np.count_nonzero(np.diff(values)) + 1
    if mostly_repeats(values) and n_runs == len(set(values)):
        return True
    return bool((values > 1).mean() > _TRIAL_FRACTION_ABOVE_ONE)


def _look_like_times(values: Array) -> bool:
    """Test for values that mostly rise, or that cover a regular grid evenly."""
    if len(values) >= _MIN_ROWS_RISING:
        n_rises = np.count_nonzero(np.diff(values.astype(float)) > 0)
        if n_rises > _TIME_FRACTION_RISING * len(values):
            return True
    times, counts = np.unique(values, return_counts=True)
    if len(times) < _MIN_DISTINCT_TIMES:
        return False
    if counts.max() > _MAX_RELATIVE_FREQUENCY * counts.mean() + 1:
        return False
    gaps = np.diff(times)
    median_gap = np.median(gaps)
    is_on_grid = np.abs(gaps - median_gap) < _GRID_TOLERANCE * median_gap
    return bool(is_on_grid.mean() > _GRID_FRACTION)


class Frame(RasterAdapter):
    """A table whose columns are units, except for any that give each row's trial or time."""

    _subject_name: Hashable = None

    @abstractmethod
    def _column_values(self, index: int) -> Array:
        """Return the column at ``index`` as an array."""

    @abstractmethod
    def _select_columns(self, indices: Array) -> Any:
        """Return the columns at ``indices`` as a table."""

    def _is_label_column(self, index: int, name: Hashable) -> bool:
        """Test for a column that is named like a trial or a time, and has values to match."""
        if not isinstance(name, str):
            return False
        if name == self._subject_name:
            return True
        plain_name = normalised_name(name)
        is_named_trial = TRIAL.fullmatch(plain_name) is not None
        if not is_named_trial and not STEP.fullmatch(plain_name):
            return False

        values = self._column_values(index)
        if values.dtype.kind in "mM":
            return True
        if values.dtype.kind not in "biuf":
            return any(isinstance(value, str) for value in values[:_N_ROWS_SEARCHED_FOR_TEXT])
        return _look_like_trial_numbers(values) if is_named_trial else _look_like_times(values)

    @cached_property
    def _label_indices(self) -> list[int]:
        """The indices of the columns that label the rows."""
        columns = enumerate(self.held.columns)
        return [index for index, name in columns if self._is_label_column(index, name)]

    @cached_property
    def _data_indices(self) -> Array:
        """The indices of the columns that ``read`` returns."""
        return np.delete(np.arange(self.held.shape[1]), self._label_indices)

    @cached_property
    def _data(self) -> Any:
        """The table of the columns that ``read`` returns."""
        if len(self._data_indices) == self.held.shape[1]:
            return self.held
        return self._select_columns(self._data_indices)

    @cached_property
    def _labels_in_columns(self) -> list[Labels]:
        names = self.held.columns
        return [
            Labels.of(self._column_values(index), name_as_read(names[index], self._subject_name))
            for index in self._label_indices
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.held.shape[0], len(self._data_indices)

    @property
    def names(self) -> Array:
        return np.asarray(self._data.columns, object)

    @property
    def label_columns(self) -> list[Hashable]:
        return [self.held.columns[index] for index in self._label_indices]

    @property
    def columns(self) -> list[Hashable]:
        return list(self.held.columns)

    def split_columns(self, indices: Array) -> ColumnSplit:
        unit_indices = np.setdiff1d(self._data_indices, indices)
        # The other columns that label the rows do not count towards a covariate's index.
        feature_indices = np.searchsorted(np.union1d(unit_indices, indices), indices)
        # A column that the user chose as a covariate never labels the rows.
        labels = [index for index in self._label_indices if index not in indices]
        units = self._reading(unit_indices, labels)
        return ColumnSplit(units, self._reading(indices, labels), feature_indices)

    def _reading(self, indices: Array, label_indices: list[int]) -> Frame:
        """Return an adapter for the same table that reads only the columns at ``indices``."""
        adapter = self.with_subjects(self._subject_name)
        adapter._data_indices = indices
        adapter._label_indices = label_indices
        return adapter

    def with_subjects(self, name: Hashable) -> Frame:
        adapter = type(self)(self.held)
        adapter._subject_name = name
        return adapter

    def subject_labels(self) -> Array | None:
        if self._subject_name not in self.columns:
            return None
        return self._column_values(self.columns.index(self._subject_name))

    def row_labels(self) -> list[Labels]:
        return self._labels_in_columns

    def of_units(self, units: Array) -> Any:
        """Return a table of the columns that label the rows, followed by the given units."""
        label_indices = np.array(self._label_indices, int)
        return self._select_columns(np.r_[label_indices, self._data_indices[units]])


class Pandas(Frame):
    """A pandas ``DataFrame``, whose index labels the rows too."""

    held: pd.DataFrame

    @staticmethod
    def accepts(held: object) -> bool:
        return is_frame(held)

    def _column_values(self, index: int) -> Array:
        return _as_numpy(self.held.iloc[:, index].array)

    def _select_columns(self, indices: Array) -> pd.DataFrame:
        return self.held.iloc[:, indices]

    def read(self, rows: slice) -> Array:
        chunk = self._data.iloc[rows]
        values: Array = chunk.to_numpy()
        if values.dtype == object:
            values = np.where(chunk.isna(), np.nan, values)
        return values

    def like(self, values: Array) -> pd.DataFrame:
        frame = type(self.held)(values, index=self.held.index, columns=self._data.columns)
        other_indices = np.delete(np.arange(self.held.shape[1]), self._data_indices)
        for index in other_indices.tolist():
            frame.insert(index, self.held.columns[index], self.held.iloc[:, index].array)
        return frame

    def row_labels(self) -> list[Labels]:
        if self._index_is_redundant():
            return self._labels_in_columns
        return self._labels_in_columns + index_labels(self.held.index, self._subject_name)

    def subject_labels(self) -> Array | None:
        if self._subject_name in self.held.index.names:
            return _as_numpy(self.held.index.get_level_values(self._subject_name).array)
        return super().subject_labels()

    def _index_is_redundant(self) -> bool:
        """Test for an index of plain row numbers beside a column of times, which says more."""
        index = self.held.index
        is_row_numbers = index.names == [None] and index.dtype.kind in "iu"
        return is_row_numbers and any(labels.is_clock for labels in self._labels_in_columns)

    def of_units(self, units: Array) -> pd.DataFrame:
        """Return a table of the given units, with any labels of the rows moved into its index."""
        frame = super().of_units(units)
        if not self._label_indices:
            return frame
        return frame.set_index(self.label_columns, append=not self._index_is_redundant())

    def of_rows(self, rows: slice | Array) -> pd.DataFrame:
        return self.held.iloc[rows]


def index_labels(index: pd.Index, subject_name: Hashable = None) -> list[Labels]:
    """Return the labels in each level of a pandas index."""
    columns = [_as_numpy(index.get_level_values(level).array) for level in range(index.nlevels)]
    return label_levels(columns, index.names, subject_name)


def in_order_of(values: Any, labels: Sequence[Array], what: str) -> Any:
    """Put a Series in the order of the data's ``labels``. Anything else is returned as it is."""
    if not is_instance(values, "pandas", "Series"):
        return values
    levels = [level.values for level in index_labels(values.index)]
    places = places_by_level(levels, labels, what)
    return values.to_numpy() if places is None else values.to_numpy()[places]


def _as_numpy(array: pd.api.extensions.ExtensionArray) -> Array:
    """Convert a pandas array. Periods and intervals give their starts, and dates are put in UTC."""
    if is_instance(array, "pandas.arrays", "PeriodArray"):
        array = array.to_timestamp()
    elif is_instance(array, "pandas.arrays", "IntervalArray"):
        array = array.left.array
    if getattr(array, "tz", None) is not None:
        array = array.tz_convert(None)
    return np.asarray(array)


class Polars(Frame):
    """A Polars ``DataFrame``, which has no index."""

    held: pl.DataFrame

    @staticmethod
    def accepts(held: object) -> bool:
        return is_instance(held, "polars", "DataFrame")

    def _column_values(self, index: int) -> Array:
        return self.held.to_series(index).to_numpy()

    def _select_columns(self, indices: Array) -> pl.DataFrame:
        return self.held.select([self.held.columns[index] for index in indices])

    def read(self, rows: slice) -> Array:
        chunk: pl.DataFrame = self._data[rows]
        # Beside columns of numbers, to_numpy would turn dates into numbers too.
        if any(dtype.is_temporal() for dtype in chunk.dtypes):
            raise ValueError("Found dates or durations. Name the column of times 'time'.")
        return chunk.to_numpy()

    def like(self, values: Array) -> pl.DataFrame:
        new_columns = type(self.held)(values, schema=self._data.columns, orient="row")
        return self.held.with_columns(new_columns.get_columns())
