"""The containers that spike times arrive in. Each has an adapter, and nothing else looks inside.

To read another container, write a ``SpikeAdapter`` for it and add that to ``_ADAPTERS``. For a
container of several trials, write a ``TrialsAdapter`` and add that to ``_TRIALS_ADAPTERS``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kiest.runtime.extras import is_instance
from kiest.validation.spikes.containers.base import SpikeAdapter, TrialsAdapter
from kiest.validation.spikes.containers.neo import ElephantTrials, NeoBlock, NeoTrains
from kiest.validation.spikes.containers.plain import (
    OwnTrains,
    TrainsByLabel,
    TrainsByPosition,
    rows_are_trains,
)
from kiest.validation.spikes.containers.pynapple import PynappleGroup, PynappleTable, PynappleTrain
from kiest.validation.spikes.containers.spikeinterface import Analyzer, Sorting
from kiest.validation.spikes.one_unit import is_neo_train, is_pynapple_train, is_train
from kiest.validation.spikes.trains import SpikeTrains


class ListOfTrials(TrialsAdapter):
    """A list or a tuple in which each item holds the trains of all the units."""

    @staticmethod
    def accepts(held: object) -> bool:
        if not isinstance(held, list | tuple) or not held:
            return False
        first = held[0]
        if isinstance(first, list | tuple):
            return len(first) > 0 and is_train(first[0])
        return holds_spike_times(first) and not (is_neo_train(first) or is_pynapple_train(first))

    def trials(self) -> Sequence[object]:
        return list(self.held)


# The first adapter that takes a container reads it, so the general ones come last.
_ADAPTERS: tuple[type[SpikeAdapter], ...] = (
    OwnTrains,
    PynappleGroup,
    PynappleTable,
    PynappleTrain,
    NeoTrains,
    Sorting,
    Analyzer,
    TrainsByLabel,
    TrainsByPosition,
)
_TRIALS_ADAPTERS: tuple[type[TrialsAdapter], ...] = (NeoBlock, ElephantTrials, ListOfTrials)


def _adapter_for(held: object) -> type[SpikeAdapter]:
    return next(adapter for adapter in _ADAPTERS if adapter.accepts(held))


def holds_spike_times(held: object) -> bool:
    """Test for a container that can only hold spike times, and not a raster."""
    if not _adapter_for(held).may_be_raster:
        return True
    return not isinstance(held, list | tuple) and holds_trials(held)


def holds_trials(held: object) -> bool:
    """Tell a container of several trials of spike times from one of a single recording."""
    return any(adapter.accepts(held) for adapter in _TRIALS_ADAPTERS)


def are_spike_times(data: Any) -> bool:
    """Tell spike times from a raster, either of which may be a list of trials."""
    if holds_spike_times(data) or is_instance(data, "pandas", "Series"):
        return True
    is_array = isinstance(data, np.ndarray)
    if not (isinstance(data, list | tuple) or (is_array and data.dtype == object)):
        return is_array and data.ndim == 2 and rows_are_trains(data)
    if not len(data) or holds_spike_times(data[0]):
        return True
    if not is_train(data[0]):
        return False
    is_trial = len(getattr(data[0], "shape", ())) == 2 or any(map(is_train, data[0][:1]))
    if is_trial:
        return are_spike_times(data[0])
    are_ragged = len({len(row) for row in data}) > 1
    return are_ragged or rows_are_trains(data)


def spike_trials(times: object) -> list[SpikeTrains] | None:
    """Read each trial of a container that has several. Return None for a single recording."""
    adapter = next((adapter for adapter in _TRIALS_ADAPTERS if adapter.accepts(times)), None)
    if adapter is None:
        return None
    trials = adapter(times).trials()
    if not trials:
        raise ValueError(f"The {type(times).__name__} holds no trials.")
    return [as_spike_trains(trial) for trial in trials]


def as_spike_trains(times: Any, units: ArrayLike | None = None) -> SpikeTrains:
    """Read one recording from any container, or from the time and the unit of each spike."""
    if units is not None:
        return SpikeTrains.from_arrays(times, units)
    if holds_trials(times):
        raise ValueError("These are several trials: pass one at a time, or use SpikeBinner.")
    return _adapter_for(times)(times).read()
