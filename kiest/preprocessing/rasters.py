"""Spike times into bins."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array

from kiest.data.spikes.grids import bin_grids, bin_numbers
from kiest.data.spikes.trains import (
    SpikeTrains,
    as_spike_trains,
)
from kiest.preprocessing.gaps import unseen_time, with_gaps
from kiest.runtime.extras import require
from kiest.runtime.memory import require_memory

_MOST_BINS = 10**9


def bin_spikes(
    times: Any,
    units: Any = None,
    *,
    bin_width: Any,
    start: Any = None,
    stop: Any = None,
    intervals: Any = None,
    missing: bool = False,
    blanked: Any = None,
    sparse: bool = False,
    as_frame: bool = False,
) -> Any:
    """Return 0/1 of shape (n_bins, n_units): whether each unit spiked in each bin.

    Bins are half-open, and a time within rounding error of an edge counts as being on it.

    Parameters
    ----------
    times : sequence of arrays, mapping, TsGroup, Neo trains, SpikeInterface sorting, or one array
        The spike times of each unit, or of all the units if ``units`` is given.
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
    unseen = unseen_time(trains, missing, blanked)
    trains = trains.at_any_time() if missing else trains
    width, grids, are_trials = bin_grids(trains, bin_width, start, stop, intervals)
    _check_size(
        sum(n_bins for _, n_bins in grids), len(trains) * (4 if unseen else 1), width, sparse
    )
    rasters = [_raster(trains, width, first, n_bins, sparse) for first, n_bins in grids]
    if unseen:
        rasters = [
            with_gaps(x, unseen, width, grid[0]) for x, grid in zip(rasters, grids, strict=True)
        ]
    if as_frame:
        labels = [str(label) for label in trains]
        rasters = [require("pandas", "io").DataFrame(raster, columns=labels) for raster in rasters]
    return rasters if are_trials else rasters[0]


def _check_size(n_bins: int, n_units: int, width: float, sparse: bool) -> None:
    question = "Are the times and bin_width in the same unit (seconds, milliseconds or samples)?"
    if not 0 < n_bins <= _MOST_BINS:
        raise ValueError(
            f"bin_width={width:g} gives {n_bins:,} bins between start and stop. {question}"
        )
    work = f"A raster of shape {(n_bins, n_units)}"
    require_memory(
        n_bins * (16 if sparse else n_units), work, f"{question} If so, try sparse=True."
    )


def _raster(trains: SpikeTrains, width: float, start: float, n_bins: int, sparse: bool) -> Any:
    columns = []
    for times in trains.values():
        low, high = np.searchsorted(times, [start - width, start + (n_bins + 1) * width])
        bins = np.unique(bin_numbers(times[low:high], start, width)).astype(np.int64)
        columns.append(bins[(bins >= 0) & (bins < n_bins)])
    rows, starts = np.concatenate(columns), np.cumsum([0, *map(len, columns)])
    raster = csc_array((np.ones(len(rows), np.int8), rows, starts), (n_bins, len(trains)))
    return raster.tocsr() if sparse else raster.toarray(order="C")
