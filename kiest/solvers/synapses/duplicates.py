"""The spikes that two units have in common."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import squareform

from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.correlograms import Correlograms

_FEWEST_SHARED = 10  # Fewer coincidences may be chance, or a handful of electrical artefacts.
_SHARE_OF_A_PEAK = 1 / 3  # They are at least this share of the counts at lag 0, and not a ripple.
# A sorter gives one spike to two or three units. If so many further units have at least this share
# of a pair's coincidences, they come from events that reach many units.
_WITNESSES_OF_AN_EVENT = 2
_SHARE_OF_A_WITNESS = 0.5
# Two units are copies if they share this part of the geometric mean of their counts.
_SHARE_OF_A_COPY = 0.25
_NEARLY_ALL = 0.75  # Units that share this part are one cell, however many others have it too.
# So many of the shared spikes lie in two bins, if their jitter is under about 0.3 ms.
_SHARP_SHARE = 0.6


class SharedSpikes(NamedTuple):
    """What each pair has in common.

    Attributes
    ----------
    share
        The share of the smaller unit's spikes that the other has too, beyond chance.
    is_ample
        Whether that is enough to merge the units, and is not shared with many other units.
    is_sharp
        Whether they also coincide as exactly as copies of a spike do, and not as synchrony does.
    is_copy
        Whether they are ample, and a large share of both units' spikes.
    """

    share: Array
    is_ample: Array
    is_sharp: Array
    is_copy: Array

    @classmethod
    def of(cls, counted: Correlograms, width: float) -> "SharedSpikes":
        n_lags = max(1, round(BELIEFS.same_spike_within / 1000 / width))
        counts = counted.between(counted.pairs, 3 * n_lags + 1)
        before, within, after = (
            np.eye(3, dtype=np.float32).repeat(2 * n_lags + 1, axis=1) @ counts.T
        )
        # A synapse or a wider peak spills into the middle, so the fuller side stands for chance.
        n_shared = np.maximum(within - np.maximum(before, after), 0)
        n_spikes = counted.n_spikes.astype(float)[counted.pairs.T]
        fewer_spikes = np.minimum(*n_spikes)
        share = np.minimum(n_shared / fewer_spikes, 1)
        share_of_both = n_shared / np.sqrt(np.multiply(*n_spikes))

        is_ample = (share >= BELIEFS.share_to_merge) & (n_shared >= _FEWEST_SHARED)
        is_ample &= n_shared > _SHARE_OF_A_PEAK * within
        doubtful = np.flatnonzero(is_ample & (share_of_both < _NEARLY_ALL))
        is_ample[doubtful] = ~_have_witnesses(squareform(n_shared), counted.pairs[doubtful])
        rows = np.flatnonzero(is_ample)
        is_sharp = np.zeros(len(counts), bool)
        n_needed = np.maximum(_SHARP_SHARE * n_shared, BELIEFS.share_to_merge * fewer_spikes)
        is_sharp[rows] = _are_sharp(counted.between(counted.pairs[rows]), n_lags, n_needed[rows])
        return cls(share, is_ample, is_sharp, is_ample & (share_of_both > _SHARE_OF_A_COPY))


def _are_sharp(counts: Array, n_lags: int, n_needed: Array) -> Array:
    """Flag the correlograms whose highest peak lies within ``n_lags`` of 0, in one bin or two."""
    zero = counts.shape[1] // 2
    near = counts[:, zero - n_lags - 2 : zero + n_lags + 3].astype(float)
    above_neighbours = (sliding_window_view(near, 4, axis=1) @ [-1, 1, 1, -1]).max(axis=1)
    is_highest = np.abs(counts.argmax(axis=1) - zero) <= n_lags
    are_sharp: Array = is_highest & (above_neighbours >= n_needed)
    return are_sharp


def _have_witnesses(n_shared: Array, pairs: Array) -> Array:
    """Flag the pairs whose coincidences several other units have too."""
    n_witnesses = np.empty(len(pairs), int)
    for rows in row_chunks(len(pairs), len(n_shared)):
        first, second = pairs[rows].T
        with_both = np.minimum(n_shared[first], n_shared[second])
        needed = _SHARE_OF_A_WITNESS * n_shared[first, second]
        n_witnesses[rows] = np.count_nonzero(with_both >= needed[:, None], axis=1)
    return n_witnesses >= _WITNESSES_OF_AN_EVENT
