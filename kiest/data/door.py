"""The one door for input: whatever the user holds becomes validated ``Trials``."""

from dataclasses import replace
from typing import Any

import numpy as np

from kiest.data.bits import Bits
from kiest.data.coding import Decoder
from kiest.data.containers import column_names, read_rows, split_recordings, trial_starts
from kiest.data.events import holds_events, read_events
from kiest.data.trials import Trials
from kiest.runtime.memory import require_memory, row_chunks

MAX_SPINS = 20_000


def read_trials(
    spins: Any,
    update_times: Any = None,
    *,
    binarize: float | None = None,
    allow_missing: bool = False,
) -> Trials:
    """Validate and pack ``spins``, a chunk at a time, so that no dense copy is ever made."""
    if isinstance(spins, Trials):
        return spins
    if holds_events(spins):
        return read_events(spins, update_times)
    trials = _read_states(spins, binarize)
    if trials.missing is not None and not allow_missing:
        row, column = trials.missing.first_set() or (0, 0)
        raise ValueError(
            f"Found a missing value (NaN) at {trials.place(row, column)}. To fit data with "
            "gaps, wrap the estimator in kiest.MissingDataEM."
        )
    return trials if update_times is None else _with_updates(trials, update_times)


def _check_size(n_rows: int, n_spins: int) -> None:
    shape = f"(shape={(n_rows, n_spins)})"
    if not n_spins:
        raise ValueError(f"Found 0 feature(s) {shape} while a minimum of 1 is required.")
    if not n_rows:
        raise ValueError(f"The data have no time steps {shape}.")
    swapped = "Time runs along the rows, so transpose the data if the axes are swapped."
    if n_spins > MAX_SPINS:
        raise ValueError(f"The data {shape} have more than {MAX_SPINS:,} spins. {swapped}")
    # A few packed copies and indices of the rows, and a few matrices of couplings.
    n_bytes = n_rows * (n_spins / 2 + 24) + 64 * n_spins**2
    require_memory(n_bytes, f"Fitting these data {shape}", f"Use fewer units or steps. {swapped}")


def _read_states(spins: Any, binarize: float | None, name: str = "spins") -> Trials:
    recordings, layout = split_recordings(spins, name)
    items = np.cumsum([0, *(recording.shape[0] for recording in recordings)])
    n_rows, n_spins = int(items[-1]), recordings[0].shape[1]
    _check_size(n_rows, n_spins)
    starts = [first + trial_starts(part) for first, part in zip(items, recordings, strict=False)]
    bounds = np.concatenate([*starts, [n_rows]])
    trials = Trials(Bits.zeros(n_rows, n_spins), bounds, layout, items, column_names(recordings))

    decoder, missing = Decoder(binarize, trials.place), None
    for first, recording in zip(items, recordings, strict=False):
        for chunk in row_chunks(*recording.shape):
            rows = slice(first + chunk.start, first + chunk.stop)
            active, gaps = decoder.read(read_rows(recording, chunk), rows.start)
            trials.states.assign(rows, active)
            if gaps is not None:
                missing = missing or Bits.zeros(n_rows, n_spins)
                missing.assign(rows, gaps)
    return replace(trials, missing=missing, signed=decoder.signed)


def _with_updates(trials: Trials, update_times: Any) -> Trials:
    if _are_labels(update_times, trials):
        return trials
    if _are_times(update_times, trials):
        updates = _mask_from_times(update_times, trials)
    else:
        mask = _read_states(update_times, 0.0, "update_times")
        if mask.n_spins != trials.n_spins or not np.array_equal(mask.items, trials.items):
            raise ValueError(
                f"update_times must be shaped like spins, which has {trials.n_rows} rows of "
                f"{trials.n_spins} spins in {len(trials.items) - 1} recording(s); got "
                f"{mask.n_rows} rows of {mask.n_spins} in {len(mask.items) - 1}."
            )
        if mask.missing is not None:
            raise ValueError(
                "update_times has missing values; it must be true or false throughout."
            )
        updates = mask.states
    last_updates = updates.packed[-1].copy()
    updates.packed[trials.bounds[1:] - 1] = 0
    trials = replace(trials, updates=updates, last_updates=last_updates)
    unexplained = trials.flips()
    for rows in row_chunks(*unexplained.packed.shape):
        unexplained.packed[rows] &= ~updates.packed[rows]
    if trials.missing is not None or not (first := unexplained.first_set()):
        return trials
    if np.count_nonzero(unexplained.any_in_row()) == 1 and _is_seam(first[0] + 1, trials):
        updates.packed[first[0]] = 0
        return replace(trials, bounds=np.array([0, first[0] + 1, trials.n_rows]))
    raise ValueError(
        f"A spin flips after {trials.place(*first)}, where update_times has no update. "
        "update_times[t, i] is the update between rows t and t + 1: is it shifted by one row? If "
        "a splitter has rearranged the rows, cross-validate over trials (split_into_trials)."
    )


def _is_seam(row: int, trials: Trials) -> bool:
    """Test for the row at which ``KFold`` joins the stretches on either side of its test fold."""
    if trials.n_trials > 1:
        return False
    for n_folds in range(2, min(10, trials.n_rows // 20 + 1)):
        length, n_longer = divmod(trials.n_rows, n_folds)
        if any(row == k * length + min(k, n_longer) for k in range(1, n_folds)):
            return True
    return False


def _are_labels(values: Any, trials: Trials) -> bool:
    """Recognise a ``y`` that is only passing through a pipeline."""
    if isinstance(values, list | tuple):
        return not values or np.ndim(values[0]) == 0
    shape = values.shape if hasattr(values, "shape") else np.asarray(values).shape
    if len(shape) == 1:
        return np.ndim(np.asarray(values)[0]) == 0
    return len(shape) == 2 and shape[1] == 1 and trials.n_spins > 1


def _are_times(values: Any, trials: Trials) -> bool:
    ragged = isinstance(values, list | tuple) or getattr(values, "ndim", 0) == 1
    if not ragged or trials.layout != "recording" or np.ndim(values[0]) != 1:
        return False
    return len(values) == trials.n_spins and np.asarray(values[0]).dtype != bool


def _mask_from_times(times: Any, trials: Trials) -> Bits:
    mask = Bits.zeros(trials.n_rows, trials.n_spins)
    for spin, rows in enumerate(map(np.asarray, times)):
        wrong = (rows != np.rint(rows)) | (rows < 0) | (rows >= trials.n_rows)
        if wrong.any():
            raise ValueError(
                f"update_times[{spin}] holds {rows[wrong][0]}, but with an array of spins the "
                f"times are row numbers from 0 to {trials.n_rows - 1}."
            )
        mask.packed[rows.astype(int), spin // 8] |= np.uint8(1 << spin % 8)
    return mask
