"""The paper's rule for stopping EM."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.attributes import ForwardedAttribute
from kiest.estimators.base import IsingEstimator
from kiest.estimators.hyperparameters import store_parameters, warn_of_ignored
from kiest.estimators.likelihood import with_one_penalty
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.base import MetaEstimator
from kiest.meta.missing_data import MissingDataEM
from kiest.meta.rounds import Rounds
from kiest.meta.stochastic import IMPUTED
from kiest.runtime.types import Array, Seed

# The paper fits with scikit-learn's LogisticRegression. Its default, C = 1, is alpha = 4 / C here.
_PAPERS_ALPHA = 4.0


class DiscrepancyStopping(OneToOneFeatureMixin, TransformerMixin, MetaEstimator):
    """Stop EM in the round in which D_mis - D_obs falls below ``epsilon``, and keep that round.

    D is the mean of (s - tanh H)² over the missing or the observed entries. Choose this to follow
    the paper; ``MissingDataEM`` left alone has the smaller error. If the difference is below
    ``epsilon`` from the start, the fit goes on until the couplings have settled.

    Lee, Periwal & Jo, Phys. Rev. E 104, 024119 (2021).

    Parameters
    ----------
    estimator : MissingDataEM, optional
        By default the paper's, around ``MaximumLikelihood(alpha=4)``.
    epsilon : float
        The difference at which to stop.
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
    estimator_: MissingDataEM

    n_iter_ = ForwardedAttribute()
    history_ = ForwardedAttribute()
    restored_ = ForwardedAttribute()
    restored_proba_ = ForwardedAttribute()
    alpha_ = ForwardedAttribute()

    def __init__(
        self,
        estimator: IsingEstimator | None = None,
        *,
        epsilon: float = 0.01,
        random_state: Seed = 0,
    ) -> None:
        store_parameters(self, locals())

    def transform(self, spins: Any, update_times: Any = None) -> Any:
        """Fill the gaps as ``MissingDataEM.transform`` does."""
        return self._filled_input(spins, update_times)

    fit_transform = MissingDataEM.fit_transform

    def why_untestable(self) -> str:
        return IMPUTED

    def _filled(self, trials: Trials) -> Trials:
        """Return validated data with their gaps filled by one draw."""
        return self.estimator_._filled(trials)

    def _filled_input(self, spins: object, update_times: object) -> object:
        """Return the user's container with its gaps filled by one draw."""
        check_is_fitted(self)
        return self.estimator_._filled_input(spins, update_times)

    def _fit(self, trials: Trials) -> None:
        em = with_one_penalty(self._inner())
        if not isinstance(em, MissingDataEM):
            raise ValueError(f"DiscrepancyStopping wraps a MissingDataEM; got {em!r}.")
        if em.posterior:
            raise ValueError(
                "DiscrepancyStopping keeps one round, so it cannot give posterior=True."
            )
        if em.random_state is None:
            em.random_state = self.random_state
        else:
            warn_of_ignored(self, {"random_state": "the EM has its own"})
        if trials.missing is None:
            warn_of_ignored(self, {"epsilon": "nothing is missing"})

        def should_stop(rounds: Rounds) -> bool:
            return self._rule_is_met(rounds, em.tol) or rounds.have_settled(em.tol)

        rounds = em._fit_until(trials, should_stop)
        if not self._rule_is_met(rounds, em.tol):
            self._warn_of_no_crossing(rounds, em.tol)
        self.estimator_ = em
        self.d_obs_ = em.history_["d_obs"]
        self.d_mis_ = em.history_["d_mis"]

    def _rule_is_met(self, rounds: Rounds, tol: float) -> bool:
        if rounds.trials.missing is None:
            return True
        differences = _differences(rounds)
        came_from_above = differences.max() >= self.epsilon
        return bool(
            differences[-1] < self.epsilon and (came_from_above or rounds.have_settled(tol))
        )

    def _warn_of_no_crossing(self, rounds: Rounds, tol: float) -> None:
        if rounds.have_settled(tol):
            cause = "the couplings had settled"
            parameter = "epsilon"
        else:
            cause = f"max_iter={len(rounds)} was reached"
            parameter = "max_iter"
        diagnostics.warn_unconverged(
            "The difference between the errors on the missing and the observed entries never "
            f"crossed epsilon={self.epsilon:g} on the way down. It was "
            f"{_differences(rounds)[-1]:.2g} when {cause}. Raise {parameter}."
        )

    def _default_estimator(self) -> IsingEstimator:
        return MissingDataEM(MaximumLikelihood(alpha=_PAPERS_ALPHA))


def _differences(rounds: Rounds) -> Array:
    """Return D_mis - D_obs in each round so far."""
    differences: Array = np.subtract(rounds.history["d_mis"], rounds.history["d_obs"])
    return differences
