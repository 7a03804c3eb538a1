"""The evidence for one synapse."""

from typing import Any, Self

import numpy as np

from kiest.meta.composites import unwrap
from kiest.plot.display import GUIDE, NEGATIVE, POSITIVE, Display, literal


class CorrelogramDisplay(Display):
    """The target's spikes around those of the source, with the fitted background and synapse.

    Parameters
    ----------
    lags : array
        In seconds.
    counts, background, fitted : arrays like ``lags``
        The spikes at each lag, the part that is no synapse, and that with the synapses added.
    title : str
        What to write above.
    """

    def __init__(
        self, lags: Any, counts: Any, background: Any, fitted: Any, *, title: str = ""
    ) -> None:
        self.lags, self.counts, self.title = np.asarray(lags), np.asarray(counts), title
        self.background, self.fitted = np.asarray(background), np.asarray(fitted)

    @classmethod
    def from_estimator(
        cls, estimator: Any, spikes: Any, source: Any, target: Any, *, ax: Any = None
    ) -> Self:
        """Show two units, by their labels, of the spikes that a ``SynapticIsing`` was fitted on."""
        steps, model = unwrap(estimator)
        if not hasattr(model, "correlograms"):
            raise ValueError(f"{type(model).__name__} fits no correlograms; pass a SynapticIsing.")
        for step in steps:
            spikes = step.transform(spikes)
        lags, *curves = model.correlograms(spikes, [(source, target)])
        title = f"{literal(source)} → {literal(target)}"
        return cls(lags, *(curve[0] for curve in curves), title=title).plot(ax)

    def _draw(self, ax: Any) -> None:
        lags, effect = 1000 * self.lags, (self.fitted - self.background)[self.lags > 0].sum()
        edges = np.r_[lags, 2 * lags[-1] - lags[-2]] - (lags[1] - lags[0]) / 2
        self.bars_ = ax.stairs(self.counts, edges, fill=True, color="0.8", label="spikes")
        colour = NEGATIVE if effect < 0 else POSITIVE
        self.lines_ = ax.plot(lags, self.fitted, color=colour, label="with synapses")
        self.lines_ += ax.plot(lags, self.background, color="black", lw=1, label="background")
        ax.axvline(0, color=GUIDE, linewidth=0.6)
        ax.set(xlabel="lag after the source's spike (ms)", ylabel="spikes of the target")
        ax.set(xlim=edges[[0, -1]], ylim=(0, 1.3 * max(self.counts.max(), 1)), title=self.title)
        ax.legend(frameon=False, fontsize="small", loc="upper left")
