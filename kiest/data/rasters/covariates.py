"""The columns of the data that are real-valued inputs, and not units."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.rasters.coding import gaps_as_nan
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

# The ways in which a user may choose columns, which are those of a ``ColumnTransformer``.
ColumnChoice: TypeAlias = ArrayLike | slice | Callable[..., ArrayLike]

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


def insert_covariate_names(
    unit_names: Array, covariate_names: Array | None, indices: Array
) -> Array:
    """Return the names of all the columns, with those of the covariates at ``indices``."""
    n_units_before = indices - np.arange(len(indices))
    inserted = np.asarray(covariate_names, object)
    return np.insert(np.asarray(unit_names, object), n_units_before, inserted)


def column_indices(chosen: object, labels: Sequence[object] | None, n_columns: int) -> Array:
    """Return the sorted indices of columns that are chosen by name, position, slice or mask.

    As in a ``ColumnTransformer``, a slice of names includes its last column. ``labels`` are the
    names of all the columns, if they have any. A choice by name alone needs no ``n_columns``.
    """
    names = None if labels is None else [str(label) for label in labels]
    if isinstance(chosen, slice):
        start = chosen.start
        stop = chosen.stop
        if isinstance(start, str):
            start = _index_of_name(start, names)
        if isinstance(stop, str):
            stop = _index_of_name(stop, names) + 1
        return np.sort(np.arange(n_columns)[start : stop : chosen.step])

    items = [_as_builtin(item) for item in np.array(chosen, object, ndmin=1)]
    if items and all(isinstance(item, bool) for item in items):
        if len(items) != n_columns:
            raise ValueError(
                f"covariates is a mask of {len(items)} entries, but the data have {n_columns} "
                "columns. Give one entry for each column."
            )
        return np.flatnonzero(np.array(items))

    indices = [
        _index_of_name(item, names) if isinstance(item, str) else _index_at(item, n_columns)
        for item in items
    ]
    if len(set(indices)) < len(indices):
        raise ValueError(f"covariates names a column twice: {items}.")
    return np.sort(np.array(indices, int))


def _as_builtin(item: object) -> object:
    """Convert a NumPy scalar or array to Python's own types."""
    return item.tolist() if hasattr(item, "tolist") else item


def _index_of_name(name: str, names: list[str] | None) -> int:
    if names is None:
        raise ValueError(
            f"covariates names {name!r}, but the columns of these data have no names. "
            "Give positions; in a pipeline, set_output(transform='pandas') keeps names."
        )
    if name not in names:
        raise ValueError(f"covariates names {name!r}, which is no column of these data.")
    return names.index(name)


def _index_at(position: object, n_columns: int) -> int:
    """Return the index for a position, which counts from the end if it is negative."""
    if isinstance(position, int) and -n_columns <= position < n_columns:
        return position % n_columns
    # A list is a row of values that were passed in place of columns. Its start is enough to show.
    shown = position[:3] if isinstance(position, list) else position
    raise ValueError(
        f"covariates must hold the names of columns of spins, or their positions below "
        f"{n_columns}; got {shown!r}. Put the values beside the units, as columns."
    )


def real_values(values: Array, names: Iterable[object]) -> Array:
    """Return covariates as floats, or raise a ``ValueError`` that lists their ``names``."""
    if values.dtype.kind in "biufO":
        with suppress(TypeError, ValueError):
            return gaps_as_nan(values).astype(float)
    raise ValueError(
        f"The covariates {list(names)} must all hold real numbers. Turn categories into columns "
        "with OneHotEncoder, and dates into seconds."
    )
