"""Synapses from spike times."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from kiest.data.spike_bins import SpikeBins
from kiest.data.time_spans import Time, read_duration
from kiest.estimators.base import IsingEstimator
from kiest.estimators.edges import EdgeQuery, Edges, ranked_entries
from kiest.estimators.findings import USUAL_FDR, describe_table
from kiest.estimators.hyperparameters import Auto, either, store_parameters
from kiest.estimators.readers.rasters import RasterReader
from kiest.estimators.readers.spikes import SpikeReader
from kiest.models.refutation import PASSED, ModelCheck
from kiest.models.synaptic import SynapticModel, SynapticTerms
from kiest.models.terms import LOG_ODDS_PER_COUPLING
from kiest.runtime.progress import name_stage
from kiest.runtime.reporting import deferred_warnings, warn
from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.causal import LONGEST_HISTORY, fit_causal
from kiest.solvers.synapses.cell_types import IMPOSSIBLE
from kiest.solvers.synapses.network import Assumptions, SynapseFit, fit_backgrounds, infer
from kiest.solvers.synapses.verdicts import ARTEFACTS, SYNAPSE, VERDICTS
from kiest.validation.spikes.unit_facts import read_cell_types, read_positions

# The memory grows with the lags of a correlogram. So many bins may lie within max_delay and a
# margin, which allows for a bin of one sample at 32 kHz with the default max_delay.
_MOST_LAGS = 1300
_MARGIN = 0.015  # Seconds, for bins of up to 1 ms.

# Few synapses pass on more than this share of their source's spikes. If the typical pair could show
# only stronger ones, the recording is too short to find much.
_STRONG_TRANSMISSION = 0.1

# The false discovery rate assumes that each rival can be told from a synapse. That is in doubt if
# there are so many lookalikes for each synapse, or if so many synapses break Dale's law.
_MOST_LOOKALIKES = 0.5
_MOST_AGAINST_DALE = 0.1
_FEWEST_SIGNS_OF_DOUBT = 5


def _check_duration(name: str, value: object) -> None:
    read_duration(name, value)


def _lags_with_margin(seconds: float, width: float) -> int:
    return int(np.ceil((seconds + _MARGIN * max(1, width / 0.001)) / width - 1e-9))


def _warn_if_short(synapses: SynapseFit) -> None:
    # A fault of sorting, or a strong synapse the other way, can hide one despite ample spikes.
    is_counted = ~np.eye(len(synapses.artefact), dtype=bool) & (synapses.artefact == 0)
    is_counted &= synapses.delay > 0  # A pair with a silent unit has no delay.
    is_strong = (synapses.verdict == SYNAPSE) & (synapses.transmission > _STRONG_TRANSMISSION)
    is_counted &= ~(is_strong | is_strong.T)
    typical = np.median(synapses.detectable[is_counted]) if is_counted.any() else 0
    if typical > _STRONG_TRANSMISSION:
        warn(
            "few spikes",
            "There are too few spikes to see any but the strongest synapses: in a typical pair, "
            f"one would have to pass on {typical:.0%} of its source's spikes. No edge does not "
            "mean no synapse; see the column detectable.",
        )


class FittedCorrelograms(NamedTuple):
    """The lags in seconds, and for each pair the counts, their background, and the whole fit."""

    lags: Array
    counts: Array
    background: Array
    fitted: Array


class SynapticIsing(IsingEstimator[SpikeBins]):
    """A kinetic Ising model on fine bins, whose couplings are a smooth background plus synapses.

    Choose it to find synapses in spike times. In each pair's correlogram, a synapse competes with
    its rivals: what the other units predict, a smooth background, shared drive, synchrony, a relay
    through an unrecorded cell, and the faults of spike sorting. How common each of these is, and
    each unit's sign, are learned from the whole network, so nothing needs tuning. ``edge_table``
    gives the likeliest explanation of each pair as its ``verdict``.

    ``fit`` takes spike times in seconds: ``SpikeTrains``, a mapping, one array for each unit, the
    containers of pynapple, Neo and SpikeInterface, or a list of those as trials. It also takes a
    raster, if the raster states its bin width or you set ``bin_width``.

    ``score``, ``predict_proba`` and ``sample`` work on the bins of the fit. They use only the past:
    each unit's own spikes, the spikes of the whole population, and the synapses.

    Parameters
    ----------
    max_delay : float
        The longest delay to look for, in seconds.
    min_delay : float or "auto"
        The shortest delay that a synapse may have, in seconds. An earlier peak is called synchrony.
        "auto" is 0.6 ms, or ``max_delay`` if that is less.
    positions : mapping, table or array, optional
        One to three coordinates for each unit, in micrometres, by label or in the order of the
        units. Units on one electrode have the same place. Faults of sorting are then expected
        between units within 100 µm of one another, and hardly ever between others.
    cell_types : mapping, table or sequence, optional
        "excitatory" or "inhibitory" for the units whose type is known. Their synapses can then have
        only that sign.
    bin_width : float or "auto"
        In seconds. "auto" is the whole number of ticks of the times' clock that is nearest 0.5 ms,
        or a hundredth of ``max_delay`` if that is more. For a raster it is the raster's own.
    binarize : float, optional
        For a raster: entries above this threshold count as active.
    n_jobs : int, optional
        The number of workers. The result does not depend on it.
    verbose : bool
        Whether to show a progress bar.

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
    _checks: ClassVar = {
        "max_delay": _check_duration,
        "min_delay": either("auto", _check_duration),
        "bin_width": either("auto", _check_duration),
    }

    max_delay: Time
    min_delay: Time | Auto
    positions: object
    cell_types: object
    bin_width: Time | Auto
    binarize: float | None
    n_jobs: int | None
    verbose: bool
    terms_: SynapticTerms
    synapses_: SynapseFit

    def __init__(
        self,
        *,
        max_delay: Time = 0.025,
        min_delay: Time | Auto = "auto",
        positions: object = None,
        cell_types: object = None,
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
            spikes = self._read(spins)
            sources, targets = self._indices_of_pairs(pairs)
            fitted = self._fitted_to(spikes)
        curves = fit_backgrounds(
            fitted.synapses_, spikes, fitted.max_delay_, sources, targets, self.n_jobs
        )
        n_lags = curves[0].shape[1] // 2
        return FittedCorrelograms(np.arange(-n_lags, n_lags + 1) * spikes.width, *curves)

    def _make_reader(self) -> SpikeReader:
        is_auto = isinstance(self.bin_width, str)
        return SpikeReader(
            rasters=RasterReader(type(self).__name__, self.binarize),
            bin_width=None if is_auto else read_duration("bin_width", self.bin_width),
            max_delay=read_duration("max_delay", self.max_delay),
            trial_gap=self._trial_gap,
        )

    def _make_model(self) -> SynapticModel:
        return SynapticModel(self.terms_)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self._min_delay() > read_duration("max_delay", self.max_delay):
            raise ValueError(
                f"min_delay={self.min_delay} is longer than max_delay={self.max_delay}."
            )

    def _min_delay(self) -> float:
        if isinstance(self.min_delay, str):
            return min(BELIEFS.shortest_delay / 1000, read_duration("max_delay", self.max_delay))
        return read_duration("min_delay", self.min_delay)

    def _fit(self, spikes: SpikeBins) -> None:
        self.bin_width_ = spikes.width
        self.max_delay_ = read_duration("max_delay", self.max_delay)
        n_lags = _lags_with_margin(self.max_delay_, spikes.width)
        if n_lags > _MOST_LAGS:
            raise ValueError(
                f"bin_width={spikes.width:g} is too fine: with max_delay={self.max_delay_:g}, a "
                f"correlogram would have over {_MOST_LAGS:,} lags on each side. A synapse shows in "
                "bins of 0.0005 s, so use wider bins."
            )
        self.units_ = np.arange(spikes.n_units) if spikes.names is None else spikes.names
        varying = spikes.varying()
        has_a_pair = np.count_nonzero(varying.counts) >= 2
        synapses = infer(
            varying if has_a_pair else spikes, self._assumptions(), self.n_jobs, self.verbose
        )
        self.synapses_ = synapses

        # The model that scores and simulates takes the synapses that are likelier than not.
        name_stage("Fitting the model that predicts")
        sources, targets = synapses.ends.T
        is_likely = synapses.verdict[targets, sources] == SYNAPSE
        self.terms_ = fit_causal(
            spikes,
            coef=self.inclusion_proba_ * synapses.peak / LOG_ODDS_PER_COUPLING,
            ends=synapses.ends[is_likely],
            log_gains=synapses.log_gains[is_likely],
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )

    def _assumptions(self) -> Assumptions:
        cell_types = np.zeros(len(self.units_), np.int8)
        if self.cell_types is not None:
            cell_types = read_cell_types(self.cell_types, self.units_)
        positions = self._positions(self.positions)
        return Assumptions(self._min_delay(), self.max_delay_, positions, cell_types)

    def _positions(self, given: object) -> Array:
        """Return the coordinates of each unit, with NaN where they are not known."""
        if given is None:
            return np.full((len(self.units_), 1), np.nan)
        return read_positions(given, self.units_)

    def why_untestable(self) -> None:
        return None

    def _why_not_resampled(self) -> str:
        return "it has a posterior of its own: use edge_table"

    def _test_edges(self, spikes: SpikeBins, query: EdgeQuery, /) -> Edges:
        query.refuse(
            self,
            self_couplings="a synapse joins two units",
            same_step="its verdict 'synchrony' already marks the pairs that fire together",
            covariates="it takes none",
            null="it learns from all the pairs how unconnected ones look",
        )
        _warn_if_short(self.synapses_)
        edges = self._ranked_pairs(query.alternative)
        sources, targets = edges.source, edges.target
        positions = self._positions(spikes.positions if self.positions is None else self.positions)
        of_units = {
            "source_spikes": spikes.counts[sources],
            "target_spikes": spikes.counts[targets],
            "distance": np.linalg.norm(positions[sources] - positions[targets], axis=1),
            "shared_spikes": self.synapses_.shared_spikes[targets, sources],
        }
        return replace(edges, columns=edges.columns | of_units)

    def _summary(self) -> str:
        edges = self._ranked_pairs("two-sided")
        significant = (edges.columns["q_value"] <= USUAL_FDR) & edges.eligible
        table = edges.columns | {"significant": significant}
        size = f"{len(self.units_):,} units, in bins of {1000 * self.bin_width_:g} ms."
        return f"{size}\n{describe_table(table, {}, USUAL_FDR)}"

    def _ranked_pairs(self, alternative: str) -> Edges:
        """Return every ordered pair, from the likeliest synapse down."""
        synapses = self.synapses_
        # A model from an earlier release may have high odds that rest on a sorting artefact.
        is_synapse = synapses.verdict == SYNAPSE
        log_odds = np.where(is_synapse, synapses.log_odds, np.minimum(synapses.log_odds, 0))
        if alternative != "two-sided":
            has_wanted_sign = (synapses.peak > 0) == (alternative == "greater")
            log_odds = np.where(has_wanted_sign, log_odds, IMPOSSIBLE)
        edge = ranked_entries(log_odds, np.ones(log_odds.shape, bool), self_couplings=False)
        targets, sources = edge
        log_odds = log_odds[edge]

        # p = 1 / (1 + Bayes factor), which is a cautious p-value.
        log_p = -np.logaddexp(0, log_odds - synapses.log_prior)
        sign = np.where(synapses.peak[edge] < 0, -1, 1)
        # q is the mean probability of being false, among the edges down to this one.
        q_value = np.cumsum(special.expit(-log_odds)) / np.arange(1, len(log_odds) + 1)
        proba = special.expit(synapses.log_odds[edge])
        columns = {
            "coef": self.coef_[edge],
            "std_error": synapses.peak_error[edge] / LOG_ODDS_PER_COUPLING,
            "z": -special.ndtri_exp(log_p - np.log(2)) * sign,
            "p_value": np.exp(log_p),
            "q_value": q_value,
            "proba": proba,
            "delay": synapses.delay[edge],
            "transmission": proba * synapses.transmission[edge],
            "transmission_error": synapses.transmission_error[edge],
            "flag": synapses.artefact[edge] > 0,
            "artefact": np.array(ARTEFACTS, object)[synapses.artefact[edge]],
            "verdict": np.array(VERDICTS, object)[synapses.verdict[edge]],
            "detectable": synapses.detectable[edge],
        }
        return Edges(sources, targets, columns, self.units_, eligible=log_odds > 0)

    def _check_model(self, spikes: SpikeBins, /, allowed: float = 1.0) -> ModelCheck:
        synapses = self.synapses_
        is_synapse = synapses.verdict == SYNAPSE
        n_synapses = np.count_nonzero(is_synapse)
        n_excitatory = (is_synapse & (synapses.peak > 0)).sum(axis=0)
        n_against_dale = np.minimum(n_excitatory, is_synapse.sum(axis=0) - n_excitatory).sum()
        if not n_synapses:
            return PASSED
        if synapses.n_lookalikes >= max(_FEWEST_SIGNS_OF_DOUBT, _MOST_LOOKALIKES * n_synapses):
            sign = (
                f"Beside the {n_synapses:,} likely synapses, {synapses.n_lookalikes:,} peaks that "
                "look much like them were put down to unrecorded cells"
            )
        elif n_against_dale >= max(_FEWEST_SIGNS_OF_DOUBT, _MOST_AGAINST_DALE * n_synapses):
            sign = (
                f"{n_against_dale:,} of the {n_synapses:,} likely synapses have the opposite sign "
                "to most others from their source"
            )
        else:
            return PASSED
        return ModelCheck(
            refuted=True,
            reason=f"{sign}. So more edges may be false than the rate asked for. Look at their "
            "correlograms, and set max_delay or cell_types if you know them.",
        )

    def _trial_gap(self, width: float) -> int:
        """Return more bins than any lag of the model."""
        longest_effect = max(read_duration("max_delay", self.max_delay), LONGEST_HISTORY)
        return 2 * _lags_with_margin(longest_effect, width)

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
