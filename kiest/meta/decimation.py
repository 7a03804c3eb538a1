"""Pruning couplings."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import stats
from sklearn.utils.metaestimators import available_if

from kiest.data.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.hyperparameters import store_parameters
from kiest.estimators.likelihood import SELECTED, read_support, with_one_penalty
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.base import MetaEstimator, inner_has
from kiest.models.gaps.chain import ConditionalSampler
from kiest.models.protocols import ModelWithExposure
from kiest.runtime.progress import progress
from kiest.runtime.types import Array

# The search prunes this share of the couplings in a step. Each time it passes the peak, it goes
# back and takes steps that are so many times smaller.
_FIRST_SHARE = 0.25
_REFINEMENT = 4
_FALSE_COUPLINGS = 0.1  # The number of couplings that noise alone is allowed to keep, on average.


class _Candidate(NamedTuple):
    """A fit with some couplings pruned, and its mean log-likelihood."""

    estimator: IsingEstimator
    score: float

    @property
    def n_couplings(self) -> int:
        return int(np.count_nonzero(self.estimator.terms_.strength))

    def tilted_score(self, slope: float) -> float:
        return self.score - slope * self.n_couplings


class Decimation(MetaEstimator):
    """Prune the weakest couplings and refit, up to the peak of the tilted likelihood.

    With a share x pruned, that is L(x) - (1 - x) L(0) - x L(1). Choose it for a sparse network
    whose links are clearly stronger than the noise: unlike lasso, it does not shrink them.

    On noise alone that peak still keeps a third of the couplings. So the tilt has a least slope: a
    coupling must gain more than chance would give to any of them in nine data sets out of ten.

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

    def __init__(self, estimator: IsingEstimator | None = None, *, verbose: bool = False) -> None:
        store_parameters(self, locals())

    @property
    def support_(self) -> Array:
        return np.asarray(self.terms_.strength > 0)

    @available_if(inner_has("_conditional_sampler"))
    def _conditional_sampler(self) -> ConditionalSampler:
        """Return the pruned model's sampler, for ``MissingDataEM``."""
        sampler: ConditionalSampler = self.estimator_._conditional_sampler()
        return sampler

    def why_untestable(self) -> str:
        return SELECTED

    def _fit(self, trials: Trials) -> None:
        inner = self._inner()
        if "support" not in inner.get_params(deep=False):
            raise ValueError(
                f"Decimation needs an estimator with a support parameter, such as "
                f"MaximumLikelihood; {type(inner).__name__} has none."
            )
        allowed = read_support(inner.support, trials, inner.n_lags)
        with progress(None, "fit", self.verbose) as advance:

            def fit(support: Array | bool) -> _Candidate:
                estimator = (
                    with_one_penalty(inner).set_params(support=allowed & support).fit(trials)
                )
                advance()
                return _Candidate(estimator, estimator.score(trials))

            full = fit(True)
            empty = fit(False)
            slope = _tilt(full, empty, trials)
            candidates = _climb(fit, full, slope, trials.mean())
            best = full
            path = {}
            for candidate in chain([full, empty], candidates):
                path[candidate.n_couplings] = candidate.tilted_score(slope) - empty.score
                if candidate.tilted_score(slope) > best.tilted_score(slope):
                    best = candidate
        self.estimator_ = best.estimator
        self.path_ = np.array(sorted(path.items()))

    def _default_estimator(self) -> IsingEstimator:
        return MaximumLikelihood()


def _tilt(full: _Candidate, empty: _Candidate, trials: Trials) -> float:
    """Return the score that each coupling has to gain: the mean gain, or more than chance gives."""
    estimator = full.estimator
    n_couplings = max(full.n_couplings, 1)
    mean_gain = (full.score - empty.score) / n_couplings
    # Twice the log-likelihood that an absent coupling gains is χ², with a degree for each weight.
    n_weights = estimator.n_basis or estimator.n_lags
    by_chance = stats.chi2.isf(_FALSE_COUPLINGS / n_couplings, n_weights) / 2
    model = estimator._make_model()
    assert isinstance(model, ModelWithExposure)
    return float(max(mean_gain, by_chance / model.exposure(trials)))


def _climb(
    fit: Callable[[Array], _Candidate], full: _Candidate, slope: float, mean: Array
) -> Iterator[_Candidate]:
    """Yield ever sparser fits, until pruning one more coupling lowers the tilted score."""
    # A coupling's standard error is about 1 / (spread_i spread_j), so this ranks by z scores.
    spread = np.sqrt(1 - mean**2)
    previous = current = full
    share = _FIRST_SHARE
    while True:
        strength = current.estimator.terms_.strength * np.outer(spread, spread)
        if not strength.any():
            return
        weakest_first = np.sort(strength[strength > 0])
        last_pruned = int(share * len(weakest_first))
        pruned = fit(strength > weakest_first[last_pruned])
        yield pruned
        if pruned.tilted_score(slope) >= current.tilted_score(slope):
            previous = current
            current = pruned
        elif last_pruned:
            # The peak lies within the last two steps, so go over them again more finely.
            current = previous
            share /= _REFINEMENT
        else:
            return
