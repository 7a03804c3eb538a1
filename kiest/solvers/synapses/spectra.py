"""The cross-spectra of a network, which are the Fourier transforms of its correlograms.

All spectra are divided by √(n_i n_j), where n counts a unit's spikes, so that a Poisson train has
the own spectrum 1. They are kept in single precision, with a row for each frequency.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from kiest.data.spikes.bins import SpikeBins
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

# Two units are copies if this share of their spikes, and no fewer than so many, coincide to within
# so many seconds. A smaller share takes too little from a synapse to matter.
_SHARE_OF_A_COPY = 0.25
_FEWEST_COPIED = 30
_COPIES_WITHIN = 0.00051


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
    locked
        The part of each cross-spectrum that is locked to the start of a trial, if there are many
        trials. It has been taken out of ``cross``, as has its like out of ``own``.
    copies
        The pairs of units that have many of their spikes in common.
    """

    transform: Transform
    units: Array
    cross: Array
    noise: Array
    own: Array
    locked: Array | None
    copies: Array

    @classmethod
    def of(
        cls, counted: Correlograms, spikes: SpikeBins, reach: int, n_jobs: int | None
    ) -> "Spectra":
        """Transform the correlograms, for a prediction of the lags up to ``reach``."""
        transform = Transform.of(counted, spikes.lengths, reach)
        each_with_itself = np.column_stack([np.arange(spikes.n_units)] * 2)
        locked = own_locked = None
        if len(spikes.lengths) >= FEWEST_TRIALS:
            shifted, n_other_trials = _between_trials(counted, spikes, n_jobs)
            locked, _ = transform.spectra(shifted, counted.pairs, n_jobs)
            own_locked, own_noise = transform.spectra(shifted, each_with_itself, n_jobs)
            del shifted

        cross, noise = transform.spectra(counted, counted.pairs, n_jobs)
        # The 1 stands for each spike's coincidence with itself, which is not counted.
        own = transform.spectra(counted, each_with_itself, n_jobs)[0].real + 1
        if locked is not None and own_locked is not None:
            white = np.ones(len(cross))
            for rows in row_chunks(len(noise), len(cross)):
                keep_above_noise(locked[:, rows], white, noise[rows] / n_other_trials)
            keep_above_noise(own_locked, white, own_noise / n_other_trials)
            cross -= locked
            own -= own_locked.real
        copies = counted.pairs[_are_copies(counted, spikes.width)]
        return cls(transform, counted.pairs, cross, noise, own, locked, copies)


def _are_copies(counted: Correlograms, width: float) -> Array:
    """Flag the pairs that have many of their spikes in common."""
    first, second = counted.pairs.T
    n_lags = int(_COPIES_WITHIN / width)
    counts = counted.between(first, second, 3 * n_lags + 1)
    before, within, after = counts.reshape(len(first), 3, -1).sum(axis=2, dtype=float).T
    n_spikes = counted.n_spikes.astype(float)
    n_shared = within - (before + after) / 2
    is_many = n_shared > _SHARE_OF_A_COPY * np.sqrt(n_spikes[first] * n_spikes[second])
    are_copies: Array = is_many & (n_shared >= _FEWEST_COPIED)
    return are_copies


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
