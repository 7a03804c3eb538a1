"""A raster as the list of its spikes, for bins too fine to hold a bit for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kiest.data.checksum import checksum
from kiest.data.rasters.coding import Levels
from kiest.data.rasters.trials import Trials
from kiest.runtime.types import Array


class Weights(NamedTuple):
    """Weights that each hold from a bin on, and their sum over the predicted bins."""

    starts: Array
    values: Array
    total: float

    def at(self, bins: Array) -> Array:
        return self.values[np.searchsorted(self.starts, bins, side="right") - 1]


@dataclass(frozen=True)
class SpikeBins:
    """Trials laid end to end on one axis of bins, so far apart that none reaches into the next.

    Attributes
    ----------
    trains
        For each unit, the sorted bins in which it fired.
    spans
        For each trial, its first bin and the one after its last.
    width, names
        The seconds in a bin, and the labels of the units if they have any.
    raster
        The raster that these came from, if they did not come from spike times.
    """

    trains: Sequence[Array]
    spans: Array
    width: float
    names: Array | None
    raster: Trials | None = None
    weights: Weights | None = None

    @staticmethod
    def lay_out(lengths: Any, gap: int) -> Array:
        """Return the ``spans`` of trials of some lengths, each after ``gap`` empty bins."""
        stops = np.cumsum(np.asarray(lengths, np.int64) + gap)
        return np.column_stack([stops - lengths, stops])

    @classmethod
    def of_trials(cls, trials: Trials, width: float, gap: int) -> "SpikeBins":
        spans, columns = cls.lay_out(trials.lengths, gap), trials.states.as_sparse().tocsc()
        rows = columns.indices.astype(np.int64)
        bins = rows + gap * np.searchsorted(trials.bounds, rows, side="right")
        return cls(np.split(bins, columns.indptr[1:-1]), spans, width, trials.names, trials)

    @property
    def n_units(self) -> int:
        return len(self.trains)

    n_spins = n_units
    covariates = None

    @property
    def features(self) -> tuple[Array | None, int]:
        return self.names, self.n_units

    def weighted(self, sample_weight: Any) -> "SpikeBins":
        """Return the same spikes with weights, unless all of those are 1."""
        if sample_weight is None:
            return self
        weights = self.row_weights(sample_weight)
        return self if (weights.values == 1).all() else replace(self, weights=weights)

    def bin_weights(self) -> Weights:
        """Return the weights, which are 1 if none were given."""
        return self.weights or self.row_weights(None)

    @property
    def levels(self) -> Levels | None:
        return (0, 1) if self.raster is None else self.raster.levels

    @cached_property
    def counts(self) -> Array:
        return np.array([len(train) for train in self.trains])

    @property
    def lengths(self) -> Array:
        return self.spans[:, 1] - self.spans[:, 0]

    @cached_property
    def by_unit(self) -> tuple[Array, Array]:
        """Where each unit's bins start in a list of them all, and that list."""
        return np.r_[0, np.cumsum(self.counts)], np.concatenate(self.trains)

    @cached_property
    def in_time(self) -> tuple[Array, Array]:
        """The bin and the unit of every spike, in order of time."""
        units = np.repeat(np.arange(self.n_units), self.counts)
        keys = np.sort(self.by_unit[1] << 16 | units)
        return keys >> 16, (keys & 0xFFFF).astype(np.uint16)

    def mean(self) -> Array:
        """Return each unit's mean on the ±1 scale."""
        return 2 * self.counts / self.lengths.sum() - 1

    def is_predicted(self, bins: Array) -> Array:
        """Flag the bins that follow another of the same trial."""
        return np.searchsorted((self.spans + np.array([1, 0])).ravel(), bins, side="right") % 2 == 1

    def shaped_like_input(self, rows: Array) -> Any:
        """Arrange one result for each bin as the raster was, or as ``bin_spikes`` would."""
        if self.raster is not None:
            return self.raster.shaped_like_input(rows)
        return rows if len(self.spans) == 1 else np.split(rows, np.cumsum(self.lengths)[:-1])

    def row_weights(self, sample_weight: Any) -> Weights:
        """Return the weight of each predicted bin, from one for each trial or row of a raster."""
        if sample_weight is not None and self.raster is not None:
            values = self.raster.row_weights(sample_weight)[self.raster.has_next()]
            starts = np.concatenate([np.arange(first + 1, stop) for first, stop in self.spans])
            return Weights(starts, values, values.sum())
        values = (
            np.ones(len(self.spans)) if sample_weight is None else np.asarray(sample_weight, float)
        )
        if values.shape != (len(self.spans),) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(
                f"sample_weight needs {len(self.spans)} finite weights of at least 0, one for each "
                "observed stretch."
            )
        return Weights(self.spans[:, 0], values, values @ (self.lengths - 1))

    def digest(self) -> int:
        """Return a checksum, by which to tell whether other data are these."""
        return checksum(self.spans, *self.by_unit)
