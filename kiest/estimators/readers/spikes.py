"""The reader of spike times."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from kiest.data.spike_bins import SpikeBins
from kiest.data.trials import Trials
from kiest.estimators.readers.rasters import RasterReader
from kiest.preprocessing.feature_names import check_features
from kiest.runtime.reporting import warn
from kiest.validation.containers.notes import width_of
from kiest.validation.spikes.bin_width import (
    are_same_width,
    choose_width,
    coarsest_tick,
    is_finer_than_clock,
    require_seconds,
)
from kiest.validation.spikes.containers import (
    are_spike_times,
    as_spike_trains,
    holds_trials,
    spike_trials,
)
from kiest.validation.spikes.fine_bins import list_bins
from kiest.validation.spikes.trains import SpikeTrains, all_units, refuse_other_number, with_units

# If the median unit has fewer spikes than this, a synapse that passes on one spike in twenty adds
# under five counts to its correlogram.
_FEW_SPIKES = 100

# bin_spikes takes times in any unit. A width so many times that in seconds was in milliseconds or
# in samples, and so contradicts nothing.
_FINER_UNIT = 999


@dataclass(frozen=True)
class SpikeReader:
    """Reads spike times in seconds, or a raster of a known bin width, into ``SpikeBins``.

    Attributes
    ----------
    rasters
        The reader of any input that is a raster.
    bin_width
        The seconds in a bin of a fit, or None to take them from the data.
    max_delay
        The longest delay of a synapse, in seconds.
    trial_gap
        A function from a bin width to the number of bins that keeps two trials from acting on one
        another.
    """

    rasters: RasterReader
    bin_width: float | None
    max_delay: float
    trial_gap: Callable[[float], int]

    def for_fit(
        self, spins: object, update_times: object, sample_weight: ArrayLike | None
    ) -> SpikeBins:
        """Return training data. Refuse those with nothing to fit, and warn of likely mistakes."""
        if self.bin_width is not None and self.bin_width > self.max_delay:
            raise ValueError(
                f"bin_width={self.bin_width:g} is longer than max_delay={self.max_delay}."
            )
        if are_spike_times(spins):
            spikes = self._bin_for_fit(spins, update_times)
        else:
            spikes = self._read_raster(spins, update_times, self.bin_width)
        if spikes.raster is not None:
            self.rasters.check_for_fit(spikes.raster.weighted(sample_weight), spins)
        self.check_for_refit(spikes.weighted(sample_weight))
        return spikes

    def for_model(self, estimator: BaseEstimator, spins: object, update_times: object) -> SpikeBins:
        """Return data in the ``bin_width_`` of a fitted estimator, with its ``units_``."""
        units = list(estimator.units_)
        width = estimator.bin_width_
        if not are_spike_times(spins):
            spikes = self._read_raster(spins, update_times, width)
            if spikes.names is not None or spikes.n_units != len(units):
                check_features(estimator, *spikes.features, reset=False)
            return spikes
        trials = _read_trials(spins, update_times)
        if not holds_trials(spins):
            refuse_other_number(spins, trials[0], units)
        require_seconds(trials, estimator.max_delay_)
        tick = coarsest_tick(trials)
        if is_finer_than_clock(width, tick):
            raise ValueError(
                f"These times lie on a clock of {tick:g} s, which is coarser than the model's bins "
                f"of {width:g} s and would leave some of them empty. Fit a model to these times, "
                f"or one with bin_width={tick:g}."
            )
        trials = [with_units(trial, units) for trial in trials]
        return list_bins(trials, width, self.trial_gap(width))

    def check_for_refit(self, data: SpikeBins) -> None:
        """Refuse data in which no synapse could be found, and warn if few could."""
        if data.weights is not None:
            raise ValueError(
                f"{self.rasters.estimator_name} weighs counts of coincidences, and takes no "
                "sample_weight in a fit. To leave time out, use SpikeTrains.within."
            )
        if data.n_units < 2:
            raise ValueError(
                "A synapse takes two units, and there is one (n_features=1). Pass the times of "
                "each unit, or one vector of times with SpikeTrains.from_arrays(times, units)."
            )
        if np.sort(data.counts)[-2] < 2:
            raise ValueError("There are too few spikes: no two units have fired twice each.")
        longest = data.lengths.max() * data.width
        if longest < self.max_delay:
            raise ValueError(f"The longest trial, of {longest:g} s, is shorter than max_delay.")
        median_count = np.median(data.counts)
        if median_count < _FEW_SPIKES:
            warn(
                "few spikes",
                "There are too few spikes to see any but the strongest synapses: the median unit "
                f"has {median_count:g}, and it takes a thousand or so. No edge does not mean no "
                "synapse.",
            )

    def from_trials(self, trials: Trials) -> SpikeBins:
        """Convert a raster that a meta-estimator has already validated."""
        return self._read_raster(trials, None, self.bin_width)

    def _bin_for_fit(self, times: object, update_times: object) -> SpikeBins:
        if self.rasters.binarize is not None:
            warn(
                "ignored binarize",
                f"{self.rasters.estimator_name}'s binarize={self.rasters.binarize!r} has no "
                "effect, since these are spike times.",
            )
        trials = _read_trials(times, update_times)
        width = choose_width(trials, self.bin_width, self.max_delay)
        units = all_units(trials)
        trials = [with_units(trial, units) for trial in trials]
        return list_bins(trials, width, self.trial_gap(width))

    def _read_raster(self, spins: object, update_times: object, width: float | None) -> SpikeBins:
        """List the spikes of a raster, whose bins must be ``width`` wide if that is given."""
        name = self.rasters.estimator_name
        trials = replace(self.rasters, allow_missing=True).read(spins, update_times)
        if trials.missing is not None:
            row, column = trials.missing.first_set() or (0, 0)
            raise ValueError(
                f"Found a missing value (NaN) at {trials.locate(row, column)}, and {name} cannot "
                "fill gaps. Pass the stretches that have none as a list of trials, or pass spike "
                "times with their observed intervals."
            )
        if width is None:
            width = trials.rows.bin_width
        if width is None:
            raise ValueError(
                f"This is a raster, and not spike times, so {name} needs its bin_width in "
                "seconds. For a table of spikes, pass SpikeTrains.from_arrays(times, units)."
            )
        if width > self.max_delay and not are_same_width(width, self.max_delay):
            raise ValueError(
                f"The raster's bins of {width:g} s are longer than max_delay={self.max_delay}."
            )
        check_raster_width(trials.rows.bin_width or width_of(spins), width, name)
        return SpikeBins.of_trials(trials, width, self.trial_gap(width))


def check_raster_width(actual: float | None, assumed: float, estimator_name: str) -> None:
    """Refuse a raster that is known to have other bins than an estimator takes it to have."""
    if actual is None or are_same_width(actual, assumed) or actual > _FINER_UNIT * assumed:
        return
    raise ValueError(
        f"The raster has bins of {actual:g} s, but the bin_width of {estimator_name} is "
        f"{assumed:g} s, which would make every delay wrong. Give both the same width, or pass "
        "the spike times themselves."
    )


def _read_trials(times: object, update_times: object) -> list[SpikeTrains]:
    """Read spike times. The second argument may only be a label for each trial, which is unused."""
    trials = spike_trials(times) or [as_spike_trains(times)]
    if update_times is not None and np.asarray(update_times, object).shape != (len(trials),):
        raise ValueError(
            "SynapticIsing takes no update_times. For a vector of times and one of units, pass "
            "SpikeTrains.from_arrays(times, units)."
        )
    return trials
