"""From spike times to spins, and from a recording to the units and trials that you want."""

from kiest.preprocessing.binning import SpikeBinner, bin_spikes
from kiest.preprocessing.flips import spikes_to_flips
from kiest.preprocessing.selection import ActiveUnitSelector, split_into_trials
from kiest.preprocessing.spike_trains import SpikeTrains

__all__ = [
    "ActiveUnitSelector",
    "SpikeBinner",
    "SpikeTrains",
    "bin_spikes",
    "spikes_to_flips",
    "split_into_trials",
]
