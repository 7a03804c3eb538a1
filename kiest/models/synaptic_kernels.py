"""Kernels for fields that are sums over recent spikes. All times are numbers of bins."""

from typing import TypeAlias

import numpy as np

from kiest.data.sorted_bins import find
from kiest.runtime.jit import allocating_kernel, kernel
from kiest.runtime.types import Array

# The tuple (starts, targets, lag_ranges, curves). Unit j is the source of the curves from starts[j]
# to starts[j + 1]. Curve k acts on targets[k], and is zero outside range(*lag_ranges[k]).
CurvesBySource: TypeAlias = tuple[Array, Array, Array, Array]


@kernel
def add_spikes(
    times: Array, units: Array, bins: Array, outgoing: CurvesBySource, fields: Array
) -> None:
    """Compute fields[target, b] += curve[bins[b] - time] for every curve of every spike's unit."""
    starts, targets, lag_ranges, curves = outgoing
    first = 0
    for spike in range(len(times)):
        time = times[spike]
        source = np.int64(units[spike])
        _, first = find(bins, first, time)
        for k in range(starts[source], starts[source + 1]):
            field = fields[targets[k]]
            curve = curves[k]
            b, _ = find(bins, first, time + lag_ranges[k, 0])
            while b < len(bins) and bins[b] - time < lag_ranges[k, 1]:
                field[b] += curve[bins[b] - time]
                b += 1


@allocating_kernel
def run_synaptic(
    intercept: Array,
    outgoing: CurvesBySource,
    population: Array,
    windows: Array,
    max_counts: Array,
    states: Array,
    rng: np.random.Generator,
) -> None:
    """Draw ±1 for each entry of ``states`` that is 0. The other entries are a given past.

    H_i = intercept_i + Σ_spikes curve(lag) + Σ_w population[i, w] log(1 + min(K_w, max_counts[w]))
    """
    starts, targets, lag_ranges, curves = outgoing
    n_units = len(intercept)
    n_windows = len(max_counts)
    # Two ring buffers hold what past spikes add to each coming field, and how many spikes came
    # before each recent bin.
    pending = np.zeros((curves.shape[1], n_units))
    n_before = np.zeros(windows[-1] + 1, np.int64)
    log_counts = np.empty(n_windows)
    n_spikes = 0

    for t in range(len(states)):
        n_before[t % len(n_before)] = n_spikes
        for w in range(n_windows):
            n_before_end = n_before[(t - windows[w]) % len(n_before)]
            n_before_start = n_before[(t - windows[w + 1]) % len(n_before)]
            log_counts[w] = np.log1p(min(n_before_end - n_before_start, max_counts[w]))

        synaptic_input = pending[t % len(pending)]
        for i in range(n_units):
            field = intercept[i] + synaptic_input[i]
            synaptic_input[i] = 0
            for w in range(n_windows):
                field += population[i, w] * log_counts[w]
            if not states[t, i]:
                fires = rng.random() * (1 + np.exp(-2 * field)) < 1
                states[t, i] = 1 if fires else -1
            if states[t, i] > 0:
                n_spikes += 1
                for k in range(starts[i], starts[i + 1]):
                    for lag in range(max(lag_ranges[k, 0], 1), lag_ranges[k, 1]):
                        pending[(t + lag) % len(pending), targets[k]] += curves[k, lag]
