"""What an explanation must respect, beside fitting the counts.

The likelihood sees only a product of a background and some features. So it cannot tell that a hole
would be a coincidence, or that a fit has bent its background into something that never happened.
"""

import numpy as np
from scipy import fft

from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.feature_kernels import RULED_OUT
from kiest.solvers.synapses.pairs import Autocorrelograms, Pairs
from kiest.solvers.synapses.shapes import (
    HOLE_OFFSETS,
    HOLE_RADII,
    SPLIT_OFFSETS,
    SPLIT_RADII,
    Library,
)

# A hole of at least this radius, in milliseconds, loses so many nats unless the counts near lag 0
# fall below this share of their median.
_WIDE_HOLE = 0.6
_COINCIDENCE = -10.0
_SHALLOW_HOLE = 0.6
# A hole that is just as wide as the refractory period would be a coincidence between two cells.
# That is worth so many nats.
_SUPPORT_FOR_A_SPLIT = 5.0

# Slow inhibition shows between these lags, in milliseconds. A dip there is clear if it has this
# depth on the log of the rate, and so many standard errors. The other side is level if it changes
# by less than this share of that depth.
_SLOW_TROUGH = 2.0, 12.0
_LEAST_DIP = 0.2
_CLEAR_Z = 4.0
_LEVEL_SIDE = 1 / 3

# A dominant peak is so many times as high as its prediction, and as every count that is further
# than the radius from it. It has troughs within the reach. Both are in milliseconds. Beside fewer
# counts than the last, a trough may be chance, and an echo is exact enough.
_DOMINANT = 1.7
_PEAK_RADIUS = 1.5
_REFRACTORY_REACH = 2.5
_FEWEST_BESIDE = 50

_EDGE_OF_AN_EFFECT = 0.25  # An effect lasts while it has this share of its size.
_LEAST_FALL = 0.5  # After a peak, the rate falls by at least this share of it.
# The rate before an effect is the highest between these lags, which reach beyond any hole.
_BEFORE_AN_EFFECT = -3.0, 0.5
_MOST_ABOVE_COUNTS = 3.0  # A trough's background is at most so many times that rate.
_SILENT_ALREADY = 0.1  # With less than this share of its mean rate, a target cannot be inhibited.
# Two units burst in step if the product of their autocorrelograms sums to this. That is the chance
# that a coincidence brings another at the same lag.
_IN_STEP = 0.07
_PRICE_IN_STEP = 5.0  # Their effect also pays about the nats that its choice of a shape costs.


def hole_evidence(pairs: Pairs, library: Library) -> Array:
    """Return a log Bayes factor for each shape of a hole, and then for each of a split cell.

    The gap between two fast synapses fits a wide hole in a bump. But such a hole would be a
    coincidence if it only brought the counts back to their usual level.
    """
    n_bins = int(np.ceil(_WIDE_HOLE / library.stretch / library.step))
    near_zero = pairs.counts[:, library.reach - n_bins : library.reach + n_bins + 1]
    lowest = (near_zero[:, 1:] + near_zero[:, :-1]).min(axis=1) / 2
    is_shallow = lowest > _SHALLOW_HOLE * np.median(pairs.counts, axis=1)
    is_wide = np.repeat(HOLE_RADII >= _WIDE_HOLE, len(HOLE_OFFSETS))

    widest = pairs.split_radii[:, None] + library.step * library.stretch
    may_be_split = (pairs.split_radii[:, None] > 0) & (widest >= SPLIT_RADII)
    splits = np.where(may_be_split, _SUPPORT_FOR_A_SPLIT, RULED_OUT)
    holes = _COINCIDENCE * np.outer(is_shallow, is_wide)
    return np.hstack([holes, np.repeat(splits, len(SPLIT_OFFSETS), axis=1)])


def has_one_sided_dip(pairs: Pairs, library: Library) -> Array:
    """Flag the pairs whose counts are level on one side of lag 0, and fall clearly on the other.

    The extra roughness at lag 0 stands for synchrony and for faults of sorting, which do not last
    for ten milliseconds on one side. Yet it would fit such a trough as well as inhibition does.
    """
    start, stop = _SLOW_TROUGH
    is_far = library.lags < -stop
    is_near = ~is_far & (library.lags <= -start)
    windows = np.column_stack([is_far, is_near, is_near[::-1], is_far[::-1]]).astype(np.float32)
    observed = pairs.counts @ windows + 0.5
    far_before, before, after, far_after = np.log(observed / (pairs.expected @ windows + 0.5)).T
    depth = np.abs(after - before)
    error = np.sqrt(1 / observed[:, 1] + 1 / observed[:, 2])
    other_side = np.where(after < before, before - far_before, after - far_after)
    is_clear = depth > np.maximum(_LEAST_DIP, _CLEAR_Z * error)
    is_dip: Array = is_clear & (np.abs(other_side) < _LEVEL_SIDE * depth)
    return is_dip


def dominant_peaks(pairs: Pairs, library: Library) -> Array:
    """Flag, by pair and direction, the delayed peaks that leave the lags on both sides empty.

    If a source brings most of its target's spikes, its refractory period shows around the peak. No
    echo is exact at that depth, and any rival could win by fitting the misfit. So none is allowed.
    """
    counts = pairs.counts
    top = counts.argmax(axis=1)
    lag = library.lags[top]
    height = counts.max(axis=1)
    from_top = library.lags - lag[:, None]
    elsewhere = np.where(np.abs(from_top) > _PEAK_RADIUS, counts, pairs.expected).max(axis=1)
    is_dominant = height > _DOMINANT * elsewhere
    is_dominant &= (pairs.split_radii == 0) & (elsewhere > _FEWEST_BESIDE)
    for side in from_top, -from_top:
        is_beside = (side > 0) & (side <= _REFRACTORY_REACH)
        is_beyond = (side > _REFRACTORY_REACH) & (side <= 3 * _REFRACTORY_REACH)
        beyond = (counts * is_beyond).sum(axis=1) / np.maximum(is_beyond.sum(axis=1), 1)
        is_dominant &= np.where(is_beside, counts, np.inf).min(axis=1) < beyond / 2
    latest = library.delays.max()
    is_delayed = (np.abs(lag) > BELIEFS.shortest_delay) & (np.abs(lag) <= latest)
    is_dominant &= is_delayed
    return np.column_stack([is_dominant & (lag > 0), is_dominant & (lag < 0)])


def impossible_signs(
    log_gains: Array, log_rates: Array, expected: Array, n_target_spikes: Array, lags: Array
) -> Array:
    """Flag, by pair and sign, the fitted effects at positive lags that the counts do not show.

    A smooth background can lend a feature the wrong sign. It may run high over a peak, so that the
    fall after it is inhibition. Or it may sink into a trough, so that the end of it is excitation.
    """
    rates = np.exp(log_rates)
    background = np.exp(log_rates - log_gains)
    added = (rates - background).sum(axis=1)
    size = np.abs(log_gains).max(axis=1)
    is_in_effect = np.abs(log_gains) >= _EDGE_OF_AN_EFFECT * size[:, None]

    # After a peak, the rate must fall again.
    relative = log_rates - np.log(expected)
    highest_so_far = np.maximum.accumulate(np.where(is_in_effect, relative, -np.inf), axis=1)
    never_falls = (highest_so_far - relative).max(axis=1) < _LEAST_FALL * size

    # A trough starts from the rate before it, which only the prediction may raise.
    is_before = (lags >= _BEFORE_AN_EFFECT[0]) & (lags <= _BEFORE_AN_EFFECT[1])
    before = rates[:, is_before].max(axis=1)
    rise = np.maximum(expected / expected[:, is_before].max(axis=1, keepdims=True), 1)
    has_not_ended = np.logical_or.accumulate(is_in_effect[:, ::-1], axis=1)[:, ::-1]
    is_high = background > _MOST_ABOVE_COUNTS * before[:, None] * rise
    runs_high = (is_high & has_not_ended & (lags > 0)).any(axis=1)
    is_silent = before < _SILENT_ALREADY * expected.mean(axis=1)
    removes_too_many = -added > n_target_spikes
    is_false_trough = (added < 0) & (runs_high | is_silent | removes_too_many)
    return np.column_stack([(added > 0) & never_falls, is_false_trough])


def is_within_echo(effect: Array, opposite: Array, its_source: Array) -> Array:
    """Flag the effects that are smaller than a stronger opposite effect's echo, which is a guess.

    Both are in counts. ``its_source`` has the opposite source's ``Autocorrelograms.excess``.
    """
    size = np.abs(effect).max(axis=1)
    largest_echo = np.abs(opposite).sum(axis=1) * np.abs(its_source).max(axis=1)
    is_echo: Array = (size > 0) & (size < opposite.max(axis=1)) & (size < largest_echo)
    for row in np.flatnonzero(is_echo).tolist():
        echo = np.convolve(its_source[row], opposite[row], "valid")
        is_in_effect = np.abs(effect[row]) >= _EDGE_OF_AN_EFFECT * size[row]
        is_echo[row] = np.abs(echo[is_in_effect]).max() > size[row]
    return is_echo


def most_evidence(log_gains: Array, log_rates: Array, pairs: Pairs, own: Autocorrelograms) -> Array:
    """Return the log Bayes factor that each fitted effect can be worth, or inf if it is not bound.

    Between two bursting units the counts come in clumps. The empty lags between those are no
    inhibition, and two regular bursts that meet look just like a synapse with its echoes. So an
    effect h is worth at most its own Poisson log likelihood ratio, divided by

        D = Σ_ω |H(ω)|² S_1(ω) S_2(ω) / Σ_ω |H(ω)|²,

    where H is its Fourier transform, and S_1 and S_2 are the units' own spectra.
    """
    both = own.spectra[pairs.units].clip(0).prod(axis=1)
    power = np.abs(fft.rfft(log_gains, own.excess.shape[1])) ** 2 + np.finfo(np.float32).tiny
    clumping = (power * both).sum(axis=1) / power.sum(axis=1)
    ratio = (pairs.counts * log_gains + np.exp(log_rates) * np.expm1(-log_gains)).sum(axis=1)
    are_in_step = (own.excess[pairs.units].prod(axis=1)).sum(axis=1) > _IN_STEP
    is_bound = (log_gains.sum(axis=1) < 0) | are_in_step
    most = ratio / clumping.clip(1) - _PRICE_IN_STEP * are_in_step
    return np.where(is_bound, most.clip(0), np.inf)
