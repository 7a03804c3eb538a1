"""The two readers, each of which picks a format by the file's name."""

import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from kiest.data.spike_trains import SpikeTrains
from kiest.io.axes import arrange
from kiest.io.nwb import read_nwb
from kiest.io.phy import phy_sample_rate, read_phy
from kiest.io.source import Source
from kiest.io.table import TextOptions, read_table
from kiest.io.text_raster import raster_from_table
from kiest.io.text_spikes import spikes_from_table
from kiest.io.variables import find_raster, find_spikes, load_variables
from kiest.runtime.arguments import check_number

Location = str | PathLike[str] | Source


def _open(path: Location) -> Source:
    return path if isinstance(path, Source) else Source(Path(path).expanduser())


def read_spins(
    path: Location,
    *,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    index_column: str | int | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a raster from a text, NPY, NPZ or MAT file, ready for ``fit``.

    The values come as they were stored, with NaN in the gaps. A text file with a header gives a
    DataFrame. Whatever had to be guessed is reported in one ``GuessWarning``.

    Parameters
    ----------
    variable : str
        The variable of a MAT or NPZ file; by default the only one that could be a raster.
    axes : sequence of "trial", "time" and "spin"
        The stored order. By default, time runs down a text file and along an array's longest axis.
    index_column : str, int or "none"
        The column of a text file that labels the rows. Where its numbers jump, a trial starts.
    header : bool
        Whether the first row of a text file names the units.
    delimiter, decimal, encoding : str
        For text files; by default they are detected. " " stands for any run of blanks.
    """
    source = _open(path)
    if source.format in ("NWB", "Phy"):
        raise source.error(
            "it holds spike times, which need bin_width= (read_spikes, then bin_spikes)."
        )
    if source.format == "text":
        table = read_table(source, TextOptions(encoding, delimiter, decimal, header))
        spins = arrange(source, raster_from_table(table, index_column), axes or ("time", "spin"))
    else:
        spins = arrange(source, find_raster(source, load_variables(source), variable), axes)
    if source is not path:
        source.warn_of_guesses()
    return spins


def read_spikes(
    path: Location,
    *,
    variable: str | None = None,
    time_column: str | int | None = None,
    unit_column: str | int | None = None,
    sample_rate: float | None = None,
    groups: Sequence[str] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> SpikeTrains:
    """Read spike times from a text, NPY, NPZ, MAT or NWB file or a Kilosort folder.

    Parameters
    ----------
    variable : str
        The cell array of a MAT file, with one vector or struct of times for each unit.
    time_column, unit_column : str or int
        The columns, or the variables of a MAT or NPZ file, that give each spike's time and unit.
        By default they are found by their names.
    sample_rate : float
        Times are divided by this to give seconds. By default it comes from ``params.py``, or from
        a header such as "Time (ms)", and is otherwise 1.
    groups : sequence of str
        The Phy groups to keep, such as ``["good"]``; by default all but "noise". A cluster with no
        label is "unsorted".
    header, delimiter, decimal, encoding
        As in ``read_spins``.
    """
    source, stated = _open(path), 1.0
    if source.format == "text":
        table = read_table(source, TextOptions(encoding, delimiter, decimal, header))
        trains, stated = spikes_from_table(table, time_column, unit_column)
    elif source.format == "NWB":
        trains = read_nwb(source)
    elif source.format == "Phy":
        trains, stated = read_phy(source, groups), sample_rate or phy_sample_rate(source)
    else:
        trains = find_spikes(source, load_variables(source), variable, time_column, unit_column)
    rate = stated if sample_rate is None else sample_rate
    if math.isnan(stated) and sample_rate is None:
        raise source.error("its times are in samples, so set sample_rate=.")
    check_number("sample_rate", rate, above=True)
    if rate != 1:
        source.facts.append(f"Times were divided by {rate:g} to give seconds.")
        intervals = None if trains.intervals is None else trains.intervals / rate
        trains = SpikeTrains({unit: times / rate for unit, times in trains.items()}, intervals)
    if source is not path:
        source.warn_of_guesses()
    return trains
