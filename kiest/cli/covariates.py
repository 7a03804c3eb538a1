"""The covariates of ``kiest fit``: columns of the raster, or a second file."""

from argparse import Namespace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.validation import with_covariates
from kiest.data.spikes.trains import SpikeTrains
from kiest.io.record import as_list
from kiest.io.signals import Signals, read_signals
from kiest.preprocessing import bin_covariates
from kiest.runtime.reporting import deferred_warnings


def second_file(options: Namespace) -> Signals | None:
    """Read the file that ``--covariates`` names, if it names one."""
    given = options.covariates
    is_file = given is not None and Path(given).expanduser().is_file()
    if options.covariate_lags is not None and not (is_file and options.bin_width):
        raise ValueError("--covariate-lags is for spike times, with a file in --covariates.")
    if given is not None and options.bin_width is not None and not is_file:
        raise ValueError(f"There is no file {given}. With spike times, --covariates takes a file.")
    in_seconds = options.time_unit in (None, "s") and options.sample_rate is None
    return read_signals(Path(given).expanduser(), in_seconds) if is_file else None


def columns_in(spins: Any, wanted: str) -> list[Any]:
    """Return the names or positions of a raster's columns that fit names, patterns or numbers."""
    part = RasterInput.of(spins).parts[0]
    labels, chosen = part.columns or list(range(part.shape[1])), set()
    for pattern in as_list(wanted):
        found = [
            k for k, x in enumerate(labels) if str(x) == pattern or fnmatchcase(str(x), pattern)
        ]
        if not found:
            known = ", ".join(map(str, labels[-12:]))
            raise ValueError(
                f"--covariates {pattern} is no file, and no column. The last are {known}."
            )
        chosen |= set(found)
    return sorted(chosen)


def beside_raster(trials: Trials, signals: Signals) -> Trials:
    """Attach a table that has a row for each row of the raster."""
    if (
        not signals.columns
        or len(values := np.column_stack([*signals.columns.values()])) != trials.n_rows
    ):
        raise ValueError(
            f"Beside a raster, the file of covariates needs numbers for each of its "
            f"{trials.n_rows:,} rows, trial after trial."
        )
    return _attached(
        trials, values if trials.order is None else values[trials.order], signals.columns
    )


def beside_spikes(
    trials: Trials, trains: SpikeTrains, signals: Signals, options: Namespace
) -> Trials:
    """Bin signals or events as the spikes were, and leave out the time that they do not cover."""
    if signals.times is None:
        raise ValueError("Beside spike times, the file of covariates needs a column named time.")
    named = {name: (signals.times, values) for name, values in signals.columns.items()}
    bins = {name: getattr(options, name) for name in ("bin_width", "start", "stop")}
    with deferred_warnings() as held:
        frames = bin_covariates(
            named or signals.events, trains, lags=options.covariate_lags or 0, **bins
        )
        held.clear()
    frames = frames if isinstance(frames, list) else [frames]
    values = np.vstack(frames)
    if len(rows := np.flatnonzero(~np.isnan(values).any(axis=1))) < len(values):
        print(f"  {len(values) - len(rows):,} steps have no covariates, and were left out.")
        pieces = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        trials = trials.of_rows(pieces)
    return _attached(trials, values[rows], frames[0].columns)


def _attached(trials: Trials, values: Any, names: Any) -> Trials:
    if taken := set(names) & set(() if trials.names is None else trials.names):
        raise ValueError(f"{taken.pop()!r} names both a unit and a covariate. Rename one.")
    indices = trials.n_spins + np.arange(len(names))
    return with_covariates(trials, values, np.array(list(names), object), indices)
