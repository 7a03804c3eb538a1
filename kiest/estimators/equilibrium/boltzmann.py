"""Maximum likelihood for the Gibbs distribution."""

from functools import partial
from typing import ClassVar

import numpy as np

from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.equilibrium.base import EquilibriumEstimator
from kiest.estimators.equilibrium.pseudo_likelihood import PseudoLikelihood
from kiest.estimators.hyperparameters import one_of, store_parameters, warn_of_ignored
from kiest.runtime.memory import require_memory
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.types import Array, Seed
from kiest.runtime.workers import single_blas_thread
from kiest.solvers.equilibrium.enumeration import MOST_SPINS, fit_exactly
from kiest.solvers.equilibrium.monte_carlo import fit_by_sampling
from kiest.solvers.mean_field import Estimate, Iteration

_BYTES_FOR_EACH_STATE = 40  # The exact sum holds a few float64 for each of the 2ᴺ states.
_MOST_SPINS_COUNTED = 99  # No memory holds so many states, and far more would overflow a float.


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
            n_states = 2.0 ** min(trials.n_spins, _MOST_SPINS_COUNTED)
            require_memory(_BYTES_FOR_EACH_STATE * n_states, work, "Use method='monte_carlo'.")
        self.n_iter_ = 1
        with single_blas_thread():
            self._match_moments(trials, partial(self._invert, trials))

    def _invert(
        self, trials: Trials, units: Array, mean: Array, covariance: Array
    ) -> tuple[Array, Array]:
        start = self._pseudo_likelihood_start(trials, units)
        ridge = self.alpha / trials.rows.total_weight
        iteration = Iteration(self.tol, self.max_iter, self.verbose)
        if self.method == "exact" or (self.method == "auto" and len(units) <= MOST_SPINS):
            reason = "the sum is exact (method='monte_carlo' runs chains)"
            warn_of_ignored(self, {"n_chains": reason})
            estimate = fit_exactly(mean, covariance, ridge, start, iteration)
        else:
            # The chains start at rows of the data.
            rng = make_generator(self.random_state)
            rows = trials.states[rng.integers(trials.n_rows, size=self.n_chains)]
            states = np.ascontiguousarray(rows.signs(np.int8)[:, units])
            estimate = fit_by_sampling(mean, covariance, ridge, start, iteration, states, rng)
        if not estimate.converged:
            diagnostics.warn_unfinished(self.max_iter, "Raise max_iter, n_chains or alpha.")
        if not self.alpha:
            diagnostics.warn_unseen_pairs(trials)
        self.n_iter_ = estimate.n_iter
        return estimate.couplings, estimate.fields

    def _pseudo_likelihood_start(self, trials: Trials, units: Array) -> Estimate:
        # The pseudo-likelihood penalises each pair twice, so it takes half of alpha. With at least
        # half of the default, the start is finite.
        with deferred_warnings() as warnings:
            start = PseudoLikelihood(alpha=max(self.alpha, 1.0) / 2).fit(trials)
            warnings.clear()
        return Estimate(start.coef_[np.ix_(units, units)], start.intercept_[units], units)
