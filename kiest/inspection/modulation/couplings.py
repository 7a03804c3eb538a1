"""The curves of the couplings of a likelihood estimator."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from kiest.data.bits import Bits
from kiest.data.trials import Trials
from kiest.estimators.asynchronous.base import AsynchronousEstimator
from kiest.estimators.base import RasterEstimator
from kiest.estimators.readers.rasters import Dynamics
from kiest.inspection.modulation.axis import Axis
from kiest.inspection.modulation.levels import Levels, interval_classes
from kiest.models.fields import Fields
from kiest.models.terms import LOG_ODDS_PER_COUPLING
from kiest.runtime.memory import row_chunks
from kiest.runtime.types import Array
from kiest.runtime.workers import map_threads
from kiest.solvers.confounding.memory import forecast
from kiest.solvers.modulation.couplings import CouplingEvidence, Outcomes
from kiest.solvers.modulation.curves import Curve, curve_of
from kiest.solvers.modulation.shared_input import SharedInput

# A change that is this sure goes into its target's prediction, before the other edges to that
# target are measured again. Otherwise it would show in any source that is correlated with its own.
_LEVEL_OF_A_SURE_CHANGE = 1e-3
# A shared input is measured in about so many pairs, of so many targets. More would cost more time.
_N_CONTROLS, _TARGETS_OF_CONTROLS = 144, 12
_ENTRIES_AT_ONCE = 2**26  # Of the targets' predictions.


class Couplings(NamedTuple):
    """The source, the target and the lag of some edges. Lags count from 1."""

    source: Array
    target: Array
    lag: Array


def coupling_curves(
    fitted: RasterEstimator,
    trials: Trials,
    filled: Bits | None,
    edges: Couplings,
    axis: Axis,
    levels: Levels,
    n_jobs: int | None,
) -> list[Curve]:
    """Return the curve of each edge. The entries that were ``filled`` in are no evidence."""
    measurer = _Measurer(fitted, trials, filled, axis, levels)
    curves: dict[int, Curve] = {}
    targets = np.unique(edges.target)
    for chunk in row_chunks(len(targets), trials.n_rows, _ENTRIES_AT_ONCE):
        log_odds_of, scales = _predictions(fitted, trials, targets[chunk], n_jobs)

        if not chunk.start:
            measurer.look_for_shared_input(edges, targets[chunk], log_odds_of, scales)

        def of_target(
            task: tuple[int, int],
            predict: Callable[[int], Array] = log_odds_of,
            scales: Array = scales,
        ) -> dict[int, Curve]:
            place, target = task
            return dict(measurer.curves(edges, target, predict(place), scales[place]))

        for found in map_threads(of_target, list(enumerate(targets[chunk].tolist())), n_jobs):
            curves |= found
    return [curves[edge] for edge in range(len(edges.source))]


def _predictions(
    fitted: RasterEstimator, trials: Trials, targets: Array, n_jobs: int | None
) -> tuple[Callable[[int], Array], Array]:
    """Return a function for each target's log odds, and the factor by which its couplings enter."""
    model = fitted._kinetic_model()
    if fitted._dynamics is Dynamics.SYNCHRONOUS:
        forecasts = forecast(model, trials, targets, n_jobs)
        return forecasts.of_unit, forecasts.scale
    fields = Fields(model.terms.of_targets(targets), model.mean, trials, np.float32)
    by_unit = np.concatenate([fields.at(rows) for rows in fields.chunks()]).T
    return lambda place: 2.0 * by_unit[place].astype(float), np.ones(len(targets))


class _Measurer:
    """Measures the edges to one target after another."""

    def __init__(
        self,
        fitted: RasterEstimator,
        trials: Trials,
        filled: Bits | None,
        axis: Axis,
        levels: Levels,
    ) -> None:
        self.fitted, self.trials, self.filled = fitted, trials, filled
        self.axis, self.levels = axis, levels
        self.delay = int(fitted._has_next_step())
        self.is_synchronous = fitted._dynamics is Dynamics.SYNCHRONOUS
        self.shared_input: SharedInput | None = None
        self.cells = levels.cells_at(axis.places)
        self.by_interval = levels.kind == "interval"
        self.shape = (levels.n_parts, 1) if self.by_interval else levels.shape
        self.is_used = np.ones(trials.n_rows, bool)
        if self.delay:
            n_lags = len(fitted.terms_.couplings)
            self.is_used = trials.rows.has_next() & (trials.rows.positions() >= n_lags - 1)

    def look_for_shared_input(
        self, edges: Couplings, targets: Array, log_odds_of: Callable[[int], Array], scales: Array
    ) -> None:
        """Measure it between some of the targets, and sources that are not listed as theirs."""
        if not self.is_synchronous:
            return
        pairs = []
        some = np.unique(np.linspace(0, len(targets) - 1, _TARGETS_OF_CONTROLS).round().astype(int))
        busiest = np.argsort(-self.trials.n_rare(), kind="stable")
        for place, target in zip(some.tolist(), targets[some].tolist(), strict=True):
            outcomes = self._outcomes(target, log_odds_of(place))
            totals = outcomes.summed(slice(None), self.cells, self.shape)
            others = busiest[~np.isin(busiest, [target, *edges.source[edges.target == target]])]
            for source in others[: _N_CONTROLS // len(some)]:
                coef = scales[place] * self.fitted.coef_[target, source]
                within = self._evidence(outcomes, totals, source, 0, 0.0)
                pairs.append(self._evidence(outcomes, totals, source, 1, coef, within))
        self.shared_input = SharedInput.of(pairs)

    def curves(
        self, edges: Couplings, target: int, log_odds: Array, scale: float
    ) -> Iterator[tuple[int, Curve]]:
        """Yield the number and the curve of each edge to a target, from the surest change down."""
        left = np.flatnonzero(edges.target == target).tolist()
        while left:
            outcomes = self._outcomes(target, log_odds)
            totals = outcomes.summed(slice(None), self.cells, self.shape)
            curves = {}
            for edge in left:
                source, lag = edges.source[edge], edges.lag[edge]
                coef = scale * self.fitted.terms_.couplings[lag - 1, target, source]
                has_control = self.is_synchronous and source != target
                within = self._evidence(outcomes, totals, source, 0, 0.0) if has_control else None
                evidence = self._evidence(outcomes, totals, source, lag, coef, within)
                if has_control:
                    backwards = self._evidence(outcomes, totals, source, -lag, 0.0)
                    evidence = replace(evidence, backwards=backwards)
                doubt = np.zeros(1)
                if self.shared_input is not None and has_control:
                    evidence, doubt = self.shared_input.taken_off(evidence, lag)
                curves[edge] = curve_of(evidence, self.levels.kind, doubt), evidence.coef
            surest = min(left, key=lambda edge: curves[edge][0].p_value)
            curve, static = curves[surest]
            if curve.p_value > _LEVEL_OF_A_SURE_CHANGE:
                yield from ((edge, curves[edge][0]) for edge in left)
                return
            yield surest, curve
            left.remove(surest)
            rows, cells = self._active(edges.source[surest], edges.lag[surest])
            changes = np.r_[np.tile(np.nan_to_num(curve.estimate - static), self.levels.n_parts), 0]
            log_odds[rows] += LOG_ODDS_PER_COUPLING * changes[cells]

    def _evidence(
        self,
        outcomes: Outcomes,
        totals: Outcomes,
        source: int,
        lag: int,
        coef: float,
        within: CouplingEvidence | None = None,
    ) -> CouplingEvidence:
        rows, cells = self._active(source, lag)
        active = outcomes.summed(rows, cells, self.levels.shape)
        if self.filled is not None:
            rows = np.union1d(rows, self._rows_after(self.filled.column(source), lag))
        is_same = self.filled is None and not self.by_interval
        silent = totals.without(
            active if is_same else outcomes.summed(rows, self.cells[rows], self.shape)
        )
        return CouplingEvidence(active, silent, coef, self.levels.kind, within)

    def _active(self, source: int, lag: int) -> tuple[Array, Array]:
        """Return the rows at which a source acts with some lag, and their cells."""
        is_active = self.trials.states.column(source)
        if self.filled is not None:
            is_active &= ~self.filled.column(source)
        rows = self._rows_after(is_active, lag)
        if not self.by_interval:
            return rows, self.cells[rows]
        spikes = rows - (lag - 1)
        _, classes = interval_classes(spikes, self.trials.rows.bounds, self.levels, self.axis.step)
        n_levels = self.levels.shape[1]
        return rows, np.where(
            classes < n_levels, self.cells[rows] * n_levels + classes, self.levels.n_cells
        )

    def _rows_after(self, flags: Array, lag: int) -> Array:
        rows = np.flatnonzero(flags) + lag - 1
        return rows[(rows >= 0) & (rows < len(flags))]

    def _outcomes(self, target: int, log_odds: Array) -> Outcomes:
        trials = self.trials
        before = trials.states.column(target)
        after = np.roll(before, -self.delay)
        is_used = self.is_used
        if self.filled is not None:
            is_used = is_used & ~np.roll(self.filled.column(target), -self.delay)
        proba = special.expit(log_odds)
        if not isinstance(self.fitted, AsynchronousEstimator) or trials.updates is not None:
            is_used = is_used if trials.updates is None else is_used & trials.updates.column(target)
            proba *= is_used
            return Outcomes(after * is_used, proba, proba**2)

        # With hidden updates, the slope and the curvature of the likelihood are written as counts.
        away = np.where(before, 1 - proba, proba)
        is_continuous = trials.dwell is not None
        exposure = np.r_[trials.dwell, 0] if trials.dwell is not None else 1
        p_flip = self.fitted.update_rate_[target] * exposure * away
        gain = is_used * (1 - away) / (1 if is_continuous else np.maximum(1 - p_flip, 1e-9))
        information = gain * (1 - away) * p_flip
        slope = gain * np.where(before, -1, 1) * ((after != before) - p_flip)
        return Outcomes(2 * information + slope, 2 * information, information)
