"""The time steps of a network of leaky integrate-and-fire neurons."""

import numpy as np

from kiest.runtime.jit import kernel
from kiest.runtime.types import Array

STEP = 2.5e-4  # Seconds. Voltages are 0 at the reset and 1 at the threshold.
MEMBRANE, EXCITATION, INHIBITION = 0.02, 0.001, 0.002
NOISE = 0.25  # The spread of the voltage that a neuron's own noise gives.
_REFRACTORY, _AFTER_SPIKE = 8, 1.2  # Steps; and how far a burst lifts the voltage.


@kernel
def integrate(
    state: Array,
    seeds: Array,
    arriving: Array,
    first_step: int,
    bias: Array,
    inputs: Array,
    gains: Array,
    lags: Array,
    synapses: tuple[Array, Array, Array, Array],
    burstiness: Array,
    fired: Array,
) -> int:
    """Run a step for each column of ``inputs`` after the longest lag, and list the spikes.

    ``state`` has rows for the voltage, the two currents and the steps of rest that remain. Neuron i
    gets ``gains[k, i]`` times input k from ``lags[k, i]`` steps before. ``arriving`` is a ring of
    future charges. Each row of ``fired`` is a step and a neuron; their number is returned.
    """
    starts, targets, weights, delays = synapses
    voltage, excited, inhibited, resting = state[0], state[1], state[2], state[3]
    n, ring, lead, n_fired = len(bias), len(arriving), lags.max(), 0
    kick = NOISE * np.sqrt(2 * STEP / MEMBRANE * 12) / 2.0**32
    drive = bias.copy()
    for step in range(inputs.shape[1] - lead):
        now = (first_step + step) % ring
        for i in range(n):
            drive[i] = bias[i]
        for k in range(len(inputs)):
            for i in range(n):
                drive[i] += gains[k, i] * inputs[k, np.uint64(step + lead - lags[k, i])]
        for i in range(n):
            # Xorshift. Sums of its uniform kicks are Gaussian within a millisecond.
            seed = seeds[i]
            seed ^= np.uint32(seed << np.uint32(13))
            seed ^= np.uint32(seed >> np.uint32(17))
            seed ^= np.uint32(seed << np.uint32(5))
            seeds[i] = seed
            excited[i] += arriving[now, 0, i]
            inhibited[i] += arriving[now, 1, i]
            arriving[now, 0, i] = arriving[now, 1, i] = 0
            up, down = excited[i] * (STEP / EXCITATION), inhibited[i] * (STEP / INHIBITION)
            excited[i] -= up - 1e-20  # Denormal numbers would be slow.
            inhibited[i] -= down - 1e-20
            change = (drive[i] - voltage[i]) * (STEP / MEMBRANE) + kick * (seeds[i] - 2.0**31)
            voltage[i] = 0 if resting[i] > 0 else voltage[i] + change + up + down
            resting[i] -= 1
        for i in range(n):
            if voltage[i] >= 1 and n_fired < len(fired):
                fired[n_fired, 0], fired[n_fired, 1] = first_step + step, i
                n_fired += 1
                voltage[i], resting[i] = 0, _REFRACTORY
                for k in range(starts[i], starts[i + 1]):
                    arriving[(now + delays[k]) % ring, int(weights[k] < 0), targets[k]] += weights[
                        k
                    ]
                if (seeds[i] >> np.uint32(3)) % 1024 < 1024 * burstiness[i]:
                    arriving[(now + 10 + seeds[i] % 8) % ring, 0, i] += _AFTER_SPIKE
    return n_fired
