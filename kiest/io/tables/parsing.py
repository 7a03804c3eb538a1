"""Finding the table in rows of cells, among titles, a header, comments, totals and notes."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from kiest.io.source import Source
from kiest.io.tables.cells import is_filled_value, is_value, marks_of, parse_cell, tidy
from kiest.io.tables.delimited import Row
from kiest.io.tables.table import N_ROWS_SAMPLED, Table
from kiest.runtime.types import Array

# A spreadsheet's error values, such as #REF! and #N/A, do not start a comment.
_COMMENT = re.compile(r"```|%|#(?![A-Z/0]+[!?]|N/?A$)")
_UNIT_OF_MEASURE = re.compile(r"|-|\(.*\)|\[.*\]|[muµ]?s|[muµ]?V|Hz|a\.u\.")
_DATE = re.compile(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b")
_TOTAL = re.compile(r"(total|sum|mean|average)s?:?", re.IGNORECASE)

# Shorter runs than these arise by accident in a table of counts, so they are no sign of labels.
_MIN_INDEX_LENGTH = 5
_MIN_IDS_IN_HEADER = 3


class _HeaderRank(NamedTuple):
    """How well a row serves as the header. Ranks compare field by field, and larger is better."""

    fits_width: bool
    differs_from_data: bool
    has_no_number: bool
    n_distinct_names: int
    row_index: int


def parse_table(source: Source, rows: list[Row], ragged: bool = False) -> Table:
    """Return the table in a file's rows. If ``ragged``, rows may end early."""
    has_header = source.option("header")
    decimal = source.option("decimal")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    rows = _without_footer(source, rows)
    content_indices = [index for index, (_, cells) in enumerate(rows) if _is_content(cells)]
    if not content_indices:
        raise source.error("it holds no data.")
    if ragged:
        rows = _padded(rows, max(len(rows[index][1]) for index in content_indices))

    # Rows from the middle on are past any titles, so they show what the data look like.
    sampled_indices = content_indices[len(content_indices) // 2 :][:N_ROWS_SAMPLED]
    sample = [rows[index][1] for index in sampled_indices]
    width = commonest_width(sample)
    first_values = _first_row_of_values(rows, content_indices, sample, width)
    names, start = _find_header(source, rows[:first_values], sample, width)
    if has_header is False:
        names = None
    data = [row for row in rows[start : content_indices[-1] + 1] if _is_data(row[1], width)]

    if names is not None and data and gives_units_of_measure(data[0][1]):
        _, units = data.pop(0)
        names = [name + _time_unit_suffix(unit) for name, unit in zip(names, units, strict=False)]
    if data and _is_total(data[-1][1]):
        line_number, _ = data.pop()
        source.guesses.append(f"Line {line_number} was taken for a total, and left out.")
    if names is None and len(data) > 1:
        if has_header is None:
            has_header = _starts_with_unit_ids(source, data)
        if has_header:
            _, ids = data.pop(0)
            names = [tidy(cell) for cell in ids]
    if not data:
        raise source.error(
            "it holds no rows of numbers. If the separator is wrong, set delimiter=. "
            + hint_for_words(source)
        )

    cells = _as_rectangle(source, data, width)
    if names is not None:
        if any(names[width:]):
            raise source.error(f"the header has {len(names)} cells where the table has {width}.")
        names = names[:width]
    line_numbers = np.array([line_number for line_number, _ in data])
    return Table(source, names, cells, line_numbers, decimal).listed()


def hint_for_words(source: Source) -> str:
    """Say how a table of words could be read."""
    if source.options.get("states"):
        return (
            "Words count as states only in a column that has at least twice as many rows as words."
        )
    return "For words that are states, set states=True (--method potts)."


def content_rows(rows: list[Row]) -> list[Row]:
    """Return the rows that are neither blank nor comments."""
    return [row for row in rows if _is_content(row[1])]


def _is_filled(cells: list[str]) -> bool:
    return any(map(tidy, cells))


def _is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match(cells[0]))


def _is_content(cells: list[str]) -> bool:
    return _is_filled(cells) and not _is_comment(cells)


def _is_data(cells: list[str], width: int) -> bool:
    """Tell data from comments and blank lines. A full row of empty cells is a row of gaps."""
    return (len(cells) == width or _is_filled(cells)) and not _is_comment(cells)


def _is_total(cells: list[str]) -> bool:
    return bool(_TOTAL.fullmatch(tidy(cells[0])))


def gives_units_of_measure(cells: list[str]) -> bool:
    return _is_filled(cells) and all(_UNIT_OF_MEASURE.fullmatch(tidy(cell)) for cell in cells)


def _time_unit_suffix(cell: str) -> str:
    """Return what a cell such as "[ms]" below the header adds to its column's name."""
    unit = tidy(cell).strip("()[]")
    return f" ({unit})" if unit in ("ms", "us", "µs") else ""


def _without_footer(source: Source, rows: list[Row]) -> list[Row]:
    """Drop a block near the end that follows the data after a blank line and a title."""
    # The earliest footer comes after a header, a row of data and the blank line.
    earliest = max(len(rows) - N_ROWS_SAMPLED, len(rows) // 2, 3)
    for index in range(earliest, len(rows)):
        line_number, cells = rows[index]
        words = [cell for cell in cells if tidy(cell)]
        is_title = len(words) == 1 and not is_value(words[0]) and not _is_comment(cells)
        follows_blank = not _is_filled(rows[index - 1][1])
        follows_data = any(map(is_filled_value, rows[index - 2][1]))
        if is_title and follows_blank and follows_data:
            source.guesses.append(f"From line {line_number} on is a note, which was left out.")
            return rows[:index]
    return rows


def _padded(rows: list[Row], width: int) -> list[Row]:
    """Fill up short rows with empty cells. A blank row gets none, so that it is not data."""
    return [
        (line_number, cells + [""] * (width - len(cells)) if _is_filled(cells) else [])
        for line_number, cells in rows
    ]


def commonest_width(sample: list[list[str]]) -> int:
    """Return the commonest number of cells. In a tie, the row further down decides."""
    width, _ = Counter(map(len, reversed(sample))).most_common(1)[0]
    return max(width, 1)


def _first_row_of_values(
    rows: list[Row], content_indices: list[int], sample: list[list[str]], width: int
) -> int:
    """Return the index of the first row that has values where the sampled rows have them."""
    full_rows = [cells for cells in sample if len(cells) == width]
    marked = {k for k in range(width) if marks_of(cells[k] for cells in full_rows)}
    value_columns = [
        column
        for column in range(width)
        if 2 * sum(is_value(cells[column]) for cells in full_rows) > len(full_rows)
        and any(tidy(cells[column]) for cells in full_rows)
    ]
    dated = [k for k in range(width) if {bool(_DATE.match(row[k])) for row in full_rows} == {True}]
    # In a log of events, only the dates tell the data from the header.
    judged = sorted({*value_columns, *marked}) or dated

    def is_like_the_sample(cell: str, column: int) -> bool:
        if column in marked and marks_of([cell]):
            return True
        return is_value(cell) or (column in dated and bool(_DATE.match(cell)))

    for index in content_indices:
        _, cells = rows[index]
        if len(cells) < width:
            holds_values = all(map(is_value, cells))
        else:
            # The majority decides, since a name such as "NA" or "T" looks like a value, and one
            # bad cell like a name. No name is a number with a fraction, or a date.
            filled = [column for column in judged if tidy(cells[column])]
            n_alike = sum(is_like_the_sample(cells[column], column) for column in filled)
            has_measurement = any(_is_real_number(cells[column]) for column in filled)
            has_date = any(_DATE.match(cells[column]) for column in dated)
            is_half = 2 * n_alike == len(filled) and has_measurement
            has_data_beside_date = has_date and (n_alike > 0 or not filled)
            holds_values = 2 * n_alike > len(filled) or is_half or has_data_beside_date
        if holds_values:
            return index
    return content_indices[-1] + 1


def _find_header(
    source: Source, rows_above: list[Row], sample: list[list[str]], width: int
) -> tuple[list[str] | None, int]:
    """Return the names in the best header above the values, and the index where the data start."""
    candidates = {}
    for index, (_, cells) in enumerate(rows_above):
        names = _as_names(cells, width)
        if not names_most_columns(names, width) or gives_units_of_measure(cells):
            continue
        rank = _HeaderRank(
            fits_width=not any(names[width:]),
            # A damaged row of data still shares cells with the rows below it.
            differs_from_data=not _shares_a_cell(names, sample),
            has_no_number=not any(map(_is_real_number, names)),
            n_distinct_names=len(set(names)),
            row_index=index,
        )
        candidates[rank] = names
    if not candidates:
        _note_titles(source, rows_above)
        return None, len(rows_above)
    best = max(candidates)
    _note_titles(source, rows_above[: best.row_index])
    return candidates[best], best.row_index + 1


def _is_real_number(cell: str) -> bool:
    """Test for a number with a fraction, which is a measurement and hardly ever a name."""
    value = parse_cell(cell, ".")
    value = parse_cell(cell, ",") if value is None else value
    return value is not None and value % 1 > 0


def _as_names(cells: list[str], width: int) -> list[str]:
    """Return the names that a row would give as a header. A comment must fit the width exactly."""
    names = [tidy(cell) for cell in cells]
    if names and _is_comment(names):
        names[0] = names[0].lstrip("#%` ")
        if len(names) == width + 1 and not names[0]:  # The comment's mark was a cell of its own.
            names = names[1:]
        if len(names) != width:
            return []
    if len(names) > 1 and len(names) == width - 1:
        return ["", *names]  # R leaves out the name of its row labels.
    return names


def names_most_columns(names: list[str], width: int) -> bool:
    """Test that most columns are named, not counting an unnamed first column of row labels."""
    if len(names) < width:
        return False
    n_columns = width if names[0] else width - 1
    return 2 * sum(map(bool, names)) > n_columns


def _shares_a_cell(names: list[str], sample: list[list[str]]) -> bool:
    return any(
        name and name == tidy(cell)
        for cells in sample
        for name, cell in zip(names, cells, strict=False)
    )


def _note_titles(source: Source, skipped: list[Row]) -> None:
    n_titles = sum(_is_filled(cells) for _, cells in skipped)
    if n_titles:
        source.facts.append(f"{n_titles} line(s) of text above the table were skipped.")


def _starts_with_unit_ids(source: Source, data: list[Row]) -> bool:
    """Test whether a first row of whole numbers is a header, as pandas writes by default."""
    first_row = [tidy(cell) for cell in data[0][1]]
    corner = first_row[0]
    first_unit = 0 if corner.isdecimal() else 1  # Any other corner stands above row labels.
    id_cells = first_row[first_unit:]
    if not id_cells or len(set(id_cells)) < len(id_cells) or not all(map(str.isdecimal, id_cells)):
        return False
    ids = [int(cell) for cell in id_cells]
    are_consecutive = bool((np.diff(ids) == 1).all())
    if not corner and are_consecutive:
        n_row_labels = len({cells[0] for _, cells in data})
        if n_row_labels == len(data) >= _MIN_INDEX_LENGTH:  # This is how pandas writes an index.
            return True

    cells_below = {cell for _, cells in data[1:] for cell in cells[first_unit:]}
    values_below = (parse_cell(cell, ".") for cell in cells_below)
    largest = max((value for value in values_below if value is not None and value > 0), default=1)
    has_several_ids = len(ids) >= _MIN_IDS_IN_HEADER
    if max(ids) > largest and (largest <= 1 or has_several_ids):
        source.guesses.append("The first row was taken for the units' numbers; header= settles it.")
        return True
    if are_consecutive and has_several_ids:
        raise source.error("the first row could be counts or the units' numbers: set header=.")
    return False


def _as_rectangle(source: Source, rows: list[Row], width: int) -> Array:
    """Return the cells with shape (n_rows, width). Only empty cells may lie beyond the width."""
    for line_number, cells in rows:
        if len(cells) < width or (len(cells) > width and _is_filled(cells[width:])):
            raise source.error(
                f"line {line_number} has {len(cells)} cells where the table has {width}. Is the "
                "file truncated, or is there a note below the table? "
                "If the separator is wrong, set delimiter=."
            )
    rectangle = np.empty((len(rows), width), object)
    rectangle[:] = [cells[:width] for _, cells in rows]
    return rectangle
