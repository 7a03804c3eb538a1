"""The columns of the data that are real-valued inputs, and not units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.rasters.coding import gaps_as_nan
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

# The ways in which a user may choose columns, which are those of a ``ColumnTransformer``.
ColumnChoice: TypeAlias = ArrayLike | slice | Callable[..., ArrayLike]

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Covariates:
    """Real ``values`` for each row, with their ``names`` and their ``places`` among all columns."""

    values: Array
    names: Array
    indices: Array

    def __getitem__(self, rows: Any) -> "Covariates":
        return replace(self, values=self.values[rows])

    def after(self, n_units: int) -> "Covariates":
        """Return these as the last columns."""
        return replace(self, indices=n_units + np.arange(len(self.indices)))

    def spread(self, weights: Array | None) -> tuple[Array, Array]:
        """Return the means and the standard deviations, which are 0 for constants."""
        mean = np.average(self.values, axis=0, weights=weights)
        scale = np.sqrt(np.average((self.values - mean) ** 2, axis=0, weights=weights))
        seen = self.values if weights is None else self.values[weights > 0]
        return mean, scale * (np.ptp(seen, axis=0) > _ROUNDING * np.abs(mean))

    def warn_of_redundancy(self, weights: Array | None) -> None:
        """Name the covariates that are constant, or that repeat another."""
        mean, scale = self.spread(weights)
        if not scale.all():
            warn(
                "constant covariate",
                f"The covariates {self.names[scale == 0].tolist()} are constant, so they say "
                "nothing that the intercept does not, and their coefficients are zero.",
            )
        centred = self.values - mean
        products = centred.T @ (centred if weights is None else centred * weights[:, None])
        sizes = np.where(scale > 0, np.diag(products), np.inf) ** 0.5
        alike = np.triu(np.abs(products) / np.outer(sizes, sizes) > 1 - 1e-9, 1)
        if alike.any():
            first, second = self.names[np.argwhere(alike)[0]]
            warn(
                "duplicate covariate",
                f"The covariates {first!r} and {second!r} are duplicates, up to scale and offset, "
                "so they share one effect between them. Drop one.",
            )


def insert_covariate_names(units: Array, covariates: Any, indices: Array) -> Array:
    """Return the names of all the columns, with the covariates at their places."""
    return np.insert(np.asarray(units, object), indices - np.arange(len(indices)), covariates)


def column_indices(chosen: Any, labels: list[Any] | None, n_columns: int) -> Array:
    """Return the sorted places of columns that are given as for a ``ColumnTransformer``."""
    texts = [] if labels is None else list(map(str, labels))

    def place(column: Any) -> int:
        if isinstance(column, str):
            if labels is None:
                raise ValueError(
                    f"covariates names {column!r}, but the columns of these data have no names. "
                    "Give positions; in a pipeline, set_output(transform='pandas') keeps names."
                )
            if column not in texts:
                raise ValueError(f"covariates names {column!r}, which is no column of these data.")
            return texts.index(column)
        if not isinstance(column, int) or not -n_columns <= column < n_columns:
            raise ValueError(
                f"covariates must hold the names of columns of spins, or their positions below "
                f"{n_columns}; got {column!r}. Put the values beside the units, as columns."
            )
        return column % n_columns

    if isinstance(chosen, slice):
        start = place(chosen.start) if isinstance(chosen.start, str) else chosen.start
        stop = place(chosen.stop) + 1 if isinstance(chosen.stop, str) else chosen.stop
        return np.sort(np.arange(n_columns)[start : stop : chosen.step])
    items = [getattr(x, "tolist", lambda x=x: x)() for x in np.array(chosen, object, ndmin=1)]
    if items and all(isinstance(item, bool) for item in items):
        if len(items) != n_columns:
            raise ValueError(f"covariates is a mask of {len(items)} for {n_columns} columns.")
        return np.flatnonzero(items)
    indices = [place(item[:3] if isinstance(item, list) else item) for item in items]
    if len(set(indices)) < len(indices):
        raise ValueError(f"covariates names a column twice: {items}.")
    return np.sort(np.array(indices, int))


def real_values(values: Array, names: Any) -> Array:
    """Return covariates as floats."""
    try:
        if values.dtype.kind in "biufO":
            return gaps_as_nan(values).astype(float)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The covariates {list(names)} must all hold real numbers. Turn categories into columns "
        "with OneHotEncoder, and dates into seconds."
    )
