"""The statistics of a model against those of the data."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from kiest import metrics
from kiest.data.trials import Trials
from kiest.estimators.hyperparameters import Auto
from kiest.estimators.readers.rasters import RasterReader
from kiest.meta.composites import final_step_and_input
from kiest.plot.comparisons import against
from kiest.plot.display import POSITIVE, Display
from kiest.plot.simulations import Comparison, compare
from kiest.runtime.arguments import check_choice, check_count
from kiest.runtime.extras import require
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Array, Seed
from kiest.validation.containers import RasterInput
from kiest.validation.events import holds_events
from kiest.validation.rasters import read_trials

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL_INCHES = 3.2


def _covariances_of_pairs(trials: Trials) -> Array:
    return metrics.covariance(trials)[np.triu_indices(trials.n_spins, 1)]


# The title of each statistic's panel, and the function that computes it.
STATISTICS: dict[str, tuple[str, Callable[[Trials], Array]]] = {
    "m": ("Means", metrics.magnetization),
    "C": ("Covariances, same step", _covariances_of_pairs),
    "D": ("Covariances, next step", metrics.delayed_covariance),
    "P(K)": ("Units active at once", metrics.activity_distribution),
}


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
        self.data = data
        self.model = model
        self.note = note

    @classmethod
    def from_samples(
        cls,
        spins: Any,
        samples: Any,
        *,
        statistics: str | Sequence[str] = tuple(STATISTICS),
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Self:
        """Compare two data sets."""
        trials = read_trials(spins)
        if not isinstance(samples, Trials) and not holds_events(samples):
            samples = RasterInput.of(samples, "samples").aligned(trials.names, "samples")
        comparison = Comparison(trials, read_trials(samples))
        comparison = comparison._replace(note=comparison.warning())
        return cls._from_comparison(comparison, statistics).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        spins: Any,
        *,
        statistics: str | Sequence[str] = tuple(STATISTICS),
        n_steps: int = 50_000,
        horizon: int | Auto | None = "auto",
        random_state: Seed = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Self:
        """Compare ``spins`` with ``n_steps`` simulated ones. Gaps are filled by the estimator.

        If ``horizon`` is a number, the model starts from rows of the data and takes that many steps
        from each. Those are compared with the rows that really followed. If it is None, the model
        runs freely. "auto" runs freely too, unless the activity then strays by a factor of two. In
        that case it chooses a horizon, and the first panel says so.
        """
        if horizon not in (None, "auto"):
            check_count("horizon", horizon, 2)
        final, spins = final_step_and_input(estimator, spins)
        if not isinstance(final._make_reader(), RasterReader):
            raise ValueError(
                f"StatisticsDisplay compares rasters, and {type(final).__name__} is a model of "
                "spike times. To see its fit, use CorrelogramDisplay."
            )
        trials = final._read(spins)
        if trials.missing is not None:
            trials = final._filled(trials)
        comparison = compare(final, trials, n_steps, horizon, make_generator(random_state))
        return cls._from_comparison(comparison, statistics).plot(ax)

    @classmethod
    def _from_comparison(cls, comparison: Comparison, statistics: str | Sequence[str]) -> Self:
        data = {}
        model = {}
        for name in [statistics] if isinstance(statistics, str) else statistics:
            check_choice("statistics", name, tuple(STATISTICS))
            _, compute = STATISTICS[name]
            data[name] = compute(comparison.data)
            model[name] = compute(comparison.simulated)
        return cls(data, model, comparison.note)

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> Self:
        """Draw on one axes for each statistic, on one that is divided, or on a new figure."""
        n_panels = len(self.data)
        if ax is None:
            size = _PANEL_INCHES * n_panels, _PANEL_INCHES
            pyplot = require("matplotlib.pyplot", "plot")
            _, ax = pyplot.subplots(1, n_panels, figsize=size, layout="constrained")
        self.axes_ = list(np.ravel(np.asarray(ax, object)))
        first = self.axes_[0]
        if len(self.axes_) == 1 and n_panels > 1:
            first.set_axis_off()
            grid = first.get_subplotspec().subgridspec(1, n_panels)
            self.axes_ = [first.figure.add_subplot(cell) for cell in grid]
        if len(self.axes_) != n_panels:
            raise ValueError(f"ax must hold 1 or {n_panels} axes; got {len(self.axes_)}.")
        return super().plot(first)

    def _draw(self, ax: "Axes") -> None:
        for name, panel in zip(self.data, self.axes_, strict=True):
            if name == "P(K)":
                _draw_distributions(panel, self.data[name], self.model[name])
            else:
                against(panel, self.data[name], self.model[name])
                panel.set(xlabel="data", ylabel="model")
            title, _ = STATISTICS[name]
            panel.set_title(title)
        if self.note:
            first = self.axes_[0]
            style = {"va": "top", "color": POSITIVE, "fontsize": "small"}
            first.text(0.03, 0.97, self.note, transform=first.transAxes, **style)


def _draw_distributions(ax: "Axes", data: Array, model: Array) -> None:
    """Draw P(K) on a logarithmic axis, without the counts that never occurred."""
    ax.semilogy(np.where(data > 0, data, np.nan), "o", color="black", label="data", markersize=3)
    ax.semilogy(np.where(model > 0, model, np.nan), "-", color=POSITIVE, label="model")
    ax.set(xlabel="number of active units", ylabel="share of steps")
    ax.legend(frameon=False)
