"""The containers of Neo, and those of Elephant, which are built on them.

Each of Neo's trains states its own ``t_start`` and ``t_stop``, which ``SpikeTrains`` reads. Its
``sampling_rate`` is that of the waveforms, so it is not taken for the clock.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array
from kiest.validation.spikes.containers.base import SpikeAdapter, TrialsAdapter
from kiest.validation.spikes.containers.unit_properties import find_positions, find_quality
from kiest.validation.spikes.one_unit import is_neo_train

if TYPE_CHECKING:
    from neo import SpikeTrain


class NeoTrains(SpikeAdapter):
    """A ``SpikeTrain``, a list of them, or the ``Segment`` that holds them."""

    @staticmethod
    def accepts(held: object) -> bool:
        if isinstance(held, list | tuple):
            return len(held) > 0 and all(map(is_neo_train, held))
        return (
            is_neo_train(held)
            or is_instance(held, "neo", "Segment")
            or is_instance(held, "neo.core.spiketrainlist", "SpikeTrainList")
        )

    def trains(self) -> "dict[Hashable, SpikeTrain]":
        """Label the trains by their names if each has its own, and otherwise by their positions."""
        if is_neo_train(self.held):
            trains = [self.held]
        else:
            trains = list(getattr(self.held, "spiketrains", self.held))
        if not trains:
            raise ValueError("There are no units: pass one array of spike times for each.")
        names = [train.name for train in trains]
        if None in names or len(set(names)) < len(names):
            return dict(enumerate(trains))
        return dict(zip(names, trains, strict=True))

    def positions(self) -> dict[Hashable, Array]:
        return find_positions(list(self.trains()), self._shared_annotations())

    def quality(self) -> dict[Hashable, str]:
        return find_quality(list(self.trains()), self._shared_annotations())

    def _shared_annotations(self) -> dict[str, ArrayLike]:
        """Return the annotations that every train has, with a value for each train."""
        annotations = [train.annotations for train in self.trains().values()]
        names = set(annotations[0]).intersection(*annotations)
        return {name: [each[name] for each in annotations] for name in names}


class NeoBlock(TrialsAdapter):
    """A ``Block``, in which each segment is a trial."""

    @staticmethod
    def accepts(held: object) -> bool:
        return is_instance(held, "neo", "Block")

    def trials(self) -> Sequence[object]:
        return list(self.held.segments)


class ElephantTrials(TrialsAdapter):
    """Elephant's ``TrialsFromBlock`` and ``TrialsFromLists``."""

    @staticmethod
    def accepts(held: object) -> bool:
        return is_instance(held, "elephant.trials", "Trials")

    def trials(self) -> Sequence[object]:
        numbers = range(self.held.n_trials)
        return [self.held.get_spiketrains_from_trial_as_list(number) for number in numbers]
