"""Choosing units, and cutting a recording into trials."""

from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from kiest.data.trials import Trials
from kiest.preprocessing.feature_names import check_features, refuse_trials_as_a_table
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.reporting import warn
from kiest.runtime.state import Stateful
from kiest.runtime.types import Array
from kiest.validation.containers import RasterInput
from kiest.validation.containers.arrays import Dense
from kiest.validation.containers.notes import notes_of, with_notes
from kiest.validation.covariates import ColumnChoice, column_indices
from kiest.validation.rasters import read_trials

# Anyone who cuts trials expects to lose their ends, but not whole ones and this share of the steps.
_NOTABLE_SHARE_DROPPED = 0.1


class ActiveUnitSelector(OneToOneFeatureMixin, TransformerMixin, Stateful, BaseEstimator):
    """Keep the units that are active often enough, and drop the others.

    The units that are kept stay in their original order. Missing values are allowed, and remain
    missing.

    Parameters
    ----------
    n_units : int, optional
        The largest number of units to keep. The most active ones are chosen.
    min_rate : float
        Drop the units that are active in less than this fraction of their observed steps. Units
        that are never active are always dropped.
    binarize : float, optional
        Entries above this threshold count as active.
    covariates : names, positions, a mask, a slice or a function of ``spins``, optional
        The columns that are not units. They are always kept. Dropping units changes their
        positions, so in later steps choose them by name, or by positions counted from the end.

    Attributes
    ----------
    rates_ : array of shape (n_columns,)
        The fraction of its observed steps in which each unit is active, and 0 for a covariate.
    support_ : boolean array of shape (n_columns,)
        Whether each column is kept.

    Examples
    --------
    >>> ActiveUnitSelector(n_units=1).fit_transform([[0, 1, 1], [0, 0, 1]]).tolist()
    [[1], [1]]
    """

    _state: ClassVar[tuple[str, ...]] = ("rates_", "support_")

    covariates: ColumnChoice | None = None  # Pickles from release 0.1.0 lack this attribute.

    # scikit-learn would otherwise take an argument that is not named X for metadata to route.
    __metadata_request__fit: ClassVar = {"spins": UNUSED}

    def __init__(
        self,
        *,
        n_units: int | None = None,
        min_rate: float = 0.0,
        binarize: float | None = None,
        covariates: ColumnChoice | None = None,
    ) -> None:
        self.n_units = n_units
        self.min_rate = min_rate
        self.binarize = binarize
        self.covariates = covariates

    def fit(self, spins: Any, y: object = None) -> Self:
        """Measure how often each unit is active, and choose the units to keep. ``y`` is ignored."""
        if self.n_units is not None:
            check_count("n_units", self.n_units)
        check_number("min_rate", self.min_rate, 0, 1)
        trials = read_trials(
            spins,
            binarize=self.binarize,
            allow_missing=True,
            covariates=self.covariates,
            needs_order=False,
        )
        unit_rates = trials.n_active / np.maximum(trials.n_observed(), 1)

        names, n_columns = trials.features
        is_unit = np.ones(n_columns, bool)
        if trials.covariates is not None:
            is_unit[trials.covariates.indices] = False
        rates = np.zeros(n_columns)
        rates[is_unit] = unit_rates
        support = np.ones(n_columns, bool)
        support[is_unit] = self._choose_units(unit_rates)

        if self.covariates is not None and trials.covariates is not None:
            if RasterInput.of(spins).n_units < n_columns:
                raise ValueError(
                    "A column that labels the rows moves into the index here, so it cannot be "
                    "among the covariates. Add a copy of it under another name."
                )
            if _covariates_move(self.covariates, trials.covariates.indices, support):
                warn(
                    "moved",
                    "Units before the covariates were dropped, so their positions are no longer "
                    f"{self.covariates}. Choose them by name, or count from the end, in every "
                    "step.",
                )
        with self._whole_or_nothing():
            self.rates_ = rates
            self.support_ = support
            check_features(self, names, n_columns, reset=True)
        return self

    def _choose_units(self, rates: Array) -> Array:
        """Return a mask of the units to keep, given the rate of each."""
        is_kept = (rates > 0) & (rates >= self.min_rate)
        if self.n_units is not None:
            most_active_first = np.argsort(-rates, kind="stable")
            is_kept[most_active_first[self.n_units :]] = False
        if not is_kept.any():
            raise ValueError(
                f"No unit is active enough: the highest rate is {rates.max():.3g} per step, and "
                f"min_rate is {self.min_rate}."
            )
        return is_kept

    def transform(self, spins: Any) -> Any:
        """Return the chosen columns, in the container and coding of ``spins``."""
        kept_columns = self.get_support(indices=True)
        if isinstance(spins, Trials):
            check_features(self, *spins.features, reset=False)
            covariates = np.empty(0, int) if spins.covariates is None else spins.covariates.indices
            kept_units = np.flatnonzero(np.delete(self.support_, covariates))
            return with_notes(spins.of_units(kept_units), **notes_of(spins))
        recordings = RasterInput.of(spins)
        check_features(self, recordings.names, recordings.n_units, reset=False)
        chosen = recordings.map(lambda recording: recording.of_units(kept_columns))
        refuse_trials_as_a_table(self, chosen)
        return with_notes(chosen, **notes_of(spins))

    def get_support(self, indices: bool = False) -> Array:
        """Return a mask of the columns that are kept, or their positions if ``indices`` is True."""
        check_is_fitted(self)
        return np.flatnonzero(self.support_) if indices else self.support_

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the columns that are kept."""
        names: Array = super().get_feature_names_out(input_features)
        return names[self.support_]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.input_tags.three_d_array = True
        return tags


def _covariates_move(choice: ColumnChoice, indices: Array, support: Array) -> bool:
    """Test whether ``choice`` would select other columns once the dropped units are gone.

    ``indices`` are the columns that it selects now, and ``support`` is the mask of those kept.
    """
    if callable(choice) or support.all():
        return False
    try:
        selected_afterwards = column_indices(choice, None, support.sum())
    except ValueError:  # The choice holds names, or positions that a later step will refuse.
        return False
    new_indices = support.cumsum()[indices] - 1
    return not np.array_equal(selected_afterwards, new_indices)


def split_into_trials(spins: Any, length: int, *, drop_remainder: bool = True) -> Any:
    """Cut a recording into consecutive trials of equal length.

    No trial crosses a boundary that the data already have, such as a row that was dropped from a
    DataFrame. So some steps may be left over before such a boundary, or at the end.

    Parameters
    ----------
    spins : array, sparse matrix, DataFrame, labelled array, or a list of them
        One recording of shape (n_steps, n_spins), or trials.
    length : int
        The number of steps in each new trial.
    drop_remainder : bool
        Whether to drop the steps that are left over. There is a warning if that loses many steps
        and a whole stretch. Otherwise they become shorter trials.

    Returns
    -------
    trials : array of shape (n_trials, length, n_spins), or list
        An array if ``spins`` holds arrays and the remainder is dropped, and otherwise a list of
        containers of the same kind.

    Examples
    --------
    >>> split_into_trials(np.zeros((25, 3)), 10).shape
    (2, 10, 3)
    >>> [len(trial) for trial in split_into_trials(np.zeros((25, 3)), 10, drop_remainder=False)]
    [10, 10, 5]
    """
    check_count("length", length)
    recordings = RasterInput.of(spins).parts
    trials = []
    n_dropped = 0
    loses_a_stretch = False
    for recording in recordings:
        time_order = recording.timeline.order  # None if the rows are already in order of time.
        bounds = [*recording.timeline.starts, recording.shape[0]]
        for stretch_start, stretch_stop in pairwise(bounds):
            loses_a_stretch |= stretch_stop - stretch_start < length
            for start in range(stretch_start, stretch_stop, length):
                stop = min(start + length, stretch_stop)
                if drop_remainder and stop - start < length:
                    n_dropped += stop - start
                    continue
                rows = slice(start, stop) if time_order is None else time_order[start:stop]
                trials.append(recording.of_rows(rows))

    hint = "To keep the shorter stretches too, pass drop_remainder=False."
    if not trials:
        raise ValueError(
            f"length is {length}, but no stretch of the data has that many steps. {hint}"
        )
    n_steps = sum(recording.shape[0] for recording in recordings)
    if loses_a_stretch and n_dropped > _NOTABLE_SHARE_DROPPED * n_steps:
        warn(
            "dropped steps",
            f"{n_dropped:,} of the {n_steps:,} steps were dropped, because they do not fill a "
            f"trial of length={length}. {hint}",
        )
    if drop_remainder and isinstance(recordings[0], Dense):
        return recordings[0].stack(trials)
    return trials
