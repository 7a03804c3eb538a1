"""The labelled arrays of xarray, pynapple, Neo and Elephant."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from kiest.data.rasters.containers.arrays import Sparse
from kiest.data.rasters.containers.base import RasterAdapter
from kiest.data.rasters.containers.frames import index_labels
from kiest.data.rasters.row_labels import STEP, TRIAL, Labels, plain
from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array


class Xarray(RasterAdapter):
    """A ``DataArray``. Axes with names such as "trial" and "time" may come in any order."""

    def __init__(self, held: Any, trial_axis: Any = None) -> None:
        trial = [axis for axis in held.dims if TRIAL.fullmatch(plain(axis))]
        levels = {axis: getattr(held.indexes.get(axis), "names", [axis]) for axis in held.dims}
        time = [a for a in held.dims if any(STEP.fullmatch(plain(n)) for n in (a, *levels[a]))]
        if held.ndim == 2 and trial and time:
            raise ValueError(f"The axes {held.dims} have none for the units: use expand_dims.")
        rest = [axis for axis in held.dims if axis not in (*trial, *time)]
        leading = trial or rest[: held.ndim - 2]
        super().__init__(held.transpose(*leading, *time, ...))
        self._trial_axis = trial_axis

    @staticmethod
    def takes(held: Any) -> bool:
        return is_instance(held, "xarray", "DataArray")

    @property
    def names(self) -> Array | None:
        index = self.held.indexes.get(self.held.dims[-1])
        return None if index is None else np.asarray(index, object)

    def read(self, rows: slice) -> Array:
        return self.held[rows].to_numpy()

    def like(self, values: Array) -> Any:
        return self.held.copy(data=values)

    def row_labels(self) -> list[Labels]:
        axis = self.held.dims[0]
        index = self.held.indexes.get(axis)
        labels = [] if index is None else index_labels(index)
        return labels + [
            Labels.of(coordinate.values, name)
            for name, coordinate in self.held.coords.items()
            if coordinate.dims == (axis,)
            and name not in self.held.xindexes
            and (TRIAL.fullmatch(plain(name)) or STEP.fullmatch(plain(name)))
        ]

    def trials(self) -> Sequence[RasterAdapter]:
        return [Xarray(trial, self.held.dims[0]) for trial in self.held]

    def stack(self, trials: list[Any]) -> Any:
        return sys.modules["xarray"].concat(trials, self._trial_axis)


class Pynapple(RasterAdapter):
    """A ``TsdFrame``, in which each epoch of the time support is a trial."""

    @staticmethod
    def takes(held: Any) -> bool:
        return is_instance(held, "pynapple", "TsdFrame")

    @property
    def names(self) -> Array:
        return np.asarray(self.held.columns, object)

    def read(self, rows: slice) -> Array:
        return np.asarray(self.held.values[rows])

    def like(self, values: Array) -> Any:
        return self._built(slice(None), values, self.held.columns)

    def row_labels(self) -> list[Labels]:
        times, starts = self.held.t, self.held.time_support.start
        # The default support starts at the first row, and says nothing about the recording.
        if len(starts) == 1 and starts[0] == times[0]:
            return [Labels.of(times)]
        epochs = starts[np.searchsorted(starts, times, side="right") - 1]
        return [Labels.of(times), Labels.of(epochs, names_trials=True)]

    def of_rows(self, rows: slice | Array) -> Any:
        return self._built(rows, self.held.values[rows], self.held.columns)

    def of_units(self, units: Array) -> Any:
        return self._built(slice(None), self.held.values[:, units], self.held.columns[units])

    def _built(self, rows: Any, values: Array, columns: Any) -> Any:
        support = self.held.time_support
        return type(self.held)(self.held.t[rows], values, time_support=support, columns=columns)


class NeoSignal(RasterAdapter):
    """An ``AnalogSignal`` or an ``IrregularlySampledSignal``, with a channel for each unit."""

    @staticmethod
    def takes(held: Any) -> bool:
        kinds = "AnalogSignal", "IrregularlySampledSignal"
        return any(is_instance(held, "neo", kind) for kind in kinds)

    @property
    def names(self) -> Array | None:
        names = self.held.array_annotations.get("channel_names")
        return None if names is None else names.astype(object)

    def read(self, rows: slice) -> Array:
        return self.held.magnitude[rows]

    def like(self, values: Array) -> Any:
        signal = self.held.duplicate_with_new_data(values)
        signal.array_annotate(**self.held.array_annotations)
        return signal

    def row_labels(self) -> list[Labels]:
        return [Labels.of(self.held.times.rescale("s").magnitude)]


class ElephantBins(Sparse):
    """A ``BinnedSpikeTrain``, which keeps its units in rows."""

    def __init__(self, held: Any) -> None:
        super().__init__(held.sparse_matrix.T)

    @staticmethod
    def takes(held: Any) -> bool:
        return is_instance(held, "elephant.conversion", "BinnedSpikeTrain")
