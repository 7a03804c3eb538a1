"""The second argument of ``fit``: update times, lengths of trials, or labels that only pass."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kiest.data.rasters.bits import Bits
from kiest.data.rasters.trials import Trials
from kiest.data.unit_labels import by_label
from kiest.runtime.extras import is_instance
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array

_HANDFUL = 20


def is_vector(values: Any, trials: Trials) -> bool:
    """Test for one number or word after another, as opposed to a mask or to lists of times."""
    if isinstance(values, Mapping):
        return False
    if isinstance(values, list | tuple):
        return not values or np.isscalar(values[0]) or getattr(values[0], "shape", None) == ()
    shape = values.shape if hasattr(values, "shape") else np.asarray(values).shape
    if len(shape) == 1 and shape[0]:
        return np.ndim(np.asarray(values)[0]) == 0
    return len(shape) < 2 or (len(shape) == 2 and shape[1] == 1 and trials.n_spins > 1)


def with_lengths(trials: Trials, vector: Any) -> Trials:
    """Cut trials of the given lengths, as in hmmlearn; let a label for each row or trial pass."""
    values = np.ravel(np.asarray(vector))
    counts = values.dtype.kind in "iuf" and ((values > 0) & (values == np.rint(values))).all()
    if counts and values.sum() == trials.n_rows > len(values) and trials.order is None:
        cuts = np.cumsum(values, dtype=int)[:-1]
        restarts = np.union1d(trials.origins[:-1], cuts)
        return replace(trials, bounds=np.union1d(trials.bounds, cuts), restarts=restarts)
    n_trials = [n for n in (trials.n_trials, len(trials.origins) - 1) if n > 1]
    if len(values) in (
        trials.n_rows,
        *n_trials,
        *[len(trials.recording_bounds) - 1] * (trials.layout != "recording"),
    ):
        return trials
    raise ValueError(
        f"The second argument is a vector of {len(values)} values, for data of {trials.n_rows} "
        "rows. It must be update_times, a mask shaped like spins, or else the lengths of trials, "
        "which add up to the rows. Splitters cannot cut lengths: give them a list of trials."
    )


def are_times(values: Any, trials: Trials) -> bool:
    """Test for one array of row numbers for each spin of a single recording."""
    if isinstance(values, Mapping) or is_instance(values, "pandas", "Series"):
        return True
    ragged = isinstance(values, list | tuple) or getattr(values, "ndim", 0) == 1
    if not ragged or trials.layout != "recording" or np.ndim(values[0]) != 1:
        return False
    return len(values) == trials.n_spins and np.asarray(values[0]).dtype != bool


def mask_from_times(times: Any, trials: Trials) -> Bits:
    """Mark the rows after which each spin was redrawn."""
    mask, times = (
        Bits.zeros(trials.n_rows, trials.n_spins),
        by_label(times, trials.names, "update_times"),
    )
    if len(times) != trials.n_spins:
        raise ValueError(f"update_times has {len(times)} spins, and the data {trials.n_spins}.")
    for spin, rows in enumerate(map(np.asarray, times)):
        wrong = (rows != np.rint(rows)) | (rows < 0) | (rows >= trials.n_rows)
        if wrong.any():
            raise ValueError(
                f"update_times[{spin}] holds {rows[wrong][0]}, but with an array of spins the "
                f"times are row numbers from 0 to {trials.n_rows - 1}."
            )
        mask.packed[rows.astype(int), spin // 8] |= np.uint8(1 << spin % 8)
    return mask


def with_updates(trials: Trials, updates: Bits) -> Trials:
    """Attach a mask of updates.

    A flip with no update cannot happen within a trial. A handful of rows with such flips are where
    a splitter has joined stretches of time, and become boundaries. Many are a mistake in the mask.
    """
    last_updates = updates.packed[-1].copy()
    updates.packed[trials.bounds[1:] - 1] = 0
    trials = replace(trials, updates=updates, last_updates=last_updates)
    unexplained = trials.flips()
    for rows in row_chunks(*unexplained.packed.shape):
        unexplained.packed[rows] &= ~updates.packed[rows]
        if trials.missing is not None:
            gaps = trials.missing.packed
            unexplained.packed[rows] &= ~(gaps[:-1][rows] | gaps[1:][rows])
    if not (first := unexplained.first_set()):
        return trials
    seams = np.flatnonzero(unexplained.any_in_row())
    n_changes = np.count_nonzero(trials.flips().any_in_row())
    if len(seams) <= min(max(_HANDFUL, n_changes / 50), n_changes / 4, trials.n_rows / 20):
        updates.packed[seams] = 0
        return replace(trials, bounds=np.union1d(trials.bounds, seams + 1))
    raise ValueError(
        f"A spin flips after {trials.locate(*first)}, where update_times has no update, and "
        f"{len(seams):,} rows are like that. update_times[t, i] is the update between rows t and "
        "t + 1: is it shifted by one row? If a splitter has shuffled the rows, cross-validate over "
        "trials (split_into_trials)."
    )


def require_explained_flips(trials: Trials, signs: Array) -> None:
    """Refuse a mask that allows no way across some gap, as the completed ``signs`` show."""
    if trials.updates is None or trials.missing is None:
        return
    flips = trials.completed(signs).flips()
    if first := (flips ^ (flips & trials.updates[:-1])).first_set():
        raise ValueError(
            f"A spin differs on the two sides of the gap around {trials.locate(*first)}, but "
            "update_times has no update there. If the updates in gaps are not known, use AsyncSHO "
            "without them."
        )
