"""What the other units, and the repeats of a trial, predict of each pair's correlogram.

Whatever drives two units usually shows in other units too. So the prediction starts from the part
of each cross-spectrum that the others account for. That holds bursts, rhythms, stimuli, volleys and
chains alike.

The others show a hidden drive only through noise, so they understate it, and a weak drive more than
a strong one. At each frequency, the prediction is therefore the combination

    a × (the regression on the others) + b × (the same with a much larger ridge)

that fits the whole network best. With a alone, two drives would leave false peaks between theirs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import map_threads
from kiest.solvers.synapses.partial_spectra import explained_by_others
from kiest.solvers.synapses.spectra import Spectra, keep_above_noise

# The ridge on a unit's own spectrum is this multiple of the noise in its row of S. A small floor
# keeps S invertible when two units are copies of one another.
_RIDGE = 2.0
_LEAST_RIDGE = 0.01
_LEAST_POWER = 0.05  # A very regular train has next to no power at some frequencies.
_LARGER_RIDGE = 2.0  # The second regression multiplies each own spectrum by this.

# A regression on many noisy units reproduces a share of the pair's own correlogram, synapse and
# all. That share is taken back out, up to this limit, beyond which the correction is mostly noise.
_MOST_LEAK = 0.5

# Two coefficients can be told apart only where the first regression has so many times the power of
# its noise, and only among so many units. Elsewhere b = 0, and a lies between 1 and a limit.
_CLEAR_POWER = 20.0
_FEWEST_UNITS = 6
_MOST_SCALE = 3.0
# Two are used only if they leave at most this share of what one would. Else b is mostly noise.
_CLEARLY_BETTER = 0.85
# The standard deviations, in frequencies, over which one and two coefficients are smoothed.
_FREQUENCIES_IN_A_SCALE = 1.5
_FREQUENCIES_IN_A_COMBINATION = 0.75
_MOST_PAIRS_FITTED = 10_000  # More would not make two coefficients usefully more exact.

# The frequencies are worked on in bands of about so many entries, which bounds the memory. Up to
# about 600 units there is only one band.
ENTRIES_IN_A_BAND = 2**25


def predict(spectra: Spectra, n_jobs: int | None, verbose: bool = False) -> Array:
    """Return the predicted counts of each pair. This overwrites ``spectra.cross``."""
    cross = spectra.cross
    witnesses = _Witnesses.of(spectra)
    scales = np.concatenate(
        [
            _predict_band(cross[band], spectra.own[band], witnesses, n_jobs, verbose)
            for band in row_chunks(len(cross), len(spectra.units), ENTRIES_IN_A_BAND)
        ]
    )
    counts = np.empty((cross.shape[1], 2 * spectra.transform.reach + 1), np.float32)

    def transform_back(rows: slice) -> None:
        predicted = cross[:, rows].copy()
        keep_above_noise(predicted, scales**2, witnesses.noise_of_prediction[rows])
        if spectra.locked is not None:
            predicted += spectra.locked[:, rows]
        counts[rows] = spectra.transform.counts(predicted, spectra.units[rows])

    map_threads(transform_back, list(row_chunks(len(counts), spectra.transform.period)), n_jobs)
    return counts


@dataclass(frozen=True)
class _Witnesses:
    """How the other units are used for each pair, which is the same at every frequency.

    Attributes
    ----------
    ridge
        The factor on each unit's own spectrum.
    leak, noise, noise_of_prediction
        For each pair: the share of its spectrum that a regression reproduces, and two variances.
    turns
        Flags of the units to use, and of the pairs that they then predict. A unit's copy would
        predict all its synapses away, so the two take turns.
    """

    ridge: Array
    leak: Array
    noise: Array
    noise_of_prediction: Array
    turns: list[tuple[Array, Array]]

    @classmethod
    def of(cls, spectra: Spectra) -> "_Witnesses":
        n_units = spectra.own.shape[1]
        first, second = spectra.units.T
        noise = np.zeros((n_units, n_units))
        noise[first, second] = noise[second, first] = spectra.noise
        # This is about the number of units, over the number of independent samples of a spectrum.
        row_noise = noise.sum(axis=1)
        leak = (row_noise[first] + row_noise[second]) / (1 + _RIDGE * row_noise.mean())
        used = [~np.isin(np.arange(n_units), left_out) for left_out in spectra.copies.T]
        turns = [(is_used, is_used[first] & is_used[second]) for is_used in used]
        return cls(
            ridge=1 + _LEAST_RIDGE + _RIDGE * row_noise,
            leak=np.minimum(leak, _MOST_LEAK),
            noise=spectra.noise,
            # To first order the prediction is Σ_k S_ik S_kj, so the variances multiply.
            noise_of_prediction=(noise @ noise)[first, second],
            turns=turns if len(spectra.copies) else turns[:1],
        )

    def regress(self, cross: Array, own: Array, factor: float = 1.0) -> Array:
        """Return what the others explain at one frequency, with ``factor`` times the ridge."""
        explained = np.zeros_like(cross)
        if len(own) > 2:
            ridged = np.maximum(own, _LEAST_POWER) * self.ridge * factor
            leak = self.leak if factor == 1 else self.leak / factor
            for is_used, is_predicted in self.turns:
                turn = explained_by_others(cross, ridged, leak, is_used)
                np.copyto(explained, turn, where=is_predicted)
        return explained


def _predict_band(
    cross: Array, own: Array, witnesses: _Witnesses, n_jobs: int | None, verbose: bool
) -> Array:
    """Replace some frequencies of ``cross`` by their prediction, and return their best scales."""

    def regress(frequencies: Array, factor: float) -> list[Array]:
        return map_threads(
            lambda k: witnesses.regress(cross[k], own[k], factor),
            frequencies.tolist(),
            n_jobs,
            verbose,
        )

    fitted = slice(None, None, -(-cross.shape[1] // _MOST_PAIRS_FITTED))
    first = regress(np.arange(len(cross)), 1.0)
    actual = cross[:, fitted].astype(complex)
    guesses = np.zeros((2, *actual.shape), complex)
    guesses[0] = [explained[fitted] for explained in first]
    weights = _robust_weights(actual, guesses[0], witnesses.noise[fitted])
    scales = _best_scale(actual, guesses[0], weights)

    noise = witnesses.noise_of_prediction[fitted] @ weights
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
