"""A display of how edges change with time, state or interval."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kiest.plot.display import GUIDE, Display, literal
from kiest.runtime.arguments import check_count
from kiest.runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_WIDTH_OF_A_STATE = 0.5  # The edges' bars stand side by side within this share of a state's place.


class ModulationDisplay(Display):
    """Each edge's curve with its 95 % band. It is dashed if the edge is not called to change.

    Parameters
    ----------
    curves : list of DataFrame
        The rows of each edge, in a table from ``edge_modulation``.
    """

    def __init__(self, curves: list[DataFrame]) -> None:
        self.curves = curves

    @classmethod
    def from_table(cls, table: DataFrame, *, max_edges: int = 6, ax: Axes | None = None) -> Self:
        """Plot the first ``max_edges`` edges in the result of ``edge_modulation``."""
        check_count("max_edges", max_edges)
        return cls(curves_in(table)[:max_edges]).plot(ax)

    def _draw(self, ax: Axes) -> None:
        ax.axhline(0, color=GUIDE, linewidth=0.8)
        self.lines_ = []
        if not self.curves:
            ax.set(title="There is no edge to follow")
            return
        first = self.curves[0]
        by = kind_of_levels(first)
        unit = first.attrs.get("time_unit")
        scale = 1000 if (by, unit) == ("interval", "s") else 1
        for number, rows in enumerate(self.curves):
            style: dict[str, Any] = {
                "label": _label_of(rows),
                "ls": "-" if rows["significant"].any() else "--",
            }
            if by == "state":
                offset = _WIDTH_OF_A_STATE * ((number + 0.5) / len(self.curves) - 0.5)
                places = np.arange(len(rows)) + offset
                (line,) = ax.plot(places, rows["estimate"], marker="o", **style)
                ax.vlines(places, rows["lower"], rows["upper"], color=line.get_color())
            else:
                places = scale * rows["level"].to_numpy(float)
                marker = "." if by == "interval" else ""
                (line,) = ax.plot(places, rows["estimate"], marker=marker, **style)
                ax.fill_between(
                    places, rows["lower"], rows["upper"], color=line.get_color(), alpha=0.2, lw=0
                )
            self.lines_.append(line)

        if by == "state":
            ax.set_xticks(range(len(first)), [literal(state) for state in first["level"]])
        else:
            name = "time" if by == "time" else "time since the source's spike before"
            ax.set_xlabel(f"{name}, {'ms' if scale > 1 else unit}" if unit else name)
        if by == "interval":
            ax.set_xscale("log")
            ticker = require("matplotlib.ticker", "plot")
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
        ax.set_ylabel(first.attrs.get("measure", "estimate"))
        ax.legend(handles=self.lines_, frameon=False, fontsize="small")


def curves_in(table: DataFrame) -> list[DataFrame]:
    """Return the rows of each edge, in the table's order."""
    if not {"source", "target", "level", "estimate"} <= set(getattr(table, "columns", ())):
        raise TypeError("This takes the table that edge_modulation returns.")
    names = [name for name in ("recording", "source", "target", "lag") if name in table]
    return [rows for _, rows in table.groupby(names, sort=False)]


def kind_of_levels(rows: DataFrame) -> str:
    """Return "time", "interval" or "state". A table that was read from a file shows it too."""
    shown = "state" if "stop" not in rows else "interval" if np.inf in set(rows["stop"]) else "time"
    return str(rows.attrs.get("by", shown))


def _label_of(rows: DataFrame) -> str:
    edge = {name: rows[name].iloc[0] for name in rows}
    label = f"{edge['source']} {'→' if rows.attrs.get('directed', True) else '–'} {edge['target']}"
    if "lag" in edge:
        label += f" at lag {edge['lag']}"
    if "recording" in edge:
        label += f" in {edge['recording']}"
    return literal(f"{label}, q = {edge['q_value']:.2g}")
