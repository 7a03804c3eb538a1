"""How long trials lasted, where nothing but their spikes tells."""

import numpy as np

from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.validation.spikes.trains import SpikeTrains

# At a steady rate, the silence before a trial's first spike and after its last lasts as long as
# two intervals between spikes, on average and with a variance of 2. Half an interval more is
# allowed for rates that are not steady, and four standard errors for chance.
_SILENT_INTERVALS = 2.5
_SILENT_VARIANCE = 2
_STANDARD_ERRORS = 4


def common_span(spans: Array, counts: Array) -> tuple[float, float] | None:
    """Return the first and the last spike of all the trials, if each could have lasted that long.

    ``spans`` has each trial's first and last spike, and ``counts`` its number of spikes.
    """
    if not len(spans):
        return None
    starts, stops = spans[np.argsort(spans[:, 0])].T
    never_overlap = len(spans) > 1 and (starts[1:] >= stops[:-1]).all()
    mostly_have_two_spikes = (stops > starts).mean() > 0.5
    if never_overlap and mostly_have_two_spikes:
        return None  # The trials follow one another on one clock.
    silent_share = 1 - np.diff(spans)[:, 0] / max(np.ptp(spans), 1e-300)
    allowed = _SILENT_INTERVALS + _STANDARD_ERRORS * np.sqrt(_SILENT_VARIANCE / len(spans))
    if (counts * silent_share).mean() > allowed:
        return None
    return float(starts.min()), float(stops.max())


def spike_spans(trials: list[SpikeTrains]) -> Array:
    """Return the first and the last spike of each trial that has any."""
    return np.array([trial.span() for trial in trials if trial.n_spikes], float).reshape(-1, 2)


def common_span_of(trials: list[SpikeTrains]) -> tuple[float, float] | None:
    """Return ``common_span`` of some trials."""
    counts = np.array([trial.n_spikes for trial in trials if trial.n_spikes])
    return common_span(spike_spans(trials), counts)


def warn_of_trimming(hint: str) -> None:
    """Say that trials have no common span, and so lose the silence at their ends."""
    warn(
        "trimmed",
        "The trials' spikes span different times, and nothing says when they began and ended, so "
        f"each was cut to its own first and last spike. {hint}",
    )
