"""The couplings of pairs over their lags."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from kiest.data.time_spans import in_seconds
from kiest.meta.composites import fitted_model
from kiest.plot.display import GUIDE, Display, literal
from kiest.runtime.arguments import check_count, check_number


class FilterDisplay(Display):
    """How the effect of a source on a target runs over the lags.

    Parameters
    ----------
    filters : mapping
        For each (source, target), its coupling at each lag from 1 on.
    bin_width : float, optional
        In seconds. With it, lags are shown in milliseconds.
    """

    def __init__(self, filters: Mapping[Any, Any], *, bin_width: Any = None) -> None:
        if bin_width is not None:
            check_number("bin_width", bin_width := in_seconds(bin_width), above=True)
        self.filters, self.bin_width = dict(filters), bin_width

    @classmethod
    def from_estimator(
        cls, estimator: Any, pairs: Any = 6, *, bin_width: Any = None, ax: Any = None
    ) -> Self:
        """Show some (source, target) pairs, or so many of the strongest between two units."""
        model, names = fitted_model(estimator)
        if len(couplings := model.terms_.couplings) < 2:
            raise ValueError(
                "Filters are those of MaximumLikelihood with n_lags above 1. For SynapticIsing, "
                "use CorrelogramDisplay."
            )
        units = list(range(len(model.coef_)) if names is None else names)
        if np.ndim(pairs) == 0:
            check_count("pairs", pairs)
            sizes = (couplings**2).sum(axis=0) * ~np.eye(len(units), dtype=bool)
            strongest = np.argsort(-sizes, axis=None)[: min(pairs, np.count_nonzero(sizes))]
            pairs = [(units[k % len(units)], units[k // len(units)]) for k in strongest]
        elif np.shape(pairs)[1:] != (2,):
            raise ValueError(f"pairs must be a list of (source, target); got {pairs!r}.")
        indices = {str(unit): place for place, unit in enumerate(units)}
        if unknown := [unit for pair in pairs for unit in pair if str(unit) not in indices]:
            raise ValueError(f"There is no unit {unknown[0]!r} in this model.")
        filters = {(j, i): couplings[:, indices[str(i)], indices[str(j)]] for j, i in pairs}
        return cls(filters, bin_width=bin_width).plot(ax)

    def _draw(self, ax: Any) -> None:
        step, self.lines_ = 1 if self.bin_width is None else 1000 * self.bin_width, []
        ax.axhline(0, color=GUIDE, linewidth=0.8)
        for (source, target), values in self.filters.items():
            lags = step * np.arange(1, len(values) + 1)
            self.lines_ += ax.plot(lags, values, ".-", label=literal(f"{source} → {target}"))
        ax.xaxis.get_major_locator().set_params(integer=step >= 1)
        unit = "steps" if self.bin_width is None else "ms"
        ax.set(xlabel=f"lag, {unit}", ylabel="coupling", title="Filters", xlim=(0, None))
        if self.lines_:
            ax.legend(handles=self.lines_, frameon=False, fontsize="small")
