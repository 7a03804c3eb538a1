"""The one rule by which rows are divided for folds, resamples and held-out parts.

The parts are the coarsest things that are nearly independent: the user's groups, or else subjects,
or else trials if there are enough of those, or else blocks of time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.rows import Rows, mostly_repeats
from kiest.runtime.types import Array


class Parts(NamedTuple):
    """The index of each row's part, and what the parts are: groups, subjects, trials or blocks.

    ``labels`` are the names of the parts, if the user gave them any.
    """

    of_row: Array
    kind: str
    labels: Array | None = None

    @property
    def n_parts(self) -> int:
        return int(self.of_row.max()) + 1

    def starts(self) -> Array:
        """Flag the first row, and each row whose part is not that of the row before."""
        return np.asarray(np.r_[True, np.diff(self.of_row) != 0])

    def effective_number(self) -> float:
        """Return (Σ n)² / Σ n² for parts of n rows. A few long ones count as few."""
        sizes = np.bincount(self.of_row).astype(float)
        return float(sizes.sum() ** 2 / (sizes**2).sum())


def divide(
    rows: Rows, fewest_trials: float = 0, block_length: int = 1, groups: ArrayLike | None = None
) -> Parts:
    """Return the parts. Trials serve if their effective number is at least ``fewest_trials``.

    A block has ``block_length`` transitions, whatever their trials.
    """
    parts = _subjects_or_trials(rows)
    if groups is not None:
        _, of_row = np.unique(rows.per_row(np.asarray(groups), "groups"), return_inverse=True)
        n_pairs = len(np.unique(parts.of_row * (of_row.max() + 1) + of_row))
        if parts.kind == "subjects" and n_pairs > parts.n_parts:
            raise ValueError("groups must keep each subject whole. Leave it out to use subjects.")
        return Parts(of_row, "groups")
    if parts.kind == "subjects" or parts.effective_number() >= fewest_trials:
        return parts
    if block_length == 1:
        return Parts(np.arange(len(rows)), "blocks")
    # Rows with no transitions at all are patterns with no order in time, and count one each.
    counts = rows.has_next() if rows.n_transitions else np.ones(len(rows), bool)
    return Parts(np.maximum(np.cumsum(counts) - 1, 0) // block_length, "blocks")


def _subjects_or_trials(rows: Rows) -> Parts:
    subjects = rows.subjects
    if subjects is not None and len(subjects) > 1:
        present, of_row = np.unique(subjects.of_row, return_inverse=True)
        is_named = np.array_equal(subjects.keys, subjects.labels.astype(str))
        return Parts(of_row, "subjects", subjects.labels[present] if is_named else None)
    if rows.n_recordings > 1:
        return _between(rows.given_bounds)
    origins = rows.origins
    coarsest = _between(origins)
    for labels in map(rows.in_time_order, rows.labels if rows.layout == "recording" else ()):
        if mostly_repeats(labels):
            # A label that names trials or subjects changes only where time begins again.
            names, of_origin = np.unique(labels[origins[:-1]], return_inverse=True)
            n_runs = np.count_nonzero(np.diff(of_origin)) + 1
            if 1 < n_runs <= coarsest.n_parts and n_runs == len(names):
                coarsest = Parts(np.repeat(of_origin, np.diff(origins)), "trials", names)
    return coarsest


def _between(bounds: Array) -> Parts:
    return Parts(np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)), "trials")
