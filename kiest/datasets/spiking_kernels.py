"""The time steps of a network of leaky integrate-and-fire neurons.

Times are in seconds. Voltages are scaled so that the reset is 0 and the threshold is 1.
"""

import numpy as np

from kiest.runtime.helpers import inlined
from kiest.runtime.jit import kernel
from kiest.runtime.types import Array

TIME_STEP = 2.5e-4  # dt. The fastest time constant below spans four steps.
_MEMBRANE_TIME_CONSTANT = 0.02  # τ
_EXCITATORY_TIME_CONSTANT = 0.001  # τ_E
_VOLTAGE_NOISE = 0.25  # σ, the standard deviation of the voltage under a neuron's own noise.
REFRACTORY_STEPS = 8  # 2 ms.

# A burst is an excitatory charge that a neuron sends to itself. It arrives just after the
# refractory period, and it is larger than the distance from the reset to the threshold.
_BURST_CHARGE = 1.2
_BURST_DELAY_STEPS = 10
_BURST_JITTER_STEPS = 8
# The ring buffer of charges must be this much longer than the longest synaptic delay, so that it
# can hold a burst even when there are no synapses.
SPARE_RING_STEPS = 20

# Short-term plasticity at a level of 1.
_SHARE_USED, _RECOVERY_TIME = 0.7, 0.05
_SHARE_GAINED, _FACILITATION_TIME = 1.5, 0.03

# Added in each step so that a decaying charge never becomes a denormal number, which is slow.
_DENORMAL_GUARD = 1e-20


@inlined
def _release(state: Array, levels: Array, step: int) -> float:
    """Return the efficacy of a spike, and update its neuron's d, f and last step."""
    seconds = (step - state[2]) * TIME_STEP
    depression = state[0] * np.exp(-seconds / _RECOVERY_TIME)
    facilitation = state[1] * np.exp(-seconds / _FACILITATION_TIME)
    state[0] = depression + _SHARE_USED * levels[0] * (1 - depression)
    state[1] = facilitation + _SHARE_GAINED * levels[1] / (1 + facilitation)
    state[2] = step
    efficacy: float = (1 - depression) * (1 + facilitation)
    return efficacy


@kernel
def integrate(
    state: Array,
    noise_states: Array,
    arriving: Array,
    first_step: int,
    n_steps: int,
    bias: Array,
    signals: Array,
    gains: Array,
    lags: Array,
    synapses: tuple[Array, Array, Array, Array],
    plasticity: Array,
    burst_proba: Array,
    inhibition_time: float,
    evoked: Array,
    spikes: Array,
) -> int:
    """Advance the network by n_steps, write its spikes to ``spikes``, and return their number.

    Neuron i has a voltage v, and synaptic charges E and I that have yet to flow into it. In step t:

        drive = bias[i] + Σ_k gains[k, i] signals[k, t - lags[k, i]]
        v += (drive - v) dt / τ + noise + E dt / τ_E + I dt / τ_I
        E -= E dt / τ_E
        I -= I dt / τ_I

    When v reaches 1, the neuron spikes and v is held at 0 for the refractory period. After its
    delay, each of the neuron's synapses adds its weight to the E or the I of its target. That
    is multiplied by (1 - d) (1 + f), where the depression d and the facilitation f rise with each
    spike, and decay between two.

    Parameters
    ----------
    state : array of shape (8, n_neurons)
        The rows are v, E, I, the refractory steps that remain, d, f, the step of the last spike,
        and the drive. Updated in place.
    noise_states : uint32 array of shape (n_neurons,)
        The state of each neuron's xorshift generator, which must not be zero. Updated in place.
    arriving : array of shape (ring_length, 2, n_neurons)
        A ring buffer of the excitatory and inhibitory charges that will arrive in future steps.
    first_step, n_steps : int
        The number of steps that earlier calls have simulated, and that this one does.
    bias, burst_proba : arrays of shape (n_neurons,)
        Each neuron's constant drive, and the probability that one of its spikes causes a burst.
    signals : array of shape (n_signals, max_lag + n_steps)
        The shared inputs, starting ``max_lag = lags.max()`` steps before the first step.
    gains, lags : arrays of shape (n_signals, n_neurons)
        How strongly each signal reaches each neuron, and how many steps late.
    synapses : tuple of starts, targets, weights and delays
        The synapses of neuron i are entries ``starts[i]:starts[i + 1]`` of the other three arrays.
        Delays are in steps.
    plasticity : array of shape (2, n_neurons)
        The levels of depression and of facilitation.
    inhibition_time : float
        The time constant τ_I.
    evoked : int array of shape (n_evoked, 2)
        The steps of this call, in order, at which a neuron is made to spike, and that neuron. One
        that is refractory does not spike.
    spikes : int array of shape (max_spikes, 2)
        The output, with the step and the neuron of one spike in each row.
    """
    starts, targets, weights, delays = synapses
    voltage = state[0]
    excitation = state[1]
    inhibition = state[2]
    refractory_steps_left = state[3]
    drive = state[7]
    n_neurons = len(bias)
    ring_length = len(arriving)
    max_lag = signals.shape[1] - n_steps
    n_spikes = 0
    next_evoked = 0
    inhibitory_decay = TIME_STEP / inhibition_time
    # Uniform noise of width w has variance w² / 12, and gives the voltage a stationary variance
    # of σ² = (w² / 12) τ / (2 dt). The generator's output has a width of 2³².
    noise_scale = _VOLTAGE_NOISE * np.sqrt(2 * TIME_STEP / _MEMBRANE_TIME_CONSTANT * 12) / 2.0**32

    for step in range(n_steps):
        now = (first_step + step) % ring_length
        for i in range(n_neurons):
            drive[i] = bias[i]
        for k in range(len(signals)):
            for i in range(n_neurons):
                # With an unsigned index, numba does not check for a negative one.
                drive[i] += gains[k, i] * signals[k, np.uint64(step + max_lag - lags[k, i])]

        for i in range(n_neurons):
            # The xorshift32 generator. Its output is uniform, but the membrane sums it over many
            # steps, and so the noise in the voltage is close to Gaussian.
            bits = noise_states[i]
            bits ^= np.uint32(bits << np.uint32(13))
            bits ^= np.uint32(bits >> np.uint32(17))
            bits ^= np.uint32(bits << np.uint32(5))
            noise_states[i] = bits

            excitation[i] += arriving[now, 0, i]
            inhibition[i] += arriving[now, 1, i]
            arriving[now, 0, i] = 0
            arriving[now, 1, i] = 0
            excitatory_flow = excitation[i] * (TIME_STEP / _EXCITATORY_TIME_CONSTANT)
            inhibitory_flow = inhibition[i] * inhibitory_decay
            excitation[i] -= excitatory_flow - _DENORMAL_GUARD
            inhibition[i] -= inhibitory_flow - _DENORMAL_GUARD

            relaxation = (drive[i] - voltage[i]) * (TIME_STEP / _MEMBRANE_TIME_CONSTANT)
            noise = noise_scale * (noise_states[i] - 2.0**31)
            change = relaxation + noise
            is_refractory = refractory_steps_left[i] > 0
            voltage[i] = (
                0 if is_refractory else voltage[i] + change + excitatory_flow + inhibitory_flow
            )
            refractory_steps_left[i] -= 1

        while next_evoked < len(evoked) and evoked[next_evoked, 0] == first_step + step:
            neuron = evoked[next_evoked, 1]
            if refractory_steps_left[neuron] < 0:
                voltage[neuron] = 1
            next_evoked += 1

        for i in range(n_neurons):
            if voltage[i] >= 1 and n_spikes < len(spikes):
                spikes[n_spikes, 0] = first_step + step
                spikes[n_spikes, 1] = i
                n_spikes += 1
                voltage[i] = 0
                refractory_steps_left[i] = REFRACTORY_STEPS
                efficacy = _release(state[4:, i], plasticity[:, i], first_step + step)
                for k in range(starts[i], starts[i + 1]):
                    arrival = (now + delays[k]) % ring_length
                    is_inhibitory = int(weights[k] < 0)
                    arriving[arrival, is_inhibitory, targets[k]] += efficacy * weights[k]
                # This step's random bits serve again: the lowest three give the jitter of a
                # burst, and the next ten decide whether there is one.
                if (noise_states[i] >> np.uint32(3)) % 1024 < 1024 * burst_proba[i]:
                    jitter = noise_states[i] % _BURST_JITTER_STEPS
                    arrival = (now + _BURST_DELAY_STEPS + jitter) % ring_length
                    arriving[arrival, 0, i] += _BURST_CHARGE
    return n_spikes
