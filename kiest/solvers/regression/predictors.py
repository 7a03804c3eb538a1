"""What each spin is regressed on, and how the solver's parameters convert to and from ``Terms``."""

from dataclasses import dataclass, replace

import numpy as np

from kiest.data.bits import Bits
from kiest.data.trials import Trials
from kiest.models.design import Design, History, lagged
from kiest.models.terms import Terms
from kiest.runtime.types import Array

# The levels of the population term are the rounded powers of this ratio. A smaller ratio follows
# the dependence on the count more closely, with more parameters.
_LEVEL_RATIO = 1.35


def lag_basis(n_lags: int, n_basis: int) -> Array:
    """Return raised cosines, (n_lags, n_basis), with peaks evenly spaced in the log of the lag.

    They are made orthonormal with the least change, so that a ridge on their weights is the same
    ridge on the couplings.
    """
    functions = np.arange(n_basis)
    # Function k peaks no earlier than lag k + 1, so that the first few do not crowd on one lag.
    peak_lags = np.maximum(np.geomspace(1, n_lags, n_basis), functions + 1)
    # On this axis function k peaks at k, and falls to zero at k - 2 and k + 2.
    warped_lags = np.interp(np.log(np.arange(1, n_lags + 1)), np.log(peak_lags), functions)
    phases = np.clip((warped_lags[:, None] - functions) / 2, -1, 1)
    cosines = 1 + np.cos(np.pi * phases)
    left, _, right = np.linalg.svd(cosines, full_matrices=False)
    basis: Array = left @ right
    return basis


def count_levels(trials: Trials) -> Array:
    """Return the numbers of active units at which the population term steps: 1, 2, 3, 4, 6, …

    With a step at every count that occurs, the term could stand in for a sum of couplings, and no
    single coupling would be needed. So if too few data lie at counts without a step, the step with
    the most data is left out.
    """
    mean = trials.mean()
    n_varying = np.count_nonzero(np.abs(mean) < 1)
    n_always_active = np.count_nonzero(mean == 1)
    powers = _LEVEL_RATIO ** np.arange(np.log(n_varying + 1) / np.log(_LEVEL_RATIO))
    levels: Array = np.unique(np.rint(powers).astype(int))
    levels = levels[levels <= n_varying] + n_always_active

    rows_by_count = np.bincount(trials.states.row_counts(), trials.weights, trials.n_spins + 1)
    # The rows that bear on a step from K to K + 1 are as many as the rarer of the two counts has.
    rows_by_step = np.minimum(rows_by_count[:-1], rows_by_count[1:])
    rows_without_step = np.delete(rows_by_step, levels - 1).sum()
    if rows_without_step > rows_by_step.max():
        return levels
    return np.setdiff1d(levels, rows_by_step.argmax() + 1)


@dataclass(frozen=True)
class Predictors:
    """The inputs in the solver's order: covariates, spins by lag or basis function, and levels.

    With ``same_step``, the spins of the step that is predicted come last.

    Attributes
    ----------
    basis
        Of shape (n_lags, n_basis), or None if each lag has a coupling of its own.
    levels
        Each gives an input that is +1 if at least so many units are active, and otherwise -1.
    centre, scale
        The covariates enter as (value - centre) / scale, or as 0 where the scale is 0.
    """

    n_spins: int
    n_lags: int
    basis: Array | None
    levels: Array
    centre: Array
    scale: Array
    same_step: bool = False

    @classmethod
    def of(
        cls, trials: Trials, n_lags: int, n_basis: int | None, population: bool, centred: bool
    ) -> "Predictors":
        """Choose the inputs for some data. Covariates are scaled, and ``centred`` if asked."""
        if trials.covariates is None:
            centre = scale = np.empty(0)
        else:
            centre, scale = trials.covariates.spread(trials.weights)
        basis = None if n_basis is None else lag_basis(n_lags, n_basis)
        levels = count_levels(trials) if population else np.empty(0, int)
        return cls(trials.n_spins, n_lags, basis, levels, centre * centred, scale)

    @property
    def n_covariates(self) -> int:
        return len(self.scale)

    @property
    def filters(self) -> Array:
        """The matrix, (n_lags, n_filters), that turns a pair's parameters into its couplings."""
        return np.eye(self.n_lags) if self.basis is None else self.basis

    @property
    def indices(self) -> Array:
        """The index of the input for each filter and source, of shape (n_filters, n_spins)."""
        n_filters = self.filters.shape[1]
        return self.n_covariates + np.arange(n_filters * self.n_spins).reshape(n_filters, -1)

    def design(self, trials: Trials, usable: Array) -> Design:
        """Return the inputs of the rows that are flagged as ``usable``."""
        binary_inputs = self.binary_inputs(trials)
        subjects = trials.rows.subjects if len(trials.rows.subjects or ()) > 1 else None
        if self.basis is None and trials.covariates is None and subjects is None:
            return Design.merge(binary_inputs, usable, trials.weights, trials.dwell)

        # Filters run along time, so for them the rows that are not used stay, with no weight.
        rows = np.flatnonzero(usable) if self.basis is None else np.arange(len(usable))
        subject_bounds = None
        if subjects is not None:
            rows = rows[np.argsort(subjects.of_row[rows], kind="stable")]
            subject_bounds = np.searchsorted(subjects.of_row[rows], np.arange(len(subjects) + 1))
        design = Design.listed(binary_inputs, usable, rows, trials.weights, trials.dwell)
        design = replace(design, subject_bounds=subject_bounds)
        if trials.covariates is not None:
            standardised = (trials.covariates.values[rows] - self.centre) * self._inverse_scale
            design = replace(design, real=standardised)
        if self.basis is not None:
            # The first row stands in for the n_lags - 1 rows before it.
            padded_rows = rows[np.maximum(np.arange(1 - self.n_lags, len(rows)), 0)]
            design = replace(design, history=History(trials.states[padded_rows], self.basis))
        return design

    def free(self, support: Array, uses_covariate: Array | bool = True) -> Array:
        """Return which inputs each spin may use, given a mask of (n_lags, n_spins, n_spins)."""
        if self.basis is not None and (support != support[0]).any():
            raise ValueError("With n_basis, support must be the same for every lag.")
        covariates = np.ones((self.n_spins, self.n_covariates), bool) & uses_covariate
        pairs_by_filter = support[: len(self.indices)]
        levels = np.ones((self.n_spins, len(self.levels)), bool)
        same_step = [~np.eye(self.n_spins, dtype=bool)] if self.same_step else []
        return np.hstack([covariates, *pairs_by_filter, levels, *same_step])

    def terms(self, rows: Array) -> Terms:
        """Return the model that has one row of the solver's parameters for each spin."""
        covariate_couplings = rows[:, : self.n_covariates] * self._inverse_scale
        by_filter = rows[:, self.indices].transpose(1, 0, 2)
        if self.basis is None:
            couplings = by_filter.copy()
        else:
            couplings = np.tensordot(self.basis, by_filter, 1)
        terms = Terms(couplings, rows[:, -1] - covariate_couplings @ self.centre)
        if self.n_covariates:
            terms = replace(terms, covariates=covariate_couplings)
        if len(self.levels):
            inputs_by_count = np.where(np.arange(self.n_spins + 1) >= self.levels[:, None], 1, -1)
            level_couplings = rows[:, -1 - len(self.levels) : -1]
            terms = replace(terms, by_count=level_couplings @ inputs_by_count)
        return terms

    def rows(self, terms: Terms) -> Array | None:
        """Return the solver's parameters for a model, or None if it has other inputs than these."""
        has_same_inputs = (
            terms.couplings.shape[:2] == (self.n_lags, self.n_spins)
            and terms.covariates.shape[1] == self.n_covariates
            and bool(terms.by_count.size) == bool(len(self.levels))
        )
        if not has_same_inputs:
            return None

        covariate_couplings = terms.covariates.reshape(self.n_spins, self.n_covariates)
        columns = [covariate_couplings * self.scale]
        if self.basis is None:
            columns.extend(terms.couplings)
        else:
            columns.extend(np.tensordot(self.basis.T, terms.couplings, 1))
        if len(self.levels):
            # An input goes from -1 to +1 at its level, so the term steps by twice the coupling.
            columns.append(np.diff(terms.by_count)[:, self.levels - 1] / 2)
        mean_intercept = np.atleast_2d(terms.intercept).mean(axis=0)
        columns.append(mean_intercept + covariate_couplings @ self.centre)
        return np.column_stack(columns)

    def binary_inputs(self, trials: Trials, pasts: list[Bits] | None = None) -> Bits:
        """Return the lagged spins, unless they act through filters, and then the later inputs.

        ``pasts`` may give the spins at each lag.
        """
        parts = list(pasts or lagged(trials, self.n_lags)) if self.basis is None else []
        if len(self.levels):
            parts.append(Bits.pack(trials.states.row_counts()[:, None] >= self.levels))
        if self.same_step:
            parts.append(trials.states[np.roll(np.arange(trials.n_rows), -1)])
        return Bits.side_by_side(parts) if parts else Bits.zeros(trials.n_rows, 0)

    @property
    def _inverse_scale(self) -> Array:
        """1 / scale, or 0 for a covariate that never varies."""
        return 1 / np.where(self.scale > 0, self.scale, np.inf)
