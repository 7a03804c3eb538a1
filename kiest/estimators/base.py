"""What all estimators share: fitting, scoring, sampling and the test of edges."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Generic, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from kiest.data.bits import Bits
from kiest.data.series import Series
from kiest.data.trials import Trials
from kiest.estimators.attributes import FirstLagAttribute, TermAttribute
from kiest.estimators.confounding.couplings import allow_for_confounders
from kiest.estimators.confounding.widening import Widened, Widening
from kiest.estimators.discoveries import with_q_values
from kiest.estimators.edges import EdgeQuery, Edges
from kiest.estimators.findings import as_html, describe_couplings
from kiest.estimators.hyperparameters import Check, check_values, warn_of_ignored
from kiest.estimators.migrations import STATE_VERSION, migrated
from kiest.estimators.readers.protocols import Data, Reader
from kiest.estimators.readers.rasters import Dynamics, RasterReader, describe_copies
from kiest.estimators.simulation import read_simulation_input
from kiest.models.gaps.chain import ConditionalSampler
from kiest.models.kinetic import KineticModel
from kiest.models.protocols import Model, NextStepModel
from kiest.models.refutation import NOT_CHECKED, ModelCheck, check_memory, how_trials_differ
from kiest.models.tally import Tally
from kiest.models.terms import Terms
from kiest.preprocessing.feature_names import check_features
from kiest.runtime.arguments import check_count
from kiest.runtime.progress import one_bar
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.state import Stateful
from kiest.runtime.types import Array, Seed
from kiest.validation.coding import Levels, coded, levels_around
from kiest.validation.containers.notes import notes_of

NOT_A_LIKELIHOOD = "it does not maximise a likelihood of these data"

# With routing switched on, update times that are passed by keyword reach both fits and scores.
_REQUESTS = {"spins": UNUSED, "update_times": True}


def _predicts(estimator: "IsingEstimator") -> bool:
    if not estimator._has_next_step():
        raise AttributeError(f"{type(estimator).__name__} has no next step to predict.")
    return True


def _refuse_filled_gaps(spins: object) -> None:
    if notes_of(spins).get("gaps_were_filled"):
        raise ValueError(
            "MissingDataEM filled the gaps of these data, and any model predicts such entries too "
            "well. Score or test MissingDataEM itself, on the data with their gaps."
        )


class IsingEstimator(Stateful, BaseEstimator, Generic[Data], metaclass=ABCMeta):
    """The base of every estimator, which is generic in the kind of data that it fits.

    A subclass must write three hooks. The base of its family writes the first two for it.

    ``_make_reader``
        Say how input is read, as rasters or as spike times.
    ``_make_model``
        Return the model that the fitted attributes describe.
    ``_fit``
        Set the fitted attributes from validated data.

    It may write eight more.

    ``_check_parameters``
        Refuse parameters that contradict one another.
    ``_ignored_parameters``
        Name the parameters that other settings leave with no effect.
    ``_check_shape``
        Refuse a raster whose fit would not fit in memory.
    ``why_untestable``, ``_test_edges``
        Say why the couplings have no valid test, or else test them. ``_how_to_test`` is the advice
        that follows that reason.
    ``_allow_for_confounders``, ``_check_model``
        Revise those tests for what the model leaves out, or else say whether the data refute it.
    ``_why_not_resampled``
        Say why fits to resampled data would not give its couplings' errors.

    It also lists its further fitted attributes in ``_state``, and in ``_checks`` the checks of any
    parameters that ``hyperparameters`` does not know.
    """

    __metadata_request__fit: ClassVar = _REQUESTS
    __metadata_request__score: ClassVar = _REQUESTS

    _checks: ClassVar[dict[str, Check]] = {}
    _how_to_test: ClassVar[str] = (
        "For a test, fit an estimator of the likelihood, such as MaximumLikelihood with "
        "l1_ratio=0. If there are gaps, wrap it in MissingDataEM(posterior=True). For intervals "
        "without a test, use bootstrap_edges."
    )
    _state: ClassVar[tuple[str, ...]] = (
        "terms_",
        "mean_",
        "levels_",
        "digest_",
        "weighted_",
        "covariate_columns_",
    )

    terms_: Terms
    mean_: Array
    levels_: Levels | None
    digest_: int | None
    weighted_: bool
    covariate_columns_: Array
    coef_ = FirstLagAttribute()
    intercept_ = TermAttribute("intercept")

    def fit(
        self,
        spins: Any,
        update_times: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        y: Any = None,
    ) -> Self:
        """Infer the couplings and fields.

        Parameters
        ----------
        spins : array, sparse matrix, DataFrame, labelled array, or a list of them
            One recording (n_steps, n_spins), or trials. Asynchronous estimators also take
            ``FlipEvents``, and ``SynapticIsing`` takes spike times.
        update_times : boolean array shaped like ``spins``, optional
            ``[t, i]`` says that spin i was redrawn between rows t and t + 1. A vector that adds
            up to the number of rows gives the lengths of trials instead.
        sample_weight : array, optional
            A weight for each step of a recording, or for each trial. A weight of 2 counts as the
            same data twice. The weight of step t belongs to the transition from t to t + 1.
        y
            scikit-learn's name for ``update_times``.
        """
        update_times = y if update_times is None else update_times
        with self._fitting(spins, update_times, sample_weight) as data:
            self._fit(data)
        return self

    def score(
        self,
        spins: Any,
        update_times: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        y: Any = None,
    ) -> float:
        """Return the mean log-likelihood in nats per spin and transition; higher is better.

        With ``update_times`` it is per update, and on ``FlipEvents`` per spin and unit time.
        Equilibrium estimators give the log pseudo-likelihood. ``sample_weight`` has one weight for
        each step of a recording, or for each trial. ``y`` is scikit-learn's name for
        ``update_times``.
        """
        update_times = y if update_times is None else update_times
        return self._tally(spins, update_times, sample_weight).mean()

    def score_units(
        self, spins: Any, update_times: Any = None, sample_weight: ArrayLike | None = None
    ) -> Array:
        """Return ``score`` for each unit, which says how well the model predicts that unit."""
        return self._tally(spins, update_times, sample_weight).means()

    @property
    def classes_(self) -> Array:
        """The columns of ``predict_proba``, as a multilabel classifier has them."""
        _predicts(self)
        return np.arange(len(self.coef_))

    @available_if(_predicts)
    def predict_proba(self, spins: Any) -> Array | list[Array]:
        """Return each spin's probability of being active one step after each row of ``spins``."""
        data = self._read(spins)
        return data.shaped_like_input(self._next_step_model().next_step_proba(data))

    @available_if(_predicts)
    def predict(self, spins: Any) -> Array | list[Array]:
        """Return each spin's likelier state one step after each row, in the coding of ``spins``."""
        data = self._read(spins)
        is_active = self._next_step_model().next_step_proba(data) > 0.5
        return data.shaped_like_input(coded(is_active, data.levels or self._training_levels()))

    def sample(
        self,
        n_steps: int,
        random_state: Seed = None,
        *,
        initial: Any = None,
        covariates: Any = None,
    ) -> Array:
        """Simulate the fitted model, and return spins of shape (n_steps, n_spins).

        The spins are ±1, or coded as the training data were if ``binarize`` would misread ±1.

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
        reader = self._make_reader().rasters
        given = read_simulation_input(self, reader, n_steps, initial, covariates)
        signs = self._make_model().sample(n_steps, make_generator(random_state), given=given)
        if levels_around(reader.binarize) == (-1, 1):
            return signs
        return coded(signs > 0, self._training_levels())

    # The hooks.

    @abstractmethod
    def _make_reader(self) -> Reader[Data]:
        """Return the reader of this estimator's input, under its present parameters."""

    @abstractmethod
    def _make_model(self) -> Model[Data]:
        """Return the model that the fitted attributes describe."""

    @abstractmethod
    def _fit(self, data: Data, /) -> None:
        """Set ``terms_``, or ``coef_`` and ``intercept_``, and the estimator's own attributes."""

    def _check_parameters(self) -> None:
        """Refuse parameters that are invalid, by themselves or together. Warn of ignored ones."""
        check_values(self, self._checks)
        warn_of_ignored(self, self._ignored_parameters())

    def _has_next_step(self) -> bool:
        """Say whether the model predicts the next step, and so has ``predict``."""
        return True

    def _next_step_model(self) -> NextStepModel[Data]:
        return cast(NextStepModel[Data], self._make_model())

    def _ignored_parameters(self) -> dict[str, str]:
        """Return the parameters that the other settings leave with no effect, each with why."""
        return {}

    def _check_shape(self, n_rows: int, n_spins: int) -> None:
        """Refuse a fit that cannot be held in memory, before any time goes on reading the data."""

    def why_untestable(self) -> str | None:
        """Return the reason that this model's couplings have no valid test, if there is one."""
        return NOT_A_LIKELIHOOD

    def _test_edges(self, data: Data, query: EdgeQuery, /) -> Edges:
        """Test the couplings on the training data, if ``why_untestable`` allows it.

        The result needs only z scores, unless the family has q-values of its own.
        """
        raise NotImplementedError

    def _allow_for_confounders(self, data: Data, edges: Edges, query: EdgeQuery, /) -> Edges:
        """Revise the plain tests for ``null="auto"``, if this family can."""
        return edges

    def _check_model(self, data: Data, /, allowed: float = 1.0) -> ModelCheck:
        """Say whether the training data refute the model, if this family can tell.

        The residuals refute it if their mean z² reaches ``allowed``.
        """
        return NOT_CHECKED

    def _why_not_resampled(self) -> str | None:
        """Return the reason that ``bootstrap_edges`` does not apply, if there is one."""
        return None

    # What meta-estimators, metrics and plots call.

    def _read(self, spins: object, update_times: object = None) -> Data:
        """Validate data for this fitted estimator."""
        check_is_fitted(self)
        return self._make_reader().for_model(self, spins, update_times)

    def _tally(
        self, spins: object, update_times: object = None, sample_weight: ArrayLike | None = None
    ) -> Tally:
        """Return the sums for each unit from which the scores are made."""
        _refuse_filled_gaps(spins)
        data = self._read(spins, update_times).weighted(sample_weight)
        return self._make_model().tally(data)

    def _refitted(self, data: Data) -> Self:
        """Return a copy with the same settings that is fitted to validated data, with no checks."""
        other = copy(self)
        other._fit(data)
        return other

    def _fitted_to(self, data: Data) -> Self:
        """Return this estimator if it was fitted to ``data``, or else a copy that is."""
        if data.digest() == self.digest_:
            return self
        self._make_reader().check_for_refit(data)
        return self._refitted(data)

    def _assess_edges(
        self, spins: object, update_times: object, query: EdgeQuery, sample_weight: ArrayLike | None
    ) -> Edges:
        """Test the couplings, for ``edge_table``. On other data than its own, a copy is fitted."""
        reason = self.why_untestable()
        if reason:
            raise ValueError(
                f"{type(self).__name__} has no valid test, because {reason}. {self._how_to_test}"
            )
        _refuse_filled_gaps(spins)
        with deferred_warnings(), one_bar("Testing the edges"):
            data = self._read(spins, update_times).weighted(sample_weight)
            if isinstance(data, Series) and (copies := describe_copies(data)):
                raise ValueError(copies)
            if self.weighted_ and sample_weight is None:
                raise ValueError(
                    "The model was fitted with sample_weight, but is tested with none. Pass the "
                    "same weights to edge_table, or weights of 1 to test without them."
                )
            if query.null == "auto" and isinstance(data, Trials):
                data = cast(Data, self._make_reader().rasters.for_default_test(data))
            fitted = self._fitted_to(data)
            edges = fitted._test_edges(data, query)
            if query.null == "auto":
                edges = fitted._allow_for_confounders(data, edges, query)
            if "predictive_z" not in edges.columns:
                edges = replace(edges, check=fitted._check_model(data))
            return edges if "q_value" in edges.columns else with_q_values(edges, query)

    def _unit_labels(self, features: ArrayLike | None) -> Array | None:
        """Return the labels of the units, given those of all the columns."""
        if features is None:
            return None
        return np.delete(np.asarray(features, object), self.covariate_columns_)

    # The steps of a fit.

    @contextmanager
    def _fitting(
        self, spins: object, update_times: object, sample_weight: ArrayLike | None
    ) -> Iterator[Data]:
        """Yield the training data, and leave the estimator fitted whole or as it was."""
        with (
            self._whole_or_nothing(),
            deferred_warnings(),
            one_bar(f"Fitting {type(self).__name__}"),
        ):
            self._check_parameters()
            data = self._make_reader().for_fit(spins, update_times, sample_weight)
            self._forget_fit(keep=("terms_",) if getattr(self, "warm_start", False) else ())
            try:
                yield data
            except MemoryError as error:
                raise ValueError(
                    f"The fit ran out of memory ({error}). Use fewer units, lags or workers."
                ) from None
            self._record_training_data(data)

    def _record_training_data(self, data: Data) -> None:
        """Set the attributes that every estimator has of its training data."""
        self.mean_ = data.mean()
        self.levels_ = data.levels
        self.digest_ = data.digest()
        self.weighted_ = data.weights is not None
        no_columns = np.empty(0, int)
        self.covariate_columns_ = no_columns if data.covariates is None else data.covariates.indices
        check_features(self, *data.features, reset=True)

    def _training_levels(self) -> Levels:
        """Return the values that stood for a silent and an active entry in the training data."""
        return self.levels_ or levels_around(self._make_reader().rasters.binarize)

    # What a notebook shows.

    def _summary(self) -> str:
        """Describe the fitted model in a few lines."""
        return describe_couplings(
            self.terms_, self._unit_labels(getattr(self, "feature_names_in_", None))
        )

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_  # It raises AttributeError if diagrams are switched off.
        return lambda: self._summary_as_html() + diagram()

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        bundle: dict[str, str] = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] = self._summary_as_html() + bundle["text/html"]
        if "mean_" in vars(self):
            bundle["text/plain"] += f"\n{self._summary()}"
        return bundle

    def _summary_as_html(self) -> str:
        return as_html(self._summary()) if "mean_" in vars(self) else ""

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_state_version": STATE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_state_version", 1)
        super().__setstate__(migrated(type(self).__name__, state, version))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.three_d_array = True
        return tags


class RasterEstimator(IsingEstimator[Trials]):
    """An estimator that reads rasters. By default, every spin is redrawn at each step."""

    _dynamics: ClassVar[Dynamics] = Dynamics.SYNCHRONOUS

    binarize: float | None

    def _make_reader(self) -> RasterReader:
        return RasterReader(
            type(self).__name__,
            self.binarize,
            dynamics=self._dynamics,
            allow_missing=self.__sklearn_tags__().input_tags.allow_nan,
            needs_order=self._has_next_step(),
            check_shape=self._check_shape,
        )

    def _has_next_step(self) -> bool:
        return self._dynamics is not Dynamics.EQUILIBRIUM

    def _make_model(self) -> Model[Trials]:
        return self._kinetic_model()

    def _kinetic_model(self) -> KineticModel:
        return KineticModel(self.terms_, self.mean_)

    def _conditional_sampler(self) -> ConditionalSampler:
        """Return what ``MissingDataEM`` needs to redraw missing entries under the fitted model."""
        return cast(ConditionalSampler, self._make_model())

    def _allow_for_confounders(
        self, trials: Trials, edges: Edges, query: EdgeQuery, /, filled: Bits | None = None
    ) -> Edges:
        widening = self._widening(trials, filled)
        return allow_for_confounders(edges, query, widening, getattr(self, "basis_", None))

    def _widened_couplings(
        self, trials: Trials, /, always: bool = False, filled: Bits | None = None
    ) -> Widened | None:
        """Return the couplings with confounders allowed for, if the data show any or ``always``."""
        widening = self._widening(trials, filled)
        return widening.couplings() if always or widening.is_needed() else None

    def _widening(self, trials: Trials, filled: Bits | None) -> Widening:
        """Return the synchronous model in which confounders are sought."""
        n_jobs = getattr(self, "n_jobs", None)
        if self._dynamics is not Dynamics.SYNCHRONOUS:
            return Widening.by_a_plain_fit(trials, n_jobs)._replace(filled=filled, is_stand_in=True)
        return Widening(self._kinetic_model(), trials, n_jobs, filled)

    def _check_model(self, trials: Trials, /, allowed: float = 1.0) -> ModelCheck:
        of_trials = None
        # A model whose fields vary in time has no subjects to recommend.
        if self._has_next_step() and not self.terms_.varies_in_time:
            of_trials = how_trials_differ(self._next_step_model(), trials)
        of_memory = NOT_CHECKED
        if self._dynamics is Dynamics.SYNCHRONOUS:
            of_memory = check_memory(self._kinetic_model(), trials, allowed)
        return (
            ModelCheck(True, f"{of_trials} {of_memory.reason}".strip()) if of_trials else of_memory
        )
