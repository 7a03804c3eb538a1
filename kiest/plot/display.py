"""The base class of the displays, with their colours and their helpers for axes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable
from typing import TYPE_CHECKING, Any, Self

from kiest.runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

POSITIVE = "#b2182b"  # Red.
NEGATIVE = "#2166ac"  # Blue.
MISSING = "#f4a582"  # Orange.
GUIDE = "#999999"  # Grey, for reference lines.
MAX_LABELS = 40  # More names than this would overlap along one axis.
_MAX_SHORT_NAME = 2  # Characters. Longer names are rotated, so that they do not overlap.
_N_SPACED_LABELS = 15  # If not all the names fit, this many are enough to find one's way.


class Display(ABC):
    """The base of the displays. It holds the values to show, so that they can be drawn again."""

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on the axes ``ax``, or on a new figure if it is None, and return the display."""
        if ax is None:
            pyplot = require("matplotlib.pyplot", "plot")
            _, ax = pyplot.subplots(layout="constrained")
        self._draw(ax)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self

    @abstractmethod
    def _draw(self, ax: Axes) -> None:
        """Draw on ``ax``, and keep the artists in attributes whose names end in an underscore."""


def literal(label: object) -> str:
    """Return a label as text in which Matplotlib will not take dollar signs for mathematics."""
    return str(label).replace("$", r"\$")


def are_short(names: Iterable[Hashable] | None) -> bool:
    return names is None or all(len(str(name)) <= _MAX_SHORT_NAME for name in names)


def set_integer_ticks(axis: Axis, integer: bool = True) -> None:
    """Restrict the ticks of an axis to whole numbers, or lift that restriction."""
    locator: Any = axis.get_major_locator()  # Each kind of locator takes different parameters.
    locator.set_params(integer=integer)


def label_units(
    axis: Axis, names: Collection[Hashable] | None, n_units: int, **text_style: object
) -> None:
    """Put as many of the units' names on an axis as fit, or their numbers if they have none."""
    if names is None:
        set_integer_ticks(axis)
        return
    stride = 1 if n_units <= MAX_LABELS else math.ceil(n_units / _N_SPACED_LABELS)
    labels = [literal(name) for name in names][::stride]
    axis.set_ticks(range(0, n_units, stride), labels, minor=False, fontsize="x-small", **text_style)
