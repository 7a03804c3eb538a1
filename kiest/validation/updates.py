"""The second argument of ``fit``, which stands where scikit-learn has ``y``.

It may say when each spin was updated, as a mask or as lists of row numbers. It may also give the
lengths of trials, or be labels that a pipeline is carrying to a later step, which are ignored.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.bits import Bits
from kiest.data.rows import Rows
from kiest.data.trials import Trials
from kiest.data.unit_labels import by_label
from kiest.runtime.extras import is_instance
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array

# A seam is a row after which a splitter has joined two stretches of time, so that spins flip there
# with no update. Seams are few, whereas a wrong mask leaves many rows with such flips. Higher
# limits would suit more splitters, and let more wrong masks through.
_SEAMS_ALLOWED = 20  # So many seams are allowed,
_FLIP_ROWS_PER_SEAM = 50  # or one for every so many rows with a flip, if that is more.
_MIN_FLIP_ROWS_PER_SEAM = 4  # In short data, each seam still needs so many rows with a flip,
_MIN_ROWS_PER_SEAM = 20  # and so many rows in all.


def is_vector(values: object, n_spins: int) -> bool:
    """Test for a flat sequence of numbers or words, as opposed to a mask or to lists of times."""
    if isinstance(values, Mapping):
        return False
    if isinstance(values, list | tuple):
        if not values:
            return True
        return np.isscalar(values[0]) or getattr(values[0], "shape", None) == ()
    shape = values.shape if hasattr(values, "shape") else np.asarray(values).shape
    if len(shape) == 1 and shape[0]:
        first_entry = np.asarray(values)[0]  # In an array of objects, this may be a list of times.
        return np.ndim(first_entry) == 0
    if len(shape) == 2:
        # A single column is a vector, unless it can be the mask of a single spin.
        return bool(shape[1] == 1 and n_spins > 1)
    return len(shape) < 2


def with_lengths(rows: Rows, vector: ArrayLike) -> Rows:
    """Cut the rows into trials if ``vector`` gives their lengths, as in hmmlearn.

    A vector with one label for each row, trial or recording is ignored, and any other is an error.
    """
    values = np.ravel(np.asarray(vector))
    if _are_trial_lengths(values, rows):
        cuts = np.cumsum(values, dtype=int)[:-1]
        restarts = np.union1d(rows.origins[:-1], cuts)
        return replace(rows.cut_at(cuts), restarts=restarts)
    if len(values) in _allowed_label_counts(rows):
        return rows
    raise ValueError(
        f"The second argument is a vector of {len(values)} values, for data of {len(rows)} "
        "rows. It must be update_times, a mask shaped like spins, or else the lengths of trials, "
        "which add up to the rows. Splitters cannot cut lengths: give them a list of trials."
    )


def _are_trial_lengths(values: Array, rows: Rows) -> bool:
    """Test for positive whole numbers that add up to the rows, which must be in their own order."""
    if values.dtype.kind not in "iuf" or rows.order is not None:
        return False
    if len(values) >= len(rows):  # A 1 for every row is a label, and not a length.
        return False
    are_counts = ((values > 0) & (values == np.rint(values))).all()
    return bool(are_counts and values.sum() == len(rows))


def _allowed_label_counts(rows: Rows) -> list[int]:
    """Return the lengths that a vector of labels for these data may have."""
    counts = [len(rows)]
    for n_trials in (rows.n_trials, len(rows.origins) - 1):
        if n_trials > 1:
            counts.append(n_trials)
    if rows.layout != "recording":
        counts.append(rows.n_recordings)
    return counts


def are_times(values: Any, trials: Trials) -> bool:
    """Test for one array of row numbers for each spin of a single recording."""
    if isinstance(values, Mapping) or is_instance(values, "pandas", "Series"):
        return True
    is_sequence = isinstance(values, list | tuple) or getattr(values, "ndim", 0) == 1
    if not is_sequence or trials.rows.layout != "recording" or np.ndim(values[0]) != 1:
        return False
    return len(values) == trials.n_spins and np.asarray(values[0]).dtype != bool


def mask_from_times(times: object, trials: Trials) -> Bits:
    """Return a mask of updates, from a list or mapping of the row numbers for each spin."""
    times_by_spin = by_label(times, trials.names, "update_times")
    if len(times_by_spin) != trials.n_spins:
        raise ValueError(
            f"update_times has {len(times_by_spin)} spins, and the data {trials.n_spins}."
        )
    mask = Bits.zeros(trials.n_rows, trials.n_spins)
    for spin, spin_times in enumerate(times_by_spin):
        rows = np.asarray(spin_times)
        invalid = (rows != np.rint(rows)) | (rows < 0) | (rows >= trials.n_rows)
        if invalid.any():
            raise ValueError(
                f"update_times[{spin}] holds {rows[invalid][0]}, but with an array of spins the "
                f"times are row numbers from 0 to {trials.n_rows - 1}."
            )
        byte, bit = divmod(spin, 8)
        mask.packed[rows.astype(int), byte] |= np.uint8(1 << bit)
    return mask


def with_updates(trials: Trials, updates: Bits) -> Trials:
    """Attach a mask of updates, which is cleared in place at the last row of each trial.

    A flip with no update cannot happen within a trial. If only a few rows have such flips, they are
    taken for seams and become boundaries of trials. If many do, the mask is wrong.
    """
    last_updates = updates.packed[-1].copy()
    updates.packed[trials.rows.bounds[1:] - 1] = 0
    trials = replace(trials, updates=updates, last_updates=last_updates)

    unexplained = _flips_without_update(trials, updates)
    first_unexplained = unexplained.first_set()
    if first_unexplained is None:
        return trials
    seams = np.flatnonzero(unexplained.any_in_row())
    if len(seams) <= _max_seams(trials):
        updates.packed[seams] = 0
        return replace(trials, rows=trials.rows.cut_at(seams + 1))
    row, spin = first_unexplained
    raise ValueError(
        f"A spin flips after {trials.locate(row, spin)}, where update_times has no update, and "
        f"{len(seams):,} rows are like that. update_times[t, i] is the update between rows t and "
        "t + 1: is it shifted by one row? If a splitter has shuffled the rows, cross-validate over "
        "trials (split_into_trials)."
    )


def _flips_without_update(trials: Trials, updates: Bits) -> Bits:
    """Return the flips between two observed entries for which the mask has no update."""
    flips = trials.flips()
    for rows in row_chunks(*flips.packed.shape):
        flips.packed[rows] &= ~updates.packed[rows]
        if trials.missing is not None:
            missing_before = trials.missing.packed[:-1][rows]
            missing_after = trials.missing.packed[1:][rows]
            flips.packed[rows] &= ~(missing_before | missing_after)
    return flips


def _max_seams(trials: Trials) -> float:
    """Return how many rows with unexplained flips may be put down to a splitter."""
    n_flip_rows = int(np.count_nonzero(trials.flips().any_in_row()))
    allowed = max(_SEAMS_ALLOWED, n_flip_rows / _FLIP_ROWS_PER_SEAM)
    return min(allowed, n_flip_rows / _MIN_FLIP_ROWS_PER_SEAM, trials.n_rows / _MIN_ROWS_PER_SEAM)


def require_explained_flips(trials: Trials, signs: Array) -> None:
    """Require an update for every flip, once the gaps are filled in as in the ±1 ``signs``."""
    if trials.updates is None or trials.missing is None:
        return
    flips = trials.completed(signs).flips()
    explained = flips & trials.updates[:-1]
    first_unexplained = (flips ^ explained).first_set()
    if first_unexplained is not None:
        row, spin = first_unexplained
        raise ValueError(
            f"A spin differs on the two sides of the gap around {trials.locate(row, spin)}, but "
            "update_times has no update there. If the updates in gaps are not known, use AsyncSHO "
            "without them."
        )
