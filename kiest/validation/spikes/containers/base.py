"""What every container of spike times has to tell."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from kiest.runtime.types import Array
from kiest.validation.spikes.trains import SpikeTrains

ALREADY_BINNED = (
    "These look like counts in bins, and not spike times. Pass them straight to an estimator, or "
    "pass the spike times that they were made from."
)


class SpikeAdapter(ABC):
    """The spike times of one recording in some library's container, which is never changed.

    A subclass writes ``accepts`` and ``trains``, and whichever of the other methods its container
    can answer.
    """

    # Whether the container might hold a raster instead, as a list or an array might.
    may_be_raster: ClassVar[bool] = False

    def __init__(self, held: Any) -> None:
        self.held = held

    @staticmethod
    @abstractmethod
    def accepts(held: Any) -> bool:
        """Test for this kind of container, without importing its library."""

    @abstractmethod
    def trains(self) -> Mapping[Hashable, ArrayLike]:
        """Return each unit's spikes by its label, in the seconds that the library itself gives."""

    def intervals(self) -> Array | None:
        """Return the starts and stops of the observed time, if the container knows them."""
        return None

    def clock(self) -> float | None:
        """Return the seconds between two samples, if the container knows them."""
        return None

    def positions(self) -> dict[Hashable, Array]:
        """Return the coordinates of each unit that has any."""
        return {}

    def quality(self) -> dict[Hashable, str]:
        """Return the label from curation, such as "good", of each unit that has one."""
        return {}

    def read(self) -> SpikeTrains:
        """Return the validated spike trains, with all that the container knows of them."""
        trains = self._in_observed_time()
        trains.clock = self.clock()
        trains.positions = self.positions()
        trains.quality = self.quality()
        return trains

    def _in_observed_time(self) -> SpikeTrains:
        return SpikeTrains(self.trains(), self.intervals())


class TrialsAdapter(ABC):
    """Several trials in some library's container. Each trial is a container of spike times."""

    def __init__(self, held: Any) -> None:
        self.held = held

    @staticmethod
    @abstractmethod
    def accepts(held: Any) -> bool:
        """Test for this kind of container, without importing its library."""

    @abstractmethod
    def trials(self) -> Sequence[object]:
        """Return the container of each trial."""
