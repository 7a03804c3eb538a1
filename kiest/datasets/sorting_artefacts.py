"""The mistakes that spike sorting makes among neighbouring units, added to simulated trains."""

import numpy as np

from kiest.runtime.types import Array

_UNITS_PER_TETRODE = 4
_DEAD_TIME = 0.001  # Seconds. Closer spikes on one tetrode overlap, and cannot be told apart.
_DUPLICATE_PROBA = 0.01  # That a spike is also assigned to a second unit, at level 1.
_DUPLICATE_JITTER = 1e-4  # Seconds. The standard deviation of the gap between the two copies.

_REPEAT_PROBA = 0.2  # That a unit repeats a spike of its partner, at level 1.
MAX_DUPLICATES_LEVEL = 1 / _REPEAT_PROBA  # Every spike is then repeated.
_MAX_REPEAT_OFFSET = 5e-4  # Seconds. Two templates may align one waveform this far apart.
_REPEAT_JITTER = 1 / 30_000  # Seconds. One sample at the usual rate.

# Seconds. A spike this soon after another continues a burst, whose intervals are 3 to 7 ms.
_MAX_BURST_INTERVAL = 0.01
_BURST_MIX_UP_PROBA = 0.1  # That a spike of a split bursting cell goes to the other unit.


def add_sorting_artefacts(
    trains: list[Array], coef: Array, delay: Array, level: float, rng: np.random.Generator
) -> None:
    """Treat each four consecutive units as a tetrode, and corrupt their trains in place.

    Every tetrode loses overlapping spikes and has duplicates, in proportion to ``level``. Every
    second tetrode also has a split neuron, for which ``coef`` and ``delay``, the true synapses of
    shape (n_units, n_units), are updated.
    """
    for tetrode in range(len(trains) // _UNITS_PER_TETRODE):
        units = range(tetrode * _UNITS_PER_TETRODE, (tetrode + 1) * _UNITS_PER_TETRODE)
        if tetrode % 2 == 1:
            stays = rng.random(len(trains[units[2]])) < 0.5
            _split_neuron(trains, coef, delay, units[2], units[3], stays)
        _drop_overlapping_spikes(trains, units, level, rng)
        _duplicate_spikes(trains, units[0], units[1], level, rng)


def split_by_burst_order(
    trains: list[Array], coef: Array, delay: Array, pairs: Array, rng: np.random.Generator
) -> None:
    """Replace the second unit of each pair with the later spikes of the first one's bursts.

    Spikes shrink during a burst, and so a sorter may take the later ones for another cell.
    """
    for original, replaced in pairs:
        is_first = np.diff(trains[original], prepend=-np.inf) > _MAX_BURST_INTERVAL
        is_mixed_up = rng.random(len(is_first)) < _BURST_MIX_UP_PROBA
        _split_neuron(trains, coef, delay, original, replaced, stays=is_first != is_mixed_up)


def repeat_spikes(
    trains: list[Array], pairs: Array, level: float, duration: float, rng: np.random.Generator
) -> None:
    """Let the second unit of each pair repeat some spikes of the first, at the pair's offset."""
    for source, recipient in pairs:
        offset = rng.uniform(0, _MAX_REPEAT_OFFSET)
        is_repeated = rng.random(len(trains[source])) < _REPEAT_PROBA * level
        times = trains[source][is_repeated]
        copies = times + offset + rng.normal(0, _REPEAT_JITTER, len(times))
        is_recorded = (copies >= 0) & (copies < duration)
        trains[recipient] = np.sort(np.concatenate([trains[recipient], copies[is_recorded]]))


def _split_neuron(
    trains: list[Array], coef: Array, delay: Array, original: int, replaced: int, stays: Array
) -> None:
    """Replace one unit with another's spikes that do not stay. Both parts keep the synapses."""
    times = trains[original]
    trains[original] = times[stays]
    trains[replaced] = times[~stays]
    for matrix in (coef, delay):
        matrix[replaced] = matrix[original]
        matrix[:, replaced] = matrix[:, original]


def _drop_overlapping_spikes(
    trains: list[Array], units: range, drop_proba: float, rng: np.random.Generator
) -> None:
    """Drop, with some probability, each spike that is within the dead time of another."""
    all_times = np.sort(np.concatenate([trains[unit] for unit in units]))
    for unit in units:
        times = trains[unit]
        window_starts = np.searchsorted(all_times, times - _DEAD_TIME)
        window_ends = np.searchsorted(all_times, times + _DEAD_TIME)
        is_isolated = window_ends - window_starts == 1  # The window holds only the spike itself.
        survives_overlap = rng.random(len(times)) > drop_proba
        trains[unit] = times[is_isolated | survives_overlap]


def _duplicate_spikes(
    trains: list[Array], source: int, recipient: int, level: float, rng: np.random.Generator
) -> None:
    """Add a few of one unit's spikes to the train of another, at nearly the same times."""
    is_duplicated = rng.random(len(trains[source])) < _DUPLICATE_PROBA * level
    times = trains[source][is_duplicated]
    jitter = rng.normal(0, _DUPLICATE_JITTER, len(times))
    copies = np.abs(times + jitter)  # No spike may come before time 0.
    trains[recipient] = np.sort(np.concatenate([trains[recipient], copies]))
