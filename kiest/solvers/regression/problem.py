"""The statement of a problem, the settings of a solver, and its result."""

from copy import copy
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kiest.models.design import Design
from kiest.models.moments import resting_field
from kiest.runtime.lanes import to_lanes
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.runtime.workers import single_blas_thread
from kiest.solvers.regression.outcomes import Outcomes
from kiest.solvers.regression.passes.filtered import FilteredLookup
from kiest.solvers.regression.passes.lookup import Lookup
from kiest.solvers.regression.passes.mixed import MixedLookup
from kiest.solvers.spectrum import Diagonal, Spectrum, is_nearly_diagonal

# With up to this many inputs the spectrum is cheap, so the diagonal never stands in for it.
_MAX_INPUTS_FOR_CHEAP_SPECTRUM = 64
# A smaller covariance is diagonalised on one thread, because more would not repay their overhead.
_MIN_INPUTS_FOR_THREADS = 1000
# Totals of weights or times carry rounding, so a smaller total counts as no outcome at all.
_MIN_OUTCOME_WEIGHT = 1e-9
# Single precision holds whole numbers exactly up to here.
_MAX_SINGLE_PRECISION_COUNT = 2**24
# The precision of the prior on a subject's offset. It keeps the offset finite for a unit that the
# subject never shows. A stronger one would leave differences between subjects to the couplings.
SUBJECT_PRECISION = 0.1


class Stop(IntEnum):
    """Why the solver stopped working on a spin."""

    CONVERGED = 0
    MAX_ITER = 1
    UNBOUNDED = 2  # The likelihood keeps rising as the couplings grow.


@dataclass(frozen=True)
class Settings:
    """The penalty, ridge / 2 · Σ J² + lasso · Σ |J|, and how to minimise.

    If ``learning_rate`` is a number or "auto", the solver takes gradient steps, perhaps with
    momentum. If it is None, the solver takes quasi-Newton steps.
    """

    ridge: float = 1.0
    lasso: float = 0.0
    tol: float = 1e-4
    max_iter: int = 1000
    learning_rate: float | str | None = None
    has_momentum: bool = False
    n_jobs: int | None = None
    verbose: bool = False


class Solution(NamedTuple):
    """The results of a solver, with one row for each spin.

    Attributes
    ----------
    parameters
        The couplings, then the intercept.
    n_iter, stop
        How many iterations the spin took, and the ``Stop`` that ended them.
    curvature
        The second derivative of the loss in the intercept.
    offsets
        What each group of rows adds to the intercept. It has no columns if there are no groups.
    """

    parameters: Array
    n_iter: Array
    stop: Array
    curvature: Array
    offsets: Array

    @classmethod
    def join(cls, parts: "list[Solution]") -> "Solution":
        """Put the solutions of consecutive blocks together."""
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))


@dataclass(frozen=True)
class RowGroups:
    """Consecutive groups of rows, each of which adds an offset of its own to the field.

    Attributes
    ----------
    bounds
        The first row of each group, and then the number of rows.
    precision
        The precision of the Gaussian prior on each offset.
    """

    bounds: Array
    precision: float

    def __len__(self) -> int:
        return len(self.bounds) - 1


class Problem:
    """One regression for each spin, all on the same design.

    Inputs that never vary get no coupling, and neither do spins whose outcome never varies.

    Parameters
    ----------
    support
        The couplings that may differ from zero, of shape (n_spins, n_inputs).
    times
        If the field varies in time, the group of rows at each time.

    Attributes
    ----------
    row_groups
        The times, or the subjects of the design, or None.
    centre, subject_means
        With subjects, the mean of the inputs over all the rows, and over those of each subject.
        The offsets then take the place of the intercept, which is not free: the field is the
        resting field, plus the offset, plus Σ_j J_ij (s_j - centre_j). Otherwise both are None.
    mean, covariance
        The moments of the inputs. Without an intercept the inputs cannot be centred, so the mean
        counts as zero and the covariance holds the second moments. With subjects the mean is zero
        too, and the covariance is that within a subject.
    is_sparse
        Whether the inputs are binary and rarely active, under one free intercept. A pass can then
        measure the curvature that goes with each input.
    is_uncorrelated
        Whether they are also many and all but uncorrelated, so that no spectrum is needed.
    covariance_model
        What the solvers invert the covariance with: its spectrum, or else its diagonal.
    n_outcomes
        The total weight of each spin's outcomes, or 1 if that is more.
    free, rest
        Which parameters are fitted, and their values for independent spins. Both have shape
        (n_spins, n_inputs + 1), and a parameter that is not free keeps its value in ``rest``.
    dtype
        The precision in which the passes over the data start.
    """

    def __init__(
        self,
        design: Design,
        outcomes: Outcomes,
        support: Array | bool = True,
        fit_intercept: bool = True,
        times: RowGroups | None = None,
    ) -> None:
        self.design = design
        self.outcomes = outcomes
        self.fit_intercept = fit_intercept
        self.row_groups = times
        if design.subject_bounds is not None:
            self.row_groups = RowGroups(design.subject_bounds, SUBJECT_PRECISION)
        _require_fit_memory(design, self.row_groups is not None)
        self.lookup = _make_lookup(design)

        mean, covariance = self.lookup.moments(design)
        input_varies = np.diag(covariance) > 0
        mean = mean * input_varies
        self.mean = mean * fit_intercept
        self.covariance = covariance if fit_intercept else covariance + np.outer(mean, mean)
        self.centre: Array | None = None
        self.subject_means: Array | None = None
        if design.subject_bounds is not None:
            self._centre_within_subjects(design.subject_bounds, input_varies)

        has_rare_binary_inputs = self.lookup.width == 1 and not self.lookup.n_real
        self.is_sparse = has_rare_binary_inputs and fit_intercept and self.row_groups is None
        self.is_uncorrelated = (
            self.is_sparse
            and design.n_inputs > _MAX_INPUTS_FOR_CHEAP_SPECTRUM
            and is_nearly_diagonal(self.covariance, len(design.rows))
        )
        self.covariance_model = Diagonal(self.covariance) if self.is_uncorrelated else self.spectrum

        ups, downs = outcomes.totals(design)
        self.n_spins = len(ups)
        self.n_outcomes = np.maximum(ups + downs, 1)
        outcome_varies = (np.minimum(ups, downs) > _MIN_OUTCOME_WEIGHT)[:, None]
        free_couplings = outcome_varies & input_varies & support
        self.outcome_varies = outcome_varies
        fits_intercept = fit_intercept and not self.has_subjects
        self.free = np.hstack([free_couplings, outcome_varies & fits_intercept])
        self.rest = np.zeros(self.free.shape)
        self.rest[:, -1] = resting_field(ups, downs) * fit_intercept

        counts_are_exact = design.weights.max() < _MAX_SINGLE_PRECISION_COUNT
        self.dtype = np.float32 if counts_are_exact else np.float64

    @property
    def size(self) -> int:
        """The number of parameters of each spin."""
        return int(self.free.shape[1])

    @property
    def has_subjects(self) -> bool:
        return self.centre is not None

    def _centre_within_subjects(self, bounds: Array, input_varies: Array) -> None:
        """Take from the covariance Σ_g k_g n_g δ_g δ_gᵀ / n, the part that the offsets explain.

        Subject g has n_g of the n rows, and the mean of its inputs is δ_g from the centre. Its
        offset takes up the share k_g = n_g / (n_g + precision) of that.
        """
        sums = self.lookup.project_groups(to_lanes(self.design.weights[None]), bounds)[:, :, 0]
        sizes = sums[:, -1:]
        centre = self.mean
        deviations = (sums[:, :-1] - sizes * centre) / np.where(sizes > 0, sizes, np.inf)
        deviations *= input_varies
        shares = sizes / (sizes + SUBJECT_PRECISION)
        self.covariance = (
            self.covariance - (shares * sizes * deviations).T @ deviations / sizes.sum()
        )
        self.centre = centre
        self.subject_means = centre + deviations
        self.mean = np.zeros(len(centre))

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues and eigenvectors of the covariance."""
        if len(self.covariance) >= _MIN_INPUTS_FOR_THREADS:
            return Spectrum(self.covariance)
        with single_blas_thread():
            return Spectrum(self.covariance)

    def with_outcomes(self, outcomes: Outcomes) -> "Problem":
        """Return the same problem with another loss. Its outcomes must have the same totals."""
        other = copy(self)
        other.outcomes = outcomes
        return other

    def holding(self, parameters: Array, held: Array) -> "Problem":
        """Return the same problem, with the couplings that ``held`` flags fixed at some values."""
        is_held = np.pad(held, [(0, 0), (0, 1)]) & self.free
        other = copy(self)
        other.free = self.free & ~is_held
        other.rest = np.where(is_held, parameters, self.rest)
        return other

    def start(self, guess: Array | None) -> Array:
        """Return the parameters to start from: a guess where it applies, else independent spins."""
        if guess is None or guess.shape != self.free.shape:
            return self.rest
        start = np.where(self.free, guess, self.rest)
        # Couplings that are dropped leave their mean effect in the intercept.
        dropped_couplings = (guess - start)[:, :-1]
        start[:, -1] += self.free[:, -1] * (dropped_couplings @ self.mean)
        return start

    def effective_size(self, solution: Solution, ridge: float) -> float:
        """Return the effective number of couplings, Σ (1 - ridge · posterior variance).

        If all rows had the same curvature, the Hessian of a spin would have the eigenvalues
        h_k = curvature · λ_k, for those of the covariance λ_k, and the spin would contribute
        Σ_k h_k / (h_k + ridge). A spin with fewer free couplings contributes in proportion.
        """
        eigenvalues = self.covariance_model.values
        hessian_eigenvalues = np.outer(solution.curvature, eigenvalues)
        sizes = (hessian_eigenvalues / (hessian_eigenvalues + ridge)).sum(axis=1)
        free_share = self.free[:, :-1].sum(axis=1) / max(1, len(eigenvalues))
        return float(np.minimum(free_share, 1) @ sizes)


def _require_fit_memory(design: Design, has_offsets: bool) -> None:
    """Refuse a design whose tokens, counts for one block and covariance factors do not fit."""
    n_rows = len(design.rows)
    bytes_per_row = 48
    if has_offsets:
        bytes_per_row += 600  # The fields and curvatures of all the rows are held at once.
    n_bytes = n_rows * bytes_per_row + 48 * design.n_inputs**2
    work = f"Fitting {n_rows:,} distinct rows of {design.n_inputs:,} inputs"
    require_memory(n_bytes, work, "Use fewer units or steps.")


def _make_lookup(design: Design) -> Lookup:
    if design.history is not None:
        return FilteredLookup(design, design.history)
    if design.real is not None:
        return MixedLookup(design)
    return Lookup(design.rows)
