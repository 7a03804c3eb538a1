"""Maximum likelihood for the Gibbs distribution."""

from functools import partial
from typing import ClassVar

import numpy as np

from kiest.data.rasters.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.equilibrium.base import EquilibriumEstimator
from kiest.estimators.equilibrium.pseudo_likelihood import PseudoLikelihood
from kiest.estimators.hyperparameters import one_of, store_parameters, warn_idle
from kiest.runtime.memory import require_memory
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.types import Array, Seed
from kiest.runtime.workers import single_blas_thread
from kiest.solvers.equilibrium.enumeration import MOST_SPINS, fit_exactly
from kiest.solvers.equilibrium.monte_carlo import fit_by_sampling
from kiest.solvers.mean_field import Estimate, Iteration


class BoltzmannMachine(EquilibriumEstimator):
    """The pairwise maximum-entropy model: the Gibbs distribution with the data's m and C.

    Choose it when the model has to reproduce those moments. It starts from ``PseudoLikelihood``.

    Ackley, Hinton & Sejnowski, Cogn. Sci. 9, 147 (1985); Tieleman, Proc. ICML 25, 1064 (2008).

    Parameters
    ----------
    method : {"auto", "exact", "monte_carlo"}
        "auto" sums over all states for up to 20 spins, and runs persistent chains above that.
    alpha : float
        The precision of a Gaussian prior on each pair's coupling.
    n_chains : int
        The number of chains. The Monte Carlo error is that of 50 times as many rows.
    tol, max_iter
        The step at which to stop, and the most steps. Chains also stop at their own noise.
    random_state : int, Generator or None
        The source of randomness for the chains.
    binarize, verbose
        As in ``MaximumLikelihood``.

    Examples
    --------
    >>> from kiest.datasets import make_equilibrium_ising
    >>> spins, coef, _ = make_equilibrium_ising(20_000, 8, random_state=0)
    >>> bool(abs(BoltzmannMachine().fit(spins).coef_ - coef).max() < 0.04)
    True
    """

    _state: ClassVar[tuple[str, ...]] = ("n_iter_",)
    _checks: ClassVar = {"method": one_of("auto", "exact", "monte_carlo")}

    method: str
    alpha: float
    n_chains: int
    tol: float
    max_iter: int
    random_state: Seed
    verbose: bool

    def __init__(
        self,
        *,
        method: str = "auto",
        alpha: float = 1.0,
        n_chains: int = 4000,
        tol: float = 1e-4,
        max_iter: int = 1000,
        random_state: Seed = None,
        binarize: float | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    def _fit(self, trials: Trials) -> None:
        if self.method == "exact":
            work = f"A sum over the states of {trials.n_spins} spins"
            require_memory(40 * 2.0 ** min(trials.n_spins, 99), work, "Use method='monte_carlo'.")
        self.n_iter_ = 1
        with single_blas_thread():
            self._match_moments(trials, partial(self._invert, trials))

    def _invert(
        self, trials: Trials, units: Array, mean: Array, covariance: Array
    ) -> tuple[Array, Array]:
        with deferred_warnings() as held:
            guess = PseudoLikelihood(alpha=max(self.alpha / 2, 0.5)).fit(trials)
            held.clear()
        start = Estimate(guess.coef_[np.ix_(units, units)], guess.intercept_[units], units)
        problem = mean, covariance, self.alpha / trials.total_weight, start
        iteration = Iteration(self.tol, self.max_iter, self.verbose)
        if self.method == "exact" or (self.method == "auto" and len(units) <= MOST_SPINS):
            warn_idle(self, {"n_chains": "the sum is exact (method='monte_carlo' runs chains)"})
            estimate = fit_exactly(*problem, iteration)
        else:
            rng = make_generator(self.random_state)
            rows = trials.states[rng.integers(trials.n_rows, size=self.n_chains)]
            states = np.ascontiguousarray(rows.signs(np.int8)[:, units])
            estimate = fit_by_sampling(*problem, iteration, states, rng)
        if not estimate.converged:
            diagnostics.warn_unfinished(self.max_iter, "Raise max_iter, n_chains or alpha.")
        if not self.alpha:
            diagnostics.warn_unseen_pairs(trials)
        self.n_iter_ = estimate.n_iter
        return estimate.couplings, estimate.fields
