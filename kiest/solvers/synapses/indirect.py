"""What the synapses of a network put into the correlograms of other pairs, and at other lags."""

import numpy as np
from scipy.signal import fftconvolve

from kiest.runtime.types import Array
from kiest.solvers.synapses.correlograms import Correlograms
from kiest.solvers.synapses.kernels import add_paths


def indirect_counts(counted: Correlograms, sources: Array, targets: Array, extra: Array) -> Array:
    """Return the counts that each pair's correlogram owes to paths of two steps.

    ``extra`` has the counts that each synapse adds at each lag. The paths are chains, common
    sources, and the echoes of a synapse that its source's own bursts leave at other lags. To first
    order, spikes add up along them.
    """
    n_units, reach = len(counted.after), counted.after.shape[2] - 1
    expected = np.zeros((len(counted.pairs), 2 * reach + 1), np.float32)
    if not len(extra):
        return expected
    extra = np.where(np.abs(extra) > 0.02 * np.abs(extra).max(axis=1, keepdims=True), extra, 0)
    hubs = np.r_[sources, targets]
    order = np.argsort(hubs, kind="stable")
    starts = np.searchsorted(hubs[order], np.arange(n_units + 1))
    ends = np.column_stack([np.r_[targets, sources], np.arange(len(hubs)) < len(sources)])[order]
    scales = 1 / np.maximum(counted.n_spikes, 1)
    add_paths(
        starts,
        ends,
        np.vstack([extra, extra])[order],
        scales,
        counted.indices,
        expected,
    )

    own = counted.between(sources, sources) * scales[sources, None]
    own -= np.median(own, axis=1, keepdims=True)
    own[:, reach] = own[:, reach + 1]  # Lag 0 is the spike itself.
    padded = np.pad(own, ((0, 0), (reach, 0)), "edge")
    echoes = fftconvolve(padded, extra, "valid", axes=1)
    echoes = np.where((sources < targets)[:, None], echoes, echoes[:, ::-1])
    np.add.at(expected, counted.indices[sources, targets], echoes)
    return expected
