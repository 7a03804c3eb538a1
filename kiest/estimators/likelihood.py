"""What the estimators that stand on the shared solver have in common."""

from abc import abstractmethod
from typing import Any

import numpy as np

from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.base import IsingEstimator
from kiest.runtime.types import Array
from kiest.solvers.regression.problem import Problem, Settings, Solution
from kiest.solvers.regression.solve import solve


class LikelihoodEstimator(IsingEstimator):
    """One penalised regression for each spin. A subclass writes ``_problem``."""

    alpha: float
    l1_ratio: float
    fit_intercept: bool
    support: Any
    learning_rate: float | str
    tol: float
    max_iter: int
    n_jobs: int | None
    verbose: bool

    @abstractmethod
    def _problem(self, trials: Trials) -> Problem:
        """Say which regressions to solve."""

    def _fit(self, trials: Trials) -> None:
        problem = self._problem(trials)
        self._keep(trials, problem, solve(problem, self._settings(), self._guess()))

    def _keep(self, trials: Trials, problem: Problem, solution: Solution) -> None:
        if not self._settings().ridge + self._settings().lasso:
            diagnostics.warn_collinear(trials, problem.spectrum)
        diagnostics.warn_stops(trials, solution.stop, self.max_iter)
        self._store(solution.parameters)
        self.n_iter_ = int(solution.n_iter.max())

    def _settings(self, alpha: float | None = None) -> Settings:
        alpha = self.alpha if alpha is None else alpha
        rate = self.learning_rate if getattr(self, "solver", "auto") == "gradient" else None
        ridge, lasso = float(alpha * (1 - self.l1_ratio)), float(alpha * self.l1_ratio)
        return Settings(ridge, lasso, self.tol, self.max_iter, rate, self.n_jobs, self.verbose)

    def _parameters(self) -> Array:
        """Return the fitted attributes in the solver's layout."""
        lags = getattr(self, "lag_coef_", [None])[1:]
        return np.column_stack([self.coef_, *lags, np.atleast_2d(self.intercept_).mean(axis=0)])

    def _guess(self) -> Array | None:
        warm = getattr(self, "warm_start", False) and hasattr(self, "coef_")
        return self._parameters() if warm else None

    def _support(self, n_spins: int, n_lags: int = 1) -> Array:
        """Return the couplings that are allowed, with the lags side by side."""
        allowed = np.ones((n_lags, n_spins, n_spins), bool)
        if self.support is not None:
            mask = np.asarray(self.support)
            if (
                mask.shape not in (allowed.shape, allowed.shape[1:])
                or not np.isin(mask, (0, 1)).all()
            ):
                raise ValueError(
                    f"support must be a boolean mask of shape {allowed.shape[1:]}; got "
                    f"{mask.dtype} of shape {mask.shape}."
                )
            allowed &= mask.astype(bool)
        if not getattr(self, "self_couplings", False):
            allowed &= ~np.eye(n_spins, dtype=bool)
        return np.hstack(list(allowed))
