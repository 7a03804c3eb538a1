"""Pruning couplings."""

from typing import Any, ClassVar

import numpy as np
from scipy import stats
from sklearn.base import clone

from kiest.data.rasters.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.likelihood import SELECTED, read_support
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.base import MetaEstimator, inner_has
from kiest.models.gaps.chain import ConditionalSampler
from kiest.runtime.reporting import progress
from kiest.runtime.types import Array

_FIRST_SHARE, _REFINEMENT = 0.25, 4
_FALSE_COUPLINGS = 0.1


class Decimation(MetaEstimator):
    """Prune the weakest couplings and refit, up to the peak of the tilted likelihood.

    With a share x pruned, that is L(x) - (1 - x) L(0) - x L(1). Choose it for a sparse network
    whose links are clearly stronger than the noise: unlike lasso, it does not shrink them.

    On noise alone that peak still keeps a third of the couplings. So the tilt is at least so steep
    that a coupling must gain what chance would give one of them in every ten data sets.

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

    _state: ClassVar[tuple[str, ...]] = ("path_",)

    verbose: bool

    def __init__(self, estimator: Any = None, *, verbose: bool = False) -> None:
        store_parameters(self, locals())

    @property
    def support_(self) -> Array:
        return self.terms_.strength > 0

    @inner_has("conditional_sampler")
    def conditional_sampler(self) -> ConditionalSampler:
        """Return the pruned model's sampler, for ``MissingDataEM``."""
        return self.estimator_.conditional_sampler()

    def why_untestable(self) -> str:
        return SELECTED

    def _fit(self, trials: Trials) -> None:
        inner = self._inner()
        if "support" not in inner.get_params(deep=False):
            raise ValueError(
                f"Decimation needs an estimator with a support parameter, such as "
                f"MaximumLikelihood; {type(inner).__name__} has none."
            )
        path: dict[int, float] = {}
        allowed = read_support(inner.support, trials, inner.n_lags)
        spread = np.sqrt(1 - trials.mean() ** 2)  # A coupling's error is about 1 / (spread spread).

        def fit(support: Array | bool) -> tuple[IsingEstimator, float]:
            model = clone(inner).set_params(support=allowed & support).fit(trials)
            bar.update()
            return model, model.score(trials)

        def tilted(model: IsingEstimator, score: float) -> tuple[IsingEstimator, float]:
            size = int(np.count_nonzero(model.terms_.strength))
            path[size] = score - empty[1] - slope * size
            return model, path[size]

        with progress(None, "fit", self.verbose) as bar:
            full, empty = fit(True), fit(False)
            n_full = int(np.count_nonzero(full[0].terms_.strength)) or 1
            by_chance = stats.chi2.isf(_FALSE_COUPLINGS / n_full, inner.n_basis or inner.n_lags) / 2
            slope = max(
                (full[1] - empty[1]) / n_full, by_chance / full[0]._model().exposure(trials)
            )
            before = current = tilted(*full)
            best, share = max(current, tilted(*empty), key=lambda fitted: fitted[1]), _FIRST_SHARE
            while (strength := current[0].terms_.strength * np.outer(spread, spread)).any():
                weakest = np.sort(strength[strength > 0])
                n_pruned = int(share * len(weakest))
                if (pruned := tilted(*fit(strength > weakest[n_pruned])))[1] >= current[1]:
                    before, current = current, pruned
                    best = max(best, current, key=lambda fitted: fitted[1])
                elif n_pruned:  # The peak lies within the last two steps: go over them more finely.
                    current, share = before, share / _REFINEMENT
                else:
                    break
        self.estimator_, self.path_ = best[0], np.array(sorted(path.items()))

    def _default(self) -> IsingEstimator:
        return MaximumLikelihood()
