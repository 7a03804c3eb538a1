"""Validated data: what comes through the door, and all that the estimators see."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.checksum import checksum
from kiest.data.rasters.bits import UNWEIGHTED, Bits
from kiest.data.rasters.coding import Levels
from kiest.data.rasters.containers import Layout
from kiest.data.rasters.covariates import Covariates, insert_covariate_names
from kiest.data.rasters.row_labels import Mark
from kiest.runtime.types import Array

_ROUNDING = 1e-11  # Of sums of weights.


@dataclass(frozen=True)
class Trials:
    """Trials laid end to end, with no transition across their boundaries.

    Attributes
    ----------
    states
        One row for each step of each trial.
    bounds
        The first row of each trial, then the number of rows.
    layout, recording_bounds
        How the user held the data, and the first row of each recording in it. A recording may
        hold several trials, where its index jumps.
    names
        The units' names, if they have any.
    levels
        The values that stood for a silent and an active entry, if the input showed them.
    missing
        The entries that were not observed; their bits in ``states`` are clear.
    updates
        ``[t, i]`` is set if spin i was redrawn between rows t and t + 1.
    last_updates
        The packed updates after the very last row, which lead into a later chunk if one comes.
    dwell
        In continuous time, how long each row but the last was held.
    restarts
        The first rows of the trials within a recording at which time begins again.
    order, shuffled
        If the input was not in order of time, the row of it that each row here came from; and
        whether its labels were in no order at all.
    ends
        The marks of the first and the last row, where rows are labelled.
    covariates
        The columns that are real-valued inputs.
    weights
        For a fit, the weight of each row, and of the transition from it.
    checked
        Whether an estimator has already looked for mistakes in these data, or in their source.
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
    ends: tuple[tuple[Mark, ...], tuple[Mark, ...]] = (), ()
    covariates: Covariates | None = None
    weights: Array | None = None
    checked: bool = False
    bin_width: float | None = None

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
    def lengths(self) -> Array:
        return np.diff(self.bounds)

    @property
    def n_transitions(self) -> int:
        return self.n_rows - self.n_trials

    @property
    def duration(self) -> float:
        """The weighted number of transitions, or time observed."""
        if self.weights is not None:
            held = self.has_next()[:-1] if self.dwell is None else self.dwell
            return float(self.weights[:-1] @ held)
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
        """The names and the number of all the columns, covariates too."""
        if self.covariates is None:
            return self.names, self.n_spins
        inputs, indices = self.covariates.names, self.covariates.indices
        names = None if self.names is None else insert_covariate_names(self.names, inputs, indices)
        return names, self.n_spins + len(indices)

    @property
    def origins(self) -> Array:
        """The rows at which time begins, then the number of rows: ``bounds`` without the holes."""
        return (
            self.recording_bounds
            if self.restarts is None
            else np.union1d(self.recording_bounds, self.restarts)
        )

    def digest(self) -> int:
        """Return a checksum, by which to tell whether other data are these."""
        bits = (b.packed for b in (self.states, self.missing, self.updates) if b is not None)
        numbers = self.dwell, self.weights, self.covariate_values
        return checksum(self.bounds, *bits, *(x for x in numbers if x is not None))

    def require_next_step(self) -> None:
        """Refuse continuous time."""
        if self.dwell is not None:
            raise ValueError("FlipEvents have no next step: pass events.to_array(step) instead.")

    def positions(self) -> Array:
        """Return each row's step number within its trial."""
        return np.arange(self.n_rows) - np.repeat(self.bounds[:-1], self.lengths)

    def has_next(self) -> Array:
        """Flag the rows that are followed by another of the same trial."""
        flags = np.ones(self.n_rows, bool)
        flags[self.bounds[1:] - 1] = False
        return flags

    def flips(self) -> Bits:
        """Return the spins that change after each row but the last."""
        changes = self.states[:-1] ^ self.states[1:]
        changes.packed[self.bounds[1:-1] - 1] = 0
        return changes

    @cached_property
    def n_active(self) -> Array:
        return self.count(self.states)

    def count(self, bits: Bits) -> Array:
        """Return the weighted number of rows in which each column is set."""
        return bits.counts(UNWEIGHTED if self.weights is None else self.weights)

    def n_observed(self) -> Array:
        """Return the number of rows in which each unit was observed."""
        n_missing = 0 if self.missing is None else self.count(self.missing)
        return np.full(self.n_spins, float(self.total_weight)) - n_missing

    def mean(self) -> Array:
        """Return each spin's mean over the rows in which it was observed."""
        n_observed = self.n_observed()
        mean = (2 * self.n_active - n_observed) / np.where(n_observed > 0, n_observed, np.inf)
        return np.where(np.abs(mean) > 1 - _ROUNDING, np.sign(mean), mean)

    def weighted(self, sample_weight: Any) -> "Trials":
        """Return the same trials with weights for a fit, unless all of those are 1."""
        if sample_weight is None or ((weights := self.row_weights(sample_weight)) == 1).all():
            return self
        return replace(self, weights=weights)

    def completed(self, signs: Array) -> "Trials":
        """Return the same trials with new ±1 states and nothing missing."""
        return replace(self, states=Bits.pack(signs > 0), missing=None)

    def window(self, start: int, stop: int) -> "Trials":
        """Return the steps from ``start`` to ``stop`` after each origin."""
        edges = pairwise(self.origins)
        return self.of_rows(
            [np.arange(first + start, min(first + stop, end)) for first, end in edges]
        )

    def of_units(self, units: Array) -> "Trials":
        """Return some of the units; those without names are named by their columns."""
        return replace(
            self,
            states=self.states.columns(units),
            missing=None if self.missing is None else self.missing.columns(units).or_none(),
            updates=None if self.updates is None else self.updates.columns(units),
            names=units if self.names is None else self.names[units],
            covariates=self.covariates and self.covariates.after(len(units)),
        )

    def of_rows(self, pieces: list[Array]) -> "Trials":
        """Return stretches of consecutive rows, each as a recording."""
        rows, recording_bounds = np.concatenate(pieces), np.cumsum([0, *map(len, pieces)])
        trial = np.searchsorted(self.bounds, rows, side="right")
        return replace(
            self,
            states=self.states[rows],
            bounds=np.union1d(np.flatnonzero(np.diff(trial)) + 1, recording_bounds),
            layout="recording" if len(pieces) == 1 else "list",
            recording_bounds=recording_bounds,
            missing=None if self.missing is None else self.missing[rows].or_none(),
            updates=None if self.updates is None else self.updates[rows],
            restarts=np.flatnonzero(np.isin(rows, self.origins)),
            order=None,
            covariates=self.covariates and self.covariates[rows],
            weights=None if self.weights is None else self.weights[rows],
        )

    def shaped_like_input(self, rows: Array) -> Any:
        """Arrange one result for each row in the way that the input was arranged."""
        rows = self.in_input_order(rows)
        if self.layout == "recording":
            return rows
        if self.layout == "stacked":
            return rows.reshape(
                len(self.recording_bounds) - 1, self.recording_bounds[1], rows.shape[1]
            )
        return np.split(rows, self.recording_bounds[1:-1])

    def in_input_order(self, rows: Any) -> Any:
        """Put one result for each row back in the order of the input."""
        return rows if self.order is None else rows[np.argsort(self.order)]

    def per_row(self, values: Array, name: str) -> Array:
        """Spread values along the input's first axis, or one for each trial, over the rows."""
        if self.layout == "recording" and values.shape == (self.n_rows,):
            return values if self.order is None else values[self.order]
        for edges in [self.recording_bounds] * (self.layout != "recording") + [self.origins]:
            if values.shape == (len(edges) - 1,):
                return np.repeat(values, np.diff(edges))
        n, each = (
            (self.n_rows, "step")
            if self.layout == "recording"
            else (len(self.recording_bounds) - 1, "trial")
        )
        raise ValueError(
            f"{name} needs {n} values, one for each {each}; got an array of shape {values.shape}."
        )

    def row_weights(self, sample_weight: ArrayLike | None = None) -> Array:
        """Return a weight for each row."""
        if sample_weight is None:
            return np.ones(self.n_rows) if self.weights is None else self.weights
        weights = np.array(sample_weight, float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError("sample_weight needs finite weights of at least 0.")
        return self.per_row(weights, "sample_weight")

    def locate(self, row: int, column: int | None = None) -> str:
        """Describe the position of a row, or of an entry, in the user's terms."""
        row = row if self.order is None else int(self.order[row])
        item = int(np.searchsorted(self.recording_bounds, row, side="right")) - 1
        trial = "" if self.layout == "recording" else f"trial {item}, "
        unit = "" if column is None else f", column {self.describe([column])}"
        return f"{trial}row {row - self.recording_bounds[item]}{unit}"

    def describe(self, units: Any) -> str:
        """List units by name, or by column where they have no names."""
        labels = [
            str(unit) if self.names is None else repr(str(self.names[unit])) for unit in units
        ]
        rest = f" and {len(labels) - 20} more" if len(labels) > 20 else ""
        return ", ".join(labels[:20]) + rest
