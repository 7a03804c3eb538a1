"""A fit against the truth, against the data, and against itself over the rounds of EM."""

from typing import Any, Self

import numpy as np

from kiest import metrics
from kiest.data.containers import Recordings
from kiest.data.door import read_trials
from kiest.data.events import holds_events
from kiest.data.trials import Trials
from kiest.data.unit_labels import by_label
from kiest.meta.composites import fitted_model, unwrap
from kiest.plot.display import GUIDE, NEGATIVE, POSITIVE, Display
from kiest.runtime.arguments import check_choice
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


def _against(ax: Any, x: Array, y: Array) -> Any:
    """Scatter ``y`` against ``x``, over the line on which they are equal."""
    size = float(np.clip(3000 / max(1, x.size), 2, 16))
    points = ax.scatter(
        x.ravel(), y.ravel(), size, NEGATIVE, alpha=0.6, linewidths=0, rasterized=True
    )
    low, high = min(*ax.get_xlim(), *ax.get_ylim()), max(*ax.get_xlim(), *ax.get_ylim())
    ends = low - 0.03 * (high - low), high + 0.03 * (high - low)
    ax.plot(ends, ends, color=GUIDE, linewidth=0.8, zorder=0)
    ax.set(xlim=ends, ylim=ends)
    ax.locator_params(nbins=4)
    ax.ticklabel_format(scilimits=(-2, 4), useOffset=False)
    return points


def _mark_runaway(ax: Any, data: Array, model: Array) -> None:
    """Say so if the simulation is far more active than the data, whose means are given."""
    seen, simulated = (50 * (1 + means.mean()) for means in (data, model))
    if simulated > 3 * seen:
        text = f"The simulation runs away:\n{simulated:.3g} % active,\nagainst {seen:.3g} %"
        ax.text(0.97, 0.03, text, ha="right", va="bottom", color=POSITIVE, transform=ax.transAxes)


class RecoveryDisplay(Display):
    """Inferred couplings against the true ones."""

    def __init__(self, true: Any, inferred: Any) -> None:
        self.rmse = metrics.coupling_rmse(true, inferred)
        self.true, self.inferred = np.asarray(true), np.asarray(inferred)

    @classmethod
    def from_estimator(cls, estimator: Any, true: Any, *, ax: Any = None) -> Self:
        """Show a fitted estimator's ``coef_`` against ``true``."""
        model, names = fitted_model(estimator)
        return cls(by_label(true, names, "true"), model.coef_).plot(ax)

    def _draw(self, ax: Any) -> None:
        self.scatter_ = _against(ax, self.true, self.inferred)
        ax.set(
            xlabel="true coupling",
            ylabel="inferred coupling",
            title=f"Recovery (RMSE {self.rmse:.2g})",
        )


class DiscrepancyDisplay(Display):
    """D_obs and D_mis over the rounds of EM."""

    def __init__(self, d_obs: Any, d_mis: Any) -> None:
        self.d_obs, self.d_mis = d_obs, d_mis

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Show the history of a fitted ``MissingDataEM`` or ``DiscrepancyStopping``."""
        estimator, _ = fitted_model(estimator)
        if not hasattr(estimator, "history_"):
            raise ValueError(f"{type(estimator).__name__} has no rounds; pass a MissingDataEM.")
        return cls(estimator.history_["d_obs"], estimator.history_["d_mis"]).plot(ax)

    def _draw(self, ax: Any) -> None:
        rounds = np.arange(1, len(self.d_obs) + 1)
        self.lines_ = ax.plot(rounds, self.d_obs, ".-", color=NEGATIVE, label="observed entries")
        self.lines_ += ax.plot(rounds, self.d_mis, ".-", color=POSITIVE, label="missing entries")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set(xlabel="round", ylabel="mean of (s − tanh H)²", title="Discrepancy")
        ax.legend(frameon=False)


class StatisticsDisplay(Display):
    """The model against the data in m, C, D and P(K), on one axes for each.

    Parameters
    ----------
    data, model : dict
        The values of some of "m", "C", "D" and "P(K)".
    """

    def __init__(self, data: dict[str, Array], model: dict[str, Array]) -> None:
        self.data, self.model = data, model

    @classmethod
    def from_samples(
        cls, spins: Any, samples: Any, *, statistics: Any = tuple(STATISTICS), ax: Any = None
    ) -> Self:
        """Compare two data sets."""
        names = [statistics] if isinstance(statistics, str) else statistics
        for name in names:
            check_choice("statistics", name, tuple(STATISTICS))
        spins = read_trials(spins)
        if not isinstance(samples, Trials) and not holds_events(samples):
            samples = Recordings.of(samples, "samples").aligned(spins.names, "samples")
        samples = read_trials(samples)
        values = ({name: STATISTICS[name][1](data) for name in names} for data in (spins, samples))
        return cls(*values).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        spins: Any,
        *,
        statistics: Any = tuple(STATISTICS),
        n_steps: int = 50_000,
        random_state: Seed = None,
        ax: Any = None,
    ) -> Self:
        """Compare ``spins`` with ``n_steps`` simulated ones. Gaps are filled by the estimator."""
        steps, estimator = unwrap(estimator)
        for step in steps:
            spins = step.transform(spins)
        trials: Trials = estimator._read_more(spins)
        if trials.missing is not None:
            trials = estimator._read(estimator.transform(spins))
        length = len(estimator.intercept_) + 1 if np.ndim(estimator.intercept_) == 2 else n_steps
        rng = make_generator(random_state)
        samples = [estimator.sample(length, rng) for _ in range(-(-n_steps // length))]
        simulated = read_trials(samples, binarize=estimator._threshold())
        return cls.from_samples(trials, simulated, statistics=statistics, ax=ax)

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
                for values, style, colour, label in (
                    (data, "o", "black", "data"),
                    (model, "-", POSITIVE, "model"),
                ):
                    panel.semilogy(
                        np.where(values > 0, values, np.nan),
                        style,
                        color=colour,
                        label=label,
                        markersize=3,
                    )
                panel.set(xlabel="K", ylabel="share of steps")
                panel.legend(frameon=False)
            else:
                _against(panel, data, model)
                panel.set(xlabel="data", ylabel="model")
            if name == "m":
                _mark_runaway(panel, data, model)
            panel.set_title(STATISTICS[name][0])
