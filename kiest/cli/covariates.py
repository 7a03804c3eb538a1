"""The covariates of ``kiest fit``, which are columns of the raster or come from a second file."""

from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

import numpy as np

from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.validation import with_covariates
from kiest.data.spikes.trains import SpikeTrains
from kiest.io.name_patterns import fits_any
from kiest.io.record import as_list
from kiest.io.row_join import matching_rows
from kiest.io.signals import Signals, read_signals
from kiest.io.source import Source
from kiest.io.tables.column_roles import RowLabels
from kiest.preprocessing import bin_covariates
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.types import Array

_N_COLUMNS_IN_ERROR = 12  # The last columns are listed, because covariates tend to come last.


def read_covariate_file(options: Namespace) -> Signals | None:
    """Read the file that ``--covariates`` names, or return None if it does not name a file."""
    argument = options.covariates
    is_file = argument is not None and Path(argument).expanduser().is_file()
    if options.covariate_lags is not None and not (is_file and options.bin_width):
        raise ValueError("--covariate-lags is for spike times, with a file in --covariates.")
    if not is_file:
        if argument is not None and options.bin_width is not None:
            raise ValueError(
                f"There is no file {argument}. With spike times, --covariates takes a file."
            )
        return None
    return read_signals(Source(Path(argument).expanduser()))


def match_columns(spins: object, patterns: str) -> list[int]:
    """Return the positions of the columns that match any of some comma-separated patterns.

    A pattern is a name, and may have wildcards. Columns without names go by their positions.
    """
    recording = RasterInput.of(spins).parts[0]
    if recording.columns:
        names = [str(label) for label in recording.columns]
    else:
        names = [str(index) for index in range(recording.shape[1])]

    positions: set[int] = set()
    for pattern in as_list(patterns):
        matches = [index for index, name in enumerate(names) if fits_any(name, [pattern])]
        if not matches:
            last_names = ", ".join(names[-_N_COLUMNS_IN_ERROR:])
            raise ValueError(
                f"--covariates {pattern} names neither a file nor a column. The last columns of "
                f"the data are {last_names}."
            )
        positions.update(matches)
    return sorted(positions)


def attach_to_raster(trials: Trials, labels: list[RowLabels], signals: Signals) -> Trials:
    """Attach covariates from a table, by the ``labels`` of the rows in the raster's file."""
    columns = list(signals.columns.values())
    if not columns:
        raise ValueError("Beside a raster, the file of covariates needs a column of numbers.")
    values = np.column_stack(columns)
    rows = matching_rows(labels, trials.n_rows, signals.labels, len(values))
    if rows is not None:
        values = values[rows]
    if trials.order is not None:  # The raster's rows were sorted by time when they were read.
        values = values[trials.order]
    return _attach(trials, values, signals.columns.keys())


def attach_to_binned_spikes(
    trials: Trials, trains: SpikeTrains, signals: Signals, options: Namespace
) -> Trials:
    """Bin signals or events like the spikes, and drop the steps that they do not cover."""
    # If the spike times are not in seconds, it is not safe to assume that these times are.
    assume_seconds = options.time_unit in (None, "s") and options.sample_rate is None
    lags = 0 if options.covariate_lags is None else options.covariate_lags
    with deferred_warnings() as pending_warnings:
        binned = bin_covariates(
            signals.in_seconds(assume_seconds),
            trains,
            bin_width=options.bin_width,
            start=options.start,
            stop=options.stop,
            lags=lags,
        )
        pending_warnings.clear()  # Steps without covariates are reported below.
    frames = binned if isinstance(binned, list) else [binned]
    values = np.vstack(frames)

    covered_rows = np.flatnonzero(~np.isnan(values).any(axis=1))
    n_dropped = len(values) - len(covered_rows)
    if n_dropped:
        print(f"  {n_dropped:,} steps have no covariates, and were left out.")
        # Each run of consecutive rows becomes a trial, so that no transition crosses a gap.
        run_starts = np.flatnonzero(np.diff(covered_rows) > 1) + 1
        trials = trials.of_rows(np.split(covered_rows, run_starts))
    return _attach(trials, values[covered_rows], frames[0].columns)


def _attach(trials: Trials, values: Array, names: Collection[str]) -> Trials:
    """Add ``values``, of shape (n_rows, n_covariates), as the columns after the units."""
    if trials.names is not None:
        clashes = set(names) & set(trials.names)
        if clashes:
            raise ValueError(f"{clashes.pop()!r} names both a unit and a covariate. Rename one.")
    indices = trials.n_spins + np.arange(len(names))
    return with_covariates(trials, values, np.array(list(names), object), indices)
