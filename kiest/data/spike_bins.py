"""A raster as the list of its spikes, for bins that are too fine to hold a bit for each."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.checksum import checksum
from kiest.data.joins import in_order_of
from kiest.data.time_spans import is_within
from kiest.data.trials import Levels, Trials
from kiest.runtime.types import Array

UNIT_BITS = 16  # The bits that hold a spike's unit, when spikes are sorted by time.


class Weights(NamedTuple):
    """Weights that each apply from a bin in ``starts`` on, and their sum over all bins."""

    starts: Array
    values: Array
    total: float

    def at(self, bins: Array) -> Array:
        """Return the weight of each of some bins."""
        weights: Array = self.values[np.searchsorted(self.starts, bins, side="right") - 1]
        return weights


@dataclass(frozen=True)
class SpikeBins:
    """Trials laid end to end on one axis of bins, so far apart that none reaches into the next.

    Attributes
    ----------
    trains
        For each unit, the sorted bins in which it fired.
    spans
        For each trial, its first bin and the one after its last.
    width
        The seconds in a bin.
    names
        The labels of the units, if they have any.
    raster
        The raster that these came from, if they did not come from spike times.
    weights
        The weights of the bins in a score, unless all of them are 1.
    positions
        The coordinates of the units by their labels, if the recording has any.
    origins
        For spike times: each span's start in seconds, and the number of the trial that it is of.
    """

    trains: Sequence[Array]
    spans: Array
    width: float
    names: Array | None
    raster: Trials | None = None
    weights: Weights | None = None
    positions: Mapping[Hashable, Array] | None = None
    origins: tuple[Array, Array] | None = None

    @staticmethod
    def lay_out(lengths: Array, gap: int) -> Array:
        """Return the ``spans`` of trials of some lengths, each after ``gap`` empty bins."""
        stops = np.cumsum(np.asarray(lengths, np.int64) + gap)
        return np.column_stack([stops - lengths, stops])

    @classmethod
    def of_trials(cls, trials: Trials, width: float, gap: int) -> "SpikeBins":
        """List the spikes of a raster."""
        by_column = trials.states.as_sparse().tocsc()
        rows = by_column.indices.astype(np.int64)
        n_gaps_before = np.searchsorted(trials.rows.bounds, rows, side="right")
        trains = np.split(rows + gap * n_gaps_before, by_column.indptr[1:-1])
        return cls(trains, cls.lay_out(trials.rows.lengths, gap), width, trials.names, trials)

    @property
    def n_units(self) -> int:
        return len(self.trains)

    @property
    def features(self) -> tuple[Array | None, int]:
        """The names and the number of the columns, all of which are units."""
        return self.names, self.n_units

    @property
    def covariates(self) -> None:
        return None

    @property
    def levels(self) -> Levels | None:
        """The values that stand for a silent and an active bin."""
        return (0, 1) if self.raster is None else self.raster.levels

    @property
    def lengths(self) -> Array:
        """The number of bins in each trial."""
        return np.diff(self.spans)[:, 0]

    @cached_property
    def counts(self) -> Array:
        """The number of bins in which each unit fired."""
        return np.array([len(train) for train in self.trains])

    @cached_property
    def in_time(self) -> tuple[Array, Array]:
        """The bin and the unit of every spike, in order of time."""
        bins = np.concatenate(self.trains)
        units = np.repeat(np.arange(self.n_units), self.counts)
        keys = np.sort(bins << UNIT_BITS | units)
        return keys >> UNIT_BITS, (keys & (2**UNIT_BITS - 1)).astype(np.uint16)

    def mean(self) -> Array:
        """Return each unit's mean on the ±1 scale."""
        mean: Array = 2 * self.counts / self.lengths.sum() - 1
        return mean

    def varying(self) -> "SpikeBins":
        """Silence any unit that fires in every bin, since its spikes tell nothing."""
        is_always_active = self.mean() == 1
        if not is_always_active.any():
            return self
        pairs = zip(self.trains, is_always_active, strict=True)
        return replace(self, trains=[train[:0] if always else train for train, always in pairs])

    def digest(self) -> int:
        """Return a checksum, by which to tell whether other data are the same as these."""
        return checksum(self.spans, np.r_[0, np.cumsum(self.counts)], *self.trains)

    def is_predicted(self, bins: Array) -> Array:
        """Flag the bins that follow another of the same trial."""
        return is_within(bins, self.spans + np.array([1, 0]))

    def shaped_like_input(self, rows: Array) -> Array | list[Array]:
        """Arrange one result for each bin as the raster was, or as ``bin_spikes`` would."""
        if self.raster is not None:
            return self.raster.shaped_like_input(rows)
        return rows if len(self.spans) == 1 else np.split(rows, np.cumsum(self.lengths)[:-1])

    def weighted(self, sample_weight: ArrayLike | None) -> "SpikeBins":
        """Return the same spikes with a weight for each trial, or for each row of their raster."""
        if sample_weight is None:
            return self
        if self.raster is None:
            weights = self._weights_of_trials(sample_weight)
        else:
            weights = self._weights_of_rows(self.raster, sample_weight)
        return self if (weights.values == 1).all() else replace(self, weights=weights)

    def bin_weights(self) -> Weights:
        """Return the weights, which are 1 if none were given."""
        if self.weights is None:
            return self._weights_of_trials(np.ones(len(self.spans)))
        return self.weights

    def _weights_of_trials(self, sample_weight: ArrayLike) -> Weights:
        values = np.asarray(in_order_of(sample_weight, (), "sample_weight"), float)
        if values.shape != (len(self.spans),) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(
                f"sample_weight needs {len(self.spans)} finite weights of at least 0, one for each "
                "observed stretch."
            )
        return Weights(self.spans[:, 0], values, float(values @ (self.lengths - 1)))

    def _weights_of_rows(self, raster: Trials, sample_weight: ArrayLike) -> Weights:
        """Give each bin the weight of the row before it, from which it is predicted."""
        values = raster.rows.row_weights(sample_weight)[raster.rows.has_next()]
        predicted_bins = np.concatenate([np.arange(first + 1, stop) for first, stop in self.spans])
        return Weights(predicted_bins, values, values.sum())
