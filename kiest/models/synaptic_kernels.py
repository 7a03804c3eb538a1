"""Fields that are sums over recent spikes."""

import numpy as np

from kiest.runtime.jit import inlined, kernel
from kiest.runtime.types import Array


@inlined
def skip_to(train: Array, first: int, time: int) -> int:
    """Return the first place from ``first`` on at which a sorted ``train`` is at least ``time``."""
    stride = 1
    while first + stride <= len(train) and train[first + stride - 1] < time:
        first, stride = first + stride, 2 * stride
    while stride > 1:
        stride //= 2
        if first + stride <= len(train) and train[first + stride - 1] < time:
            first += stride
    return first


@kernel
def count_recent(train: Array, rows: Array, edges: Array, counts: Array) -> None:
    """Count, for each sorted row, the spikes at the lags after each edge and up to the next."""
    indices = np.zeros(len(edges), np.int64)
    for row in range(len(rows)):
        for k in range(len(edges)):
            indices[k] = skip_to(train, indices[k], rows[row] - edges[k])
            if k:
                counts[k - 1, row] = indices[k - 1] - indices[k]


@kernel
def add_filtered(train: Array, rows: Array, curve: Array, values: Array) -> None:
    """Add ``curve[lag]`` to each of the sorted rows for every spike so many bins before it."""
    first = 0
    for time in train:
        first = row = skip_to(rows, first, time)
        while row < len(rows) and rows[row] - time < len(curve):
            values[row] += curve[rows[row] - time]
            row += 1


@kernel
def add_spikes(
    times: Array,
    units: Array,
    bins: Array,
    outgoing: tuple[Array, Array, Array, Array],
    fields: Array,
) -> None:
    """Add each spike's curves to its targets' ``fields``, in the sorted ``bins``."""
    starts, targets, lags, curves = outgoing
    first = 0
    for spike in range(len(times)):
        time, unit = times[spike], np.int64(units[spike])
        first = skip_to(bins, first, time)
        for k in range(starts[unit], starts[unit + 1]):
            field, curve = fields[targets[k]], curves[k]
            row = skip_to(bins, first, time + lags[k, 0])
            while row < len(bins) and bins[row] - time < lags[k, 1]:
                field[row] += curve[bins[row] - time]
                row += 1


@kernel
def run_synaptic(
    intercept: Array,
    outgoing: tuple[Array, Array, Array, Array],
    crowd: tuple[Array, Array, Array],
    rows: Array,
    rng: np.random.Generator,
) -> None:
    """Turn the zeros of ``rows`` into ±1, with a ring for what spikes will add to each field."""
    (starts, targets, lags, curves), (population, windows, fullest) = outgoing, crowd
    ahead, so_far = np.zeros((curves.shape[1], len(intercept))), np.zeros(windows[-1] + 1, np.int64)
    levels, n_spikes = np.empty(len(fullest)), 0
    for t in range(len(rows)):
        so_far[t % len(so_far)] = n_spikes
        for w in range(len(levels)):
            count = (
                so_far[(t - windows[w]) % len(so_far)] - so_far[(t - windows[w + 1]) % len(so_far)]
            )
            levels[w] = np.log1p(min(count, fullest[w]))
        now = ahead[t % len(ahead)]
        for i in range(len(intercept)):
            field, now[i] = intercept[i] + now[i], 0
            for w in range(len(levels)):
                field += population[i, w] * levels[w]
            if not rows[t, i]:
                rows[t, i] = 1 if rng.random() * (1 + np.exp(-2 * field)) < 1 else -1
            if rows[t, i] > 0:
                n_spikes += 1
                for k in range(starts[i], starts[i + 1]):
                    for lag in range(max(lags[k, 0], 1), lags[k, 1]):
                        ahead[(t + lag) % len(ahead), targets[k]] += curves[k, lag]
