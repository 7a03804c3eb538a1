"""The one entry point for rasters: whatever the user holds becomes validated ``Trials``."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kiest.data.rasters.bits import Bits
from kiest.data.rasters.coding import Decoder
from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.covariates import ColumnChoice, Covariates, real_values
from kiest.data.rasters.design import design_bytes
from kiest.data.rasters.events import holds_events, read_events
from kiest.data.rasters.plausibility import warn_of_labels, warn_of_values
from kiest.data.rasters.subjects import EACH_TRIAL, Subjects
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.updates import (
    are_times,
    is_vector,
    mask_from_times,
    with_lengths,
    with_updates,
)
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array

# Data with more columns than this have probably been transposed. At this size, one matrix of
# couplings already takes 3.2 GB.
MAX_SPINS = 20_000
# The memory that is required for each value of a covariate, which allows five float64 copies.
_BYTES_PER_COVARIATE_VALUE = 40

# A function of the numbers of rows and of spins, which raises an error if they are too large.
ShapeCheck = Callable[[int, int], None]


def read_trials(
    spins: Any,
    update_times: Any = None,
    *,
    binarize: float | None = None,
    allow_missing: bool = False,
    covariates: ColumnChoice | None = None,
    subjects: str | None = None,
    check_shape: ShapeCheck | None = None,
) -> Trials:
    """Validate and pack ``spins``, a chunk at a time, so that no dense copy is ever made.

    Parameters
    ----------
    spins
        A raster in any supported container, a ``RasterInput``, ``Trials``, or ``FlipEvents``.
    update_times
        The second argument of ``fit``, whose forms the module ``updates`` describes.
    binarize
        The threshold above which an entry is active, or None to infer the coding.
    allow_missing
        Whether missing entries are recorded in ``Trials.missing``. If not, they are an error.
    covariates
        The columns that are real-valued inputs, and not units.
    subjects
        "trials", or the column or the index level that says whose each row is.
    check_shape
        Called with the numbers of rows and spins of a raster, before any entry is read.
    """
    if holds_events(spins):
        if covariates is not None:
            raise ValueError(
                "FlipEvents have no columns to be covariates. Put them beside "
                "events.to_array(step), and fit that."
            )
        return _with_subjects(read_events(spins, update_times), subjects)

    if isinstance(spins, Trials):
        trials = spins
        if check_shape is not None:
            check_shape(trials.n_rows, trials.n_spins)
    else:
        recordings = spins if isinstance(spins, RasterInput) else RasterInput.of(spins)
        recordings = recordings.with_subjects(subjects).split_columns(covariates)
        trials = _read_recordings(recordings, binarize, subjects, check_shape)

    if trials.missing is not None and not allow_missing:
        first_missing = trials.missing.first_set()
        row, column = (0, 0) if first_missing is None else first_missing
        raise ValueError(
            f"Found a missing value (NaN) at {trials.locate(row, column)}. To fit data with "
            "gaps, wrap the estimator in kiest.MissingDataEM, or drop those rows of a DataFrame "
            "with dropna()."
        )

    if update_times is not None:
        if is_vector(update_times, trials):
            trials = with_lengths(trials, update_times)
        else:
            trials = with_updates(trials, _read_updates(update_times, trials))
    return _with_subjects(trials, subjects)


def _with_subjects(trials: Trials, subjects: str | None) -> Trials:
    """Return the trials with the subjects that were asked for, or with none if none were."""
    if subjects is None:
        return trials if trials.subjects is None else replace(trials, subjects=None)
    if trials.subjects is not None:
        return trials
    if subjects == EACH_TRIAL:
        return trials.with_trials_as_subjects()
    raise _no_subjects(subjects)


def _no_subjects(name: str) -> ValueError:
    return ValueError(
        f"subjects={name!r} names no column or index level of these data. Use subjects='trials' if "
        "each trial is a subject. read_spins calls the level 'subject', and in a pipeline "
        "set_output(transform='pandas') keeps it."
    )


def _read_subjects(trials: Trials, recordings: RasterInput, name: str) -> Subjects:
    """Read the subject of each row from the column or the index level ``name``."""
    labels = []
    for part in recordings.parts:
        labels_of_part = part.subject_labels()
        if labels_of_part is None:
            raise _no_subjects(name)
        labels.append(labels_of_part)
    subjects = Subjects.of_labels(np.concatenate(labels), name)
    return subjects if trials.order is None else subjects[trials.order]


def _read_recordings(
    recordings: RasterInput,
    binarize: float | None,
    subjects: str | None,
    check_shape: ShapeCheck | None,
) -> Trials:
    """Check the size of the recordings, read them, and warn of anything implausible."""
    n_rows = sum(part.shape[0] for part in recordings.parts)
    n_spins = recordings.n_units
    check_size(n_rows, n_spins)
    if check_shape is not None:
        check_shape(n_rows, n_spins)

    has_named_subjects = subjects not in (None, EACH_TRIAL)
    if has_named_subjects and recordings.parts[0].subject_labels() is None:
        raise _no_subjects(str(subjects))  # A misspelt column would be refused as a unit instead.

    trials = _pack(recordings, binarize)
    trials = _read_covariates(trials, recordings)
    trials = apply_row_labels(trials, recordings)
    if has_named_subjects:
        trials = replace(trials, subjects=_read_subjects(trials, recordings, str(subjects)))

    warn_of_labels(recordings, subjects)
    was_read_as_counts = binarize is None and trials.levels == (0, 1)
    if was_read_as_counts:
        warn_of_values(recordings, trials)
    return trials


def check_size(n_rows: int, n_spins: int) -> None:
    """Require data that are not empty, and are small enough to fit."""
    shape = f"(shape={(n_rows, n_spins)})"
    if not n_spins:
        raise ValueError(f"Found 0 feature(s) {shape} while a minimum of 1 is required.")
    if not n_rows:
        raise ValueError(f"The data have no time steps {shape}.")
    transpose_hint = "Time runs along the rows, so transpose the data if the axes are swapped."
    if n_spins > MAX_SPINS:
        raise ValueError(f"The data {shape} have more than {MAX_SPINS:,} spins. {transpose_hint}")
    hint = f"Use fewer units or steps. {transpose_hint}"
    require_memory(design_bytes(n_rows, n_spins), f"Fitting these data {shape}", hint)


def blank_trials(recordings: RasterInput) -> Trials:
    """Return one trial for each recording, with the right shape and names but no bit set."""
    bounds = np.cumsum([0, *(part.shape[0] for part in recordings.parts)])
    return Trials(
        states=Bits.zeros(int(bounds[-1]), recordings.n_units),
        bounds=bounds,
        layout=recordings.layout,
        recording_bounds=bounds,
        names=recordings.names,
        cut_from=recordings.of_trial,
    )


def _pack(recordings: RasterInput, binarize: float | None) -> Trials:
    """Return the entries as bits, with one trial for each recording."""
    trials = blank_trials(recordings)
    bounds = trials.bounds
    n_rows = trials.n_rows
    n_spins = trials.n_spins
    decoder = Decoder(binarize, trials.locate)
    missing = None
    for first_row, part in zip(bounds, recordings.parts, strict=False):
        for chunk in row_chunks(*part.shape):
            rows = slice(first_row + chunk.start, first_row + chunk.stop)
            is_active, is_missing = decoder.read(part.read(chunk), rows.start)
            trials.states.assign(rows, is_active)
            if is_missing is not None:
                if missing is None:
                    missing = Bits.zeros(n_rows, n_spins)
                missing.assign(rows, is_missing)
    return replace(trials, missing=missing, levels=decoder.levels)


def _read_covariates(trials: Trials, recordings: RasterInput) -> Trials:
    """Attach the columns that were set apart as covariates, if there are any."""
    covariates = recordings.inputs
    indices = recordings.indices
    if covariates is None or indices is None:
        return trials
    names = indices.astype(object) if covariates.names is None else covariates.names
    n_bytes = _BYTES_PER_COVARIATE_VALUE * trials.n_rows * len(names)
    require_memory(n_bytes, f"{len(names)} covariates", "Use fewer.")
    # An array's covariates are cut out of whole rows, so the number of spins sizes the chunks.
    chunks = [
        real_values(part.read(rows), names)
        for part in covariates.parts
        for rows in row_chunks(part.shape[0], trials.n_spins)
    ]
    return with_covariates(trials, np.vstack(chunks), names, indices)


def with_covariates(trials: Trials, values: Array, names: Array, indices: Array) -> Trials:
    """Check that covariates are finite, and attach them. ``Covariates`` describes the arguments."""
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"The covariate {names[column]!r} is {values[row, column]} at {trials.locate(row)}. "
            "Covariates must be finite, with no NaN: interpolate them, or drop those rows."
        )
    return replace(trials, covariates=Covariates(values, names, indices))


def apply_row_labels(trials: Trials, recordings: RasterInput) -> Trials:
    """Sort the rows by time, and cut them into trials, as their labels say."""
    timelines = [part.timeline for part in recordings.parts]
    first_rows = trials.recording_bounds[:-1]
    starts = []
    origins = []
    for first_row, timeline in zip(first_rows, timelines, strict=True):
        starts.append(first_row + timeline.starts)
        origins.append(first_row + timeline.origins)
    trials = replace(
        trials,
        bounds=np.concatenate([*starts, [trials.n_rows]]),
        restarts=np.concatenate(origins),
        shuffled=any(timeline.shuffled for timeline in timelines),
        ends=(timelines[0].first, timelines[-1].last),
        bin_width=recordings.parts[0].bin_width,
        labels=recordings.labels,
    )
    if all(timeline.order is None for timeline in timelines):
        return trials

    order = np.arange(trials.n_rows)
    for first_row, timeline in zip(first_rows, timelines, strict=True):
        if timeline.order is not None:
            order[first_row : first_row + len(timeline.order)] = first_row + timeline.order
    return replace(
        trials,
        states=trials.states[order],
        missing=None if trials.missing is None else trials.missing[order],
        covariates=None if trials.covariates is None else trials.covariates[order],
        order=order,
    )


def _read_updates(update_times: object, trials: Trials) -> Bits:
    """Return a mask or lists of times as a mask whose rows are in the order of ``trials``."""
    if are_times(update_times, trials):
        updates = mask_from_times(update_times, trials)
    else:
        updates = _read_mask(update_times, trials)
    return updates if trials.order is None else updates[trials.order]


def _read_mask(update_times: object, trials: Trials) -> Bits:
    """Read a mask that is shaped like the spins, with or without columns for the covariates."""
    recordings = RasterInput.of(update_times, "update_times").aligned(trials.names, "update_times")
    if trials.covariates is not None:
        _, n_columns = trials.features
        if recordings.n_units == n_columns:
            recordings = recordings.split_columns(trials.covariates.indices)
    mask = _pack(recordings, binarize=0.0)

    # The mask may come in one piece for each recording, or in one for each trial.
    has_matching_rows = any(
        np.array_equal(mask.recording_bounds, bounds)
        for bounds in (trials.recording_bounds, trials.bounds)
    )
    if mask.n_spins != trials.n_spins or not has_matching_rows:
        message = (
            f"update_times must be shaped like spins, which has {trials.n_rows} rows of "
            f"{trials.n_spins} spins in {trials.n_recordings} recording(s); got "
            f"{mask.n_rows} rows of {mask.n_spins} in {mask.n_recordings}."
        )
        if mask.n_spins > trials.n_spins:
            message += (
                " If a step of a pipeline drops units, give both as frames with named columns."
            )
        raise ValueError(message)
    if mask.missing is not None:
        raise ValueError("update_times has missing values; it must be true or false throughout.")
    return mask.states
