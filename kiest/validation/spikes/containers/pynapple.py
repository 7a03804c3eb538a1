"""The containers of pynapple, whose time support is the observed time."""

from collections.abc import Hashable

import numpy as np

from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array
from kiest.validation.spikes.containers.base import ALREADY_BINNED, SpikeAdapter
from kiest.validation.spikes.containers.unit_properties import find_positions, find_quality
from kiest.validation.spikes.grouping import are_whole_numbers, by_unit, unit_codes
from kiest.validation.spikes.one_unit import is_pynapple_train

# A Tsd holds counts if this share of its times are evenly spaced. Epochs leave a few gaps.
_EVEN = 0.9
_FEW_SPIKES = 30  # So few spikes may be evenly spaced, as in an example.


class PynappleGroup(SpikeAdapter):
    """A ``TsGroup``, whose metadata describe the units."""

    @staticmethod
    def accepts(held: object) -> bool:
        return is_instance(held, "pynapple", "TsGroup")

    def trains(self) -> dict[Hashable, Array]:
        return {unit: self.held[unit].t for unit in self.held}

    def intervals(self) -> Array | None:
        return _stated_support(self.held.time_support.values, self.trains())

    def positions(self) -> dict[Hashable, Array]:
        return find_positions(list(self.held), self._metadata())

    def quality(self) -> dict[Hashable, str]:
        return find_quality(list(self.held), self._metadata())

    def _metadata(self) -> dict[str, Array]:
        return {name: np.asarray(self.held.get_info(name)) for name in self.held.metadata_columns}


class PynappleTable(SpikeAdapter):
    """A ``Tsd`` of whole numbers, as from ``TsGroup.to_tsd``: each is the unit of its spike."""

    @staticmethod
    def accepts(held: object) -> bool:
        if not is_instance(held, "pynapple", "Tsd"):
            return False
        values = np.asarray(held)
        return len(values) > 0 and are_whole_numbers(values)

    def trains(self) -> dict[Hashable, Array]:
        gaps = np.diff(self.held.t)
        is_evenly_spaced = len(gaps) > _FEW_SPIKES and np.isclose(gaps, gaps.min()).mean() > _EVEN
        if is_evenly_spaced and gaps.min() > 0:
            raise ValueError(ALREADY_BINNED)
        (trains,) = by_unit(*unit_codes(np.asarray(self.held)), self.held.t)
        return trains

    def intervals(self) -> Array | None:
        return _stated_support(self.held.time_support.values, self.trains())


class PynappleTrain(SpikeAdapter):
    """A ``Ts``, or a ``Tsd`` of measurements such as amplitudes: the spikes of one unit."""

    @staticmethod
    def accepts(held: object) -> bool:
        return is_pynapple_train(held)

    def trains(self) -> dict[Hashable, Array]:
        return {0: self.held}


def _stated_support(support: Array, trains: dict[Hashable, Array]) -> Array | None:
    """Return a group's time support, unless pynapple made it up.

    By default it is the union of each unit's time from its first spike to its last. That says
    nothing about the recording.
    """
    first_and_last = [time for times in trains.values() if len(times) for time in times[[0, -1]]]
    return None if np.isin(support, first_and_last).all() else support
