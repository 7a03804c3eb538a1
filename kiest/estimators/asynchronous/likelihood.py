"""The three learning rules of Zeng, Alava, Aurell, Hertz & Roudi (2013)."""

from dataclasses import replace
from typing import ClassVar

from numpy.typing import ArrayLike

from kiest.data.subjects import SubjectChoice
from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.asynchronous.base import AsynchronousEstimator, UpdateRate
from kiest.estimators.base import NOT_A_LIKELIHOOD
from kiest.estimators.hyperparameters import Auto, store_parameters
from kiest.estimators.likelihood import LikelihoodEstimator
from kiest.models.design import transitions
from kiest.models.moments import CovariateMoments, Moments
from kiest.runtime.arguments import check_number
from kiest.solvers.regression.optimisers.symmetric import solve_symmetric
from kiest.solvers.regression.outcomes import Draws, Flips
from kiest.solvers.regression.problem import Problem, Settings
from kiest.solvers.regression.solve import solve
from kiest.validation.covariates import ColumnChoice

# AsyncSHO starts from a rough fit of AsyncAVE, which only has to reach the right basin. At least
# this penalty keeps that fit finite where AsyncAVE itself is not.
_START_RIDGE = 1.0
_START_TOL = 0.03
_START_MAX_ITER = 20


class AsynchronousLikelihood(LikelihoodEstimator, AsynchronousEstimator):
    """An asynchronous estimator on the shared solver."""

    def __init__(
        self,
        *,
        update_rate: UpdateRate = "auto",
        alpha: float | None = None,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        self_couplings: bool = True,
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

    def _problem_of_flips(self, trials: Trials, averaged: bool) -> tuple[Problem, Flips]:
        """Return the regressions for unknown update times, and their outcomes.

        Their loss is that of ``AsyncAVE`` if it is ``averaged``, and otherwise of ``AsyncSHO``.
        """
        predictors = self._predictors(trials)
        design = predictors.design(trials, transitions(trials))
        moments = Moments.of(trials, design)
        rate = self._find_rate(trials, moments, CovariateMoments.of(trials, design))
        continuous = trials.dwell is not None
        flips = Flips(trials.flips(), rate, moments.outcomes(rate), averaged, continuous)
        return self._regressions(trials, predictors, design, flips), flips


class AsyncSUH(AsynchronousLikelihood):
    """Maximise Σ log P(s_i(t+1) | H_i(t)) over the updates, from the spin and update history.

    Choose it if you know when each spin was redrawn. Its error is half that of the others.

    Zeng, Alava, Aurell, Hertz & Roudi, Phys. Rev. Lett. 110, 210601 (2013).

    Parameters
    ----------
    update_rate : "auto", float or array of shape (n_spins,)
        For arrays, the probability of an update in each row. For events, the rate per unit time.
        "auto" counts the updates in ``update_times`` if they are given. Otherwise it takes the mean
        of -(Ċ C⁻¹)_ii. That assumes no self-couplings, which cannot be told from the rate.
    alpha : float or None
        The strength of the penalty: the precision of a Gaussian prior. 0 is no penalty. None is 1
        on ample data, and otherwise as in ``MaximumLikelihood``.
    support : boolean array of shape (n_spins, n_spins)
        The couplings that may differ from zero; by default all.
    l1_ratio, fit_intercept, self_couplings, covariates, solver, learning_rate
        As in ``MaximumLikelihood``.
    use_covariates, subjects, tol, max_iter, warm_start, binarize, n_jobs, verbose
        As in ``MaximumLikelihood``.

    Attributes
    ----------
    update_rate_ : array of shape (n_spins,)
        The rates that were used.
    continuous_ : bool
        Whether the data were events.

    Examples
    --------
    >>> from kiest.datasets import make_async_ising
    >>> spins, update_times, coef, _ = make_async_ising(100_000, 5, g=0.5, random_state=0)
    >>> bool(abs(AsyncSUH().fit(spins, update_times).coef_ - coef).max() < 0.04)
    True
    """

    def _problem(self, trials: Trials) -> Problem:
        if trials.updates is None:
            raise ValueError(
                "AsyncSUH needs update_times: call fit(spins, update_times). If the updates are "
                "not known, use AsyncSHO."
            )
        updates = trials.updates[:-1]
        has_update = updates.any_in_row()
        if not has_update.any():
            raise ValueError("update_times holds no update between two rows of one trial.")
        # Each update counts once, however long the state before it lasted.
        predictors = self._predictors(trials)
        design = predictors.design(replace(trials, dwell=None), has_update)
        drawn_up = updates & trials.states[1:]
        drawn_down = updates ^ drawn_up
        return self._regressions(trials, predictors, design, Draws(drawn_up, drawn_down))

    def _fit(self, trials: Trials) -> None:
        problem = self._problem(trials)
        if self._estimates_rate():
            rate = problem.n_outcomes / trials.duration
        else:
            rate = self._find_rate(trials, Moments.of(trials))
        solution = self._solve(trials, problem, self._warm_start(trials))
        self._store_solution(trials, problem, solution)
        self._store_rate(trials, rate)


class AsyncSHO(AsynchronousLikelihood):
    """Maximise the likelihood of the spin history only: P(flip) = γ (1 - s_i tanh H_i) / 2.

    Choose it when the update times are unknown. The likelihood is not concave, so it starts from
    ``AsyncAVE``.

    Zeng, Alava, Aurell, Hertz & Roudi, Phys. Rev. Lett. 110, 210601 (2013).

    Parameters
    ----------
    update_rate, alpha, support
        As in ``AsyncSUH``.
    l1_ratio, fit_intercept, self_couplings, covariates, solver, learning_rate
        As in ``MaximumLikelihood``.
    use_covariates, subjects, tol, max_iter, warm_start, binarize, n_jobs, verbose
        As in ``MaximumLikelihood``.

    Attributes
    ----------
    update_rate_, continuous_
        As in ``AsyncSUH``.

    Examples
    --------
    >>> from kiest.datasets import make_flip_events
    >>> events, coef, _ = make_flip_events(20_000.0, 5, g=0.5, random_state=0)
    >>> bool(abs(AsyncSHO(update_rate=1.0).fit(events).coef_ - coef).max() < 0.06)
    True
    """

    def _problem(self, trials: Trials) -> Problem:
        problem, _ = self._problem_of_flips(trials, averaged=False)
        return problem

    def _fit(self, trials: Trials) -> None:
        problem, flips = self._problem_of_flips(trials, averaged=False)
        diagnostics.warn_few_flips(trials)
        start = self._warm_start(trials)
        if start is None:
            ridge = max(self._alpha_in_use(), _START_RIDGE)
            rough = Settings(ridge, tol=_START_TOL, max_iter=_START_MAX_ITER, n_jobs=self.n_jobs)
            start = solve(problem.with_outcomes(replace(flips, averaged=True)), rough).parameters
        self._store_solution(trials, problem, self._solve(trials, problem, start))
        self._store_rate(trials, flips.rate)


class AsyncAVE(AsynchronousLikelihood):
    """Solve Ċ_ij / γ + C_ij = ⟨tanh H_i s_j⟩, the rule of ``AsyncSUH`` averaged over the updates.

    Choose it when the update times are unknown and you want a convex problem, or symmetric
    couplings to set beside an equilibrium fit.

    Zeng, Alava, Aurell, Hertz & Roudi, Phys. Rev. Lett. 110, 210601 (2013).

    Parameters
    ----------
    update_rate, support
        As in ``AsyncSUH``.
    alpha : float
        The strength of the penalty: the precision of a Gaussian prior. 0 is no penalty.
    symmetric : bool
        Whether to require J_ij = J_ji. The paper's retina fit adds ``self_couplings=False``.
    l1_ratio, fit_intercept, self_couplings, covariates, solver, learning_rate
        As in ``MaximumLikelihood``.
    use_covariates, subjects, tol, max_iter, warm_start, binarize, n_jobs, verbose
        As in ``MaximumLikelihood``.

    Attributes
    ----------
    update_rate_, continuous_
        As in ``AsyncSUH``.

    Examples
    --------
    >>> from kiest.datasets import make_flip_events
    >>> events, coef, _ = make_flip_events(20_000.0, 5, g=0.5, k=0, random_state=0)
    >>> model = AsyncAVE(symmetric=True, self_couplings=False).fit(events)
    >>> bool(abs(model.coef_ - coef).max() < 0.04)
    True
    """

    _checks: ClassVar = {"alpha": check_number}

    symmetric: bool

    def __init__(
        self,
        *,
        update_rate: UpdateRate = "auto",
        symmetric: bool = False,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        self_couplings: bool = True,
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

    def why_untestable(self) -> str | None:
        return super().why_untestable() or NOT_A_LIKELIHOOD

    def _problem(self, trials: Trials) -> Problem:
        problem, _ = self._problem_of_flips(trials, averaged=True)
        return problem

    def _fit(self, trials: Trials) -> None:
        problem, flips = self._problem_of_flips(trials, averaged=True)
        solver = solve_symmetric if self.symmetric else solve
        solution = solver(problem, self._settings(), self._warm_start(trials))
        self._store_solution(trials, problem, solution)
        self._store_rate(trials, flips.rate)
