"""The spike train of one unit: an array or a list of times, Neo's train, or pynapple's."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from kiest.data.time_spans import in_seconds, read_intervals
from kiest.runtime.extras import is_instance
from kiest.runtime.types import Array


def is_pynapple_train(value: object) -> bool:
    """Test for a ``Ts``, or for a ``Tsd``, which has a value beside each time."""
    return is_instance(value, "pynapple", "Ts") or is_instance(value, "pynapple", "Tsd")


def is_neo_train(value: object) -> bool:
    return is_instance(value, "neo", "SpikeTrain")


def is_train(value: Any) -> bool:
    """Tell a sequence of times from a single time."""
    return isinstance(value, list | tuple) or is_pynapple_train(value) or np.ndim(value) > 0


def times_in_seconds(train: Any) -> Array:
    """Return the times of a train as an array, in their order."""
    is_pynapple = is_pynapple_train(train) or is_instance(train, "pynapple", "TsdFrame")
    return np.asarray(train.t if is_pynapple else in_seconds(train))


def read_train(train: Any, label: Hashable) -> Array:
    """Validate the spike times of one unit, and return a sorted copy in seconds."""
    if np.ma.isMaskedArray(train):
        train = train.compressed()
    if _holds_several_trains(train):
        raise ValueError(
            f"The spike times of unit {label!r} must be a 1-D array of numbers, but they are "
            f"{len(train)} sequences. If those are its trials, pass a list with one mapping for "
            "each trial: [dict(zip(spikes, trial)) for trial in zip(*spikes.values())]."
        )
    times = times_in_seconds(train)
    if times.ndim == 2 and 1 in times.shape:  # MATLAB's vectors have two axes.
        times = times.ravel()
    if times.ndim != 1 or times.dtype.kind not in "iuf":
        raise ValueError(
            f"The spike times of unit {label!r} must be a 1-D array of numbers; got {times.dtype} "
            f"of shape {times.shape}. Pass one array for each unit, or times and units."
        )
    is_finite = np.isfinite(times)
    if not is_finite.all():
        spike = int(is_finite.argmin())
        raise ValueError(f"Spike {spike} of unit {label!r} is at {times[spike]}; drop it.")
    # Single precision is kept, since it tells how far a time may be from the edge that was meant.
    times = np.array(times, np.float32 if times.dtype == np.float32 else float)
    is_sorted = (times[1:] >= times[:-1]).all()
    return times if is_sorted else np.sort(times)


def _holds_several_trains(train: object) -> bool:
    """Test for a sequence of trains that is not just a row or a column of times."""
    if not isinstance(train, list | tuple | np.ndarray) or getattr(train, "ndim", 1) == 0:
        return False
    if len(train) < 2 or not is_train(train[0]):
        return False
    return any(not is_train(item) or len(item) != 1 for item in train)


def observed_time(train: Any) -> Array | None:
    """Return the intervals in which a train says that its unit was observed, if it does."""
    if is_neo_train(train):
        return read_intervals([[train.t_start, train.t_stop]])
    if not is_pynapple_train(train) or not len(train.time_support):
        return None
    support = read_intervals(train.time_support)
    return None if _is_default_support(support, train.t) else support


def _is_default_support(support: Array, times: Array) -> bool:
    """Test for the time support that pynapple makes up, from the first spike to the last.

    That says nothing about the recording. It survives when spikes are dropped from the train, so
    one end that lies exactly on a spike is enough. A start at zero is no such sign, since
    recordings start there and simulations often have a spike there.
    """
    if len(support) != 1 or not len(times):
        return False
    start, stop = support[0]
    return bool(stop == times[-1] or (start == times[0] and start != 0))
