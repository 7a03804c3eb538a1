"""The one entry point for rasters: whatever the user holds becomes validated ``Trials``."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kiest.data.bits import Bits
from kiest.data.covariates import Covariates
from kiest.data.rows import Rows
from kiest.data.subjects import EACH_TRIAL, SubjectChoice, Subjects, stated_labels
from kiest.data.trials import Trials
from kiest.runtime.memory import design_bytes, require_memory, row_chunks
from kiest.runtime.reporting import warn
from kiest.validation.coding import Decoder
from kiest.validation.containers import RasterAdapter, RasterInput
from kiest.validation.covariates import ColumnChoice, real_values
from kiest.validation.events import holds_events, read_events
from kiest.validation.labels import UnclearTableError, joined_values
from kiest.validation.plausibility import refuse_code_for_gaps, refuse_unlike_counts
from kiest.validation.timeline import Timeline
from kiest.validation.updates import (
    are_times,
    is_vector,
    mask_from_times,
    with_lengths,
    with_updates,
)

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
    subjects: SubjectChoice = False,
    needs_order: bool = True,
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
        As in ``MaximumLikelihood``.
    needs_order
        Whether to refuse labels that leave the order of the rows in doubt.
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
        if not isinstance(spins, RasterInput):
            spins = RasterInput.of(spins, subjects=subjects, covariates=covariates)
        n_rows = sum(part.shape[0] for part in spins.parts)
        check_size(n_rows, spins.n_units)
        if check_shape is not None:
            check_shape(n_rows, spins.n_units)
        trials = _read_recordings(spins, binarize, read_rows(spins, subjects, needs_order))

    if trials.missing is not None and not allow_missing:
        first_missing = trials.missing.first_set()
        row, column = (0, 0) if first_missing is None else first_missing
        raise ValueError(
            f"Found a missing value (NaN) at {trials.locate(row, column)}. To fit data with "
            "gaps, wrap the estimator in kiest.MissingDataEM, or drop those rows of a DataFrame "
            "with dropna()."
        )

    if update_times is not None:
        if is_vector(update_times, trials.n_spins):
            trials = replace(trials, rows=with_lengths(trials.rows, update_times))
        else:
            trials = with_updates(trials, _read_updates(update_times, trials))
    return _with_subjects(trials, subjects)


def _with_subjects(trials: Trials, subjects: SubjectChoice) -> Trials:
    """Return the trials with the subjects that were asked for, or with none if none were."""
    if subjects is False:
        return trials if trials.rows.subjects is None else trials.with_rows(subjects=None)
    if subjects is None or trials.rows.subjects is not None:
        return trials
    if subjects == EACH_TRIAL:
        return trials.with_rows(
            subjects=Subjects.of_trials(trials.states, trials.rows.given_bounds)
        )
    raise _no_subjects(subjects)


def _no_subjects(name: SubjectChoice) -> ValueError:
    return ValueError(
        f"subjects={name!r} names no column or index level of these data. Use subjects='trials' if "
        "each trial is a subject. read_spins calls the level 'subject', and in a pipeline "
        "set_output(transform='pandas') keeps it."
    )


def _read_recordings(recordings: RasterInput, binarize: float | None, rows: Rows) -> Trials:
    """Read the entries in order of time, and refuse any that are implausible."""
    trials, extremes = _pack(recordings, binarize)
    refuse_code_for_gaps(recordings, extremes)
    if binarize is None and extremes[1] > 1:
        refuse_unlike_counts(recordings, trials)
    missing = None if trials.missing is None else rows.in_time_order(trials.missing)
    return replace(trials, rows=rows, states=rows.in_time_order(trials.states), missing=missing)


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


def read_rows(
    recordings: RasterInput, subjects: SubjectChoice = False, needs_order: bool = True
) -> Rows:
    """Return the trials, the subjects and the covariates of some recordings, in order of time."""
    whose = [part.subject_labels() for part in recordings.parts]
    if stated_labels(subjects) and any(labels is None for labels in whose):
        raise _no_subjects(subjects)
    timelines = [_timeline_of(part, needs_order) for part in recordings.parts]
    if subjects is None:
        whose = [joined_values(each.subjects) for each in timelines]
    for note in dict.fromkeys(note for part in recordings.parts for note in part.notes()):
        warn(note, note)

    rows = _rows_as_given(recordings)
    placed = list(zip(rows.recording_bounds, timelines, strict=False))
    order = np.arange(len(rows)) if any(each.order is not None for each in timelines) else None
    for first, each in placed:
        if order is not None and each.order is not None:
            order[first : first + len(each.order)] = first + each.order
    rows = replace(
        rows,
        bounds=np.concatenate([*(first + each.starts for first, each in placed), [len(rows)]]),
        restarts=np.concatenate([first + each.origins for first, each in placed]),
        order=order,
        ends=(timelines[0].first, timelines[-1].last),
        bin_width=recordings.parts[0].bin_width if needs_order else None,
        labels=recordings.labels,
    )
    if all(labels is not None for labels in whose):
        labels = rows.in_time_order(np.concatenate([x for x in whose if x is not None]))
        rows = replace(rows, subjects=Subjects.of_labels(labels, subjects))
    return replace(rows, covariates=_read_covariates(recordings, rows))


def _timeline_of(recording: RasterAdapter, needs_order: bool) -> Timeline:
    try:
        return recording.timeline
    except UnclearTableError:
        if needs_order:
            raise
        return Timeline.unbroken(recording.shape[0])


def _rows_as_given(recordings: RasterInput) -> Rows:
    """Return one trial for each recording, whatever its labels say."""
    bounds = np.cumsum([0, *(part.shape[0] for part in recordings.parts)])
    return Rows(bounds, bounds, recordings.layout, cut_from=recordings.of_trial)


def _pack(recordings: RasterInput, binarize: float | None) -> tuple[Trials, tuple[float, float]]:
    """Return the entries as bits, in the order of the input, and the least and the greatest."""
    given = _rows_as_given(recordings)
    states = Bits.zeros(len(given), recordings.n_units)
    trials = Trials(rows=given, names=recordings.names, states=states)
    decoder = Decoder(binarize, trials.locate)
    missing = None
    for first_row, part in zip(given.bounds, recordings.parts, strict=False):
        for chunk in row_chunks(*part.shape):
            rows = slice(first_row + chunk.start, first_row + chunk.stop)
            is_active, is_missing = decoder.read(part.read(chunk), rows.start)
            states.assign(rows, is_active)
            if is_missing is not None:
                if missing is None:
                    missing = Bits.zeros(len(given), recordings.n_units)
                missing.assign(rows, is_missing)
    return replace(trials, missing=missing, levels=decoder.levels), decoder.extremes


def _read_covariates(recordings: RasterInput, rows: Rows) -> Covariates | None:
    """Read the columns that were set apart as covariates, if there are any."""
    inputs = recordings.inputs
    if inputs is None or recordings.indices is None:
        return None
    names = recordings.indices.astype(object) if inputs.names is None else inputs.names
    n_bytes = _BYTES_PER_COVARIATE_VALUE * len(rows) * len(names)
    require_memory(n_bytes, f"{len(names)} covariates", "Use fewer.")
    # An array's covariates are cut out of whole rows, so the number of spins sizes the chunks.
    chunks = [
        real_values(part.read(chunk), names)
        for part in inputs.parts
        for chunk in row_chunks(part.shape[0], recordings.n_units)
    ]
    values = rows.in_time_order(np.vstack(chunks))
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"The covariate {names[column]!r} is {values[row, column]} at {rows.locate(row)}. "
            "Covariates must be finite, with no NaN: interpolate them, or drop those rows."
        )
    return Covariates(values, names, recordings.indices)


def _read_updates(update_times: object, trials: Trials) -> Bits:
    """Return a mask or lists of times as a mask whose rows are in the order of ``trials``."""
    if are_times(update_times, trials):
        updates = mask_from_times(update_times, trials)
    else:
        updates = _read_mask(update_times, trials)
    return trials.rows.in_time_order(updates)


def _read_mask(update_times: object, trials: Trials) -> Bits:
    """Read a mask that is shaped like the spins, with or without columns for the covariates."""
    recordings = RasterInput.of(update_times, "update_times").aligned(trials.names, "update_times")
    if trials.covariates is not None and recordings.n_units == trials.features[1]:
        recordings = RasterInput.of(update_times, covariates=trials.covariates.indices)
    mask, _ = _pack(recordings, binarize=0.0)

    # The mask may come in one piece for each recording, or in one for each trial.
    has_matching_rows = any(
        np.array_equal(mask.rows.recording_bounds, bounds)
        for bounds in (trials.rows.recording_bounds, trials.rows.bounds)
    )
    if mask.n_spins != trials.n_spins or not has_matching_rows:
        message = (
            f"update_times must be shaped like spins, which has {trials.n_rows} rows of "
            f"{trials.n_spins} spins in {trials.rows.n_recordings} recording(s); got "
            f"{mask.n_rows} rows of {mask.n_spins} in {mask.rows.n_recordings}."
        )
        if mask.n_spins > trials.n_spins:
            message += (
                " If a step of a pipeline drops units, give both as frames with named columns."
            )
        raise ValueError(message)
    if mask.missing is not None:
        raise ValueError("update_times has missing values; it must be true or false throughout.")
    return mask.states
