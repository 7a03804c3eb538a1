"""From rows of cells to a table: titles, the header, and columns of numbers."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from kiest.io.source import Source
from kiest.io.tables.cells import is_value, parse, tidy
from kiest.io.tables.delimited import Row
from kiest.runtime.extras import require
from kiest.runtime.types import Array

_SAMPLE = 100
_COMMENT = re.compile(r"```|%|#(?![A-Z/0]+[!?]|N/?A$)")  # But not a spreadsheet's #REF! or #N/A.
_UNIT = re.compile(r"|-|\(.*\)|\[.*\]|[muµ]?s|[muµ]?V|Hz|a\.u\.")
_SUMMARY = re.compile(r"(total|sum|mean|average)s?:?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Cells of text in rows and columns, with each row's line number and the header, if any."""

    source: Source
    names: list[str] | None
    cells: Array
    lines: Any
    decimal: str | None

    @property
    def n_columns(self) -> int:
        return self.cells.shape[1]

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names and self.names[column] else str(column)

    def find(self, column: str | int) -> int:
        """Return the place of a column that is given by name, or by number from 0."""
        if self.names and column in self.names:
            return self.names.index(str(column))
        if str(column).isdecimal() and int(column) < self.cells.shape[1]:
            return int(column)
        known = ", ".join(map(self.label, range(min(self.cells.shape[1], 12))))
        raise self.source.error(f"it has no column {column!r}; its columns are {known}.")

    def words(self, column: int) -> tuple[Array, list[str]]:
        """Return a code for each cell of a column, and the distinct cells that they stand for."""
        codes, distinct = require("pandas", "io").factorize(self.cells[:, column])
        return codes, [tidy(cell) for cell in distinct]

    def is_text(self, column: int) -> bool:
        """Test whether most of a column's cells are text."""
        sample = self.cells[:: max(1, len(self.cells) // _SAMPLE), column]
        return 2 * sum(map(is_value, sample)) < len(sample)

    def is_blank(self, column: int) -> bool:
        return not any(map(tidy, self.cells[:, column]))

    def numbers(self, column: int) -> Array:
        """Return a column's values, with NaN in its gaps."""
        codes, words = self.words(column)
        marks = self.decimal or ("." + "," * any("," in word or "." in word for word in words))
        readings = [[parse(word, mark) for word in words] for mark in marks]
        valid = [np.array(values) for values in readings if None not in values]
        if not valid:
            values = min(readings, key=lambda values: values.count(None))
            raise self._fault(column, codes, values.index(None), "which is not a number.")
        # "1.234" is taken as written, but "1,234" could be either.
        unsure = [k for k, word in enumerate(words) if "," in word] if len(valid) > 1 else []
        if unsure:
            raise self._fault(column, codes, unsure[0], "whose comma is ambiguous: set decimal=.")
        return valid[0][codes]

    def _fault(self, column: int, codes: Array, code: int, problem: str) -> ValueError:
        row = int((codes == code).argmax())
        place = f"line {self.lines[row]}, column {self.label(column)}"
        return self.source.error(f"{place} holds {self.cells[row, column]!r}, {problem}")


def content_rows(rows: list[Row]) -> list[Row]:
    """Return the rows that are neither blank nor comments."""
    return [row for row in rows if _has_content(row[1]) and not _is_comment(row[1])]


def _without_footer(source: Source, rows: list[Row]) -> list[Row]:
    """Drop a block at the end that stands apart, under a title of its own."""
    for k in range(max(len(rows) - _SAMPLE, len(rows) // 2, 3), len(rows)):
        words = [cell for cell in rows[k][1] if tidy(cell)]
        is_title = len(words) == 1 and not is_value(words[0]) and not _is_comment(rows[k][1])
        follows_data = any(tidy(cell) and is_value(cell) for cell in rows[k - 2][1])
        if is_title and follows_data and not _has_content(rows[k - 1][1]):
            source.guesses.append(f"From line {rows[k][0]} on is a note, which was left out.")
            return rows[:k]
    return rows


def read_table(source: Source, rows: list[Row], ragged: bool = False) -> Table:
    """Find the table among titles, comments and blank lines. If ``ragged``, rows may end early."""
    header, decimal = source.option("header"), source.option("decimal")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    rows = _without_footer(source, rows)
    filled = [
        k for k, (_, cells) in enumerate(rows) if _has_content(cells) and not _is_comment(cells)
    ]
    if not filled:
        raise source.error("it holds no data.")
    if ragged:
        most = max(len(rows[k][1]) for k in filled)
        rows = [
            (line, cells + [""] * (most - len(cells)) if _has_content(cells) else [])
            for line, cells in rows
        ]
    body = [rows[k][1] for k in filled[len(filled) // 2 :][:_SAMPLE]]
    width = max(Counter(map(len, reversed(body))).most_common(1)[0][0], 1)
    first = _first_data_row(rows, filled, body, width)
    names, first = _header(source, rows[:first], body, width, header)
    data = [row for row in rows[first : filled[-1] + 1] if _is_data(row[1], width)]
    if names is not None and data and _gives_units(data[0][1]):
        names = [name + _time_unit(unit) for name, unit in zip(names, data.pop(0)[1], strict=False)]
    if data and _SUMMARY.fullmatch(tidy(data[-1][1][0])):
        source.guesses.append(f"Line {data.pop()[0]} was taken for a total, and left out.")
    if names is None and len(data) > 1 and _starts_with_ids(source, data, header):
        names = [tidy(cell) for cell in data.pop(0)[1]]
    if not data:
        raise source.error(
            "it holds no rows of numbers. If the separator is wrong, set delimiter=."
        )
    cells = _rectangle(source, data, width)
    if names is not None and any(names[width:]):
        raise source.error(f"the header has {len(names)} cells where the table has {width}.")
    lines = np.array([line for line, _ in data])
    source.contains += filter(None, names or [f"{width} columns with no names"])
    return Table(source, names and names[:width], cells, lines, decimal)


def _has_content(cells: list[str]) -> bool:
    return any(map(tidy, cells))


def _is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def _gives_units(cells: list[str]) -> bool:
    return _has_content(cells) and all(_UNIT.fullmatch(tidy(cell)) for cell in cells)


def _time_unit(cell: str) -> str:
    return f" ({unit})" if (unit := tidy(cell).strip("()[]")) in ("ms", "us", "µs") else ""


def _is_data(cells: list[str], width: int) -> bool:
    """Tell data from comments and blank lines; a full row of empty cells is a row of gaps."""
    return (len(cells) == width or _has_content(cells)) and not _is_comment(cells)


def _first_data_row(rows: list[Row], filled: list[int], body: list[list[str]], width: int) -> int:
    """Find the first row that has values where the body of the table has them."""
    body = [cells for cells in body if len(cells) == width]
    valued = [
        column
        for column in range(width)
        if 2 * sum(is_value(cells[column]) for cells in body) > len(body)
        and any(tidy(cells[column]) for cells in body)
    ]
    for k in filled:
        seen = [cell for column in valued for cell in rows[k][1][column : column + 1] if tidy(cell)]
        # A name such as "NA" or "T" looks like a value, and one bad cell like a name.
        if len(rows[k][1]) >= width and 2 * sum(map(is_value, seen)) > len(seen):
            return k
        if len(rows[k][1]) < width and all(map(is_value, rows[k][1])):
            return k
    return filled[-1] + 1


def _header(
    source: Source, above: list[Row], body: list[list[str]], width: int, wanted: bool | None
) -> tuple[list[str] | None, int]:
    """Return the row above the data that names the most columns, and the row after it."""
    candidates = {}
    for k, (_, cells) in enumerate(above):
        names = [tidy(cell) for cell in cells]
        if names and _is_comment(names):
            names[0] = names[0].lstrip("#%` ")
            names = names[1:] if len(names) == width + 1 and not names[0] else names
            names = names if len(names) == width else []
        if len(names) == width - 1 > 1:
            names = ["", *names]  # R leaves out the name of its row labels.
        n_names = sum(map(bool, names))
        if len(names) >= width and 2 * n_names > width - (not names[0]) and not _gives_units(cells):
            # A damaged row of data still shares cells with the rows below it.
            fresh = not any(
                a and a == tidy(b) for row in body for a, b in zip(names, row, strict=False)
            )
            candidates[not any(names[width:]), fresh, len(set(names)), k] = names
    best = max(candidates) if candidates else None
    start = len(above) if best is None else best[-1] + 1
    if n_titles := sum(_has_content(cells) for _, cells in above[: start - bool(best)]):
        source.facts.append(f"{n_titles} line(s) of text above the table were skipped.")
    return None if best is None or wanted is False else candidates[best], start


def _starts_with_ids(source: Source, data: list[Row], wanted: bool | None) -> bool:
    """Test whether a first row of whole numbers is a header, as pandas writes by default."""
    if wanted is not None:
        return wanted
    corner, *rest = (tidy(cell) for cell in data[0][1])
    indexed = not corner.isdecimal()
    ids = rest if indexed else [corner, *rest]
    if not ids or len(set(ids)) < len(ids) or not all(map(str.isdecimal, ids)):
        return False
    numbers = [int(cell) for cell in ids]
    in_order = bool((np.diff(numbers) == 1).all())
    if (
        indexed
        and not corner
        and in_order
        and len({cells[0] for _, cells in data}) == len(data) > 4
    ):
        return True
    below = (parse(cell, ".") for cell in {cell for _, row in data[1:] for cell in row[indexed:]})
    largest = max((value for value in below if value and value > 0), default=1)
    if max(numbers) > largest and (largest <= 1 or len(ids) > 2):
        source.guesses.append("The first row was taken for the units' numbers; header= settles it.")
        return True
    if in_order and len(ids) > 2:
        raise source.error("the first row could be counts or the units' numbers: set header=.")
    return False


def _rectangle(source: Source, rows: list[Row], width: int) -> Any:
    for line, cells in rows:
        if len(cells) < width or (len(cells) > width and _has_content(cells[width:])):
            raise source.error(
                f"line {line} has {len(cells)} cells where the table has {width}. Is the file "
                "truncated, or is there a note below the table? "
                "If the separator is wrong, set delimiter=."
            )
    table = np.empty((len(rows), width), object)
    table[:] = [cells[:width] for _, cells in rows]
    return table
