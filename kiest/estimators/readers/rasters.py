"""The reader of rasters and of flip events."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from kiest.data.series import Series
from kiest.data.subjects import SubjectChoice
from kiest.data.trials import Trials
from kiest.estimators.diagnostics import FEWEST_SUBJECTS
from kiest.preprocessing.feature_names import check_features
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.validation.containers import RasterInput
from kiest.validation.covariates import ColumnChoice
from kiest.validation.events import holds_events
from kiest.validation.rasters import ShapeCheck, read_trials
from kiest.validation.shuffling import warn_if_shuffled

# Short trials may well have more spins than steps. The axes only look swapped if there are this
# many times more, and more spins than trials too.
_SPINS_FOR_EACH_STEP = 4
# Units with fewer spikes may have all the same ones by accident.
_FEWEST_EVENTS_OF_A_COPY = 10


class Dynamics(Enum):
    """How a family of models takes one row of a raster to lead to the next."""

    SYNCHRONOUS = auto()  # Every spin is redrawn at every step.
    ASYNCHRONOUS = auto()  # A spin keeps its state until it is updated.
    EQUILIBRIUM = auto()  # The rows are independent draws.

    @property
    def covariate_delay(self) -> int:
        """The number of steps from a row of covariates to the row that it acts on."""
        return 0 if self is Dynamics.EQUILIBRIUM else 1


@dataclass(frozen=True)
class RasterReader:
    """Reads rasters, and for asynchronous models ``FlipEvents`` too, into ``Trials``.

    Attributes
    ----------
    estimator_name
        The name that errors use.
    binarize
        Entries above this threshold count as active.
    covariates
        The user's choice of the columns that are not units.
    subjects
        As in ``MaximumLikelihood``.
    dynamics
        Only asynchronous models take events, or a mask that leaves out updates.
    allow_missing
        Whether entries may be NaN.
    needs_order
        Whether rows that are out of order would spoil a fit.
    check_shape
        A function that may refuse the numbers of rows and spins of a fit, before any entry is read.
    """

    estimator_name: str
    binarize: float | None = None
    covariates: ColumnChoice | None = None
    subjects: SubjectChoice = False
    dynamics: Dynamics = Dynamics.SYNCHRONOUS
    allow_missing: bool = False
    needs_order: bool = True
    check_shape: ShapeCheck | None = None

    @property
    def rasters(self) -> "RasterReader":
        return self

    def for_fit(
        self, spins: object, update_times: object, sample_weight: ArrayLike | None
    ) -> Trials:
        """Return training data. Refuse those with nothing to fit, and warn of likely mistakes."""
        trials = self.read(spins, update_times).weighted(sample_weight)
        if self.subjects is None and trials.has_few_waves():
            trials = trials.pooled()
        self.check_for_fit(trials, spins)
        return trials if trials.checked else replace(trials, checked=True)

    def check_for_fit(self, trials: Trials, given: object) -> None:
        """Check the ``trials`` that were read from the argument ``given`` as training data."""
        # A window or a fold that a meta-estimator passes on may be constant with no mistake made.
        comes_from_meta_estimator = isinstance(given, Trials)
        self._check(trials, self.binarize is not None or comes_from_meta_estimator)

    def for_model(self, estimator: BaseEstimator, spins: object, update_times: object) -> Trials:
        """Return data for a fitted estimator. They must have the columns of its fit."""
        reader = replace(self, covariates=_covariate_indices(estimator), check_shape=None)
        if isinstance(spins, Trials) or holds_events(spins):
            trials = reader.read(spins, update_times)
            check_features(estimator, *trials.features, reset=False)
        else:
            # The names come first: a DataFrame that was given the wrong columns may be all NaN.
            rasters = split_as_in_fit(estimator, spins, self.subjects)
            check_features(estimator, *rasters.features, reset=False)
            trials = reader.read(rasters, update_times)
        is_pooled = self.subjects is None and not hasattr(estimator, "subjects_")
        return trials.pooled() if is_pooled else trials

    def for_default_test(self, trials: Trials) -> Trials:
        """Pool subjects that nobody asked for, if they are too few for a test across them.

        That test still allows for their differences, but says nothing of other subjects. Subjects
        that are too short for the fit get their fields here, unless the data have gaps.
        """
        trials = trials if trials.has_gaps else trials.with_pooled_subjects()
        are_few = self.subjects is None and 1 < len(trials.rows.subjects or ()) < FEWEST_SUBJECTS
        return trials.with_rows(subjects=None) if are_few else trials

    def check_for_refit(self, data: Trials) -> None:
        """Check data from ``for_model`` as training data, before a copy is fitted to them."""
        self._check(data, may_be_constant=True)

    def from_trials(self, trials: Trials) -> Trials:
        return trials

    def read(self, spins: object, update_times: object) -> Trials:
        """Validate the input, without asking whether it is enough for a fit."""
        trials = read_trials(
            spins,
            update_times,
            binarize=self.binarize,
            allow_missing=self.allow_missing,
            covariates=self.covariates,
            subjects=self.subjects,
            needs_order=self.needs_order,
            check_shape=self.check_shape,
        )
        if self.dynamics is not Dynamics.ASYNCHRONOUS:
            self._refuse_asynchronous_data(trials)
        return trials

    def _refuse_asynchronous_data(self, trials: Trials) -> None:
        if trials.dwell is not None:
            fault = "these are FlipEvents"
        elif (
            trials.updates is not None and trials.updates.counts().min() < trials.rows.n_transitions
        ):
            fault = "update_times is not all true"
        else:
            return
        raise ValueError(
            f"{self.estimator_name} has no model of asynchronous updates, but {fault}. Use "
            "AsyncSUH, AsyncSHO, AsyncAVE, AsyncNaiveMeanField or AsyncTAP."
        )

    def _check(self, trials: Trials, may_be_constant: bool) -> None:
        if trials.n_rows < 2:
            raise ValueError("Fitting takes at least two rows; got 1 sample.")
        if not trials.rows.total_weight:
            raise ValueError("sample_weight is zero throughout these data, or a window of them.")
        if trials.dwell is None:
            warn_of_swapped_axes(trials)
        _check_units_were_observed(trials)
        if trials.covariates is not None:
            trials.covariates.warn_of_redundancy(trials.weights)
        check_variation(trials, np.abs(trials.mean()) == 1, may_be_constant)
        if self.needs_order and not trials.checked:
            warn_if_shuffled(trials)
        if not trials.checked:
            warn_of_copies(trials)


def split_as_in_fit(
    estimator: BaseEstimator, spins: object, subjects: SubjectChoice
) -> RasterInput:
    """Open rasters, and set the covariates of a fit apart: by name if both have names."""
    indices = _covariate_indices(estimator)
    if indices is None:
        return RasterInput.of(spins, subjects=subjects)
    rasters = RasterInput.of(spins, subjects=subjects)
    if hasattr(estimator, "feature_names_in_") and rasters.names is not None:
        indices = estimator.feature_names_in_[indices]
    elif rasters.n_units == estimator.n_features_in_ - len(indices):
        raise ValueError(
            f"The model was fitted with covariates in the columns {indices.tolist()}, but these "
            f"data have only {rasters.n_units} columns, one for each unit. Add the covariates."
        )
    return RasterInput.of(spins, subjects=subjects, covariates=indices)


def _covariate_indices(estimator: BaseEstimator) -> Array | None:
    indices: Array = estimator.covariate_columns_
    return indices if len(indices) else None


def warn_of_swapped_axes(trials: Series) -> None:
    n_steps = (
        trials.n_rows // trials.rows.n_trials if trials.rows.layout == "stacked" else trials.n_rows
    )
    trials_are_stubs = trials.n_spins > max(_SPINS_FOR_EACH_STEP * n_steps, trials.rows.n_trials)
    if trials.n_spins > trials.n_rows or trials_are_stubs:
        warn(
            "axes",
            f"There are more spins ({trials.n_spins}) than time steps ({n_steps}), so the axes "
            "look swapped. Spins run along the last axis: transpose the data if they do not.",
        )


def _check_units_were_observed(trials: Trials) -> None:
    n_observed = trials.n_observed()
    if not n_observed.any():
        raise ValueError(
            "Every entry is missing (NaN): nothing was observed, so nothing can be fitted."
        )
    if not n_observed.all():
        warn(
            "unobserved",
            f"Units {trials.describe(np.flatnonzero(n_observed == 0))} were never observed, so "
            "their couplings are not identified: the data say nothing about them.",
        )


def warn_of_copies(series: Series) -> None:
    if copies := describe_copies(series):
        warn("collinear", copies)


def describe_copies(series: Series) -> str | None:
    """Name the units whose series are identical, if any are."""
    n_rare = series.n_rare()
    units = np.flatnonzero(n_rare >= _FEWEST_EVENTS_OF_A_COPY)
    if len(np.unique(n_rare[units])) == len(units):
        return None
    # Whole weights make the sums exact, and random ones make them differ for any other series.
    weights = np.random.default_rng(0).integers(2**30, size=series.n_rows).astype(float)
    _, group, sizes = np.unique(series.weighted_sums(weights)[units], False, True, True)
    if sizes.max() == 1:
        return None
    return (
        f"Units {series.describe(units[sizes[group] > 1])} include identical series. Nothing can "
        "tell which of those drives a target, so their edges cannot be tested. Keep one of each."
    )


def check_variation(trials: Trials, is_constant: Array, may_be_constant: bool) -> None:
    """Warn of units that never change. If none does, refuse the data unless ``may_be_constant``."""
    if is_constant.all() and not may_be_constant:
        raise ValueError(
            "Every unit is constant, so there is nothing to fit. Entries above 0 count as active; "
            "for another coding, such as 1/2, pass binarize=threshold. For units with more than "
            "two states, fit KineticPotts."
        )
    if is_constant.any():
        hint = " Check the threshold in binarize." if is_constant.all() else ""
        warn(
            "constant",
            f"Units {trials.describe(np.flatnonzero(is_constant))} are constant (never or always "
            f"active), so the couplings to and from them are zero.{hint}",
        )
