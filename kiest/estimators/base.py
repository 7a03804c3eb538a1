"""What all estimators share: the way in for data, scoring, sampling and the test of edges."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from kiest.data.feature_names import check_features
from kiest.data.rasters.coding import Levels, coded, levels_around
from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.events import holds_events
from kiest.data.rasters.plausibility import warn_if_shuffled
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.validation import ShapeCheck, read_trials
from kiest.estimators import diagnostics
from kiest.estimators.attributes import FirstLag, TermAttribute
from kiest.estimators.edges import Edges
from kiest.estimators.hyperparameters import Check, check_parameters, warn_idle
from kiest.estimators.migrations import STATE_VERSION, migrated
from kiest.estimators.simulation import read_given
from kiest.models.gaps.chain import ConditionalSampler
from kiest.models.kinetic import KineticModel
from kiest.models.refutation import STEPS_BACK, leftover_memory
from kiest.models.tally import Tally
from kiest.models.terms import Terms
from kiest.runtime.arguments import check_count
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import deferred_warnings, warn
from kiest.runtime.state import Stateful
from kiest.runtime.types import Array, Seed

_NOT_METADATA = {"spins": UNUSED, "update_times": UNUSED}


class IsingEstimator(Stateful, BaseEstimator, ABC):
    """The base of every estimator. A subclass writes ``_fit`` and ``_model``."""

    __metadata_request__fit: ClassVar = _NOT_METADATA
    __metadata_request__score: ClassVar = _NOT_METADATA

    _delay: ClassVar[int] = 1  # The steps from a row of covariates to the row that it acts on.
    _lingers: ClassVar[bool] = False  # Whether a spin keeps its state until it is updated.
    _checks: ClassVar[dict[str, Check]] = {}
    _state: ClassVar[tuple[str, ...]] = (
        "terms_",
        "mean_",
        "levels_",
        "digest_",
        "weighted_",
        "covariate_columns_",
    )

    binarize: float | None
    terms_: Terms
    mean_: Array
    levels_: Levels | None
    digest_: int | None
    weighted_: bool
    covariate_columns_: Array
    coef_: Any = FirstLag()
    intercept_: Any = TermAttribute("intercept")

    def fit(
        self, spins: Any, update_times: Any = None, sample_weight: Any = None, *, y: Any = None
    ) -> Self:
        """Infer the couplings and fields.

        Parameters
        ----------
        spins : array, sparse matrix, DataFrame, labelled array, or a list of them
            One recording (n_steps, n_spins), or trials. Asynchronous estimators also take
            ``FlipEvents``.
        update_times : boolean array shaped like ``spins``, optional
            ``[t, i]`` says that spin i was redrawn between rows t and t + 1. A vector that adds
            up to the number of rows gives the lengths of trials instead.
        sample_weight : array, optional
            A weight for each step of a recording, or for each trial. A weight of 2 counts as the
            same data twice. That of step t belongs to the transition from t to t + 1.
        y
            scikit-learn's name for ``update_times``.
        """
        with self._fitting(
            spins, y if update_times is None else update_times, sample_weight
        ) as trials:
            self._fit(trials)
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
        return self.tally(spins, y if update_times is None else update_times, sample_weight).mean()

    def score_units(self, spins: Any, update_times: Any = None, sample_weight: Any = None) -> Array:
        """Return ``score`` for each unit: how well the model predicts that one."""
        return self.tally(spins, update_times, sample_weight).means()

    def tally(self, spins: Any, update_times: Any = None, sample_weight: Any = None) -> Tally:
        """Return the sums for each unit from which the scores and gains are made."""
        trials = self._read_more(spins, update_times)
        return self._model().tally(trials.weighted(sample_weight))

    def sample(
        self,
        n_steps: int,
        random_state: Seed = None,
        *,
        initial: Any = None,
        covariates: Any = None,
    ) -> Array:
        """Simulate the fitted model, and return spins of shape (n_steps, n_spins).

        They are ±1, or in the coding of the training data where ``binarize`` would misread ±1.

        Parameters
        ----------
        initial : one state, or rows like those of ``fit``, optional
            The simulation gives the steps that follow these. By default it starts after a burn-in.
        covariates : array or DataFrame of shape (n_steps, n_covariates)
            For a model that has any. As in ``fit``, row t stands beside step t and acts on the
            next. The first step takes those of the last initial row, if that has them.
        """
        check_is_fitted(self)
        check_count("n_steps", n_steps)
        given = read_given(self, n_steps, initial, covariates)
        signs = self._model().sample(n_steps, make_generator(random_state), given=given)
        signed = levels_around(self._threshold()) == (-1, 1)
        return signs if signed else coded(signs > 0, self._levels())

    def why_untestable(self) -> str | None:
        """Return the reason that this model's couplings have no valid test, if there is one."""
        return "it does not maximise a likelihood of these data"

    def assess_edges(
        self,
        spins: Any,
        update_times: Any = None,
        *,
        self_couplings: bool = False,
        pool_lags: bool = False,
        sample_weight: Any = None,
    ) -> Edges:
        """Test the couplings, for ``edge_table``. On other data than its own, a copy is fitted."""
        if reason := self.why_untestable():
            raise ValueError(
                f"{type(self).__name__} has no valid test, because {reason}. Fit "
                "MaximumLikelihood, AsyncSHO or PseudoLikelihood, with l1_ratio=0; for gaps, "
                "inside MissingDataEM(posterior=True). Or use bootstrap_edges."
            )
        with deferred_warnings():
            fitted, data = self, self._read_more(spins, update_times).weighted(sample_weight)
            if self.weighted_ and sample_weight is None:
                message = "The model was fitted with sample_weight, but is tested with none."
                warn("weights", f"{message} Pass the same weights to edge_table.")
            if data.digest() != self.digest_:
                self._vet(data, True)
                (fitted := copy(self))._fit(data)
            edges = (fitted._pooled_edges if pool_lags else fitted._edges)(data, self_couplings)
            return replace(edges, refutation=fitted._refutation(data))

    def unit_labels(self, features: Any) -> Array | None:
        """Return the labels of the units among those of all the columns."""
        if features is None:
            return None
        return np.delete(np.asarray(features, object), self.covariate_columns_)

    @abstractmethod
    def _fit(self, trials: Trials) -> None:
        """Set ``terms_`` (or ``coef_`` and ``intercept_``), and the estimator's own attributes."""

    @abstractmethod
    def _model(self) -> Any:
        """Return the model that the fitted attributes describe."""

    def _edges(self, trials: Trials, self_couplings: bool) -> Edges:
        """Test the couplings on the training data, if ``why_untestable`` allows it."""
        raise NotImplementedError

    def _pooled_edges(self, trials: Trials, self_couplings: bool) -> Edges:
        """Test each pair once. Only a model with lags does that differently."""
        return self._edges(trials, self_couplings)

    def _refutation(self, trials: Trials, allowed: float = 1.0) -> str | None:
        """Return why the training data refute the model, if this family can tell and they do."""
        return None

    def _idle(self) -> dict[str, str]:
        """Return the parameters that the other settings leave with no effect, and why."""
        return {}

    def _check_shape(self, n_rows: int, n_spins: int) -> None:
        """Refuse a fit that cannot be held in memory, before any time goes on reading the data."""

    def _admit(self, trials: Trials) -> None:
        """Refuse data that this family has no model for."""
        diagnostics.require_synchronous(trials, type(self).__name__)

    def _vet(self, trials: Trials, binarized: bool) -> None:
        """Refuse training data that hold no information, and warn of what looks like a mistake."""
        diagnostics.check_data(trials, binarized)
        if self._needs_order() and not trials.checked:
            warn_if_shuffled(trials)

    def _needs_order(self) -> bool:
        """Whether shuffled rows would spoil the fit."""
        return False

    def _covariates(self) -> Any:
        """Return the user's choice of the columns that are not units."""
        return None

    def _threshold(self) -> float | None:
        return self.binarize

    def _levels(self, trials: Trials | None = None) -> Levels:
        """Return the coding of some data, or where they do not show one, of the training data."""
        return (trials and trials.levels) or self.levels_ or levels_around(self._threshold())

    def _check_settings(self) -> None:
        check_parameters(self, self._checks)
        warn_idle(self, self._idle())

    @contextmanager
    def _fitting(self, spins: Any, update_times: Any, sample_weight: Any) -> Iterator[Trials]:
        """Yield the training data, and leave the estimator fitted whole or as it was."""
        with self._whole_or_nothing(), deferred_warnings():
            self._check_settings()
            trials = self._read(spins, update_times, self._covariates(), self._check_shape)
            trials = trials.weighted(sample_weight)
            # A window or a fold inside a meta-estimator may be constant with no mistake made.
            self._vet(trials, self._threshold() is not None or trials is spins)
            self._forget(*self._kept())
            try:
                yield self._vetted(trials)
            except MemoryError as error:
                raise ValueError(
                    f"The fit ran out of memory ({error}). Use fewer units, lags or workers."
                ) from None
            self._describe(trials)

    def _vetted(self, trials: Trials) -> Trials:
        return trials if trials.checked else replace(trials, checked=True)

    def _kept(self) -> tuple[str, ...]:
        """Return the attributes of one fit that the next may start from."""
        return ()

    def _read(
        self,
        spins: Any,
        update_times: Any = None,
        covariates: Any = None,
        check_shape: ShapeCheck | None = None,
    ) -> Trials:
        gaps, threshold = self.__sklearn_tags__().input_tags.allow_nan, self._threshold()
        trials = read_trials(
            spins,
            update_times,
            binarize=threshold,
            allow_missing=gaps,
            covariates=covariates,
            check_shape=check_shape,
        )
        self._admit(trials)
        return trials

    def _read_more(self, spins: Any, update_times: Any = None) -> Trials:
        """Read data for a fitted estimator, which must have the same columns."""
        check_is_fitted(self)
        chosen = self.covariate_columns_ if len(self.covariate_columns_) else None
        if isinstance(spins, Trials) or holds_events(spins):
            trials = self._read(spins, update_times, chosen)
            check_features(self, *trials.features, reset=False)
            return trials
        # Names come first: a DataFrame that was given the wrong columns may be all NaN.
        check_features(self, *(recordings := self._columns_of(spins)).features, reset=False)
        return self._read(recordings, update_times)

    def _columns_of(self, spins: Any) -> RasterInput:
        """Open data, and set the covariates of the fit apart, by name if both have names."""
        recordings, chosen = RasterInput.of(spins), self.covariate_columns_
        if len(chosen) and hasattr(self, "feature_names_in_") and recordings.names is not None:
            return recordings.split_columns(self.feature_names_in_[chosen])
        if len(chosen) and recordings.n_units == self.n_features_in_ - len(chosen):
            raise ValueError(
                f"The model was fitted with covariates in the columns {chosen.tolist()}, but these "
                f"data have only as many columns as it has units, {recordings.n_units}."
            )
        return recordings.split_columns(chosen if len(chosen) else None)

    def _describe(self, trials: Trials) -> None:
        """Keep what every estimator knows of its training data."""
        self.mean_, self.levels_, self.digest_ = trials.mean(), trials.levels, trials.digest()
        self.weighted_, inputs = trials.weights is not None, trials.covariates
        self.covariate_columns_ = np.empty(0, int) if inputs is None else inputs.indices
        check_features(self, *trials.features, reset=True)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_state_version": STATE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_state_version", 1)
        super().__setstate__(migrated(type(self).__name__, state, version))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.three_d_array = True
        return tags


class KineticEstimator(IsingEstimator):
    """An estimator whose model predicts the next step."""

    @property
    def classes_(self) -> Array:
        """The columns of ``predict_proba``, as a multilabel classifier has them."""
        return np.arange(len(self.coef_))

    def predict_proba(self, spins: Any) -> Any:
        """Return each spin's chance of being active one step after each row of ``spins``."""
        trials = self._read_more(spins)
        return trials.shaped_like_input(self._model().next_step_proba(trials))

    def predict(self, spins: Any) -> Any:
        """Return each spin's likelier state one step after each row, in the coding of ``spins``."""
        trials = self._read_more(spins)
        return trials.shaped_like_input(
            coded(self._model().next_step_proba(trials) > 0.5, self._levels(trials))
        )

    def _needs_order(self) -> bool:
        return True

    def _model(self) -> Any:
        return KineticModel(self.terms_, self.mean_)


class SynchronousEstimator(KineticEstimator):
    """An estimator for spins that are all redrawn at every step."""

    def conditional_sampler(self) -> ConditionalSampler:
        """Return what ``MissingDataEM`` needs to redraw missing entries under the fitted model."""
        return self._model()

    def _refutation(self, trials: Trials, allowed: float = 1.0) -> str | None:
        if (excess := leftover_memory(self._model(), trials)) is None or excess < allowed:
            return None
        return (
            f"The data refute this model: its residuals still depend on the spins {STEPS_BACK} "
            f"steps further back (mean z² of {excess:.3g}, where it allows 1). Shared input or "
            "longer effects do that, and then far more edges are false than the rate asked for. "
            "For spike times, use SynapticIsing or `kiest synapses`; for a repeated stimulus, "
            "NonstationaryMaximumLikelihood; otherwise more lags."
        )
