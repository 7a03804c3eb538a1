"""What each spin is regressed on, and the way between the solver's parameters and ``Terms``."""

from dataclasses import dataclass, replace

import numpy as np

from kiest.data.rasters.bits import Bits
from kiest.data.rasters.design import Design, History, lagged
from kiest.data.rasters.trials import Trials
from kiest.models.terms import Terms
from kiest.runtime.types import Array

_LEVEL_RATIO = 1.35


def lag_basis(n_lags: int, n_basis: int) -> Array:
    """Return raised cosines in the columns, with their peaks even in the logarithm of the lag.

    They are made orthonormal with the least change, so that a ridge on their weights is the same
    ridge on the couplings.
    """
    numbers = np.arange(n_basis)
    peaks = np.maximum(np.geomspace(1, n_lags, n_basis), numbers + 1)
    indices = np.interp(np.log(np.arange(1, n_lags + 1)), np.log(peaks), numbers)
    cosines = 1 + np.cos(np.pi * np.clip((indices[:, None] - numbers) / 2, -1, 1))
    left, _, right = np.linalg.svd(cosines, full_matrices=False)
    return left @ right


def count_levels(trials: Trials) -> Array:
    """Return the numbers of active units at which the population term steps: 1, 2, 3, 4, 6, …

    With a step at every count that occurs, the term could stand in for a sum of couplings, and no
    single coupling would be needed. Then there is none between the two commonest counts.
    """
    mean = trials.mean()
    n_varying, n_always = np.count_nonzero(np.abs(mean) < 1), np.count_nonzero(mean == 1)
    powers = _LEVEL_RATIO ** np.arange(np.log(n_varying + 1) / np.log(_LEVEL_RATIO))
    levels = np.unique(np.rint(powers).astype(int))
    levels = levels[levels <= n_varying] + n_always
    seen = np.bincount(trials.states.row_counts(), trials.weights, trials.n_spins + 1)
    across = np.minimum(seen[:-1], seen[1:])  # The data that bear on each step.
    is_pinned = np.delete(across, levels - 1).sum() > across.max()
    return levels if is_pinned else np.setdiff1d(levels, across.argmax() + 1)


@dataclass(frozen=True)
class Predictors:
    """The inputs in the solver's order: covariates, spins by lag or basis function, and counts.

    Attributes
    ----------
    basis
        Of shape (n_lags, n_basis), if the lags do not each have a coupling of their own.
    levels
        For each, an input says whether at least so many units are active.
    centre, scale
        The covariates enter as (value - centre) / scale, or as 0 where the scale is 0.
    """

    n_spins: int
    n_lags: int
    basis: Array | None
    levels: Array
    centre: Array
    scale: Array

    @classmethod
    def of(
        cls, trials: Trials, n_lags: int, n_basis: int | None, population: bool, centred: bool
    ) -> "Predictors":
        centre = scale = np.empty(0)
        if trials.covariates is not None:
            centre, scale = trials.covariates.spread(trials.weights)
        basis = None if n_basis is None else lag_basis(n_lags, n_basis)
        levels = count_levels(trials) if population else np.empty(0, int)
        return cls(trials.n_spins, n_lags, basis, levels, centre * centred, scale)

    @property
    def filters(self) -> Array:
        """The matrix that turns the parameters of a pair into its coupling at each lag."""
        return np.eye(self.n_lags) if self.basis is None else self.basis

    @property
    def indices(self) -> Array:
        """Where the parameters of the pairs stand, by lag or basis function, and by source."""
        n_filters = self.filters.shape[1]
        return len(self.scale) + np.arange(n_filters * self.n_spins).reshape(n_filters, -1)

    def design(self, trials: Trials, usable: Array) -> Design:
        """Return the inputs of the ``usable`` rows."""
        parts = lagged(trials, self.n_lags) if self.basis is None else []
        if len(self.levels):
            parts.append(Bits.pack(trials.states.row_counts()[:, None] >= self.levels))
        bits = Bits.side_by_side(parts) if parts else Bits.zeros(trials.n_rows, 0)
        if self.basis is None and trials.covariates is None:
            return Design.merge(bits, usable, trials.weights, trials.dwell)
        # Filters run along time, so for them the rows that are not used stay, with no weight.
        rows = np.flatnonzero(usable) if self.basis is None else np.arange(len(usable))
        design = Design.listed(bits, usable, rows, trials.weights)
        if trials.covariates is not None:
            real = (trials.covariates.values[rows] - self.centre) * self._factors
            design = replace(design, real=real)
        if self.basis is not None:
            padded = trials.states[np.maximum(np.arange(1 - self.n_lags, len(rows)), 0)]
            design = replace(design, history=History(padded, self.basis))
        return design

    def free(self, support: Array) -> Array:
        """Return which inputs each spin may use, given a mask of (n_lags, n_spins, n_spins)."""
        if self.basis is not None and (support != support[0]).any():
            raise ValueError("With n_basis, support must be the same for every lag.")
        covariates, levels = (
            np.ones((self.n_spins, len(x)), bool) for x in (self.scale, self.levels)
        )
        return np.hstack([covariates, *support[: len(self.indices)], levels])

    def terms(self, rows: Array) -> Terms:
        """Return the model that has one row of the solver's parameters for each spin."""
        weights = rows[:, : len(self.scale)] * self._factors
        pairs = rows[:, self.indices].transpose(1, 0, 2)
        couplings = pairs.copy() if self.basis is None else np.tensordot(self.basis, pairs, 1)
        terms = Terms(couplings, rows[:, -1] - weights @ self.centre)
        if len(self.scale):
            terms = replace(terms, covariates=weights)
        if len(self.levels):
            signs = np.where(np.arange(self.n_spins + 1) >= self.levels[:, None], 1, -1)
            terms = replace(terms, by_count=rows[:, -1 - len(signs) : -1] @ signs)
        return terms

    def rows(self, terms: Terms) -> Array | None:
        """Undo ``terms``, if they are of this shape."""
        found = terms.couplings.shape[:2], terms.covariates.shape[1], bool(terms.by_count.size)
        if found != ((self.n_lags, self.n_spins), len(self.scale), bool(len(self.levels))):
            return None
        weights = terms.covariates.reshape(self.n_spins, len(self.scale))
        pairs = (
            terms.couplings
            if self.basis is None
            else np.tensordot(self.basis.T, terms.couplings, 1)
        )
        steps = [np.diff(terms.by_count)[:, self.levels - 1] / 2] if len(self.levels) else []
        intercept = np.atleast_2d(terms.intercept).mean(axis=0) + weights @ self.centre
        return np.column_stack([weights * self.scale, *pairs, *steps, intercept])

    @property
    def _factors(self) -> Array:
        return 1 / np.where(self.scale > 0, self.scale, np.inf)
