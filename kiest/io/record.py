"""What every reader of spikes returns. ``conversion`` makes checked spike trains of it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kiest.runtime.types import Array

# An interval does not hold its own stop, so one that must hold a spike ends this much after it.
STOP_MARGIN = 1e-9


@dataclass
class Record:
    """Spikes as a file has them. All times are in the file's own unit of time.

    Attributes
    ----------
    trains
        The spike times of each unit, by its label.
    rate
        How many of the file's units of time make a second. It is None if nothing says, and NaN for
        samples at an unknown rate.
    rate_from
        What states the rate, in words that fit "as ... says".
    trials
        For each unit, the trial of each of its spikes, counted from 0.
    windows
        The start and stop of each trial, of shape (n_trials, 2).
    observed
        For each unit that has its own, the intervals in which it was observed.
    valid
        The intervals that hold for all the units, of shape (n_intervals, 2).
    quality
        Each unit's quality label, such as "good", if the format has any.
    positions
        The coordinates of each unit that has any.
    trial_labels
        What the file calls each trial, if it has names or numbers for them.
    bouts
        In a log of events that last, the start and the stop of each of a unit's events.
    is_dated
        Whether the times were dates, as in a log of events, so that their unit is beyond doubt.
    """

    trains: dict[Hashable, Array]
    rate: float | None = None
    rate_from: str = "the format"
    trials: dict[Hashable, Array] | None = None
    windows: Array | None = None
    observed: dict[Hashable, Array] = field(default_factory=dict)
    valid: Array | None = None
    quality: dict[Hashable, str] | None = None
    positions: dict[Hashable, Array] = field(default_factory=dict)
    trial_labels: Sequence[Hashable] | None = None
    is_dated: bool = False
    bouts: dict[Hashable, Array] = field(default_factory=dict)

    def in_seconds(self) -> "Record":
        """Return the same record at the rate 1. Its rate must be known."""
        rate = self.rate or 1.0
        return replace(
            self,
            trains={unit: np.asarray(train) / rate for unit, train in self.trains.items()},
            rate=1.0,
            rate_from="each file",
            observed={unit: rows / rate for unit, rows in self.observed.items()},
            bouts={unit: rows / rate for unit, rows in self.bouts.items()},
            valid=None if self.valid is None else self.valid / rate,
        )

    def all_times(self) -> Array:
        """Return the times of every unit's spikes in one unsorted vector."""
        times: Array = np.concatenate([[], *self.trains.values()])
        return times
