"""What the displays share."""

from abc import ABC, abstractmethod
from typing import Any, Self

from kiest.runtime.extras import require

POSITIVE, NEGATIVE, GAP, GUIDE = "#b2182b", "#2166ac", "#f4a582", "#999999"
MOST_LABELS = 40


class Display(ABC):
    """Holds what is to be shown, so that ``plot`` can draw it again without computing it again."""

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        if ax is None:
            ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        self._draw(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @abstractmethod
    def _draw(self, ax: Any) -> None: ...


def literal(label: Any) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return str(label).replace("$", r"\$")


def label_units(axis: Any, names: Any, n_units: int, **style: Any) -> None:
    """Put the units' names on an axis if they fit, and otherwise their numbers."""
    if names is not None and n_units <= MOST_LABELS:
        axis.set_ticks(range(n_units), list(map(literal, names)), fontsize="x-small", **style)
    else:
        axis.get_major_locator().set_params(integer=True)
