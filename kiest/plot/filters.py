"""A display of the couplings between pairs of units, as functions of the lag."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from kiest.data.time_spans import in_seconds
from kiest.meta.composites import fitted_model
from kiest.plot.display import GUIDE, Display, literal, set_integer_ticks
from kiest.runtime.arguments import check_count, check_number
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from datetime import timedelta

    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator

Pair: TypeAlias = tuple[Hashable, Hashable]  # The labels of a source and a target.


class FilterDisplay(Display):
    """A plot of coupling filters: the effect of a source unit on a target unit at each lag.

    Parameters
    ----------
    filters : mapping from (source, target) to array of shape (n_lags,)
        The couplings of each pair of units, starting at a lag of one step.
    bin_width : float, optional
        The length of a step, in seconds. If it is given, the lags are shown in milliseconds.
    """

    def __init__(
        self, filters: Mapping[Pair, Array], *, bin_width: float | timedelta | None = None
    ) -> None:
        self.filters = dict(filters)
        self.bin_width: float | None = None
        if bin_width is not None:
            self.bin_width = in_seconds(bin_width)
            check_number("bin_width", self.bin_width, above=True)

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        pairs: Any = 6,
        *,
        bin_width: float | timedelta | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the filters of a model that was fitted with ``n_lags`` above 1.

        Parameters
        ----------
        estimator : estimator, pipeline or search
            The fitted model.
        pairs : int, or sequence of (source, target)
            The labels of the pairs to plot. If it is a number, that many pairs of different units
            are plotted, starting with the largest sum of squared couplings.
        bin_width : float, optional
            The length of a step, in seconds. If it is given, the lags are shown in milliseconds.
        ax : Matplotlib axes, optional
            Where to draw. By default, a new figure is made.
        """
        model, names = fitted_model(estimator)
        couplings = model.terms_.couplings
        n_lags = len(couplings)
        if n_lags < 2:
            raise ValueError(
                "Filters are those of MaximumLikelihood with n_lags above 1. For SynapticIsing, "
                "use CorrelogramDisplay."
            )
        units = list(range(len(model.coef_)) if names is None else names)
        if np.ndim(pairs) == 0:
            check_count("pairs", pairs)
            pairs = _strongest_pairs(couplings, units, n_pairs=pairs)
        elif np.shape(pairs)[1:] != (2,):
            raise ValueError(f"pairs must be a list of (source, target); got {pairs!r}.")
        return cls(_filters_of_pairs(couplings, units, pairs), bin_width=bin_width).plot(ax)

    def _draw(self, ax: Axes) -> None:
        if self.bin_width is None:
            lag_spacing: float = 1
            lag_unit = "steps"
        else:
            lag_spacing = 1000 * self.bin_width
            lag_unit = "ms"
        ax.axhline(0, color=GUIDE, linewidth=0.8)
        self.lines_ = []
        for (source, target), couplings in self.filters.items():
            lags = lag_spacing * np.arange(1, len(couplings) + 1)
            self.lines_ += ax.plot(lags, couplings, ".-", label=literal(f"{source} → {target}"))
        set_integer_ticks(ax.xaxis, integer=lag_spacing >= 1)
        ax.set(xlabel=f"lag, {lag_unit}", ylabel="coupling", title="Filters", xlim=(0, None))
        if self.lines_:
            ax.legend(handles=self.lines_, frameon=False, fontsize="small")


def _strongest_pairs(couplings: Array, units: list[Hashable], n_pairs: int) -> list[Pair]:
    """Return the pairs of different units with the largest Σ_lag J[lag, target, source]²."""
    strengths = (couplings**2).sum(axis=0)
    np.fill_diagonal(strengths, 0)
    n_pairs = min(n_pairs, int(np.count_nonzero(strengths)))
    strongest = np.argsort(-strengths, axis=None)[:n_pairs]
    targets, sources = np.unravel_index(strongest, strengths.shape)
    return [(units[source], units[target]) for source, target in zip(sources, targets, strict=True)]


def _filters_of_pairs(
    couplings: Array, units: list[Hashable], pairs: Collection[Pair]
) -> dict[Pair, Array]:
    """Return ``couplings[:, target, source]`` for each pair. Labels are compared as text."""
    indices = {str(unit): index for index, unit in enumerate(units)}
    filters = {}
    for source, target in pairs:
        for unit in (source, target):
            if str(unit) not in indices:
                raise ValueError(f"There is no unit {unit!r} in this model.")
        filters[source, target] = couplings[:, indices[str(target)], indices[str(source)]]
    return filters
