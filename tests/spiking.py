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


def _ca1(path):
    data = read_mat(path)["CA1_Data"]
    return SpikeTrains.from_arrays(data["T"] / data["spkFs"], data["label"])


NETWORKS = {
    "shared_input_20.mat": _shared_input,
    "izhikevich_100.mat": _izhikevich,
    "known_synapses.npz": _known_synapses,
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
