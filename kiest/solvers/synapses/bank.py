"""What a correlogram may be made of: a smooth background, a central feature, and synapses.

All of it is on Anscombe's scale, 2 √(count + 3/8), on which the noise has a variance close to 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import xlogy

from kiest.runtime.types import Array
from kiest.solvers.synapses.backgrounds import Patterns

# Times are in milliseconds, for bins of up to 1 ms. Wider bins stretch them.
_DECAYS, _SPACINGS = (0.25, 0.5, 1.0, 1.7, 3.0, 5.0), (0.5, 0.5, 0.5, 1.0, 1.0, 2.0)
_AMPLITUDES = 0.5, 1, 2, 4, 8, 16, 32
_HALF_RISE = 0.16  # Of a time constant.
_FINE = 8  # Points in a bin, at which shapes are worked out.
# A synapse's peak multiplies the target's rate by exp of one of these.
LOG_GAINS = np.r_[np.geomspace(0.12, 5, 10), -np.geomspace(0.15, 3, 6)]


class Centre(NamedTuple):
    """A feature that straddles lag 0: its name, half width in milliseconds, and sign.

    A hole may have duplicates in its middle, whose height is ``filled`` times its depth.
    """

    name: str
    radius: float
    sign: int
    filled: float = 0

    @property
    def is_artefact(self) -> bool:
        return self.name in ("duplicates", "hole")


CENTRES = (
    Centre("", 0, 0),
    Centre("duplicates", 0.15, 1),  # One spike counted for two units.
    *(Centre("hole", radius, -1) for radius in (0.3, 0.6, 1.0, 1.5, 2.2, 3.2)),
    *(Centre("hole", radius, -1, filled) for radius in (1.0, 1.5) for filled in (0.8, 1.5, 2.5)),
    *(Centre("synchrony", radius, 1) for radius in (1.0, 2.5)),
)


def anscombe(counts: Array) -> Array:
    return 2 * np.sqrt(counts + 0.375)


def stabilised(counts: Array) -> Array:
    """Return correlograms on Anscombe's scale, with no dip deeper than its Poisson deviance.

    The scale alone makes a chance zero among tens look like five standard deviations.
    """
    means = counts.mean(axis=1, keepdims=True) + 1e-6
    deviance = 2 * (xlogy(counts, counts / means) + means - counts)
    values: Array = np.maximum(anscombe(counts), anscombe(means) - np.sqrt(np.maximum(deviance, 0)))
    return values


def from_anscombe(values: Array) -> Array:
    counts: Array = np.maximum(values / 2, 0.375**0.5) ** 2 - 0.375
    return counts


def reach_for(width: float, max_delay: float) -> int:
    """Return the longest lag of a correlogram, which shows some background after ``max_delay``."""
    return int(np.ceil((max_delay + 0.015 * max(1, width / 0.001)) / width - 1e-9))


class Bank:
    """The shapes on one grid of lags, and their products under each kind of background.

    Attributes
    ----------
    shapes, delays, decays
        Each synaptic shape over the lags from 0, with a peak of 1; the seconds until it has half
        risen, and the number of its time constant.
    centres
        Each central feature over all the lags.
    axes, families, gains, log_norms
        For each kind of background, the inverse covariance of a correlogram is ``gains`` along the
        ``axes`` of its family. The constant is free, and has no axis.
    filters, products
        The shapes and centres times that inverse, and their products with one another under it.
    """

    def __init__(self, width: float, max_delay: float, patterns: Patterns) -> None:
        self.width, self.reach = width, reach_for(width, max_delay)
        self.stretch = stretch = max(1, width / 0.001)
        self.patterns = patterns
        self.step = step = 1000 * width / stretch
        lags = np.arange(-self.reach, self.reach + 1) * step
        # Binning both spikes blurs the time between them by a triangle.
        offsets = np.arange(1 - _FINE, _FINE) / _FINE
        times, blur = lags[:, None] + offsets * step, (1 - np.abs(offsets)) / _FINE
        latest, shapes, onsets, decays = 1000 * max_delay / stretch, [], [], []
        for number, (decay, spacing) in enumerate(zip(_DECAYS, _SPACINGS, strict=True)):
            for onset in np.arange(min(0.5, latest), latest + 1e-9, max(spacing, step)):
                since = np.maximum(times[self.reach :] - onset, 0) / decay
                shapes.append(
                    (np.exp(-since) - np.exp(-2 * since)) @ blur * (lags[self.reach :] > 0)
                )
                onsets.append((onset + _HALF_RISE * decay) * stretch / 1000)
                decays.append(number)
        self.shapes = np.array(shapes) / np.max(shapes, axis=1, keepdims=True)
        self.delays, self.decays = np.array(onsets), np.array(decays)
        self.centres = np.array([self._centre(centre, times) @ blur for centre in CENTRES])
        self.centres[1:] /= self.centres[1:].max(axis=1, keepdims=True)
        self.centres -= np.outer([centre.filled for centre in CENTRES], self.centres[1])
        self._backgrounds(lags)

    def _centre(self, centre: Centre, times: Array) -> Array:
        if centre.name == "synchrony":
            return np.exp(-(np.abs(times / centre.radius) ** 1.5) / 2)
        return (np.abs(times) * self.stretch <= centre.radius) * float(centre.sign != 0)

    def _backgrounds(self, lags: Array) -> None:
        rest = null_space(np.ones((1, len(lags))))
        self.axes, self.gains, self.families = [], [], []
        for family, covariance in enumerate(self.patterns.covariances(lags)):
            values, vectors = np.linalg.eigh(rest.T @ covariance @ rest)
            self.axes.append((rest @ vectors).astype(np.float32))
            for amplitude in (0, *_AMPLITUDES)[family > 0 :]:
                self.gains.append(1 / (1 + amplitude**2 * np.maximum(values, 0)))
                self.families.append(family)
        self.log_norms = np.log(self.gains).sum(axis=1) / 2
        forward = np.pad(self.shapes, ((0, 0), (self.reach, 0)))
        parts, n = np.vstack([forward, forward[:, ::-1], self.centres]), len(forward)
        rotated = [parts @ axes for axes in self.axes]
        weighted = [rotated[f] * gain for f, gain in zip(self.families, self.gains, strict=True)]
        self.filters = np.ascontiguousarray(np.array(weighted, np.float32).mT)
        grams = np.array(
            [
                w[np.r_[:n, 2 * n : len(parts)]] @ rotated[f].T
                for f, w in zip(self.families, weighted, strict=True)
            ]
        )
        norms = np.c_[
            np.einsum("kss->ks", grams[:, :n, :n]), np.einsum("kss->ks", grams[:, n:, 2 * n :])
        ]
        products = norms, grams[:, n:, :n], grams[:, :n, n : 2 * n]
        self.products = tuple(np.ascontiguousarray(x, np.float32) for x in products)

    @property
    def n_kinds(self) -> int:
        return len(self.families)

    def smoothed(self, values: Array, kinds: Array) -> Array:
        """Return the posterior mean of the backgrounds, given each kind's probability."""
        values, gains, families = (
            values.astype(np.float32),
            np.array(self.gains),
            np.array(self.families),
        )
        noise = np.zeros_like(values)
        for family, axes in enumerate(self.axes):
            its = families == family
            noise += (values @ axes * (kinds[:, its] @ gains[its]).astype(np.float32)) @ axes.T
        return values - noise
