"""Edges that change in known ways: with time, and with their source's last interval."""

import numba
import numpy as np
from scipy.signal import lfilter
from scipy.special import logit

STEP = 0.00025


def slow_noise(rng, n_steps, n_series, memory):
    kept = np.exp(-1 / memory)
    noise = np.sqrt(1 - kept**2) * rng.normal(size=(n_steps, n_series))
    noise[0] = rng.normal(size=n_series)
    return lfilter([1], [1, -kept], noise, axis=0)


@numba.njit
def _run_spikes(log_odds, first, last, after_a_spike, draws):
    spikes = np.zeros(log_odds.shape, np.bool_)
    for t in range(1, len(spikes)):
        drive = log_odds[t].copy()
        for j in np.flatnonzero(spikes[t - 1]):
            drive += 4 * (first[:, j] + (last[:, j] - first[:, j]) * t / len(spikes))
            for lag in range(min(len(after_a_spike), len(spikes) - t - 1)):
                log_odds[t + 1 + lag, j] += after_a_spike[lag]
        spikes[t] = draws[t] < 1 / (1 + np.exp(-drive))
    return spikes


def drifting_couplings(rng, shared=0.0, bursts=0.0, absent=0.0, change=0.3):
    """Return 20 units at 4 Hz for 20 minutes in bins of 10 ms, and the first and last couplings.

    All the fields drift. Of 36 edges, 12 change. A ``shared`` input grows over the recording, and a
    share of the units is ``absent`` for a quarter of it.
    """
    n_steps, n_units = 120_000, 20
    pairs = rng.permutation(np.argwhere(~np.eye(n_units, dtype=bool)))[:36]
    middle, slope = np.zeros((2, n_units, n_units))
    middle[*pairs.T] = rng.uniform(0.2, 0.35, 36)
    slope[*pairs[:12].T] = change * rng.choice([-1, 1], 12)
    log_odds = logit(0.034) + 0.4 * slow_noise(rng, n_steps, n_units, 20_000) - 1.2 * bursts
    growth = np.linspace(0.5, 1.3, n_steps)[:, None]
    log_odds += shared * growth * slow_noise(rng, n_steps, 1, 5) - (shared * growth) ** 2 / 2
    for unit in np.flatnonzero(rng.random(n_units) < absent):
        start = rng.integers(n_steps * 3 // 4)
        log_odds[start : start + n_steps // 4, unit] = -50
    first, last = middle - slope / 2, middle + slope / 2
    own = 2 * bursts * 0.6 ** np.arange(6)
    np.fill_diagonal(first, bursts), np.fill_diagonal(last, bursts)
    return _run_spikes(log_odds, first, last, own, rng.random(log_odds.shape)), first, last


def doubling_synapses(rng, shared=0.0, bursts=0.0, absent=0.0, multiplies=False):
    """Return pairs 2k → 2k + 1 with 10,000 source spikes, and their first and last transmissions.

    The first two of six double from 4 %. All the rates drift, and if a synapse ``multiplies``, its
    transmission follows its target's rate.
    """
    duration, step = 2000, 0.001
    n_steps = int(duration / step)
    ramp = np.linspace(0, 1, n_steps)
    common = slow_noise(rng, n_steps, 1, 20)[:, 0] * shared * (0.5 + 0.8 * ramp)
    trains, truths = [], [(0.04, 0.08)] * 2 + [(0.06, 0.06)] * 4
    for first, last in truths:
        drifts = np.exp(0.3 * np.repeat(slow_noise(rng, duration, 2, 400), 1000, axis=0)).T
        pair = []
        for rate, drift in zip((5, 8), drifts, strict=True):
            gain = drift * np.exp(common)
            times = np.flatnonzero(
                rng.random(n_steps) < rate * (1 - bursts) * step * gain / gain.mean()
            )
            spikes = [step * (times + rng.random(len(times)))]
            while len(spikes[-1]):
                kept = spikes[-1][rng.random(len(spikes[-1])) < bursts]
                spikes.append(kept + 0.003 + rng.gamma(2, 0.0012, len(kept)))
            pair.append(np.sort(np.concatenate(spikes)))
        source, target = (times[times < duration] for times in pair)
        chance = np.interp(source, [0, duration], [first, last])
        if multiplies and first == last:
            chance *= drifts[1][(source / step).astype(int)]
        passed = source[rng.random(len(source)) < chance]
        target = np.sort(np.r_[target, passed + 0.0015 + rng.exponential(0.0008, len(passed))])
        for times in source, target:
            start = rng.uniform(0.1, 0.65) * duration if rng.random() < absent else np.inf
            trains.append(times[(times < start) | (times > start + duration / 4)])
    return trains, np.array(truths)


@numba.njit
def _integrate(drive, charges, state, start, stop, states, fired):
    """Advance a leaky integrate-and-fire cell, whose ``state`` is its voltage, charge and rest."""
    voltage, charge, rest = state
    n_spikes = 0
    for t in range(start, stop):
        if len(states):
            states[t] = voltage, charge, rest
        charge += charges[t]
        flow = charge * STEP / 0.001
        charge -= flow
        rest -= 1
        voltage = 0.0 if rest >= 0 else voltage + drive[t] - voltage * STEP / 0.02 + flow
        if voltage >= 1:
            voltage, rest, n_spikes = 0.0, 8.0, n_spikes + 1
            if len(fired):
                fired[t] = True
    return n_spikes


@numba.njit
def _run_and_delete(drive, arrivals, weights, window):
    """Return the cell's spikes, and how many of them go if each input is deleted by itself."""
    charges = np.zeros(len(drive))
    charges[arrivals] = weights
    states, fired = np.zeros((len(drive), 3)), np.zeros(len(drive), np.bool_)
    _integrate(drive, charges, states[0].copy(), 0, len(drive), states, fired)
    lost = np.zeros(len(arrivals))
    for k, t in enumerate(arrivals):
        charges[t] = 0
        without = _integrate(drive, charges, states[t], t, t + window, states[:0], fired[:0])
        lost[k] = fired[t : t + window].sum() - without
        charges[t] = weights[k]
    return fired, lost


def plastic_synapse(rng, kind, duration=1200.0, window=0.015):
    """Return a source, its integrate-and-fire target, and what each source spike truly passed on.

    The synapse is "static", "depressing" or "facilitating", after Tsodyks and Markram. The two
    cells share a drive. The truth comes from deleting a spike, and running the same noise again for
    ``window`` seconds, by when its effect has passed.
    """
    n_steps = int(duration / STEP)
    shared = slow_noise(rng, n_steps, 1, rng.uniform(0.02, 0.08) / STEP)[:, 0]
    gain = np.exp(rng.uniform(0.2, 0.6) * shared)
    steps = np.flatnonzero(rng.random(n_steps) < rng.uniform(9, 16) * STEP * gain / gain.mean())
    steps = steps[(np.diff(steps, prepend=-100) > 8) & (steps < n_steps - 100)]

    use, recovery, fading = {
        "static": (0.5, 1e-9, 1e-9),
        "depressing": (rng.uniform(0.6, 0.8), rng.uniform(0.04, 0.1), 1e-9),
        "facilitating": (rng.uniform(0.08, 0.15), 1e-9, rng.uniform(0.02, 0.05)),
    }[kind]
    efficacies, used, left = np.empty(len(steps)), 0.0, 1.0
    for k, interval in enumerate(np.diff(steps, prepend=-(10**6)) * STEP):
        left = 1 - (1 - left) * np.exp(-interval / recovery)
        used *= np.exp(-interval / fading)
        used += use * (1 - used)
        efficacies[k] = used * left
        left *= 1 - used
    spread = rng.uniform(0.12, 0.25)  # Of the voltage. All else is in proportion to it.
    weights = spread * rng.uniform(0.4, 0.6) * efficacies / efficacies.mean()

    noise = spread * np.sqrt(2 * STEP / 0.02) * rng.normal(size=n_steps)
    level = 1 - spread * (rng.uniform(1.6, 2.1) - rng.uniform(0.1, 0.5) * shared)
    drive = noise + level * STEP / 0.02
    fired, lost = _run_and_delete(drive, steps + 6, weights, int(window / STEP))
    source, target = (
        (each + rng.random(len(each))) * STEP for each in (steps, np.flatnonzero(fired))
    )
    return source, target, lost
