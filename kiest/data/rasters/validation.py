"""The one door for input: whatever the user holds becomes validated ``Trials``."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kiest.data.rasters.bits import Bits
from kiest.data.rasters.coding import Decoder
from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.covariates import Covariates, real_values
from kiest.data.rasters.design import design_bytes
from kiest.data.rasters.events import holds_events, read_events
from kiest.data.rasters.plausibility import warn_of_labels, warn_of_values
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

MAX_SPINS = 20_000

ShapeCheck = Callable[[int, int], None]


def read_trials(
    spins: Any,
    update_times: Any = None,
    *,
    binarize: float | None = None,
    allow_missing: bool = False,
    covariates: Any = None,
    check_shape: ShapeCheck | None = None,
) -> Trials:
    """Validate and pack ``spins``, a chunk at a time, so that no dense copy is ever made.

    ``check_shape`` may refuse the numbers of rows and spins, before any entry is read.
    """
    if holds_events(spins):
        if covariates is not None:
            raise ValueError(
                "FlipEvents have no columns to be covariates. Put them beside "
                "events.to_array(step), and fit that."
            )
        return read_events(spins, update_times)
    if isinstance(spins, Trials):
        if check_shape:
            check_shape(spins.n_rows, spins.n_spins)
        trials = spins
    else:
        recordings = spins if isinstance(spins, RasterInput) else RasterInput.of(spins)
        recordings = recordings.split_columns(covariates)
        shape = sum(part.shape[0] for part in recordings.parts), recordings.n_units
        _check_size(*shape)
        if check_shape:
            check_shape(*shape)
        trials = _in_time(_read_covariates(_packed(recordings, binarize), recordings), recordings)
        warn_of_labels(recordings)
        if binarize is None and trials.levels == (0, 1):
            warn_of_values(recordings, trials)
    if trials.missing is not None and not allow_missing:
        row, column = trials.missing.first_set() or (0, 0)
        raise ValueError(
            f"Found a missing value (NaN) at {trials.locate(row, column)}. To fit data with "
            "gaps, wrap the estimator in kiest.MissingDataEM."
        )
    if update_times is None:
        return trials
    if is_vector(update_times, trials):
        return with_lengths(trials, update_times)
    if are_times(update_times, trials):
        updates = mask_from_times(update_times, trials)
    else:
        updates = _read_mask(update_times, trials)
    return with_updates(trials, updates if trials.order is None else updates[trials.order])


def _check_size(n_rows: int, n_spins: int) -> None:
    shape = f"(shape={(n_rows, n_spins)})"
    if not n_spins:
        raise ValueError(f"Found 0 feature(s) {shape} while a minimum of 1 is required.")
    if not n_rows:
        raise ValueError(f"The data have no time steps {shape}.")
    swapped = "Time runs along the rows, so transpose the data if the axes are swapped."
    if n_spins > MAX_SPINS:
        raise ValueError(f"The data {shape} have more than {MAX_SPINS:,} spins. {swapped}")
    hint = f"Use fewer units or steps. {swapped}"
    require_memory(design_bytes(n_rows, n_spins), f"Fitting these data {shape}", hint)


def _packed(recordings: RasterInput, binarize: float | None) -> Trials:
    """Return the entries as bits, with one trial for each recording."""
    items = np.cumsum([0, *(part.shape[0] for part in recordings.parts)])
    n_rows, n_spins = int(items[-1]), recordings.n_units
    trials = Trials(Bits.zeros(n_rows, n_spins), items, recordings.layout, items, recordings.names)
    decoder, missing = Decoder(binarize, trials.locate), None
    for first, part in zip(items, recordings.parts, strict=False):
        for chunk in row_chunks(*part.shape):
            rows = slice(first + chunk.start, first + chunk.stop)
            active, gaps = decoder.read(part.read(chunk), rows.start)
            trials.states.assign(rows, active)
            if gaps is not None:
                missing = missing or Bits.zeros(n_rows, n_spins)
                missing.assign(rows, gaps)
    return replace(trials, missing=missing, levels=decoder.levels)


def _read_covariates(trials: Trials, recordings: RasterInput) -> Trials:
    inputs, indices = recordings.inputs, recordings.indices
    if inputs is None or indices is None:
        return trials
    names = indices.astype(object) if inputs.names is None else inputs.names
    require_memory(40 * trials.n_rows * len(names), f"{len(names)} covariates", "Use fewer.")
    values = np.vstack(
        [
            real_values(part.read(rows), names)
            for part in inputs.parts
            for rows in row_chunks(part.shape[0], trials.n_spins)
        ]
    )
    return with_covariates(trials, values, names, indices)


def with_covariates(trials: Trials, values: Array, names: Array, indices: Array) -> Trials:
    """Attach real values for each row, which stand at ``places`` among the units."""
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"The covariate {names[column]!r} is {values[row, column]} at {trials.locate(row)}. "
            "Covariates must be finite, with no NaN: interpolate them, or drop those rows."
        )
    return replace(trials, covariates=Covariates(values, names, indices))


def _in_time(trials: Trials, recordings: RasterInput) -> Trials:
    """Order the rows, and cut them into trials, as their labels say."""
    lines = list(
        zip(trials.recording_bounds, (part.timeline for part in recordings.parts), strict=False)
    )
    trials = replace(
        trials,
        bounds=np.concatenate([*(first + line.starts for first, line in lines), [trials.n_rows]]),
        restarts=np.concatenate([first + line.origins for first, line in lines]),
        shuffled=any(line.shuffled for _, line in lines),
        ends=(lines[0][1].first, lines[-1][1].last),
    )
    if all(line.order is None for _, line in lines):
        return trials
    order = np.arange(trials.n_rows)
    for first, line in lines:
        if line.order is not None:
            order[first : first + len(line.order)] = first + line.order
    missing = None if trials.missing is None else trials.missing[order]
    inputs = trials.covariates and trials.covariates[order]
    return replace(
        trials, states=trials.states[order], missing=missing, covariates=inputs, order=order
    )


def _read_mask(update_times: Any, trials: Trials) -> Bits:
    recordings = RasterInput.of(update_times, "update_times").aligned(trials.names, "update_times")
    if trials.covariates is not None and recordings.n_units == trials.features[1]:
        recordings = recordings.split_columns(trials.covariates.indices)
    mask = _packed(recordings, 0.0)
    if mask.n_spins != trials.n_spins or not (
        np.array_equal(mask.recording_bounds, trials.recording_bounds)
        or np.array_equal(mask.recording_bounds, trials.bounds)
    ):
        dropped = (
            " If a step of a pipeline drops units, give both as frames with named columns."
            if mask.n_spins > trials.n_spins
            else ""
        )
        raise ValueError(
            f"update_times must be shaped like spins, which has {trials.n_rows} rows of "
            f"{trials.n_spins} spins in {len(trials.recording_bounds) - 1} recording(s); got "
            f"{mask.n_rows} rows of {mask.n_spins} in {len(mask.recording_bounds) - 1}.{dropped}"
        )
    if mask.missing is not None:
        raise ValueError("update_times has missing values; it must be true or false throughout.")
    return mask.states
