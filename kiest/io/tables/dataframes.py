"""Tables that a library reads: Parquet, Excel, and text files too long to take cell by cell."""

import codecs
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from kiest.io.source import Source
from kiest.io.tables.cells import tidy
from kiest.io.tables.delimited import Head, Row
from kiest.io.tables.table import Table
from kiest.runtime.extras import require
from kiest.runtime.types import Array


@dataclass(frozen=True)
class FrameTable(Table):
    """A table whose ``cells`` are a DataFrame, with its numbers already read."""

    cells: Any

    def words(self, column: int) -> tuple[Array, list[str]]:
        values = self.cells.iloc[:, column]
        codes, distinct = require("pandas", "io").factorize(values, use_na_sentinel=False)
        missing = np.asarray(distinct.isna())
        return codes, [
            "" if gap else tidy(str(x)) for x, gap in zip(distinct, missing, strict=True)
        ]

    def is_text(self, column: int) -> bool:
        return self.cells.dtypes.iloc[column].kind not in "biuf"

    def is_blank(self, column: int) -> bool:
        values = self.cells.iloc[:, column]
        return bool(values[:100].isna().all() and values.isna().all())

    def numbers(self, column: int) -> Array:
        if self.is_text(column):
            raise self.source.error(f"column {self.label(column)} does not hold numbers.")
        return self.cells.iloc[:, column].to_numpy(float, na_value=np.nan)


def read_parquet(source: Source) -> Any:
    """Return a Parquet file's frame."""
    pandas, _ = require("pandas", "io"), require("pyarrow", "io")
    with source.parsing("a Parquet file"):
        frame = pandas.read_parquet(source.path)
    source.contains += map(str, frame.columns)
    return frame


def frame_table(source: Source, frame: Any) -> FrameTable:
    """Return a frame as a table, with a named index as columns and durations in seconds."""
    frame = frame.reset_index(drop=frame.index.names == [None])
    for name in frame.select_dtypes("timedelta"):
        frame = frame.assign(**{name: frame[name].dt.total_seconds()}).rename(
            columns={name: f"{name} (s)"}
        )
    return FrameTable(source, list(map(str, frame.columns)), frame, range(1, len(frame) + 1), None)


def excel_rows(source: Source) -> list[Row]:
    """Return the cells of a sheet as text, with the values that formulas last had."""
    openpyxl, wanted = require("openpyxl", "io"), source.option("variable")
    with (
        source.parsing("a workbook"),
        source.path.open("rb") as stream,
        warnings.catch_warnings(action="ignore"),
    ):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    sheets = {name: rows for name, rows in sheets.items() if any(map(any, rows))}
    source.contains += [f"sheet {name}" for name in sheets]
    if wanted not in sheets and (wanted is not None or len(sheets) != 1):
        raise source.error(f"set variable= to one of its sheets with data: {', '.join(sheets)}.")
    rows = sheets[wanted or next(iter(sheets))]
    return [
        (k, ["" if cell is None else str(cell) for cell in row]) for k, row in enumerate(rows, 1)
    ]


def long_table(source: Source, head: Head, sample: Table) -> FrameTable | None:
    """Read a whole text file with pandas, unless it departs from the layout of its head."""
    numeric = [k for k in range(sample.n_columns) if not sample.is_text(k)]
    commas = any("," in word for k in numeric for word in sample.words(k)[1])
    for column in numeric:
        sample.numbers(column)  # An ambiguous comma is refused here.
    try:
        frame = require("pandas", "io").read_csv(
            source.path,
            sep=r"\s+" if head.separator == " " else head.separator,
            header=None,
            skiprows=sample.lines[0] - 1,
            encoding=codecs.lookup(head.encoding).name,
            compression=head.compression,
            decimal=sample.decimal or ".,"[commas],
            dtype={k: "category" for k in range(sample.n_columns) if k not in numeric},
            low_memory=True,
        )
    except Exception:  # The careful reader will say what is wrong.
        return None
    if frame.shape[1] != sample.n_columns or any(frame[k].dtype.kind not in "iuf" for k in numeric):
        return None
    lines = range(sample.lines[0], sample.lines[0] + len(frame))
    return FrameTable(source, sample.names, frame, lines, None)
