"""What the estimators that run rounds of stochastic EM have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any, ClassVar

import numpy as np
from sklearn.base import clone

from kiest.data.rasters.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.hyperparameters import either
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.base import MetaEstimator
from kiest.meta.rounds import Rounds, first_guess, require_rounds_memory
from kiest.models.hidden import with_hidden
from kiest.runtime.arguments import check_count
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import deferred_warnings, warn
from kiest.runtime.types import Array, Seed

IMPUTED = "imputed entries would count as evidence for the couplings that drew them"
_SETTLING_SWEEPS = 30


class StochasticEM(MetaEstimator):
    """A meta-estimator that fits completed data, and redraws what was not observed."""

    _state: ClassVar[tuple[str, ...]] = ("n_iter_", "history_", "alpha_")
    _checks: ClassVar = {"max_iter": either("auto", check_count)}

    max_iter: Any
    tol: float
    random_state: Seed
    n_jobs: int | None
    verbose: bool

    @contextmanager
    def _rounds(self, trials: Trials, **settings: Any) -> Iterator[Rounds]:
        """Set up the rounds with warm starts, and pass on each of their warnings once."""
        estimator = clone(self._inner()).set_params(**settings)
        if not hasattr(estimator, "conditional_sampler") or trials.dwell is not None:
            raise ValueError(
                f"{type(estimator).__name__} has no conditional sampler for these data, so "
                f"{type(self).__name__} cannot redraw entries under it. Use a plain estimator, on "
                "arrays."
            )
        given, rng = estimator.get_params(), make_generator(self.random_state)
        borrowed: dict[str, Any] = {name: True for name in given if name == "warm_start"}
        borrowed |= {name: self.n_jobs for name in _workers(given) if given[name] is None}
        if trials.missing is not None:
            borrowed |= {
                name: int(rng.integers(2**31))
                for name in given
                if name.endswith("random_state") and given[name] is None
            }
        with deferred_warnings() as held:
            yield Rounds(estimator.set_params(**borrowed), trials, rng, self._n_workers())
            held.pop("constant", None)  # A draw may be so; the data have had their own warning.
        estimator.set_params(**{name: given[name] for name in borrowed})

    def _check_shape(self, n_rows: int, n_spins: int) -> None:
        super()._check_shape(n_rows, n_spins)
        require_rounds_memory(n_rows, n_spins)

    def _keep_rounds(self, rounds: Rounds) -> None:
        self.estimator_, self.n_iter_ = rounds.estimator, len(rounds)
        self.history_ = {name: np.array(values) for name, values in rounds.history.items()}
        if rounds.learn_prior:
            self.alpha_ = rounds.estimator.alpha

    def filled(self, trials: Trials) -> Trials:
        """Return validated data with their gaps filled by one draw."""
        whole = with_hidden(trials, len(self.estimator_.mean_) - trials.n_spins)
        mean = np.r_[self.mean_, np.zeros(whole.n_spins - trials.n_spins)]
        return trials.completed(next(self._draws(whole, mean))[0][:, : trials.n_spins])

    def _draws(self, trials: Trials, mean: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield, for ever, new data completed under the fit, their gaps, and the chances there."""
        rng = make_generator(self.random_state)
        signs, missing = first_guess(trials, mean, rng, self.estimator_._lingers)
        chain = self.estimator_.conditional_sampler().chain(trials, signs, missing)
        for sweep in count(1):
            chances = chain.sweep(rng, self._n_workers()).chances if missing.any() else np.empty(0)
            if sweep >= _SETTLING_SWEEPS:
                yield signs, missing, chances

    def _n_workers(self) -> int | None:
        """Return the workers for the sweeps: these, or else those of the estimator."""
        return self.n_jobs or next(
            filter(None, _workers(self._inner().get_params()).values()), None
        )

    def _default(self) -> IsingEstimator:
        return MaximumLikelihood(alpha="auto")

    def _idle(self) -> dict[str, str]:
        if self.binarize is not None and self._checked_inner()._threshold() not in (
            None,
            self.binarize,
        ):
            warn("idle binarize", "The estimator's binarize has no effect, since EM has its own.")
        return {}

    def _threshold(self) -> float | None:
        inner = super()._threshold()
        return inner if self.binarize is None else self.binarize

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _workers(parameters: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in parameters.items() if name.endswith("n_jobs")}
