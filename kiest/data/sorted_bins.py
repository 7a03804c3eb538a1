"""Searches among the sorted bins of spike trains, for many sorted times at once."""

import numpy as np

from kiest.runtime.helpers import inlined
from kiest.runtime.jit import kernel
from kiest.runtime.types import Array

_AT_ONCE = 16  # So many spikes are compared in one step, which needs no branch to be predicted.


@inlined
def find(train: Array, first: int, time: int) -> tuple[int, int]:
    """Return the number of spikes before a time, given that it is at least ``first``.

    This is an exponential search, down to the last few spikes. The second result is a ``first`` for
    later times. It is known sooner than the number, so that the next search need not wait.
    """
    stride = _AT_ONCE
    # With unsigned indices, numba does not check for negative ones.
    while first + stride <= len(train) and train[np.uint64(first + stride - 1)] < time:
        first += stride
        stride *= 2
    while stride > _AT_ONCE:
        stride >>= 1
        if first + stride <= len(train) and train[np.uint64(first + stride - 1)] < time:
            first += stride
    place = first
    if first + _AT_ONCE <= len(train):
        for ahead in range(_AT_ONCE):
            place += train[np.uint64(first + ahead)] < time
    else:
        while place < len(train) and train[place] < time:
            place += 1
    return place, first


@kernel
def _find_places(train: Array, times: Array, shift: int, places: Array) -> None:
    first = 0
    for k in range(len(times)):
        places[k], first = find(train, first, times[k] + shift)


def count_before(train: Array, times: Array, shift: int = 0) -> Array:
    """Return the number of spikes before each time plus ``shift``."""
    places = np.empty(len(times), np.int64)
    _find_places(train, times, shift, places)
    return places


def count_recent(train: Array, bins: Array, edges: Array) -> Array:
    """Return, by window w and bin, the spikes with edges[w] < bin - time ≤ edges[w + 1]."""
    places = np.array([count_before(train, bins, -edge) for edge in edges.tolist()])
    counts: Array = places[:-1] - places[1:]
    return counts


@kernel
def _list_coincidences(source: Array, target: Array, first: int, last: int, places: Array) -> int:
    """Write as many as fit to the two rows of ``places``, and return how many there are."""
    n_found = start = 0
    for k in range(len(source)):
        place, start = find(target, start, source[k] + first)
        while place < len(target) and target[np.uint64(place)] <= source[k] + last:
            if n_found < places.shape[1]:
                places[0, n_found] = k
                places[1, n_found] = place
            n_found += 1
            place += 1
    return n_found


def coincidences(source: Array, target: Array, first: int, last: int) -> tuple[Array, Array]:
    """Return the places in both trains of each two spikes with first ≤ target - source ≤ last."""
    room = len(source) // 2
    while True:
        places = np.empty((2, room), np.int64)
        n_found = _list_coincidences(source, target, first, last, places)
        if n_found <= room:
            return places[0, :n_found], places[1, :n_found]
        room = n_found
