"""The couplings, as a matrix and as a network."""

from typing import Any, Self

import numpy as np

from kiest.data.parameters import read_couplings
from kiest.data.unit_labels import natural_order
from kiest.meta.composites import fitted_model
from kiest.plot.display import MOST_LABELS, NEGATIVE, POSITIVE, Display, label_units, literal
from kiest.runtime.extras import require


class CouplingDisplay(Display):
    """The matrix of couplings, with sources along the bottom and targets down the side.

    Parameters
    ----------
    coef : array of shape (n_spins, n_spins)
        The couplings, with a row for each target.
    names : sequence, optional
        The labels of the units.
    """

    def __init__(self, coef: Any, *, names: Any = None) -> None:
        self.coef, self.names = read_couplings(coef), names

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Show a fitted estimator's ``coef_``."""
        model, names = fitted_model(estimator)
        return cls(model.coef_, names=names).plot(ax)

    def _draw(self, ax: Any) -> None:
        sizes = np.abs(self.coef)
        # Self-couplings are often far larger than the rest, and would wash them out.
        limit = (sizes - np.diag(np.diag(sizes))).max() or sizes.max() or 1.0
        self.im_ = ax.imshow(self.coef, "RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
        extend = "both" if sizes.max() > limit else "neither"
        ax.figure.colorbar(self.im_, ax=ax, shrink=0.8, extend=extend)
        label_units(ax.xaxis, self.names, len(sizes), rotation=0 if _are_short(self.names) else 90)
        label_units(ax.yaxis, self.names, len(sizes))
        ax.set(xlabel="source", ylabel="target", title="Couplings")


class NetworkDisplay(Display):
    """Units on a circle, with red arrows for positive couplings and blue for negative ones.

    Parameters
    ----------
    units : sequence
        The labels of the nodes.
    edges : sequence of (source, target, coupling)
        The edges to draw.
    directed, title
        Whether edges have arrowheads, and what to write above.
    """

    def __init__(
        self, units: Any, edges: Any, *, directed: bool = True, title: str = "Network"
    ) -> None:
        self.units, self.edges, self.directed, self.title = (
            list(units),
            list(edges),
            directed,
            title,
        )

    @classmethod
    def from_table(cls, table: Any, *, max_edges: int = 100, ax: Any = None) -> Self:
        """Show up to ``max_edges`` significant edges of an ``edge_table``, by significance."""
        units = sorted({*table["source"], *table["target"]}, key=natural_order)
        found = table[table["significant"] & (table["source"] != table["target"])]
        shown = found.sort_values("z", key=abs, ascending=False)[:max_edges]
        title = f"{len(found):,} significant edges"
        title = title if len(shown) == len(found) else f"Top {len(shown)} of {title}"
        edges = zip(shown["source"], shown["target"], shown["coef"], strict=True)
        return cls(units, edges, directed=table.attrs.get("directed", True), title=title).plot(ax)

    @classmethod
    def from_estimator(cls, estimator: Any, *, max_edges: int = 50, ax: Any = None) -> Self:
        """Show a fitted estimator's strongest couplings, which have passed no test."""
        model, names = fitted_model(estimator)
        coef, units = model.coef_, range(len(model.coef_)) if names is None else names
        directed = not np.array_equal(coef, coef.T)
        sizes = np.abs(np.tril(coef, -1) + directed * np.triu(coef, 1))
        strongest = np.argsort(-sizes, axis=None)[: min(max_edges, np.count_nonzero(sizes))]
        pairs = zip(*np.unravel_index(strongest, coef.shape), strict=True)
        edges = [(units[j], units[i], coef[i, j]) for i, j in pairs]
        title = f"The {len(edges)} strongest couplings, untested"
        return cls(units, edges, directed=directed, title=title).plot(ax)

    def _draw(self, ax: Any) -> None:
        arrow = require("matplotlib.patches", "plot").FancyArrowPatch
        angles = np.pi / 2 - 2 * np.pi * np.arange(len(self.units)) / max(1, len(self.units))
        points = np.column_stack([np.cos(angles), np.sin(angles)])
        place = dict(zip(self.units, points, strict=True))
        largest = max((abs(coupling) for *_, coupling in self.edges), default=0) or 1
        self.arrows_ = [
            ax.add_patch(
                arrow(
                    place[source],
                    place[target],
                    arrowstyle="-|>" if self.directed else "-",
                    connectionstyle=f"arc3,rad={_bow(place[source], place[target])}",
                    mutation_scale=9,
                    shrinkB=4,
                    linewidth=0.3 + 1.7 * abs(coupling) / largest,
                    color=POSITIVE if coupling > 0 else NEGATIVE,
                    alpha=0.7,
                )
            )
            for source, target, coupling in self.edges
        ]
        ax.scatter(*points.T, s=min(30, 1200 / max(1, len(points))), color="black", zorder=3)
        stride = -(-len(points) // MOST_LABELS) or 1
        for unit, point in list(place.items())[: len(points) - stride + 1 : stride]:
            side = -1 if point[0] < -1e-9 else 1
            turn = np.degrees(np.arctan2(*(side * point)[::-1]))
            style = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": "x-small"}
            if _are_short(self.units):
                turn, style["ha"] = 0, "center"
            ax.text(*1.11 * point, literal(unit), rotation=turn, rotation_mode="anchor", **style)
        ax.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal", title=self.title)
        ax.set_axis_off()


def _are_short(names: Any) -> bool:
    return names is None or all(len(str(name)) <= 2 for name in names)


def _bow(source: Any, target: Any) -> float:
    """Bend an edge into the circle: more if it is short, and differently in each direction."""
    turn = source[0] * target[1] - source[1] * target[0]
    depth = 0.12 / max(float(np.hypot(*(target - source))), 0.02)
    return -1.4 * depth if turn > 0 else 2.4 * depth
