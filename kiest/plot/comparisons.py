"""Displays of a fit against the true couplings, and of its discrepancies over the rounds of EM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np

from kiest import metrics
from kiest.data.unit_labels import by_label
from kiest.meta.composites import fitted_model
from kiest.plot.display import GUIDE, NEGATIVE, POSITIVE, Display, set_integer_ticks
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from numpy.typing import ArrayLike
    from sklearn.base import BaseEstimator

# A larger scatter is slow to draw, so it is thinned on a grid about as fine as a panel's pixels.
_MAX_POINTS = 50_000
_GRID_CELLS = 500


def against(ax: Axes, x: Array, y: Array) -> PathCollection:
    """Scatter ``y`` against ``x`` over the line y = x, with the same limits on both axes."""
    marker_area = float(np.clip(3000 / max(1, x.size), 2, 16))  # More points get smaller markers.
    x = x.ravel()
    y = y.ravel()
    if x.size > _MAX_POINTS:
        indices = _one_point_per_cell(x, y)
        x = x[indices]
        y = y[indices]
    points = ax.scatter(x, y, marker_area, NEGATIVE, alpha=0.6, linewidths=0, rasterized=True)

    current_limits = [*ax.get_xlim(), *ax.get_ylim()]
    low = min(current_limits)
    high = max(current_limits)
    margin = 0.03 * (high - low)
    limits = (low - margin, high + margin)
    ax.plot(limits, limits, color=GUIDE, linewidth=0.8, zorder=0)
    ax.set(xlim=limits, ylim=limits)
    ax.locator_params(nbins=4)
    ax.ticklabel_format(scilimits=(-2, 4), useOffset=False)
    return points


def _one_point_per_cell(x: Array, y: Array) -> Array:
    """Return the index of the first point in each occupied cell of a square grid."""
    extent = max(np.ptp(x), np.ptp(y))
    if extent == 0:
        extent = 1
    cell_size = extent / _GRID_CELLS
    cells = np.rint(x / cell_size) + 1j * np.rint(y / cell_size)  # One number names each cell.
    _, indices = np.unique(cells, return_index=True)
    return indices


class RecoveryDisplay(Display):
    """A scatter plot of the inferred couplings against the true ones.

    A perfect fit puts every point on the diagonal. The title gives the root mean squared error.

    Parameters
    ----------
    true : array
        The true couplings, which go on the horizontal axis.
    inferred : array with the shape of ``true``
        The inferred couplings, which go on the vertical axis.
    """

    def __init__(self, true: ArrayLike, inferred: ArrayLike) -> None:
        self.rmse = metrics.coupling_rmse(true, inferred)
        self.true = np.asarray(true)
        self.inferred = np.asarray(inferred)

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, true: ArrayLike, *, ax: Axes | None = None
    ) -> Self:
        """Plot the ``coef_`` of a fitted estimator, pipeline or search against ``true``.

        If ``true`` is a DataFrame, its units are matched to the model's by their labels.
        """
        model, names = fitted_model(estimator)
        return cls(by_label(true, names, "true"), model.coef_).plot(ax)

    def _draw(self, ax: Axes) -> None:
        self.scatter_ = against(ax, self.true, self.inferred)
        ax.set(
            xlabel="true coupling",
            ylabel="inferred coupling",
            title=f"Recovery (RMSE {self.rmse:.2g})",
        )


class DiscrepancyDisplay(Display):
    """A plot of how well the model predicts the observed and the missing entries in each EM round.

    The discrepancy is the mean of (s - tanh H)², where tanh H is the model's prediction of spin s.

    Parameters
    ----------
    d_obs : array of shape (n_rounds,)
        The discrepancy over the observed entries.
    d_mis : array of shape (n_rounds,)
        The discrepancy over the missing entries, as they were filled in that round.
    """

    def __init__(self, d_obs: ArrayLike, d_mis: ArrayLike) -> None:
        self.d_obs = d_obs
        self.d_mis = d_mis

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Axes | None = None) -> Self:
        """Plot the history of a fitted ``MissingDataEM`` or ``DiscrepancyStopping``."""
        model, _ = fitted_model(estimator)
        if not hasattr(model, "history_"):
            raise ValueError(f"{type(model).__name__} has no rounds; pass a MissingDataEM.")
        return cls(model.history_["d_obs"], model.history_["d_mis"]).plot(ax)

    def _draw(self, ax: Axes) -> None:
        n_rounds = np.shape(self.d_obs)[0]
        rounds = np.arange(1, n_rounds + 1)
        self.lines_ = ax.plot(rounds, self.d_obs, ".-", color=NEGATIVE, label="observed entries")
        self.lines_ += ax.plot(rounds, self.d_mis, ".-", color=POSITIVE, label="missing entries")
        set_integer_ticks(ax.xaxis)
        ax.set(xlabel="round", ylabel="mean squared error of prediction", title="Discrepancy")
        ax.legend(frameon=False)
