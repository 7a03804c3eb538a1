"""The two readers, each of which recognises a format and hands the file to its reader."""

from collections.abc import Hashable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from kiest.data.rasters.containers import RasterInput
from kiest.data.spikes.trains import SpikeTrains
from kiest.io.arrays.position_variables import find_spikes_and_positions
from kiest.io.arrays.raster_variables import find_raster
from kiest.io.arrays.variables import load_variables
from kiest.io.axes import Raster
from kiest.io.conversion import choose_units, to_spike_trains
from kiest.io.formats.detection import ARRAY_FORMATS, FORMATS, TABLE_FORMATS, recognise
from kiest.io.multiple_files import files_in, is_empty, join_records
from kiest.io.record import Record
from kiest.io.source import Source
from kiest.io.tables.layouts import read_table_raster, read_table_spikes

Location = str | PathLike[str] | Sequence[str | PathLike[str]]


def read_spins(
    path: Location,
    *,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    index_column: str | int | None = None,
    units: Sequence[Hashable] | str | None = None,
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
    units : sequence or str
        The names of the units to keep, or patterns such as "A1_*".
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
        units=units,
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
    time_unit: str | None = None,
    sample_rate: float | None = None,
    trials: bool | None = None,
    trial_window: Sequence[float] | None = None,
    axes: Sequence[str] | None = None,
    groups: Sequence[str] | None = None,
    units: Sequence[Hashable] | str | None = None,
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
    time_column, unit_column : str or int
        The columns, or the variables, that give each spike's time and unit. By default they are
        found by their names. "Channel,Unit" is an id that spans two columns.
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
    units, header, delimiter, decimal, encoding
        As in ``read_spins``.
    """
    source = open_source(
        path,
        variable=variable,
        time_column=time_column,
        unit_column=unit_column,
        time_unit=time_unit,
        sample_rate=sample_rate,
        trials=trials,
        trial_window=trial_window,
        axes=axes,
        groups=groups,
        units=units,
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
    return Source(paths[0], options, others=paths[1:])


def spikes_of(source: Source) -> SpikeTrains:
    """Read spike times, and leave the account of how they were read in ``source``."""
    with np.errstate(all="ignore"):  # Infinite and absurd values get errors of their own.
        trains = to_spike_trains(source, _read_record(source))
    source.check_options_used()
    return trains


def spins_of(source: Source) -> Raster:
    """Read a raster, and leave the account of how it was read in ``source``."""
    with np.errstate(all="ignore"):
        spins = _read_raster(source)
    if source.is_set("units"):
        raster = RasterInput.of(spins)
        labels: list[Hashable] = list(
            range(raster.n_units) if raster.names is None else raster.names
        )
        indices = np.array([labels.index(unit) for unit in choose_units(source, labels)])
        spins = raster.map(lambda part: part.of_units(indices))
    source.check_options_used()
    return spins


def _recognise_parts(source: Source) -> list[Source]:
    """Set the source's format, and return the files that make up its recording.

    There are none if it is a single file, or a folder in a named format.
    """
    if source.others:
        source.format = "several files"
        paths = [source.path, *source.others]
    elif recognise(source) == "folder":
        paths = files_in(source)
    elif source.format == "archive":
        raise source.error("this is an archive. Unpack it, or save a spreadsheet as XLSX or CSV.")
    else:
        return []
    source.contains += [path.name for path in paths]
    return [source.part(path) for path in paths]


def _read_record(source: Source) -> Record:
    parts = _recognise_parts(source)
    if parts:
        records = {part.path: None if is_empty(part.path) else _read_record(part) for part in parts}
        return join_records(source, records)
    if source.format in TABLE_FORMATS:
        return read_table_spikes(source)
    if source.format in ARRAY_FORMATS:
        return _read_array_spikes(source)
    for known in FORMATS:
        if known.name == source.format and known.read_spikes:
            return known.read_spikes(source)
    raise source.raster_error()


def _read_array_spikes(source: Source) -> Record:
    """Read the variables in a named format's layout, or else search them for spikes."""
    variables = load_variables(source)
    if source.is_set("time_column", "unit_column"):
        return find_spikes_and_positions(source, variables)
    for known in FORMATS:
        if known.spikes_in_variables:
            record = known.spikes_in_variables(source, variables)
            if record is not None:
                source.format = known.name
                return record
    return find_spikes_and_positions(source, variables)


def _read_raster(source: Source) -> Raster:
    parts = _recognise_parts(source)
    if parts:
        if any(recognise(part) == "suite2p" for part in parts):
            raise source.error(
                "planes hold different cells, and are not trials. Name the folder above them."
            )
        source.facts.append(f"Each of its {len(parts)} files holds one or more trials.")
        return [trial.held for part in parts for trial in RasterInput.of(_read_raster(part)).parts]
    if source.format in TABLE_FORMATS:
        return read_table_raster(source)
    if source.format in ARRAY_FORMATS:
        return _read_array_raster(source)
    for known in FORMATS:
        if known.name == source.format and known.read_raster:
            return known.read_raster(source)
    raise source.spike_times_error()


def _read_array_raster(source: Source) -> Raster:
    """Read the variables in a named format's layout, or else search them for a raster."""
    variables = load_variables(source)
    for known in FORMATS:
        if known.raster_in_variables:
            raster = known.raster_in_variables(source, variables)
            if raster is not None:
                return raster
    return find_raster(source, variables)
