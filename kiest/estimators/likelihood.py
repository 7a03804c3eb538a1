"""What the estimators that stand on the shared solver have in common."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from kiest.data.rasters.design import Design, design_bytes
from kiest.data.rasters.trials import Trials
from kiest.data.unit_labels import by_label
from kiest.estimators import diagnostics
from kiest.estimators.attributes import TermAttribute
from kiest.estimators.base import IsingEstimator
from kiest.estimators.edges import Edges
from kiest.runtime.memory import require_memory
from kiest.runtime.types import Array
from kiest.solvers.regression.inference.laplace import Laplace
from kiest.solvers.regression.inference.significance import assess_couplings
from kiest.solvers.regression.optimisers.curvature import require_lasso_memory
from kiest.solvers.regression.outcomes import Outcomes
from kiest.solvers.regression.predictors import Predictors
from kiest.solvers.regression.problem import Problem, Settings, Solution
from kiest.solvers.regression.solve import solve

SELECTED = "lasso and decimation select couplings on the same data that would test them"


class LikelihoodEstimator(IsingEstimator):
    """One penalised regression for each spin. A subclass writes ``_problem``."""

    _state: ClassVar[tuple[str, ...]] = ("n_iter_", "covariate_scale_")

    covariate_coef_ = TermAttribute("covariates")

    alpha: Any
    l1_ratio: float
    support: Any
    tol: float
    max_iter: int
    n_jobs: int | None
    verbose: bool
    # These hold for a subclass that has no such parameter.
    fit_intercept: bool = True
    self_couplings: bool = False
    n_lags: int = 1
    n_basis: int | None = None
    population: bool = False
    covariates: Any = None
    solver: str = "auto"
    learning_rate: float | str = "auto"
    warm_start: bool = False

    def why_untestable(self) -> str | None:
        return SELECTED if self.l1_ratio and self._is_penalised() else None

    @abstractmethod
    def _problem(self, trials: Trials) -> Problem:
        """Say which regressions to solve."""

    def _check_shape(self, n_rows: int, n_spins: int) -> None:
        n_inputs = n_spins * (self.n_basis or self.n_lags)
        work, hint = f"A fit of {n_spins} units", "Use fewer units."
        if self.n_lags > 1:
            work = f"n_lags={self.n_lags} on {n_spins} units"
            basis = "n_basis=" if self.n_basis is None else "a smaller n_basis="
            hint = f"Use {basis}, fewer lags of wider bins, or fewer units."
        require_memory(design_bytes(n_rows * (self.n_basis is None), n_inputs), work, hint)
        if self.l1_ratio and self._is_penalised():
            require_lasso_memory(n_inputs)

    def _covariates(self) -> Any:
        return self.covariates

    def _predictors(self, trials: Trials) -> Predictors:
        return Predictors.of(trials, self.n_lags, self.n_basis, self.population, self.fit_intercept)

    def _regressions(self, trials: Trials, design: Design, outcomes: Outcomes) -> Problem:
        """Return the problem on a design that ``_predictors`` gave."""
        free = self._predictors(trials).free(self._support(trials))
        return Problem(design, outcomes, free, self.fit_intercept)

    def _fit(self, trials: Trials) -> None:
        problem = self._problem(trials)
        self._keep(trials, problem, solve(problem, self._settings(), self._guess(trials)))

    def _keep(self, trials: Trials, problem: Problem, solution: Solution) -> None:
        predictors = self._predictors(trials)
        if not self._penalty():
            diagnostics.warn_collinear(trials, problem.spectrum, predictors.indices)
        diagnostics.warn_stops(trials, solution.stop, self.max_iter)
        self.terms_ = predictors.terms(solution.parameters)
        if len(predictors.scale):
            self.covariate_scale_ = predictors.scale
        self.n_iter_ = int(solution.n_iter.max())

    def _edges(self, trials: Trials, self_couplings: bool) -> Edges:
        scores = self._scores(trials)
        return Edges.from_scores(
            *scores, np.hstack(list(self._support(trials))), trials.names, self_couplings
        )

    def _scores(self, trials: Trials) -> tuple[Array, Array, Array]:
        """Return the couplings, their standard errors and their z scores."""
        predictors = self._predictors(trials)
        rows, indices = self._rows(predictors), predictors.indices.ravel()
        tests = assess_couplings(self._problem(trials), rows, indices, self._settings())
        return rows[:, indices], *tests

    def laplace(self, trials: Trials) -> Laplace:
        """Return the Gaussian approximation to the posterior, on the data of the fit."""
        predictors = self._predictors(trials)
        return Laplace(self._problem(trials), predictors, self._rows(predictors), self._settings())

    def _rows(self, predictors: Predictors) -> Array:
        """Return the fit as the solver's parameters."""
        rows = predictors.rows(self.terms_)
        assert rows is not None
        return rows

    def _penalty(self) -> float:
        """Return the ``alpha`` in force."""
        return self.alpha

    def _is_penalised(self) -> bool:
        return self.alpha != 0

    def _idle(self) -> dict[str, str]:
        return {} if self._is_penalised() else {"l1_ratio": "alpha is 0"}

    def _settings(self, alpha: float | None = None) -> Settings:
        alpha = self._penalty() if alpha is None else alpha
        by_gradient = self.solver == "gradient" or self.learning_rate != "auto"
        rate = self.learning_rate if by_gradient else None
        ridge, lasso = float(alpha * (1 - self.l1_ratio)), float(alpha * self.l1_ratio)
        return Settings(ridge, lasso, self.tol, self.max_iter, rate, self.n_jobs, self.verbose)

    def _kept(self) -> tuple[str, ...]:
        return ("terms_",) if self.warm_start else ()

    def _guess(self, trials: Trials) -> Array | None:
        return self._predictors(trials).rows(self.terms_) if "terms_" in self.state() else None

    def _support(self, trials: Trials) -> Array:
        """Return the couplings that are allowed, for each lag."""
        allowed = read_support(self.support, trials, self.n_lags)
        if not self.self_couplings:
            allowed &= ~np.eye(trials.n_spins, dtype=bool)
        return allowed


def read_support(support: Any, trials: Trials, n_lags: int) -> Array:
    """Return a mask of shape (n_lags, n_spins, n_spins), in the order of the data's units."""
    allowed = np.ones((n_lags, trials.n_spins, trials.n_spins), bool)
    if support is None:
        return allowed
    mask = np.asarray(by_label(support, trials.names, "support"))
    if mask.shape not in (allowed.shape, allowed.shape[1:]) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"support must be a boolean mask of shape {allowed.shape[1:]}; got "
            f"{mask.dtype} of shape {mask.shape}."
        )
    return allowed & mask.astype(bool)
