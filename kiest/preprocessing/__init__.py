"""From spike times to spins, and from a recording to the units and trials that you want."""

from kiest.preprocessing.binning import SpikeBinner
from kiest.preprocessing.bursts import BurstRemover
from kiest.preprocessing.flips import spikes_to_flips
from kiest.preprocessing.joining import join_covariates
from kiest.preprocessing.preparing import crop_spikes, standardize, validate_spins
from kiest.preprocessing.rasters import bin_spikes
from kiest.preprocessing.selection import ActiveUnitSelector, split_into_trials
from kiest.preprocessing.signals import bin_covariates
from kiest.preprocessing.splines import SplineExpander
from kiest.validation.spikes.trains import SpikeTrains

__all__ = [
    "ActiveUnitSelector",
    "BurstRemover",
    "SpikeBinner",
    "SpikeTrains",
    "SplineExpander",
    "bin_covariates",
    "bin_spikes",
    "crop_spikes",
    "join_covariates",
    "spikes_to_flips",
    "split_into_trials",
    "standardize",
    "validate_spins",
]
