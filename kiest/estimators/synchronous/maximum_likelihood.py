"""Penalised maximum likelihood."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.subjects import SubjectChoice
from kiest.data.trials import Trials
from kiest.estimators.attributes import TermAttribute
from kiest.estimators.edges import EdgeQuery, Edges, Scores
from kiest.estimators.hyperparameters import Auto, either, store_parameters
from kiest.estimators.likelihood import WEAK_ALPHA, LikelihoodEstimator
from kiest.models.design import transitions
from kiest.runtime.arguments import check_number
from kiest.runtime.types import Array
from kiest.solvers.regression.inference.significance import assess_filters
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.predictors import Predictors, lag_basis
from kiest.solvers.regression.problem import Problem, Solution
from kiest.solvers.regression.solve import solve
from kiest.validation.covariates import ColumnChoice

# MacKay's rule for alpha="auto" starts from the weak penalty, and stops at a change of 1 %,
# which hardly moves the couplings. On pure noise alpha grows for ever, to no more effect, so both
# the rounds and alpha are bounded.
_ALPHA_TOL = 0.01
_MOST_ROUNDS = 50
_ALPHA_RANGE = 1e-2, 1e8


class LaggedLikelihood(LikelihoodEstimator):
    """The regression of each step on the ``n_lags`` steps before it."""

    _state: ClassVar[tuple[str, ...]] = ("effective_n_couplings_",)

    lag_coef_ = TermAttribute("couplings")
    population_coef_ = TermAttribute("by_count")

    @property
    def basis_(self) -> Array:
        """The functions of the lag in which the couplings are written, with ``n_basis``."""
        if self.n_basis is None:
            raise AttributeError("There is a basis_ only with n_basis.")
        return lag_basis(len(self.lag_coef_), self.n_basis)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.n_basis is not None and self.n_basis > self.n_lags:
            raise ValueError(
                f"n_basis={self.n_basis} must be at most n_lags={self.n_lags}: it is the number "
                "of functions in which a pair's couplings over the lags are written."
            )

    def _problem(self, trials: Trials, keep: Array | None = None) -> Problem:
        """Say which regressions to solve, on all the rows or on those to ``keep``."""
        return self._problem_with(self._predictors(trials), trials, keep)

    def _same_step_problem(self, trials: Trials) -> Problem:
        return self._problem_with(replace(self._predictors(trials), same_step=True), trials, None)

    def _problem_with(self, predictors: Predictors, trials: Trials, keep: Array | None) -> Problem:
        design = predictors.design(trials, transitions(trials, self.n_lags, keep))
        return self._regressions(trials, predictors, design, Draws(trials.states[1:]))

    def _test_couplings(self, trials: Trials, query: EdgeQuery) -> Edges:
        """Test each lag by itself, or each pair once over its lags, as a basis always is."""
        is_pooled = self.n_lags > 1 and (query.pool_lags or self.n_basis is not None)
        if not is_pooled:
            return super()._test_couplings(trials, query)
        predictors = self._predictors(trials)
        peak_lag, std_error, z = assess_filters(
            self._problem(trials),
            self._parameters(predictors),
            predictors.indices,
            predictors.filters,
            self._settings(),
        )
        coef = np.take_along_axis(self.lag_coef_, peak_lag[None], axis=0)[0]
        listed = self._allowed_couplings(trials).sum(axis=0) > 0
        edges = Edges.from_scores(
            Scores(coef, std_error, z), listed, trials.names, query.self_couplings
        )
        return edges.with_peaks(peak_lag)

    def _store_solution(self, trials: Trials, problem: Problem, solution: Solution) -> None:
        super()._store_solution(trials, problem, solution)
        ridge = getattr(self, "alpha_", None) if self._chooses_penalty() else None
        self.effective_n_couplings_ = problem.effective_size(
            solution, ridge or self._settings().ridge
        )


class MaximumLikelihood(LaggedLikelihood):
    """The exact fit of a kinetic Ising model: start here.

    Each spin minimises -Σ_t log P(s_i(t+1) | H_i(t)) plus the penalty
    alpha (l1_ratio ‖w‖₁ + (1 - l1_ratio) ‖w‖² / 2) over its couplings w, where
    P(s | H) = exp(s H) / 2 cosh H.

    Roudi & Hertz, Phys. Rev. Lett. 106, 048702 (2011).

    Parameters
    ----------
    alpha : float, "auto" or None
        The strength of the penalty: the precision of a Gaussian prior. 0 is no penalty. "auto"
        learns it from the data, by MacKay's rule, and keeps it in ``alpha_``. None is 1 on ample
        data, and with a lasso or a learning rule. On short data, only the clear couplings have 1,
        and the evidence chooses ``alpha_`` for the rest. None also clears the couplings of the
        bias that short subjects give them.
    l1_ratio : float
        0 is ridge, 1 is lasso, and between them lies the elastic net. Above 0, zeros are exact.
    fit_intercept : bool
        Whether the fields are fitted, or held at zero.
    self_couplings : bool
        Whether a spin may depend on its own past.
    support : boolean array of shape (n_spins, n_spins) or (n_lags, n_spins, n_spins)
        The couplings that may differ from zero; by default all.
    n_lags : int
        How many past steps act on the next one.
    n_basis : int, optional
        Write each pair's couplings over the lags as a sum of this many raised cosines, which are
        narrow at short lags and wide at long ones.
    population : bool
        Whether each field has a learned function of the number of active units.
    covariates : names, positions, a mask, a slice or a function of ``spins``, optional
        The columns that are real-valued inputs, and not units. Row t acts on step t + 1. They are
        penalised as couplings are, after scaling to a variance of 1.
    use_covariates : bool, or names or positions of columns
        Which of the covariates may act. The others stay out of the fit without becoming units, so
        a search can compare the scores with and without them.
    subjects : str, list of str, False or None
        The columns or index levels that say whose each row is, or "trials" if each trial is a
        subject. By default they are the subjects that the labels name, if any, and False pools
        those. Each subject has its own fields, and all share the couplings. ``edge_table`` then
        counts subjects as the observations.
    solver : {"auto", "gradient"}
        "auto" takes quasi-Newton and Newton steps. "gradient" is the papers' learning rule: each
        step is ``learning_rate`` times the gradient of the mean log-likelihood, over the variances
        of the two spins.
    learning_rate : float or "auto"
        If you set a number, the fit uses the learning rule at that rate, with momentum unless
        solver="gradient". A spin's rate is lowered whenever a step overshoots. With
        solver="gradient", "auto" suits the spins' correlations.
    tol : float
        Stop when no parameter is further than about this from the optimum.
    max_iter : int
        The most passes over the data.
    warm_start : bool
        Whether ``fit`` starts from the fit before.
    binarize : float, optional
        Entries above this threshold count as active.
    n_jobs : int, optional
        The number of workers. The result does not depend on it.
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    coef_ : array of shape (n_spins, n_spins)
        ``[i, j]`` is the effect of spin j on spin i one step later.
    lag_coef_ : array of shape (n_lags, n_spins, n_spins)
        The same for each lag; the first is ``coef_``.
    basis_ : array of shape (n_lags, n_basis)
        With ``n_basis``: the functions, made orthonormal.
    covariate_coef_ : array of shape (n_spins, n_covariates)
        What one unit of each covariate adds to each field, in the order of the data's columns.
    covariate_columns_, covariate_scale_ : arrays of shape (n_covariates,)
        Their indices among the columns, and their standard deviations.
    population_coef_ : array of shape (n_spins, n_spins + 1)
        With ``population``: what is added to each field when 0, 1, 2, … units are active.
    intercept_ : array of shape (n_spins,)
        The fields. With subjects, their mean.
    subject_intercept_ : array of shape (n_subjects, n_spins)
        With ``subjects``: the fields of each. For a new subject, ``score`` and ``predict_proba``
        start from ``intercept_``, and learn its fields step by step from its own past.
    subjects_ : array of shape (n_subjects,)
        The subjects' labels, sorted, or the numbers of the trials.
    mean_ : array of shape (n_spins,)
        The training data's mean, which stands in for steps before the start of a trial.
    effective_n_couplings_ : float
        About how many couplings are determined by the data rather than by the ridge penalty.
    n_iter_ : int
        The passes that the slowest spin took.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, coef, _ = make_kinetic_ising(20_000, 10, random_state=0)
    >>> model = MaximumLikelihood().fit(spins)
    >>> bool(abs(model.coef_ - coef).max() < 0.05)
    True
    """

    _checks: ClassVar = {"alpha": either(None, either("auto", check_number))}

    def __init__(
        self,
        *,
        alpha: float | Auto | None = None,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        self_couplings: bool = True,
        support: ArrayLike | None = None,
        n_lags: int = 1,
        n_basis: int | None = None,
        population: bool = False,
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

    def _next_alpha(self) -> float:
        """Return MacKay's update of the penalty, alpha = γ / ‖w‖².

        γ is the number of couplings that the data determine, which accounts for their posterior
        variance. w holds everything that is penalised. With a lasso, ‖w‖₁ takes its share of ‖w‖².
        """
        terms = self.terms_
        covariate_weights = terms.covariates * self._fitted_state().get("covariate_scale_", 0)
        population_weights = np.diff(terms.by_count) / 2
        weights = np.concatenate(
            [terms.couplings, covariate_weights, population_weights], axis=None
        )
        sizes = np.abs(weights)
        n_determined = self.effective_n_couplings_
        if self.l1_ratio:
            n_determined = min(n_determined, max(int(np.count_nonzero(sizes)), 1))
        norm = self.l1_ratio * sizes.sum() + (1 - self.l1_ratio) * (sizes**2).sum()
        return float(np.clip(n_determined / (norm + 1e-300), *_ALPHA_RANGE))

    def _fit(self, trials: Trials) -> None:
        if self.alpha == "auto":
            self._fit_by_evidence(trials)
        else:
            super()._fit(trials)

    def _fit_by_evidence(self, trials: Trials) -> None:
        problem = self._problem(trials)
        alpha = WEAK_ALPHA
        for _ in range(_MOST_ROUNDS):
            self.alpha_ = alpha
            solution = solve(problem, self._settings(), self._warm_start(trials))
            self._store_solution(trials, problem, solution)
            alpha = self._next_alpha()
            if abs(alpha - self.alpha_) < _ALPHA_TOL * alpha:
                break
