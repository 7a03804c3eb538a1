"""The paper's rule for stopping EM."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from kiest.data.rasters.trials import Trials
from kiest.estimators.attributes import Forwarded
from kiest.estimators.base import IsingEstimator
from kiest.estimators.hyperparameters import store_parameters, warn_idle
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.base import MetaEstimator
from kiest.meta.missing_data import MissingDataEM
from kiest.meta.stochastic import IMPUTED
from kiest.runtime.reporting import count_with_progress, warn
from kiest.runtime.types import Seed


class DiscrepancyStopping(OneToOneFeatureMixin, TransformerMixin, MetaEstimator):
    """Stop EM in the round in which D_mis - D_obs falls below ``epsilon``, and keep that round.

    D is the mean of (s - tanh H)² over the missing or the observed entries. Choose this to follow
    the paper; ``MissingDataEM`` left alone has the smaller error. A gap that starts below
    ``epsilon`` counts only once the couplings have settled.

    Lee, Periwal & Jo, Phys. Rev. E 104, 024119 (2021).

    Parameters
    ----------
    estimator : MissingDataEM, optional
        By default the paper's, around ``MaximumLikelihood(alpha=4)``.
    epsilon : float
        The gap at which to stop.
    random_state : int, Generator or None
        The source of randomness for an EM that sets none. It is fixed by default, so that a search
        compares each ``epsilon`` on the same draws, and repeats.

    Attributes
    ----------
    n_iter_ : int
        The round at which it stopped.
    d_obs_, d_mis_ : arrays of shape (n_iter_,)
        The two curves.
    estimator_ : MissingDataEM
        The EM in that round, whose attributes are also available here.

    Examples
    --------
    >>> from kiest import MaximumLikelihood, MissingDataEM
    >>> from kiest.datasets import make_kinetic_ising, mask_at_random
    >>> spins, _, _ = make_kinetic_ising(4000, 20, random_state=0)
    >>> em = MissingDataEM(MaximumLikelihood(alpha=4), random_state=0)
    >>> model = DiscrepancyStopping(em).fit(mask_at_random(spins, 0.5, random_state=0))
    >>> bool(model.d_mis_[-1] - model.d_obs_[-1] < 0.01)
    True
    """

    _state: ClassVar[tuple[str, ...]] = ("d_obs_", "d_mis_")

    epsilon: float
    random_state: Seed

    n_iter_ = Forwarded()
    history_ = Forwarded()
    restored_ = Forwarded()
    restored_proba_ = Forwarded()
    alpha_ = Forwarded()

    def __init__(
        self, estimator: Any = None, *, epsilon: float = 0.01, random_state: Seed = 0
    ) -> None:
        store_parameters(self, locals())

    def transform(self, spins: Any, update_times: Any = None) -> Any:
        """Fill the gaps as ``MissingDataEM.transform`` does."""
        return self._filled(spins, update_times)

    fit_transform = MissingDataEM.fit_transform

    def why_untestable(self) -> str:
        return IMPUTED

    def filled(self, trials: Trials) -> Trials:
        """Return validated data with their gaps filled by one draw."""
        return self.estimator_.filled(trials)

    def _filled(self, spins: Any, lengths: Any) -> Any:
        check_is_fitted(self)
        return self.estimator_._filled(spins, lengths)

    def _fit(self, trials: Trials) -> None:
        em = clone(self._inner())
        if not isinstance(em, MissingDataEM):
            raise ValueError(f"DiscrepancyStopping wraps a MissingDataEM; got {em!r}.")
        if em.posterior:
            raise ValueError(
                "DiscrepancyStopping keeps one round, so it cannot give posterior=True."
            )
        em._check_settings()
        if em.random_state is None:
            em.random_state = self.random_state
        else:
            warn_idle(self, {"random_state": "the EM has its own"})
        if trials.missing is None:
            warn_idle(self, {"epsilon": "nothing is missing"})
        with em._rounds(trials) as rounds:
            for _ in count_with_progress(em._most_rounds(), "round", em.verbose):
                rounds.step()
                gaps = np.subtract(rounds.history["d_mis"], rounds.history["d_obs"])
                small, settled = gaps[-1] < self.epsilon, rounds.settled(em.tol)
                met = trials.missing is None or (small and (settled or gaps.max() >= self.epsilon))
                if met or settled:
                    break
        if not met:
            cause = (
                "the couplings had settled" if settled else f"max_iter={len(rounds)} was reached"
            )
            message = (
                f"D_mis - D_obs never crossed epsilon={self.epsilon:g} on the way down: it was "
                f"{gaps[-1]:.2g} when {cause}. Raise {'epsilon' if settled else 'max_iter'}."
            )
            warn("convergence", message, ConvergenceWarning)
        em._keep(rounds, rounds.chances)
        em._describe(trials)
        self.estimator_, self.d_obs_, self.d_mis_ = em, em.history_["d_obs"], em.history_["d_mis"]

    def _default(self) -> IsingEstimator:
        return MissingDataEM(MaximumLikelihood(alpha=4.0))
