"""Spike times from a network that is not an Ising model."""

from typing import Any

import numpy as np
from scipy.signal import lfilter

from kiest.data.spikes.grouping import by_unit
from kiest.data.spikes.trains import SpikeTrains
from kiest.datasets.spiking_kernels import STEP, integrate
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.memory import require_memory
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed

_CHUNK, _WARM_CHUNKS = 8000, 25  # Steps; and how many chunks it takes to find the rates.
_EXCITATORY, _WEIGHTS = 0.8, (0.07, -0.2)
_TETRODE, _DEAD_TIME = 4, 0.001


def make_spiking_network(
    duration: float = 1200.0,
    n_units: int = 20,
    *,
    rate: float = 5.0,
    density: float = 0.1,
    strength: float = 1.0,
    delays: tuple[float, float] = (0.001, 0.005),
    shared_noise: float = 0.0,
    oscillation: float = 0.0,
    population_bursts: float = 0.0,
    bursting: float = 0.0,
    drift: float = 0.0,
    n_hidden: int = 0,
    clock: float | None = None,
    artefacts: float = 0.0,
    random_state: Seed = None,
) -> tuple[SpikeTrains, Array, Array]:
    """Simulate noisy leaky integrate-and-fire neurons, of which four in five are excitatory.

    Each confound is off at 0, and as strong as in a typical recording at 1 or True.

    Parameters
    ----------
    duration, n_units : float, int
        The seconds and the neurons that are recorded.
    rate : float
        The median firing rate in hertz. Rates are log-normal.
    density, strength : float
        The share of ordered pairs with a synapse, and a factor on their log-normal weights.
    delays : pair of floats
        The range of the synapses' delays, in seconds.
    shared_noise : float
        Pink noise that reaches each neuron with its own gain, and a lag of up to 20 ms.
    oscillation : float
        Theta and gamma rhythms (8 and 40 Hz), at each neuron's own phase.
    population_bursts : float
        Surges of drive to all the neurons, of about 50 ms, once a second.
    bursting : float
        Half of the neurons follow a share of 0.4 times this of their spikes with another.
    drift : float
        Changes of excitability over minutes.
    n_hidden : int
        Further neurons of the network, which are not recorded.
    clock : float, optional
        Times are rounded down to multiples of so many seconds.
    artefacts : float
        Spike sorting on tetrodes of four units: spikes within a millisecond are lost, one unit's
        are counted for another too, and one neuron's are split between two units.
    random_state : int, Generator or None
        The source of randomness.

    Returns
    -------
    trains : SpikeTrains
        The spike times in seconds, of units numbered from 0.
    coef : array of shape (n_units, n_units)
        ``[i, j]`` is the synapse from j to i, as a share of the way from reset to threshold.
    delay : array of shape (n_units, n_units)
        Its delay in seconds, or 0 where there is none.

    Examples
    --------
    >>> trains, coef, delay = make_spiking_network(60.0, 10, random_state=0)
    >>> len(trains), coef.shape, bool(((coef != 0) == (delay > 0)).all())
    (10, (10, 10), True)
    """
    check_count("n_units", n_units)
    check_count("n_hidden", n_hidden, 0)
    check_number("duration", duration, above=True)
    check_number("rate", rate, 0.1, 50)
    check_number("density", density, 0, 1)
    check_number("clock", 1 if clock is None else clock, above=True)
    check_number("delays[0], in seconds,", delays[0], STEP, 0.5)
    check_number("delays[1], in seconds,", delays[1], delays[0], 0.5)
    confounds = shared_noise, oscillation, population_bursts, drift
    names = "shared_noise", "oscillation", "population_bursts", "drift", "bursting", "artefacts"
    for name, value in zip(names, (*confounds, bursting, artefacts), strict=True):
        check_number(name, float(value), 0, 2 if name == "bursting" else 10)
    check_number("strength", strength, above=True)
    rng, n = make_generator(random_state), n_units + n_hidden
    require_memory(80 * n * rate * duration + 40 * n**2, f"Simulating {n} neurons", "Ask for less.")

    present = (rng.random((n, n)) < density) & ~np.eye(n, dtype=bool)
    sizes = np.where(rng.permutation(n) < round(_EXCITATORY * n), *_WEIGHTS) * strength
    coef = present * sizes * rng.lognormal(0, 0.35, (n, n))
    steps = present * np.rint(rng.uniform(*delays, (n, n)) / STEP).astype(int)
    rates = rate * rng.lognormal(0, 0.4, n)
    burstiness = 0.4 * bursting * (rng.random(n) < 0.5)
    trains = _simulate(duration, coef, steps, rates, burstiness, _Inputs(n, confounds, rng), rng)
    trains, coef, delay = (
        trains[:n_units],
        coef[:n_units, :n_units],
        steps[:n_units, :n_units] * STEP,
    )
    if artefacts:
        _sort_badly(trains, coef, delay, float(artefacts), rng)
    if clock:
        trains = [np.unique(np.floor(times / clock)) * clock for times in trains]
    return SpikeTrains(dict(enumerate(trains)), [[0, duration]]), coef, delay


class _Inputs:
    """The signals that the neurons share, made a chunk at a time."""

    def __init__(self, n: int, confounds: tuple[float, ...], rng: np.random.Generator) -> None:
        noise, rhythm, bursts, drift = confounds
        spread = rng.uniform(0.5, 1.5, (6, n))
        spread[4:] = rng.normal(0.5, 1, (2, n))
        sizes = np.array([0.35 * noise, 0.15 * rhythm, 0.4 * rhythm, bursts, *[0.08 * drift] * 2])
        reach = np.array([0.02, 0.06, 0.006, 0.01, 0, 0])
        self.used, self.rng = sizes > 0, rng
        self.gains = (sizes[:, None] * spread)[self.used]
        lags = (reach[:, None] * rng.random((6, n)) / STEP).astype(int)
        self.lags = lags[self.used] if self.used.any() else lags[:1] * 0
        self.signals = np.zeros((self.used.sum(), self.lags.max()))
        self.states: dict[Any, Any] = {}

    def _filtered(self, key: Any, time: float, frequency: float = 0) -> Array:
        """Continue noise of variance 1 that forgets in ``time``, and turns at ``frequency``."""
        pole = np.exp(STEP * (2j * np.pi * frequency - 1 / time))
        kicks = self.rng.normal(0, (1 - abs(pole) ** 2) ** 0.5, (_CHUNK, 2)).view(complex)[:, 0]
        start = self.states.get(key, self.rng.normal(size=2).view(complex))
        values, self.states[key] = lfilter([1], [1, -pole], kicks, zi=start)
        return values.real

    def _surges(self) -> Array:
        pole, onsets = np.exp(-STEP / 0.015), self.rng.random(_CHUNK) < STEP
        start = self.states.get("surges", np.zeros(2))
        values, self.states["surges"] = lfilter([1], np.poly([pole] * 2), onsets, zi=start)
        return values * np.e * STEP / 0.015

    def advance(self) -> Array:
        """Return the next chunk of each signal, after as much of the last as the lags need."""
        makers = (
            lambda: sum(self._filtered(time, time) for time in (0.01, 0.05, 0.25)) / 3**0.5,
            lambda: self._filtered("theta", 0.3, 8),
            lambda: self._filtered("gamma", 0.05, 40),
            self._surges,
            lambda: self._filtered("drift", 100),
            lambda: self._filtered("slow drift", 400),
        )
        fresh: Any = [make() for make, used in zip(makers, self.used, strict=True) if used]
        past = self.signals[:, self.signals.shape[1] - self.lags.max() :]
        self.signals = np.hstack([past, np.reshape(fresh, (-1, _CHUNK))])
        return self.signals


def _simulate(
    duration: float,
    coef: Array,
    delays: Array,
    rates: Array,
    burstiness: Array,
    inputs: _Inputs,
    rng: np.random.Generator,
) -> list[Array]:
    n, (sources, targets) = len(coef), np.nonzero(coef.T)
    starts = np.searchsorted(sources, np.arange(n + 1))
    synapses = starts, targets.copy(), coef[targets, sources], delays[targets, sources]
    state, seeds = np.zeros((4, n)), rng.integers(1, 2**32, n, np.uint32)
    arriving, fired = np.zeros((delays.max() + 20, 2, n)), np.empty((n * _CHUNK // 8, 2), int)
    bias, spikes = np.full(n, 0.3), []
    for chunk in range(_WARM_CHUNKS + int(np.ceil(duration / STEP / _CHUNK))):
        shared = inputs.advance(), inputs.gains, inputs.lags
        network = synapses, burstiness, fired
        n_fired = integrate(state, seeds, arriving, chunk * _CHUNK, bias, *shared, *network)
        if chunk >= _WARM_CHUNKS:
            spikes.append(fired[:n_fired].copy())
        else:  # Each neuron's bias is tuned towards its rate, in ever smaller steps.
            found = np.bincount(fired[:n_fired, 1], minlength=n) / (_CHUNK * STEP)
            bias += np.clip(1 - found / rates, -2, 1) * 0.5 / (chunk + 4)
    steps, units = np.concatenate(spikes).T
    times = (steps - _WARM_CHUNKS * _CHUNK + rng.random(len(steps))) * STEP
    times, units = times[times < duration], units[times < duration]
    return list(by_unit(units, range(n), times)[0].values())


def _sort_badly(
    trains: list[Array], coef: Array, delay: Array, level: float, rng: np.random.Generator
) -> None:
    """Spoil each tetrode's trains in place. The halves of a split neuron share its synapses."""
    for first in range(0, len(trains) - _TETRODE + 1, _TETRODE):
        a, b, c, d = units = range(first, first + _TETRODE)
        if first // _TETRODE % 2:
            half = rng.random(len(trains[c])) < 0.5
            trains[c], trains[d] = trains[c][half], trains[c][~half]
            for truth in coef, delay:
                truth[d] = truth[c]
                truth[:, d] = truth[:, c]
        everyone = np.sort(np.concatenate([trains[unit] for unit in units]))
        for unit in units:
            low, high = np.searchsorted(everyone, trains[unit] + [[-_DEAD_TIME], [_DEAD_TIME]])
            trains[unit] = trains[unit][(high - low == 1) | (rng.random(len(low)) > level)]
        twice = trains[a][rng.random(len(trains[a])) < 0.01 * level]
        trains[b] = np.sort(np.r_[trains[b], np.abs(twice + rng.normal(0, 1e-4, len(twice)))])
