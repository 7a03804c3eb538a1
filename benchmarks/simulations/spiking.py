"""Recordings of spikes with their truth or their controls, for the tests and the benchmarks."""

import numpy as np
from pymatreader import read_mat

from kiest.io import read_spikes
from kiest.preprocessing import SpikeTrains


def _from_milliseconds(cells):
    return SpikeTrains({unit: times / 1000 for unit, times in enumerate(cells)})


def _shared_input(path):
    data = read_mat(path)["data"]
    return _from_milliseconds(data["spk"]), data["syn"]["w_syn"].T


def _izhikevich(path):
    data = read_mat(path)["data"]
    return _from_milliseconds(data["asdf"][:100]), np.transpose(data["SWM"])


def _known_synapses(path):
    trains, (sources, targets, weights) = read_spikes(path), np.load(path)["marked_edges"].T
    true, indices = np.zeros((len(trains),) * 2), np.searchsorted(list(trains), [targets, sources])
    true[*indices] = weights
    return trains, true


def _simulated(path):
    data = np.load(path)
    trains = SpikeTrains.from_arrays(data["times"], data["ids"])
    return trains.of_units(range(len(data["truth"]))), data["truth"]


def _ca1(path):
    data = read_mat(path)["CA1_Data"]
    return SpikeTrains.from_arrays(data["T"] / data["spkFs"], data["label"])


NETWORKS = {
    "shared_input_20.mat": _shared_input,
    "izhikevich_100.mat": _izhikevich,
    "known_synapses.npz": _known_synapses,
    "izhikevich_hubs.mat": _izhikevich,
    "network_rhythm.npz": _simulated,
    "network_bursts.npz": _simulated,
    "network_relays.npz": _simulated,
    "network_slow_inhibition.npz": _simulated,
}
RECORDINGS = {
    "hippocampus_cells.mat": read_spikes,
    "axion_spike_list.csv.gz": read_spikes,
    "ca1_six_units.mat": _ca1,
}


def shift_half(trains):
    """Shift every other unit by a third of the recording, circularly; also return those units."""
    (first, last), moved = trains.span(), list(trains)[::2]
    turned = {u: first + (trains[u] - first + (last - first) / 3) % (last - first) for u in moved}
    return SpikeTrains(dict(trains) | turned), moved


def plant(trains, seed):
    """Add 8 synapses among the 16 most active units: 2 % of spikes pass on, 1 to 4 ms later."""
    rng, trains = np.random.default_rng(seed), dict(trains)
    active = sorted(trains, key=lambda unit: -len(trains[unit]))[:16]
    pairs = {(active[a], active[b]) for a, b in rng.permutation(16).reshape(8, 2)}
    for source, target in sorted(pairs):
        passed = rng.choice(trains[source], round(0.02 * len(trains[source])), replace=False)
        late = rng.uniform(0.001, 0.003) + rng.uniform(0, 0.001, len(passed))
        trains[target] = np.r_[trains[target], passed + late]
    return SpikeTrains(trains), pairs


def crosses_wells(table):
    return table.source.str.partition("_")[0] != table.target.str.partition("_")[0]


def read_groups(path):
    """Return the recordings of an NPZ file whose arrays are named "recording/unit"."""
    recordings = {}
    for name, times in np.load(path).items():
        recording, unit = name.split("/")
        recordings.setdefault(recording, {})[unit] = times
    return recordings


def poisson_train(rng, rate=10, duration=300):
    return np.sort(rng.uniform(0, duration, rng.poisson(rate * duration)))


def with_copies(rng, train, source, share, delay, jitter):
    """Add to a train a share of the source's spikes, after a delay with a Gaussian jitter."""
    copied = source[rng.random(len(source)) < share]
    return np.sort(np.r_[train, copied + rng.normal(delay, jitter, len(copied))])


def one_way(rng, share, delay, jitter):
    source = poisson_train(rng)
    return [source, with_copies(rng, poisson_train(rng), source, share, delay, jitter)]


def both_ways(rng, share, delay, jitter):
    first, second = poisson_train(rng), poisson_train(rng)
    return [
        with_copies(rng, first, second, share, delay, jitter),
        with_copies(rng, second, first, share, delay, jitter),
    ]


def split_cell(rng, purity, interval, burst_proba):
    """Sort a bursting cell into two units: first spikes mostly to one, later ones to the other."""
    onsets = np.cumsum(0.06 + rng.exponential(0.12, 1600))
    later = []
    latest = onsets
    for _ in range(4):
        latest = latest[rng.random(len(latest)) < burst_proba]
        latest = latest + interval + rng.gamma(2, interval / 8, len(latest))
        later.append(latest)
    times = np.concatenate([onsets, *later])
    is_onset = np.arange(len(times)) < len(onsets)
    goes_to_first = is_onset == (rng.random(len(times)) < purity)
    return [np.sort(times[goes_to_first]), np.sort(times[~goes_to_first])]


def driven(rng, n_units, share, latencies, jitter, events=None):
    """Return units that answer the same events, each at its own latency within a range."""
    events = poisson_train(rng, rate=2) if events is None else events
    return [
        with_copies(rng, poisson_train(rng, 8), events, share, rng.uniform(*latencies), jitter)
        for _ in range(n_units)
    ]


def chain(rng, share):
    """Return three units, of which each excites the next."""
    first, second = one_way(rng, share, 0.002, 0.0004)
    return [first, second, with_copies(rng, poisson_train(rng), second, share, 0.003, 0.0004)]


def wide_probe(n_units, duration, seed=0):
    """Return units at 5 Hz that share events with their neighbours, and their planted synapses."""
    rng = np.random.default_rng(seed)
    events = [poisson_train(rng, 3, duration) for _ in range(n_units // 100 + 1)]
    own = [
        with_copies(
            rng, poisson_train(rng, 4, duration), events[unit // 100], 0.25, 0.01, jitter=0.004
        )
        for unit in range(n_units)
    ]
    sources = np.repeat(np.arange(n_units), 2)
    targets = (sources + rng.integers(1, n_units, len(sources))) % n_units
    planted = set(zip(sources.tolist(), targets.tolist(), strict=True))
    trains = list(own)
    for source, target in sorted(planted):
        share = rng.uniform(0.01, 0.04)
        delay = rng.uniform(0.0015, 0.004)
        trains[target] = with_copies(rng, trains[target], own[source], share, delay, 0.0005)
    return SpikeTrains(dict(enumerate(trains))), planted


def unrelated_units(rng, n_units, duration):
    """Return Poisson trains whose rates differ a hundredfold, from 0.3 to 30 Hz."""
    return [poisson_train(rng, 0.3 * 100 ** rng.random(), duration) for _ in range(n_units)]


def sparse_network(rng, n_units, n_synapses, duration):
    """Return units of unequal rates, and the synapses among them, which pass on 2 to 20 %."""
    own = unrelated_units(rng, n_units, duration)
    trains = list(own)
    planted = {tuple(rng.choice(n_units, 2, replace=False).tolist()) for _ in range(n_synapses)}
    for source, target in sorted(planted):
        share, delay = 0.02 * 10 ** rng.random(), rng.uniform(0.0015, 0.004)
        trains[target] = with_copies(rng, trains[target], own[source], share, delay, 0.0004)
    return trains, planted


def plant_in_probe(trains, seed, n_synapses=20):
    """Add plain synapses among units of 250 to 900 spikes. Each passes on a tenth of them."""
    rng, trains = np.random.default_rng(seed), dict(trains)
    chosen = [unit for unit, times in trains.items() if 250 <= len(times) <= 900]
    pairs = rng.permutation(chosen)[: 2 * n_synapses].reshape(-1, 2).tolist()
    for source, target in pairs:
        passed = trains[source][rng.random(len(trains[source])) < 0.1]
        late = 0.001 + rng.gamma(2, 0.0002, len(passed))
        trains[target] = np.r_[trains[target], passed + late]
    return SpikeTrains(trains), set(map(tuple, pairs))


def bursting_train(rng, rate=3, duration=300):
    """Return bursts that start at a rate. Each spike has one more after it, half of the time."""
    times = [poisson_train(rng, rate, duration)]
    while len(times[-1]):
        kept = times[-1][rng.random(len(times[-1])) < 0.5]
        times.append(kept + 0.003 + rng.gamma(2, 0.0012, len(kept)))
    return np.sort(np.concatenate(times))


def known_transmissions(seed, n_pairs=10):
    """Return pairs of units 2k → 2k + 1 of many kinds, and the true transmission of each.

    Their rates, strengths and shapes vary. Some sources burst, a quarter inhibit, and with every
    other seed all the units share an input.
    """
    rng = np.random.default_rng(seed)
    duration = rng.choice([200, 600, 1800])
    events = poisson_train(rng, 2, duration)
    trains, transmissions = [], []
    for _ in range(n_pairs):
        make = bursting_train if rng.random() < 0.3 else poisson_train
        own = (
            make(rng, rng.uniform(2, 10), duration),
            poisson_train(rng, rng.uniform(2, 20), duration),
        )
        source, target = (with_copies(rng, t, events, 0.4 * (seed % 2), 0.05, 0.01) for t in own)
        delay = rng.uniform(0.001, 0.004)
        if rng.random() < 0.25:
            decay, depth = rng.uniform(0.002, 0.008), rng.uniform(0.5, 0.9)
            latest = np.searchsorted(source, target - delay)[:, None] - np.arange(1, 6)
            lags = np.abs(target[:, None] - delay - source[latest])
            is_kept = rng.random(len(target)) < (1 - depth * np.exp(-lags / decay)).prod(axis=1)
            target, transmission = target[is_kept], -np.count_nonzero(~is_kept) / len(source)
        else:
            transmission = np.exp(rng.uniform(np.log(0.01), np.log(0.3)))
            passed = source[rng.random(len(source)) < transmission]
            shape, spread = rng.choice([1, 2, 8]), rng.uniform(0.0002, 0.0015)
            late = delay + rng.gamma(shape, spread / np.sqrt(shape), len(passed))
            target = np.sort(np.r_[target, passed + late])
        trains += [source, target]
        transmissions.append(transmission)
    return trains, np.array(transmissions)


def two_synapses(seed, transmission, source_rate=5.0, target_rate=8.0, duration=1000.0):
    """Unit 0 passes a share of its spikes to unit 1, and unit 2 passes 6 % to unit 3."""
    rng = np.random.default_rng(seed)
    rates = [source_rate, target_rate, 5, 8, 5, 5]
    trains = [rng.uniform(0, duration, rng.poisson(rate * duration)) for rate in rates]
    for source, share in (0, transmission), (2, 0.06):
        passed = trains[source][rng.random(len(trains[source])) < share]
        delays = 0.0015 + rng.exponential(0.001, len(passed))
        trains[source + 1] = np.r_[trains[source + 1], passed + delays]
    return {unit: np.sort(train) for unit, train in enumerate(trains)}
