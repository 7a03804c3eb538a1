"""The sortings of SpikeInterface."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array
from kiest.validation.spikes.containers.base import SpikeAdapter
from kiest.validation.spikes.containers.unit_properties import find_positions, find_quality
from kiest.validation.spikes.trains import SpikeTrains

if TYPE_CHECKING:
    from spikeinterface.core import SortingAnalyzer

_JUST_AFTER = 1e-9  # Seconds. This is far below any clock, and above the rounding of times.


class Sorting(SpikeAdapter):
    """A sorting, in which each segment is a trial. A registered recording gives their lengths."""

    @staticmethod
    def accepts(held: object) -> bool:
        return is_instance(held, "spikeinterface.core", "BaseSorting")

    @cached_property
    def _labels(self) -> list[Hashable]:
        return list(self.held.unit_ids.tolist())

    @cached_property
    def _segments(self) -> list[dict[Hashable, Array]]:
        """Each segment's trains. SpikeInterface applies start times, shifts and time vectors."""
        return [
            {
                unit: self.held.get_unit_spike_train(unit, segment, return_times=True)
                for unit in self._labels
            }
            for segment in range(self.held.get_num_segments())
        ]

    def trains(self) -> dict[Hashable, Array]:
        return _joined(self._segments)

    def clock(self) -> float | None:
        segments = range(len(self._segments))
        if any(self.held.has_time_vector(segment) for segment in segments):
            return None  # A time vector need not be regular.
        return 1 / float(self.held.sampling_frequency)

    def positions(self) -> dict[Hashable, Array]:
        return find_positions(self._labels, self._properties())

    def quality(self) -> dict[Hashable, str]:
        return find_quality(self._labels, self._properties())

    def _properties(self) -> dict[str, Array]:
        return {name: self.held.get_property(name) for name in self.held.get_property_keys()}

    def _in_observed_time(self) -> SpikeTrains:
        numbers = range(len(self._segments))
        starts = [self._start(segment) for segment in numbers]
        stops = [self._stop(segment) for segment in numbers]
        return trains_of_segments(self._segments, starts, stops)

    def _start(self, segment: int) -> float:
        if hasattr(self.held, "get_start_time"):
            return float(self.held.get_start_time(segment))
        # Older releases tell only the times of a registered recording.
        return float(self.held.get_times(segment)[0]) if self.held.has_recording() else 0.0

    def _stop(self, segment: int) -> float | None:
        """Return the time one sample after a segment's last, if the sorting knows it."""
        if not self.held.has_recording():
            return None
        if hasattr(self.held, "get_end_time"):
            last_sample = self.held.get_end_time(segment)
        else:
            last_sample = self.held.get_times(segment)[-1]
        return float(last_sample + 1 / self.held.sampling_frequency)


class Analyzer(Sorting):
    """A ``SortingAnalyzer``, which stands for its sorting, and knows the segments' lengths."""

    def __init__(self, held: "SortingAnalyzer") -> None:
        super().__init__(held.sorting)
        self._analyzer = held

    @staticmethod
    def accepts(held: object) -> bool:
        return is_instance(held, "spikeinterface.core", "SortingAnalyzer")

    def _properties(self) -> dict[str, Array]:
        properties = super()._properties()
        if self._analyzer.has_extension("unit_locations"):
            properties["unit_locations"] = self._analyzer.get_extension("unit_locations").get_data()
        return properties

    def _stop(self, segment: int) -> float | None:
        if self.held.has_recording():
            return super()._stop(segment)
        duration = self._analyzer.get_num_samples(segment) / self.held.sampling_frequency
        return self._start(segment) + float(duration)


def trains_of_segments(
    segments: list[dict[Hashable, Array]], starts: list[float], stops: list[float | None]
) -> SpikeTrains:
    """Join the segments of a sorting, which each have a start and may have a stop, in seconds.

    Segments that follow one another keep their times. Those that overlap, as when each starts at
    zero, are laid end to end. A segment without a stop ends just after its last spike.
    """
    trains = _joined(segments)
    if len(segments) == 1 and stops[0] is None:
        return SpikeTrains(trains)
    windows = np.empty((len(segments), 2))
    for window, segment, start, stop in zip(windows, segments, starts, stops, strict=True):
        last_spike = np.concatenate([[start], *segment.values()]).max()
        window[:] = start, last_spike + _JUST_AFTER if stop is None else stop
    if (windows[1:, 0] + _JUST_AFTER / 2 >= windows[:-1, 1]).all():
        return SpikeTrains(trains, windows)
    numbers = np.arange(len(segments))
    trials = {
        unit: np.repeat(numbers, [len(segment[unit]) for segment in segments]) for unit in trains
    }
    return SpikeTrains.end_to_end(trains, trials, windows)


def _joined(segments: list[dict[Hashable, Array]]) -> dict[Hashable, Array]:
    return {unit: np.concatenate([segment[unit] for segment in segments]) for unit in segments[0]}
