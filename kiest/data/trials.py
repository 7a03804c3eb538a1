"""Validated rasters, which are the only form of the data that the estimators see."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kiest.data.bits import UNWEIGHTED, Bits
from kiest.data.checksum import checksum
from kiest.data.series import Series
from kiest.runtime.types import Array

# The value that stands for a silent entry, and the value that stands for an active one.
Levels = tuple[float, float]

# A mean this close to ±1 is that of a constant spin, apart from rounding in sums of weights.
_CONSTANT_TOLERANCE = 1e-11


@dataclass(frozen=True, kw_only=True)
class Trials(Series):
    """A series of binary units.

    Attributes
    ----------
    states
        The spins, with one row for each step of each trial.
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
    checked
        Whether an estimator has already looked for mistakes in these data, or in their source.
    """

    states: Bits
    levels: Levels | None = None
    missing: Bits | None = None
    updates: Bits | None = None
    last_updates: Array | None = None
    dwell: Array | None = None
    checked: bool = False

    @property
    def n_spins(self) -> int:
        return self.states.n_columns

    @property
    def has_gaps(self) -> bool:
        return self.missing is not None

    def _describe_values(self) -> list[str]:
        n_observed = self.n_observed().sum()
        missing = f"{1 - n_observed / (self.rows.total_weight * self.n_spins):.2%} missing"
        return [f"{self.n_active.sum() / max(n_observed, 1):.2%} active"] + [
            missing
        ] * self.has_gaps

    @property
    def duration(self) -> float:
        """The weighted number of transitions or, in continuous time, the weighted time observed."""
        if self.weights is not None:
            row_durations = self.rows.has_next()[:-1] if self.dwell is None else self.dwell
            return float(self.weights[:-1] @ row_durations)
        return self.rows.n_transitions if self.dwell is None else float(self.dwell.sum())

    def digest(self) -> int:
        """Return a checksum, which tells whether other data are the same as these."""
        arrays = [self.rows.bounds]
        for bits in (self.states, self.missing, self.updates):
            if bits is not None:
                arrays.append(bits.packed)
        for values in (self.dwell, self.weights, self.rows.covariate_values):
            if values is not None:
                arrays.append(values)
        if self.rows.subjects is not None:
            arrays.append(self.rows.subjects.of_row)
        return checksum(*arrays)

    def require_next_step(self) -> None:
        """Raise a ``ValueError`` if the data are in continuous time."""
        if self.dwell is not None:
            raise ValueError("FlipEvents have no next step: pass events.to_array(step) instead.")

    def flips(self) -> Bits:
        """Return the spins that change, within a trial, after each row but the very last."""
        changes = self.states[:-1] ^ self.states[1:]
        changes.packed[self.rows.bounds[1:-1] - 1] = 0
        return changes

    @cached_property
    def n_active(self) -> Array:
        """The weighted number of rows in which each spin is active."""
        return self.count(self.states)

    def n_rare(self) -> Array:
        return np.asarray(np.minimum(self.n_active, self.rows.total_weight - self.n_active))

    def weighted_sums(self, weights: Array) -> Array:
        return self.states.counts(weights)

    def count(self, bits: Bits) -> Array:
        """Return the weighted number of rows in which each column of ``bits`` is set."""
        return bits.counts(UNWEIGHTED if self.weights is None else self.weights)

    def n_observed(self) -> Array:
        """Return the weighted number of rows in which each spin was observed."""
        n_observed = np.full(self.n_spins, float(self.rows.total_weight))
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

    def completed(self, signs: Array) -> "Trials":
        """Return the same trials with the ±1 ``signs`` as their states, and nothing missing."""
        return replace(self, states=Bits.pack(signs > 0), missing=None)

    def of_units(self, units: Array) -> Self:
        """Return the units at the given indices. Units without names are named by those indices."""
        covariates = None if self.covariates is None else self.covariates.after(len(units))
        return replace(
            self.with_rows(covariates=covariates),
            states=self.states.columns(units),
            missing=None if self.missing is None else self.missing.columns(units).or_none(),
            updates=None if self.updates is None else self.updates.columns(units),
            names=units if self.names is None else self.names[units],
        )

    def take(self, chosen: Array) -> Self:
        return replace(
            self,
            rows=self.rows.take(chosen),
            states=self.states[chosen],
            missing=None if self.missing is None else self.missing[chosen].or_none(),
            updates=None if self.updates is None else self.updates[chosen],
        )
