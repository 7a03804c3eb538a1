"""What the other units, and the repeats of a trial, predict of each pair's correlogram.

Whatever drives two units usually shows in other units too. Let S(f) be the matrix of cross-spectra,
which are the Fourier transforms of the correlograms, and P its inverse. The part of S_ij that no
other unit accounts for is the partial cross-spectrum

    S_ij|rest = -P_ij / (P_ii P_jj - |P_ij|²),

and the prediction is S_ij - S_ij|rest. It holds bursts, rhythms, stimuli, volleys and chains alike.
All spectra here are divided by √(n_i n_j), where n counts a unit's spikes, so that a Poisson train
has S_ii = 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from kiest.data.spikes.bins import SpikeBins
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import map_tasks
from kiest.solvers.synapses.correlograms import Correlograms

# The ridge on a unit's own spectrum is this multiple of the noise in its row of S. A small floor
# keeps S invertible when two units are copies of one another.
_RIDGE = 2.0
_LEAST_RIDGE = 0.01
_LEAST_POWER = 0.05  # A very regular train has next to no power at some frequencies.

# A regression on many noisy units reproduces a share of the pair's own correlogram, synapse and
# all. That share is taken back out, up to this limit, beyond which the correction is mostly noise.
_MOST_LEAK = 0.5

# The other units show a hidden drive only through noise, so they understate it. The prediction is
# scaled up, at each frequency, by the factor that fits the whole network best, up to this limit.
_MOST_SCALE = 3.0
_FREQUENCIES_IN_A_SCALE = 2.0  # The standard deviation over which that factor is smoothed.

# A pair's prediction is kept only at frequencies where its power, averaged over so many
# neighbours, is clearly above that of its noise.
_FREQUENCIES_IN_A_POWER = 15
_POWER_OF_NOISE = 1.5

# Trials are compared with the others in their group. With fewer, the result is mostly noise. With
# more, the counting takes longer, in proportion.
_FEWEST_TRIALS = 8
_TRIALS_IN_A_GROUP = 16

# Two units are copies if this share of their spikes, and no fewer than so many, coincide to within
# so many seconds. A smaller share takes too little from a synapse to matter.
_SHARE_OF_A_COPY = 0.25
_FEWEST_COPIED = 30
_COPIES_WITHIN = 0.00051

_FREQUENCIES_IN_A_TASK = 16


def predict(counted: Correlograms, spikes: SpikeBins, reach: int, n_jobs: int | None) -> Array:
    """Return the predicted counts of each pair, at the lags from ``-reach`` to ``reach``."""
    transform = _Transform.of(counted, spikes.lengths)
    first, second = counted.pairs.T
    units = np.arange(spikes.n_units)
    cross, noise = transform.spectra(counted, first, second)
    own, _ = transform.spectra(counted, units, units)

    locked = None
    if len(spikes.lengths) >= _FEWEST_TRIALS:
        locked, own_locked = _locked_to_trials(counted, spikes, transform, noise, n_jobs)
        cross -= locked
        own -= own_locked

    are_copies = _are_copies(counted, spikes.width)
    if are_copies.any():
        # A unit's copy would predict all its synapses away. So the two take turns.
        predicted = np.zeros_like(cross)
        for left_out in first[are_copies], second[are_copies]:
            is_kept = ~np.isin(first, left_out) & ~np.isin(second, left_out)
            turn = _from_other_units(cross * is_kept, own.real, noise, n_jobs)
            predicted[:, is_kept] = turn[:, is_kept]
    else:
        predicted = _from_other_units(cross, own.real, noise, n_jobs)
    if locked is not None:
        predicted += locked
    return transform.counts(predicted, first, second, reach)


def _are_copies(counted: Correlograms, width: float) -> Array:
    """Flag the pairs that have many of their spikes in common."""
    first, second = counted.pairs.T
    n_lags = int(_COPIES_WITHIN / width)
    counts = counted.between(first, second, 3 * n_lags + 1)
    before, within, after = counts.reshape(len(first), 3, -1).sum(axis=2).T
    n_spikes = counted.n_spikes.astype(float)
    n_shared = within - (before + after) / 2
    is_many = n_shared > _SHARE_OF_A_COPY * np.sqrt(n_spikes[first] * n_spikes[second])
    are_copies: Array = is_many & (n_shared >= _FEWEST_COPIED)
    return are_copies


@dataclass(frozen=True)
class _Transform:
    """The way from correlograms to spectra, and back.

    Attributes
    ----------
    taper
        The weight of each lag. Bohman's window has no negative spectrum, so S stays positive.
    by_chance
        The count at each lag that two independent units would have for each pair of their spikes.
    n_spikes
        The spikes of each unit.
    """

    taper: Array
    by_chance: Array
    n_spikes: Array

    @classmethod
    def of(cls, counted: Correlograms, lengths: Array) -> "_Transform":
        lags = np.abs(np.arange(-counted.reach, counted.reach + 1))
        x = lags / (counted.reach + 1)
        taper = (1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi
        # A trial of L bins has room for L - |lag| pairs of bins at each lag.
        distinct, n_trials = np.unique(lengths, return_counts=True)
        room = n_trials @ np.maximum(distinct[:, None] - lags, 0)
        return cls(taper, room / float(lengths.sum()) ** 2, counted.n_spikes.astype(float))

    def spectra(self, counted: Correlograms, first: Array, second: Array) -> tuple[Array, Array]:
        """Return spectra of shape (n_frequencies, n_pairs), and the variance of their noise."""
        spectra = np.empty((counted.reach + 1, len(first)), np.complex64)
        noise = np.empty(len(first))
        for rows in row_chunks(len(first), len(self.taper)):
            counts = counted.between(first[rows], second[rows])
            products = self.n_spikes[first[rows]] * self.n_spikes[second[rows]]
            excess = counts - np.outer(products, self.by_chance)
            scaled = excess * self.taper / np.sqrt(products)[:, None]
            spectra[:, rows] = fft.rfft(fft.ifftshift(scaled, axes=1)).T
            noise[rows] = counts @ self.taper**2 / products
        return spectra, noise

    def counts(self, spectra: Array, first: Array, second: Array, reach: int) -> Array:
        """Undo ``spectra``, for the lags up to ``reach``."""
        middle = len(self.taper) // 2
        kept = slice(middle - reach, middle + reach + 1)
        counts = np.empty((len(first), 2 * reach + 1), np.float32)
        for rows in row_chunks(len(first), len(self.taper)):
            products = self.n_spikes[first[rows]] * self.n_spikes[second[rows]]
            scaled = fft.fftshift(fft.irfft(spectra[:, rows].T, len(self.taper)), axes=1)
            excess = scaled[:, kept] / self.taper[kept] * np.sqrt(products)[:, None]
            counts[rows] = excess + np.outer(products, self.by_chance[kept])
        return counts


def _locked_to_trials(
    counted: Correlograms,
    spikes: SpikeBins,
    transform: _Transform,
    noise: Array,
    n_jobs: int | None,
) -> tuple[Array, Array]:
    """Return the cross-spectra and own spectra that spikes from different trials share.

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
    n_other_trials = overlap / lengths.sum() - 1
    overlaid = Correlograms.of_overlaid(spikes, groups, counted.reach, n_jobs)
    across = (overlaid.after - counted.after) / np.float32(n_other_trials)
    shifted = Correlograms(across, counted.n_spikes)

    units = np.arange(spikes.n_units)
    cross, _ = transform.spectra(shifted, *counted.pairs.T)
    own, own_noise = transform.spectra(shifted, units, units)
    _keep_above_noise(cross, np.ones(len(cross)), noise / n_other_trials)
    _keep_above_noise(own, np.ones(len(own)), own_noise / n_other_trials)
    return cross, own


def _from_other_units(cross: Array, own: Array, noise: Array, n_jobs: int | None) -> Array:
    """Return the part of each cross-spectrum that the other units predict."""
    n_units = own.shape[1]
    if n_units == 2:
        return np.zeros_like(cross)
    first, second = np.triu_indices(n_units, 1)
    noise_matrix = np.zeros((n_units, n_units))
    noise_matrix[first, second] = noise_matrix[second, first] = noise
    # This is about the number of units, over the number of independent samples of a spectrum.
    row_noise = noise_matrix.sum(axis=1)
    ridged = np.maximum(own, _LEAST_POWER) * (1 + _LEAST_RIDGE + _RIDGE * row_noise)
    leak = (row_noise[first] + row_noise[second]) / (1 + _RIDGE * row_noise.mean())
    leak = np.minimum(leak, _MOST_LEAK)

    bands = row_chunks(len(cross), 1, _FREQUENCIES_IN_A_TASK)
    tasks = [(cross[band], ridged[band]) for band in bands]
    predicted = np.concatenate(map_tasks(_predict_band, leak, tasks, n_jobs))

    scale = _best_scale(cross, predicted, noise)
    predicted *= scale[:, None].astype(np.float32)
    # To first order the prediction is Σ_k S_ik S_kj, and so the variances of the noise multiply.
    _keep_above_noise(predicted, scale**2, (noise_matrix @ noise_matrix)[first, second])
    return predicted


def _predict_band(leak: Array, band: tuple[Array, Array]) -> Array:
    """Return S_ij - S_ij|rest / (1 - leak) at each frequency of a band."""
    cross, own = band
    first, second = np.triu_indices(own.shape[1], 1)
    predicted = np.empty_like(cross)
    for frequency, spectrum in enumerate(cross):
        matrix = np.diag(own[frequency]).astype(complex)
        matrix[first, second] = spectrum
        matrix[second, first] = spectrum.conj()
        precision = np.linalg.inv(matrix)
        diagonal = precision.diagonal().real
        between = precision[first, second]
        partial = -between / (diagonal[first] * diagonal[second] - np.abs(between) ** 2)
        predicted[frequency] = spectrum - partial / (1 - leak)
    return predicted


def _best_scale(cross: Array, predicted: Array, noise: Array) -> Array:
    """Return the weighted least-squares slope of the spectra on their predictions.

    A pair with a synapse has a large spectrum that no other unit predicts. So each pair's weight
    falls with the square of what is left unexplained in it.
    """
    unexplained = sum(
        np.abs(actual - guess) ** 2 for actual, guess in zip(cross, predicted, strict=True)
    )
    unexplained = unexplained / len(cross) + np.median(noise) + np.finfo(np.float32).tiny
    weights = (np.median(unexplained) / unexplained.astype(float)) ** 2
    sums = np.array(
        [
            [(actual * guess.conj()).real @ weights, np.abs(guess) ** 2 @ weights]
            for actual, guess in zip(cross, predicted, strict=True)
        ]
    )
    products, squares = ndimage.gaussian_filter1d(sums, _FREQUENCIES_IN_A_SCALE, axis=0).T
    slope = np.divide(products, squares, out=np.ones(len(sums)), where=squares > 0)
    scale: Array = slope.clip(1, _MOST_SCALE)
    return scale


def _keep_above_noise(spectra: Array, noise_by_frequency: Array, noise_by_pair: Array) -> None:
    """Apply Wiener's filter, 1 - noise / power, to each pair's spectrum in place."""
    for rows in row_chunks(len(noise_by_pair), len(spectra)):
        squares = np.abs(spectra[:, rows]) ** 2
        power = ndimage.uniform_filter1d(squares, _FREQUENCIES_IN_A_POWER, axis=0)
        noise = _POWER_OF_NOISE * np.outer(noise_by_frequency, noise_by_pair[rows])
        share_of_noise = np.divide(noise, power, out=np.ones(noise.shape), where=power > noise)
        spectra[:, rows] *= 1 - share_of_noise
