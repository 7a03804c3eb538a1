"""The evidence for one synapse."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from kiest.data.unit_labels import are_numbered
from kiest.meta.composites import transform_with_labels, unwrap
from kiest.plot.display import GUIDE, NEGATIVE, POSITIVE, Display, literal
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADROOM = 1.3  # The axis reaches so far above the highest count, to leave room for the legend.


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
        self,
        lags: ArrayLike,
        counts: ArrayLike,
        background: ArrayLike,
        fitted: ArrayLike,
        *,
        title: str = "",
    ) -> None:
        self.lags = np.asarray(lags)
        self.counts = np.asarray(counts)
        self.background = np.asarray(background)
        self.fitted = np.asarray(fitted)
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        spikes: Any,
        source: Hashable,
        target: Hashable,
        *,
        ax: "Axes | None" = None,
    ) -> Self:
        """Show two units under a fitted ``SynapticIsing``, or a pipeline that ends in one.

        ``source`` and ``target`` are the units' labels, as ``edge_table`` gives them. If ``spikes``
        are not the training data, a copy of the model is fitted to them.
        """
        steps, model = unwrap(estimator)
        if not hasattr(model, "correlograms"):
            raise ValueError(f"{type(model).__name__} fits no correlograms; pass a SynapticIsing.")
        spikes, names = transform_with_labels(steps, spikes)
        pair = source, target
        if names is not None and are_numbered(model.units_):
            # The pipeline has dropped the labels, so the model knows the units by their columns.
            pair = _column_of(source, names), _column_of(target, names)
        lags, counts, background, fitted = model.correlograms(spikes, [pair])
        title = f"{literal(source)} → {literal(target)}"
        return cls(lags, counts[0], background[0], fitted[0], title=title).plot(ax)

    def _draw(self, ax: "Axes") -> None:
        lags = 1000 * self.lags
        edges = np.r_[lags, 2 * lags[-1] - lags[-2]] - (lags[1] - lags[0]) / 2
        extra_spikes = (self.fitted - self.background)[lags > 0].sum()
        colour = NEGATIVE if extra_spikes < 0 else POSITIVE
        self.bars_ = ax.stairs(self.counts, edges, fill=True, color="0.8", label="spikes")
        self.lines_ = ax.plot(lags, self.fitted, color=colour, label="with synapses")
        self.lines_ += ax.plot(lags, self.background, color="black", lw=1, label="background")
        ax.axvline(0, color=GUIDE, linewidth=0.6)
        ax.set(xlabel="lag after the source's spike (ms)", ylabel="spikes of the target")
        ax.set(xlim=edges[[0, -1]], ylim=(0, _HEADROOM * max(self.counts.max(), 1)))
        ax.set_title(self.title)
        ax.legend(frameon=False, fontsize="small", loc="upper left")


def _column_of(label: Hashable, names: Array) -> int:
    texts = [str(name) for name in names]
    if str(label) not in texts:
        raise ValueError(f"There is no unit {label!r}; the first labels are {texts[:10]}.")
    return texts.index(str(label))
