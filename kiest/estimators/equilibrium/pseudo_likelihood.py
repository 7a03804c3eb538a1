"""Each spin regressed on the others."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.subjects import SubjectChoice
from kiest.data.trials import Trials
from kiest.estimators.edges import EdgeQuery, Edges
from kiest.estimators.equilibrium.base import EquilibriumEstimator
from kiest.estimators.hyperparameters import Auto, store_parameters
from kiest.estimators.likelihood import LikelihoodEstimator
from kiest.runtime.types import Array
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.problem import Problem, Solution
from kiest.validation.covariates import ColumnChoice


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
    use_covariates, subjects
        As in ``MaximumLikelihood``.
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
        alpha: float | None = None,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        support: ArrayLike | None = None,
        covariates: ColumnChoice | None = None,
        use_covariates: ColumnChoice | bool = True,
        subjects: SubjectChoice = None,
        solver: str = "auto",
        learning_rate: float | Auto = "auto",
        tol: float = 1e-4,
        max_iter: int = 1000,
        warm_start: bool = False,
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    def _problem(self, trials: Trials) -> Problem:
        every_row = np.ones(trials.n_rows, bool)
        predictors = self._predictors(trials)
        design = predictors.design(trials, every_row)
        return self._regressions(trials, predictors, design, Draws(trials.states))

    def _allowed_couplings(self, trials: Trials) -> Array:
        allowed = super()._allowed_couplings(trials)
        allowed &= allowed.mT.copy()
        return allowed

    def _store_solution(self, trials: Trials, problem: Problem, solution: Solution) -> None:
        super()._store_solution(trials, problem, solution)
        symmetric = (self.coef_ + self.coef_.T) / 2
        # The intercept takes up the change, so that each spin's mean field stays as it was fitted.
        spins = slice(-trials.n_spins, None)
        change = self.coef_ - symmetric
        if problem.subject_means is None:
            self.intercept_ += change @ problem.mean[spins]
        else:
            shifts = problem.subject_means[:, spins] @ change.T
            self.intercept_ += shifts.mean(axis=0)
            by_subject = self.terms_.by_subject + shifts - shifts.mean(axis=0)
            self.terms_ = replace(self.terms_, by_subject=by_subject)
        self.coef_ = symmetric

    def _test_couplings(self, trials: Trials, query: EdgeQuery) -> Edges:
        scores = self._test_inputs(trials, self._predictors(trials).indices.ravel()).symmetric()
        listed = np.tril(self._allowed_couplings(trials)[0])
        return Edges.from_scores(scores, listed, trials.names, query.self_couplings, directed=False)
