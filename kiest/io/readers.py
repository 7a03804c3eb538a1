"""The readers that users call, with their options."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kiest.data.joins import places_of
from kiest.io.axes import Raster
from kiest.io.conversion import choose_units, to_spike_trains
from kiest.io.dispatch import read_raster, read_record
from kiest.io.formats.detection import TABLE_FORMATS, recognise
from kiest.io.options import as_list, fits_any
from kiest.io.source import GuessWarning, Source
from kiest.io.tables.covariates import covariates_in_time, covariates_of_rows
from kiest.io.tables.decisions import NEEDED_COLUMNS, decisions_in
from kiest.io.tables.finding import read_table
from kiest.io.tables.unit_rows import cell_types_in, positions_in
from kiest.runtime.extras import require
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.validation.changes import rises
from kiest.validation.containers import RasterInput
from kiest.validation.containers.base import RasterAdapter
from kiest.validation.spikes.trains import SpikeTrains

if TYPE_CHECKING:
    from pandas import DataFrame

Explain = Callable[[str], object]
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
    covariates: Sequence[str] | str | None = None,
    na_values: Sequence[float | str] | float | str | None = None,
    changes: bool | None = None,
    states: bool | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    explain: Explain | None = None,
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
        The only column of a table that labels the rows, or "none" if every column is a unit.
    time_column, trial_column, subject_column : str or int
        The columns that label the rows. They become the levels "time", "trial" and "subject" of the
        index. "day,beep" names two columns. By default they are found by their names and values.
    unit_column, value_column : str or int
        For a long table, which has a row for each step and unit: the unit and its value.
    units : sequence or str
        The columns or variables that are the units, by name or by patterns such as "A1_*".
    ignore : sequence or str
        The columns, variables, files or units to leave out, in the same way.
    covariates : sequence or str
        The columns of a table that are to be covariates. They are kept as they are.
    na_values : number, str or a sequence of them
        What stands for a gap, such as 999, besides an empty cell and NA.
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
    explain : function, such as ``print``
        It is given each line of an account of how the file was read, with the role of each column.
        The guesses then go there, and not into a warning.
    """
    with _reading(**locals()) as source:
        spins = read_raster(source)
        if source.is_set("units", "ignore") and "units" not in source.used:  # A table does its own.
            spins = _chosen_units(source, spins)
        if "na_values" not in source.used and source.option("na_values") is not None:
            spins = _with_gaps(spins, np.array(as_list(na_values), float))
        if source.option("changes"):
            source.facts.append("A unit is active where its level rose since the step before.")
            spins = rises(spins, partial(fits_any, patterns=as_list(covariates)))
        source.used |= {"states", "covariates"}  # An array is kept as it is anyway.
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
    explain: Explain | None = None,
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
    units, ignore, header, delimiter, decimal, encoding, explain
        As in ``read_spins``.
    """
    with _reading(**locals()) as source:
        return to_spike_trains(source, read_record(source))


def read_covariates(
    path: str | PathLike[str],
    *,
    for_spikes: bool = False,
    assume_seconds: bool = True,
    explain: Explain | None = None,
) -> "DataFrame | dict[str, DataFrame]":
    """Read a table of covariates, for ``join_covariates`` or, ``for_spikes``, ``bin_covariates``.

    Parameters
    ----------
    for_spikes : bool
        Whether the table has signals, events or intervals in time. They are then returned by name.
    assume_seconds : bool
        Whether times are in seconds if their column's name does not give a unit.
    explain : function
        As in ``read_spins``.
    """
    with _reading(path, explain) as source:
        if recognise(source) not in TABLE_FORMATS:
            raise source.error(f"covariates must be in text, XLSX or Parquet, not {source.format}.")
        if for_spikes:
            return covariates_in_time(source, read_table(source), assume_seconds)
        return covariates_of_rows(source, read_table(source))


def read_positions(path: str | PathLike[str], units: Iterable[Hashable]) -> dict[Hashable, Any]:
    """Read the ``positions`` of some units from a text file of labels and 1 to 3 coordinates."""
    with _reading(path, None) as source:
        return positions_in(source, list(units))


def read_cell_types(path: str | PathLike[str], units: Iterable[Hashable]) -> dict[Hashable, str]:
    """Read the ``cell_types`` of some units from a text file of labels and types."""
    with _reading(path, None) as source:
        return cell_types_in(source, list(units))


def read_decisions(path: str | PathLike[str]) -> "DataFrame":
    """Read the ``decisions.csv`` of a review, with every cell as text."""
    with _reading(path, None) as source:
        rows = decisions_in(source)
    table = require("pandas", "io").DataFrame(rows, columns=None if rows else NEEDED_COLUMNS)
    return table.fillna("")


@contextmanager
def _reading(path: Location, explain: Explain | None, **options: object) -> Iterator[Source]:
    """Yield the source for a file, a folder or several files, and then give the account of it."""
    locations = [path] if isinstance(path, str | PathLike) else path
    if not isinstance(locations, Iterable):
        raise TypeError(
            f"A reader takes paths, not a {type(path).__name__}. Pass data that are in memory "
            "straight to an estimator, or to bin_spikes."
        )
    paths = [Path(location).expanduser() for location in locations]
    if not paths:
        raise ValueError("There is no file to read: the list of paths is empty.")
    ((commonest, count),) = Counter(path.resolve() for path in paths).most_common(1)
    if count > 1:
        raise ValueError(f"{commonest} is listed twice.")
    source = Source(paths[0], options, others=paths[1:])
    try:
        # Infinite and absurd values get errors of their own.
        with np.errstate(all="ignore"), source.naming_itself():
            yield source
    except ValueError as error:
        if source.roles:
            error.add_note(f"Contents: {source.contents()}")
        raise
    source.check_options_used()
    if explain is not None:
        for line in source.account():
            explain(line)
        source.guesses.clear()
    if sentences := dict.fromkeys(source.guesses + source.doubts):
        warn("guess", f"{source.path}: {' '.join(sentences)}", GuessWarning)


def _chosen_units(source: Source, spins: Raster) -> Raster:
    raster = RasterInput.of(spins)
    labels = list(range(raster.n_units) if raster.names is None else raster.names)
    indices = places_of(choose_units(source, labels), labels, "The raster")
    return raster.map(lambda part: part.of_units(indices)) if len(indices) < len(labels) else spins


def _with_gaps(spins: Raster, codes: Array) -> Raster:
    def of_one(part: RasterAdapter) -> object:
        values = part.read(slice(None))
        return part.like(np.where(np.isin(values, codes), np.nan, values))

    return RasterInput.of(spins).map(of_one)
