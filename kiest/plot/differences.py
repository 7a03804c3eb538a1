"""The display of the differences between two conditions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from kiest.plot.display import GUIDE, NEGATIVE, POSITIVE, Display, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike
    from pandas import DataFrame

_MAX_NAMED_EDGES = 8  # More names would cover one another.


class DifferenceDisplay(Display):
    """Each edge's estimate in one condition against that in the other.

    An edge that did not change lies near the diagonal. One that is significantly larger in the
    second condition is red, and one that is smaller is blue.

    Parameters
    ----------
    first, second : arrays of shape (n_edges,)
        The estimates, from the most credible difference down.
    significant : boolean array of shape (n_edges,)
        Which differences are significant.
    names : sequence of str
        What to call each edge. Only the first few significant ones are named.
    conditions : pair of str
        The names of the two conditions.
    title : str
        The title of the plot.
    """

    def __init__(
        self,
        first: ArrayLike,
        second: ArrayLike,
        significant: ArrayLike,
        *,
        names: Sequence[str] = (),
        conditions: Sequence[object] = ("first", "second"),
        title: str = "Differences",
    ) -> None:
        self.first = np.asarray(first, float)
        self.second = np.asarray(second, float)
        self.significant = np.asarray(significant, bool)
        self.names = names
        self.conditions = conditions
        self.title = title

    @classmethod
    def from_table(cls, table: DataFrame, *, ax: Axes | None = None) -> Self:
        """Plot the result of ``compare_edges``."""
        if "difference" not in getattr(table, "columns", ()):
            raise TypeError("from_table takes the table that compare_edges returns.")
        place = table.columns.get_loc("difference")
        conditions = list(table.columns[place - 2 : place])
        link = " → " if table.attrs.get("directed", True) else " – "
        names = table["source"].astype(str) + link + table["target"].astype(str)
        title = f"{table['significant'].sum():,} of {len(table):,} edges called"
        if "p_value" in table.attrs:
            title += f"; whole network: p = {table.attrs['p_value']:.2g}"
        first, second = (table[name] for name in conditions)
        conditions = [f"{table.attrs.get('measure', 'estimate')}: {name}" for name in conditions]
        return cls(
            first,
            second,
            table["significant"],
            names=list(names),
            conditions=conditions,
            title=title,
        ).plot(ax)

    def _draw(self, ax: Axes) -> None:
        ax.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8, zorder=0)
        grew = self.second > self.first
        colours = np.where(self.significant, np.where(grew, POSITIVE, NEGATIVE), GUIDE)
        order = np.argsort(self.significant, kind="stable")  # The significant ones lie on top.
        self.scatter_ = ax.scatter(self.first[order], self.second[order], s=16, c=colours[order])
        if len(self.names):
            for edge in np.flatnonzero(self.significant)[:_MAX_NAMED_EDGES]:
                point = self.first[edge], self.second[edge]
                name = literal(self.names[edge])
                ax.annotate(name, point, (4, 4), textcoords="offset points", fontsize="x-small")
        first_name, second_name = map(literal, self.conditions)
        ax.set(xlabel=first_name, ylabel=second_name, title=self.title)
        ax.set_aspect("equal", adjustable="datalim")
