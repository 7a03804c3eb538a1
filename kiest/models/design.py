"""The design matrix that the regressions of all the spins share, with repeated rows merged."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kiest.data import bit_kernels
from kiest.data.bits import UNWEIGHTED, Bits
from kiest.data.series import Series
from kiest.data.trials import Trials
from kiest.runtime.types import Array

# Rows are numbered through a table of all possible rows if ``number_narrow_rows`` can read them,
# and if that table is not much longer than the data. Otherwise they are hashed.
_MAX_NARROW_COLUMNS = 24
_MAX_TABLE_ENTRIES_PER_ROW = 4
# A spin is constant if it spends less than this fraction of the time in one state. The fraction
# need not be exactly 0, because sums of dwell times leave rounding errors.
_CONSTANT_TOLERANCE = 1e-12


class History(NamedTuple):
    """Past spins that enter a regression through temporal filters.

    Attributes
    ----------
    states
        The spins, from ``n_lags - 1`` rows before the first row of the design.
    basis
        The filters, of shape ``(n_lags, n_basis)``.
    """

    states: Bits
    basis: Array


@dataclass(frozen=True)
class Design:
    """The distinct rows of ±1 inputs, and the weight of each.

    Attributes
    ----------
    rows
        The distinct rows.
    ids
        For each row of the data, its index in ``rows``, or -1 if it is not used.
    weights
        How often, or for how long, each distinct row was seen.
    row_weights
        The weight of each row of the data. It is empty if all the rows count once.
    real
        Real-valued inputs, of shape ``(len(rows), n_real)``. With them, rows are not merged.
    history
        Filtered past spins. With them too, rows are not merged.
    subject_bounds
        With two or more subjects, the first row of each, and then the number of rows. The rows are
        then not merged either, and each subject's are in order of time.
    """

    rows: Bits
    ids: Array
    weights: Array
    row_weights: Array = field(default_factory=lambda: UNWEIGHTED)
    real: Array | None = None
    history: History | None = None
    subject_bounds: Array | None = None

    @classmethod
    def merge(
        cls, inputs: Bits, keep: Array, weights: Array | None = None, dwell: Array | None = None
    ) -> "Design":
        """Merge the equal rows among those that ``keep`` flags.

        Each row counts with its sample weight in ``weights``, times its duration in ``dwell``.
        """
        keep, row_weights = _apply_weights(keep, weights)
        ids = np.empty(len(keep), np.int32)
        if _is_narrow(inputs.n_columns, len(keep)):
            distinct_rows = _number_by_value(inputs, keep, ids)
        else:
            distinct_rows = _number_by_hash(inputs, keep, ids)

        if dwell is None:
            exposures = row_weights
        elif weights is None:
            exposures = dwell
        else:
            exposures = dwell * row_weights
        totals = np.zeros(len(distinct_rows) + 1)  # The first entry collects the unused rows.
        bit_kernels.add_by_id(ids, exposures, totals)
        return cls(distinct_rows, ids, totals[1:], row_weights)

    @classmethod
    def listed(
        cls,
        inputs: Bits,
        keep: Array,
        rows: Array,
        weights: Array | None,
        dwell: Array | None = None,
    ) -> "Design":
        """Take the given ``rows`` in order, unmerged. Any that ``keep`` omits get a weight of 0."""
        keep, row_weights = _apply_weights(keep, weights)
        ids = np.full(len(keep), -1, np.int32)
        ids[rows] = np.where(keep[rows], np.arange(len(rows)), -1)
        totals = keep.astype(float) if weights is None else row_weights
        if dwell is not None:
            totals = totals * dwell
        return cls(inputs[rows], ids, totals[rows], row_weights)

    @classmethod
    def of_rows(cls, trials: Trials) -> "Design":
        """Return the design of all the states, for a model in which their order plays no part."""
        return cls.merge(trials.states, np.ones(trials.n_rows, bool), trials.weights)

    @classmethod
    def of_transitions(cls, trials: Trials) -> "Design":
        """Return the design of the states before each transition."""
        return cls.merge(trials.states, transitions(trials), trials.weights, trials.dwell)

    @classmethod
    def by_time(cls, trials: Trials, inputs: Bits | None) -> "Design":
        """Return the ``inputs`` before the transitions of equally long trials, grouped by step.

        With no inputs, all the trials at one step merge into one row with no bit set.
        """
        n_trials = trials.rows.n_trials
        n_steps = int(trials.rows.lengths[0])
        row_by_trial_and_step = np.arange(trials.n_rows).reshape(n_trials, n_steps)
        rows = row_by_trial_and_step[:, :-1].T.ravel()
        bits = trials.states if inputs is None else inputs
        unmerged = cls.listed(bits, trials.rows.has_next()[:-1], rows, trials.weights)
        if inputs is not None:
            return unmerged
        step_weights = unmerged.weights.reshape(-1, n_trials).sum(axis=1)
        blank_rows = Bits.zeros(n_steps - 1, trials.n_spins)
        return cls(blank_rows, unmerged.ids // n_trials, step_weights, unmerged.row_weights)

    @property
    def n_inputs(self) -> int:
        """The number of binary, real and filtered inputs together."""
        n_inputs = self.rows.n_columns
        if self.real is not None:
            n_inputs += self.real.shape[1]
        if self.history is not None:
            n_inputs += self.history.states.n_columns * self.history.basis.shape[1]
        return n_inputs

    @cached_property
    def together(self) -> Array:
        """``[i, j]`` is the total weight of the rows in which inputs i and j are both active."""
        return self.rows.cross(self.rows, self.weights)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and covariance of the ±1 inputs."""
        return signed_moments(self.weights.sum(), self.together)


def transitions(trials: Series, n_lags: int = 1, keep: Array | None = None) -> Array:
    """Flag the rows whose next row and last ``n_lags`` states all lie in one trial.

    If ``keep`` is given, only the rows that it flags qualify. The result omits the very last row.
    """
    usable = trials.rows.has_next()
    if keep is not None:
        usable = usable & keep
    if n_lags > 1:
        usable &= trials.rows.positions() >= n_lags - 1
    if not usable.any():
        raise ValueError(
            f"There is no transition to use: that takes {n_lags + 1} consecutive rows of one "
            f"trial (n_lags + 1), and the longest trial has {trials.rows.lengths.max()}. "
            "A trial ends wherever a label of the rows changes, or their clock skips a step. Drop "
            "any label that is not the subject, the trial or the time."
        )
    return usable[:-1]


def lagged(trials: Trials, n_lags: int) -> list[Bits]:
    """Return the matrices s(t), s(t - 1), …, s(t - n_lags + 1), each with a row for every t.

    The lags ignore the boundaries of trials. ``transitions`` flags the rows where they are valid.
    """
    if n_lags == 1:
        return [trials.states]
    rows = np.arange(trials.n_rows)
    return [trials.states[np.maximum(rows - lag, 0)] for lag in range(n_lags)]


def signed_moments(total: float, together: Array) -> tuple[Array, Array]:
    """Return the mean m and the covariance C of ±1 spins, from counts on the 0/1 scale.

    ``together[i, j]`` is the part of the ``total`` weight for which spins i and j were both active.
    With p_ij = together[i, j] / total, m_i = 2 p_ii - 1 and C_ij = 4 (p_ij - p_ii p_jj).
    """
    activity = np.diag(together) / total
    covariance = 4 * (together / total - np.outer(activity, activity))
    is_constant = np.minimum(activity, 1 - activity) < _CONSTANT_TOLERANCE
    covariance[is_constant] = 0
    covariance[:, is_constant] = 0
    return 2 * activity - 1, covariance


def _apply_weights(keep: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return ``keep`` without the rows of weight 0, and weights that are 0 outside ``keep``."""
    if weights is None:
        return keep, UNWEIGHTED
    kept_weights = weights[: len(keep)] * keep
    if not kept_weights.any():
        raise ValueError("sample_weight is zero for every row that could be fitted.")
    return kept_weights > 0, kept_weights


def _is_narrow(n_columns: int, n_rows: int) -> bool:
    """Test whether rows are better numbered through a table of all possible rows."""
    if n_columns > _MAX_NARROW_COLUMNS:
        return False
    return 1 << n_columns <= _MAX_TABLE_ENTRIES_PER_ROW * n_rows


def _number_by_hash(inputs: Bits, keep: Array, ids: Array) -> Bits:
    """Return the distinct kept rows and fill in ``ids``, through a hash table."""
    n_kept = int(np.count_nonzero(keep))
    n_slots = 1 << (2 * n_kept).bit_length()  # The table stays less than half full.
    slots = np.zeros(n_slots, np.int32)
    buffer = Bits.zeros(n_kept, inputs.n_columns)
    n_distinct = bit_kernels.number_rows(inputs.packed, keep, slots, buffer.packed, ids)
    distinct = buffer[:n_distinct]

    # Sorted by their number of set bits, the rows give the sparse kernels loops of predictable
    # length. NumPy's stable sort of 16-bit integers is a radix sort, which takes linear time.
    order = np.argsort(distinct.row_counts().astype(np.uint16), kind="stable")
    new_ids = np.full(n_distinct + 1, -1, np.int32)
    new_ids[order + 1] = np.arange(n_distinct)
    bit_kernels.renumber(ids, new_ids)
    return distinct[order]


def _number_by_value(inputs: Bits, keep: Array, ids: Array) -> Bits:
    """Return the distinct kept rows and fill in ``ids``, through a table of all possible rows."""
    seen = np.zeros(2**inputs.n_columns, bool)
    bit_kernels.number_narrow_rows(inputs.packed, keep, seen, ids)
    # So far a row's id is its value as a binary number. Replace that by its rank among those seen.
    ranks = np.cumsum(np.r_[False, seen], dtype=np.int32) - 1
    bit_kernels.renumber(ids, ranks)
    # The bytes of a value, lowest first, are the packed row.
    value_bytes = np.flatnonzero(seen).astype("<u4").view(np.uint8).reshape(-1, 4)
    n_bytes = inputs.packed.shape[1]
    return Bits(value_bytes[:, :n_bytes].copy(), inputs.n_columns)
