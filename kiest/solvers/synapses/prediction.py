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

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import squareform

from kiest.runtime.memory import row_chunks
from kiest.runtime.progress import count_with_progress
from kiest.runtime.types import Array
from kiest.runtime.workers import map_threads
from kiest.solvers.synapses.partial_spectra import explained_by_others
from kiest.solvers.synapses.spectra import Spectra, keep_above_noise

# The frequencies are worked on in bands of so many, which is about 100 Hz. The taper makes
# neighbouring frequencies alike, so only this share of them is independent.
FREQUENCIES_IN_A_BAND = 16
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


def predict(spectra: Spectra, copies: Array, n_jobs: int | None, verbose: bool = False) -> Array:
    """Return the predicted counts of each pair. This overwrites ``spectra.cross``.

    ``copies`` lists the pairs of units that have many of their spikes in common.
    """
    cross = spectra.cross
    noise = squareform(spectra.noise)
    relative_noise = np.zeros(len(cross))
    bands = list(row_chunks(len(cross), 1, FREQUENCIES_IN_A_BAND))
    for _, band in zip(count_with_progress(len(bands), "band", verbose), bands, strict=True):
        is_related = _are_related(spectra.coherence(band))
        rows = np.flatnonzero(is_related[spectra.units].all(axis=1))
        among_related = cross[band].take(rows, axis=1)
        cross[band] = 0
        if np.count_nonzero(is_related) > 2:
            witnesses = _Witnesses.of(noise, copies, is_related)
            own = spectra.own[band][:, is_related]
            scales = _predict_band(among_related, own, witnesses, n_jobs)
            cross[band, rows] = among_related
            relative_noise[band] = scales**2 * is_related.mean()

    noise_of_prediction = _noise_of_prediction(noise)
    counts = np.empty((cross.shape[1], 2 * spectra.transform.reach + 1), np.float32)

    def transform_back(rows: slice) -> None:
        predicted = cross[:, rows].copy()
        keep_above_noise(predicted, relative_noise, noise_of_prediction[rows])
        if spectra.stimulus is not None:
            predicted += spectra.stimulus[:, rows]
        counts[rows] = spectra.transform.counts(predicted, spectra.units[rows])

    map_threads(transform_back, list(row_chunks(len(counts), spectra.transform.period)), n_jobs)
    return counts


def _are_related(coherence: Array) -> Array:
    """Flag the units that are related to others, from each pair's coherence over that of chance."""
    by_unit = squareform(coherence - 1)
    n_independent = _INDEPENDENT_SHARE * FREQUENCIES_IN_A_BAND * (len(by_unit) - 1)
    z = by_unit.sum(axis=1) / (len(by_unit) - 1) * np.sqrt(n_independent)
    is_related: Array = (z > _RELATED_TO_MANY) | (by_unit.max(axis=1) + 1 > _RELATED_TO_ONE)
    return is_related


def _noise_of_prediction(noise: Array) -> Array:
    """To first order the prediction is Σ_k S_ik S_kj, so the variances multiply."""
    variances: Array = squareform(noise @ noise, checks=False)
    return variances


@dataclass(frozen=True)
class _Witnesses:
    """The related units of one band, and how they are used.

    Attributes
    ----------
    noise
        The variance of the noise in each entry of S.
    inflation
        The factor by which the ridge raises each unit's own spectrum.
    turns
        Flags of the units to use, and of the pairs that they then predict. A unit's copy would
        predict all its synapses away, so the two take turns.
    """

    noise: Array
    inflation: Array
    turns: list[tuple[Array, Array]]

    @classmethod
    def of(cls, noise: Array, copies: Array, is_related: Array) -> "_Witnesses":
        units = np.flatnonzero(is_related)
        noise = noise[np.ix_(units, units)]
        first, second = np.triu_indices(len(units), 1)
        used = [~np.isin(units, left_out) for left_out in copies.T]
        turns = [(is_used, is_used[first] & is_used[second]) for is_used in used]
        inflation = 1 + _LEAST_RIDGE + _RIDGE * noise.sum(axis=1)
        return cls(noise, inflation, turns if len(copies) else turns[:1])

    def regress(self, cross: Array, own: Array, factor: float) -> Array:
        """Return what the others explain at one frequency, with ``factor`` times the inflation."""
        explained = np.zeros_like(cross)
        ridge = own * (self.inflation * factor - 1)
        for is_used, is_predicted in self.turns:
            turn = explained_by_others(cross, own, ridge, self.noise, is_used)
            np.copyto(explained, turn, where=is_predicted)
        return explained


def _predict_band(cross: Array, own: Array, witnesses: _Witnesses, n_jobs: int | None) -> Array:
    """Replace some frequencies of ``cross`` by their prediction, and return their best scales."""

    def regress(frequencies: Array, factor: float) -> list[Array]:
        return map_threads(
            lambda k: witnesses.regress(cross[k], own[k], factor), frequencies.tolist(), n_jobs
        )

    fitted = slice(None, None, -(-cross.shape[1] // _MOST_PAIRS_FITTED))
    first = regress(np.arange(len(cross)), 1.0)
    actual = cross[:, fitted].astype(complex)
    guesses = np.zeros((2, *actual.shape), complex)
    guesses[0] = [explained[fitted] for explained in first]
    weights = _robust_weights(actual, guesses[0], squareform(witnesses.noise)[fitted])
    scales = _best_scale(actual, guesses[0], weights)

    noise = _noise_of_prediction(witnesses.noise)[fitted] @ weights
    is_clear = np.abs(guesses[0]) ** 2 @ weights > _CLEAR_POWER * noise
    clear = np.flatnonzero(is_clear & (own.shape[1] >= _FEWEST_UNITS))
    second = regress(clear, _LARGER_RIDGE)
    for frequency, explained in zip(clear.tolist(), second, strict=True):
        guesses[1, frequency] = explained[fitted]
    combinations = _best_combinations(actual, guesses, weights, clear)
    left_by_one = actual[clear] - scales[clear, None] * guesses[0, clear]
    left_by_two = actual[clear] - np.einsum("fg,gfp->fp", combinations, guesses[:, clear])
    by_one, by_two = ((np.abs(left) ** 2 @ weights).sum() for left in (left_by_one, left_by_two))

    for frequency, scale in enumerate(scales.tolist()):
        cross[frequency] = scale * first[frequency]
    if by_two < _CLEARLY_BETTER * by_one:
        for frequency, explained, (a, b) in zip(clear.tolist(), second, combinations, strict=True):
            cross[frequency] = float(a) * first[frequency] + float(b) * explained
    return scales


def _robust_weights(actual: Array, guess: Array, noise: Array) -> Array:
    """Return a weight for each pair, which falls with the square of what is unexplained in it.

    A pair with a synapse has a large spectrum that no other unit predicts.
    """
    unexplained = (np.abs(actual - guess) ** 2).mean(axis=0)
    unexplained += np.median(noise) + np.finfo(np.float32).tiny
    weights: Array = (np.median(unexplained) / unexplained) ** 2
    return weights


def _best_scale(actual: Array, guess: Array, weights: Array) -> Array:
    """Return the weighted least-squares slope of the spectra on a guess, at each frequency."""
    sums = [(actual * guess.conj()).real @ weights, np.abs(guess) ** 2 @ weights]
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
