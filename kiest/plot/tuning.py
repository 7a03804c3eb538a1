"""A display of how the units depend on a covariate."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import expit

from kiest.data.covariates import with_splines
from kiest.meta.composites import final_step_and_input, unwrap
from kiest.models.fields import Fields
from kiest.plot.display import Display, literal
from kiest.runtime.arguments import check_count
from kiest.runtime.types import Array
from kiest.validation.containers import RasterInput

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from sklearn.base import BaseEstimator

_N_POINTS = 100  # Of a curve.
_TAIL = 0.01  # This share of the values is left off at either end, where a curve is mostly noise.
_N_ROWS = 2000  # A curve is a mean over about so many rows, which are spread through the data.


class TuningDisplay(Display):
    """Tuning curves: each unit's chance to be active at each value of a covariate.

    All else is left as it was in the data, and averaged over.

    Parameters
    ----------
    values : array of shape (n_points,)
        Rising values of the covariate.
    curves : mapping from units to arrays of shape (n_points,)
        Each unit's chance at those values.
    covariate : str
        Its name.
    """

    def __init__(self, values: Array, curves: Mapping[Hashable, Array], covariate: str) -> None:
        self.values = values
        self.curves = dict(curves)
        self.covariate = covariate

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        spins: Any,
        covariate: str | int,
        units: int | Sequence[Hashable] = 6,
        *,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the curves of a model with covariates, or of a pipeline that expands them.

        ``covariate`` is a column of ``spins``. ``units`` are labels, or else the number of units
        to plot, from the one whose curve varies most.
        """
        if unwrap(estimator)[0] and not isinstance(covariate, str):
            raise ValueError("In a pipeline, the covariate needs a name. Pass DataFrames.")
        model, transformed = final_step_and_input(estimator, spins)
        trials = model._read(transformed)
        names = [] if not model.terms_.covariates.size else list(map(str, trials.covariates.names))
        columns = with_splines(str(covariate), names)
        if not columns:
            raise ValueError(f"{covariate!r} is not among this model's covariates, {names}.")
        inputs = RasterInput.of(spins, covariates=[covariate]).inputs
        assert inputs is not None
        given = np.concatenate([part.read(slice(None))[:, 0] for part in inputs.parts])
        values = trials.rows.in_time_order(given.astype(float))

        order = np.argsort(values)
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
        evenly = np.linspace(low, high, _N_POINTS)
        points = order[np.unique(np.searchsorted(values[order], evenly))]
        splines, weights = trials.covariates.values[:, columns], model.terms_.covariates[:, columns]
        stride = max(trials.n_rows // _N_ROWS, 1)
        fields = Fields(model.terms_, model.mean_, trials)
        others = np.vstack(
            [(fields.at(rows) - splines[rows] @ weights.T)[::stride] for rows in fields.chunks()]
        )
        # P(x) = ⟨expit(2 (H - drive + drive(x)))⟩ over the rows.
        drives = splines[points] @ weights.T
        proba = np.array([expit(2 * (others + drive)).mean(axis=0) for drive in drives]).T

        labels = list(range(trials.n_spins) if trials.names is None else trials.names)
        curves = {labels[unit]: proba[unit] for unit in _chosen(units, labels, proba)}
        return cls(values[points], curves, str(covariate)).plot(ax)

    def _draw(self, ax: Axes) -> None:
        self.lines_ = [
            ax.plot(self.values, curve, label=literal(unit))[0]
            for unit, curve in self.curves.items()
        ]
        ax.set(xlabel=literal(self.covariate), ylabel="chance to be active", ylim=(0, None))
        ax.legend(handles=self.lines_, frameon=False, fontsize="small")


def _chosen(units: Any, labels: list[Hashable], curves: Array) -> list[int]:
    units = [units] if isinstance(units, str) else units
    if np.ndim(units) == 0:
        check_count("units", units)
        return list(np.argsort(-np.ptp(curves, axis=1))[:units])
    places = {str(label): place for place, label in enumerate(labels)}
    if strays := [unit for unit in units if str(unit) not in places]:
        raise ValueError(f"There is no unit {strays[0]!r} in this model.")
    return [places[str(unit)] for unit in units]
