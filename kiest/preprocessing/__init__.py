"""From spike times to spins, and from a recording to the units and trials that you want."""

from kiest.data.spikes.trains import SpikeTrains
from kiest.preprocessing.binning import SpikeBinner
from kiest.preprocessing.bursts import BurstRemover
from kiest.preprocessing.flips import spikes_to_flips
from kiest.preprocessing.rasters import bin_spikes
from kiest.preprocessing.selection import ActiveUnitSelector, split_into_trials
from kiest.preprocessing.signals import bin_covariates

__all__ = [
    "ActiveUnitSelector",
    "BurstRemover",
    "SpikeBinner",
    "SpikeTrains",
    "bin_covariates",
    "bin_spikes",
    "spikes_to_flips",
    "split_into_trials",
]
