"""The user's choice of the columns that are real-valued inputs, and not units."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kiest.data.covariates import stem_of, with_splines
from kiest.runtime.types import Array
from kiest.validation.coding import gaps_as_nan

# The ways in which a user may choose columns, which are those of a ``ColumnTransformer``.
ColumnChoice: TypeAlias = ArrayLike | slice | Callable[..., ArrayLike]


def column_indices(chosen: object, labels: Sequence[object] | None, n_columns: int) -> Array:
    """Return the sorted indices of columns that are chosen by name, position, slice or mask.

    As in a ``ColumnTransformer``, a slice of names includes its last column. ``labels`` are the
    names of all the columns, if they have any. A choice by name alone needs no ``n_columns``. A
    covariate's name stands for its splines, if it was expanded.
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

    indices = []
    for item in items:
        if isinstance(item, str):
            indices += with_splines(item, names or ()) or [_index_of_name(item, names)]
        else:
            indices.append(_index_at(item, n_columns))
    if len(set(indices)) < len(indices):
        raise ValueError(f"covariates names a column twice: {items}.")
    return np.sort(np.array(indices, int))


def covariate_groups(choice: bool | Mapping[str, ArrayLike], names: Array) -> dict[str, Array]:
    """Return the places among the covariates of each group that is to be tested as one.

    Unless a mapping names the groups, each covariate is one, with all its splines.
    """
    texts = [str(name) for name in names]
    if not isinstance(choice, Mapping):
        # A covariate without a name is known by its column, which may also be a unit's number.
        stems = [stem_of(x) if isinstance(x, str) else f"covariate {x}" for x in names]
        return {stem: np.flatnonzero(np.equal(stems, stem)) for stem in stems}
    groups = {}
    for group, members in choice.items():
        places = [with_splines(str(x), texts) for x in np.array(members, object, ndmin=1)]
        if not (places and all(places)):
            raise ValueError(f"The group {group!r} must list some of the covariates {texts}.")
        groups[group] = np.unique(np.concatenate(places))
    return groups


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
        raise ValueError(
            f"covariates names {name!r}, which is no column of these data. If it is in the index, "
            "add a copy of it as a column."
        )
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
