"""The three learning rules of Zeng, Alava, Aurell, Hertz & Roudi (2013)."""

from dataclasses import replace
from typing import Any

from kiest.data.rasters.design import transitions
from kiest.data.rasters.moments import CovariateMoments, Moments
from kiest.data.rasters.trials import Trials
from kiest.estimators.asynchronous.base import AsynchronousEstimator
from kiest.estimators.base import IsingEstimator
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.likelihood import LikelihoodEstimator
from kiest.solvers.regression.optimisers.symmetric import solve_symmetric
from kiest.solvers.regression.outcomes import Draws, Flips
from kiest.solvers.regression.problem import Problem, Settings
from kiest.solvers.regression.solve import solve


class AsynchronousLikelihood(LikelihoodEstimator, AsynchronousEstimator):
    """An asynchronous estimator on the shared solver."""

    def __init__(
        self,
        *,
        update_rate: Any = "auto",
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        self_couplings: bool = True,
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

    def _hidden_updates(self, trials: Trials, averaged: bool) -> tuple[Problem, Flips]:
        design = self._predictors(trials).design(trials, transitions(trials))
        moments = Moments.of(trials, design)
        rate = self._checked_rate(trials, moments, CovariateMoments.of(trials, design))
        flips = Flips(
            trials.flips(), rate, moments.outcomes(rate), averaged, trials.dwell is not None
        )
        return self._regressions(trials, design, flips), flips


class AsyncSUH(AsynchronousLikelihood):
    """Maximise Σ log P(s_i(t+1) | H_i(t)) over the updates, from the spin and update history.

    Choose it when you know when each spin was redrawn: its error is half that of the others.

    Zeng, Alava, Aurell, Hertz & Roudi, Phys. Rev. Lett. 110, 210601 (2013).

    Parameters
    ----------
    update_rate : "auto", float or array of shape (n_spins,)
        The chance of an update per row for arrays, or the rate per unit time for events. "auto" is
        the frequency in ``update_times`` if they are given. Otherwise it is the mean of
        -(Ċ C⁻¹)_ii, which assumes no self-couplings: the two are confounded.
    alpha : float
        The strength of the penalty: the precision of a Gaussian prior. 0 is no penalty.
    support : boolean array of shape (n_spins, n_spins)
        The couplings that may differ from zero; by default all.
    l1_ratio, fit_intercept, self_couplings, covariates, solver, learning_rate
        As in ``MaximumLikelihood``.
    tol, max_iter, warm_start, binarize, n_jobs, verbose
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
        updates, following = trials.updates[:-1], trials.states[1:]
        if not (updated := updates.any_in_row()).any():
            raise ValueError("update_times holds no update between two rows of one trial.")
        design = self._predictors(trials).design(replace(trials, dwell=None), updated)
        ups = updates & following
        return self._regressions(trials, design, Draws(ups, updates ^ ups))

    def _fit(self, trials: Trials) -> None:
        problem = self._problem(trials)
        if isinstance(self.update_rate, str) and self.update_rate == "auto":
            rate = problem.n_outcomes / trials.duration
        else:
            rate = self._checked_rate(trials, Moments.of(trials))
        self._keep(trials, problem, solve(problem, self._settings(), self._guess(trials)))
        self._keep_rate(trials, rate)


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
    tol, max_iter, warm_start, binarize, n_jobs, verbose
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
        return self._hidden_updates(trials, averaged=False)[0]

    def _fit(self, trials: Trials) -> None:
        problem, flips = self._hidden_updates(trials, averaged=False)
        guess = self._guess(trials)
        if guess is None:
            # A rough, penalised start is enough, and it is finite where AVE itself is not.
            rough = Settings(max(self.alpha, 1.0), tol=0.03, max_iter=20, n_jobs=self.n_jobs)
            guess = solve(problem.with_outcomes(replace(flips, averaged=True)), rough).parameters
        self._keep(trials, problem, solve(problem, self._settings(), guess))
        self._keep_rate(trials, flips.rate)


class AsyncAVE(AsynchronousLikelihood):
    """Solve Ċ_ij / γ + C_ij = ⟨tanh H_i s_j⟩, the rule of ``AsyncSUH`` averaged over the updates.

    Choose it when the update times are unknown and you want a convex problem, or symmetric
    couplings to set beside an equilibrium fit.

    Zeng, Alava, Aurell, Hertz & Roudi, Phys. Rev. Lett. 110, 210601 (2013).

    Parameters
    ----------
    update_rate, alpha, support
        As in ``AsyncSUH``.
    symmetric : bool
        Whether to require J_ij = J_ji. The paper's retina fit adds ``self_couplings=False``.
    l1_ratio, fit_intercept, self_couplings, covariates, solver, learning_rate
        As in ``MaximumLikelihood``.
    tol, max_iter, warm_start, binarize, n_jobs, verbose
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

    symmetric: bool

    def __init__(
        self,
        *,
        update_rate: Any = "auto",
        symmetric: bool = False,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        self_couplings: bool = True,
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

    def why_untestable(self) -> str | None:
        return super().why_untestable() or IsingEstimator.why_untestable(self)

    def _problem(self, trials: Trials) -> Problem:
        return self._hidden_updates(trials, averaged=True)[0]

    def _fit(self, trials: Trials) -> None:
        problem, flips = self._hidden_updates(trials, averaged=True)
        method = solve_symmetric if self.symmetric else solve
        self._keep(trials, problem, method(problem, self._settings(), self._guess(trials)))
        self._keep_rate(trials, flips.rate)
