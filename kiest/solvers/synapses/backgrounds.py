"""The kinds of background: some smooth ones, and what the pairs of one network have in common."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from kiest.runtime.state import Value
from kiest.runtime.types import Array

_SHORTEST_PERIOD = 2.5  # Milliseconds, of a pattern that is learned.
_FOLDS, _LEAST_PAIRS = 5, 20
_MEDIAN_SQUARE = 0.455  # Of a standard normal number.
_CLEAR = 1.5  # A pattern's variance must be so many times that of the noise.


@dataclass(frozen=True, eq=False)
class Patterns(Value):
    """The second moments of the backgrounds in a network; empty if they have nothing in common."""

    covariance: Array

    @classmethod
    def none(cls) -> "Patterns":
        return cls(np.empty((0, 0)))

    @classmethod
    def learned(cls, values: Array, means: Array, step: float) -> "Patterns":
        """Learn from correlograms on Anscombe's scale, with lags ``step`` milliseconds apart.

        Shared input shapes most pairs, and synapses few. So a principal component is kept only if
        the *median* pair shows it, and pairs are judged by the components of the others.
        """
        values, means = values[means > 0], means[means > 0]
        if len(values) < _LEAST_PAIRS:
            return cls.none()
        rows = values - values.mean(axis=1, keepdims=True, dtype=float)
        rows, weights = np.r_[rows, rows[:, ::-1]], np.tile(1 / (means + 3), 2)[:, None]
        n_lags = rows.shape[1]
        waves = dct(np.eye(n_lags), norm="ortho", axis=0)
        waves = waves[1 : int(2 * n_lags * step / _SHORTEST_PERIOD)].T
        scores = rows @ waves
        directions = scores / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-9)
        folds, squares = np.tile(np.arange(len(values)) % _FOLDS, 2), np.empty(scores.shape)
        for fold in range(_FOLDS):
            others = directions[folds != fold]
            squares[folds == fold] = (
                scores[folds == fold] @ np.linalg.eigh(others.T @ others)[1]
            ) ** 2
        noise = _MEDIAN_SQUARE * min(1, np.median(np.diff(rows).var(axis=1)) / 2)
        variances = np.median((squares - noise) * weights, axis=0)
        kept = (np.median(squares, axis=0) > _CLEAR * noise) & (variances > 0)
        if not kept.any():
            return cls.none()
        components = (waves @ np.linalg.eigh(directions.T @ directions)[1])[:, kept]
        covariance = components * variances[kept] @ components.T
        return cls(covariance * n_lags / np.trace(covariance))

    def covariances(self, lags: Array) -> list[Array]:
        """Return the covariance of each family of backgrounds, over lags in milliseconds."""
        apart = np.abs(lags[:, None] - lags)
        fast, slow = ((1 + x) * np.exp(-x) for x in (3**0.5 * apart / time for time in (4, 12)))
        rough, smooth = np.exp(-apart / 30), np.exp(-((apart / 6) ** 2) / 2)
        if not self.covariance.size:
            return [rough, fast, slow, smooth]
        return [
            rough,
            fast,
            slow,
            smooth,
            self.covariance + rough / 30,
            self.covariance + fast / 20,
        ]
