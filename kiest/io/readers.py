"""The two readers that users call, with their options."""

from collections.abc import Hashable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from kiest.data.rasters.changes import rises
from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.containers.base import RasterAdapter
from kiest.data.spikes.trains import SpikeTrains
from kiest.io.axes import Raster
from kiest.io.conversion import choose_units, to_spike_trains
from kiest.io.dispatch import read_raster, read_record
from kiest.io.name_patterns import fits_any
from kiest.io.record import as_list
from kiest.io.source import Source
from kiest.io.tables.table import most_repeated

Location = str | PathLike[str] | Sequence[str | PathLike[str]]


def read_spins(
    path: Location,
    *,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    index_column: str | int | None = None,
    time_column: str | int | None = None,
    trial_column: str | int | None = None,
    subject_column: str | int | None = None,
    unit_column: str | int | None = None,
    value_column: str | int | None = None,
    units: Sequence[Hashable] | str | None = None,
    ignore: Sequence[Hashable] | str | None = None,
    changes: bool | None = None,
    states: bool | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a raster from a file, from a suite2p folder, or from a file for each trial.

    The values come as they were stored, with NaN in the gaps. A text file with a header gives a
    DataFrame. Whatever had to be guessed is reported in one ``GuessWarning``, and an option
    that has no effect on the file is an error.

    Parameters
    ----------
    variable : str
        The variable, data set or sheet; by default the only one that could be a raster.
    axes : sequence of "trial", "time" and "spin"
        The stored order. By default, time runs down a text file and along an array's longest axis.
    index_column : str, int or "none"
        The column of a text file that labels the rows. Where its numbers jump, a trial starts.
    time_column, trial_column, subject_column : str or int
        The columns that label the rows. They become the levels "time", "trial" and "subject" of the
        index. "day,beep" names two columns. By default they are found by their names and values.
    unit_column, value_column : str or int
        For a long table, which has a row for each step and unit: the unit and its value.
    units : sequence or str
        The columns or variables that are the units, by name or by patterns such as "A1_*".
    ignore : sequence or str
        The columns, variables, files or units to leave out, in the same way.
    changes : bool
        For levels such as prices: whether to return 1 where a level rose, and 0 where it did not.
        The first step of each trial is dropped.
    states : bool
        For a table that ``KineticPotts`` is to fit: whether to keep words such as "yea", "nay" and
        "absent" as they are. By default a cell must be a number, a yes or a no.
    header : bool
        Whether the first row of a text file names the units.
    delimiter, decimal, encoding : str
        For text files; by default they are detected. " " stands for any run of blanks.
    """
    source = open_source(
        path,
        variable=variable,
        axes=axes,
        index_column=index_column,
        time_column=time_column,
        trial_column=trial_column,
        subject_column=subject_column,
        unit_column=unit_column,
        value_column=value_column,
        units=units,
        ignore=ignore,
        changes=changes,
        states=states,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
    )
    spins = spins_of(source)
    source.warn_of_guesses()
    return spins


def read_spikes(
    path: Location,
    *,
    variable: str | None = None,
    time_column: str | int | None = None,
    unit_column: str | int | None = None,
    trial_column: str | int | None = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    trials: bool | None = None,
    trial_window: Sequence[float] | None = None,
    axes: Sequence[str] | None = None,
    groups: Sequence[str] | None = None,
    units: Sequence[Hashable] | str | None = None,
    ignore: Sequence[Hashable] | str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> SpikeTrains:
    """Read spike times, in seconds, from a file, a sorter's folder, or several files.

    Trials and observed time become the ``intervals`` of the result. Trials that each count time
    from their own zero are laid one after another. Guesses and options are as in ``read_spins``.

    Parameters
    ----------
    variable : str
        The variable, data set, sheet, SONATA population or NWB table that holds the spikes.
    time_column, unit_column, trial_column : str or int
        The columns, or the variables, that give each spike's time, unit and trial. By default they
        are found by their names. "Channel,Unit" is an id that spans two columns. Dates become the
        seconds since the first one's midnight.
    time_unit : {"s", "ms", "us", "ns", "min", "samples"}
        By default it comes from the format, a name or a stored rate, and is otherwise "s".
    sample_rate : float
        Times are divided by this to give seconds, whatever the file says.
    trials : bool
        Whether to keep only the trials of an NWB file; by default, if no spike lies outside them.
    trial_window : pair of floats
        The start and stop in seconds of trials that have their own zero; by default a guess.
    axes : ("unit", "trial"), ("trial", "unit") or ("group", "unit")
        What the two axes of a cell array are.
    groups : sequence of str
        The quality labels to keep, such as ``["good"]``; by default all but "noise". A cluster with
        no label is "unsorted".
    units, ignore, header, delimiter, decimal, encoding
        As in ``read_spins``.
    """
    source = open_source(
        path,
        variable=variable,
        time_column=time_column,
        unit_column=unit_column,
        trial_column=trial_column,
        time_unit=time_unit,
        sample_rate=sample_rate,
        trials=trials,
        trial_window=trial_window,
        axes=axes,
        groups=groups,
        units=units,
        ignore=ignore,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
    )
    trains = spikes_of(source)
    source.warn_of_guesses()
    return trains


def open_source(path: Location, **options: object) -> Source:
    """Return the source for a file, a folder or several files, without reading anything yet."""
    locations = [path] if isinstance(path, str | PathLike) else path
    if not isinstance(locations, Iterable):
        raise TypeError(
            f"A reader takes paths, not a {type(path).__name__}. Pass data that are in memory "
            "straight to an estimator, or to bin_spikes."
        )
    paths = [Path(location).expanduser() for location in locations]
    if not paths:
        raise ValueError("There is no file to read: the list of paths is empty.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(f"{most_repeated([path.resolve() for path in paths])} is listed twice.")
    return Source(paths[0], options, others=paths[1:])


def spikes_of(source: Source) -> SpikeTrains:
    """Read spike times, and leave the account of how they were read in ``source``."""
    with np.errstate(all="ignore"):  # Infinite and absurd values get errors of their own.
        trains = to_spike_trains(source, read_record(source))
    source.check_options_used()
    return trains


def spins_of(source: Source) -> Raster:
    """Read a raster, and leave the account of how it was read in ``source``."""
    with np.errstate(all="ignore"):
        spins = read_raster(source)
    if source.is_set("units", "ignore") and "units" not in source.used:  # A table chooses its own.
        raster = RasterInput.of(spins)
        labels: list[Hashable] = list(
            range(raster.n_units) if raster.names is None else raster.names
        )
        indices = np.array([labels.index(unit) for unit in choose_units(source, labels)], int)
        if len(indices) < len(labels):
            spins = raster.map(lambda part: part.of_units(indices))
    if source.option("changes"):
        spins = _changes(source, RasterInput.of(spins))
    source.check_options_used()
    return spins


def _changes(source: Source, levels: RasterInput) -> Raster:
    covariates = as_list(source.options.get("covariates") or [])
    names = range(levels.n_units) if levels.names is None else levels.names
    is_level = np.array([not fits_any(str(name), covariates) for name in names])

    def of_one(part: RasterAdapter) -> object:
        changes, rows = rises(part, is_level)
        source.row_labels = [each._replace(values=each.values[rows]) for each in source.row_labels]
        return changes

    source.facts.append("A unit is active where its level rose since the step before.")
    changes: Raster = levels.map(of_one)
    return changes
