"""The rows that all the spins' regressions share, with repeats merged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kiest.data import bit_kernels
from kiest.data.bits import UNWEIGHTED, Bits
from kiest.data.trials import Trials
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array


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
    """

    rows: Bits
    ids: Array
    weights: Array

    @classmethod
    def merge(cls, inputs: Bits, keep: Array, dwell: Array | None = None) -> "Design":
        """Merge the equal rows among those to ``keep``."""
        ids = np.empty(len(keep), np.int32)
        narrow = inputs.n_columns <= 24 and 2**inputs.n_columns <= 4 * len(keep)
        rows = (_number_by_value if narrow else _number_by_hash)(inputs, keep, ids)
        weights = np.zeros(len(rows) + 1)
        bit_kernels.add_by_id(ids, UNWEIGHTED if dwell is None else dwell, weights)
        return cls(rows, ids, weights[1:])

    @classmethod
    def of_rows(cls, trials: Trials) -> "Design":
        """Return all the states, whatever their order."""
        return cls.merge(trials.states, np.ones(trials.n_rows, bool))

    @classmethod
    def of_transitions(cls, trials: Trials, n_lags: int = 1, keep: Array | None = None) -> "Design":
        """Return the states before each transition; with lags, s(t), s(t - 1), … side by side."""
        usable = trials.has_next() if keep is None else trials.has_next() & keep
        if n_lags > 1:
            usable &= trials.positions() >= n_lags - 1
        if not usable.any():
            raise ValueError(
                f"There is no transition to use: that takes {n_lags + 1} consecutive rows of one "
                f"trial (n_lags + 1), and the longest trial has {trials.lengths.max()}. "
                "A jump in a DataFrame's index starts a trial; reset_index(drop=True) undoes that."
            )
        inputs = [trials.states]
        if n_lags > 1:
            work = f"n_lags={n_lags} on {trials.n_spins} units"
            n_bytes = design_bytes(trials.n_rows, n_lags * trials.n_spins)
            require_memory(n_bytes, work, "Use fewer lags, of wider bins, or fewer units.")
            rows = np.arange(trials.n_rows)
            inputs += [trials.states[np.maximum(rows - lag, 0)] for lag in range(1, n_lags)]
        return cls.merge(Bits.side_by_side(inputs), usable[:-1], trials.dwell)

    @classmethod
    def by_time(cls, trials: Trials, inputs: bool = True) -> "Design":
        """Return the states before the transitions of equal trials, grouped by step.

        Without ``inputs``, all the trials at one step merge into one blank row.
        """
        n_trials, n_steps = trials.n_trials, int(trials.lengths[0])
        order = np.arange(trials.n_rows).reshape(n_trials, n_steps)[:, :-1].T.ravel()
        ids = np.full(trials.n_rows - 1, -1, np.int32)
        ids[order] = np.arange(len(order)) // (1 if inputs else n_trials)
        rows = trials.states[order] if inputs else Bits.zeros(n_steps - 1, trials.n_spins)
        return cls(rows, ids, np.full(len(rows), len(order) / len(rows)))

    @cached_property
    def together(self) -> Array:
        """The weight of the rows in which each pair of inputs is active."""
        return self.rows.cross(self.rows, self.weights)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and covariance of the ±1 inputs."""
        return signed_moments(self.weights.sum(), self.together)


def design_bytes(n_rows: int, n_inputs: int) -> float:
    """Return the memory for a few packed copies and indices of the rows, and a few matrices."""
    return n_rows * (n_inputs / 2 + 24) + 64 * n_inputs**2


def _number_by_hash(inputs: Bits, keep: Array, ids: Array) -> Bits:
    most = int(np.count_nonzero(keep))
    slots = np.zeros(1 << (2 * most).bit_length(), np.int32)
    distinct = Bits.zeros(most, inputs.n_columns)
    distinct = distinct[: bit_kernels.number_rows(inputs.packed, keep, slots, distinct.packed, ids)]
    # In order of their active counts, the rows give the sparse kernels loops of predictable length.
    order = np.argsort(
        np.bitwise_count(distinct.packed).sum(axis=1, dtype=np.uint16), kind="stable"
    )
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
