"""Putting a table of covariates beside a raster, with its rows matched by their labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kiest.data.joins import places_of, rows_of
from kiest.runtime.extras import is_frame, require
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array
from kiest.validation.containers import RasterAdapter, RasterInput
from kiest.validation.labels import Label
from kiest.validation.levels import find_levels
from kiest.validation.names import Kind, plain

if TYPE_CHECKING:
    from pandas import DataFrame

_WHAT = "The table of covariates"


def join_covariates(spins: Any, covariates: DataFrame) -> DataFrame | list[DataFrame]:
    """Return a raster with the columns of ``covariates`` after its own.

    Rows are matched by subject, trial and time, and a row that finds no match is an error. So a
    covariate with one value a day joins each beep of that day. If only one of the two has labels,
    they are joined row by row.

    Parameters
    ----------
    spins : array, DataFrame, or a list of them
    covariates : DataFrame
        With the labels of its rows in the index, as ``io.read_covariates`` gives it.

    Examples
    --------
    >>> import pandas as pd
    >>> spins = pd.DataFrame({"a": [0, 1]}, pd.Index([1, 2], name="day"))
    >>> rain = pd.DataFrame({"rain": [7, 5]}, pd.Index([2, 1], name="day"))
    >>> join_covariates(spins, rain).to_numpy().tolist()
    [[0, 5], [1, 7]]
    """
    rasters = RasterInput.of(spins)
    if clashes := set(covariates) & set(rasters.parts[0].columns or ()):
        raise ValueError(
            f"{clashes.pop()!r} names a column of both. Rename one or, if it labels the rows, "
            "move it into the index of the covariates."
        )
    offered = _by_name(Label.of_index(covariates.index), {})
    wanted = [
        _by_name(part.row_labels(), getattr(part.held, "attrs", {}).get("labels", {}))
        for part in rasters.parts
    ]
    own_index = getattr(spins, "index", None) if is_frame(spins) else None
    are_numbered = own_index is not None and not offered and not wanted[0]
    if own_index is not None and own_index.equals(covariates.index):
        rows = [np.arange(len(covariates))]
    elif (
        own_index is not None
        and are_numbered
        and own_index.is_unique
        and own_index.isin(covariates.index).all()
    ):
        rows = [places_of(own_index, covariates.index, _WHAT)]
    elif offered and all(wanted):
        rows = [_matching_rows(own, offered) for own in wanted]
    else:
        rows = _row_by_row(rasters, len(covariates), offered or wanted[0])
    joined = []
    for part, own in zip(rasters.parts, rows, strict=True):
        frame = _as_frame(part)
        joined.append(frame.assign(**{str(x): covariates[x].to_numpy()[own] for x in covariates}))
    return joined[0] if rasters.layout == "recording" else joined


def _as_frame(part: RasterAdapter) -> DataFrame:
    if is_frame(part.held):
        return part.held
    frame = require("pandas", "io").DataFrame(part.read(slice(None)), columns=part.names)
    labels = part.row_labels()
    index = [type(frame)({label.name: label.values})[label.name] for label in labels]
    return frame.set_index(index) if index else frame


def _by_name(labels: list[Label], names_in_file: dict[str, str]) -> dict[tuple[str, str], Label]:
    """Return the labels by their role and their plain name. Numbers of rows say nothing."""
    levels = find_levels(labels)
    by_role = {"subject": levels.subjects, "trial": levels.trials, "time": levels.clocks}
    return {
        (role, plain(names_in_file.get(str(label.name), label.name))): label
        for role, own in by_role.items()
        for label in own
        if label.kind not in (Kind.NAMELESS, Kind.ROW) or label.is_dated
    }


def _matching_rows(
    wanted: dict[tuple[str, str], Label], offered: dict[tuple[str, str], Label]
) -> Array:
    """Pair the labels that have one name, or else are alone in their role, and match the rows."""
    pairs = []
    for (role, name), theirs in offered.items():
        named = [label for key, label in wanted.items() if key[1] == name]
        alike = [label for key, label in wanted.items() if key[0] == role]
        dated = [label for label in wanted.values() if label.is_dated and theirs.is_dated]
        found = next((each for each in (named, dated, alike) if len(each) == 1), None)
        if found is None:
            raise ValueError(
                f"{_WHAT} labels its rows by {name!r}, and the raster by "
                f"{[name for _, name in wanted]}. Give the two the same labels."
            )
        if found[0].has_zone != theirs.has_zone:
            raise ValueError(f"Only one of the two tables has a time zone in {name!r}.")
        pairs.append([_comparable(found[0], role), _comparable(theirs, role)])
    own, other = zip(*pairs, strict=True)
    return places_of(rows_of(own), rows_of(other), _WHAT)


def _comparable(label: Label, role: str) -> Array:
    is_time = label.clock is not None and (role == "time" or label.is_dated)
    if is_time or not label.is_text:
        return np.asarray(label.clock if is_time else label.values)
    codes, words = label.words
    return np.asarray(words.to_numpy()[codes])


def _row_by_row(
    rasters: RasterInput, n_rows: int, labels: dict[tuple[str, str], Label]
) -> list[Array]:
    ends = np.cumsum([part.shape[0] for part in rasters.parts])
    if n_rows != ends[-1]:
        raise ValueError(
            f"{_WHAT} needs a row for each of the raster's {ends[-1]:,}, trial after trial. Or "
            "give both a column of dates or times."
        )
    if labels:
        (role, name), label = next(iter(labels.items()))
        clock = label.clock if len(labels) == 1 and role == "time" else None
        if clock is not None and 2 * np.count_nonzero(clock[1:] < clock[:-1]) > len(clock) / 2:
            raise ValueError(
                "Only one of the two tables has times, and its rows are not in their order. Give "
                f"the other the column {name!r} too, so that they can be matched."
            )
        warn(
            "rows by position",
            f"Only one of the two tables labels its rows ({name!r}), so the covariates were "
            "matched to the raster row by row. Give both that column to be sure.",
        )
    return np.split(np.arange(n_rows), ends[:-1])
