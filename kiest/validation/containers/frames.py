"""Adapters for the DataFrames of pandas and Polars, in which a column may label the rows."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kiest.runtime.extras import is_frame, is_instance, require
from kiest.runtime.types import Array
from kiest.validation.containers.base import ColumnSplit, RasterAdapter
from kiest.validation.labels import Label, joined_values
from kiest.validation.names import Kind, kind_of
from kiest.validation.roles import Role, Roles, give_roles, long_table_error
from kiest.validation.words import in_memory, is_text, with_numbers

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


class Frame(RasterAdapter):
    """A table, whose columns ``give_roles`` divides into labels and data."""

    def __init__(
        self,
        held: Any,
        subjects: tuple[str, ...] = (),
        keeps_words: bool = False,
        covariates: Array | tuple[()] = (),
    ) -> None:
        super().__init__(held)
        self._subjects = subjects
        self._keeps_words = keeps_words
        self._covariates = covariates

    @abstractmethod
    def _give_roles(self, stated: Mapping[int, Role]) -> Roles:
        """Call ``give_roles`` on the table."""

    @cached_property
    def _roles(self) -> Roles:
        stated = {int(k): Role.COVARIATE for k in self._covariates}
        stated |= {self.columns.index(x): Role.SUBJECT for x in self._subjects if x in self.columns}
        return self._give_roles(stated)

    @cached_property
    def _indices(self) -> Array:
        """The indices of the columns that ``read`` returns."""
        return np.setdiff1d(self._roles.data, self._covariates).astype(int)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.held.shape[0], len(self._indices)

    @property
    def names(self) -> Array:
        return np.asarray(self.held.columns, object)[self._indices]

    @property
    def columns(self) -> list[Hashable]:
        return list(self.held.columns)

    def notes(self) -> list[str]:
        names = [x.name for x in self._roles.labels.values() if x.name not in self._subjects]
        labels = (
            f"The columns {names} label the rows, and are not units. To say so yourself, move "
            "them into the index, or pass a list of trials without them."
        )
        left_out = self._roles.left_out.items()
        return [labels] * bool(names) + [
            f"The column {self.columns[k]!r} was left out: {reason}." for k, reason in left_out
        ]

    def split_columns(self, indices: Array) -> ColumnSplit:
        units = type(self)(self.held, self._subjects, self._keeps_words, indices)
        # The columns that label the rows do not count towards a covariate's index.
        feature_indices = np.searchsorted(units._roles.data, indices)
        return ColumnSplit(units, units._reading(indices), feature_indices)

    def in_order(self, units: Array) -> Frame:
        return self._reading(self._indices[units])

    def _reading(self, indices: Array) -> Frame:
        """Return an adapter for the same table that reads only the columns at ``indices``."""
        adapter = copy(self)
        adapter._indices = indices
        vars(adapter).pop("_data", None)
        return adapter

    def with_subjects(self, names: tuple[str, ...]) -> Frame:
        return type(self)(self.held, names, self._keeps_words)

    def with_words(self) -> Frame:
        return type(self)(self.held, self._subjects, keeps_words=True)

    def subject_labels(self) -> Array | None:
        own = {label.name: label for label in self.row_labels() if label.name in self._subjects}
        return joined_values(list(own.values())) if len(own) == len(self._subjects) else None

    def row_labels(self) -> list[Label]:
        return self._roles.all_labels

    def _roles_of(self, table: pd.DataFrame, stated: Mapping[int, Role]) -> Roles:
        roles = give_roles(table, stated, subjects=self._subjects, keeps_words=self._keeps_words)
        if roles.unit_column is not None:
            raise long_table_error(table, roles)
        return roles

    def _as_values(self, table: pd.DataFrame) -> pd.DataFrame:
        """Turn words into numbers, unless they are states."""
        if self._keeps_words or all(dtype.kind in "biuf" for dtype in table.dtypes):
            return table
        has_text = any(is_text(column) for _, column in table.items())
        return table if has_text else with_numbers(table, in_memory)


class Pandas(Frame):
    """A pandas ``DataFrame``, whose index labels the rows too."""

    held: pd.DataFrame

    @staticmethod
    def accepts(held: object) -> bool:
        return is_frame(held)

    def _give_roles(self, stated: Mapping[int, Role]) -> Roles:
        return self._roles_of(self.held, stated)

    @cached_property
    def _data(self) -> pd.DataFrame:
        is_whole = np.array_equal(self._indices, np.arange(self.held.shape[1]))
        return self._as_values(self.held if is_whole else self.held.iloc[:, self._indices])

    def read(self, rows: slice) -> Array:
        return _values_of(self._data.iloc[rows])

    def like(self, values: Array) -> pd.DataFrame:
        in_order = np.argsort(self._indices)
        columns = self.held.columns[self._indices[in_order]]
        frame = type(self.held)(values[:, in_order], index=self.held.index, columns=columns)
        for k in np.delete(np.arange(self.held.shape[1]), self._indices).tolist():
            frame.insert(k, self.held.columns[k], self.held.iloc[:, k].array)
        return frame

    def of_units(self, units: Array) -> pd.DataFrame:
        """Return a table of the given units, with any labels of the rows moved into its index."""
        labels = list(self._roles.labels)
        frame = self.held.iloc[:, np.r_[labels, self._indices[units]].astype(int)]
        if not labels:
            return frame
        keeps_index = len(self.row_labels()) > len(labels)
        return frame.set_index(list(self.held.columns[labels]), append=keeps_index)

    def of_rows(self, rows: slice | Array) -> pd.DataFrame:
        return self.held.iloc[rows]


def _values_of(table: pd.DataFrame) -> Array:
    values: Array = table.to_numpy()
    return np.where(table.isna(), np.nan, values) if values.dtype == object else values


class Polars(Frame):
    """A Polars ``DataFrame``, which has no index. Only one with labels or words needs pandas."""

    held: pl.DataFrame

    @staticmethod
    def accepts(held: object) -> bool:
        return is_instance(held, "polars", "DataFrame")

    @cached_property
    def _table(self) -> pd.DataFrame | None:
        is_plain = all(
            dtype.is_numeric() or dtype.to_python() is bool for dtype in self.held.dtypes
        )
        if is_plain and {kind_of(name) for name in self.columns} <= {Kind.UNKNOWN}:
            return None
        return require("pandas", "io").DataFrame({x.name: x.to_numpy() for x in self.held})

    def _give_roles(self, stated: Mapping[int, Role]) -> Roles:
        if self._table is None and Role.SUBJECT not in stated.values():
            return Roles(data=list(range(len(self.columns))))
        table = self.held.to_pandas() if self._table is None else self._table
        roles = self._roles_of(table, stated)
        roles.index = []
        return roles

    @cached_property
    def _data(self) -> pd.DataFrame | None:
        return None if self._table is None else self._as_values(self._table.iloc[:, self._indices])

    def read(self, rows: slice) -> Array:
        if self._data is None:
            return self.held[rows].select(self.names).to_numpy()
        return _values_of(self._data.iloc[rows])

    def like(self, values: Array) -> pl.DataFrame:
        new_columns = type(self.held)(values, schema=list(self.names), orient="row")
        return self.held.with_columns(new_columns.get_columns())

    def of_units(self, units: Array) -> pl.DataFrame:
        """Return a table of the columns that label the rows, followed by the given units."""
        return self.held.select(
            self.held.columns[k] for k in (*self._roles.labels, *self._indices[units])
        )
