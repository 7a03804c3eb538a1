"""Binning as a step of a pipeline."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from kiest.data.spikes.grids import whole_bins
from kiest.data.spikes.observed import observed_spans
from kiest.data.spikes.trains import (
    SpikeTrains,
    all_units,
    as_spike_trains,
    spike_trials,
    with_units,
)
from kiest.data.spikes.trial_spans import common_span
from kiest.data.time_spans import in_seconds
from kiest.preprocessing.rasters import bin_spikes
from kiest.runtime.reporting import deferred_warnings, warn
from kiest.runtime.state import Stateful
from kiest.runtime.types import Array


class SpikeBinner(TransformerMixin, Stateful, BaseEstimator):
    """``bin_spikes`` as the first step of a pipeline.

    It takes one recording, or a list of trials that each hold the spike times of every unit.
    Cross-validate over such trials: a splitter would take a single recording's units for samples.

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

    span_: tuple[float, float] | None = None
    missing, blanked = False, None  # For the pickles of release 0.1.0.

    def __init__(
        self,
        *,
        bin_width: Any = 0.02,
        start: Any = None,
        stop: Any = None,
        intervals: Any = None,
        missing: bool = False,
        blanked: Any = None,
        sparse: bool = False,
    ) -> None:
        self.bin_width = bin_width
        self.start = start
        self.stop = stop
        self.intervals = intervals
        self.missing = missing
        self.blanked = blanked
        self.sparse = sparse

    def fit(self, times: Any, y: Any = None) -> Self:
        """Note which units there are, and which time the trials span."""
        trials = spike_trials(times)
        units = all_units(trials or [as_spike_trains(times)])
        self.units_, self.span_ = units, _common_span(trials or [])
        return self

    def transform(self, times: Any) -> Any:
        """Return the raster, or a list with one for each trial."""
        check_is_fitted(self)
        with deferred_warnings() as held:
            if (trials := spike_trials(times)) is None:
                return self._bin(as_spike_trains(times), {})
            ends = self._ends(trials)
            rasters = [self._bin(trial, ends) for trial in trials]
            if "silence" in held and not any(trial.knows_its_time for trial in trials):
                del held["silence"]  # One trial may well be quiet, so all are judged together.
                pooled = np.concatenate([times for trial in trials for times in trial.values()])
                observed_spans(SpikeTrains({0: pooled}), self.start, self.stop, self.intervals)
        return [part for x in rasters for part in (x if isinstance(x, list) else [x])]

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the units' labels as text."""
        check_is_fitted(self)
        return np.array([str(unit) for unit in self.units_], object)

    def _ends(self, trials: list[SpikeTrains]) -> dict[str, float]:
        """Return the start and the stop to give all the trials, where none was given."""
        open_ends = [name for name in ("start", "stop") if getattr(self, name) is None]
        unknown = [trial for trial in trials if not trial.knows_its_time]
        if not open_ends or not unknown or self.intervals is not None:
            return {}
        span, spans = self.span_, _spans(unknown)
        margin = 0 if span is None else (span[1] - span[0]) / 10
        if span is None or any(a < span[0] - margin or b > span[1] + margin for a, b in spans):
            span = _common_span(unknown)
        if span is None:
            warn(
                "trimmed",
                "The trials' spikes span different times, and nothing says when they began and "
                "ended, so each was cut to its own first and last spike. Set start= and stop=, or "
                "pass each trial as SpikeTrains(trains, intervals).",
            )
            return {}
        start = in_seconds(self.start)
        first, last = whole_bins(
            span[0] if start is None else start, span[1], self.bin_width, start is None
        )
        return {name: end for name, end in (("start", first), ("stop", last)) if name in open_ends}

    def _bin(self, trains: SpikeTrains, ends: dict[str, float]) -> Any:
        known = with_units(trains, self.units_)
        return bin_spikes(known, **self.get_params() | ({} if trains.knows_its_time else ends))


def _spans(trials: list[SpikeTrains]) -> Array:
    return np.array([trial.span() for trial in trials if trial.n_spikes], float).reshape(-1, 2)


def _common_span(trials: list[SpikeTrains]) -> tuple[float, float] | None:
    counts = np.array([trial.n_spikes for trial in trials if trial.n_spikes])
    return common_span(_spans(trials), counts)
