"""Displays of the couplings, as a matrix and as a network."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable
from typing import TYPE_CHECKING, Self

import numpy as np

from kiest.data.unit_labels import natural_order
from kiest.meta.composites import fitted_model
from kiest.plot.display import MAX_LABELS, NEGATIVE, POSITIVE, Display, label_units, literal
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.parameters import read_couplings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.patches import Patch
    from numpy.typing import ArrayLike
    from pandas import DataFrame
    from sklearn.base import BaseEstimator

_MAX_SHORT_NAME = 2  # Characters. Longer names are rotated, so that they do not overlap.
_MAX_UPRIGHT_NAMES = 20  # Along the side of a matrix, more than this overlap even if short.

# The nodes of a network lie on a circle of radius 1.
_LABEL_RADIUS = 1.11
_LEAST_VIEW_RADIUS = 1.4
_MOST_NAMES_ON_A_CIRCLE = 80  # More would overlap, even when they point away from the centre.
# Long names may take this share of the way from the centre to the edge.
_MAX_LABEL_SHARE = 0.6


class CouplingDisplay(Display):
    """A heat map of the couplings, with a column for each source and a row for each target.

    Positive couplings are red and negative ones are blue. The colour scale is set by the couplings
    between different units, so large self-couplings may lie beyond it.

    Parameters
    ----------
    coef : array of shape (n_spins, n_spins)
        The couplings. ``coef[i, j]`` is the effect of unit j on unit i.
    names : sequence, optional
        The labels of the units. By default the units are numbered.
    """

    def __init__(self, coef: ArrayLike, *, names: Collection[Hashable] | None = None) -> None:
        self.coef = read_couplings(coef)
        self.names = names

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Axes | None = None) -> Self:
        """Plot the ``coef_`` of a fitted estimator, pipeline or search."""
        model, names = fitted_model(estimator)
        return cls(model.coef_, names=names).plot(ax)

    def _draw(self, ax: Axes) -> None:
        magnitudes = np.abs(self.coef)
        limit = _colour_limit(magnitudes)
        self.im_ = ax.imshow(self.coef, "RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
        extend = "both" if magnitudes.max() > limit else "neither"
        ax.figure.colorbar(self.im_, ax=ax, shrink=0.8, extend=extend)

        n_units = len(self.coef)
        rotation = 0 if _are_short(self.names) and n_units <= _MAX_UPRIGHT_NAMES else 90
        label_units(ax.xaxis, self.names, n_units, rotation=rotation)
        label_units(ax.yaxis, self.names, n_units)
        ax.set(xlabel="source", ylabel="target", title="Couplings")


class NetworkDisplay(Display):
    """A diagram of the network, with the units on a circle and an arrow for each edge.

    Positive couplings are red and negative ones are blue. A stronger coupling has a thicker arrow.

    Parameters
    ----------
    units : sequence
        The labels of the units, which are drawn clockwise from the top.
    edges : sequence of (source, target, coupling)
        The edges to draw. Sources and targets are labels from ``units``.
    directed : bool
        Whether to draw arrowheads.
    undirected : sequence of (source, target)
        Pairs to draw without an arrowhead in any case.
    doubtful : sequence of (source, target)
        Pairs to draw faint and dashed.
    title : str
        The title of the plot.
    """

    def __init__(
        self,
        units: Iterable[Hashable],
        edges: Iterable[tuple[Hashable, Hashable, float]],
        *,
        directed: bool = True,
        undirected: Iterable[tuple[Hashable, Hashable]] = (),
        doubtful: Iterable[tuple[Hashable, Hashable]] = (),
        title: str = "Network",
    ) -> None:
        self.units = list(units)
        self.edges = list(edges)
        self.directed = directed
        self.undirected = set(undirected)
        self.doubtful = set(doubtful)
        self.title = title

    @classmethod
    def from_table(cls, table: DataFrame, *, max_edges: int = 100, ax: Axes | None = None) -> Self:
        """Plot the significant edges of ``edge_table`` or ``compare_edges``, but no self-couplings.

        Edges that are only predictive are dashed. For ``bootstrap_edges``, plot those whose
        intervals exclude zero. Each pair is drawn once, for its most credible lag, and at most
        ``max_edges`` are drawn.
        """
        if "significant" in table:
            is_called = table["significant"] | table.get("predictive", False)
            strength = table["z"].abs()
            what = "significant difference" if "difference" in table else "significant edge"
        elif "lower" in table:
            is_called = (table["lower"] > 0) | (table["upper"] < 0)
            strength = (table["coef"] / table["std_error"]).abs()
            what = "nonzero edge"
        else:
            raise TypeError("from_table takes a table from a function of kiest.inspection.")
        units = sorted({*table["source"], *table["target"]}, key=natural_order)
        is_called = is_called & (table["source"] != table["target"])
        called = table[is_called].iloc[np.argsort(-strength[is_called].to_numpy(), kind="stable")]
        # A row at lag 0 has no direction, unless a later lag of the same pair gives it one.
        is_within_a_step = called.get("lag", np.ones(len(called))) == 0
        directed_pairs = set(called.loc[~is_within_a_step, ["source", "target"]].itertuples(False))
        called = called.drop_duplicates(["source", "target"])
        shown = called[:max_edges]

        doubtful = called[~called["significant"]] if "predictive" in table else called[:0]
        n_sure = len(called) - len(doubtful)
        title = f"{n_sure:,} {what}{'' if n_sure == 1 else 's'}"
        if len(doubtful):
            title += f",\nand {len(doubtful):,} only predictive (dashed)"
        if len(shown) < len(called):
            title = f"Top {len(shown)} of {title}"
        if table.attrs.get("refuted") and "predictive" not in table:
            title += ",\nbut the data refute the model: many may be false"
        values = shown["difference" if "difference" in table else "coef"]
        return cls(
            units,
            zip(shown["source"], shown["target"], values, strict=True),
            directed=table.attrs.get("directed", True),
            undirected=set(zip(shown["source"], shown["target"], strict=True)) - directed_pairs,
            doubtful=zip(doubtful["source"], doubtful["target"], strict=True),
            title=title,
        ).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, max_edges: int = 50, ax: Axes | None = None
    ) -> Self:
        """Plot the ``max_edges`` strongest couplings of a fitted estimator, pipeline or search.

        With lags, each pair is shown by its largest coupling. These couplings have not been tested.
        To plot the significant ones, use ``from_table``.
        """
        model, names = fitted_model(estimator)
        by_lag = getattr(model, "lag_coef_", model.coef_[None])
        coef = np.take_along_axis(by_lag, np.abs(by_lag).argmax(axis=0)[None], axis=0)[0]
        units = range(len(coef)) if names is None else names
        directed = not np.array_equal(coef, coef.T)
        magnitudes = np.abs(np.tril(coef, -1))
        if directed:  # A symmetric matrix has each edge twice, so one triangle is enough for it.
            magnitudes += np.abs(np.triu(coef, 1))

        n_edges = min(max_edges, int(np.count_nonzero(magnitudes)))
        strongest = np.argsort(-magnitudes, axis=None)[:n_edges]
        targets, sources = np.unravel_index(strongest, coef.shape)
        edges = [
            (units[source], units[target], coef[target, source])
            for source, target in zip(sources, targets, strict=True)
        ]
        title = f"The {len(edges)} strongest couplings, untested"
        return cls(units, edges, directed=directed, title=title).plot(ax)

    def _draw(self, ax: Axes) -> None:
        n_units = len(self.units)
        angles = np.pi / 2 - 2 * np.pi * np.arange(n_units) / max(1, n_units)
        points = np.column_stack([np.cos(angles), np.sin(angles)])
        positions = dict(zip(self.units, points, strict=True))

        self.arrows_ = self._draw_edges(ax, positions)
        marker_area = min(30, 1200 / max(1, n_units))  # More units get smaller markers.
        ax.scatter(points[:, 0], points[:, 1], s=marker_area, color="black", zorder=3)
        self._draw_labels(ax, positions)
        radius = _view_radius(ax)
        ax.set(xlim=(-radius, radius), ylim=(-radius, radius), aspect="equal", title=self.title)
        ax.set_axis_off()

    def _draw_edges(self, ax: Axes, positions: dict[Hashable, Array]) -> list[Patch]:
        patches = require("matplotlib.patches", "plot")
        strongest = max((abs(coupling) for _, _, coupling in self.edges), default=0)
        if strongest == 0:
            strongest = 1
        arrows = []
        for source, target, coupling in self.edges:
            start = positions[source]
            end = positions[target]
            has_head = self.directed and (source, target) not in self.undirected
            is_doubtful = (source, target) in self.doubtful
            arrow = patches.FancyArrowPatch(
                start,
                end,
                arrowstyle="-|>" if has_head else "-",
                connectionstyle=f"arc3,rad={_arc_curvature(start, end)}",
                mutation_scale=9,
                shrinkB=4,
                linewidth=0.3 + 1.7 * abs(coupling) / strongest,
                color=POSITIVE if coupling > 0 else NEGATIVE,
                linestyle="--" if is_doubtful else "-",
                alpha=0.3 if is_doubtful else 0.7,
            )
            arrows.append(ax.add_patch(arrow))
        return arrows

    def _named_units(self) -> list[Hashable]:
        """Return all the units if their names fit, or else those with an edge that have room."""
        units = list(self.units)
        if len(units) <= MAX_LABELS:
            return units
        ends = {unit for source, target, _ in self.edges for unit in (source, target)}
        spacing = math.ceil(len(units) / _MOST_NAMES_ON_A_CIRCLE)
        places: list[int] = []
        for place, unit in enumerate(units):
            has_room = (
                not places or places[-1] + spacing <= place <= places[0] + len(units) - spacing
            )
            if unit in ends and has_room:
                places.append(place)
        return [units[place] for place in places]

    def _draw_labels(self, ax: Axes, positions: dict[Hashable, Array]) -> None:
        """Write the names around the circle."""
        upright = _are_short(self.units) and len(self.units) <= MAX_LABELS
        for unit in self._named_units():
            x, y = positions[unit]
            # Long names point away from the centre, and are flipped on the left to stay readable.
            # The tolerance keeps a unit at the very bottom from being flipped by rounding error.
            if upright:
                rotation = 0
                alignment = "center"
            elif x < -1e-9:
                rotation = np.degrees(np.arctan2(-y, -x))
                alignment = "right"
            else:
                rotation = np.degrees(np.arctan2(y, x))
                alignment = "left"
            ax.text(
                _LABEL_RADIUS * x,
                _LABEL_RADIUS * y,
                literal(unit),
                rotation=rotation,
                rotation_mode="anchor",
                ha=alignment,
                va="center",
                fontsize="x-small",
            )


def _view_radius(ax: Axes) -> float:
    """Return how far the axes must reach for the labels to end below the title."""
    longest_label = max((max(text.get_window_extent().size) for text in ax.texts), default=0)
    label_share = min(longest_label / (min(ax.bbox.size) / 2), _MAX_LABEL_SHARE)
    return float(max(_LABEL_RADIUS / (1 - label_share), _LEAST_VIEW_RADIUS))


def _colour_limit(magnitudes: Array) -> float:
    """Return the magnitude of the coupling that gets the darkest colour."""
    # Self-couplings are often far larger than the rest, and would wash them out.
    off_diagonal = magnitudes - np.diag(np.diag(magnitudes))
    if off_diagonal.any():
        return float(off_diagonal.max())
    if magnitudes.any():
        return float(magnitudes.max())
    return 1.0


def _are_short(names: Iterable[Hashable] | None) -> bool:
    return names is None or all(len(str(name)) <= _MAX_SHORT_NAME for name in names)


def _arc_curvature(start: Array, end: Array) -> float:
    """Return Matplotlib's ``rad`` for an arc that curves towards the centre of the circle.

    ``rad`` is relative to the length of the edge, so dividing by that length gives all arcs about
    the same depth. The two directions differ in depth, so that reciprocal edges do not overlap.
    """
    length = float(np.hypot(*(end - start)))
    curvature = 0.12 / max(length, 0.02)
    is_anticlockwise = start[0] * end[1] - start[1] * end[0] > 0
    return -1.4 * curvature if is_anticlockwise else 2.4 * curvature
