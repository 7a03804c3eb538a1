"""What all estimators share: the way in for data, scoring and sampling."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from kiest.data.door import read_trials
from kiest.data.trials import Trials
from kiest.estimators import diagnostics
from kiest.estimators.parameters import Check, check_parameters
from kiest.preprocessing.features import check_features
from kiest.runtime.checks import check_count
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import held_warnings
from kiest.runtime.types import Array, Seed
from kiest.samplers.gaps import ConditionalSampler
from kiest.samplers.kinetic import KineticModel

# The fitted attributes that define a model, where an estimator has them.
MODEL_ARRAYS = ("coef_", "intercept_", "lag_coef_", "quadratic_coef_")
_NOT_METADATA = {"spins": UNUSED, "update_times": UNUSED}


class IsingEstimator(BaseEstimator, ABC):
    """The base of every estimator. A subclass writes ``_fit`` and ``_model``."""

    __metadata_request__fit: ClassVar = _NOT_METADATA
    __metadata_request__score: ClassVar = _NOT_METADATA

    _checks: ClassVar[dict[str, Check]] = {}

    binarize: float | None
    coef_: Array
    intercept_: Array
    mean_: Array

    def fit(self, spins: Any, update_times: Any = None) -> Self:
        """Infer the couplings and fields.

        Parameters
        ----------
        spins : array, sparse matrix, DataFrame, or a list of them
            One recording (n_steps, n_spins), or trials. Asynchronous estimators also take
            ``FlipEvents``.
        update_times : boolean array shaped like ``spins``, optional
            ``[t, i]`` says that spin i was redrawn between rows t and t + 1.
        """
        check_parameters(self, self._checks)
        trials = self._read(spins, update_times)
        with held_warnings():
            # A window or a fold inside a meta-estimator may be constant with no mistake made.
            diagnostics.check_data(trials, self._threshold() is not None or trials is spins)
            self._fit(trials)
        self._describe(trials)
        return self

    def score(
        self, spins: Any, update_times: Any = None, sample_weight: Any = None, *, y: Any = None
    ) -> float:
        """Return the mean log-likelihood in nats per spin and transition; higher is better.

        With ``update_times`` it is per update, and on ``FlipEvents`` per spin and unit time.
        Equilibrium estimators give the log pseudo-likelihood. ``sample_weight`` has one weight for
        each step of a recording, or for each trial. ``y`` is scikit-learn's name for
        ``update_times``.
        """
        trials = self._read_more(spins, y if update_times is None else update_times)
        return float(self._model().score(trials, trials.row_weights(sample_weight)))

    def sample(self, n_steps: int, random_state: Seed = None) -> Array:
        """Simulate the fitted model, and return ±1 spins of shape (n_steps, n_spins)."""
        check_is_fitted(self)
        check_count("n_steps", n_steps)
        return self._model().sample(n_steps, make_generator(random_state))

    @abstractmethod
    def _fit(self, trials: Trials) -> None:
        """Set ``coef_``, ``intercept_`` and the estimator's own attributes."""

    @abstractmethod
    def _model(self) -> Any:
        """Return the model that the fitted attributes describe."""

    def _admit(self, trials: Trials) -> None:
        """Refuse data that this family has no model for."""
        diagnostics.require_synchronous(trials, type(self).__name__)

    def _threshold(self) -> float | None:
        return self.binarize

    def _read(self, spins: Any, update_times: Any = None) -> Trials:
        gaps = self.__sklearn_tags__().input_tags.allow_nan
        trials = read_trials(spins, update_times, binarize=self._threshold(), allow_missing=gaps)
        self._admit(trials)
        return trials

    def _read_more(self, spins: Any, update_times: Any = None) -> Trials:
        """Read data for a fitted estimator, which must have the same units."""
        check_is_fitted(self)
        # Names come first: a DataFrame that was given the wrong columns may be all NaN.
        if hasattr(spins, "columns"):
            check_features(self, np.asarray(spins.columns, object), spins.shape[1], reset=False)
            return self._read(spins, update_times)
        trials = self._read(spins, update_times)
        check_features(self, trials.names, trials.n_spins, reset=False)
        return trials

    def _describe(self, trials: Trials) -> None:
        """Keep what every estimator knows of its training data."""
        self.mean_ = trials.mean()
        check_features(self, trials.names, trials.n_spins, reset=True)

    def _store(self, parameters: Array) -> None:
        """Keep rows of couplings that each end with an intercept."""
        self.coef_, self.intercept_ = parameters[:, :-1].copy(), parameters[:, -1].copy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.three_d_array = True
        return tags


class KineticEstimator(IsingEstimator):
    """An estimator whose model predicts the next step."""

    def predict_proba(self, spins: Any) -> Any:
        """Return each spin's chance of being active one step after each row of ``spins``."""
        trials = self._read_more(spins)
        return trials.shaped(self._model().chances(trials))

    def predict(self, spins: Any) -> Any:
        """Return each spin's likelier state one step after each row, in the coding of ``spins``."""
        trials = self._read_more(spins)
        return trials.shaped(trials.coded(self._model().chances(trials) > 0.5))

    def _model(self) -> Any:
        couplings = np.asarray(self.coef_, float)[None]
        if hasattr(self, "lag_coef_"):
            couplings = np.concatenate([couplings, self.lag_coef_[1:]])
        quadratic = getattr(self, "quadratic_coef_", np.empty((0, 0, 0)))
        return KineticModel(couplings, np.asarray(self.intercept_, float), self.mean_, quadratic)


class SynchronousEstimator(KineticEstimator):
    """An estimator for spins that are all redrawn at every step."""

    def conditional_sampler(self) -> ConditionalSampler:
        """Return what ``MissingDataEM`` needs to redraw missing entries under the fitted model."""
        return self._model()
