"""Validated rasters, which are the only form of the data that the estimators see."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.checksum import checksum
from kiest.data.rasters.bits import UNWEIGHTED, Bits
from kiest.data.rasters.coding import Levels
from kiest.data.rasters.containers import Layout
from kiest.data.rasters.containers.frames import in_order_of
from kiest.data.rasters.covariates import Covariates, insert_covariate_names
from kiest.data.rasters.row_labels import Mark
from kiest.data.rasters.subjects import Subjects
from kiest.runtime.types import Array

Rows = TypeVar("Rows", Array, Bits)

# A mean this close to ±1 is that of a constant spin, apart from rounding in sums of weights.
_CONSTANT_TOLERANCE = 1e-11
_MAX_UNITS_LISTED = 20


@dataclass(frozen=True)
class Trials:
    """Trials laid end to end, with no transition across their boundaries.

    The rows are divided in three ways, each finer than the last. A *recording* is one 2-D container
    of the input. Within it, time begins again at each *origin*. A *trial* starts at each origin,
    and also after each hole in time, such as dropped rows leave.

    Attributes
    ----------
    states
        The spins, with one row for each step of each trial.
    bounds
        The first row of each trial, then the number of rows.
    layout
        Whether the user passed one recording, a 3-D stack of them, or a list.
    recording_bounds
        The first row of each recording, then the number of rows.
    names
        The units' names, if they have any.
    levels
        The values that stood for a silent and an active entry, if the input showed them.
    missing
        The entries that were not observed. Their bits in ``states`` are clear.
    updates
        ``[t, i]`` is set if spin i was redrawn between rows t and t + 1.
    last_updates
        The packed updates after the very last row, which lead into a later chunk if one comes.
    dwell
        In continuous time, how long each row but the last was held.
    restarts
        The rows at which time begins again within a recording.
    order
        If the input was not in order of time, the row of the input that each row here came from.
    shuffled
        Whether the labels of the input's rows were in no systematic order.
    ends
        The marks of the first and the last row, if the rows are labelled.
    covariates
        The columns that are real-valued inputs.
    weights
        The sample weight of each row, and of the transition from it.
    checked
        Whether an estimator has already looked for mistakes in these data, or in their source.
    bin_width
        The seconds from one row to the next, if the container stated them.
    labels
        What the user called each row of one recording, in the order of the input, or else each of
        several recordings. There is one array for each kind of label.
    subjects
        Whose each row is, if the estimator asked.
    cut_from
        If the recordings are stretches that were cut from trials, the number of each one's trial.
    """

    states: Bits
    bounds: Array
    layout: Layout
    recording_bounds: Array
    names: Array | None = None
    levels: Levels | None = None
    missing: Bits | None = None
    updates: Bits | None = None
    last_updates: Array | None = None
    dwell: Array | None = None
    restarts: Array | None = None
    order: Array | None = None
    shuffled: bool = False
    ends: tuple[tuple[Mark, ...], tuple[Mark, ...]] = ((), ())
    covariates: Covariates | None = None
    weights: Array | None = None
    checked: bool = False
    bin_width: float | None = None
    labels: tuple[Array, ...] = ()
    subjects: Subjects | None = None
    cut_from: Array | None = None

    @property
    def n_rows(self) -> int:
        return len(self.states)

    @property
    def n_spins(self) -> int:
        return self.states.n_columns

    @property
    def n_trials(self) -> int:
        return len(self.bounds) - 1

    @property
    def n_recordings(self) -> int:
        return len(self.recording_bounds) - 1

    @property
    def lengths(self) -> Array:
        """The number of rows in each trial."""
        return np.diff(self.bounds)

    @property
    def n_transitions(self) -> int:
        return self.n_rows - self.n_trials

    @property
    def duration(self) -> float:
        """The weighted number of transitions or, in continuous time, the weighted time observed."""
        if self.weights is not None:
            row_durations = self.has_next()[:-1] if self.dwell is None else self.dwell
            return float(self.weights[:-1] @ row_durations)
        return self.n_transitions if self.dwell is None else float(self.dwell.sum())

    @property
    def total_weight(self) -> float:
        """The weighted number of rows."""
        return self.n_rows if self.weights is None else float(self.weights.sum())

    @property
    def covariate_values(self) -> Array | None:
        """The values of the covariates, if there are any."""
        return None if self.covariates is None else self.covariates.values

    @property
    def features(self) -> tuple[Array | None, int]:
        """The names and the number of the units and covariates together."""
        if self.covariates is None:
            return self.names, self.n_spins
        n_features = self.n_spins + len(self.covariates.indices)
        if self.names is None:
            return None, n_features
        names = insert_covariate_names(self.names, self.covariates.names, self.covariates.indices)
        return names, n_features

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
            bounds: Array = self.recording_bounds[is_new_trial]
            return bounds
        return self.origins if self.n_recordings == 1 else self.recording_bounds

    def digest(self) -> int:
        """Return a checksum, which tells whether other data are the same as these."""
        arrays = [self.bounds]
        for bits in (self.states, self.missing, self.updates):
            if bits is not None:
                arrays.append(bits.packed)
        for values in (self.dwell, self.weights, self.covariate_values):
            if values is not None:
                arrays.append(values)
        if self.subjects is not None:
            arrays.append(self.subjects.of_row)
        return checksum(*arrays)

    def require_next_step(self) -> None:
        """Raise a ``ValueError`` if the data are in continuous time."""
        if self.dwell is not None:
            raise ValueError("FlipEvents have no next step: pass events.to_array(step) instead.")

    def positions(self) -> Array:
        """Return each row's step number within its trial."""
        trial_starts: Array = np.repeat(self.bounds[:-1], self.lengths)
        steps: Array = np.arange(self.n_rows) - trial_starts
        return steps

    def has_next(self) -> Array:
        """Flag the rows that are followed by another of the same trial."""
        flags = np.ones(self.n_rows, bool)
        flags[self.bounds[1:] - 1] = False
        return flags

    def flips(self) -> Bits:
        """Return the spins that change, within a trial, after each row but the very last."""
        changes = self.states[:-1] ^ self.states[1:]
        changes.packed[self.bounds[1:-1] - 1] = 0
        return changes

    @cached_property
    def n_active(self) -> Array:
        """The weighted number of rows in which each spin is active."""
        return self.count(self.states)

    def count(self, bits: Bits) -> Array:
        """Return the weighted number of rows in which each column of ``bits`` is set."""
        return bits.counts(UNWEIGHTED if self.weights is None else self.weights)

    def n_observed(self) -> Array:
        """Return the weighted number of rows in which each spin was observed."""
        n_observed = np.full(self.n_spins, float(self.total_weight))
        if self.missing is not None:
            n_observed -= self.count(self.missing)
        return n_observed

    def mean(self) -> Array:
        """Return each spin's ±1 mean over the rows in which it was observed, or 0 if none."""
        n_observed = self.n_observed()
        mean = (2 * self.n_active - n_observed) / np.where(n_observed > 0, n_observed, np.inf)
        is_constant = np.abs(mean) > 1 - _CONSTANT_TOLERANCE
        rounded_mean: Array = np.where(is_constant, np.sign(mean), mean)
        return rounded_mean

    def weighted(self, sample_weight: ArrayLike | None) -> "Trials":
        """Return the same trials with sample weights, unless all of those are 1."""
        if sample_weight is None:
            return self
        weights = self.row_weights(sample_weight)
        if (weights == 1).all():
            return self
        return replace(self, weights=weights)

    def with_trials_as_subjects(self) -> "Trials":
        """Make a subject of each trial as the user gave it."""
        return replace(self, subjects=Subjects.of_trials(self.states, self.given_bounds))

    def completed(self, signs: Array) -> "Trials":
        """Return the same trials with the ±1 ``signs`` as their states, and nothing missing."""
        return replace(self, states=Bits.pack(signs > 0), missing=None)

    def window(self, start: int, stop: int) -> "Trials":
        """Return the steps from ``start`` to ``stop`` after each origin."""
        pieces = [
            np.arange(origin + start, min(origin + stop, next_origin))
            for origin, next_origin in pairwise(self.origins)
        ]
        return self.of_rows(pieces)

    def of_units(self, units: Array) -> "Trials":
        """Return the units at the given indices. Units without names are named by those indices."""
        return replace(
            self,
            states=self.states.columns(units),
            missing=None if self.missing is None else self.missing.columns(units).or_none(),
            updates=None if self.updates is None else self.updates.columns(units),
            names=units if self.names is None else self.names[units],
            covariates=None if self.covariates is None else self.covariates.after(len(units)),
        )

    def of_rows(self, pieces: list[Array]) -> "Trials":
        """Return one recording for each of the ``pieces``, which are runs of row indices."""
        rows = np.concatenate(pieces)
        recording_bounds = np.cumsum([0, *map(len, pieces)])
        trial_of_row = np.searchsorted(self.bounds, rows, side="right")
        trial_starts = np.flatnonzero(np.diff(trial_of_row)) + 1
        return replace(
            self,
            states=self.states[rows],
            bounds=np.union1d(trial_starts, recording_bounds),
            layout="recording" if len(pieces) == 1 else "list",
            recording_bounds=recording_bounds,
            missing=None if self.missing is None else self.missing[rows].or_none(),
            updates=None if self.updates is None else self.updates[rows],
            restarts=np.flatnonzero(np.isin(rows, self.origins)),
            order=None,
            labels=(),
            cut_from=None,
            covariates=None if self.covariates is None else self.covariates[rows],
            weights=None if self.weights is None else self.weights[rows],
            subjects=None if self.subjects is None else self.subjects[rows],
        )

    def shaped_like_input(self, rows: Array) -> Array | list[Array]:
        """Arrange results of shape ``(n_rows, ...)`` in the order and the layout of the input."""
        rows = self.in_input_order(rows)
        if self.layout == "recording":
            return rows
        if self.layout == "stacked":
            n_steps = self.recording_bounds[1]
            return rows.reshape(self.n_recordings, n_steps, *rows.shape[1:])
        return np.split(rows, self.recording_bounds[1:-1])

    def in_input_order(self, rows: Rows) -> Rows:
        """Put one result for each row back in the order of the input."""
        return rows if self.order is None else rows[np.argsort(self.order)]

    def per_row(self, values: Array, name: str) -> Array:
        """Return a value for each row, from the user's argument ``name``.

        ``values`` has an entry for each index along the input's first axis, which is a row or a
        recording, or else an entry for each origin.
        """
        if self.layout == "recording":
            if values.shape == (self.n_rows,):
                return values if self.order is None else values[self.order]
            expected = f"{self.n_rows} values, one for each step"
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
            return np.ones(self.n_rows) if self.weights is None else self.weights
        weights = np.array(in_order_of(sample_weight, self.labels, "sample_weight"), float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError("sample_weight needs finite weights of at least 0.")
        return self.per_row(weights, "sample_weight")

    def locate(self, row: int, column: int | None = None) -> str:
        """Describe where a row or an entry was in the user's input, for a message."""
        input_row = row if self.order is None else int(self.order[row])
        recording = int(np.searchsorted(self.recording_bounds, input_row, side="right")) - 1
        location = f"row {input_row - self.recording_bounds[recording]}"
        if self.layout != "recording":
            location = f"trial {recording}, {location}"
        if column is not None:
            location += f", column {self.describe([column])}"
        return location

    def describe(self, units: Iterable[int] | Array) -> str:
        """List units for a message: by name, or by column if they have no names."""
        if self.names is None:
            labels = [str(unit) for unit in units]
        else:
            labels = [repr(str(self.names[unit])) for unit in units]
        listed = ", ".join(labels[:_MAX_UNITS_LISTED])
        if len(labels) > _MAX_UNITS_LISTED:
            listed += f" and {len(labels) - _MAX_UNITS_LISTED} more"
        return listed
