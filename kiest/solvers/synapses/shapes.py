"""The features that a correlogram may have, beside its prediction and its smooth background.

A feature is a shape t, with a peak of 1, and a gain G. It adds h to the log of the rate:

    h = log(1 + G t)    for peaks and holes, which add or remove a share of the spikes,
    h = G t             for inhibition, which may silence its target for a long time.

Neither can make a rate negative. A correlogram has at most one feature in each of six parts, and an
*explanation* is a choice of parts, written as the bits of a number. Times here are in milliseconds.
Bins wider than 1 ms stretch the synapses and bumps in proportion, but not the faults of sorting.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from kiest.runtime.lanes import WIDTH, to_lanes
from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.roughness import Roughnesses, make_roughnesses

FORWARD = 0  # A delayed effect of the first unit on the second: a synapse, or a relay.
BACKWARD = 1  # The same from the second unit to the first.
BUMP = 2  # A symmetric bump at any lag, from input that the two units share.
CENTRE = 3  # Duplicated spikes, or the twin peaks of a gap junction.
HOLE = 4  # Spikes that were lost when they collided on an electrode.
SPLIT = 5  # The empty refractory period of one cell that was sorted into two units.
N_PARTS = 6
N_EXPLANATIONS = 2**N_PARTS
# ``HAS_PART[explanation, part]`` says whether an explanation has that part.
HAS_PART = (np.arange(N_EXPLANATIONS)[:, None] >> np.arange(N_PARTS) & 1).astype(bool)

# Each shape has 16 gains, as many as one vector instruction takes. In the first three parts the
# positive ones come first. Weaker effects cannot be told from a misfit of the background.
N_POSITIVE = 11
SIGNS = slice(N_POSITIVE), slice(N_POSITIVE, WIDTH)
_SIGNED_GAINS = np.r_[np.geomspace(0.16, 80, N_POSITIVE), -np.geomspace(0.3, 6, WIDTH - N_POSITIVE)]
_CENTRE_GAINS = np.geomspace(0.3, 2000, WIDTH)
_HOLE_GAINS = np.geomspace(0.7, 0.01, WIDTH) - 1  # A hole leaves from 70 % to 1 % of the spikes.
# A gain may differ from its listed value with this relative standard deviation, which fills the
# gaps in the list. So may the width of a shape.
GAIN_SPREAD = 0.25
_WIDTH_SPREAD = 0.15
_SHIFT_SPREAD = 0.3  # The same for its lag, as a share of the distance to the next shape.


class Form(NamedTuple):
    """The time course of a synapse: an exponential decay, blurred by a Gaussian jitter.

    Attributes
    ----------
    jitter, decay
        The standard deviation of the Gaussian, and the time constant.
    if_excitatory, if_inhibitory
        How common the form is taken to be, before the network is seen. At 0 it is impossible.
    spike
        The relative height of a brief peak at the start, as a very fast synapse gives.
    rise, plateau
        The time constant of a gradual rise, and the time for which the effect holds.
    """

    jitter: float
    decay: float
    if_excitatory: float
    if_inhibitory: float
    spike: float = 0.0
    rise: float = 0.0
    plateau: float = 0.0


FORMS = (
    # These rise sharply. Inhibition is never over within a millisecond.
    Form(0.08, 1.5, 0.5, 0, spike=4.0),
    Form(0.15, 0.15, 1, 0),
    Form(0.2, 0.5, 1, 0),
    Form(0.25, 1, 1, 0.5),
    Form(0.3, 2, 1, 1),
    Form(0.3, 4, 0.5, 1),
    Form(0.3, 8, 0.1, 1),
    Form(0.3, 16, 0.01, 0.5),
    # These rise slowly.
    Form(0.5, 0.5, 0.7, 0),
    Form(0.6, 1.5, 0.5, 0.3),
    Form(1, 1, 0.3, 0.2),
    Form(1, 3, 0.2, 0.3),
    Form(1.8, 1.5, 0.1, 0.1),
    # These are nearly symmetric.
    Form(0.05, 0.05, 0.2, 0),
    Form(0.3, 0.15, 0.7, 0),
    Form(0.6, 0.2, 0.5, 0),
    Form(1.1, 0.3, 0.5, 0.1),
    Form(2, 0.5, 0.1, 0.1),
    # Inhibition may also build up over milliseconds, or hold and then end at once.
    Form(0.2, 2.5, 0, 0.2, rise=2.5),
    Form(0.1, 3.8, 0, 0.2, rise=3.8),
    Form(0.1, 5.5, 0, 0.2, rise=5.5),
    Form(0.1, 8, 0, 0.2, rise=8),
    *(Form(0.2, 0.2, 0, 0.05, plateau=plateau) for plateau in (3, 4.5, 6.3, 8.5, 11.5, 15, 20)),
)
_SPIKE_WIDTH = 0.12

_EARLIEST_FOOT = 0.3  # A form that rises slowly may begin only this long before the shortest delay.
_SHORT_DELAYS = 3.5  # Most synapses are faster than this, so their delays are listed more densely.
_LATEST_SLOW_FORM = 5.0  # The forms that only inhibition has are many, so few delays are listed.
_BACKGROUND_SHOWN = 25.0  # A correlogram reaches so far beyond max_delay, for slow inhibition.

BUMP_WIDTHS = 0.35, 0.7, 1.2, 2.0, 3.2, 5.0  # Standard deviations.
_BUMP_SPACING = 0.8  # In widths.
_REACH_OF_NARROW_BUMPS = 0.6  # At a longer lag, a peak as narrow as the first is a synapse.
_DUPLICATE_OFFSETS = np.linspace(-0.5, 0.5, 9)
_DUPLICATE_WIDTHS = 0.03, 0.1  # From one sample to a few.
_DUPLICATE_SHIFT = 0.05
_GAP_JUNCTION_LAGS = 0.5, 0.7, 0.9, 1.1, 1.35
_GAP_JUNCTION_WIDTHS = 0.12, 0.2, 0.32, 0.5
_GAP_JUNCTION_IMBALANCE = 0.2  # The standard deviation of the two peaks' relative difference.
HOLE_RADII = np.array([0.2, 0.4, 0.6, 0.8, 1.05, 1.35, 1.7, 2.2, 2.8])
# A spike may hide only those that follow it, or reach one electrode before another. So the middle
# of a hole may lie off lag 0, by these shares of its radius.
HOLE_OFFSETS = np.array([0, -0.5, 0.5, -1, 1])
_FURTHEST_HOLE_OFFSET = 0.8
_HOLE_EDGE = 0.03
SPLIT_RADII = np.array([1.05, 1.4, 1.8, 2.2, 2.7, 3.2, 3.8, 4.6, 5.7, 7.2, 9.5])
SPLIT_OFFSETS = 0.0, -0.4, 0.4  # The two parts of a cell may be timed by different electrodes.
_SPLIT_EDGE = 0.015  # As a share of the radius. A gradual recovery is left to the background.

N_SUMS = 8  # The sums over the lags that are kept for each shape and gain.
_POINTS_IN_A_BIN = 12
_NEGLIGIBLE = 2e-3  # A shape is cut off where it is lower than this.

# A function from lags to heights, given a factor on the width.
Profile = Callable[[Array, float], Array]


class Features(NamedTuple):
    """Every shape of every part, in the form that the kernels take.

    Attributes
    ----------
    starts
        The first shape of each part, then the number of shapes.
    shapes
        The heights, of shape (n_shapes, n_lags).
    blocks, block_starts, block_heights
        The same heights in blocks of up to 16 shapes of one part, which are scored side by side.
        A row of ``blocks`` has a block's first shape and first lag, the lag after its last, and its
        row in ``block_heights``, where each lag has a row. ``block_starts`` is like ``starts``.
    variations
        Of shape (n_shapes, 2, n_lags): a typical change in each shape's lag, and in its width.
    supports
        The first lag of each shape, and the one after its last.
    gains, is_exponential
        Of shape (n_shapes, 16): the gains, and whether h = G t.
    sums
        Of shape (8 n_shapes, 16): for each shape, the sums over the lags that the kernels need.
    """

    starts: Array
    shapes: Array
    blocks: Array
    block_starts: Array
    block_heights: Array
    variations: Array
    supports: Array
    gains: Array
    is_exponential: Array
    sums: Array


@dataclass(frozen=True)
class Library:
    """All that a correlogram on one grid of lags may hold, and what each shape stands for.

    Attributes
    ----------
    lags
        The lags in stretched milliseconds.
    stretch
        The factor from those to true milliseconds.
    delays, delay_steps, forms
        For each synaptic shape: when it has half risen, the distance to the next one, and its form.
    bump_lags, bump_widths
        For each bump: its middle, and its place in ``BUMP_WIDTHS``.
    is_duplicate
        For each shape of the part ``CENTRE``, whether it is of duplicates.
    """

    lags: Array
    stretch: float
    features: Features
    roughnesses: Roughnesses
    delays: Array
    delay_steps: Array
    forms: Array
    bump_lags: Array
    bump_widths: Array
    is_duplicate: Array

    @property
    def reach(self) -> int:
        """The number of lags on each side of 0."""
        return len(self.lags) // 2

    @property
    def step(self) -> float:
        return float(self.lags[1] - self.lags[0])

    @property
    def seconds(self) -> Array:
        """The delay of each synaptic shape in seconds."""
        return self.delays * self.stretch / 1000

    @cached_property
    def parts(self) -> list[slice]:
        """The shapes of each part."""
        return [slice(start, stop) for start, stop in pairwise(self.features.starts)]


@lru_cache(maxsize=4)
def make_library(width: float, max_delay: float, min_delay: float) -> Library:
    """Return the library for bins of a width. All the arguments are in seconds.

    The delays start at the shortest that is believed, or sooner if ``min_delay`` is less. A longer
    one removes no shape, since an effect that is too early for a synapse must still be fitted.
    """
    stretch = max(1.0, 1000 * width)
    step = 1000 * width / stretch
    latest = 1000 * max_delay / stretch
    earliest = min(1000 * min_delay, BELIEFS.shortest_delay, latest)
    reach = int(np.ceil((latest + _BACKGROUND_SHOWN) / step - 1e-9))
    lags = np.arange(-reach, reach + 1) * step

    forward, delays, delay_steps, forms = _synapses(lags, earliest, latest)
    bumps, bump_lags, bump_widths = _bumps(lags, latest)
    duplicates = [
        _binned(lags, partial(_gaussian, offset / stretch, spread), _DUPLICATE_SHIFT)
        for offset in _DUPLICATE_OFFSETS
        for spread in _DUPLICATE_WIDTHS
    ]
    gap_junctions = [
        _gap_junction(lags, lag, spread)
        for lag in _GAP_JUNCTION_LAGS
        for spread in _GAP_JUNCTION_WIDTHS
    ]
    holes = []
    for radius in HOLE_RADII:
        for middle in HOLE_OFFSETS * min(radius, _FURTHEST_HOLE_OFFSET):
            holes.append(_hole(lags, middle / stretch, radius / stretch, _HOLE_EDGE / stretch))
    splits = [
        _hole(lags, offset / stretch, radius, _SPLIT_EDGE * radius)
        for radius in SPLIT_RADII / stretch
        for offset in SPLIT_OFFSETS
    ]
    backward = [shape[:, ::-1] for shape in forward]
    parts = [forward, backward, bumps, duplicates + gap_junctions, holes, splits]
    return Library(
        lags=lags,
        stretch=stretch,
        features=_features(parts),
        roughnesses=make_roughnesses(lags),
        delays=delays,
        delay_steps=delay_steps,
        forms=forms,
        bump_lags=bump_lags,
        bump_widths=bump_widths,
        is_duplicate=np.arange(len(parts[CENTRE])) < len(duplicates),
    )


def _time_course(form: Form) -> tuple[Array, Array]:
    """Return times since a form has half risen, and its heights there, with a peak of 1."""
    duration = 5 * form.jitter + 7 * (form.decay + form.rise) + form.plateau
    times = np.arange(-5 * form.jitter - 0.5, duration, 0.01)
    tail = special.log_ndtr(times / form.jitter - form.jitter / form.decay)
    heights = np.exp(tail - times / form.decay)
    heights += form.spike * np.exp(-0.5 * (times / _SPIKE_WIDTH) ** 2)
    elapsed = times - times[0]
    if form.rise:
        heights = np.convolve(heights, np.exp(-elapsed / form.rise))[: len(times)]
    if form.plateau:
        heights = np.convolve(heights, elapsed < form.plateau)[: len(times)]
    heights /= heights.max()
    return times - times[np.argmax(heights > 0.5)], heights


def _synapses(
    lags: Array, earliest: float, latest: float
) -> tuple[list[Array], Array, Array, Array]:
    """Return the forward shapes, their delays, the steps between those, and their forms."""
    shapes = []
    listed = []
    for number, form in enumerate(FORMS):
        times, heights = _time_course(form)
        foot = -times[np.argmax(heights > 0.1)]
        is_brief = form.decay + form.plateau <= 1 and form.jitter < 1
        spacing = max(
            lags[1] - lags[0], 0.5 if is_brief else 1.0 if form.decay + form.rise < 6 else 1.5
        )
        delay = earliest + max(0, foot - _EARLIEST_FOOT)
        last = min(latest, _LATEST_SLOW_FORM) if form.rise or form.plateau else latest
        while delay <= last + 1e-9:
            step = spacing / 2 if delay < _SHORT_DELAYS else spacing
            profile = partial(_delayed, times, heights, delay)
            shapes.append(_binned(lags, profile, _SHIFT_SPREAD * step))
            listed.append((delay, step, number))
            delay += step
    delays, steps, forms = map(np.array, zip(*listed, strict=True))
    return shapes, delays, steps, forms


def _bumps(lags: Array, latest: float) -> tuple[list[Array], Array, Array]:
    """Return the bumps, their middles, and their places in ``BUMP_WIDTHS``."""
    shapes = []
    listed = []
    for number, width in enumerate(BUMP_WIDTHS):
        spacing = max(_BUMP_SPACING * width, (lags[1] - lags[0]) / 2)
        n_each_side = int((latest if number else _REACH_OF_NARROW_BUMPS) / spacing)
        for middle in spacing * np.arange(-n_each_side, n_each_side + 1):
            shapes.append(_binned(lags, partial(_gaussian, middle, width), _SHIFT_SPREAD * spacing))
            listed.append((middle, number))
    middles, widths = map(np.array, zip(*listed, strict=True))
    return shapes, middles, widths


def _delayed(times: Array, heights: Array, delay: float, lags: Array, widening: float) -> Array:
    peak = times[heights.argmax()]
    unwidened = peak + (lags - delay - peak) / widening
    return np.where(lags > 0, np.interp(unwidened, times, heights, 0, 0), 0)


def _gaussian(middle: float, width: float, lags: Array, widening: float) -> Array:
    heights: Array = np.exp(-0.5 * ((lags - middle) / (width * widening)) ** 2)
    return heights


def _gap_junction(lags: Array, lag: float, width: float) -> Array:
    """Return twin peaks. They vary in their distance and in their balance, and do not shift."""

    def twins(times: Array, widening: float) -> Array:
        return _gaussian(lag * widening, width, times, 1) + _gaussian(
            -lag * widening, width, times, 1
        )

    shape = _binned(lags, twins, shift=0)
    shape[1] = _GAP_JUNCTION_IMBALANCE * np.sign(lags) * shape[0]
    return shape


def _hole(lags: Array, middle: float, radius: float, edge: float) -> Array:
    def box(times: Array, widening: float) -> Array:
        return np.asarray(special.expit((radius * widening - np.abs(times - middle)) / edge))

    return _binned(lags, box, shift=0.1)


def _binned(lags: Array, profile: Profile, shift: float) -> Array:
    """Return a shape as a correlogram shows it, and how a shift and a widening would change it.

    Both spikes of a pair were put in bins, which blurs the time between them by a triangle.
    """
    offsets = np.arange(1 - _POINTS_IN_A_BIN, _POINTS_IN_A_BIN) / _POINTS_IN_A_BIN
    times = lags[:, None] + offsets * (lags[1] - lags[0])
    shape = profile(times, 1)
    shifted = profile(times - shift, 1) - profile(times + shift, 1)
    widened = profile(times, 1 + _WIDTH_SPREAD) - profile(times, 1 - _WIDTH_SPREAD)
    blurred: Array = np.array([shape, shifted / 2, widened / 2]) @ (1 - np.abs(offsets))
    blurred /= max(blurred[0].max(), np.finfo(float).tiny)
    return blurred


def _features(parts: list[list[Array]]) -> Features:
    starts = np.cumsum([0, *map(len, parts)])
    stacked: Array = np.concatenate(parts)
    shapes = np.where(stacked[:, 0] < _NEGLIGIBLE, 0, stacked[:, 0])
    gains = np.tile(_SIGNED_GAINS, (len(shapes), 1))
    gains[starts[CENTRE] : starts[HOLE]] = _CENTRE_GAINS
    gains[starts[HOLE] :] = _HOLE_GAINS
    is_exponential = gains < 0
    is_exponential[starts[CENTRE] :] = False
    is_shown = shapes > 0
    supports = [is_shown.argmax(axis=1), shapes.shape[1] - is_shown[:, ::-1].argmax(axis=1)]
    sums = list(map(_sums_over_lags, shapes, gains, is_exponential))
    blocks, block_heights = _blocks(shapes, starts)
    return Features(
        starts=starts,
        shapes=shapes.astype(np.float32),
        blocks=blocks,
        block_starts=np.searchsorted(blocks[:, 0], starts),
        block_heights=block_heights,
        variations=stacked[:, 1:].astype(np.float32),
        supports=np.column_stack(supports),
        gains=gains,
        is_exponential=is_exponential,
        sums=to_lanes(np.vstack(sums).T, np.float32),
    )


def _blocks(shapes: Array, starts: Array) -> tuple[Array, Array]:
    """Return ``blocks`` and ``block_heights``, as ``Features`` describes them."""
    blocks = []
    heights = []
    n_rows = 0
    for start, stop in pairwise(starts):
        for first_shape in range(start, stop, WIDTH):
            block = to_lanes(shapes[first_shape : min(first_shape + WIDTH, stop)], np.float32)
            shown = np.flatnonzero(block.any(axis=1))
            first_lag, stop_lag = (shown[0], shown[-1] + 1) if len(shown) else (0, 0)
            blocks.append((first_shape, first_lag, stop_lag, n_rows))
            heights.append(block[first_lag:stop_lag])
            n_rows += stop_lag - first_lag
    return np.array(blocks), to_lanes(np.vstack(heights).T, np.float32)


def _sums_over_lags(shape: Array, gains: Array, is_exponential: Array) -> Array:
    """Return eight sums for each gain, divided by Σ t². ``feature_kernels`` says what they are.

    d is the change in h when the gain moves by one standard deviation.
    """
    t = shape[shape > 0, None]
    scaled = gains * t
    additive = np.where(is_exponential, 0, scaled)
    h = np.where(is_exponential, scaled, np.log1p(additive))
    # A hole leaves 1 + G of the spikes. Once that is under a half, its spread shrinks with it.
    room = np.where(is_exponential, 1, np.minimum(1, 2 * (1 + gains)))
    d = GAIN_SPREAD * room * scaled / (1 + additive)
    extra = np.expm1(h)
    terms = [h * t, extra - h, h * h / 2, d * t, d * extra, d * h, d * d * (1 + extra), d * d]
    sums: Array = np.sum(terms, axis=1) / np.sum(t * t)
    return sums
