"""The recording itself."""

from typing import Any, Self

import numpy as np

from kiest.data.rasters.validation import read_trials
from kiest.plot.display import GAP, NEGATIVE, Display, label_units
from kiest.runtime.extras import require
from kiest.runtime.types import Array


class RasterDisplay(Display):
    """Active entries in black, gaps in orange, and a blue line between trials.

    Parameters
    ----------
    image : array of shape (n_steps, n_spins)
        0 for silent, 1 for active and 2 for missing.
    bounds, start, names
        The rows at which trials start, the number of the first row, and the units' names.
    """

    def __init__(
        self, image: Array, *, bounds: Any = (), start: int = 0, names: Any = None
    ) -> None:
        self.image, self.bounds, self.start, self.names = image, bounds, start, names

    @classmethod
    def from_spins(
        cls,
        spins: Any,
        *,
        start: int = 0,
        n_steps: int = 500,
        binarize: float | None = None,
        ax: Any = None,
    ) -> Self:
        """Show ``n_steps`` rows from ``start``, with the trials laid end to end."""
        trials = read_trials(spins, binarize=binarize, allow_missing=True)
        if trials.dwell is not None:
            raise ValueError("FlipEvents have no steps: pass events.to_array(step) instead.")
        if not 0 <= start < trials.n_rows:
            raise ValueError(f"start is {start}, but the data have {trials.n_rows} rows.")
        rows = slice(start, start + n_steps)
        image = trials.states[rows].flags().astype(np.int8)
        if trials.missing is not None:
            image[trials.missing[rows].flags()] = 2
        bounds = trials.bounds[(trials.bounds > start) & (trials.bounds < start + len(image))]
        return cls(image, bounds=bounds, start=start, names=trials.names).plot(ax)

    def _draw(self, ax: Any) -> None:
        n_steps, n_spins = self.image.shape
        colours = require("matplotlib.colors", "plot").ListedColormap(["white", "black", GAP])
        extent = self.start, self.start + n_steps, n_spins - 0.5, -0.5
        self.im_ = ax.imshow(
            self.image.T,
            colours,
            vmin=0,
            vmax=2,
            aspect="auto",
            extent=extent,
            interpolation="nearest",
        )
        for bound in self.bounds:
            ax.axvline(bound, color=NEGATIVE, linewidth=0.6)
        label_units(ax.yaxis, self.names, n_spins)
        gaps = " (orange: missing)" if (self.image == 2).any() else ""
        ax.set(xlabel="step", ylabel="unit", title=f"Activity{gaps}")
