"""The cross-spectra of a network, which are the Fourier transforms of its correlograms.

Let c_ij(τ) be the counts, e_ij(τ) those expected by chance, and w(τ) a taper. With n_i spikes,

    S_ij(ω) = δ_ij + Σ_τ w(τ) [c_ij(τ) - e_ij(τ)] exp(-iωτ) / √(n_i n_j),
    noise_ij = Σ_τ w(τ)² c_ij(τ) / (n_i n_j).

δ_ij stands for each spike's coincidence with itself, which is not counted. So a Poisson train has
the own spectrum 1. The same sum over the counts between different trials gives the part L that a
stimulus makes. Each trial is compared with m others, so L has the noise noise_ij / m, which is
filtered out. What remains, S - L, is what the other units may predict.

All the spectra would take six times the memory of the counts. So they are made for one band of
frequencies at a time, in single precision, with a row for each frequency.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from kiest.data.spike_bins import SpikeBins
from kiest.runtime.lanes import to_lanes
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks
from kiest.solvers.synapses.correlograms import Correlograms

# A prediction is kept only at frequencies where its power, averaged over so many neighbours, is
# clearly above that of its noise.
_FREQUENCIES_IN_A_POWER = 11
_POWER_OF_NOISE = 1.5

# Trials are compared with the others in their group. With fewer, the result is mostly noise. With
# more, the counting takes longer, in proportion.
FEWEST_TRIALS = 8
TRIALS_IN_A_GROUP = 16

# Chance gives a pair this coherence at one of its frequencies about once in thirty pairs.
_CLEAR_COHERENCE = 8.0
_LEAST_POWER = 0.05  # A very regular train has next to no power at some frequencies.

_PAIRS_IN_A_CHUNK = 4096  # Their spectra in one band fit in the cache.


@dataclass(frozen=True)
class Transform:
    """The way from correlograms to spectra, and back to the lags from ``-reach`` to ``reach``.

    Attributes
    ----------
    taper
        The weight of each counted lag. Bohman's window has no negative spectrum.
    by_chance
        The count at each lag that two independent units would have for each pair of their spikes.
    n_spikes
        The spikes of each unit.
    """

    taper: Array
    by_chance: Array
    n_spikes: Array
    reach: int

    @classmethod
    def of(cls, counted: Correlograms, lengths: Array, reach: int) -> "Transform":
        lags = np.abs(np.arange(-counted.reach, counted.reach + 1))
        x = lags / (counted.reach + 1)
        taper = (1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi
        # A trial of L bins has room for L - |lag| pairs of bins at each lag.
        distinct, n_trials = np.unique(lengths, return_counts=True)
        room = n_trials @ np.maximum(distinct[:, None] - lags, 0)
        return cls(
            taper=taper.astype(np.float32),
            by_chance=(room / float(lengths.sum()) ** 2).astype(np.float32),
            n_spikes=counted.n_spikes.astype(np.float32),
            reach=reach,
        )

    @property
    def period(self) -> int:
        """The lags are wrapped around a circle of this length, which has few frequencies.

        The furthest lags overlap there, but none of them falls within ``reach``.
        """
        return len(self.taper) // 2 + self.reach + 1

    @property
    def frequencies(self) -> Array:
        return np.arange(self.period // 2 + 1)

    @property
    def kept(self) -> slice:
        """The counted lags that lie within ``reach``."""
        middle = len(self.taper) // 2
        return slice(middle - self.reach, middle + self.reach + 1)

    def products(self, units: Array) -> Array:
        """Return n_i n_j for some pairs."""
        products: Array = self.n_spikes[units[:, 0]] * self.n_spikes[units[:, 1]]
        return products

    def forward(self, band: Array) -> tuple[Array, Array]:
        """Return the two parts of w(τ) exp(-iωτ), as ``Correlograms.project`` takes them."""
        waves = (self._waves(band) * self.taper)[:, len(self.taper) // 2 :]
        return to_lanes(waves[::2], np.float32), to_lanes(waves[1::2], np.float32)

    def of_chance(self, band: Array) -> Array:
        """Return the spectrum of ``by_chance``, which is real."""
        spectrum: Array = self._waves(band)[::2] @ (self.taper * self.by_chance)
        return spectrum

    def backward(self, band: Array) -> Array:
        """Return the matrix from the two parts of each frequency to the lags within ``reach``."""
        has_mirror_image = (2 * band) % self.period > 0
        weights = np.repeat(1 + has_mirror_image, 2)[:, None] / self.period
        return np.asarray((weights * self._waves(band) / self.taper)[:, self.kept], np.float32)

    def _waves(self, band: Array) -> Array:
        lags = np.arange(len(self.taper)) - len(self.taper) // 2
        angles = 2 * np.pi / self.period * np.outer(band, lags)
        waves = np.stack([np.cos(angles), -np.sin(angles)], axis=1, dtype=np.float32)
        return waves.reshape(-1, len(lags))


class Band(NamedTuple):
    """The spectra S - L at some frequencies.

    Attributes
    ----------
    cross, own, stimulus
        Those of each pair and of each unit, and L for each pair if there are many trials.
    coherence
        Each pair's mean of |S_ij|² / (S_ii S_jj noise_ij), which is 1 by chance.
    is_coherent
        Flags the pairs in which that is higher at some frequency than chance would make it.
    """

    cross: Array
    own: Array
    stimulus: Array | None
    coherence: Array
    is_coherent: Array


@dataclass(frozen=True)
class Spectra:
    """All that the prediction needs of a network.

    Attributes
    ----------
    noise
        The variance of the noise in each pair's cross-spectrum.
    overlaid, n_other_trials
        If there are many trials: the counts within and between them together, and m. A synapse
        cannot act from one trial to another, but a repeated stimulus does (the shift predictor).
    """

    transform: Transform
    counted: Correlograms
    noise: Array
    overlaid: Correlograms | None
    n_other_trials: float

    @classmethod
    def of(
        cls, counted: Correlograms, spikes: SpikeBins, reach: int, n_jobs: int | None
    ) -> "Spectra":
        """Prepare for a prediction of the lags up to ``reach``."""
        transform = Transform.of(counted, spikes.lengths, reach)
        chunks = [counted.pairs[rows] for rows in chunks_of_pairs(len(counted.pairs))]
        noise = np.concatenate(map_tasks(_noise, (counted, transform), chunks, n_jobs))
        lengths = spikes.lengths
        if len(lengths) < FEWEST_TRIALS:
            return cls(transform, counted, noise, None, 0)

        n_groups = -(-len(lengths) // TRIALS_IN_A_GROUP)
        groups = np.arange(len(lengths)) * n_groups // len(lengths)
        overlap = sum(
            np.minimum.outer(lengths[groups == group], lengths[groups == group]).sum()
            for group in range(n_groups)
        )
        overlaid = Correlograms.of_overlaid(spikes, groups, counted.reach, n_jobs)
        return cls(transform, counted, noise, overlaid, float(overlap / lengths.sum() - 1))

    def band(self, frequencies: Array) -> Band:
        """Return the spectra at up to 16 frequencies."""
        forward = self.transform.forward(frequencies)
        split = partial(self._split, forward, self.transform.of_chance(frequencies))
        each_with_itself = self.counted.each_with_itself
        own_noise = _noise((self.counted, self.transform), each_with_itself)
        own = split(each_with_itself, own_noise)[0].real + 1
        own = np.maximum(own, _LEAST_POWER)

        pairs = self.counted.pairs
        cross = np.empty((len(frequencies), len(pairs)), np.complex64)
        stimulus = None if self.overlaid is None else np.empty_like(cross)
        band = Band(cross, own, stimulus, np.empty(len(pairs)), np.empty(len(pairs), bool))
        # A pair with hardly any counts shows less noise than it is subject to.
        least_noise = self.transform.by_chance @ self.transform.taper**2
        for rows in chunks_of_pairs(len(pairs)):
            rest, repeated = split(pairs[rows], self.noise[rows])
            cross[:, rows] = rest
            if stimulus is not None and repeated is not None:
                stimulus[:, rows] = repeated
            first, second = pairs[rows].T
            coherence = power_of(rest)
            coherence /= band.own.take(first, axis=1) * band.own.take(second, axis=1)
            noise = np.maximum(self.noise[rows], least_noise)
            band.coherence[rows] = coherence.mean(axis=0) / noise
            band.is_coherent[rows] = coherence.max(axis=0) > _CLEAR_COHERENCE * noise
        return band

    def _split(
        self, forward: tuple[Array, Array], of_chance: Array, units: Array, noise: Array
    ) -> tuple[Array, Array | None]:
        """Return S - δ - L and L for some pairs, with a row for each frequency."""
        roots = np.sqrt(self.transform.products(units))
        by_chance = np.outer(of_chance, roots)

        def scaled(counted: Correlograms) -> Array:
            sums = counted.project(units, *forward).T[: len(of_chance)]
            return np.multiply(sums, 1 / roots, order="C")

        within = scaled(self.counted)
        cross = within - by_chance
        if self.overlaid is None:
            return cross, None
        stimulus = (scaled(self.overlaid) - within) / self.n_other_trials - by_chance
        keep_above_noise(stimulus, np.full(len(cross), 1 / self.n_other_trials), noise)
        return cross - stimulus, stimulus


def chunks_of_pairs(n_pairs: int) -> Iterator[slice]:
    return row_chunks(n_pairs, 1, _PAIRS_IN_A_CHUNK)


def _noise(shared: tuple[Correlograms, Transform], units: Array) -> Array:
    counted, transform = shared
    squares = to_lanes(transform.taper[None, counted.reach :] ** 2, np.float32)
    noise: Array = counted.project(units, squares, squares)[:, 0].real / transform.products(units)
    return noise


def power_of(spectra: Array) -> Array:
    power: Array = spectra.real**2 + spectra.imag**2
    return power


@cache
def _smoothing(n_frequencies: int) -> Array:
    identity = np.eye(n_frequencies, dtype=np.float32)
    return np.asarray(ndimage.uniform_filter1d(identity, _FREQUENCIES_IN_A_POWER, axis=0))


def keep_above_noise(spectra: Array, noise_by_frequency: Array, noise_by_pair: Array) -> None:
    """Apply Wiener's filter, 1 - noise / power, to each pair's spectrum in place."""
    power = _smoothing(len(spectra)) @ power_of(spectra)
    noise = np.multiply.outer(_POWER_OF_NOISE * noise_by_frequency, noise_by_pair, dtype=np.float32)
    spectra *= np.maximum(power - noise, 0) / np.maximum(power, np.finfo(np.float32).tiny)
