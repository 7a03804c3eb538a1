"""How each edge changes with time, with a state, or with its source's last interval."""

from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator

from kiest.data.spike_bins import SpikeBins
from kiest.data.trials import Trials
from kiest.data.unit_labels import are_numbered
from kiest.estimators.base import IsingEstimator, RasterEstimator
from kiest.estimators.discoveries import q_values
from kiest.estimators.edges import Edges
from kiest.estimators.readers.rasters import Dynamics
from kiest.estimators.synaptic import SynapticIsing
from kiest.inspection.decisions import Labels
from kiest.inspection.modulation.axis import Axis
from kiest.inspection.modulation.couplings import Couplings, coupling_curves
from kiest.inspection.modulation.levels import Levels, interval_classes, read_levels
from kiest.inspection.modulation.synapses import fitted_synapses, synapse_curves
from kiest.inspection.tables import edge_table, tabulate_tests
from kiest.meta.composites import transform_with_labels, unwrap
from kiest.meta.missing_data import MissingDataEM
from kiest.runtime.arguments import check_number
from kiest.runtime.extras import require
from kiest.runtime.randomness import make_generator
from kiest.runtime.reporting import deferred_warnings
from kiest.runtime.types import Array, Seed
from kiest.solvers.modulation.curves import Curve

if TYPE_CHECKING:
    from pandas import DataFrame


def edge_modulation(
    estimator: BaseEstimator,
    data: Any,
    *,
    by: Any = "time",
    edges: "DataFrame | None" = None,
    fdr: float = 0.05,
    random_state: Seed = None,
    n_jobs: int | None = None,
    update_times: Any = None,
) -> "DataFrame":
    """Estimate each edge against time, states or the preceding interval, and test for a change.

    A change of rates alone is no change of an edge, and nor is a unit that comes and goes.

    Parameters
    ----------
    estimator : fitted estimator, pipeline or search
        ``SynapticIsing``, or one of binary units that ``edge_table`` takes.
    data, update_times
        Those of its fit. On other data a copy is fitted.
    by : "time", "interval", labels or mapping
        "time" runs through one trial after another, and starts again with each subject. "interval"
        is the time since the source's spike before. For states, give a label for each row or trial,
        or map each name to its intervals. A missing label, or time in no interval, is left out.
        Times are on the clock of the spikes or of the index, or else in rows. Where each trial
        starts again from zero, intervals that fit in one trial hold for every trial.
    edges : DataFrame, optional
        The source, the target and any lag of each edge. By default, the significant ones.
    fdr : float
        The expected share of false changes among those called significant.
    random_state : int, Generator or None
        For the silent bins that are drawn with ``by="interval"``, and for filling gaps.
    n_jobs : int, optional
        The number of workers.

    Returns
    -------
    DataFrame
        A row for each edge and level, from the most credible change down. The estimate is ``coef``,
        or the ``transmission`` of a synapse, and lower and upper bound its 95 % band. They are NaN
        where nothing is known. For times and intervals, a level runs from start to stop. p_value,
        q_value and significant are the edge's, and say whether it changes at all.

        Against the interval, a synapse's test asks whether the synapse itself changes. Its curve
        may rise at short intervals without that, since the target sums what it receives.

    Examples
    --------
    >>> from kiest import MaximumLikelihood
    >>> from kiest.datasets import make_kinetic_ising
    >>> first, last = [[0, 0.2], [0.1, 0]], [[0, 0.2], [0.5, 0]]
    >>> spins, _, _ = make_kinetic_ising(5000, coef=first, final_coef=last, random_state=0)
    >>> table = edge_modulation(MaximumLikelihood().fit(spins), spins)
    >>> table.groupby(["source", "target"]).significant.first().to_dict()
    {(0, 1): True, (1, 0): False}
    """
    require("pandas", "io")
    check_number("fdr", fdr, 0, 1, above=True)
    rng = make_generator(random_state)
    steps, final = unwrap(estimator)
    _refuse_unsuitable(final)
    with deferred_warnings() as warnings:
        transformed, names = transform_with_labels(steps, data)
        read = final._read(transformed, update_times)
        is_spikes = isinstance(read, SpikeBins)
        axis = (Axis.of_bins if is_spikes else Axis.of_rows)(read, transformed)
        levels = read_levels(by, axis, in_seconds=is_spikes)
        fitted = final._fitted_to(read)
        names = final._unit_labels(names)
        labels = names if names is not None and are_numbered(read.names) else read.names
        if edges is None:
            table = edge_table(fitted, transformed, update_times, fdr=fdr)
            chosen = _read_edges(table[table["significant"]], read.names, fitted)
        else:
            chosen = _read_edges(edges, labels, fitted)
        warnings.clear()  # The fit and its table give those.

        if isinstance(fitted, SynapticIsing):
            synapses = fitted_synapses(fitted, read, chosen.source, chosen.target)
            curves = synapse_curves(synapses, read, levels, rng, n_jobs)
        else:
            curves = _of_couplings(fitted, read, chosen, axis, levels, rng, n_jobs)
    if levels.kind == "interval":
        levels = _at_typical_intervals(levels, read, chosen.source, axis.step)
    table = _tabulate(
        curves, chosen, levels, labels, fdr, len(fitted.terms_.couplings) > 1 and not is_spikes
    )
    table.attrs["by"] = levels.kind
    table.attrs["measure"] = "transmission" if is_spikes else "coupling"
    table.attrs["time_unit"] = "s" if is_spikes or axis.step != 1 else "steps"
    table.attrs["directed"] = fitted._has_next_step()
    return table


def _refuse_unsuitable(estimator: IsingEstimator) -> None:
    reason = estimator.why_untestable()
    if not (reason or isinstance(estimator, SynapticIsing)):
        reason = estimator._why_not_resampled()
    if getattr(estimator, "weighted_", False):
        reason = "it was fitted with sample_weight. To leave rows out, give them no label in by"
    if reason:
        raise ValueError(
            f"The edges of {type(estimator).__name__} cannot be followed, because {reason}. "
            "edge_modulation takes the likelihood estimators of binary units, and SynapticIsing."
        )


def _read_edges(edges: "DataFrame", labels: Array | None, fitted: IsingEstimator) -> Couplings:
    if not {"source", "target"} <= set(getattr(edges, "columns", ())):
        raise TypeError("edges must be a table with the columns source and target.")
    units = Labels(range(len(fitted.coef_)) if labels is None else labels)
    ends = [[units.place_of(str(unit)) for unit in edges[end]] for end in ("source", "target")]
    for end, places in zip(("source", "target"), ends, strict=True):
        if None in places:
            raise ValueError(
                f"edges names {edges[end].tolist()[places.index(None)]!r}, which is no unit."
            )
    if "lag" in edges or "peak_lag" in edges:
        lags = np.asarray(edges.get("lag", edges.get("peak_lag")), int)
    elif isinstance(fitted, SynapticIsing):
        lags = np.ones(len(edges), int)
    else:  # Each pair is followed at its strongest lag.
        sources, targets = np.array(ends, int)
        lags = 1 + np.abs(fitted.terms_.couplings[:, targets, sources]).argmax(axis=0)
    if ((lags < 1) | (lags > len(fitted.terms_.couplings))).any():
        raise ValueError("edges has a lag that the model has not. Leave out any rows at lag 0.")
    rows = np.array([*ends, lags], int).T
    is_own = rows[:, 0] == rows[:, 1]
    if is_own.any() and (isinstance(fitted, SynapticIsing) or not fitted._has_next_step()):
        raise ValueError("edges has a unit's effect on itself, which this model has not.")
    return Couplings(*np.unique(rows, axis=0).T)


def _of_couplings(
    fitted: IsingEstimator,
    trials: Trials,
    chosen: Couplings,
    axis: Axis,
    levels: Levels,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> list[Curve]:
    filled = trials.missing
    if isinstance(fitted, MissingDataEM):
        filler = copy(fitted)
        filler.random_state = rng
        trials = trials if filled is None else filler._filled(trials)
        fitted = fitted.estimator_
    assert isinstance(fitted, RasterEstimator)
    if levels.kind == "interval" and (
        fitted._dynamics is not Dynamics.SYNCHRONOUS or filled is not None
    ):
        raise ValueError(
            "by='interval' needs spikes with no gaps, under a synchronous model or SynapticIsing."
        )
    return coupling_curves(fitted, trials, filled, chosen, axis, levels, n_jobs)


def _at_typical_intervals(
    levels: Levels, data: Trials | SpikeBins, sources: Array, step: float
) -> Levels:
    """Name each class by the median interval of all the sources' spikes in it."""
    of_each = [
        interval_classes(data.trains[unit], data.spans[:, 0], levels, step)
        if isinstance(data, SpikeBins)
        else interval_classes(
            np.flatnonzero(data.states.column(unit)), data.rows.bounds, levels, step
        )
        for unit in np.unique(sources).tolist()
    ]
    intervals, classes = np.hstack([np.empty((2, 0)), *map(np.array, of_each)])
    starts = levels.columns["start"]
    typical = [
        np.median(intervals[classes == k]) if k in classes else max(start, step)
        for k, start in enumerate(starts)
    ]
    return levels._replace(columns=levels.columns | {"level": np.array(typical)})


def _tabulate(
    curves: list[Curve],
    chosen: Couplings,
    levels: Levels,
    labels: Array | None,
    fdr: float,
    has_lags: bool,
) -> "DataFrame":
    p_values = np.array([curve.p_value for curve in curves])
    order = np.argsort(p_values, kind="stable")
    n_levels = levels.shape[1]
    edge = np.repeat(order, n_levels)
    bands = np.array([curves[k][:3] for k in order]).reshape(-1, 3, n_levels)
    of_levels = {name: np.tile(values, len(curves)) for name, values in levels.columns.items()}
    columns = ({"lag": chosen.lag[edge]} if has_lags else {}) | {"level": of_levels.pop("level")}
    columns |= {name: bands[:, k].ravel() for k, name in enumerate(Curve._fields[:3])}
    columns |= {"p_value": p_values[edge], "q_value": q_values(p_values)[edge]} | of_levels
    listed = Edges(chosen.source[edge], chosen.target[edge], columns, labels)
    return tabulate_tests(listed, None, fdr)
