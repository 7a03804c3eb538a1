"""Adapters for the labelled arrays of xarray, pynapple, Neo and Elephant."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array
from kiest.validation.containers.arrays import Sparse
from kiest.validation.containers.base import RasterAdapter
from kiest.validation.labels import Label
from kiest.validation.names import CLOCKS, Kind, kind_of

if TYPE_CHECKING:
    import neo
    import pandas as pd
    import pynapple as nap
    import xarray as xr
    from elephant.conversion import BinnedSpikeTrain

_TIMES = CLOCKS | {Kind.TIMELIKE}


def _is_time_axis(array: xr.DataArray, axis: Hashable) -> bool:
    """Test whether an axis, or a level of its index if it is stacked, is named like a time."""
    level_names = getattr(array.indexes.get(axis), "names", [])
    return any(kind_of(name) in _TIMES for name in (axis, *level_names))


class Xarray(RasterAdapter):
    """A ``DataArray``. Axes with names such as "trial" and "time" may come in any order.

    If the array is one trial of a 3-D array, ``trial_axis`` names the axis that it was taken from.
    """

    held: xr.DataArray

    def __init__(self, held: xr.DataArray, trial_axis: Hashable = None) -> None:
        trial_axes = [axis for axis in held.dims if kind_of(axis) is Kind.TRIAL]
        time_axes = [axis for axis in held.dims if _is_time_axis(held, axis)]
        if held.ndim == 2 and trial_axes and time_axes:
            raise ValueError(
                f"The axes {held.dims} are trials and time, so there is no axis of units. If "
                "this is a single unit, add that axis with expand_dims."
            )
        if not trial_axes:
            # In a 3-D array, the first axis that is not time is then taken for the trials.
            other_axes = [axis for axis in held.dims if axis not in time_axes]
            trial_axes = other_axes[: held.ndim - 2]
        super().__init__(held.transpose(*trial_axes, *time_axes, ...))
        self._trial_axis = trial_axis

    @staticmethod
    def accepts(held: object) -> bool:
        return is_instance(held, "xarray", "DataArray")

    @property
    def names(self) -> Array | None:
        index = self.held.indexes.get(self.held.dims[-1])
        return None if index is None else np.asarray(index, object)

    @property
    def recording_name(self) -> Hashable:
        coordinate = self.held.coords.get(self._trial_axis)
        return None if coordinate is None else cast(Hashable, coordinate.item())

    def read(self, rows: slice) -> Array:
        return self.held[rows].to_numpy()

    def like(self, values: Array) -> xr.DataArray:
        return self.held.copy(data=values)

    def row_labels(self) -> list[Label]:
        """Return the index of the rows, and their other coordinates that are named like labels."""
        row_axis = self.held.dims[0]
        index = self.held.indexes.get(row_axis)
        labels = [] if index is None else Label.of_index(index)
        for name, coordinate in self.held.coords.items():
            if coordinate.dims != (row_axis,) or name in self.held.xindexes:
                continue
            if kind_of(name) in (Kind.SUBJECT, Kind.TRIAL, *_TIMES):
                labels.append(Label(name, coordinate.values))
        return labels

    def trials(self) -> Sequence[RasterAdapter]:
        return [Xarray(trial, trial_axis=self.held.dims[0]) for trial in self.held]

    def stack(self, trials: list[xr.DataArray]) -> xr.DataArray:
        stacked: xr.DataArray = sys.modules["xarray"].concat(trials, self._trial_axis)
        return stacked


class Pynapple(RasterAdapter):
    """A ``TsdFrame``, in which each epoch of the time support is a trial."""

    held: nap.TsdFrame

    @staticmethod
    def accepts(held: object) -> bool:
        return is_instance(held, "pynapple", "TsdFrame")

    @property
    def names(self) -> Array:
        return np.asarray(self.held.columns, object)

    def read(self, rows: slice) -> Array:
        return np.asarray(self.held.values[rows])

    def like(self, values: Array) -> nap.TsdFrame:
        return self._new_frame(slice(None), values, self.held.columns)

    def row_labels(self) -> list[Label]:
        times = self.held.t
        epoch_starts = self.held.time_support.start
        # The default support starts at the first row, and says nothing about the recording.
        if len(epoch_starts) == 1 and epoch_starts[0] == times[0]:
            return [Label.of_seconds(times)]
        # An epoch is named by its start, which stays the same in every chunk of a stream.
        epoch_of_row = np.searchsorted(epoch_starts, times, side="right") - 1
        return [Label.of_seconds(times), Label("trial", epoch_starts[epoch_of_row])]

    def of_rows(self, rows: slice | Array) -> nap.TsdFrame:
        return self._new_frame(rows, self.held.values[rows], self.held.columns)

    def of_units(self, units: Array) -> nap.TsdFrame:
        return self._new_frame(slice(None), self.held.values[:, units], self.held.columns[units])

    def _new_frame(self, rows: slice | Array, values: Array, columns: pd.Index) -> nap.TsdFrame:
        """Return ``values`` at the times of the given rows, with the same time support."""
        support = self.held.time_support
        return type(self.held)(self.held.t[rows], values, time_support=support, columns=columns)


class NeoSignal(RasterAdapter):
    """An ``AnalogSignal`` or an ``IrregularlySampledSignal``, with a channel for each unit."""

    held: neo.AnalogSignal | neo.IrregularlySampledSignal

    @staticmethod
    def accepts(held: object) -> bool:
        class_names = ("AnalogSignal", "IrregularlySampledSignal")
        return any(is_instance(held, "neo", class_name) for class_name in class_names)

    @property
    def names(self) -> Array | None:
        names: Array | None = self.held.array_annotations.get("channel_names")
        return None if names is None else names.astype(object)

    def read(self, rows: slice) -> Array:
        values: Array = self.held.magnitude[rows]
        return values

    def like(self, values: Array) -> neo.AnalogSignal | neo.IrregularlySampledSignal:
        signal = self.held.duplicate_with_new_data(values)
        signal.array_annotate(**self.held.array_annotations)
        return signal

    def row_labels(self) -> list[Label]:
        return [Label.of_seconds(self.held.times.rescale("s").magnitude)]


class ElephantBins(Sparse):
    """A ``BinnedSpikeTrain``, which keeps its units in rows."""

    def __init__(self, held: BinnedSpikeTrain) -> None:
        super().__init__(held.sparse_matrix.T)
        self._bin_width = float(held.bin_size.rescale("s"))

    @property
    def bin_width(self) -> float:
        return self._bin_width

    @staticmethod
    def accepts(held: object) -> bool:
        return is_instance(held, "elephant.conversion", "BinnedSpikeTrain")
