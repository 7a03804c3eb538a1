"""Each spin regressed on the others."""

from typing import Any

import numpy as np

from kiest.data.rasters.trials import Trials
from kiest.estimators.edges import Edges
from kiest.estimators.equilibrium.base import EquilibriumEstimator
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.likelihood import LikelihoodEstimator
from kiest.runtime.types import Array
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.problem import Problem, Solution


class PseudoLikelihood(LikelihoodEstimator, EquilibriumEstimator):
    """Maximise Σ log P(s_i | the other spins) for each spin, then average J_ij and J_ji.

    Choose it for an equilibrium model: it is consistent at any size, and fast.

    Aurell & Ekeberg, Phys. Rev. Lett. 108, 090201 (2012).

    Parameters
    ----------
    alpha, l1_ratio, fit_intercept
        As in ``AsyncSUH``.
    support : boolean array of shape (n_spins, n_spins)
        The couplings that may differ from zero; a pair needs both of its entries.
    covariates : names, positions, a mask, a slice or a function of ``spins``, optional
        The columns that are real-valued inputs, and not units. They act on their own row.
    solver, learning_rate, tol, max_iter, warm_start, binarize, n_jobs, verbose
        As in ``MaximumLikelihood``.

    Examples
    --------
    >>> from kiest.datasets import make_equilibrium_ising
    >>> spins, coef, _ = make_equilibrium_ising(20_000, 8, random_state=0)
    >>> bool(abs(PseudoLikelihood().fit(spins).coef_ - coef).max() < 0.04)
    True
    """

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        support: Any = None,
        covariates: Any = None,
        solver: str = "auto",
        learning_rate: float | str = "auto",
        tol: float = 1e-4,
        max_iter: int = 1000,
        warm_start: bool = False,
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    def _problem(self, trials: Trials) -> Problem:
        design = self._predictors(trials).design(trials, np.ones(trials.n_rows, bool))
        return self._regressions(trials, design, Draws(trials.states))

    def _support(self, trials: Trials) -> Array:
        allowed = super()._support(trials)
        return allowed & allowed.mT

    def _keep(self, trials: Trials, problem: Problem, solution: Solution) -> None:
        super()._keep(trials, problem, solution)
        symmetric = (self.coef_ + self.coef_.T) / 2
        # Each mean field stays as fitted.
        self.intercept_ += (self.coef_ - symmetric) @ problem.mean[-trials.n_spins :]
        self.coef_ = symmetric

    def _edges(self, trials: Trials, self_couplings: bool) -> Edges:
        (coef, errors, z), support = self._scores(trials), self._support(trials)[0]
        # A pair is estimated twice. The mean of two correlated scores has a variance of at most 1.
        pairs = (errors + errors.T) / 2, (z + z.T) / 2, np.tril(support)
        return Edges.from_scores(coef, *pairs, trials.names, self_couplings, directed=False)
