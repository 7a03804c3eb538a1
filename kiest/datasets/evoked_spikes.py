"""Events to which many simulated neurons answer with one precisely timed spike each.

Times are in seconds and rates in hertz. They define a level of 1 in ``make_spiking_network``.
"""

from typing import NamedTuple

import numpy as np

from kiest.datasets.spiking_kernels import TIME_STEP
from kiest.runtime.types import Array

_ANSWER_PROBA = 0.5  # That one neuron answers one event, at level 1.
MAX_EVENT_LEVEL = 1 / _ANSWER_PROBA  # Every neuron then answers every event.


class _EventKind(NamedTuple):
    """How often an event comes, the range of the neurons' latencies, and each spike's jitter."""

    rate: float
    latencies: tuple[float, float]
    jitter: float


# In both, the differences between two neurons' latencies look like synaptic delays.
_STIMULUS = _EventKind(rate=2.0, latencies=(0.010, 0.025), jitter=0.001)
_VOLLEY = _EventKind(rate=1.0, latencies=(0.0, 0.002), jitter=0.0003)


def draw_evoked_spikes(
    n_steps: int, n_neurons: int, rng: np.random.Generator, *, stimulus: float, volleys: float
) -> Array:
    """Return the step and the neuron of each evoked spike, in rows that are sorted by step.

    A kind of event that is off draws no random numbers, and so changes nothing else.
    """
    parts = [np.empty((0, 2), int)]
    for kind, level in ((_STIMULUS, stimulus), (_VOLLEY, volleys)):
        if level:
            parts.append(_draw_answers(kind, level, n_steps * TIME_STEP, n_neurons, rng))
    spikes = np.concatenate(parts)
    return spikes[np.argsort(spikes[:, 0], kind="stable")]


def _draw_answers(
    kind: _EventKind, level: float, duration: float, n_neurons: int, rng: np.random.Generator
) -> Array:
    """Return the step and the neuron of each answer to events at Poisson times."""
    latencies = rng.uniform(*kind.latencies, n_neurons)
    onsets = rng.uniform(0, duration, rng.poisson(kind.rate * duration))
    does_answer = rng.random((len(onsets), n_neurons)) < _ANSWER_PROBA * level
    events, neurons = np.nonzero(does_answer)
    times = onsets[events] + latencies[neurons] + rng.normal(0, kind.jitter, len(events))
    steps = np.rint(times / TIME_STEP).astype(int)
    return np.column_stack([steps, neurons])
