"""The statement of a problem, the settings of a solver, and its result."""

from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kiest.data.rasters.design import Design
from kiest.data.rasters.moments import resting_field
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.runtime.workers import single_blas_thread
from kiest.solvers.regression.outcomes import Outcomes
from kiest.solvers.regression.passes.filtered import FilteredLookup
from kiest.solvers.regression.passes.lookup import Lookup
from kiest.solvers.regression.passes.mixed import MixedLookup
from kiest.solvers.spectrum import Diagonal, Spectrum, is_nearly_diagonal

_MANY_INPUTS, _WORTH_THREADS = 64, 1000


class Stop(IntEnum):
    """Why the solver left a spin."""

    CONVERGED = 0
    MAX_ITER = 1
    UNBOUNDED = 2  # The likelihood keeps rising as the couplings grow.
    DIVERGED = 3  # The learning rate is too high.


@dataclass(frozen=True)
class Settings:
    """The penalty, and how to minimise. A ``learning_rate`` selects plain gradient steps."""

    ridge: float = 1.0
    lasso: float = 0.0
    tol: float = 1e-4
    max_iter: int = 1000
    learning_rate: float | str | None = None
    n_jobs: int | None = None
    verbose: bool = False


class Solution(NamedTuple):
    """Results with one row for each spin.

    ``parameters`` holds the couplings, then the intercept. ``curvature`` is the loss's second
    derivative in the intercept, and ``offsets`` has one column for each time, if the field varies.
    """

    parameters: Array
    n_iter: Array
    stop: Array
    curvature: Array
    offsets: Array

    @classmethod
    def join(cls, parts: "list[Solution]") -> "Solution":
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))


class Problem:
    """One regression for each spin, all on the same design.

    Inputs that never vary get no coupling, and neither do spins whose outcome never varies.

    Parameters
    ----------
    support
        The couplings that may differ from zero, of shape ``(n_spins, n_inputs)``.
    n_times, field_precision
        If the field varies in time, the rows come in ``n_times`` equal groups, and each group has
        an offset with a Gaussian prior of this precision.
    """

    def __init__(
        self,
        design: Design,
        outcomes: Outcomes,
        support: Array | bool = True,
        fit_intercept: bool = True,
        n_times: int = 0,
        field_precision: float = 0.0,
    ) -> None:
        self.design, self.outcomes, self.fit_intercept = design, outcomes, fit_intercept
        self.n_times, self.field_precision = n_times, field_precision
        n_rows, n_inputs = len(design.rows), design.n_inputs
        # The tokens and one block's counts for each distinct row, and the covariance's factors.
        n_bytes = n_rows * (48 + 600 * bool(n_times)) + 48 * n_inputs**2
        work = f"Fitting {n_rows:,} distinct rows of {n_inputs:,} inputs"
        require_memory(n_bytes, work, "Use fewer units or steps.")
        self.lookup = _lookup(design)
        mean, covariance = self.lookup.moments(design)
        varies = np.diag(covariance) > 0
        self.mean = mean * varies * fit_intercept
        if not fit_intercept:
            covariance = covariance + np.outer(mean * varies, mean * varies)
        self.covariance = covariance
        # Rare inputs each get a curvature of their own, which may make the spectrum needless.
        self.is_sparse = (
            self.lookup.width == 1 and fit_intercept and not (self.lookup.n_real or n_times)
        )
        is_large = self.is_sparse and n_inputs > _MANY_INPUTS
        self.is_uncorrelated = is_large and is_nearly_diagonal(covariance, n_rows)
        self.shape = Diagonal(covariance) if self.is_uncorrelated else self.spectrum

        up, down = outcomes.totals(design)
        self.n_spins, self.n_outcomes = len(up), np.maximum(up + down, 1)
        drawn = (np.minimum(up, down) > 1e-9)[:, None]
        self.free = np.hstack([drawn & varies & support, drawn & fit_intercept])
        self.rest = np.zeros(self.free.shape)
        self.rest[:, -1] = resting_field(up, down) * fit_intercept
        # Single precision counts exactly up to 2**24.
        self.dtype = np.float32 if design.weights.max() < 2**24 else np.float64

    @cached_property
    def spectrum(self) -> Spectrum:
        with single_blas_thread() if len(self.covariance) < _WORTH_THREADS else nullcontext():
            return Spectrum(self.covariance)

    def with_outcomes(self, outcomes: Outcomes) -> "Problem":
        """Return the same problem with another loss, whose totals are the same."""
        other = copy(self)
        other.outcomes = outcomes
        return other

    def start(self, guess: Array | None) -> Array:
        """Return the parameters to start from: a guess where it applies, else independent spins."""
        if guess is None or guess.shape != self.free.shape:
            return self.rest
        start = np.where(self.free, guess, self.rest)
        # Couplings that are dropped leave their mean effect in the intercept.
        start[:, -1] += self.free[:, -1] * ((guess - start)[:, :-1] @ self.mean)
        return start

    def effective_size(self, solution: Solution, ridge: float) -> float:
        """Return Σ (1 - ridge · posterior variance), as if all rows had the same curvature."""
        bends = np.outer(solution.curvature, self.shape.values)
        share = self.free[:, :-1].sum(axis=1) / max(1, len(self.shape.values))
        return float(np.minimum(share, 1) @ (bends / (bends + ridge)).sum(axis=1))


def _lookup(design: Design) -> Lookup:
    if design.history is not None:
        return FilteredLookup(design, design.history)
    return Lookup(design.rows) if design.real is None else MixedLookup(design)
