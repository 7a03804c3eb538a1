"""The mistakes that spike sorting makes among units on one tetrode, added to simulated trains."""

import numpy as np

from kiest.runtime.types import Array

_UNITS_PER_TETRODE = 4
_DEAD_TIME = 0.001  # Seconds. Closer spikes on one tetrode overlap, and cannot be told apart.
_DUPLICATE_PROBA = 0.01  # That a spike is also assigned to a second unit, at level 1.
_DUPLICATE_JITTER = 1e-4  # Seconds. The standard deviation of the gap between the two copies.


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
            _split_neuron(trains, coef, delay, units[2], units[3], rng)
        _drop_overlapping_spikes(trains, units, level, rng)
        _duplicate_spikes(trains, units[0], units[1], level, rng)


def _split_neuron(
    trains: list[Array],
    coef: Array,
    delay: Array,
    original: int,
    replaced: int,
    rng: np.random.Generator,
) -> None:
    """Replace one unit with a random half of another's spikes. Both halves keep the synapses."""
    times = trains[original]
    stays = rng.random(len(times)) < 0.5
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
