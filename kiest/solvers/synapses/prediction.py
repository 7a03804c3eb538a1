"""What the other units, and the repeats of a trial, predict of each pair's correlogram.

Whatever drives two units usually shows in other units too. So the prediction starts from the part
of each cross-spectrum that the others account for. That holds bursts, rhythms, stimuli, volleys and
chains alike. In each band of frequencies, only the units that are related to some other take part.
The rest would add nothing but noise, so it does not matter how many of them were recorded.

The others show a hidden drive only through noise, so they understate it, and a weak drive more than
a strong one. At each frequency, the prediction is therefore the combination

    a × (the regression on the others) + b × (the same with a much larger ridge)

that fits the whole network best. With a alone, two drives would leave false peaks between theirs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import squareform

from kiest.runtime.lanes import WIDTH
from kiest.runtime.memory import require_memory, row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import iterate_tasks, n_jobs_within_memory, stop_if_interrupted
from kiest.solvers.synapses.partial_spectra import explain_by_others, row_of_pair
from kiest.solvers.synapses.spectra import (
    Spectra,
    Transform,
    chunks_of_pairs,
    keep_above_noise,
    power_of,
)

# The frequencies are worked on in bands of so many, which is about 100 Hz. The taper makes
# neighbouring frequencies alike, so only this share of them is independent.
FREQUENCIES_IN_A_BAND = WIDTH
_INDEPENDENT_SHARE = 0.4
# A unit is related to the others if its mean coherence with them is so many standard errors above
# chance, or if its coherence with a single one is so many times that of chance.
_RELATED_TO_MANY = 2.0
_RELATED_TO_ONE = 4.0

# The ridge on a unit's own spectrum is this multiple of the noise in its row of S. A small floor
# keeps S invertible when two units are copies of one another.
_RIDGE = 2.0
_LEAST_RIDGE = 0.01
_LARGER_RIDGE = 2.0  # The second regression multiplies each own spectrum by this.

# Two coefficients can be told apart only where the first regression has so many times the power of
# its noise, and only among so many units. Elsewhere b = 0, and a lies between 1 and a limit.
_CLEAR_POWER = 20.0
_FEWEST_UNITS = 6
_MOST_SCALE = 12.0
# Two are used only if they leave at most this share of what one would. Else b is mostly noise.
_CLEARLY_BETTER = 0.85
# The standard deviations, in frequencies, over which one and two coefficients are smoothed.
_FREQUENCIES_IN_A_SCALE = 1.5
_FREQUENCIES_IN_A_COMBINATION = 0.75
_MOST_PAIRS_FITTED = 10_000  # More would not make two coefficients usefully more exact.

# A band's prediction of a pair is dropped if it would change χ² by less than this, as most would.
_NEGLIGIBLE = 0.03
_BYTES_OF_AN_INVERSION = 72  # For each pair: two matrices, their noise, and a few lists.


@dataclass(frozen=True)
class PredictedBand:
    """The pairs for which a band predicts anything, their spectra, and ``Transform.backward``."""

    rows: Array
    spectra: Array
    backward: Array


@dataclass(frozen=True)
class Prediction:
    """What is predicted of every pair, and whether it ``is_related`` at any frequency."""

    transform: Transform
    bands: list[PredictedBand]
    is_related: Array

    def counts(self, rows: Array, units: Array) -> Array:
        """Return the predicted counts of the pairs in some ``rows``, which have these ``units``."""
        counts = np.zeros((len(rows), 2 * self.transform.reach + 1), np.float32)
        for band in self.bands:
            places = np.minimum(band.rows.searchsorted(rows), len(band.rows) - 1)
            listed = np.flatnonzero(band.rows[places] == rows)
            counts[listed] += band.spectra[places[listed]].view(np.float32) @ band.backward
        products = self.transform.products(units)[:, None]
        counts *= np.sqrt(products)
        counts += products * self.transform.by_chance[self.transform.kept]
        return counts


class _Network(NamedTuple):
    """What all the bands share. ``noise`` is a matrix, and ``noise_of_prediction`` lists pairs."""

    spectra: Spectra
    copies: Array
    noise: Array
    noise_of_prediction: Array


def bytes_of_a_band(n_units: int, has_trials: bool) -> int:
    """Return the most memory that the work on one band takes."""
    n_copies = 2 * (1 + has_trials)
    return (8 * FREQUENCIES_IN_A_BAND * n_copies + _BYTES_OF_AN_INVERSION) * n_units**2 // 2


def predict(
    spectra: Spectra, copies: Array, n_jobs: int | None, verbose: bool = False
) -> Prediction:
    """Predict every pair. ``copies`` lists the pairs that have many of their spikes in common."""
    noise = squareform(spectra.noise)
    # To first order the prediction is Σ_k S_ik S_kj, so the variances multiply.
    network = _Network(spectra, copies, noise, squareform(noise @ noise.T, checks=False))
    frequencies = spectra.transform.frequencies
    tasks = np.array_split(frequencies, -(-len(frequencies) // FREQUENCIES_IN_A_BAND))
    n_bytes = bytes_of_a_band(len(noise), spectra.overlaid is not None)
    n_jobs = n_jobs_within_memory(n_jobs, n_bytes)
    bands = []
    is_related = np.zeros(len(spectra.noise), bool)
    for band, is_coherent in iterate_tasks(_predict_band, network, tasks, n_jobs, verbose):
        is_related |= is_coherent
        if len(band.rows):
            bands.append(band)
    return Prediction(spectra.transform, bands, is_related)


def _predict_band(network: _Network, frequencies: Array) -> tuple[PredictedBand, Array]:
    """Return what one band predicts, and its ``Band.is_coherent``."""
    spectra = network.spectra
    # The memory of the earlier bands' results could not be known before.
    n_bytes = bytes_of_a_band(len(network.noise), spectra.overlaid is not None)
    require_memory(n_bytes / 2, "Predicting shared input", "Use fewer units.")
    cross, own, stimulus, coherence, is_coherent = spectra.band(frequencies)
    is_related = _are_related(coherence)
    relative_noise = np.zeros(len(frequencies))
    if np.count_nonzero(is_related) > 2:
        witnesses = _Witnesses.of(network.noise, network.copies, is_related)
        scales = _regress_band(cross, own, witnesses, lambda: spectra.band(frequencies).cross)
        relative_noise = scales**2 * is_related.mean()
    else:
        cross[:] = 0

    rows = []
    kept = []
    for chunk in chunks_of_pairs(len(coherence)):
        predicted = cross[:, chunk].copy()
        keep_above_noise(predicted, relative_noise, network.noise_of_prediction[chunk])
        if stimulus is not None:
            predicted += stimulus[:, chunk]
        shows = _INDEPENDENT_SHARE * power_of(predicted).sum(axis=0)
        places = np.flatnonzero(shows > _NEGLIGIBLE * spectra.noise[chunk])
        rows.append(chunk.start + places)
        kept.append(predicted.T[places])
    del cross
    backward = spectra.transform.backward(frequencies)
    return PredictedBand(np.concatenate(rows), np.concatenate(kept), backward), is_coherent


def _are_related(coherence: Array) -> Array:
    """Flag the units that are related to others, from each pair's coherence over that of chance."""
    by_unit = squareform(coherence - 1)
    n_independent = _INDEPENDENT_SHARE * FREQUENCIES_IN_A_BAND * (len(by_unit) - 1)
    z = by_unit.sum(axis=1) / (len(by_unit) - 1) * np.sqrt(n_independent)
    is_related: Array = (z > _RELATED_TO_MANY) | (by_unit.max(axis=1) + 1 > _RELATED_TO_ONE)
    return is_related


@dataclass(frozen=True)
class _Witnesses:
    """The related units of one band, and how they are used.

    Attributes
    ----------
    units
        Their numbers.
    noise
        The variance of the noise in each entry of their S.
    inflation
        The factor by which the ridge raises each unit's own spectrum.
    turns
        Flags of the units to use. A unit's copy would predict all its synapses away, so the two
        take turns.
    """

    units: Array
    noise: Array
    inflation: Array
    turns: list[Array]

    @classmethod
    def of(cls, noise: Array, copies: Array, is_related: Array) -> "_Witnesses":
        units = np.flatnonzero(is_related)
        noise = noise[np.ix_(units, units)]
        turns = [~np.isin(units, left_out) for left_out in copies.T]
        inflation = 1 + _LEAST_RIDGE + _RIDGE * noise.sum(axis=1)
        if np.array_equal(turns[0], turns[1]):
            turns.pop()
        return cls(units, noise, inflation, [is_used for is_used in turns if is_used.any()])

    def regress(self, cross: Array, own: Array, factor: float) -> None:
        """Replace one frequency by what the others explain, with ``factor`` times the inflation."""
        stop_if_interrupted()
        own = own[self.units]
        ridge = own * (self.inflation * factor - 1)
        explained = np.zeros(len(cross), cross.dtype)
        for is_used in self.turns:
            explain_by_others(cross, self.units, own, ridge, self.noise, is_used, explained)
        cross[:] = explained

    def sample_of_pairs(self, n_all_units: int) -> tuple[Array, Array, Array]:
        """Return the rows of some of their pairs, their noise, and that of their prediction."""
        first, second = np.triu_indices(len(self.units), 1)
        stride = -(-len(first) // _MOST_PAIRS_FITTED)
        first, second = first[::stride], second[::stride]
        noise_of_prediction = [
            np.einsum("pk,pk->p", self.noise[first[rows]], self.noise[second[rows]])
            for rows in row_chunks(len(first), len(self.units))
        ]
        rows = row_of_pair(self.units[first], self.units[second], n_all_units)
        return rows, self.noise[first, second], np.concatenate(noise_of_prediction)


def _regress_band(
    cross: Array, own: Array, witnesses: _Witnesses, cross_again: Callable[[], Array]
) -> Array:
    """Replace a band by its prediction, and return the best scale at each frequency.

    Few bands need the second regression, so for it the spectra are made again, and not kept.
    """
    fitted, noise, noise_of_prediction = witnesses.sample_of_pairs(own.shape[1])
    actual = cross[:, fitted].astype(complex)
    for frequency in range(len(cross)):
        witnesses.regress(cross[frequency], own[frequency], 1.0)
    guesses = np.zeros((2, *actual.shape), complex)
    guesses[0] = cross[:, fitted]
    weights = _robust_weights(actual, guesses[0], noise)
    scales = _best_scale(actual, guesses[0], weights)

    is_clear = power_of(guesses[0]) @ weights > _CLEAR_POWER * (noise_of_prediction @ weights)
    clear = np.flatnonzero(is_clear & (len(witnesses.units) >= _FEWEST_UNITS))
    second = cross_again() if len(clear) else cross
    for frequency in clear.tolist():
        witnesses.regress(second[frequency], own[frequency], _LARGER_RIDGE)
        guesses[1, frequency] = second[frequency, fitted]
    combinations = _best_combinations(actual, guesses, weights, clear)
    left_by_one = actual[clear] - scales[clear, None] * guesses[0, clear]
    left_by_two = actual[clear] - np.einsum("fg,gfp->fp", combinations, guesses[:, clear])
    by_one, by_two = ((power_of(left) @ weights).sum() for left in (left_by_one, left_by_two))

    factors = np.column_stack([scales, np.zeros(len(scales))])
    if by_two < _CLEARLY_BETTER * by_one:
        factors[clear] = combinations
    for frequency, (a, b) in enumerate(factors.tolist()):
        cross[frequency] *= a
        if b:
            cross[frequency] += b * second[frequency]
    return scales


def _robust_weights(actual: Array, guess: Array, noise: Array) -> Array:
    """Return a weight for each pair, which falls with the square of what is unexplained in it.

    A pair with a synapse has a large spectrum that no other unit predicts.
    """
    unexplained = power_of(actual - guess).mean(axis=0)
    unexplained += np.median(noise) + np.finfo(np.float32).tiny
    weights: Array = (np.median(unexplained) / unexplained) ** 2
    return weights


def _best_scale(actual: Array, guess: Array, weights: Array) -> Array:
    """Return the weighted least-squares slope of the spectra on a guess, at each frequency."""
    sums = [(actual * guess.conj()).real @ weights, power_of(guess) @ weights]
    products, squares = ndimage.gaussian_filter1d(sums, _FREQUENCIES_IN_A_SCALE, axis=1)
    slope = np.divide(products, squares, out=np.ones(len(actual)), where=squares > 0)
    scale: Array = slope.clip(1, _MOST_SCALE)
    return scale


def _best_combinations(actual: Array, guesses: Array, weights: Array, frequencies: Array) -> Array:
    """Return a and b at some frequencies, by weighted least squares."""
    chosen = guesses[:, frequencies].swapaxes(0, 1)
    weighted = chosen.conj() * weights
    squares = (weighted @ chosen.swapaxes(1, 2)).real
    products = (weighted @ actual[frequencies, :, None]).real
    distances = np.subtract.outer(frequencies, frequencies) / _FREQUENCIES_IN_A_COMBINATION
    nearness = np.exp(-(distances**2) / 2)
    inverses = np.linalg.pinv(np.tensordot(nearness, squares, axes=1), hermitian=True)
    coefficients: Array = (inverses @ np.tensordot(nearness, products, axes=1))[..., 0]
    return coefficients
