"""Synapses from spike times."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special
from sklearn.utils.validation import check_is_fitted

from kiest.data.feature_names import check_features
from kiest.data.rasters.plausibility import warn_if_shuffled
from kiest.data.spikes.bins import SpikeBins
from kiest.data.spikes.fine_bins import are_spike_times, choose_width, list_bins, require_seconds
from kiest.data.spikes.trains import all_units, as_spike_trains, spike_trials, with_units
from kiest.data.time_spans import in_seconds
from kiest.data.unit_labels import are_numbered
from kiest.estimators.base import KineticEstimator
from kiest.estimators.edges import Edges
from kiest.estimators.hyperparameters import either, store_parameters, warn_idle
from kiest.models.synaptic import SynapticModel
from kiest.runtime.arguments import check_number
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.solvers.synapses.bank import CENTRES, reach_for
from kiest.solvers.synapses.causal import fit_causal
from kiest.solvers.synapses.infer import Synapses, explain, infer

_FEW_SPIKES = 100


def _check_time(name: str, value: Any) -> None:
    check_number(name, in_seconds(value), above=True)


class FittedCorrelograms(NamedTuple):
    """The lags in seconds, and each pair's counts, their background, and that with synapses."""

    lags: Array
    counts: Array
    background: Array
    fitted: Array


class SynapticIsing(KineticEstimator):
    """A kinetic Ising model on fine bins, whose couplings are a smooth background plus synapses.

    Choose it to find synapses in spike times. Shared input makes a slow coupling between any two
    neurons; a synapse adds a fast, one-sided one after a delay. Each pair's correlogram is weighed
    under every kind of background, sorting artefact and synapse, less what chains and recorded
    common sources put there. How common each of these is, and each unit's sign, are learned from
    the whole network, so nothing needs tuning.

    ``fit`` takes spike times in seconds: ``SpikeTrains``, a mapping, one array for each unit, a
    ``TsGroup``, Neo trains, or a list of those as trials. With ``bin_width`` it takes a raster too.
    ``score``, ``predict_proba`` and ``sample`` work on its bins, from the past alone: each unit's
    own, the population's, and the synapses.

    Parameters
    ----------
    max_delay : float
        The longest delay to look for, in seconds.
    bin_width : float or "auto"
        In seconds. "auto" is the whole number of ticks of the times' clock that is nearest 0.5 ms,
        or a hundredth of ``max_delay`` if that is more.
    binarize : float, optional
        For a raster: entries above this threshold count as active.
    n_jobs : int, optional
        The number of workers. The result does not depend on it.
    verbose : bool
        Whether to show progress bars.

    Attributes
    ----------
    coef_ : array of shape (n_units, n_units)
        ``[i, j]`` is the peak effect of a spike of j on i, which multiplies the odds of a spike by
        exp(4 coef). It is a posterior mean, and so close to zero where there is no synapse.
    intercept_ : array of shape (n_units,)
        Each unit's field when no unit has fired lately.
    inclusion_proba_ : array of shape (n_units, n_units)
        The chance that there is a synapse.
    delay_ : array of shape (n_units, n_units)
        If there is one, the seconds until its effect has half risen.
    transmission_ : array of shape (n_units, n_units)
        The extra spikes of the target for each of the source, shrunk as ``coef_`` is.
    excitatory_proba_ : array of shape (n_units,)
        The chance that each unit is excitatory.
    units_ : array of shape (n_units,)
        The labels of the units.
    bin_width_ : float
        The width that was used.

    Examples
    --------
    >>> from kiest.datasets import make_spiking_network
    >>> trains, coef, _ = make_spiking_network(n_units=10, shared_noise=True, random_state=0)
    >>> model = SynapticIsing().fit(trains)
    >>> bool(((model.inclusion_proba_ > 0.5) == (coef != 0)).mean() > 0.95)
    True
    """

    _state: ClassVar[tuple[str, ...]] = ("synapses_", "units_", "bin_width_", "max_delay_")
    _checks: ClassVar = {"max_delay": _check_time, "bin_width": either("auto", _check_time)}

    max_delay: Any
    bin_width: Any
    n_jobs: int | None
    verbose: bool
    terms_: Any
    synapses_: Synapses

    def __init__(
        self,
        *,
        max_delay: float = 0.025,
        bin_width: float | str = "auto",
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    @property
    def inclusion_proba_(self) -> Array:
        return special.expit(self.synapses_.log_odds) * ~np.eye(len(self.units_), dtype=bool)

    @property
    def delay_(self) -> Array:
        return self.synapses_.delay

    @property
    def transmission_(self) -> Array:
        return self.inclusion_proba_ * self.synapses_.transmission

    @property
    def excitatory_proba_(self) -> Array:
        return self.synapses_.excitatory

    def why_untestable(self) -> None:
        return None

    def correlograms(self, spins: Any, pairs: Any) -> FittedCorrelograms:
        """Return the correlograms of (source, target) pairs of labels, with their fits."""
        spikes, labels = self._read_more(spins), [label for pair in pairs for label in pair]
        known = {str(label): place for place, label in enumerate(self.units_)}
        if unknown := [label for label in labels if str(label) not in known]:
            raise ValueError(f"There is no unit {unknown[0]!r}; the labels are in units_.")
        sources, targets = np.array([known[str(label)] for label in labels]).reshape(-1, 2).T
        if not len(labels) or (sources == targets).any():
            raise ValueError("pairs must hold one or more pairs of two different units.")
        curves = explain(self.synapses_, spikes, self.max_delay_, sources, targets)
        reach = reach_for(self.bin_width_, self.max_delay_)
        return FittedCorrelograms(np.arange(-reach, reach + 1) * self.bin_width_, *curves)

    def _fit(self, spikes: Any) -> None:
        self.bin_width_, self.max_delay_ = spikes.width, float(in_seconds(self.max_delay))
        self.units_ = np.arange(spikes.n_units) if spikes.names is None else spikes.names
        self.synapses_ = found = infer(spikes, self.max_delay_, self.n_jobs, self.verbose)
        proba = self.inclusion_proba_
        likely = (proba * found.clear)[*found.ends.T[::-1]] > 0.5
        synapses = proba * found.peak / 4, found.ends[likely], found.log_gains[likely]
        self.terms_ = fit_causal(spikes, *synapses, self.n_jobs, self.verbose)

    def _model(self) -> SynapticModel:
        return SynapticModel(self.terms_)

    def _edges(self, spikes: Any, self_couplings: bool) -> Edges:
        if self_couplings:
            raise ValueError(
                "SynapticIsing has no self_couplings to test: a synapse joins two units."
            )
        found, (targets, sources) = self.synapses_, np.nonzero(~np.eye(spikes.n_units, dtype=bool))
        credibility = self._credibility()
        order = np.argsort(-credibility[targets, sources], kind="stable")
        at = targets[order], sources[order]
        proba, credibility = self.inclusion_proba_[at], credibility[at]
        # One over a Bayes factor is a valid, if cautious, p-value.
        log_p = -np.logaddexp(0, credibility - found.log_prior)
        columns = {
            "coef": self.coef_[at],
            "std_error": found.peak_error[at] / 4,
            "z": -special.ndtri_exp(log_p - np.log(2)) * np.where(found.peak[at] < 0, -1, 1),
            "p_value": np.exp(log_p),
            "q_value": np.cumsum(special.expit(-credibility)) / np.arange(1, len(order) + 1),
            "proba": proba,
            "delay": found.delay[at],
            "transmission": self.transmission_[at],
            "flag": found.artefact[at] > 0,
            "artefact": np.array([centre.name for centre in CENTRES])[found.artefact[at]],
        }
        return Edges(at[1], at[0], columns, self.units_, eligible=credibility > 0)

    def _credibility(self) -> Array:
        """Return the log odds, held to evens where they rest on the lags of an artefact."""
        log_odds = self.synapses_.log_odds
        return np.where(self.synapses_.clear, log_odds, np.minimum(log_odds, 0))

    def _vet(self, spikes: Any, binarized: bool) -> None:
        if spikes.weights is not None:
            raise ValueError(
                "SynapticIsing weighs counts of coincidences, and takes no sample_weight in a fit. "
                "To leave time out, use SpikeTrains.within."
            )
        if spikes.n_units < 2:
            raise ValueError(
                "A synapse takes two units, and there is one. Pass the times of each unit, or one "
                "vector of times with SpikeTrains.from_arrays(times, units)."
            )
        if np.sort(spikes.counts)[-2] < 2:
            raise ValueError("There are too few spikes: no two units have fired twice each.")
        if (longest := spikes.lengths.max() * spikes.width) < in_seconds(self.max_delay):
            raise ValueError(f"The longest trial, of {longest:g} s, is shorter than max_delay.")
        if (usual := np.median(spikes.counts)) < _FEW_SPIKES:
            warn(
                "few spikes",
                f"There are too few spikes to see any but the strongest synapses: the median unit "
                f"has {usual:g}, and it takes a thousand or so. No edge does not mean no synapse.",
            )
        if spikes.raster is not None and not spikes.raster.checked:
            warn_if_shuffled(spikes.raster)

    def _vetted(self, spikes: Any) -> Any:
        return spikes

    def _read(
        self, spins: Any, update_times: Any = None, covariates: Any = None, check_shape: Any = None
    ) -> Any:
        asked = None if isinstance(self.bin_width, str) else float(in_seconds(self.bin_width))
        if asked is not None and asked > in_seconds(self.max_delay):
            raise ValueError(f"bin_width={asked:g} is longer than max_delay={self.max_delay}.")
        if are_spike_times(spins):
            warn_idle(self, {"binarize": "these are spike times"})
            trials = _trials(spins, update_times)
            width = choose_width(trials, asked, in_seconds(self.max_delay))
            units = all_units(trials)
            return list_bins(
                [with_units(trial, units) for trial in trials], width, self._gap(width)
            )
        if asked is None:
            raise ValueError(
                "This is a raster, and not spike times, so SynapticIsing needs its bin_width in "
                "seconds. For a table of spikes, pass SpikeTrains.from_arrays(times, units)."
            )
        return self._from_raster(super()._read(spins, update_times), asked)

    def _read_more(self, spins: Any, update_times: Any = None) -> Any:
        check_is_fitted(self)
        if not are_spike_times(spins):
            spikes = self._from_raster(super()._read(spins, update_times), self.bin_width_)
            if spikes.names is not None or spikes.n_units != len(self.units_):
                check_features(self, spikes.names, spikes.n_units, reset=False)
            return spikes
        trials, units = _trials(spins, update_times), list(self.units_)
        unlabelled = isinstance(spins, list | tuple | np.ndarray) and not spike_trials(spins)
        if unlabelled and are_numbered(trials[0]) and len(trials[0]) != len(units):
            raise ValueError(
                f"There are {len(trials[0])} units, but the model has {len(units)}. A splitter "
                "takes the units of one recording for samples: give it SpikeTrains.split(n)."
            )
        require_seconds(trials, self.max_delay_)
        known = [with_units(trial, units) for trial in trials]
        return list_bins(known, self.bin_width_, self._gap(self.bin_width_))

    def _from_raster(self, trials: Any, width: float) -> SpikeBins:
        return SpikeBins.of_trials(trials, width, self._gap(width))

    def _gap(self, width: float) -> int:
        """Return more bins than any lag of the model."""
        return 2 * reach_for(width, max(in_seconds(self.max_delay), 0.064))


def _trials(spins: Any, labels: Any) -> list[Any]:
    trials = spike_trials(spins) or [as_spike_trains(spins)]
    if labels is not None and np.shape(labels) != (len(trials),):
        raise ValueError(
            "SynapticIsing takes no update_times. For a vector of times and one of units, pass "
            "SpikeTrains.from_arrays(times, units)."
        )
    return trials
