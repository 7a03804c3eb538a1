"""Counting the lags between the spikes of some sources and some targets, which form a tile.

A large recording has a hundred billion such lags, so each must cost about one cycle. One source's
counts are bytes in a table that fits in the fastest cache, with a row for each target. The targets'
spikes are listed in order of time, each by the key

    row length × target + bin,

so that its place in the table is its key minus the source's bin. Sixteen bits of both are enough.
The list is entered through an index of cells of time. A window of whole cells is a little longer
than the lags that are wanted, so each row has a margin at both ends.
"""

from collections.abc import Sequence

import numpy as np

from kiest.runtime.jit import kernel
from kiest.runtime.types import Array

BYTE = 256
_TABLE_BYTES = 2**15  # The first cache of most processors.
_KEY_BITS = 16
_KEY_MASK = 2**_KEY_BITS - 1
_CELL = 16  # Bins. Longer cells would waste more counts on the margins, and shorter ones the cache.
_LEAST_GAP = 2**14  # Bins. A shorter silence costs the index less than closing it would.


def targets_in_a_tile(reach: int) -> int:
    return _TABLE_BYTES // (reach + 2 * _CELL)


def without_long_gaps(trains: Sequence[Array], reach: int) -> Sequence[Array]:
    """Shorten the stretches in which no unit fires, if they would fill most of the index."""
    length = max(_LEAST_GAP, reach)
    stretches = (train // length for train in trains)
    used = np.unique(np.concatenate([each[np.diff(each, prepend=-1) > 0] for each in stretches]))
    if used.max(initial=0) <= 2 * len(used):
        return trains
    n_dropped = np.cumsum(np.maximum(np.diff(used, prepend=-1) - 2, 0))
    return [train - length * n_dropped[used.searchsorted(train // length)] for train in trains]


def count_tile(
    shared: tuple[Sequence[Array], int], tile: tuple[slice, slice]
) -> tuple[Array, Array, Array]:
    """Return the lowest bytes by source, target and lag, flags of the pairs with more, and that."""
    trains, reach = shared
    sources, targets = (trains[units] for units in tile)
    row_length = reach + 2 * _CELL
    bins = np.concatenate(sources)
    n_cells = (bins.max(initial=0) + reach) // _CELL + 1
    keys, cell_starts = _index(targets, row_length, n_cells)

    shape = len(sources), len(targets), row_length
    low = np.zeros(shape, np.uint8)
    high = np.zeros(shape, np.uint32)
    has_high = np.zeros(shape[:2], bool)
    bounds = np.cumsum([0, *map(len, sources)])
    tables = (table.reshape(len(sources), -1) for table in (low, high))
    _count(bins, bounds, keys, cell_starts, reach, *tables, has_high)

    # Each spike has met itself.
    for unit in range(max(tile[0].start, tile[1].start), min(tile[0].stop, tile[1].stop)):
        entry = unit - tile[0].start, unit - tile[1].start, _CELL
        count = int(high[entry]) * BYTE + int(low[entry]) - len(trains[unit])
        high[entry], low[entry] = divmod(count, BYTE)
    lags = slice(_CELL, _CELL + reach + 1)
    high = high[has_high, lags]
    return low[..., lags], has_high, high.astype(np.min_scalar_type(high.max(initial=0)))


def _index(targets: Sequence[Array], row_length: int, n_cells: int) -> tuple[Array, Array]:
    """Return the keys in order of time, and the place among them at which each cell starts."""
    spikes = np.concatenate(
        [
            train << _KEY_BITS | (train + row_length * target + _CELL) & _KEY_MASK
            for target, train in enumerate(targets)
        ]
    )
    spikes.sort()
    sizes = np.bincount((spikes >> _KEY_BITS) // _CELL + 1, minlength=n_cells + 1)
    return spikes.astype(np.uint16), np.cumsum(sizes, dtype=np.uint32)


@kernel
def _count(
    bins: Array,
    bounds: Array,
    keys: Array,
    cell_starts: Array,
    reach: int,
    low: Array,
    high: Array,
    has_high: Array,
) -> None:
    """Fill the tables of the sources, whose spikes lie between their ``bounds`` in ``bins``."""
    for source in range(len(low)):
        table = low[source]
        for spike in range(bounds[source], bounds[source + 1]):
            time = bins[spike]
            # With unsigned indices, numba does not check for negative ones.
            start = np.uint64(cell_starts[time // _CELL])
            stop = np.uint64(cell_starts[(time + reach) // _CELL + 1])
            for k in range(start, stop):
                entry = np.uint16(keys[k] - time)
                table[entry] += 1
                if table[entry] == 0:
                    high[source, entry] += 1
                    has_high[source, entry // (reach + 2 * _CELL)] = True
