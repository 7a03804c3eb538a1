"""The containers that spins arrive in: arrays, sparse matrices, DataFrames and lists of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from kiest.data.trials import Layout
from kiest.runtime.extras import is_frame
from kiest.runtime.types import Array

SHAPES = "(n_steps, n_spins), (n_trials, n_steps, n_spins) or a list of (n_steps, n_spins) trials"


def split_recordings(spins: Any, name: str = "spins") -> tuple[list[Any], Layout]:
    """Return the 2-D recordings in ``spins`` without copying them, and how they were held."""
    layout: Layout = "recording"
    if _is_list_of_trials(spins):
        recordings, layout = [_as_matrix(trial) for trial in spins], "list"
    elif (matrix := _as_matrix(spins)).ndim == 3 and len(matrix):
        recordings, layout = list(matrix), "stacked"
    else:
        recordings = [matrix]
    for number, recording in enumerate(recordings):
        if recording.ndim != 2:
            raise ValueError(
                f"{name} must be {SHAPES}; got shape {recording.shape}. Reshape your data with "
                "reshape(-1, 1) if it is one unit, and bin spike times with bin_spikes."
            )
        if recording.shape[1] != recordings[0].shape[1]:
            raise ValueError(
                f"Trial {number} of {name} has {recording.shape[1]} spins, but trial 0 has "
                f"{recordings[0].shape[1]}. Each trial must be (n_steps, n_spins)."
            )
    return recordings, layout


def map_recordings(function: Callable[[Any], Any], spins: Any) -> Any:
    """Apply ``function`` to each recording, and hold the results as the input was held."""
    recordings, layout = split_recordings(spins)
    results = [function(recording) for recording in recordings]
    if layout == "stacked":
        return np.ma.stack(results) if np.ma.isMaskedArray(results[0]) else np.stack(results)
    return results if layout == "list" else results[0]


def _is_list_of_trials(spins: Any) -> bool:
    holds_objects = isinstance(spins, np.ndarray) and spins.dtype == object and spins.ndim == 1
    if not (isinstance(spins, list | tuple) or holds_objects) or not len(spins):
        return False
    return np.ndim(spins[0]) == 2


def _as_matrix(values: Any) -> Any:
    if sparse.issparse(values):
        return values.tocsr() if values.ndim == 2 else values
    if is_frame(values) or np.ma.isMaskedArray(values):
        return values
    try:
        return np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"The rows differ in length, but spins must be {SHAPES}. If these are spike times, "
            "bin them with kiest.preprocessing.bin_spikes."
        ) from error


def column_names(recordings: list[Any]) -> Array | None:
    """Return the DataFrames' column labels, which all trials must share."""
    frames = [(k, recording) for k, recording in enumerate(recordings) if is_frame(recording)]
    for number, frame in frames[1:]:
        if not frame.columns.equals(frames[0][1].columns):
            raise ValueError(
                f"The columns of trial {number} differ from those of trial {frames[0][0]}. "
                "Give every trial the same units in the same order."
            )
    return np.asarray(frames[0][1].columns, object) if frames else None


def step_numbers(recording: Any) -> Array | None:
    """Return a DataFrame's index if it numbers the steps."""
    if is_frame(recording) and recording.index.dtype.kind in "iu":
        return recording.index.to_numpy(np.int64)
    return None


def trial_starts(recording: Any) -> Array:
    """Return the rows at which trials start: row 0, and wherever a DataFrame's index jumps."""
    if not recording.shape[0]:
        return np.empty(0, int)
    jumps: Any = []
    if (steps := step_numbers(recording)) is not None:
        gaps = np.diff(steps)
        # An index that mostly repeats itself numbers the trials.
        jumps = gaps != (0 if 2 * np.count_nonzero(gaps) < len(gaps) else 1)
    elif is_frame(recording) and recording.index.dtype.kind in "fmM":
        jumps = _clock_jumps(recording.index)
    elif is_frame(recording) and recording.index.nlevels > 1:
        jumps = np.diff(recording.index.codes[:-1], axis=1).any(axis=0)
        steps = np.asarray(recording.index.get_level_values(-1))
        if steps.dtype.kind in "iu":
            jumps |= np.diff(steps) != 1
    return np.r_[0, np.flatnonzero(jumps) + 1]


def _clock_jumps(index: Any) -> Array:
    """Flag the gaps in an index of times on an even grid. Calendars skip days, and do not count."""
    in_seconds = index.dtype.kind != "f"
    gaps = np.diff(np.asarray((index - index[0]).total_seconds() if in_seconds else index, float))
    step = np.abs(gaps[gaps != 0]).min(initial=np.inf)
    with np.errstate(invalid="ignore"):
        steps = gaps / step
    even = (np.abs(steps - np.rint(steps)) < 0.01 * np.abs(steps)).all()
    return (np.rint(steps) != 1) & even & (not in_seconds or step < 23 * 3600)


def read_rows(recording: Any, rows: slice) -> Array:
    """Return some rows as a plain array, with NaN for whatever marks a missing entry."""
    if sparse.issparse(recording):
        return recording[rows].toarray()
    if is_frame(recording):
        values = recording.iloc[rows].to_numpy()
        if values.dtype == object:
            values = np.where(recording.iloc[rows].isna(), np.nan, values)
        return values
    values = recording[rows]
    if np.ma.isMaskedArray(values):
        return np.where(values.mask, np.nan, values.data) if values.mask.any() else values.data
    return values


def like_recording(values: Array, recording: Any) -> Any:
    """Give new values a DataFrame's labels, if the recording is one."""
    if is_frame(recording):
        return type(recording)(values, index=recording.index, columns=recording.columns)
    return values
