"""Random signals that drive many simulated neurons at once, and so correlate them without synapses.

Times are in seconds and frequencies in hertz. Amplitudes are on the scale of the voltage, where
the threshold is 1. They define what a confound of level 1 means in ``make_spiking_network``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from kiest.datasets.spiking_kernels import TIME_STEP
from kiest.runtime.types import Array

CHUNK_STEPS = 8000  # Signals are made 2 s at a time, so that memory does not grow with duration.

# Equal parts of noise with time constants in a fixed ratio give a spectrum close to 1 / f.
_PINK_TIME_CONSTANTS = (0.01, 0.05, 0.25)
_SURGE_RATE = 1.0
_SURGE_TIME_TO_PEAK = 0.015  # A surge then lasts about 50 ms.


class _FilteredNoise:
    """Gaussian noise with the autocorrelation exp(-t / time_constant) cos(2π frequency t).

    It is the real part of z(t + dt) = pole z(t) + innovation, where the innovations are complex
    white noise and pole = exp(dt (2πi frequency - 1 / time_constant)).
    """

    def __init__(
        self, rng: np.random.Generator, time_constant: float, frequency: float = 0
    ) -> None:
        self.rng = rng
        self.pole = np.exp(TIME_STEP * (2j * np.pi * frequency - 1 / time_constant))
        self.filter_state: Array | None = None

    def next_chunk(self) -> Array:
        innovation_std = (1 - abs(self.pole) ** 2) ** 0.5  # This keeps the variance at 1.
        innovations = self.rng.normal(0, innovation_std, (CHUNK_STEPS, 2)).view(complex)[:, 0]
        # Only the first chunk uses this draw, but skipping it would change every seed's result.
        random_start = self.rng.normal(size=2).view(complex)
        start = random_start if self.filter_state is None else self.filter_state
        values, self.filter_state = lfilter([1], [1, -self.pole], innovations, zi=start)
        noise: Array = values.real
        return noise


class _PinkNoise:
    """Noise of variance 1 that fluctuates on several time scales."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.parts = [_FilteredNoise(rng, time_constant) for time_constant in _PINK_TIME_CONSTANTS]

    def next_chunk(self) -> Array:
        total = sum(part.next_chunk() for part in self.parts)
        noise: Array = total / len(self.parts) ** 0.5
        return noise


class _Surges:
    """Pulses at Poisson times. Each is the alpha function (t / T) exp(1 - t / T), of height 1."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.filter_state = np.zeros(2)

    def next_chunk(self) -> Array:
        onsets = self.rng.random(CHUNK_STEPS) < _SURGE_RATE * TIME_STEP
        # A filter with a double pole turns each onset into (t / dt) exp(-t / T).
        pole = np.exp(-TIME_STEP / _SURGE_TIME_TO_PEAK)
        denominator = np.poly([pole, pole])
        values, self.filter_state = lfilter([1], denominator, onsets, zi=self.filter_state)
        surges: Array = values * np.e * TIME_STEP / _SURGE_TIME_TO_PEAK
        return surges


class _Signal(NamedTuple):
    """A source of input, its typical gain, and the longest lag with which it reaches a neuron."""

    next_chunk: Callable[[], Array]
    amplitude: float
    max_lag: float


class SharedInputs:
    """The signals that are switched on, and how they reach each neuron.

    Attributes
    ----------
    gains, lags : arrays of shape (n_signals, n_neurons)
        How strongly each signal drives each neuron, and how many steps late. If there are no
        signals, ``lags`` is one row of zeros, so that it still has a maximum.
    """

    def __init__(
        self,
        n_neurons: int,
        rng: np.random.Generator,
        *,
        shared_noise: float,
        oscillation: float,
        population_bursts: float,
        drift: float,
    ) -> None:
        theta = _FilteredNoise(rng, time_constant=0.3, frequency=8)
        gamma = _FilteredNoise(rng, time_constant=0.05, frequency=40)
        fast_signals = [
            _Signal(_PinkNoise(rng).next_chunk, amplitude=0.35 * shared_noise, max_lag=0.02),
            # These lags spread the neurons over half a theta cycle and a quarter of a gamma cycle.
            _Signal(theta.next_chunk, amplitude=0.15 * oscillation, max_lag=0.06),
            _Signal(gamma.next_chunk, amplitude=0.4 * oscillation, max_lag=0.006),
            _Signal(_Surges(rng).next_chunk, amplitude=population_bursts, max_lag=0.01),
        ]
        drifts = [
            _Signal(_FilteredNoise(rng, seconds).next_chunk, amplitude=0.08 * drift, max_lag=0)
            for seconds in (100, 400)
        ]
        signals = fast_signals + drifts
        shape = (len(signals), n_neurons)

        # A fast signal pushes all neurons the same way. A drift excites most and quiets the rest.
        relative_gains = rng.uniform(0.5, 1.5, shape)
        relative_gains[len(fast_signals) :] = rng.normal(0.5, 1, (len(drifts), n_neurons))
        amplitudes = np.array([signal.amplitude for signal in signals])
        max_lags = np.array([signal.max_lag for signal in signals])
        lags = (max_lags[:, None] * rng.random(shape) / TIME_STEP).astype(int)

        is_on = amplitudes > 0
        self._signals = [signal for signal in signals if signal.amplitude > 0]
        self.gains = (amplitudes[:, None] * relative_gains)[is_on]
        self.lags = lags[is_on] if self._signals else np.zeros((1, n_neurons), int)
        self._values = np.zeros((len(self._signals), self.lags.max()))

    def next_chunk(self) -> Array:
        """Return the signals, with shape (n_signals, lags.max() + CHUNK_STEPS).

        The first columns repeat the end of the previous chunk, for the neurons that lag behind.
        """
        new_values = np.array([signal.next_chunk() for signal in self._signals])
        overlap_start = self._values.shape[1] - self.lags.max()
        overlap = self._values[:, overlap_start:]
        self._values = np.hstack([overlap, new_values.reshape(-1, CHUNK_STEPS)])
        return self._values
