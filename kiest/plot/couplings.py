"""The couplings as a matrix."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Self

import numpy as np

from kiest.meta.composites import fitted_model
from kiest.plot.display import Display, are_short, label_units
from kiest.runtime.types import Array
from kiest.validation.parameters import read_couplings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike
    from sklearn.base import BaseEstimator

_MAX_UPRIGHT_NAMES = 20  # Along the side of a matrix, more than this overlap even if short.


class CouplingDisplay(Display):
    """A heat map of the couplings, with a column for each source and a row for each target.

    Positive couplings are red and negative ones are blue. The colour scale is set by the couplings
    between different units, so large self-couplings may lie beyond it.

    Parameters
    ----------
    coef : array of shape (n_spins, n_spins)
        The couplings. ``coef[i, j]`` is the effect of unit j on unit i.
    names : sequence, optional
        The labels of the units. By default the units are numbered.
    """

    def __init__(self, coef: ArrayLike, *, names: Collection[Hashable] | None = None) -> None:
        self.coef = read_couplings(coef)
        self.names = names

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: Axes | None = None) -> Self:
        """Plot the ``coef_`` of a fitted estimator, pipeline or search."""
        model, names = fitted_model(estimator)
        return cls(model.coef_, names=names).plot(ax)

    def _draw(self, ax: Axes) -> None:
        magnitudes = np.abs(self.coef)
        limit = _colour_limit(magnitudes)
        self.im_ = ax.imshow(self.coef, "RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
        extend = "both" if magnitudes.max() > limit else "neither"
        ax.figure.colorbar(self.im_, ax=ax, shrink=0.8, extend=extend)

        n_units = len(self.coef)
        rotation = 0 if are_short(self.names) and n_units <= _MAX_UPRIGHT_NAMES else 90
        label_units(ax.xaxis, self.names, n_units, rotation=rotation)
        label_units(ax.yaxis, self.names, n_units)
        ax.set(xlabel="source", ylabel="target", title="Couplings")


def _colour_limit(magnitudes: Array) -> float:
    """Return the magnitude of the coupling that gets the darkest colour."""
    # Self-couplings are often far larger than the rest, and would wash them out.
    off_diagonal = magnitudes - np.diag(np.diag(magnitudes))
    if off_diagonal.any():
        return float(off_diagonal.max())
    if magnitudes.any():
        return float(magnitudes.max())
    return 1.0
