"""Tables that a library reads: Parquet, Excel, and text files too long to take cell by cell."""

import codecs
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kiest.io.roles import Role
from kiest.io.source import Source
from kiest.io.tables.cells import marks_of, tidy
from kiest.io.tables.delimited import DelimitedText, Row
from kiest.io.tables.table import N_ROWS_SAMPLED, Table
from kiest.runtime.extras import require
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class FrameTable(Table):
    """A table whose ``cells`` are a DataFrame, with its numbers already read."""

    cells: "DataFrame"

    def _factorize(self, column: int) -> tuple[Array, list[str]]:
        values = self.cells.iloc[:, column]
        codes, distinct = require("pandas", "io").factorize(values, use_na_sentinel=False)
        missing = np.asarray(distinct.isna())
        words = [
            "" if is_missing else tidy(str(value))
            for value, is_missing in zip(distinct, missing, strict=True)
        ]
        return codes, words

    def is_text(self, column: int) -> bool:
        return self.cells.dtypes.iloc[column].kind not in "biuf" and not self._are_marks(column)

    def _are_marks(self, column: int) -> bool:
        return bool(marks_of(self.words(column)))

    def is_blank(self, column: int) -> bool:
        values = self.cells.iloc[:, column]
        # The first rows nearly always settle it, which saves a pass over the column.
        return bool(values[:N_ROWS_SAMPLED].isna().all() and values.isna().all())

    def numbers(self, column: int) -> Array:
        if self.cells.dtypes.iloc[column].kind not in "biuf" and self._are_marks(column):
            return super().numbers(column)
        if self.is_text(column):
            raise self.source.error(f"column {self.describe(column)} does not hold numbers.")
        numbers: Array = self.cells.iloc[:, column].to_numpy(float, na_value=np.nan)
        return numbers


def read_parquet(source: Source) -> "DataFrame":
    """Return a Parquet file's frame."""
    pandas = require("pandas", "io")
    require("pyarrow", "io")
    with source.parsing("a Parquet file"):
        frame = pandas.read_parquet(source.path)
    return frame


def frame_table(source: Source, frame: "DataFrame") -> FrameTable:
    """Return a frame as a table, with a named index as columns and durations in seconds."""
    frame = frame.reset_index(drop=frame.index.names == [None])
    for name in frame.select_dtypes("timedelta"):
        frame = frame.assign(**{name: frame[name].dt.total_seconds()})
        frame = frame.rename(columns={name: f"{name} (s)"})
    names = [str(name) for name in frame.columns]
    return FrameTable(source, names, frame, range(1, len(frame) + 1), decimal=None).listed()


def read_excel_rows(source: Source) -> list[Row]:
    """Return the cells of a sheet as text, with the values that formulas last had."""
    openpyxl = require("openpyxl", "io")
    wanted = source.option("variable")
    with (
        source.parsing("a workbook"),
        source.path.open("rb") as stream,
        warnings.catch_warnings(action="ignore"),
    ):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    sheets = {name: rows for name, rows in sheets.items() if any(map(any, rows))}
    if wanted is None and len(sheets) == 1:
        wanted = next(iter(sheets))
    if wanted not in sheets:
        raise source.error(f"set variable= to one of its sheets with data: {', '.join(sheets)}.")
    others = [f"sheet {name}" for name in sheets if name != wanted]
    source.assign(others, Role.LEFT_OUT, "variable= names another")
    return [
        (line_number, ["" if cell is None else str(cell) for cell in row])
        for line_number, row in enumerate(sheets[wanted], 1)
    ]


def read_long_text(source: Source, head: DelimitedText, sample: Table) -> FrameTable | None:
    """Read a whole text file with pandas, or return None if it departs from its first rows.

    ``head`` says how the file is written, and ``sample`` is the table in its first rows.
    """
    columns = range(sample.n_columns)
    numeric_columns = [column for column in columns if not sample.is_text(column)]
    for column in numeric_columns:
        sample.numbers(column)  # This raises if a comma is ambiguous.
    has_commas = any("," in word for column in numeric_columns for word in sample.words(column))
    detected_decimal = "," if has_commas else "."
    first_line = sample.line_numbers[0]
    try:
        frame = require("pandas", "io").read_csv(
            source.path,
            sep=r"\s+" if head.separator == " " else head.separator,
            header=None,
            skiprows=first_line - 1,
            encoding=codecs.lookup(head.encoding).name,
            compression=head.compression,
            decimal=sample.decimal or detected_decimal,
            dtype={column: "category" for column in columns if column not in numeric_columns},
            low_memory=True,
        )
    except Exception:  # Reading it cell by cell will say what is wrong.
        return None
    if frame.shape[1] != sample.n_columns:
        return None
    if any(frame[column].dtype.kind not in "iuf" for column in numeric_columns):
        return None
    line_numbers = range(first_line, first_line + len(frame))
    return FrameTable(source, sample.names, frame, line_numbers, None, sample.left_out)
