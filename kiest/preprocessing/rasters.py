"""Spike times into bins."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from kiest.data.time_spans import Time
from kiest.preprocessing.gaps import filled_columns, touched_bins, unobserved_time, with_gaps
from kiest.runtime.extras import require
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.validation.containers.notes import with_grids, with_notes
from kiest.validation.spikes.containers import as_spike_trains
from kiest.validation.spikes.grids import Grid, bin_grids, bin_numbers
from kiest.validation.spikes.observed import warn_of_lost_time
from kiest.validation.spikes.trains import SpikeTrains

if TYPE_CHECKING:
    from pandas import DataFrame

Raster: TypeAlias = Array | csr_array

_MOST_BINS = 10**9  # Eleven days of 1 ms bins. More means that the units of time are mixed up.
_LEAST_REACH = 1e-6  # As a share of a bin. An interval with no length would touch none.
_BYTES_OF_A_SPARSE_ROW = 16
_BYTES_OF_AN_ENTRY_WITH_GAPS = 4  # NaN takes a float32, where 0 and 1 take a byte.


def bin_spikes(
    times: Any,
    units: ArrayLike | None = None,
    *,
    bin_width: Time,
    start: Time | None = None,
    stop: Time | None = None,
    intervals: ArrayLike | None = None,
    missing: bool = False,
    blanked: ArrayLike | Mapping[Hashable, ArrayLike] | None = None,
    sparse: bool = False,
    as_frame: bool = False,
) -> "Raster | DataFrame | list[Raster] | list[DataFrame]":
    """Return 0/1 of shape (n_bins, n_units): whether each unit spiked in each bin.

    Bins are half-open, and a time within rounding error of an edge counts as being on it.

    Parameters
    ----------
    times : sequence of arrays, mapping, or a container of pynapple, Neo or SpikeInterface
        The spike times of each unit. If ``units`` is given, this is one array for all the units.
    units : array, optional
        The unit of each spike. The columns follow the sorted ids, with "u2" before "u10".
    bin_width : float
        In the unit of ``times``; in seconds for times that carry a unit of their own.
    start : float, optional
        By default, the last multiple of ``bin_width`` at or before the first spike.
    stop : float, optional
        A partial bin before it is dropped. By default, the bins end after the last spike.
    intervals : array of shape (n_trials, 2), optional
        Starts and stops of trials or observed stretches; the result is then a list. By default,
        those that ``times`` carries; time outside those is never binned.
    missing : bool
        Where units have intervals of their own (NWB's ``obs_intervals``, Neo's ``t_start``),
        whether to bin all the time in which any was observed, with NaN for the others. By default
        only the time common to all is binned.
    blanked : array of shape (n, 2), or a mapping from units to such arrays, optional
        Intervals, such as artefacts, in which no spike could be seen. Each bin that one touches is
        NaN, even if it has a spike, so that what is missing does not depend on its value.
    sparse, as_frame : bool
        Whether to return a CSR array, or a DataFrame with the units' labels as its columns.

    Examples
    --------
    >>> bin_spikes([[0.0, 0.3], [0.1]], bin_width=0.1).T.tolist()
    [[1, 0, 0, 1], [0, 1, 0, 0]]
    """
    trains = as_spike_trains(times, units)
    if sparse and as_frame:
        raise ValueError("Choose one of sparse and as_frame.")
    unobserved = unobserved_time(trains, missing, blanked)
    if missing:
        trains = trains.at_any_time()
    elif start is None and stop is None and intervals is None:
        warn_of_lost_time(trains, "Leave it out, or pass missing=True to keep all the time.")
    width, grids, are_trials = bin_grids(trains, bin_width, start, stop, intervals)
    _check_size(grids, len(trains), width, sparse, has_gaps=bool(unobserved))

    rasters = []
    for grid in grids:
        raster = _raster(trains, width, grid, sparse)
        if unobserved:
            raster = with_gaps(raster, unobserved, width, grid.start)
        if as_frame:
            labels = [str(label) for label in trains]
            raster = require("pandas", "io").DataFrame(raster, columns=labels)
        rasters.append(raster)
    rasters = with_notes(rasters, bin_width=width)
    rasters = with_grids(rasters, ((grid.start, grid.n_bins) for grid in grids))
    return rasters if are_trials else rasters[0]


def _check_size(
    grids: list[Grid], n_units: int, width: float, sparse: bool, has_gaps: bool
) -> None:
    n_bins = sum(grid.n_bins for grid in grids)
    question = "Are the times and bin_width in the same unit (seconds, milliseconds or samples)?"
    if not 0 < n_bins <= _MOST_BINS:
        raise ValueError(
            f"bin_width={width:g} gives {n_bins:,} bins between start and stop. {question}"
        )
    if sparse:
        bytes_of_a_row = _BYTES_OF_A_SPARSE_ROW
    else:
        bytes_of_a_row = n_units * (_BYTES_OF_AN_ENTRY_WITH_GAPS if has_gaps else 1)
    work = f"A raster of shape {(n_bins, n_units)}"
    require_memory(n_bins * bytes_of_a_row, work, f"{question} If so, try sparse=True.")


def _raster(trains: SpikeTrains, width: float, grid: Grid, sparse: bool) -> Raster:
    # One bin more on each side takes in the spikes that rounding may put on the grid.
    near_grid = [grid.start - width, grid.start + (grid.n_bins + 1) * width]
    columns = []
    for unit, times in trains.items():
        first, stop = np.searchsorted(times, near_grid)
        bins = np.unique(bin_numbers(times[first:stop], grid.start, width)).astype(np.int64)
        if unit in trains.bouts:
            # A bout fills the bins whose middle it covers, and a brief one that of its middle.
            middles = trains.bouts[unit].mean(axis=1, keepdims=True)
            reach = np.maximum(np.diff(trains.bouts[unit]) - width, _LEAST_REACH * width) / 2
            bins = touched_bins(middles + reach * [-1, 1], width, grid.start, grid.n_bins)
        columns.append(bins[(bins >= 0) & (bins < grid.n_bins)])
    raster = filled_columns(columns, grid.n_bins, np.int8(1))
    return raster.tocsr() if sparse else raster.toarray(order="C")
