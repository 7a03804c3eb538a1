"""Matching the rows of a table of covariates to those of a raster, by their labels."""

import numpy as np

from kiest.data.joins import places_of, rows_of
from kiest.io.roles import Role
from kiest.io.tables.column_roles import RowLabels
from kiest.runtime.reporting import warn
from kiest.runtime.types import Array

_WHAT = "The file of covariates"
# Times that start again in each trial fall in at most this share of the rows.
_MOST_FALLS = 0.1


def matching_rows(
    raster: list[RowLabels], n_steps: int, covariates: list[RowLabels], n_rows: int
) -> Array | None:
    """Return the row of the covariates for each row of the raster's file.

    If one of the two has no labels, they are matched by position, and this returns None.
    """
    if raster and covariates:
        wanted, offered = zip(*_paired(raster, covariates), strict=True)
        return places_of(rows_of(wanted), rows_of(offered), _WHAT)
    if n_rows != n_steps:
        raise ValueError(
            f"Beside a raster, the file of covariates needs numbers for each of its {n_steps:,} "
            "rows, trial after trial. Or give both files a column of dates or times."
        )
    labels = raster or covariates
    clocks = [each.values for each in labels if each.role == Role.TIME]
    if len(labels) == len(clocks) == 1 and (clocks[0][1:] < clocks[0][:-1]).mean() > _MOST_FALLS:
        raise ValueError(
            f"Only one of the two files has times, and its rows are not in their order. Give the "
            f"other file the column {labels[0].name!r} too, so that they can be matched."
        )
    if labels:
        warn(
            "rows by position",
            f"Only one of the two files labels its rows ({labels[0].name!r}), so the covariates "
            "were matched to the raster row by row. Give both that column to be sure.",
        )
    return None


def _paired(raster: list[RowLabels], covariates: list[RowLabels]) -> list[tuple[Array, Array]]:
    """Pair the columns that have one name, and then those that are alone in their role."""
    by_name = {each.name: each for each in raster}
    pairs = [(by_name[each.name], each) for each in covariates if each.name in by_name]
    paired_names = {each.name for _, each in pairs}
    for role in Role:
        mine, theirs = (
            [each for each in side if each.role == role and each.name not in paired_names]
            for side in (raster, covariates)
        )
        if len(mine) == len(theirs) == 1:
            pairs.append((mine[0], theirs[0]))
    if not pairs:
        raise ValueError(
            f"{_WHAT} labels its rows by {[each.name for each in covariates]}, and the raster by "
            f"{[each.name for each in raster]}. Give the two a column of one name."
        )
    return [(np.asarray(mine.values), np.asarray(theirs.values)) for mine, theirs in pairs]
