"""A display of the recording itself."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kiest.plot.display import MISSING, NEGATIVE, Display, label_units
from kiest.runtime.extras import require
from kiest.runtime.types import Array
from kiest.validation.rasters import read_trials

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MISSING_CODE = 2  # In the image, after 0 for silent and 1 for active.


class RasterDisplay(Display):
    """A raster plot, with time along the horizontal axis and a row for each unit.

    Active entries are black, silent ones are white and missing ones are orange. A blue line marks
    the start of each new trial.

    Parameters
    ----------
    image : array of shape (n_steps, n_spins)
        The entries to show: 0 for silent, 1 for active and 2 for missing.
    bounds : sequence of int
        The steps at which new trials start, counted from the start of the whole recording.
    start : int
        The step of the recording at which ``image`` begins.
    names : sequence, optional
        The labels of the units. By default the units are numbered.
    """

    def __init__(
        self,
        image: Array,
        *,
        bounds: Collection[int] = (),
        start: int = 0,
        names: Collection[Hashable] | None = None,
    ) -> None:
        self.image = image
        self.bounds = bounds
        self.start = start
        self.names = names

    @classmethod
    def from_spins(
        cls,
        spins: Any,
        *,
        start: int = 0,
        n_steps: int = 500,
        binarize: float | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot a stretch of a recording.

        Parameters
        ----------
        spins : array, sparse matrix, DataFrame, labelled array, or a list of them
            One recording of shape (n_steps, n_spins), or trials, which are laid end to end.
        start : int
            The first step to show.
        n_steps : int
            The largest number of steps to show.
        binarize : float, optional
            Entries above this threshold count as active.
        ax : Matplotlib axes, optional
            Where to draw. By default, a new figure is made.
        """
        trials = read_trials(spins, binarize=binarize, allow_missing=True)
        if trials.dwell is not None:
            raise ValueError("FlipEvents have no steps: pass events.to_array(step) instead.")
        if not 0 <= start < trials.n_rows:
            raise ValueError(f"start is {start}, but the data have {trials.n_rows} rows.")
        rows = slice(start, start + n_steps)
        image = trials.states[rows].flags().astype(np.int8)
        if trials.missing is not None:
            image[trials.missing[rows].flags()] = _MISSING_CODE
        stop = start + len(image)
        bounds = trials.rows.bounds[(trials.rows.bounds > start) & (trials.rows.bounds < stop)]
        return cls(image, bounds=bounds, start=start, names=trials.names).plot(ax)

    def _draw(self, ax: Axes) -> None:
        n_steps, n_spins = self.image.shape
        colours = require("matplotlib.colors", "plot").ListedColormap(["white", "black", MISSING])
        self.im_ = ax.imshow(
            self.image.T,
            colours,
            vmin=0,
            vmax=_MISSING_CODE,
            aspect="auto",
            extent=(self.start, self.start + n_steps, n_spins - 0.5, -0.5),
            interpolation="nearest",
        )
        for bound in self.bounds:
            ax.axvline(bound, color=NEGATIVE, linewidth=0.6)
        label_units(ax.yaxis, self.names, n_spins)
        has_gaps = (self.image == _MISSING_CODE).any()
        title = "Activity (orange: missing)" if has_gaps else "Activity"
        ax.set(xlabel="step", ylabel="unit", title=title)
