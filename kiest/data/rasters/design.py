"""The rows that all the spins' regressions share, with repeats merged."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kiest.data.rasters import bit_kernels
from kiest.data.rasters.bits import UNWEIGHTED, Bits
from kiest.data.rasters.trials import Trials
from kiest.runtime.types import Array


class History(NamedTuple):
    """Spins that act through the filters in ``basis``, from n_lags - 1 rows before the design's."""

    states: Bits
    basis: Array


@dataclass(frozen=True)
class Design:
    """Distinct rows of ±1 inputs.

    Attributes
    ----------
    rows
        The distinct rows.
    ids
        For each row of the data, its number among ``rows``, or -1 if it is not used.
    weights
        How often, or for how long, each distinct row was seen.
    row_weights
        The weight of each row of the data, or none if all count once.
    real, history
        Further inputs that are not binary. With them, rows are not merged.
    """

    rows: Bits
    ids: Array
    weights: Array
    row_weights: Array = field(default_factory=lambda: UNWEIGHTED)
    real: Array | None = None
    history: History | None = None

    @classmethod
    def merge(
        cls, inputs: Bits, keep: Array, weights: Array | None = None, dwell: Array | None = None
    ) -> "Design":
        """Merge the equal rows among those to ``keep``."""
        keep, row_weights = _weighted(keep, weights)
        ids = np.empty(len(keep), np.int32)
        narrow = inputs.n_columns <= 24 and 2**inputs.n_columns <= 4 * len(keep)
        rows = (_number_by_value if narrow else _number_by_hash)(inputs, keep, ids)
        held = row_weights if dwell is None else dwell if weights is None else dwell * row_weights
        totals = np.zeros(len(rows) + 1)
        bit_kernels.add_by_id(ids, held, totals)
        return cls(rows, ids, totals[1:], row_weights)

    @classmethod
    def listed(cls, inputs: Bits, keep: Array, rows: Array, weights: Array | None) -> "Design":
        """Take some ``rows`` in their order; those not to ``keep`` have no weight."""
        keep, row_weights = _weighted(keep, weights)
        ids = np.full(len(keep), -1, np.int32)
        ids[rows] = np.where(keep[rows], np.arange(len(rows)), -1)
        totals = keep.astype(float) if weights is None else row_weights
        return cls(inputs[rows], ids, totals[rows], row_weights)

    @classmethod
    def of_rows(cls, trials: Trials) -> "Design":
        """Return all the states, whatever their order."""
        return cls.merge(trials.states, np.ones(trials.n_rows, bool), trials.weights)

    @classmethod
    def of_transitions(cls, trials: Trials) -> "Design":
        """Return the states before each transition."""
        return cls.merge(trials.states, transitions(trials), trials.weights, trials.dwell)

    @classmethod
    def by_time(cls, trials: Trials, inputs: bool = True) -> "Design":
        """Return the states before the transitions of equal trials, grouped by step.

        Without ``inputs``, all the trials at one step merge into one blank row.
        """
        n_trials, n_steps = trials.n_trials, int(trials.lengths[0])
        order = np.arange(trials.n_rows).reshape(n_trials, n_steps)[:, :-1].T.ravel()
        each = cls.listed(trials.states, trials.has_next()[:-1], order, trials.weights)
        if inputs:
            return each
        totals = each.weights.reshape(-1, n_trials).sum(axis=1)
        blank = Bits.zeros(n_steps - 1, trials.n_spins)
        return cls(blank, each.ids // n_trials, totals, each.row_weights)

    @property
    def n_inputs(self) -> int:
        n_real = 0 if self.real is None else self.real.shape[1]
        if self.history is not None:
            n_real += self.history.states.n_columns * self.history.basis.shape[1]
        return n_real + self.rows.n_columns

    @cached_property
    def together(self) -> Array:
        """The weight of the rows in which each pair of inputs is active."""
        return self.rows.cross(self.rows, self.weights)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and covariance of the ±1 inputs."""
        return signed_moments(self.weights.sum(), self.together)


def transitions(trials: Trials, n_lags: int = 1, keep: Array | None = None) -> Array:
    """Flag the rows, but the last, that have a next one and their whole history in one trial."""
    usable = trials.has_next() if keep is None else trials.has_next() & keep
    if n_lags > 1:
        usable &= trials.positions() >= n_lags - 1
    if not usable.any():
        raise ValueError(
            f"There is no transition to use: that takes {n_lags + 1} consecutive rows of one "
            f"trial (n_lags + 1), and the longest trial has {trials.lengths.max()}. "
            "A jump in a DataFrame's index starts a trial; reset_index(drop=True) undoes that."
        )
    return usable[:-1]


def lagged(trials: Trials, n_lags: int) -> list[Bits]:
    """Return s(t), s(t - 1), … for each row t."""
    if n_lags == 1:
        return [trials.states]
    rows = np.arange(trials.n_rows)
    return [trials.states[np.maximum(rows - lag, 0)] for lag in range(n_lags)]


def _weighted(keep: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the rows that are kept and have a weight, and the weight of each row."""
    if weights is None:
        return keep, UNWEIGHTED
    if not (kept := weights[: len(keep)] * keep).any():
        raise ValueError("sample_weight is zero for every row that could be fitted.")
    return kept > 0, kept


def design_bytes(n_rows: int, n_inputs: int) -> float:
    """Return the memory for a few packed copies and indices of the rows, and a few matrices."""
    return n_rows * (n_inputs / 2 + 24) + 64 * n_inputs**2


def _number_by_hash(inputs: Bits, keep: Array, ids: Array) -> Bits:
    most = int(np.count_nonzero(keep))
    slots = np.zeros(1 << (2 * most).bit_length(), np.int32)
    distinct = Bits.zeros(most, inputs.n_columns)
    distinct = distinct[: bit_kernels.number_rows(inputs.packed, keep, slots, distinct.packed, ids)]
    # In order of their active counts, the rows give the sparse kernels loops of predictable length.
    order = np.argsort(distinct.row_counts().astype(np.uint16), kind="stable")
    numbers = np.full(len(order) + 1, -1, np.int32)
    numbers[order + 1] = np.arange(len(order))
    bit_kernels.renumber(ids, numbers)
    return distinct[order]


def _number_by_value(inputs: Bits, keep: Array, ids: Array) -> Bits:
    """Number the rows through a table of every possible row, which needs no comparisons."""
    seen = np.zeros(2**inputs.n_columns, bool)
    bit_kernels.number_narrow_rows(inputs.packed, keep, seen, ids)
    bit_kernels.renumber(ids, np.cumsum(np.r_[False, seen], dtype=np.int32) - 1)
    codes = np.flatnonzero(seen).astype("<u4").view(np.uint8).reshape(-1, 4)
    return Bits(codes[:, : inputs.packed.shape[1]].copy(), inputs.n_columns)


def signed_moments(total: float, together: Array) -> tuple[Array, Array]:
    """Return the mean and covariance of ±1 spins from how often each pair was active together."""
    rate = np.diag(together) / total
    covariance = 4 * (together / total - np.outer(rate, rate))
    constant = np.minimum(rate, 1 - rate) < 1e-12  # Sums of dwell times leave rounding errors.
    covariance[constant] = covariance[:, constant] = 0
    return 2 * rate - 1, covariance
