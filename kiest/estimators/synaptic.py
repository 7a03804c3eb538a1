"""Synapses from spike times."""

from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from kiest.data.readers.rasters import RasterReader
from kiest.data.readers.spikes import SpikeReader
from kiest.data.spikes.bins import SpikeBins
from kiest.data.time_spans import Time, read_duration
from kiest.estimators.base import NextStepEstimator
from kiest.estimators.edges import Edges, ranked_entries
from kiest.estimators.hyperparameters import Auto, either, store_parameters
from kiest.models.synaptic import SynapticModel, SynapticTerms
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.types import Array
from kiest.solvers.synapses.bank import CENTRES, reach_for
from kiest.solvers.synapses.causal import LONGEST_HISTORY, fit_causal
from kiest.solvers.synapses.infer import Synapses, explain, infer

# A spike changes its unit's spin by 2, and the log odds of a spike are 2 H.
_LOG_ODDS_PER_COUPLING = 4

# The work grows with the cube of the lags on each side of a correlogram. This many allow for a bin
# of one sample at 32 kHz, with the default max_delay.
_MOST_LAGS = 1300


def _check_duration(name: str, value: object) -> None:
    read_duration(name, value)


class FittedCorrelograms(NamedTuple):
    """The lags in seconds, and for each pair the counts, their background, and the whole fit."""

    lags: Array
    counts: Array
    background: Array
    fitted: Array


class SynapticIsing(NextStepEstimator[SpikeBins]):
    """A kinetic Ising model on fine bins, whose couplings are a smooth background plus synapses.

    Choose it to find synapses in spike times. Shared input makes a slow coupling between any two
    neurons; a synapse adds a fast, one-sided one after a delay. The fit first takes from each
    pair's correlogram what chains and recorded common sources put there. It then compares models of
    the rest, with every kind of background, sorting artefact and synapse. How common each of these
    is, and each unit's sign, are learned from the whole network, so nothing needs tuning.

    ``fit`` takes spike times in seconds: ``SpikeTrains``, a mapping, one array for each unit, the
    containers of pynapple, Neo and SpikeInterface, or a list of those as trials. It also takes a
    raster, if the raster states its bin width or you set ``bin_width``.

    ``score``, ``predict_proba`` and ``sample`` work on the bins of the fit. They use only the past:
    each unit's own spikes, the spikes of the whole population, and the synapses.

    Parameters
    ----------
    max_delay : float
        The longest delay to look for, in seconds.
    bin_width : float or "auto"
        In seconds. "auto" is the whole number of ticks of the times' clock that is nearest 0.5 ms,
        or a hundredth of ``max_delay`` if that is more. For a raster it is the raster's own.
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
        The probability that there is a synapse.
    delay_ : array of shape (n_units, n_units)
        If there is a synapse, the seconds until its effect has half risen.
    transmission_ : array of shape (n_units, n_units)
        The extra spikes of the target for each spike of the source, shrunk as ``coef_`` is.
    excitatory_proba_ : array of shape (n_units,)
        The probability that each unit is excitatory.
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
    _checks: ClassVar = {"max_delay": _check_duration, "bin_width": either("auto", _check_duration)}

    max_delay: Time
    bin_width: Time | Auto
    binarize: float | None
    n_jobs: int | None
    verbose: bool
    terms_: SynapticTerms
    synapses_: Synapses

    def __init__(
        self,
        *,
        max_delay: Time = 0.025,
        bin_width: Time | Auto = "auto",
        binarize: float | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        store_parameters(self, locals())

    @property
    def inclusion_proba_(self) -> Array:
        proba: Array = special.expit(self.synapses_.log_odds)
        np.fill_diagonal(proba, 0)
        return proba

    @property
    def delay_(self) -> Array:
        return self.synapses_.delay

    @property
    def transmission_(self) -> Array:
        expected: Array = self.inclusion_proba_ * self.synapses_.transmission
        return expected

    @property
    def excitatory_proba_(self) -> Array:
        return self.synapses_.excitatory

    def correlograms(
        self, spins: Any, pairs: Iterable[tuple[Hashable, Hashable]]
    ) -> FittedCorrelograms:
        """Return the correlograms of some pairs of units, with their fits.

        Each pair holds the labels of a source and a target. If ``spins`` are not the training data,
        a copy of the model is fitted to them, so that the fits are always those of the counts.
        """
        with deferred_warnings():
            spikes = self.read(spins)
            sources, targets = self._indices_of_pairs(pairs)
            fitted = self.fitted_to(spikes)
        curves = explain(fitted.synapses_, spikes, fitted.max_delay_, sources, targets)
        n_lags = reach_for(spikes.width, fitted.max_delay_)
        return FittedCorrelograms(np.arange(-n_lags, n_lags + 1) * spikes.width, *curves)

    def make_reader(self) -> SpikeReader:
        is_auto = isinstance(self.bin_width, str)
        return SpikeReader(
            rasters=RasterReader(type(self).__name__, self.binarize),
            bin_width=None if is_auto else read_duration("bin_width", self.bin_width),
            max_delay=read_duration("max_delay", self.max_delay),
            trial_gap=self._trial_gap,
        )

    def make_model(self) -> SynapticModel:
        return SynapticModel(self.terms_)

    def _fit(self, spikes: SpikeBins) -> None:
        self.bin_width_ = spikes.width
        self.max_delay_ = read_duration("max_delay", self.max_delay)
        n_lags = reach_for(spikes.width, self.max_delay_)
        if n_lags > _MOST_LAGS:
            raise ValueError(
                f"bin_width={spikes.width:g} is too fine: with max_delay={self.max_delay_:g}, a "
                f"correlogram would have {n_lags:,} lags on each side, and the most is "
                f"{_MOST_LAGS:,}. A synapse shows in bins of 0.0005 s, so use wider bins."
            )
        self.units_ = np.arange(spikes.n_units) if spikes.names is None else spikes.names
        synapses = infer(spikes.varying(), self.max_delay_, self.n_jobs, self.verbose)
        self.synapses_ = synapses

        # The model that scores and simulates takes the synapses that are likelier than not, except
        # those that a sorting artefact could explain.
        proba = self.inclusion_proba_
        sources, targets = synapses.ends.T
        is_likely = (proba * synapses.clear)[targets, sources] > 0.5
        self.terms_ = fit_causal(
            spikes,
            coef=proba * synapses.peak / _LOG_ODDS_PER_COUPLING,
            ends=synapses.ends[is_likely],
            log_gains=synapses.log_gains[is_likely],
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )

    def why_untestable(self) -> None:
        return None

    def test_edges(self, spikes: SpikeBins, /, self_couplings: bool, pool_lags: bool) -> Edges:
        if self_couplings:
            raise ValueError(
                "SynapticIsing has no self_couplings to test: a synapse joins two units."
            )
        synapses = self.synapses_
        # The log odds of a synapse are capped at 0 where a sorting artefact could explain the peak.
        log_odds = np.where(synapses.clear, synapses.log_odds, np.minimum(synapses.log_odds, 0))
        edge = ranked_entries(log_odds, np.ones(log_odds.shape, bool), self_couplings=False)
        targets, sources = edge
        log_odds = log_odds[edge]

        # p = 1 / (1 + Bayes factor), which is a cautious p-value.
        log_p = -np.logaddexp(0, log_odds - synapses.log_prior)
        sign = np.where(synapses.peak[edge] < 0, -1, 1)
        # q is the mean probability of being false, among the edges down to this one.
        q_value = np.cumsum(special.expit(-log_odds)) / np.arange(1, len(log_odds) + 1)
        artefact_names = np.array([centre.name for centre in CENTRES])
        columns = {
            "coef": self.coef_[edge],
            "std_error": synapses.peak_error[edge] / _LOG_ODDS_PER_COUPLING,
            "z": -special.ndtri_exp(log_p - np.log(2)) * sign,
            "p_value": np.exp(log_p),
            "q_value": q_value,
            "proba": self.inclusion_proba_[edge],
            "delay": synapses.delay[edge],
            "transmission": self.transmission_[edge],
            "flag": synapses.artefact[edge] > 0,
            "artefact": artefact_names[synapses.artefact[edge]],
        }
        return Edges(sources, targets, columns, self.units_, eligible=log_odds > 0)

    def _trial_gap(self, width: float) -> int:
        """Return more bins than any lag of the model, or of a correlogram."""
        longest_effect = max(read_duration("max_delay", self.max_delay), LONGEST_HISTORY)
        return 2 * reach_for(width, longest_effect)

    def _indices_of_pairs(self, pairs: Iterable[tuple[Hashable, Hashable]]) -> tuple[Array, Array]:
        """Return the indices of the sources and of the targets, matched by their labels' text."""
        index_of = {str(label): index for index, label in enumerate(self.units_)}
        labels = [label for pair in pairs for label in pair]
        unknown = [label for label in labels if str(label) not in index_of]
        if unknown:
            raise ValueError(f"There is no unit {unknown[0]!r}; the labels are in units_.")
        sources, targets = np.array([index_of[str(label)] for label in labels]).reshape(-1, 2).T
        if not labels or (sources == targets).any():
            raise ValueError("pairs must hold one or more pairs of two different units.")
        return sources, targets
