"""Spike times from a network of integrate-and-fire neurons, which is not an Ising model."""

import numpy as np
from numpy.typing import ArrayLike

from kiest.datasets.evoked_spikes import MAX_EVENT_LEVEL, draw_evoked_spikes
from kiest.datasets.shared_inputs import CHUNK_STEPS, SharedInputs
from kiest.datasets.sorting_artefacts import (
    MAX_DUPLICATES_LEVEL,
    add_sorting_artefacts,
    repeat_spikes,
    split_by_burst_order,
)
from kiest.datasets.spiking_kernels import (
    REFRACTORY_STEPS,
    SPARE_RING_STEPS,
    TIME_STEP,
    integrate,
)
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.memory import require_memory
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed
from kiest.validation.parameters import finite_array
from kiest.validation.spikes.grouping import by_unit
from kiest.validation.spikes.trains import SpikeTrains

# These define the simulated network. Weights are fractions of the distance from the reset to the
# threshold. Inhibitory neurons are fewer, and their stronger synapses offset most of that.
_EXCITATORY_FRACTION = 0.8
_MEDIAN_EXCITATORY_WEIGHT = 0.07
_MEDIAN_INHIBITORY_WEIGHT = -0.2
_LOG_WEIGHT_STD = 0.35
_LOG_RATE_STD = 0.4
_BURSTING_FRACTION = 0.5
_BURST_PROBA = 0.4  # That a spike of a bursting neuron causes another, at level 1.

# A gap junction is simulated as a fast excitatory connection each way. Its charge takes about
# half a millisecond more to act, which puts the peaks of the correlogram at ±1 ms.
_GAP_JUNCTION_WEIGHT = 0.2  # At level 1.
_GAP_JUNCTION_DELAY_STEPS = 2
_MAX_GAP_JUNCTION_LEVEL = 2  # A much stronger pair would pass one spike back and forth for ever.

# The conditions that affect pairs each take their own two of every eight units, so that they can
# be combined. The last two are those that ``artefacts`` splits.
_PAIR_SPACING = 8
_FIRST_UNIT_OF_PAIRS = {"gap_junctions": 0, "duplicates": 2, "split_bursts": 4}

_MAX_DELAY = 0.5  # Seconds. The buffer of charges in transit grows with the longest delay.
_MAX_INHIBITION_TIME = 0.5  # Seconds. The slowest inhibition, through GABA-B, is faster than this.
_MAX_CONFOUND_LEVEL = 10
_MAX_BURSTING_LEVEL = 2  # The burst probability must stay below 1, or a burst would never end.

# Each neuron's bias is tuned to its target rate in a warm-up, whose spikes are discarded. More
# chunks would match the rates better, but every call pays for them.
_N_WARM_UP_CHUNKS = 25
_INITIAL_BIAS = 0.3  # Well below the threshold, so that the tuning starts from low rates.

# Room for ten 8-byte numbers for each spike, and five for each pair of neurons.
_BYTES_PER_SPIKE = 80
_BYTES_PER_PAIR = 40


def make_spiking_network(
    duration: float = 1200.0,
    n_units: int = 20,
    *,
    rate: float = 5.0,
    density: float = 0.1,
    strength: float = 1.0,
    delays: tuple[float, float] = (0.001, 0.005),
    inhibition_time: float = 0.002,
    depression: ArrayLike = 0.0,
    facilitation: ArrayLike = 0.0,
    shared_noise: float = 0.0,
    oscillation: float = 0.0,
    population_bursts: float = 0.0,
    bursting: float = 0.0,
    drift: float = 0.0,
    stimulus: float = 0.0,
    volleys: float = 0.0,
    gap_junctions: float = 0.0,
    n_hidden: int = 0,
    clock: float | None = None,
    artefacts: float = 0.0,
    duplicates: float = 0.0,
    split_bursts: float = 0.0,
    random_state: Seed = None,
) -> tuple[SpikeTrains, Array, Array]:
    """Simulate spike times from a network of noisy leaky integrate-and-fire neurons.

    Four in five neurons are excitatory, and the rest are inhibitory.

    The parameters that are described as levels add confounds, which make synapses harder to
    detect. At 0 a confound is off, and at 1 (or True) it is as strong as in a typical recording.

    Parameters
    ----------
    duration : float
        The length of the recording, in seconds.
    n_units : int
        The number of recorded neurons.
    rate : float
        The median firing rate, in hertz. The neurons' rates are log-normally distributed.
    density : float
        The probability that one neuron has a synapse onto another.
    strength : float
        A factor that multiplies all synaptic weights, which are log-normally distributed.
    delays : pair of floats
        The shortest and the longest synaptic delay, in seconds.
    inhibition_time : float
        The time constant of inhibitory synapses, in seconds. A longer one spreads the same weight
        over more time. At 0.02, with a ``strength`` of 8, targets are nearly silent for tens of
        milliseconds.
    depression, facilitation : float, or array of shape (n_units,)
        The short-term plasticity of each source's synapses, from 0 to 1. With depression, a spike
        uses up a share ``0.7 * depression`` of their strength, which returns in about 50 ms. With
        facilitation, it adds ``1.5 * facilitation`` of their resting strength, which fades in about
        30 ms. ``coef`` has the resting strength.
    shared_noise : float
        The level of pink noise that all neurons receive, each with its own gain and with a lag of
        up to 20 ms.
    oscillation : float
        The level of shared theta (8 Hz) and gamma (40 Hz) rhythms. Each neuron has its own phase.
    population_bursts : float
        The level of surges that drive all neurons together. A surge lasts about 50 ms, and there
        is one per second on average.
    bursting : float
        The level of bursting in single neurons. In about half of the neurons, each spike triggers
        another with a probability of ``0.4 * bursting``.
    drift : float
        The level of slow changes in excitability, over minutes.
    stimulus : float
        The level of answers to a stimulus that comes at random times, twice a second on average.
        Every neuron answers with one spike, with a probability of ``0.5 * stimulus``, at its own
        latency of 10 to 25 ms and with a jitter of 1 ms.
    volleys : float
        The level of volleys, which come at random times, once a second on average. Every neuron
        joins one with a probability of ``0.5 * volleys``, at its own offset of 0 to 2 ms and with
        a jitter of 0.3 ms.
    gap_junctions : float
        The level of electrical coupling within the pairs of units (0, 1), (8, 9), (16, 17) and so
        on. Each excites the other about 1 ms after its own spikes. This does not show in ``coef``,
        which keeps any chemical synapse that the pair also has.
    n_hidden : int
        The number of additional neurons that are part of the network but are not recorded.
    clock : float, optional
        The resolution of the recording, in seconds. Spike times are rounded down to multiples of
        it. By default they are not rounded.
    artefacts : float
        The level of spike-sorting errors within tetrodes, which are groups of four consecutive
        units. Spikes less than a millisecond apart are lost, and a few spikes of one unit are also
        assigned to another. On every second tetrode, one neuron is split into two units.
    duplicates : float
        The level of spikes that are counted twice, in the pairs of units (2, 3), (10, 11),
        (18, 19) and so on. The second unit repeats a share ``0.2 * duplicates`` of the first one's
        spikes, at the pair's own offset of 0 to 0.5 ms and with a jitter of 0.03 ms.
    split_bursts : float
        The level of bursting in cells that are split into the pairs of units (4, 5), (12, 13),
        (20, 21) and so on. Each spike of such a cell triggers another with a probability of
        ``0.4 * split_bursts``, whatever ``bursting`` is. The first unit gets 90 % of the lone
        spikes and of those that start a burst, and the second gets 90 % of the later ones. In
        ``coef``, both have the cell's synapses, and there is none between them.
    random_state : int, Generator or None
        The source of randomness. Pass an int to get the same result on every call.

    Returns
    -------
    trains : SpikeTrains
        The spike times of each unit, in seconds. The units are numbered from 0.
    coef : array of shape (n_units, n_units)
        ``coef[i, j]`` is the weight of the synapse from unit j to unit i, or 0 if there is none.
        A weight of 1 is the distance from the reset voltage to the threshold.
    delay : array of shape (n_units, n_units)
        The delay of each synapse in seconds, or 0 if there is no synapse.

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
    if clock is not None:
        check_number("clock", clock, above=True)
    check_number("delays[0], in seconds,", delays[0], TIME_STEP, _MAX_DELAY)
    check_number("delays[1], in seconds,", delays[1], delays[0], _MAX_DELAY)
    input_levels = {
        "shared_noise": shared_noise,
        "oscillation": oscillation,
        "population_bursts": population_bursts,
        "drift": drift,
    }
    # A level may be True, which check_number would refuse, so each is converted first.
    for name, level in input_levels.items():
        check_number(name, float(level), 0, _MAX_CONFOUND_LEVEL)
    check_number("bursting", float(bursting), 0, _MAX_BURSTING_LEVEL)
    check_number("artefacts", float(artefacts), 0, _MAX_CONFOUND_LEVEL)
    check_number("strength", strength, above=True)
    check_number("inhibition_time, in seconds,", inhibition_time, TIME_STEP, _MAX_INHIBITION_TIME)
    check_number("stimulus", float(stimulus), 0, MAX_EVENT_LEVEL)
    check_number("volleys", float(volleys), 0, MAX_EVENT_LEVEL)
    check_number("gap_junctions", float(gap_junctions), 0, _MAX_GAP_JUNCTION_LEVEL)
    check_number("duplicates", float(duplicates), 0, MAX_DUPLICATES_LEVEL)
    check_number("split_bursts", float(split_bursts), 0, _MAX_BURSTING_LEVEL)
    coupled_pairs = _affected_pairs("gap_junctions", gap_junctions, n_units)
    duplicate_pairs = _affected_pairs("duplicates", duplicates, n_units)
    split_pairs = _affected_pairs("split_bursts", split_bursts, n_units)
    plasticity = np.pad(
        [
            _read_plasticity("depression", depression, n_units),
            _read_plasticity("facilitation", facilitation, n_units),
        ],
        [(0, 0), (0, n_hidden)],
        "mean",
    )
    rng = make_generator(random_state)
    n_neurons = n_units + n_hidden
    n_bytes = _BYTES_PER_SPIKE * n_neurons * rate * duration + _BYTES_PER_PAIR * n_neurons**2
    require_memory(n_bytes, f"Simulating {n_neurons} neurons", "Ask for less.")

    weights, delay_steps = _draw_synapses(n_neurons, density, strength, delays, rng)
    target_rates = rate * rng.lognormal(0, _LOG_RATE_STD, n_neurons)
    is_bursting = rng.random(n_neurons) < _BURSTING_FRACTION
    burst_proba = _BURST_PROBA * bursting * is_bursting
    burst_proba[split_pairs[:, 0]] = _BURST_PROBA * split_bursts
    inputs = SharedInputs(n_neurons, rng, **input_levels)
    n_steps = _count_chunks(duration) * CHUNK_STEPS
    evoked = draw_evoked_spikes(n_steps, n_neurons, rng, stimulus=stimulus, volleys=volleys)
    synapses = _connections_by_source(weights, delay_steps, coupled_pairs, gap_junctions)
    all_trains = _simulate(
        duration,
        synapses,
        plasticity,
        float(inhibition_time),
        target_rates,
        burst_proba,
        inputs,
        evoked,
        rng,
    )

    trains = all_trains[:n_units]
    coef = weights[:n_units, :n_units]
    delay = delay_steps[:n_units, :n_units] * TIME_STEP
    split_by_burst_order(trains, coef, delay, split_pairs, rng)
    if artefacts:
        add_sorting_artefacts(trains, coef, delay, float(artefacts), rng)
    # This comes last, since the loss of overlapping spikes would remove the copies.
    repeat_spikes(trains, duplicate_pairs, duplicates, duration, rng)
    if clock is not None:
        trains = [np.unique(np.floor(times / clock)) * clock for times in trains]
    return SpikeTrains(dict(enumerate(trains)), [[0, duration]]), coef, delay


def _read_plasticity(name: str, levels: ArrayLike, n_units: int) -> Array:
    values = finite_array(name, levels, (), (n_units,)) * np.ones(n_units)
    if ((values < 0) | (values > 1)).any():
        raise ValueError(f"{name} must lie between 0 and 1.")
    return values


def _affected_pairs(condition: str, level: float, n_units: int) -> Array:
    """Return the pairs of units that a condition affects, with shape (n_pairs, 2)."""
    if not level:
        return np.empty((0, 2), int)
    first_unit = _FIRST_UNIT_OF_PAIRS[condition]
    first_units = np.arange(first_unit, n_units - 1, _PAIR_SPACING)
    if not len(first_units):
        raise ValueError(
            f"{condition} affects units {first_unit} and {first_unit + 1}, so it needs n_units of "
            f"at least {first_unit + 2}; got {n_units}."
        )
    return np.column_stack([first_units, first_units + 1])


def _count_chunks(duration: float) -> int:
    """Return the number of chunks to simulate, with those of the warm-up."""
    return _N_WARM_UP_CHUNKS + int(np.ceil(duration / TIME_STEP / CHUNK_STEPS))


def _draw_synapses(
    n_neurons: int,
    density: float,
    strength: float,
    delay_range: tuple[float, float],
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the weights, and the delays in steps. Both are indexed by [target, source]."""
    shape = (n_neurons, n_neurons)
    is_connected = (rng.random(shape) < density) & ~np.eye(n_neurons, dtype=bool)
    # All synapses of a source have the same sign, which is Dale's principle.
    is_excitatory = rng.permutation(n_neurons) < round(_EXCITATORY_FRACTION * n_neurons)
    medians = np.where(is_excitatory, _MEDIAN_EXCITATORY_WEIGHT, _MEDIAN_INHIBITORY_WEIGHT)
    weights = is_connected * (medians * strength) * rng.lognormal(0, _LOG_WEIGHT_STD, shape)
    delays = rng.uniform(*delay_range, shape)
    delay_steps = is_connected * np.rint(delays / TIME_STEP).astype(int)
    return weights, delay_steps


def _simulate(
    duration: float,
    synapses: tuple[Array, Array, Array, Array],
    plasticity: Array,
    inhibition_time: float,
    target_rates: Array,
    burst_proba: Array,
    inputs: SharedInputs,
    evoked: Array,
    rng: np.random.Generator,
) -> list[Array]:
    """Warm the network up, run it for ``duration`` seconds, and return each neuron's spike times.

    The arrays that are set up here are described in ``integrate``.
    """
    n_neurons = len(target_rates)
    *_, delay_steps = synapses
    state = np.zeros((8, n_neurons))
    noise_states = rng.integers(1, 2**32, n_neurons, np.uint32)
    arriving = np.zeros((delay_steps.max(initial=0) + SPARE_RING_STEPS, 2, n_neurons))
    bias = np.full(n_neurons, _INITIAL_BIAS)
    max_spikes = n_neurons * CHUNK_STEPS // REFRACTORY_STEPS
    spike_buffer = np.empty((max_spikes, 2), int)

    recorded_spikes = []
    n_chunks = _count_chunks(duration)
    evoked_starts = np.searchsorted(evoked[:, 0], CHUNK_STEPS * np.arange(n_chunks + 1))
    for chunk in range(n_chunks):
        n_spikes = integrate(
            state,
            noise_states,
            arriving,
            chunk * CHUNK_STEPS,
            CHUNK_STEPS,
            bias,
            inputs.next_chunk(),
            inputs.gains,
            inputs.lags,
            synapses,
            plasticity,
            burst_proba,
            inhibition_time,
            evoked[evoked_starts[chunk] : evoked_starts[chunk + 1]],
            spike_buffer,
        )
        spikes = spike_buffer[:n_spikes]
        if chunk < _N_WARM_UP_CHUNKS:
            bias += _bias_correction(spikes[:, 1], target_rates, chunk)
        else:
            recorded_spikes.append(spikes.copy())

    steps, neurons = np.concatenate(recorded_spikes).T
    # Each spike gets a random time within its step, so that the times do not lie on a grid.
    times = (steps - _N_WARM_UP_CHUNKS * CHUNK_STEPS + rng.random(len(steps))) * TIME_STEP
    is_recorded = times < duration
    times_by_neuron = by_unit(neurons[is_recorded], range(n_neurons), times[is_recorded])[0]
    return list(times_by_neuron.values())


def _connections_by_source(
    weights: Array, delay_steps: Array, coupled_pairs: Array, gap_junction_level: float
) -> tuple[Array, Array, Array, Array]:
    """Return where each source's connections start, and their targets, weights and delays.

    The connections are the synapses, and both directions of each gap junction, which share any
    plasticity of their source.
    """
    sources, targets = np.nonzero(weights.T)
    gap_weights = np.full(coupled_pairs.size, _GAP_JUNCTION_WEIGHT * gap_junction_level)
    gap_delays = np.full(coupled_pairs.size, _GAP_JUNCTION_DELAY_STEPS)
    all_sources = np.append(sources, coupled_pairs)
    all_targets = np.append(targets, coupled_pairs[:, ::-1])
    all_weights = np.append(weights[targets, sources], gap_weights)
    all_delays = np.append(delay_steps[targets, sources], gap_delays)
    order = np.argsort(all_sources, kind="stable")
    starts = np.searchsorted(all_sources[order], np.arange(len(weights) + 1))
    return starts, all_targets[order], all_weights[order], all_delays[order]


def _bias_correction(spiking_neurons: Array, target_rates: Array, chunk: int) -> Array:
    """Return the change in each bias after a warm-up chunk, given the neuron of each spike.

    This is stochastic approximation: Δbias = 0.5 (1 - rate / target) / (chunk + 4). The steps
    shrink, so that the noise in the measured rates averages out.
    """
    counts = np.bincount(spiking_neurons, minlength=len(target_rates))
    rates = counts / (CHUNK_STEPS * TIME_STEP)
    # A rate can be many times its target, and an unclipped step would then silence the neuron.
    relative_shortfall = np.clip(1 - rates / target_rates, -2, 1)
    correction: Array = relative_shortfall * 0.5 / (chunk + 4)
    return correction
