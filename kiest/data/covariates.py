"""The columns of the data that are real-valued inputs, and not units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

# A covariate whose range is at most this fraction of its mean varies only by rounding errors.
_CONSTANT_TOLERANCE = 1e-12
# Two covariates whose correlation is this close to ±1 are duplicates, up to rounding errors.
_DUPLICATE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Covariates:
    """The real-valued inputs at each row of a raster.

    Attributes
    ----------
    values
        Floats of shape ``(n_rows, n_covariates)``.
    names
        The name of each covariate.
    indices
        The sorted index of each covariate, among the columns of the units and covariates together.
    """

    values: Array
    names: Array
    indices: Array

    def __getitem__(self, rows: slice | Array) -> "Covariates":
        return replace(self, values=self.values[rows])

    def after(self, n_units: int) -> "Covariates":
        """Return the same covariates as the last columns, after ``n_units`` units."""
        return replace(self, indices=n_units + np.arange(len(self.indices)))

    def spread(self, weights: Array | None) -> tuple[Array, Array]:
        """Return the weighted means, and standard deviations that are exactly 0 for constants."""
        mean = np.average(self.values, axis=0, weights=weights)
        deviation = np.sqrt(np.average((self.values - mean) ** 2, axis=0, weights=weights))
        used_values = self.values if weights is None else self.values[weights > 0]
        varies = np.ptp(used_values, axis=0) > _CONSTANT_TOLERANCE * np.abs(mean)
        return mean, deviation * varies

    def warn_of_redundancy(self, weights: Array | None) -> None:
        """Warn of covariates that are constant, or that duplicate another."""
        mean, deviation = self.spread(weights)
        if not deviation.all():
            warn(
                "constant covariate",
                f"The covariates {self.names[deviation == 0].tolist()} are constant, so they say "
                "nothing that the intercept does not, and their coefficients are zero.",
            )

        centred = self.values - mean
        weighted = centred if weights is None else centred * weights[:, None]
        products = centred.T @ weighted
        # An infinite norm gives a constant covariate a correlation of 0 with every other.
        norms = np.where(deviation > 0, np.diag(products), np.inf) ** 0.5
        correlations = np.abs(products) / np.outer(norms, norms)
        are_duplicates = np.triu(correlations > 1 - _DUPLICATE_TOLERANCE, 1)
        if are_duplicates.any():
            first, second = self.names[np.argwhere(are_duplicates)[0]]
            warn(
                "duplicate covariate",
                f"The covariates {first!r} and {second!r} are duplicates, up to scale and offset, "
                "so they share one effect between them. Drop one.",
            )


def spline_name(covariate: object, number: int) -> str:
    """Name one of a covariate's splines, as scikit-learn does."""
    return f"{covariate}_sp_{number}"


def stem_of(name: str) -> str:
    """Return the covariate that a spline is of. Any other name stays as it is."""
    return re.sub(r"_sp_\d+$", "", name)


def with_splines(name: str, names: Sequence[str]) -> list[int]:
    """Return the index of the column with this name, or else those of its splines."""
    if name in names:
        return [names.index(name)]
    return [index for index, other in enumerate(names) if stem_of(other) == name]


def insert_covariate_names(
    unit_names: Array, covariate_names: Array | None, indices: Array
) -> Array:
    """Return the names of all the columns, with those of the covariates at ``indices``."""
    n_units_before = indices - np.arange(len(indices))
    inserted = np.asarray(covariate_names, object)
    return np.insert(np.asarray(unit_names, object), n_units_before, inserted)
