"""The reader of series with any number of states, which may be numbers or text."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from kiest.data.bits import Bits
from kiest.data.states import StateSeries
from kiest.data.subjects import EACH_TRIAL, SubjectChoice, Subjects
from kiest.data.trials import Trials
from kiest.estimators.readers.rasters import (
    RasterReader,
    warn_of_copies,
    warn_of_swapped_axes,
)
from kiest.preprocessing.feature_names import check_features
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.validation.states import MOST_STATES, read_states
from kiest.validation.updates import is_vector, with_lengths
from kiest.validation.words import look_alikes, refuse_stray_spelling

# If more of the entries than this are in states that the model never saw, their coding has probably
# changed.
_NOTABLE_SHARE_UNSEEN = 0.1


@dataclass(frozen=True)
class StateReader:
    """Reads any container of rasters into a ``StateSeries``, with its entries as they are."""

    estimator_name: str
    subjects: SubjectChoice = False

    @property
    def rasters(self) -> RasterReader:
        raise ValueError(
            f"This takes an estimator of binary units, which {self.estimator_name} is not."
        )

    def from_trials(self, trials: Trials) -> StateSeries:
        """Convert a raster, whose states are silent and active."""
        codes = trials.states.flags().astype(np.int16)
        return StateSeries(
            rows=trials.rows, names=trials.names, codes=codes, states=np.array([-1, 1])
        )

    def for_fit(
        self, spins: object, update_times: object, sample_weight: ArrayLike | None
    ) -> StateSeries:
        """Return training data. Refuse those with nothing to fit, and warn of likely mistakes."""
        series = self.read(spins, update_times).weighted(sample_weight)
        if self.subjects is None and series.has_few_waves():
            series = series.pooled()
        self.check_for_refit(series)
        return series

    def for_model(
        self, estimator: BaseEstimator, spins: object, update_times: object
    ) -> StateSeries:
        """Return data in the codes of a fitted estimator. They must have the columns of its fit."""
        is_pooled = self.subjects is None and not hasattr(estimator, "subjects_")
        series = self.read(spins, update_times)
        series = series.pooled() if is_pooled else series
        check_features(estimator, *series.features, reset=False)
        return in_codes_of(estimator.states_, series)

    def check_for_refit(self, data: StateSeries) -> None:
        """Refuse data that cannot be fitted, and warn of likely mistakes."""
        if data.n_rows < 2:
            raise ValueError("Fitting takes at least two rows; got 1 sample.")
        if not data.rows.total_weight:
            raise ValueError("sample_weight is zero throughout these data.")
        if data.unseen().any():
            raise ValueError("These data have states that the model has not. Fit it to them first.")
        if data.missing is not None and not data.rows.n_transitions:
            raise ValueError(
                "A missing value (NaN) touches every transition, so none is left to fit. Drop the "
                "units with most gaps, or make the gaps a state of their own, such as 'absent'."
            )
        warn_of_swapped_axes(data)
        is_constant = np.count_nonzero(data.mean(), axis=1) == 1
        if is_constant.all():
            raise ValueError("Every unit stays in one state, so there is nothing to fit.")
        if is_constant.any():
            warn(
                "constant",
                f"Units {data.describe(np.flatnonzero(is_constant))} are constant, so the "
                "couplings to and from them are zero.",
            )
        counts = data.counts(np.ones(data.n_rows))
        warn_of_copies(data)
        if alike := look_alikes(data.states.tolist()):
            totals = dict(zip(map(str, data.states), counts.sum(axis=0), strict=True))
            refuse_stray_spelling(alike, totals, "state")
            warn(
                "spellings",
                f"The states {list(alike)} were taken for different states. If they mean the same, "
                "spell them in one way.",
            )

    def read(self, spins: object, update_times: object = None) -> StateSeries:
        """Validate the input, without asking whether it is enough for a fit."""
        series = spins if isinstance(spins, StateSeries) else read_states(spins, self.subjects)
        if self.subjects is False:
            series = series.with_rows(subjects=None)
        elif self.subjects == EACH_TRIAL and series.rows.subjects is None:
            series = series.with_rows(subjects=_trials_as_subjects(series))
        if update_times is None:
            return series
        if not is_vector(update_times, series.n_spins):
            raise ValueError(
                f"{self.estimator_name} redraws all units at every step, and takes no update_times."
            )
        return replace(series, rows=with_lengths(series.rows, np.asarray(update_times)))


def _trials_as_subjects(series: StateSeries) -> Subjects:
    # Each trial is recognised by where its units change, which does not depend on the codes.
    changes = np.diff(series.codes, axis=0, prepend=0) != 0
    changes[series.rows.given_bounds[:-1]] = False
    return Subjects.of_trials(Bits.pack(changes), series.rows.given_bounds)


def in_codes_of(states: Array, series: StateSeries) -> StateSeries:
    """Return a series with its codes as places in other ``states``."""
    place_of = {state: place for place, state in enumerate(states.tolist())}
    places = np.array([place_of.get(state, len(states)) for state in series.states.tolist()])
    if (places == len(states)).all():
        raise ValueError(
            f"None of the states in these data, such as {series.states.tolist()[0]!r}, is among "
            f"the model's, {states.tolist()[:MOST_STATES]}."
        )
    codes = np.append(places, len(states)).astype(np.int32)[series.codes]
    recoded = replace(series, codes=codes, states=states)
    share_unseen = recoded.unseen().mean()
    if share_unseen > _NOTABLE_SHARE_UNSEEN:
        unseen = series.states[places == len(states)].tolist()
        warn(
            "unseen states",
            f"{share_unseen:.0%} of the entries are in states that the model never saw, such as "
            f"{unseen[0]!r}. Are they written as in the fit, {states.tolist()[:MOST_STATES]}?",
        )
    return recoded
