"""Fitting and filling data with gaps."""

from copy import copy
from typing import Any, ClassVar

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning

from kiest.data.rasters.coding import coded, gaps_as_nan
from kiest.data.rasters.containers import RasterAdapter
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.updates import require_explained_flips
from kiest.estimators import diagnostics
from kiest.estimators.asynchronous.likelihood import AsynchronousLikelihood
from kiest.estimators.edges import Edges
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.synchronous.maximum_likelihood import LaggedLikelihood
from kiest.meta.posterior import ENOUGH, TOO_FEW, Augmentation, Posterior
from kiest.meta.rounds import Rounds
from kiest.meta.stochastic import IMPUTED, StochasticEM
from kiest.models.terms import Terms
from kiest.runtime.reporting import progress, warn
from kiest.runtime.types import Array, Seed

_LEAST_AVERAGED = 20
_MARGIN = 1.5
_MOST_ROUNDS, _MOST_DRAWS = 300, 10_000


class MissingDataEM(OneToOneFeatureMixin, TransformerMixin, StochasticEM):
    """Stochastic EM: fit the completed data, redraw each gap from P(s | the rest), and repeat.

    Choose it whenever entries are NaN or masked. It runs until the couplings settle, and then
    averages as many rounds again, and at least 20. It is also an imputer.

    Lee, Periwal & Jo, Phys. Rev. E 104, 024119 (2021).

    Parameters
    ----------
    estimator : estimator, optional
        Any but ``SynapticIsing``, which is used as given. By default
        ``MaximumLikelihood(alpha="auto")``, whose prior is learned over the rounds.
    posterior : bool
        Whether to draw the couplings too, until the chain has mixed. That takes hundreds or
        thousands of rounds, and gives the posterior mean, ``coef_std_`` and a valid ``edge_table``.
        It needs ``MaximumLikelihood``, ``AsyncSUH`` or ``AsyncSHO``, with no lasso. A gap is drawn
        once whatever its ``sample_weight``, so weights above 1 leave the error bars too wide.
    max_iter : int or "auto"
        The most rounds, of which up to a half are spent on settling. By default 300, or for the
        posterior 10,000.
    tol : float
        The couplings have settled when their size changes by less than this share in a round.
    random_state : int, Generator or None
        The source of randomness for the gaps.
    binarize : float, optional
        Entries above this threshold count as active; by default, as the estimator has it.
    n_jobs : int, optional
        The number of workers for the sweeps, and for an estimator that sets none. The result does
        not depend on it.
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    estimator_ : estimator
        The inner estimator, holding the averaged parameters.
    alpha_ : float
        The learned precision, where ``alpha`` is "auto".
    coef_std_, effective_size_ : arrays of shape (n_spins, n_spins)
        With ``posterior``: its standard deviations, and how many independent draws would give each
        mean as accurately as the chain did. Their median is at least 100, or there is a warning.
    history_ : dict of arrays
        For each round: "d_obs" and "d_mis", the mean of (s - tanh H)² over the observed and the
        missing entries, and "coef_rms", the size of the couplings.
    restored_ : array shaped like the training data
        One draw from the posterior, as ±1.
    restored_proba_ : array shaped like the training data
        The chance that each entry is active. Above 0.5 is the best guess for a single entry.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising, mask_at_random
    >>> spins, coef, _ = make_kinetic_ising(5000, 10, random_state=0)
    >>> model = MissingDataEM(random_state=0).fit(mask_at_random(spins, 0.3, random_state=0))
    >>> bool(abs(model.coef_ - coef).max() < 0.12)
    True
    """

    _state: ClassVar[tuple[str, ...]] = ("restored_", "restored_proba_", "posterior_")

    posterior: bool = False
    posterior_: Posterior

    def __init__(
        self,
        estimator: Any = None,
        *,
        posterior: bool = False,
        max_iter: int | str = "auto",
        tol: float = 2e-3,
        random_state: Seed = None,
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    @property
    def signed_(self) -> bool:
        """Whether the training data were coded ±1."""
        return self._levels() == (-1, 1)

    @property
    def coef_std_(self) -> Array:
        return self.posterior_.std[0]

    @property
    def effective_size_(self) -> Array:
        return self.posterior_.effective_size[0]

    def why_untestable(self) -> str | None:
        return self._why_no_posterior() if self.posterior else IMPUTED

    def transform(self, spins: Any, update_times: Any = None) -> Any:
        """Return ``spins`` in its own coding, with the gaps filled by one posterior draw."""
        return self._filled(spins, update_times)

    def fit_transform(self, spins: Any, y: Any = None) -> Any:
        """Fit, then fill the gaps of the same data."""
        return self.fit(spins, y)._filled(spins, y)

    def _filled(self, spins: Any, lengths: Any) -> Any:
        trials = self._read_more(spins, lengths)
        draws = trials.in_input_order(
            coded(self.filled(trials).states.flags(), self._levels(trials))
        )
        pieces = iter(np.split(draws, trials.recording_bounds[1:-1]))

        def fill(recording: RasterAdapter) -> Any:
            values = gaps_as_nan(recording.read(slice(None))).astype(float)
            return recording.like(np.where(np.isnan(values), next(pieces), values))

        return self._columns_of(spins).map(fill)

    def _fit(self, trials: Trials) -> None:
        if self.posterior and (reason := self._why_no_posterior()):
            raise ValueError(
                f"posterior=True cannot be used with {self._inner()!r}, because {reason}. Use "
                "MaximumLikelihood, AsyncSUH or AsyncSHO, with l1_ratio=0."
            )
        most, n_settling, n_kept, is_done = self._most_rounds(), None, 0, False
        fits: list[Terms] = []
        with (
            self._rounds(trials) as rounds,
            progress(None if self.posterior else most, "round", self.verbose) as bar,
        ):
            chain = Augmentation(rounds.rng) if self.posterior else None
            chances = np.zeros(np.count_nonzero(rounds.missing))
            while not is_done and len(rounds) < most:
                rounds.step(chain.draw if chain else None)
                bar.update()
                if n_settling is None and rounds.settled(self.tol):
                    n_settling = len(rounds)
                if n_settling is None and 2 * len(rounds) <= most:
                    continue
                n_kept += 1
                chances += rounds.chances
                if chain is None:
                    fits.append(rounds.estimator.terms_)
                    is_done = n_settling is not None and n_kept >= max(n_settling, _LEAST_AVERAGED)
                else:
                    chain.keep()
                    is_done = chain.is_long_enough()
                is_done |= n_settling is not None and not rounds.has_gaps
        if n_settling is None:
            diagnostics.warn_unfinished(most)
        if chain is not None:
            self._keep_posterior(rounds, chain)
        elif rounds.has_gaps:
            rounds.estimator.terms_ = Terms.mean(fits, sparse=True)
        chances /= n_kept
        self._keep(rounds, chances)

    def _keep_posterior(self, rounds: Rounds, chain: Augmentation) -> None:
        if not rounds.has_gaps:
            std = np.sqrt(chain.gaussian.variances)
            self.posterior_ = Posterior(std, np.full(std.shape, np.inf))
            return
        rounds.estimator.terms_, self.posterior_ = chain.mean, chain.posterior()
        if not self.posterior_.has_mixed():
            median, slow = self.posterior_.summary()
            message = (
                f"The chain has not mixed in max_iter={len(rounds)}: its effective size is "
                f"{median:.0f} for the median coupling and {slow:.0f} for the slowest, where "
                f"{ENOUGH} and {TOO_FEW} are needed. So the error bars may be too small. Raise "
                "max_iter, or drop units that are seldom observed."
            )
            warn("convergence", message, ConvergenceWarning)

    def _keep(self, rounds: Rounds, chances: Array) -> None:
        self._keep_rounds(rounds)
        require_explained_flips(rounds.trials, rounds.signs)
        self.restored_ = rounds.trials.shaped_like_input(rounds.signs)
        self.restored_proba_ = rounds.trials.shaped_like_input(rounds.proba(chances))

    def _most_rounds(self) -> int:
        return (
            self.max_iter
            if self.max_iter != "auto"
            else _MOST_DRAWS
            if self.posterior
            else _MOST_ROUNDS
        )

    def _why_no_posterior(self) -> str | None:
        inner = self._checked_inner()
        if not isinstance(inner, LaggedLikelihood | AsynchronousLikelihood):
            return "its estimator is no kinetic likelihood with constant fields"
        return inner.why_untestable()

    def _edges(self, trials: Trials, self_couplings: bool, pooled: bool = False) -> Edges:
        inner, completed = copy(self.estimator_), self._last_draw(trials)
        if trials.missing is not None:
            inner._fit(completed)
        edges = (inner._pooled_edges if pooled else inner._edges)(completed, self_couplings)
        if trials.missing is None:
            return edges
        return self.posterior_.edges(
            self.terms_.couplings, inner._support(trials), edges, self_couplings
        )

    def _pooled_edges(self, trials: Trials, self_couplings: bool) -> Edges:
        return self._edges(trials, self_couplings, True)

    def _refutation(self, trials: Trials, allowed: float = 1.0) -> str | None:
        """Look at the last draw. Its gaps were filled under other couplings, hence the margin."""
        return self.estimator_._refutation(self._last_draw(trials), _MARGIN)

    def _last_draw(self, trials: Trials) -> Trials:
        signs = np.vstack(self.restored_)
        return trials.completed(signs if trials.order is None else signs[trials.order])
