"""The vectors beside a raster that label its rows."""

from scipy import sparse

from kiest.data.rasters.row_labels import SUBJECT, TRIAL, normalised_name
from kiest.io.arrays.variables import Variables, is_numeric
from kiest.io.axes import Raster
from kiest.io.source import Source
from kiest.io.tables.column_roles import (
    ColumnRoles,
    guess_label,
    refuse_unlabelled_rows,
    row_labels,
    stated_labels,
)
from kiest.io.tables.dataframes import frame_table
from kiest.io.tables.panels import panel_index
from kiest.runtime.extras import require


def with_row_labels(
    source: Source, raster: Raster, variables: Variables, used: list[str]
) -> Raster:
    """Index the rows by the vectors beside them that give each one's subject, trial or time.

    Those are found as among the columns of a table.
    """
    if isinstance(raster, list) or sparse.issparse(raster) or raster.ndim != 2:
        return raster
    is_stated = source.is_set("subject_column", "trial_column", "time_column")
    beside = {
        name: value
        for name, value in variables.items()
        if name not in used and is_numeric(value, 1) and len(value) == len(raster)
    }
    # A clock alone is not taken unasked, since a matrix's rows are in order of time anyway.
    if not is_stated and not any(_names_groups_of_rows(name) for name in beside):
        return raster
    pandas = require("pandas", "io")
    table = frame_table(source, pandas.DataFrame(beside))
    roles = ColumnRoles(stated_labels(table), is_panel=True)
    for column in table.kept_columns():
        role = guess_label(table, column, is_leftmost=False)
        if role is not None and not source.is_set(f"{role}_column"):
            roles.labels.setdefault(column, role)
    if not roles.labels:
        return raster
    refuse_unlabelled_rows(table, roles.labels)
    for column, role in roles.labels.items():
        source.assign(table.label(column), role)
    source.row_labels = row_labels(table, roles)
    return pandas.DataFrame(raster).set_axis(panel_index(source.row_labels))


def _names_groups_of_rows(name: str) -> bool:
    return any(pattern.fullmatch(normalised_name(name)) for pattern in (SUBJECT, TRIAL))
