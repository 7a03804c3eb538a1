"""Counting lags, and weighing every explanation of a correlogram."""

from typing import Any

import numpy as np

from kiest.models.synaptic_kernels import skip_to
from kiest.runtime.jit import inlined, kernel
from kiest.runtime.lane_math import exp, sqrt
from kiest.runtime.lanes import WIDTH, cast, largest, load, store
from kiest.runtime.types import Array

N_EXCITATORY = 10  # The first lanes hold positive weights, and the rest negative ones.
_OCCAM = 9.0  # About what a synapse must gain, in nats, to pay for its choice of shape and weight.
_KEPT_CENTRE = 7.0  # A central feature that loses so many nats is passed over.
_WEIGHT_SPREAD = 0.25


@kernel
def count_lags(source: Array, bins: Array, units: Array, counts: Array) -> None:
    """Add to ``counts[unit, lag]`` each spike that lies so many bins after one of ``source``."""
    n_lags, first = counts.shape[1], 0
    for time in source:
        first = skip_to(bins, first, time)
        k = np.uint64(first)
        while k < len(bins) and bins[k] - time < n_lags:
            counts[units[k], np.uint64(bins[k] - time)] += 1
            k += np.uint64(1)


@inlined
def _add_logs(a: float, b: float) -> float:
    log_sum: float = max(a, b) + np.log1p(np.exp(-abs(a - b)))
    return log_sum


@kernel
def _best_shape(u: Array, v: Array) -> tuple[int, float]:
    """Return the shape that explains the most, and half of its squared z score."""
    most, best = np.float32(0), 0
    for s in range(len(u)):
        if u[s] * u[s] > most * v[s]:
            most, best = u[s] * u[s] / v[s], s
    return best, float(most) / 2


@kernel
def _odds(
    u: Array, v: Array, sizes: Array, prior: Array, table: Array
) -> tuple[float, float, float]:
    """Fill ``table`` with the posterior of a synapse's shape and weight, if there is one.

    Each lane's weight is Gaussian around its size. Returns the log odds of a synapse, of an
    excitatory one, and of an inhibitory one.
    """
    size = load(sizes, 0)
    variance, top = size * size * _WEIGHT_SPREAD**2, np.float32(-1e30)
    for s in range(len(u)):
        gain = (size * u[s] + (variance * (u[s] * u[s]) - size * size * v[s]) * 0.5) / (
            variance * v[s] + 1.0
        )
        store(table, s, gain)
        top = max(top, largest(gain))
    total = cast(table, 0)
    for s in range(len(u)):
        mass = exp(load(table, s) - top) * load(prior, s) / sqrt(variance * v[s] + 1.0)
        store(table, s, mass)
        total += mass
    store(sizes, 1, total)
    up, down = float(sizes[1, :N_EXCITATORY].sum()), float(sizes[1, N_EXCITATORY:].sum())
    for s in range(len(u)):
        store(table, s, load(table, s) * (1 / (up + down)))
    return top + np.log(up + down), top + np.log(up), top + np.log(down)


@inlined
def _gather(
    table: Array, u: Array, v: Array, sizes: Array, share: float, mass: Array, moment: Array
) -> None:
    """Add a share of a posterior to ``mass``, and of its weights' means to ``moment``."""
    size = load(sizes, 0)
    variance = size * size * _WEIGHT_SPREAD**2
    for s in range(len(u)):
        part = load(table, s) * share
        store(mass, s, load(mass, s) + part)
        store(
            moment, s, load(moment, s) + part * (size + variance * u[s]) / (variance * v[s] + 1.0)
        )


@inlined
def _centre(t: float, norm: float, prior: Array) -> tuple[float, Any, Any]:
    """Return a central feature's log Bayes factor, its fitted height and that height's variance."""
    mean, variance = prior[0], prior[1]
    loose = 1 + variance * norm
    gain = (mean * t + (variance * t * t - mean * mean * norm) / 2) / loose - np.log(loose) / 2
    return gain, np.float32((mean + variance * t) / loose), np.float32(variance / loose)


@inlined
def _given_centre(
    projections: Array, norms: Array, overlaps: Array, c: int, centre: Array, u: Array, v: Array
) -> tuple[float, float, float]:
    """Take central feature ``c`` out of the projections ``u`` and the norms ``v`` of the shapes.

    Its height has the prior mean and variance in ``centre``. Returns what ``_centre`` does.
    """
    n = len(v)
    gain, height, doubt = _centre(projections[2 * n + c], norms[n + c], centre)
    for s in range(n):
        u[0, s] = projections[s] - overlaps[c, s] * height
        u[1, s] = projections[n + s] - overlaps[c, s] * height
        v[s] = max(norms[s] - overlaps[c, s] ** 2 * doubt, np.float32(1e-6))
    return gain, height, doubt


@inlined
def _given_stronger(
    u: Array, v: Array, mirrors: Array, overlaps: Array, doubt: float, rest: Array
) -> tuple[int, float, float]:
    """Fill ``rest`` with the weaker direction's projections, less the stronger one's synapse.

    Returns the stronger direction, and what the best shape gains in it and then in the other.
    """
    (forward, gain), (backward, other_gain) = _best_shape(u[0], v), _best_shape(u[1], v)
    first, best = (0, forward) if gain >= other_gain else (1, backward)
    gain = max(gain, other_gain)
    weight = np.float32(u[first, best] / v[best] * max(1 - 0.5 / (gain + 1e-9), 0))
    for s in range(len(v)):
        rest[s] = u[1 - first, s] - weight * (
            mirrors[best, s] - overlaps[best] * doubt * overlaps[s]
        )
    return first, gain, _best_shape(rest, v)[1]


@kernel
def weigh_pairs(
    projections: Array,
    base: Array,
    sizes: Array,
    centres: Array,
    bank: tuple[Array, Array, Array],
    prior: tuple[Array, Array],
    importance: Array,
    depth: float,
    results: tuple[Array, Array, Array, Array, Array, Array, Array],
) -> None:
    """Sum each pair's evidence over backgrounds, central features and both directions' synapses.

    ``projections[k, p]`` is pair p's correlogram against the forward shapes, the backward ones and
    the central features, under background k, and ``base[p, k]`` is its log probability without
    them. Explanations more than ``depth`` nats below the best are not worked out. The
    results are described by ``evidence.Evidence``.
    """
    norms, overlaps, mirrors = bank
    shape_prior, centre_prior = prior
    odds, masses, moments, kinds, features, heights, tally = results
    n_kinds, n_centres, n = overlaps.shape
    u, v, rest = np.empty((2, n), np.float32), np.empty(n, np.float32), np.empty(n, np.float32)
    tables, sums = np.empty((3, n, WIDTH), np.float32), np.empty((4, n, WIDTH), np.float32)
    rough = np.empty((3, n_kinds, n_centres))
    for p in range(len(base)):
        rough[:] = -1e30
        for k in range(n_kinds):
            for c in range(n_centres):
                given = projections[k, p], norms[k], overlaps[k]
                if (
                    c
                    and _centre(given[0][2 * n + c], given[1][n + c], centres[p, c])[0]
                    + centre_prior[c]
                    < -_KEPT_CENTRE
                ):
                    continue
                gain, _, doubt = _given_centre(given[0], given[1], given[2], c, centres[p, c], u, v)
                null = base[p, k] + centre_prior[c] + gain
                first, most, less = _given_stronger(u, v, mirrors[k], overlaps[k, c], doubt, rest)
                most, less = max(most - _OCCAM, 0), max(less - _OCCAM, 0)
                rough[0, k, c] = null + most + less
                rough[1 + first, k, c], rough[2 - first, k, c] = null + less, null + most
        limits = rough[0].max() - depth, rough[1].max() - depth / 3, rough[2].max() - depth / 3
        logs, scale = np.full((2, 3), -1e30), -1e30  # No synapse, excitatory, inhibitory.
        sums[:] = 0
        for k in range(n_kinds):
            for c in range(n_centres):
                if not (
                    rough[0, k, c] > limits[0]
                    or rough[1, k, c] > limits[1]
                    or rough[2, k, c] > limits[2]
                ):
                    continue
                given = projections[k, p], norms[k], overlaps[k]
                gain, height, doubt = _given_centre(
                    given[0], given[1], given[2], c, centres[p, c], u, v
                )
                null = base[p, k] + centre_prior[c] + gain
                a, most, _ = _given_stronger(u, v, mirrors[k], overlaps[k, c], doubt, rest)
                b = 1 - a
                one = _odds(u[a], v, sizes[p], shape_prior, tables[0])
                alone = _odds(u[b], v, sizes[p], shape_prior, tables[1])
                beside = _odds(rest, v, sizes[p], shape_prior, tables[2]) if one[0] > -2 else alone
                either = _add_logs(0.0, beside[0])
                logs[a, 0] = _add_logs(logs[a, 0], null + _add_logs(0.0, alone[0]))
                logs[b, 0] = _add_logs(logs[b, 0], null + _add_logs(0.0, one[0]))
                for sign in range(1, 3):
                    logs[a, sign] = _add_logs(logs[a, sign], null + one[sign] + either)
                    both = _add_logs(alone[sign], one[0] + beside[sign])
                    logs[b, sign] = _add_logs(logs[b, sign], null + both)
                whole = null + _add_logs(_add_logs(0.0, alone[0]), one[0] + either)
                if whole > scale:  # The sums are kept relative to the likeliest explanation so far.
                    shrink, scale = np.exp(max(scale - whole, -40.0)), whole + 3
                    shrink *= np.exp(-3.0)
                    sums *= np.float32(shrink)
                    kinds[p] *= shrink
                    features[p] *= shrink
                    heights[p] *= shrink
                share = np.exp(whole - scale)
                kinds[p, k] += share
                features[p, c] += share
                heights[p, c] += share * height
                if share < 1e-5:
                    continue
                share = np.exp(null + one[0] + either - scale)
                _gather(tables[0], u[a], v, sizes[p], share, sums[a], sums[2 + a])
                share = np.exp(null + alone[0] - scale)
                if one[0] > -2:
                    paired = np.exp(null + one[0] + beside[0] - scale)
                    _gather(tables[2], rest, v, sizes[p], paired, sums[b], sums[2 + b])
                else:
                    share *= 1 + np.exp(one[0])
                _gather(tables[1], u[b], v, sizes[p], share, sums[b], sums[2 + b])
        total = kinds[p].sum()
        kinds[p] /= total
        features[p] /= total
        heights[p] /= total
        for side in range(2):
            odds[p, side] = logs[side, 1:] - logs[side, 0]
            weight = importance[p] * sums[side].sum() / total**2
            for s in range(n):
                masses[p, side, s] = sums[side, s].sum() / total
                moments[p, side, s] = sums[2 + side, s].sum() / total
                store(tally, s, load(tally, s) + load(sums[side], s) * weight)


@kernel
def add_paths(
    starts: Array, ends: Array, curves: Array, scales: Array, indices: Array, expected: Array
) -> None:
    """Add to each pair's correlogram what the synapses of a third unit k put there.

    Unit k's synapses, in and out, are rows ``starts[k]`` to ``starts[k + 1]``. ``ends`` has the
    other unit of each and whether it is a target, and ``curves`` its extra spikes at each lag.
    """
    reach, n_lags = expected.shape[1] // 2, curves.shape[1]
    for k in range(len(starts) - 1):
        for out in range(starts[k], starts[k + 1]):
            if not ends[out, 1]:
                continue
            for other in range(starts[k], starts[k + 1]):
                i, j, common = ends[out, 0], ends[other, 0], ends[other, 1]
                if i == j or (common and other > out):
                    continue
                row, turn = expected[indices[i, j]], 1 if j < i else -1
                for first in range(n_lags):
                    if curves[other, first] == 0:
                        continue
                    size, shift = curves[other, first] * scales[k], -first if common else first
                    for lag in range(max(0, -reach - shift), min(n_lags, reach - shift + 1)):
                        row[reach + turn * (lag + shift)] += size * curves[out, lag]
