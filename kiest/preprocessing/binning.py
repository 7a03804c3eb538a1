"""Binning as a step of a pipeline."""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from kiest.data.time_spans import Time, in_seconds, read_duration
from kiest.preprocessing.feature_names import refuse_trials_as_a_table
from kiest.preprocessing.rasters import Raster, bin_spikes
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.state import Stateful
from kiest.runtime.types import Array
from kiest.validation.containers.notes import grids_of, with_grids
from kiest.validation.spikes.containers import as_spike_trains, spike_trials
from kiest.validation.spikes.grids import whole_bins
from kiest.validation.spikes.observed import observed_spans
from kiest.validation.spikes.trains import SpikeTrains, all_units, refuse_other_number, with_units
from kiest.validation.spikes.trial_spans import common_span_of, spike_spans, warn_of_trimming

# New trials may have a spike just outside the span of the fit. If one lies further out than this
# share of that span, they are trials of another length.
_SPAN_MARGIN = 1 / 10


class SpikeBinner(TransformerMixin, Stateful, BaseEstimator):
    """``bin_spikes`` as the first step of a pipeline.

    It takes one recording, or a list of trials that each hold the spike times of every unit.
    Cross-validate over such trials. ``SpikeTrains.split`` makes them from a single recording.

    Parameters
    ----------
    bin_width, start, stop, intervals, missing, blanked, sparse
        As in ``bin_spikes``.

    Attributes
    ----------
    units_ : list
        The labels of the columns. A unit that is absent from later data keeps an empty column, and
        one that is new there is left out.
    span_ : pair of floats, or None
        The first and the last spike of trials that share a clock. Where nothing else says how long
        they were, they are all binned over this span.

    Examples
    --------
    >>> SpikeBinner(bin_width=1.0).fit_transform({"a": [0.5], "b": [1.5]}).tolist()
    [[1, 0], [0, 1]]
    """

    _state: ClassVar[tuple[str, ...]] = ("units_", "span_")
    __metadata_request__fit: ClassVar = {"times": UNUSED}

    # The pickles of release 0.1.0 lack these.
    span_: tuple[float, float] | None = None
    missing: bool = False
    blanked: ArrayLike | Mapping[Hashable, ArrayLike] | None = None

    def __init__(
        self,
        *,
        bin_width: Time = 0.02,
        start: Time | None = None,
        stop: Time | None = None,
        intervals: ArrayLike | None = None,
        missing: bool = False,
        blanked: ArrayLike | Mapping[Hashable, ArrayLike] | None = None,
        sparse: bool = False,
    ) -> None:
        self.bin_width = bin_width
        self.start = start
        self.stop = stop
        self.intervals = intervals
        self.missing = missing
        self.blanked = blanked
        self.sparse = sparse

    def fit(self, times: Any, y: object = None) -> Self:
        """Note which units there are, and which time the trials span."""
        trials = spike_trials(times)
        if trials is None:
            self.units_ = list(as_spike_trains(times))
            self.span_ = None
        else:
            self.units_ = all_units(trials)
            self.span_ = common_span_of(trials)
        return self

    def transform(self, times: Any) -> Raster | list[Raster]:
        """Return the raster, or a list with one for each trial."""
        check_is_fitted(self)
        rasters = self._bin_all(times)
        refuse_trials_as_a_table(self, rasters)
        return rasters

    def _bin_all(self, times: Any) -> Raster | list[Raster]:
        with deferred_warnings() as deferred:
            trials = spike_trials(times)
            if trials is None:
                recording = as_spike_trains(times)
                refuse_other_number(times, recording, self.units_)
                return self._bin(recording, {})
            ends = self._common_ends(trials)
            rasters: list[Raster] = []
            grids = []
            for trial in trials:
                binned = self._bin(trial, ends)
                grids += grids_of(binned)
                rasters += binned if isinstance(binned, list) else [binned]
            if "silence" in deferred and not any(trial.knows_its_time for trial in trials):
                # One trial may well be quiet, so the spikes of them all are judged together.
                del deferred["silence"]
                pooled = np.concatenate([train for trial in trials for train in trial.values()])
                observed_spans(SpikeTrains({0: pooled}), self.start, self.stop, self.intervals)
        with_grids(rasters, grids)
        return rasters

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the units' labels as text."""
        check_is_fitted(self)
        return np.array([str(unit) for unit in self.units_], object)

    def _common_ends(self, trials: list[SpikeTrains]) -> dict[str, float]:
        """Return the start and the stop for trials that state none, unless the user has."""
        unstated = [trial for trial in trials if not trial.knows_its_time]
        has_both_ends = self.start is not None and self.stop is not None
        if not unstated or has_both_ends or self.intervals is not None:
            return {}
        span = self.span_ if self._lie_in_fitted_span(unstated) else common_span_of(unstated)
        if span is None:
            warn_of_trimming(
                "Set start= and stop=, or pass each trial as SpikeTrains(trains, intervals)."
            )
            return {}
        width = read_duration("bin_width", self.bin_width)
        first = span[0] if self.start is None else in_seconds(self.start)
        start, stop = whole_bins(first, span[1], width, round_start=self.start is None)
        ends = {"start": start, "stop": stop}
        return {name: end for name, end in ends.items() if getattr(self, name) is None}

    def _lie_in_fitted_span(self, trials: list[SpikeTrains]) -> bool:
        if self.span_ is None:
            return False
        first, last = self.span_
        margin = _SPAN_MARGIN * (last - first)
        spans = spike_spans(trials)
        return bool(((spans >= first - margin) & (spans <= last + margin)).all())

    def _bin(self, trains: SpikeTrains, ends: dict[str, float]) -> Raster | list[Raster]:
        options = self.get_params()
        if not trains.knows_its_time:
            options |= ends
        binned: Raster | list[Raster] = bin_spikes(with_units(trains, self.units_), **options)
        return binned
