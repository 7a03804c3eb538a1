"""The posterior of the couplings."""

from typing import ClassVar

import numpy as np

from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.base import RasterEstimator
from kiest.estimators.edges import EdgeQuery, Edges, Scores
from kiest.estimators.hyperparameters import one_of, store_parameters
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.models.design import Design
from kiest.models.terms import Terms
from kiest.solvers.bayesian.propagation import propagate, require_posterior_memory
from kiest.solvers.regression.inference.significance import assess_couplings
from kiest.solvers.regression.outcomes import Draws
from kiest.solvers.regression.problem import Problem, Settings


class BayesianIsing(RasterEstimator):
    """The mean and spread of P(J | data) ∝ P(data | J) P(J), with the prior learned from the data.

    Choose it for the best estimate from little data, with error bars and nothing to tune. It uses
    expectation propagation, whose cost is n_steps · n_spins³ on dense data.

    Minka, Proc. UAI 17, 362 (2001); Hernández-Lobato, Hernández-Lobato & Suárez, Mach. Learn. 99,
    437 (2015).

    Parameters
    ----------
    prior : {"gaussian", "sparse"}
        "sparse" is spike-and-slab: a coupling is either zero or Gaussian.
    tol, max_iter
        The change in the posterior means at which to stop, and the most rounds.
    binarize, n_jobs, verbose
        As in ``MaximumLikelihood``.

    Attributes
    ----------
    coef_, coef_std_ : arrays of shape (n_spins, n_spins)
        The posterior means and standard deviations.
    inclusion_proba_ : array of shape (n_spins, n_spins)
        The probability that a coupling is not zero, which is 1 under the Gaussian prior.
    alpha_, density_ : float
        The learned prior: the precision of the Gaussian, and the share of couplings drawn from it.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> spins, coef, _ = make_kinetic_ising(500, 20, random_state=0)
    >>> model = BayesianIsing().fit(spins)
    >>> bool((abs(model.coef_ - coef) < 1.96 * model.coef_std_).mean() > 0.9)
    True
    """

    _state: ClassVar[tuple[str, ...]] = (
        "coef_std_",
        "inclusion_proba_",
        "alpha_",
        "density_",
        "n_iter_",
    )
    _checks: ClassVar = {"prior": one_of("gaussian", "sparse")}

    prior: str
    tol: float
    max_iter: int
    n_jobs: int | None
    verbose: bool

    def __init__(
        self,
        *,
        prior: str = "gaussian",
        tol: float = 1e-3,
        max_iter: int = 200,
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    def why_untestable(self) -> None:
        return None

    def _check_shape(self, n_rows: int, n_spins: int) -> None:
        require_posterior_memory(n_spins)

    def _fit(self, trials: Trials) -> None:
        settings = Settings(
            tol=self.tol, max_iter=self.max_iter, n_jobs=self.n_jobs, verbose=self.verbose
        )
        posterior = propagate(self._problem(trials), settings, self.prior == "sparse")
        if not posterior.converged:
            diagnostics.warn_unfinished(self.max_iter)
        self.terms_ = Terms.from_rows(posterior.mean)
        self.coef_std_ = posterior.std[:, :-1]  # The last column is the intercept's.
        self.inclusion_proba_ = posterior.inclusion[:, :-1]
        self.alpha_, self.density_ = posterior.prior
        self.n_iter_ = posterior.n_iter

    def _problem(self, trials: Trials) -> Problem:
        return Problem(Design.of_transitions(trials), Draws(trials.states[1:]))

    def _test_edges(self, trials: Trials, query: EdgeQuery, /) -> Edges:
        """Test by the same likelihood ratios as ``MaximumLikelihood``."""
        query.refuse(self, covariates="it takes none")
        if query.null != "auto":
            diagnostics.warn_few_steps(trials, trials.n_spins)
        parameters = np.column_stack([self.coef_, self.intercept_])
        settings = Settings(self.alpha_, n_jobs=self.n_jobs, verbose=self.verbose)
        spins = np.arange(trials.n_spins)
        std_error, z = assess_couplings(self._problem(trials), parameters, spins, settings)
        # The error shown is the posterior's, except where the data say nothing of a coupling.
        std_error = np.where(np.isinf(std_error), np.inf, self.coef_std_)
        listed = np.ones(z.shape, bool)
        scores = Scores(self.coef_, std_error, z)
        edges = Edges.from_scores(scores, listed, trials.names, query.self_couplings)
        if not query.same_step:
            return edges
        plain = MaximumLikelihood(n_jobs=self.n_jobs, verbose=self.verbose)
        return edges.with_same_step(plain._test_same_step(trials), query)
