"""The report of ``kiest fit``: one picture of the data and the fitted model."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kiest import plot
from kiest.data.rasters.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.io.writing import atomically
from kiest.plot.display import literal
from kiest.runtime.extras import require
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure
    from pandas import DataFrame

_MAX_FILTERS = 6  # More curves in one panel would be hard to tell apart.

# The statistics of a very long recording are estimated from a part of it, which trades precision
# for time. That part is spread over the recording, so that slow changes are represented.
_MAX_ENTRIES_FOR_STATISTICS = 2**26
_N_STRETCHES = 20


def write_report(
    path: Path,
    title: str,
    model: IsingEstimator,
    trials: Trials,
    table: DataFrame | None,
    true_coef: Array | None = None,
    seed: int = 0,
) -> None:
    """Write a PNG with three rows: the data, the couplings, and the model against the data.

    ``table`` is the model's ``edge_table``, or None if the edges were not tested.
    """
    figure = require("matplotlib.figure", "plot").Figure(figsize=(14, 11), layout="constrained")
    top, middle, bottom = figure.subfigures(3, 1, height_ratios=[1.1, 1.6, 1])
    figure.suptitle(literal(title), fontsize="x-large")
    plot.RasterDisplay.from_spins(trials, ax=top.subplots())
    _draw_couplings(middle, model, trials, table, true_coef)
    plot.StatisticsDisplay.from_estimator(
        model, _shorten(trials, model), random_state=seed, ax=bottom.subplots(1, 4)
    )
    with atomically(path) as stream:
        figure.savefig(stream, format="png", dpi=110)


def _draw_couplings(
    row: SubFigure,
    model: IsingEstimator,
    trials: Trials,
    table: DataFrame | None,
    true_coef: Array | None,
) -> None:
    """Draw the matrix, the network, and a third panel if the fit has more to show."""
    has_gaps = trials.missing is not None
    has_lags = len(model.terms_.couplings) > 1
    has_third_panel = true_coef is not None or has_gaps or has_lags
    axes = row.subplots(1, 3 if has_third_panel else 2)

    plot.CouplingDisplay.from_estimator(model, ax=axes[0])
    if table is None:
        plot.NetworkDisplay.from_estimator(model, ax=axes[1])
    else:
        plot.NetworkDisplay.from_table(table, ax=axes[1])
    if true_coef is not None:
        plot.RecoveryDisplay.from_estimator(model, true_coef, ax=axes[2])
    elif has_gaps:
        plot.DiscrepancyDisplay.from_estimator(model, ax=axes[2])
    elif has_lags:
        _draw_filters(axes[2], model, table)


def _draw_filters(ax: Axes, model: IsingEstimator, table: DataFrame | None) -> None:
    """Draw the filters of the most significant pairs or, if there are none, of the strongest."""
    if table is not None and table["significant"].any():
        # A pair has a row for each lag, so it may be significant several times.
        pairs = table.loc[table["significant"], ["source", "target"]].drop_duplicates()
        plot.FilterDisplay.from_estimator(model, pairs.to_numpy()[:_MAX_FILTERS], ax=ax)
    else:
        plot.FilterDisplay.from_estimator(model, _MAX_FILTERS, ax=ax)


def _shorten(trials: Trials, model: IsingEstimator) -> Trials:
    """Return evenly spaced stretches of a very long recording, and any other recording whole."""
    if model.terms_.varies_in_time:  # Such fields are tied to the steps of complete trials.
        return trials
    length = _MAX_ENTRIES_FOR_STATISTICS // trials.n_spins // _N_STRETCHES
    if trials.n_rows <= length * _N_STRETCHES:
        return trials
    starts = np.linspace(0, trials.n_rows - length, _N_STRETCHES).astype(int)
    return trials.of_rows([np.arange(start, start + length) for start in starts])
