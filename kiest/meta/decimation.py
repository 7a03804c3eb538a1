"""Pruning couplings."""

from typing import Any

import numpy as np
from sklearn.base import clone

from kiest.data.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.parameters import store_parameters
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.base import MetaEstimator, inner_has
from kiest.runtime.reporting import progress
from kiest.runtime.types import Array
from kiest.samplers.gaps import ConditionalSampler

_FIRST_SHARE, _REFINEMENT = 0.25, 4


class Decimation(MetaEstimator):
    """Prune the weakest couplings and refit, up to the peak of the tilted likelihood.

    With a share x pruned, that is L(x) - (1 - x) L(0) - x L(1). Choose it for a sparse network
    whose links are clearly stronger than the noise: unlike lasso, it does not shrink them.

    Decelle & Zhang, Phys. Rev. E 91, 052136 (2015).

    Parameters
    ----------
    estimator : estimator with a ``support`` parameter, optional
        By default ``MaximumLikelihood()``.
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    support_ : boolean array of shape (n_spins, n_spins)
        The couplings that were kept.
    path_ : array of shape (n_fits, 2)
        The number of couplings and the tilted likelihood of each fit, in order of size.

    Examples
    --------
    >>> from kiest.datasets import make_kinetic_ising
    >>> chain = 0.5 * np.eye(6, k=-1)
    >>> spins, _, _ = make_kinetic_ising(3000, coef=chain, random_state=0)
    >>> bool((Decimation().fit(spins).support_ == (chain != 0)).all())
    True
    """

    verbose: bool

    def __init__(self, estimator: Any = None, *, verbose: bool = False) -> None:
        store_parameters(self, locals())

    @property
    def support_(self) -> Array:
        return _strength(self.estimator_) > 0

    @inner_has("conditional_sampler")
    def conditional_sampler(self) -> ConditionalSampler:
        """Return the pruned model's sampler, for ``MissingDataEM``."""
        return self.estimator_.conditional_sampler()

    def _fit(self, trials: Trials) -> None:
        inner = self._inner()
        if "support" not in inner.get_params(deep=False):
            raise ValueError(
                f"Decimation needs an estimator with a support parameter, such as "
                f"MaximumLikelihood; {type(inner).__name__} has none."
            )
        path: dict[int, float] = {}

        def fit(support: Array | bool) -> tuple[IsingEstimator, float]:
            allowed = (
                np.ones((trials.n_spins,) * 2, bool) if inner.support is None else inner.support
            )
            model = clone(inner).set_params(support=np.logical_and(allowed, support)).fit(trials)
            bar.update()
            return model, model.score(trials)

        def tilted(model: IsingEstimator, score: float) -> float:
            size = int(np.count_nonzero(_strength(model)))
            path[size] = score - empty_score - (full_score - empty_score) * size / max(n_full, 1)
            return path[size]

        with progress(None, "fit", self.verbose) as bar:
            (full, full_score), (_, empty_score) = fit(True), fit(False)
            n_full = int(np.count_nonzero(_strength(full)))
            before = best = full, tilted(full, full_score)
            current, share = best, _FIRST_SHARE
            while (strength := _strength(current[0])).any():
                weakest = np.sort(strength[strength > 0])
                n_pruned = int(share * len(weakest))
                model, score = fit(strength > weakest[n_pruned])
                if (value := tilted(model, score)) >= current[1]:
                    before, current = current, (model, value)
                    best = max(best, current, key=lambda fitted: fitted[1])
                elif n_pruned:  # The peak lies within the last two steps: go over them more finely.
                    current, share = before, share / _REFINEMENT
                else:
                    break
        self.estimator_, self.path_ = best[0], np.array(sorted(path.items()))

    def _default(self) -> IsingEstimator:
        return MaximumLikelihood()


def _strength(model: Any) -> Array:
    """Return the size of each pair's largest coupling over the lags."""
    return np.abs(getattr(model, "lag_coef_", model.coef_[None])).max(axis=0)
