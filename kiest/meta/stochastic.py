"""What the estimators that run rounds of stochastic EM have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from typing import ClassVar

import numpy as np
from sklearn.utils import Tags

from kiest.data.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.estimators.hyperparameters import Auto, either
from kiest.estimators.readers.rasters import RasterReader
from kiest.estimators.synchronous.maximum_likelihood import MaximumLikelihood
from kiest.meta.base import MetaEstimator
from kiest.meta.rounds import Draw, Rounds, first_guess, require_rounds_memory
from kiest.models.hidden import with_hidden
from kiest.runtime.arguments import check_count
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import deferred_warnings, warn
from kiest.runtime.types import Array, Seed

IMPUTED = "imputed entries would count as evidence for the couplings that drew them"

_BURN_IN_SWEEPS = 30  # The gaps of new data are swept so often, to forget their first guess.


class StochasticEM(MetaEstimator):
    """A meta-estimator that fits completed data, and redraws what was not observed."""

    _state: ClassVar[tuple[str, ...]] = ("n_iter_", "history_", "alpha_")
    _checks: ClassVar = {"max_iter": either("auto", check_count)}

    max_iter: int | Auto
    tol: float
    random_state: Seed
    n_jobs: int | None
    binarize: float | None
    verbose: bool

    def _check_parameters(self) -> None:
        super()._check_parameters()
        inner_binarize = self._inner()._make_reader().rasters.binarize
        if self.binarize is not None and inner_binarize not in (None, self.binarize):
            warn(
                "ignored binarize", "The estimator's binarize has no effect, since EM has its own."
            )

    def _make_reader(self) -> RasterReader:
        reader = super()._make_reader()
        return reader if self.binarize is None else replace(reader, binarize=self.binarize)

    def _filled(self, trials: Trials) -> Trials:
        """Return validated data with their gaps filled by one draw."""
        n_hidden = len(self.estimator_.mean_) - trials.n_spins
        mean = np.r_[self.mean_, np.zeros(n_hidden)]
        draw = next(self._draws(with_hidden(trials, n_hidden), mean))
        return trials.completed(draw.signs[:, : trials.n_spins])

    @contextmanager
    def _rounds(self, estimator: IsingEstimator, trials: Trials) -> Iterator[Rounds]:
        """Set up rounds on a copy of the inner estimator, and give each of their warnings once."""
        if not hasattr(estimator, "_conditional_sampler") or trials.dwell is not None:
            raise ValueError(
                f"{type(estimator).__name__} cannot fill in the missing entries of these data, "
                f"as {type(self).__name__} needs it to. Wrap an estimator such as "
                "MaximumLikelihood, and give it a raster."
            )
        rng = make_generator(self.random_state)
        given = estimator.get_params()
        # During the rounds it starts warm, and takes workers and seeds from here if it has none.
        temporary: dict[str, object] = {}
        for name, value in given.items():
            if name == "warm_start":
                temporary[name] = True
            elif name.endswith("n_jobs") and value is None:
                temporary[name] = self.n_jobs
            elif name.endswith("random_state") and value is None and trials.missing is not None:
                temporary[name] = int(rng.integers(2**31))
        with deferred_warnings() as warnings:
            yield Rounds(estimator.set_params(**temporary), trials, rng, self._n_sweep_workers())
            # A draw may be constant by chance, and the data have had their own warning.
            warnings.pop("constant", None)
        estimator.set_params(**{name: given[name] for name in temporary})

    def _store_rounds(self, rounds: Rounds) -> None:
        self.estimator_ = rounds.estimator
        self.n_iter_ = len(rounds)
        self.history_ = {name: np.array(values) for name, values in rounds.history.items()}
        if rounds.learns_prior:
            self.alpha_ = rounds.estimator.alpha

    def _draws(self, trials: Trials, mean: Array) -> Iterator[Draw]:
        """Yield one completion of new data after another, under the fitted model."""
        rng = make_generator(self.random_state)
        signs, missing = first_guess(self.estimator_, trials, mean, rng)
        chain = self.estimator_._conditional_sampler().chain(trials, signs, missing)
        gap_proba = np.empty(0)
        for n_sweeps in count(1):
            if missing.any():
                gap_proba, _, _ = chain.sweep(rng, self._n_sweep_workers())
            if n_sweeps >= _BURN_IN_SWEEPS:
                yield Draw(signs, missing, gap_proba)

    def _n_sweep_workers(self) -> int | None:
        """Return ``n_jobs``, or if that is not set, the first that the inner estimator has."""
        parameters = self._inner().get_params()
        inner = [value for name, value in parameters.items() if name.endswith("n_jobs")]
        return next((n_jobs for n_jobs in [self.n_jobs, *inner] if n_jobs), None)

    def _check_shape(self, n_rows: int, n_spins: int) -> None:
        super()._check_shape(n_rows, n_spins)
        require_rounds_memory(n_rows, n_spins)

    def _default_estimator(self) -> IsingEstimator:
        return MaximumLikelihood(alpha="auto")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
