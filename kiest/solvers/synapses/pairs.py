"""The correlograms of some pairs, with their prediction and their units' autocorrelograms."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.correlograms import Correlograms
from kiest.solvers.synapses.prediction import Prediction
from kiest.solvers.synapses.shapes import Library

_LEVEL_SPREAD = 2.0  # The standard deviation of the constant, on the log of the rate.
# The prediction enters with a slope of about 1, which has these standard deviations. Its clear
# peaks are higher than so many standard deviations of a count. Noisy units blur their detail,
# which lies within so many bins. The rest of the prediction may be mostly noise.
_SLOPE_SPREAD = 0.35
_DETAIL_SPREAD = 0.4
_NOISE_SPREAD = 0.4
_CLEAR_HEIGHT = 2.0
_SHARP_BINS = 3.0
_PREDICTION_FLOOR = 0.05  # The prediction is a sum, so it is kept above this share of its mean.


def weights_of(counts: Array) -> Array:
    """Return 1 / (1 + ε² y). With the misfit ε, y counts tell no more than 1 / ε² would."""
    weights: Array = 1 / (1 + BELIEFS.misfit**2 * counts)
    return weights


def own_spectrum(excess: Array) -> Array:
    """Return the spectrum of rows of ``Autocorrelograms.excess``. A Poisson train's is 1."""
    spectrum: Array = 1 + fft.rfft(fft.ifftshift(excess, axes=-1)).real
    return spectrum


@dataclass(frozen=True)
class Autocorrelograms:
    """What each unit's own spikes do.

    Attributes
    ----------
    excess
        The spikes above its baseline, for each of its spikes, at twice the lags of a correlogram.
    n_spikes
        The number of its spikes.
    """

    excess: Array
    n_spikes: Array

    @classmethod
    def of(cls, counted: Correlograms, library: Library) -> "Autocorrelograms":
        reach = library.reach
        counts = counted.between(counted.each_with_itself, 2 * reach)[:, 2 * reach :].astype(float)
        after = counts / np.maximum(counted.n_spikes, 1)[:, None]
        baseline = after[:, reach // 2 : reach].mean(axis=1, keepdims=True)
        # Slower changes than a correlogram is long are left to the background.
        excess = (after - baseline) * np.exp(-((np.arange(2 * reach + 1) / reach) ** 4))
        return cls(np.hstack([excess[:, :0:-1], excess]), counted.n_spikes)

    @cached_property
    def spectra(self) -> Array:
        return own_spectrum(self.excess)


@dataclass(frozen=True)
class Pairs:
    """The correlograms of some pairs.

    Attributes
    ----------
    units, counts, predicted, distances
        For each pair: its two units, its counts and their prediction, and how far apart it is.
    split_radii
        The radius in milliseconds of a hole that may be a split cell's, or else 0.
    """

    units: Array
    counts: Array
    predicted: Array
    distances: Array
    split_radii: Array

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, rows: slice | Array) -> "Pairs":
        return Pairs(*(getattr(self, field.name)[rows] for field in fields(self)))

    @cached_property
    def level(self) -> Array:
        """A column with each pair's mean count, which is kept above zero."""
        level: Array = (self.counts.sum(axis=1, keepdims=True) + 0.5) / self.counts.shape[1]
        return level

    @cached_property
    def expected(self) -> Array:
        """The predicted counts, made positive and brought to each pair's level."""
        relative = 1 + (self.predicted - self.predicted.mean(axis=1, keepdims=True)) / self.level
        root = np.sqrt(relative**2 + (2 * _PREDICTION_FLOOR) ** 2)
        floored = np.maximum((relative + root) / 2, _PREDICTION_FLOOR**2)
        expected: Array = floored * (self.level / floored.mean(axis=1, keepdims=True))
        return expected

    def design(self) -> tuple[Array, Array]:
        """Return the offsets, of shape (n_pairs, n_lags), and columns, of (n_pairs, 4, n_lags)."""
        log_shape = np.log(self.expected, dtype=float)
        deviation = log_shape - np.median(log_shape, axis=1, keepdims=True)
        smoothed = ndimage.gaussian_filter1d(deviation, _SHARP_BINS)
        height = ndimage.maximum_filter1d(deviation**2, 2 * int(_SHARP_BINS) + 1)
        is_clear = height / (height + _CLEAR_HEIGHT**2 / self.level)
        columns = [
            np.full(log_shape.shape, _LEVEL_SPREAD),
            _SLOPE_SPREAD * is_clear * deviation,
            _DETAIL_SPREAD * is_clear * (deviation - smoothed),
            _NOISE_SPREAD * (1 - is_clear) * deviation,
        ]
        return log_shape, np.stack(columns, axis=1)


@dataclass(frozen=True)
class PackedPairs:
    """The pairs of a network, too many to hold as ``Pairs``. Indexing unpacks some of them.

    ``rows`` has the place of each among all the pairs, and the other arrays are as in ``Pairs``.
    """

    counted: Correlograms
    prediction: Prediction
    rows: Array
    units: Array
    distances: Array
    split_radii: Array

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | Array) -> Pairs:
        units = self.units[rows]
        predicted = self.prediction.counts(self.rows[rows], units)
        counts = self.counts(units)
        return Pairs(units, counts, predicted, self.distances[rows], self.split_radii[rows])

    @property
    def reach(self) -> int:
        return self.prediction.transform.reach

    def counts(self, units: Array) -> Array:
        """Return the correlogram of each row's second unit around the spikes of its first."""
        return self.counted.between(units, self.reach)

    def subset(self, rows: Array) -> "PackedPairs":
        arrays = self.rows, self.units, self.distances, self.split_radii
        return PackedPairs(self.counted, self.prediction, *(each[rows] for each in arrays))
