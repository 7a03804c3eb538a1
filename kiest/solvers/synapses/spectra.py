"""The cross-spectra of a network, which are the Fourier transforms of its correlograms.

All spectra are divided by √(n_i n_j), where n counts a unit's spikes, so that a Poisson train has
the own spectrum 1. They are kept in single precision, with a row for each frequency.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from kiest.data.spike_bins import SpikeBins
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import map_threads
from kiest.solvers.synapses.correlograms import Correlograms

# A prediction is kept only at frequencies where its power, averaged over so many neighbours, is
# clearly above that of its noise.
_FREQUENCIES_IN_A_POWER = 11
_POWER_OF_NOISE = 1.5

# Trials are compared with the others in their group. With fewer, the result is mostly noise. With
# more, the counting takes longer, in proportion.
FEWEST_TRIALS = 8
_TRIALS_IN_A_GROUP = 16

# Chance gives a pair this coherence at one of its frequencies about once in thirty pairs.
_CLEAR_COHERENCE = 8.0
_LEAST_POWER = 0.05  # A very regular train has next to no power at some frequencies.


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
    period
        The lags are wrapped around a circle of this length. The furthest ones overlap there, but
        none of them falls within ``reach``. A shorter circle has fewer frequencies to work on.
    """

    taper: Array
    by_chance: Array
    n_spikes: Array
    reach: int
    period: int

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
            period=fft.next_fast_len(counted.reach + reach + 1, real=True),
        )

    def spectra(
        self, counted: Correlograms, units: Array, n_jobs: int | None
    ) -> tuple[Array, Array]:
        """Return the spectra of some pairs of ``units``, and the variance of their noise."""
        spectra = np.empty((self.period // 2 + 1, len(units)), np.complex64)
        noise = np.empty(len(units))
        middle = counted.reach

        def transform(rows: slice) -> None:
            first, second = units[rows].T
            values = counted.between(first, second).astype(np.float32)
            products = (self.n_spikes[first] * self.n_spikes[second])[:, None]
            noise[rows] = values @ self.taper**2 / products[:, 0]
            values -= products * self.by_chance
            values *= self.taper
            values /= np.sqrt(products)
            wrapped = np.zeros((len(values), self.period), np.float32)
            wrapped[:, : middle + 1] = values[:, middle:]
            wrapped[:, -middle:] += values[:, :middle]
            spectra[:, rows] = fft.rfft(wrapped).T

        map_threads(transform, list(row_chunks(len(units), len(self.taper))), n_jobs)
        return spectra, noise

    def counts(self, spectra: Array, units: Array) -> Array:
        """Undo ``spectra``."""
        middle = len(self.taper) // 2
        kept = slice(middle - self.reach, middle + self.reach + 1)
        products = self.n_spikes[units].prod(axis=1, keepdims=True)
        wrapped = fft.irfft(spectra.T, self.period)
        counts: Array = np.hstack([wrapped[:, -self.reach :], wrapped[:, : self.reach + 1]])
        counts *= np.sqrt(products)
        counts /= self.taper[kept]
        counts += products * self.by_chance[kept]
        return counts


@dataclass(frozen=True)
class Spectra:
    """All that the prediction needs of a network.

    Attributes
    ----------
    units, cross, noise
        For each pair: its two units, its cross-spectrum, and the variance of that one's noise.
    own
        Each unit's own spectrum.
    stimulus
        The part of each cross-spectrum that repeats in every trial, if there are many trials. It
        has been taken out of ``cross``, as has its like out of ``own``.
    """

    transform: Transform
    units: Array
    cross: Array
    noise: Array
    own: Array
    stimulus: Array | None

    @classmethod
    def of(
        cls, counted: Correlograms, spikes: SpikeBins, reach: int, n_jobs: int | None
    ) -> "Spectra":
        """Transform the correlograms, for a prediction of the lags up to ``reach``.

        Let c_ij(τ) be the counts, e_ij(τ) those expected by chance, and w(τ) the taper. Then

            S_ij(ω) = δ_ij + Σ_τ w(τ) [c_ij(τ) - e_ij(τ)] exp(-iωτ) / √(n_i n_j),
            noise_ij = Σ_τ w(τ)² c_ij(τ) / (n_i n_j).

        δ_ij stands for each spike's coincidence with itself, which is not counted. The same sum
        over the counts between different trials gives the stimulus's part, L. Each trial is
        compared with m others, so L has the noise noise_ij / m, which is filtered out. Then

            cross = S_ij - L_ij,    own = S_ii - L_ii.
        """
        transform = Transform.of(counted, spikes.lengths, reach)
        each_with_itself = np.column_stack([np.arange(spikes.n_units)] * 2)
        stimulus = own_stimulus = None
        if len(spikes.lengths) >= FEWEST_TRIALS:  # This comes first, to bound the peak of memory.
            between_trials, n_other_trials = _between_trials(counted, spikes, n_jobs)
            stimulus, _ = transform.spectra(between_trials, counted.pairs, n_jobs)
            own_stimulus, own_noise = transform.spectra(between_trials, each_with_itself, n_jobs)
            del between_trials

        cross, noise = transform.spectra(counted, counted.pairs, n_jobs)
        own = transform.spectra(counted, each_with_itself, n_jobs)[0].real + 1
        if stimulus is not None and own_stimulus is not None:
            at_any_frequency = np.full(len(cross), 1 / n_other_trials)
            for rows in row_chunks(len(noise), len(cross)):
                keep_above_noise(stimulus[:, rows], at_any_frequency, noise[rows])
            keep_above_noise(own_stimulus, at_any_frequency, own_noise)
            cross -= stimulus
            own -= own_stimulus.real
        return cls(transform, counted.pairs, cross, noise, np.maximum(own, _LEAST_POWER), stimulus)

    def are_related(self) -> Array:
        """Flag the pairs that are more coherent at some frequency than chance would make them."""
        is_related = np.zeros(len(self.units), bool)
        for frequency in range(len(self.cross)):
            is_related |= self.coherence(slice(frequency, frequency + 1)) > _CLEAR_COHERENCE
        return is_related

    def coherence(self, band: slice) -> Array:
        """Return each pair's mean of |S_ij|² / (S_ii S_jj noise_ij), which is 1 by chance."""
        first, second = self.units.T
        total = np.zeros(len(first), np.float32)
        for cross, own in zip(self.cross[band], self.own[band], strict=True):
            total += (cross.real**2 + cross.imag**2) / (own[first] * own[second])
        # A pair with hardly any counts shows less noise than it is subject to.
        noise = np.maximum(self.noise, self.transform.by_chance @ self.transform.taper**2)
        coherence: Array = total / (noise * len(self.own[band]))
        return coherence


def _between_trials(
    counted: Correlograms, spikes: SpikeBins, n_jobs: int | None
) -> tuple[Correlograms, float]:
    """Return the correlograms of spikes from different trials, and how many each trial met.

    This is the shift predictor. A synapse cannot act from one trial to another, but a stimulus that
    is repeated does.
    """
    lengths = spikes.lengths
    n_groups = -(-len(lengths) // _TRIALS_IN_A_GROUP)
    groups = np.arange(len(lengths)) * n_groups // len(lengths)
    overlap = sum(
        np.minimum.outer(lengths[groups == group], lengths[groups == group]).sum()
        for group in range(n_groups)
    )
    n_other_trials = float(overlap / lengths.sum() - 1)
    overlaid = Correlograms.of_overlaid(spikes, groups, counted.reach, n_jobs)
    across = np.subtract(overlaid.after, counted.after, dtype=np.float32)
    across /= n_other_trials
    return Correlograms(across, counted.n_spikes), n_other_trials


def keep_above_noise(spectra: Array, noise_by_frequency: Array, noise_by_pair: Array) -> None:
    """Apply Wiener's filter, 1 - noise / power, to each pair's spectrum in place."""
    squares = spectra.real**2 + spectra.imag**2
    power = ndimage.uniform_filter1d(squares, _FREQUENCIES_IN_A_POWER, axis=0)
    noise = np.multiply.outer(_POWER_OF_NOISE * noise_by_frequency, noise_by_pair, dtype=np.float32)
    spectra *= np.maximum(power - noise, 0) / np.maximum(power, np.finfo(np.float32).tiny)
