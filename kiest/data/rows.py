"""What is known of the rows of a series, whatever its values are."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.bits import Bits
from kiest.data.covariates import Covariates
from kiest.data.joins import in_order_of
from kiest.data.subjects import Subjects
from kiest.runtime.types import Array

# How the user held the data: as one 2-D recording, as a 3-D stack of them, or as a list of them.
Layout = Literal["recording", "stacked", "list"]
Values = TypeVar("Values", Array, Bits)


class Mark(NamedTuple):
    """A row's label, and the clock's tick: 0 for the name of a trial, NaN if it is not known."""

    label: str | float
    tick: float


def mostly_repeats(values: Array) -> bool:
    """Test for labels that stay the same from most rows to the next."""
    n_changes = int(np.count_nonzero(values[1:] != values[:-1]))
    return 2 * n_changes < len(values) - 1


@dataclass(frozen=True)
class Rows:
    """Trials laid end to end, with no transition across their boundaries.

    The rows are divided in three ways, each finer than the last. A *recording* is one 2-D container
    of the input. Within it, time begins again at each *origin*. A *trial* starts at each origin,
    and also after each hole in time, such as dropped rows leave.

    Attributes
    ----------
    bounds, recording_bounds
        The first row of each trial or of each recording, then the number of rows.
    layout
        Whether the user passed one recording, a 3-D stack of them, or a list.
    restarts
        The rows at which time begins again within a recording.
    order
        If the input was not in order of time, the row of the input that each row here came from.
    ends
        The marks of the first and the last row, if the rows are labelled.
    bin_width
        The seconds from one row to the next, if the container stated them.
    labels
        What the user called each row of one recording, in the order of the input, or else each of
        several recordings. There is one array for each kind of label.
    cut_from
        If the recordings are stretches that were cut from trials, the number of each one's trial.
    subjects
        Whose each row is, if the estimator asked.
    weights
        The sample weight of each row, and of the transition from it.
    covariates
        The columns that are real-valued inputs.
    """

    bounds: Array
    recording_bounds: Array
    layout: Layout
    restarts: Array | None = None
    order: Array | None = None
    ends: tuple[tuple[Mark, ...], tuple[Mark, ...]] = ((), ())
    bin_width: float | None = None
    labels: tuple[Array, ...] = ()
    cut_from: Array | None = None
    subjects: Subjects | None = None
    weights: Array | None = None
    covariates: Covariates | None = None

    def __len__(self) -> int:
        return int(self.bounds[-1])

    @property
    def n_trials(self) -> int:
        return len(self.bounds) - 1

    @property
    def n_recordings(self) -> int:
        return len(self.recording_bounds) - 1

    @property
    def n_transitions(self) -> int:
        return len(self) - self.n_trials

    @property
    def lengths(self) -> Array:
        """The number of rows in each trial."""
        return np.diff(self.bounds)

    @property
    def total_weight(self) -> float:
        """The weighted number of rows."""
        return len(self) if self.weights is None else float(self.weights.sum())

    @property
    def covariate_values(self) -> Array | None:
        return None if self.covariates is None else self.covariates.values

    @property
    def origins(self) -> Array:
        """The rows at which time begins, then the number of rows: ``bounds`` without the holes."""
        if self.restarts is None:
            return self.recording_bounds
        return np.union1d(self.recording_bounds, self.restarts)

    @property
    def given_bounds(self) -> Array:
        """The bounds of the trials as the user gave them: the recordings, or else the origins."""
        if self.cut_from is not None:
            is_new_trial = np.r_[True, np.diff(self.cut_from) != 0, True]
            return np.asarray(self.recording_bounds[is_new_trial])
        return self.origins if self.n_recordings == 1 else self.recording_bounds

    def positions(self) -> Array:
        """Return each row's step number within its trial."""
        return np.asarray(np.arange(len(self)) - np.repeat(self.bounds[:-1], self.lengths))

    def has_next(self) -> Array:
        """Flag the rows that are followed by another of the same trial."""
        flags = np.ones(len(self), bool)
        flags[self.bounds[1:] - 1] = False
        return flags

    def take(self, chosen: Array) -> "Rows":
        """Return the rows at some indices. No transition joins two that were not neighbours."""
        is_cut = np.diff(chosen) != 1
        starts_recording = is_cut | np.isin(chosen[1:], self.recording_bounds)
        recording_bounds = np.flatnonzero(np.r_[True, starts_recording, True])
        return Rows(
            bounds=np.union1d(np.flatnonzero(np.isin(chosen, self.bounds)), recording_bounds),
            recording_bounds=recording_bounds,
            layout="list" if starts_recording.any() else "recording",
            restarts=np.flatnonzero(np.isin(chosen, self.origins)),
            bin_width=self.bin_width,
            subjects=None if self.subjects is None else self.subjects[chosen],
            weights=None if self.weights is None else self.weights[chosen],
            covariates=None if self.covariates is None else self.covariates[chosen],
        )

    def window(self, start: int, stop: int) -> Array:
        """Return the indices of the steps from ``start`` to ``stop`` after each origin."""
        ends = pairwise(self.origins)
        return np.concatenate([np.arange(a + start, min(a + stop, b)) for a, b in ends])

    def origin_of_rows(self) -> Array:
        """Return for each row the last of ``origins`` at or before it."""
        return np.repeat(self.origins[:-1], np.diff(self.origins))

    def in_time_order(self, values: Values) -> Values:
        """Put one value for each row of the input in the order of these rows."""
        return values if self.order is None else values[self.order]

    def in_input_order(self, values: Values) -> Values:
        """Put one result for each row back in the order of the input."""
        return values if self.order is None else values[np.argsort(self.order)]

    def shaped_like_input(self, values: Array) -> Array | list[Array]:
        """Arrange results of shape ``(n_rows, ...)`` in the order and the layout of the input."""
        values = self.in_input_order(values)
        if self.layout == "recording":
            return values
        if self.layout == "stacked":
            return values.reshape(self.n_recordings, self.recording_bounds[1], *values.shape[1:])
        return np.split(values, self.recording_bounds[1:-1])

    def per_row(self, values: Array, name: str) -> Array:
        """Return a value for each row, from the user's argument ``name``.

        ``values`` has an entry for each index along the input's first axis, which is a row or a
        recording, or else an entry for each origin.
        """
        if self.layout == "recording":
            if values.shape == (len(self),):
                return self.in_time_order(values)
            expected = f"{len(self)} values, one for each step"
        else:
            if values.shape == (self.n_recordings,):
                return np.repeat(values, np.diff(self.recording_bounds))
            expected = f"{self.n_recordings} values, one for each trial"
        origins = self.origins
        if values.shape == (len(origins) - 1,):
            return np.repeat(values, np.diff(origins))
        raise ValueError(f"{name} needs {expected}; got an array of shape {values.shape}.")

    def row_weights(self, sample_weight: ArrayLike | None = None) -> Array:
        """Return a weight for each row: from ``sample_weight`` if given, or else the data's own."""
        if sample_weight is None:
            return np.ones(len(self)) if self.weights is None else self.weights
        weights = np.array(in_order_of(sample_weight, self.labels, "sample_weight"), float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError("sample_weight needs finite weights of at least 0.")
        return self.per_row(weights, "sample_weight")

    def cut_at(self, cuts: Array) -> "Rows":
        """Return the same rows, with a new trial at each of some rows."""
        return replace(self, bounds=np.union1d(self.bounds, cuts))

    def locate(self, row: int) -> str:
        """Describe where a row was in the user's input, for a message."""
        input_row = row if self.order is None else int(self.order[row])
        recording = int(np.searchsorted(self.recording_bounds, input_row, side="right")) - 1
        location = f"row {input_row - self.recording_bounds[recording]}"
        return location if self.layout == "recording" else f"trial {recording}, {location}"
