"""The couplings as a network."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kiest.data.unit_labels import natural_order
from kiest.estimators.findings import NO_TEST, REFUTED
from kiest.meta.composites import fitted_model
from kiest.plot.display import MAX_LABELS, NEGATIVE, POSITIVE, Display, are_short, literal
from kiest.plot.layout import at_positions
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.spikes.unit_facts import read_positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.patches import Patch
    from pandas import DataFrame
    from sklearn.base import BaseEstimator

# The nodes of a network lie on a circle of radius 1.
_LABEL_RADIUS = 1.11
_LEAST_VIEW_RADIUS = 1.4
_MOST_NAMES_ON_A_CIRCLE = 80  # More would overlap, even when they point away from the centre.
# Long names may take this share of the way from the centre to the edge.
_MAX_LABEL_SHARE = 0.6
_ROOM_FOR_THE_REST = 0.25  # Units without an edge get at most this share of the room of the others.

# The rest are in points, so that arrows keep their shape in a figure of any size.
_LARGEST_NODE = 5.5
_HEAD = 4.5
# An arrow between neighbours becomes a loop of at least this reach, which has room for its head.
_LEAST_REACH = 15.0
_BEND = 0.15  # A long arrow curves by this share of its length, so that a mutual pair shows both.
_LABEL_SIZE = 6.5


class NetworkDisplay(Display):
    """A diagram of the network, with an arrow for each edge.

    Positive couplings are red and negative ones are blue. A stronger coupling has a thicker arrow.

    Parameters
    ----------
    units : sequence
        The labels of the units, which are drawn clockwise on a circle if they have no positions.
    edges : sequence of (source, target, coupling)
        The edges to draw. Sources and targets are labels from ``units``.
    directed : bool
        Whether to draw arrowheads.
    undirected : sequence of (source, target)
        Pairs to draw without an arrowhead in any case.
    doubtful : sequence of (source, target)
        Pairs to draw faint and dashed.
    positions : mapping, table or array, optional
        Coordinates for each unit, as in ``SynapticIsing``. A narrow axis, as of a probe, is
        stretched. An array has the units in their natural order.
    colors : mapping, sequence or one colour, optional
        Matplotlib's colours for the units, by label or in their order. By default they are black.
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
        positions: object = None,
        colors: Any = None,
        title: str = "Network",
    ) -> None:
        self.units = list(units)
        self.edges = list(edges)
        self.directed = directed
        self.undirected = set(undirected)
        self.doubtful = set(doubtful)
        self.positions = positions
        self.colors = colors
        self.title = title

    @classmethod
    def from_table(
        cls,
        table: DataFrame,
        *,
        max_edges: int = 100,
        positions: object = None,
        colors: Any = None,
        ax: Axes | None = None,
    ) -> Self:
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
        if "recording" in table and table["recording"].nunique() > 1:
            raise ValueError("The table has several recordings. Choose the rows of one.")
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
        validity = set(map(str, table["validity"].unique())) if "validity" in table else set()
        if REFUTED in validity:
            title += ",\nbut the data refute the model: many may be false"
        elif any(phrase.startswith(NO_TEST) for phrase in validity):
            title += ",\nas no valid test exists"
        values = shown["difference" if "difference" in table else "coef"]
        return cls(
            units,
            zip(shown["source"], shown["target"], values, strict=True),
            directed=table.attrs.get("directed", True),
            undirected=set(zip(shown["source"], shown["target"], strict=True)) - directed_pairs,
            doubtful=zip(doubtful["source"], doubtful["target"], strict=True),
            positions=positions,
            colors=colors,
            title=title,
        ).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        max_edges: int = 50,
        positions: object = None,
        colors: Any = None,
        ax: Axes | None = None,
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
        return cls(
            units, edges, directed=directed, positions=positions, colors=colors, title=title
        ).plot(ax)

    def _draw(self, ax: Axes) -> None:
        points = self._points()
        place = dict(zip(self.units, points, strict=True))
        is_circle = self.positions is None
        if is_circle:
            self._label_the_circle(ax, place)
        radius = _view_radius(ax) if is_circle else _LABEL_RADIUS
        ax.set(xlim=(-radius, radius), ylim=(-radius, radius), aspect="equal", title=self.title)
        ax.set_axis_off()
        point = (
            2 * radius / min(ax.bbox.size) * ax.figure.dpi / 72
        )  # One point, in the data's units.

        size = min(_LARGEST_NODE, 35 / max(1, len(self.units)) ** 0.5)
        colors = self._colors()
        self.nodes_ = ax.scatter(
            points[:, 0], points[:, 1], s=size**2, color=colors, linewidths=0, zorder=3
        )
        self.arrows_ = self._draw_edges(ax, place, point, size / 2)
        if not is_circle:
            self._label_in_place(ax, place, point, size / 2)

    def _points(self) -> Array:
        """Return where each unit is drawn, between -1 and 1 on both axes."""
        if self.positions is None:
            angles = np.pi / 2 - 2 * np.pi * self._turns()
            return np.column_stack([np.cos(angles), np.sin(angles)])
        on_a_page = at_positions(read_positions(self.positions, self.units)).points
        return np.asarray((2 * on_a_page - 1) * [1, -1])

    def _turns(self) -> Array:
        """Return how far round the circle each unit is. Among many, those with edges get room."""
        ends = {unit for source, target, _ in self.edges for unit in (source, target)}
        has_edge = np.array([unit in ends for unit in self.units], bool)
        widths = np.ones(len(self.units))
        if len(self.units) > MAX_LABELS and has_edge.any():
            widths[~has_edge] = min(
                _ROOM_FOR_THE_REST * has_edge.sum() / max((~has_edge).sum(), 1), 1
            )
        return np.asarray((np.cumsum(widths) - (widths + widths[:1]) / 2) / max(widths.sum(), 1))

    def _colors(self) -> Any:
        if hasattr(self.colors, "items"):
            by_text = {str(unit): color for unit, color in self.colors.items()}
            if by_text.keys().isdisjoint(map(str, self.units)):
                raise ValueError(f"colors names none of the units, such as {self.units[0]!r}.")
            return [by_text.get(str(unit), "black") for unit in self.units]
        if self.colors is None or require("matplotlib.colors", "plot").is_color_like(self.colors):
            return "black" if self.colors is None else self.colors
        if len(self.colors) != len(self.units):
            raise ValueError(f"colors has {len(self.colors)} entries, for {len(self.units)} units.")
        return list(self.colors)

    def _draw_edges(
        self, ax: Axes, place: dict[Hashable, Array], point: float, node_radius: float
    ) -> list[Patch]:
        patches, paths = (require(f"matplotlib.{name}", "plot") for name in ("patches", "path"))
        strongest = max((abs(coupling) for _, _, coupling in self.edges), default=0) or 1
        codes = [paths.Path.MOVETO, *[paths.Path.CURVE4] * 3]
        arrows = []
        for source, target, coupling in self.edges:
            has_head = self.directed and (source, target) not in self.undirected
            is_doubtful = (source, target) in self.doubtful
            ends = place[source] / point, place[target] / point
            curve = _curve(*ends, node_radius, inwards=self.positions is None)
            arrow = patches.FancyArrowPatch(
                path=paths.Path(point * curve, codes),
                arrowstyle=f"-|>,head_length={_HEAD},head_width={_HEAD / 3}" if has_head else "-",
                linewidth=0.4 + abs(coupling) / strongest,
                color=POSITIVE if coupling > 0 else NEGATIVE,
                linestyle="--" if is_doubtful else "-",
                alpha=0.3 if is_doubtful else 0.8,
                clip_on=False,
            )
            arrows.append(ax.add_patch(arrow))
        return arrows

    def _label_in_place(
        self, ax: Axes, place: dict[Hashable, Array], point: float, node_radius: float
    ) -> None:
        """Name the units, or among many only those with an edge, wherever there is room."""
        ends = [unit for source, target, _ in self.edges for unit in (source, target)]
        outline = require("matplotlib.patheffects", "plot").withStroke(
            linewidth=1.5, foreground="w"
        )
        boxes: list[tuple[Array, Array]] = []
        for unit in dict.fromkeys(ends + self.units * (len(self.units) <= MAX_LABELS)):
            # A label stands on the side that fewer arrows come from.
            rises = [place[j][1] - place[i][1] for j, i, _ in self.edges if i == unit]
            side = -1 if np.sign(rises).sum() > 0 else 1
            centre = place[unit] / point + [0, side * (node_radius + _LABEL_SIZE * 0.7)]
            half = _LABEL_SIZE * np.array([0.32 * len(str(unit)), 0.55])
            if not any((np.abs(centre - other) < half + its).all() for other, its in boxes):
                boxes.append((centre, half))
                x, y = point * centre
                text = ax.text(x, y, literal(unit), ha="center", va="center")
                text.set(fontsize=_LABEL_SIZE, path_effects=[outline], zorder=4)

    def _named_units(self) -> list[Hashable]:
        """Return all the units if their names fit, or else those with an edge that have room."""
        units = list(self.units)
        if len(units) <= MAX_LABELS:
            return units
        ends = {unit for source, target, _ in self.edges for unit in (source, target)}
        named, last = [], -np.inf
        for unit, turn in zip(units, self._turns() * _MOST_NAMES_ON_A_CIRCLE, strict=True):
            if unit in ends and last + 1 <= turn <= _MOST_NAMES_ON_A_CIRCLE - 1:
                named.append(unit)
                last = turn
        return named

    def _label_the_circle(self, ax: Axes, positions: dict[Hashable, Array]) -> None:
        """Write the names around the circle."""
        upright = are_short(self.units) and len(self.units) <= MAX_LABELS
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


def _curve(start: Array, end: Array, node_radius: float, inwards: bool) -> Array:
    """Return the four points of a cubic curve to the rim of the node at ``end``, all in points.

    The two directions of a pair curve to opposite sides. On a circle, short ones both curve
    ``inwards``, by different amounts, since the labels stand outside.
    """
    length = float(np.hypot(*(end - start)))
    along = (end - start) / length if length else np.array([1.0, 0.0])
    across = np.array([-along[1], along[0]])
    reach = max(_BEND * length, _LEAST_REACH * (1 - length / (4 * _LEAST_REACH)))
    if inwards and across @ (start + end) > 0:
        across, reach = -across, 1.8 * reach
    # Between close units the two inner points move apart, which opens the curve into a loop.
    splay = max(_LEAST_REACH - length, 0) / 1.5 - length / 4
    first, second = start + reach * across - splay * along, end + reach * across + splay * along
    tip = end + node_radius * (second - end) / np.hypot(*(second - end))
    return np.array([start, first, second, tip])
