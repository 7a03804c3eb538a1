"""The pictures of ``kiest fit``, of ``kiest compare`` and of ``--modulation``."""

from __future__ import annotations

import math
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator

from kiest import plot
from kiest.data.states import StateSeries
from kiest.data.trials import Trials
from kiest.estimators.base import IsingEstimator
from kiest.inspection.tables import describe_edges
from kiest.io.writing import atomically
from kiest.meta.composites import final_step_and_input
from kiest.plot.display import literal
from kiest.plot.modulation import curves_in
from kiest.runtime.extras import require
from kiest.runtime.types import Array, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure
    from pandas import DataFrame

_MODULATION_COLUMNS = 3  # And as many rows of panels.
_MAX_FILTERS = 6  # More curves in one panel would be hard to tell apart.

# The statistics of a very long recording are estimated from a part of it, which trades precision
# for time. That part is spread over the recording, so that slow changes are represented.
_MAX_ENTRIES_FOR_STATISTICS = 2**26
_N_STRETCHES = 20


def write_fit_picture(
    estimator: BaseEstimator,
    spins: Any,
    path: str | PathLike[str],
    *,
    edges: DataFrame | None = None,
    title: str = "",
    true_coef: Array | None = None,
    random_state: Seed = 0,
) -> None:
    """Write a PNG with three rows: the data, the couplings, and the model against the data.

    For ``KineticPotts`` there is only the middle row.

    Parameters
    ----------
    estimator : a fitted estimator of a raster or of states
    spins : the data of its fit
    path : path
    edges : DataFrame, optional
        The model's ``edge_table``. Without it, the network shows the largest couplings.
    title : str
    true_coef : array, optional
        The couplings of a simulation, against which the estimates are then drawn.
    random_state : int or Generator
        For the simulation of the model.
    """
    model, spins = final_step_and_input(estimator, spins)
    data = model._read(spins)
    if isinstance(data, Trials):
        figure = _new_figure(14, 11)
        top, middle, bottom = figure.subfigures(3, 1, height_ratios=[1.1, 1.6, 1])
        plot.RasterDisplay.from_spins(data, ax=top.subplots())
        _draw_couplings(middle, model, data.has_gaps, edges, true_coef)
        plot.StatisticsDisplay.from_estimator(
            model, _shorten(data, model), random_state=random_state, ax=bottom.subplots(1, 4)
        )
    elif isinstance(data, StateSeries):
        figure = _new_figure(12, 5.5)
        _draw_couplings(figure.subfigures(), model, False, edges, true_coef)
        (image,) = figure.axes[0].images
        image.set(cmap="Reds", clim=(0, image.get_clim()[1]))  # A strength has no sign.
        figure.axes[0].set_title("Strength of each pair, over all its states")
    else:
        raise ValueError("For the synapses in spike times, use write_review_page.")
    figure.suptitle(literal(title), fontsize="x-large")
    _save(figure, path)


def write_comparison_picture(differences: DataFrame, path: str | PathLike[str]) -> None:
    """Write a PNG of a table from ``compare_edges``: both conditions, and a network."""
    figure = _new_figure(12, 5.5)
    left, right = figure.subplots(1, 2)
    plot.DifferenceDisplay.from_table(differences, ax=left)
    plot.NetworkDisplay.from_table(differences, ax=right)
    _save(figure, path)


def write_modulation_picture(curves: DataFrame, path: str | PathLike[str]) -> None:
    """Write a PNG of a table from ``edge_modulation``, with a panel for each of its first edges."""
    edges = curves_in(curves)
    shown = edges[: _MODULATION_COLUMNS**2]
    n_columns = min(max(len(shown), 1), _MODULATION_COLUMNS)
    n_rows = max(math.ceil(len(shown) / n_columns), 1)
    figure = _new_figure(max(4 * n_columns, 7), 3 * n_rows + 0.5)
    for place in range(max(len(shown), 1)):
        ax = figure.add_subplot(n_rows, n_columns, place + 1)
        plot.ModulationDisplay(shown[place : place + 1]).plot(ax)
    cut = f" The first {len(shown)} are shown." * (len(shown) < len(edges))
    figure.suptitle(describe_edges(curves) + cut, fontsize="medium")
    _save(figure, path)


def _new_figure(width: float, height: float) -> Any:
    figure = require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")
    # Without a canvas of its own, a figure makes a new one for each label that is measured.
    require("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
    return figure


def _save(figure: Figure, path: str | PathLike[str]) -> None:
    with atomically(path) as stream:
        figure.savefig(stream, format="png", dpi=110)


def _draw_couplings(
    row: SubFigure,
    model: IsingEstimator,
    has_gaps: bool,
    table: DataFrame | None,
    true_coef: Array | None,
) -> None:
    """Draw the matrix, the network, and a third panel if the fit has more to show."""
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
    return trials.take((starts[:, None] + np.arange(length)).ravel())
