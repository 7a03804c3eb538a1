"""The statistics of a model against those of the data."""

from typing import Any, Self

import numpy as np

from kiest import metrics
from kiest.data.rasters.containers import RasterInput
from kiest.data.rasters.events import holds_events
from kiest.data.rasters.trials import Trials
from kiest.data.rasters.validation import read_trials
from kiest.meta.composites import passed
from kiest.plot.comparisons import against
from kiest.plot.display import POSITIVE, Display
from kiest.plot.simulations import Comparison, compare
from kiest.runtime.arguments import check_choice, check_count
from kiest.runtime.extras import require
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed

STATISTICS = {
    "m": ("Means m", metrics.magnetization),
    "C": ("Covariances C", lambda spins: _above_diagonal(metrics.covariance(spins))),
    "D": ("Delayed covariances D", metrics.delayed_covariance),
    "P(K)": ("Active units P(K)", metrics.activity_distribution),
}


def _above_diagonal(matrix: Array) -> Array:
    return matrix[np.triu_indices(len(matrix), 1)]


class StatisticsDisplay(Display):
    """The model against the data in m, C, D and P(K), on one axes for each.

    Parameters
    ----------
    data, model : dict
        The values of some of "m", "C", "D" and "P(K)".
    note : str
        What to write in the first panel.
    """

    def __init__(self, data: dict[str, Array], model: dict[str, Array], note: str = "") -> None:
        self.data, self.model, self.note = data, model, note

    @classmethod
    def from_samples(
        cls, spins: Any, samples: Any, *, statistics: Any = tuple(STATISTICS), ax: Any = None
    ) -> Self:
        """Compare two data sets."""
        spins = read_trials(spins)
        if not isinstance(samples, Trials) and not holds_events(samples):
            samples = RasterInput.of(samples, "samples").aligned(spins.names, "samples")
        pair = Comparison(spins, read_trials(samples))
        return cls._of(pair._replace(note=pair.warning()), statistics).plot(ax)

    @classmethod
    def _of(cls, pair: Comparison, statistics: Any) -> Self:
        names = [statistics] if isinstance(statistics, str) else statistics
        for name in names:
            check_choice("statistics", name, tuple(STATISTICS))
        data, model = ({name: STATISTICS[name][1](x) for name in names} for x in pair[:2])
        return cls(data, model, pair.note)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        spins: Any,
        *,
        statistics: Any = tuple(STATISTICS),
        n_steps: int = 50_000,
        horizon: int | str | None = "auto",
        random_state: Seed = None,
        ax: Any = None,
    ) -> Self:
        """Compare ``spins`` with ``n_steps`` simulated ones. Gaps are filled by the estimator.

        With a ``horizon``, the model takes so many steps at a time onward from rows of the data,
        and is compared with the rows that followed. With None it runs freely. "auto" is None
        unless the activity then strays by a factor of two, which the first panel says.
        """
        if horizon not in (None, "auto"):
            check_count("horizon", horizon, 2)
        estimator, spins = passed(estimator, spins)
        trials: Trials = estimator._read_more(spins)
        if trials.missing is not None:
            trials = estimator.filled(trials)
        pair = compare(estimator, trials, n_steps, horizon, make_generator(random_state))
        return cls._of(pair, statistics).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on one axes for each statistic, on one that is divided, or on a new figure."""
        n_panels = len(self.data)
        if ax is None:
            pyplot, size = require("matplotlib.pyplot", "plot"), (3.2 * n_panels, 3.2)
            _, ax = pyplot.subplots(1, n_panels, figsize=size, layout="constrained")
        self.axes_ = list(np.ravel(ax))
        whole = self.axes_[0]
        if len(self.axes_) == 1 < n_panels:
            whole.set_axis_off()
            grid = whole.get_subplotspec().subgridspec(1, n_panels)
            self.axes_ = [whole.figure.add_subplot(cell) for cell in grid]
        if len(self.axes_) != n_panels:
            raise ValueError(f"ax must hold 1 or {n_panels} axes; got {len(self.axes_)}.")
        return super().plot(whole)

    def _draw(self, ax: Any) -> None:
        for name, panel in zip(self.data, self.axes_, strict=True):
            data, model = self.data[name], self.model[name]
            if name == "P(K)":
                for values, marker, colour, label in (
                    (data, "o", "black", "data"),
                    (model, "-", POSITIVE, "model"),
                ):
                    panel.semilogy(
                        np.where(values > 0, values, np.nan),
                        marker,
                        color=colour,
                        label=label,
                        markersize=3,
                    )
                panel.set(xlabel="K", ylabel="share of steps")
                panel.legend(frameon=False)
            else:
                against(panel, data, model)
                panel.set(xlabel="data", ylabel="model")
            if self.note and panel is self.axes_[0]:
                style = {"va": "top", "color": POSITIVE, "fontsize": "small"}
                panel.text(0.03, 0.97, self.note, transform=panel.transAxes, **style)
            panel.set_title(STATISTICS[name][0])
