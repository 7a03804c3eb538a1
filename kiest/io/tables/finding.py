"""Finding the table in a file, among titles, a header, comments, totals and notes.

Only the first lines and the last are looked at here. pandas reads the cells.
"""

from __future__ import annotations

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from kiest.io.options import as_list
from kiest.io.source import Source
from kiest.io.tables.text import Text, middle_lines, read_text
from kiest.runtime.extras import require
from kiest.validation.names import Kind, kind_of
from kiest.validation.words import NO_LABEL, distinct_words, is_text, is_value, tidy

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_COMMENT_MARKS = "#", "%", "```"
_WHOLE = re.compile(r"0|[1-9]\d{0,17}")
_COMMENT = re.compile(rb"^(```|[#%]).*", re.MULTILINE)
_UNIT_OF_MEASURE = re.compile(r"|-|\(.*\)|\[.*\]|[muµ]?s|[muµ]?V|Hz|a\.u\.")
_TOTAL = re.compile(r"(total|sum|mean|average)s?:?", re.IGNORECASE)
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")
_DECIMAL_COMMA = re.compile(r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,}))")  # "1,234" could be either.
_GAPS = sorted({*NO_LABEL, *map(str.upper, NO_LABEL), "NaN", "<NA>"})

# So many lines and bytes show what the data look like, or may stand above or below them.
_LINES_SAMPLED = 100
_BYTES_SAMPLED = 2**15
_MOST_TITLES = 1000

# Shorter runs than these arise by accident in a table of counts, so they are no sign of labels.
_MIN_INDEX_LENGTH = 5
_MIN_IDS_IN_HEADER = 3

# Columns of these kinds are read as text, since 1.1 and 1.10 are different labels.
_NAMES = Kind.SUBJECT, Kind.ID, Kind.TRIAL, Kind.UNIT, Kind.CHANNEL, Kind.POPULATION
_NAME_OPTIONS = "subject_column", "trial_column", "unit_column"


def table_text(source: Source) -> Text:
    """Return the text of a file, or of a sheet of a workbook."""
    if source.format != "Excel":
        return read_text(source)
    pandas = require("pandas", "io")
    require("openpyxl", "io")
    with source.parsing("a workbook"), warnings.catch_warnings(action="ignore"):
        stream = io.BytesIO(source.path.read_bytes())
        book = pandas.ExcelFile(stream, "openpyxl", engine_kwargs={"read_only": False})
        sheets = book.parse(None, header=None, dtype=object, keep_default_na=False)
        for name, sheet in sheets.items():  # Cells that are merged down a column share a label.
            for cells in book.book[name].merged_cells.ranges:
                column, first, _, last = cells.bounds
                if first < len(sheet) and column <= sheet.shape[1]:
                    sheet.iloc[first:last, column - 1] = sheet.iat[first - 1, column - 1]
    sheets = {name: sheet for name, sheet in sheets.items() if sheet.size}
    wanted = source.option("variable") or (next(iter(sheets)) if len(sheets) == 1 else None)
    if wanted not in sheets:
        raise source.error(f"set variable= to one of its sheets with data: {', '.join(sheets)}.")
    source.leave_out([f"sheet {x}" for x in sheets if x != wanted], "variable= names another")
    return Text(sheets[wanted].to_csv(header=False, index=False, lineterminator="\n").encode(), ",")


def read_table(source: Source, text: Text | None = None) -> DataFrame:
    """Return the table of a file, without the columns that the option ``ignore`` names.

    With no header, the columns are numbered. ``source.locate`` then gives the line of a row.
    """
    if source.format == "Parquet":
        require("pyarrow", "io")
        with source.parsing("a Parquet file"):
            frame = require("pandas", "io").read_parquet(source.path)
            frame = frame.reset_index([name for name in frame.index.names if name is not None])
    else:
        frame = _parse(source, text or table_text(source))
    names = list(map(str, frame.columns))
    for name in names:
        source.holds(name)
    if source.is_set("ignore"):
        frame = frame.loc[:, [not source.is_ignored(name) for name in names]]
    if (
        len(names) == 1 == frame.shape[1]
        and is_text(frame.iloc[:, 0])
        and not source.is_set("states")
    ):
        raise source.error("it has one column, of text. If the separator is wrong, set delimiter=.")
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise source.error(f"two columns are named {twice!r}. Rename one.")
    return frame


def _parse(source: Source, text: Text) -> DataFrame:
    text = _without_notes(source, text)
    sample = list(
        filter(any, map(text.cells, middle_lines(text.content, _LINES_SAMPLED, _BYTES_SAMPLED)))
    )
    sample = [cells for cells in sample if not cells[0].startswith(_COMMENT_MARKS)] or sample
    if not sample:
        raise source.error("it holds no data.")
    names, n_above = _find_header(source, islice(text.rows(), _MOST_TITLES), sample)
    if names and text.separator == "\t" and _is_lined_up(names, sample):
        return _parse(source, Text(re.sub(b"\t+", b"\t", text.content), "\t"))
    width = max(len(names or []), *map(len, sample))
    body = _body(source, text, width, min(map(len, sample[:-1]), default=0))
    source.locate = lambda row: f"line {_line_of(body, n_above, row)}"

    columns = [name or f"Unnamed: {k}" for k, name in enumerate([*(names or []), *[""] * width])]
    frame = _read_cells(source, body, n_above, columns[:width], sample)
    if len(frame) and _TOTAL.fullmatch(tidy(str(frame.iat[-1, 0]))):
        source.guesses.append(f"The total on {source.locate(len(frame) - 1)} was left out.")
        frame = frame.iloc[:-1]
    is_only_header = names is None and len(frame) == 1 and not any(map(is_value, sample[0]))
    if not len(frame) or is_only_header:
        raise source.error(
            "it holds no rows of numbers. If the separator is wrong, set delimiter=."
        )
    if names is None and len(frame) > 1 and _starts_with_unit_ids(source, frame):
        source.options["header"] = True
        frame = _parse(source, text)
        source.options["header"] = None
        return frame
    # Without a header, an empty column between others is a unit that was never observed.
    unnamed = [k for k in range(width) if kind_of(columns[k]) is Kind.NAMELESS]
    padding = [k for k in (unnamed if names else {0, width - 1}) if frame.iloc[:, k].isna().all()]
    frame = frame if names else frame.set_axis(range(width), axis=1)
    return frame.iloc[:, np.delete(np.arange(width), padding)] if padding else frame


def _body(source: Source, text: Text, width: int, fewest_cells: int) -> Text:
    """Blank the comments, and drop the empty rows that spreadsheets leave at the end."""
    content = text.content
    last_line = content[content.rfind(b"\n") + 1 :]
    if last_line.strip() and len(text.cells(last_line)) < fewest_cells:
        line_number = content.count(b"\n") + 1
        raise source.error(f"line {line_number} ends in mid-row. Is the file truncated?")
    if any(mark[0].encode() in content for mark in _COMMENT_MARKS):
        content = _COMMENT.sub(lambda line: line[0] * _is_row(text.cells(line[0]), width), content)
    if content.endswith((text.separator.encode(), f"{text.separator}\n".encode(), b"\n\n")):
        content = content.rstrip(f"\n {text.separator}".encode())
    return Text(content, text.separator)


def _read_cells(
    source: Source, body: Text, n_above: int, names: list[str], sample: list[list[str]]
) -> DataFrame:
    decimal = source.option("decimal")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    cells = [cell for row in sample for cell in row if "," in cell or "." in cell]
    has_commas = any(map(_DECIMAL_COMMA.fullmatch, cells)) and all("," in cell for cell in cells)

    def read(as_text: list[int]) -> DataFrame:
        stream = io.BytesIO(body.content)
        stream.seek(sum(map(len, islice(body.lines(), n_above))))
        try:
            with warnings.catch_warnings(action="ignore"):
                return require("pandas", "io").read_csv(
                    stream,
                    sep=r"\s+" if body.separator == " " else body.separator,
                    names=range(len(names)),
                    dtype=dict.fromkeys(as_text, object),
                    decimal=decimal or ("," if has_commas else "."),
                    na_values={k: [""] if k in as_text else _GAPS for k in range(len(names))},
                    keep_default_na=False,
                    skipinitialspace=b" " in body.content,  # It slows pandas by a third.
                )
        except ValueError as error:  # pandas counts the lines from where it started.
            cause = re.sub(r"line (\d+)", lambda x: f"line {int(x[1]) + n_above}", str(error))
            problem = f"its lines do not make a table ({cause.strip()})."
            raise source.error(f"{problem} If the separator is wrong, set delimiter=.") from None

    stated = [name for key in _NAME_OPTIONS for name in as_list(source.options.get(key))]
    labels = [k for k, x in enumerate(names) if kind_of(x) in _NAMES or {x, str(k)} & set(stated)]
    # Plain whole numbers lose nothing as numbers, and are read faster so.
    as_text = [
        k for k in labels if not all(_WHOLE.fullmatch("".join(x[k : k + 1])) for x in sample)
    ]
    frame = read(as_text)
    if any(frame[k].dtype.kind != "i" for k in labels if k not in as_text):
        frame = read(as_text := labels)
    if not isinstance(frame.index, require("pandas", "io").RangeIndex):
        raise source.error(f"{source.locate(0)} has more cells than the table's {len(names)}.")
    for k in as_text:
        frame[k] = _as_names(frame[k])
    return frame.set_axis(names, axis=1)


def _as_names(cells: Series) -> Series:
    """Return labels as whole numbers, unless one is none or two, like 1 and 01, would merge."""
    codes, words = distinct_words(cells)
    is_gap = words.str.lower().isin(NO_LABEL).to_numpy()
    pandas = require("pandas", "io")
    if words[~is_gap].str.fullmatch(r"-?\d{1,18}([.,]0*)?|-?\d\.\d+e\+0\d").all():
        values = [
            float(x) if "e" in x else int(re.split("[.,]", x)[0]) for x in words.mask(is_gap, "0")
        ]
        if len(set(np.array(values)[~is_gap])) == (~is_gap).sum() and not any(
            x % 1 for x in values
        ):
            numbers = pandas.Series(np.array(values, np.int64)[codes])
            return numbers.astype("Int64").mask(is_gap[codes]) if is_gap.any() else numbers
    return pandas.Series(pandas.Categorical.from_codes(codes, words))


def _line_of(body: Text, n_above: int, row: int) -> int:
    below = islice(enumerate(body.lines(), 1), n_above, None)
    return next(islice((number for number, line in below if line.strip(b" \n")), row, None), 0)


def _is_row(cells: list[str], width: int) -> bool:
    """Tell a row that starts with a label such as "#1" from a comment."""
    return len(cells) == width > 1 and cells[0] not in ("#", "%") and " " not in cells[0][:2]


def _is_lined_up(names: list[str], sample: list[list[str]]) -> bool:
    """Test for rows that have more tabs than the header, only to line up their cells."""
    n_names = sum(map(bool, names))
    is_full = all(sum(map(bool, cells)) == n_names for cells in sample)
    return is_full and any(any(cells[len(names) :]) for cells in sample)


def _without_notes(source: Source, text: Text) -> Text:
    """Drop a block near the end that follows the data after a blank line and a title."""
    tail = text.content[-_BYTES_SAMPLED:].splitlines(keepends=True)[-_LINES_SAMPLED:]
    is_whole = sum(map(len, tail)) == len(text.content)
    # The earliest note comes after a header, a row of data and the blank line.
    for k in range(max(len(tail) // 2 * is_whole, 3), len(tail)):
        if tail[k - 1].strip(f" \n{text.separator}".encode()) or _COMMENT.match(tail[k]):
            continue
        words = [cell for cell in text.cells(tail[k]) if cell]
        before = next(filter(any, map(text.cells, reversed(tail[:k]))), [])
        is_title = len(words) == 1 or (0 < len(words) < len(before) and ": " in words[0])
        if is_title and len(before) > 1 and not is_value(words[0]) and any(map(is_value, before)):
            source.guesses.append(f"From {words[0]!r} on is a note, which was left out.")
            return Text(text.content[: -sum(map(len, tail[k:]))], text.separator)
    return text


def _find_header(
    source: Source, rows: Iterable[list[str]], sample: list[list[str]]
) -> tuple[list[str] | None, int]:
    """Return the names in the best header above the data, and the line at which those start."""
    width, _ = Counter(map(len, reversed(sample))).most_common(1)[0]
    columns = list(zip(*(cells for cells in sample if len(cells) == width), strict=True))
    filled = [[cell for cell in column if cell] for column in columns]
    has_values = [2 * sum(map(is_value, column[:20])) > len(column[:20]) for column in filled]

    def is_data(cells: list[str]) -> bool:
        judged = [k for k in range(min(width, len(cells))) if cells[k]]
        if len(cells) >= width and any(has_values):
            judged = [k for k in judged if has_values[k]]
        # The majority decides, since a name such as "NA" or "T" looks like a value, and one bad
        # cell like a name. No name is a number with a fraction.
        n_alike = sum(
            (has_values[k] and is_value(cells[k])) or cells[k] in columns[k] for k in judged
        )
        has_fraction = any(_FRACTION.fullmatch(cells[k]) for k in judged)
        is_comment = cells[0].startswith(_COMMENT_MARKS) and not _is_row(cells, width)
        if len(cells) < width:
            return n_alike == len(judged) > 0 and not is_comment
        return 2 * n_alike + has_fraction > len(judged) and not is_comment

    above: list[list[str]] = []
    for cells in rows:
        if any(cells) and is_data(cells):
            break
        above.append(cells)
    has_header = source.option("header")
    has_row_names = bool(filled[-1])
    headers = (_as_header(cells, width, has_row_names) for cells in above)
    candidates = {k: names for k, names in enumerate(headers) if names}
    if has_header and not candidates:
        return cells, len(above) + 1
    if not candidates:
        return None, len(above)

    def rank(k: int) -> tuple[bool, int, int]:
        # A damaged row of data still shares cells with the rows below it.
        is_new = not any(a and a in b for a, b in zip(candidates[k], columns, strict=False))
        return is_new, len(set(candidates[k][:width])), k

    line = max(candidates, key=rank)
    names = candidates[line]
    if any(map(any, above[:line])):
        source.facts.append(f"{sum(map(any, above[:line]))} line(s) above the table were skipped.")
    if has_header is False:
        return None, line + (any(has_values))
    if line + 1 < len(above) and _gives_units_of_measure(units := above[line + 1]):
        units = [unit.strip("()[]") for unit in (*units, *[""] * len(names))]
        suffixes = [f" ({unit})" if unit in ("ms", "us", "µs") else "" for unit in units]
        return [name + suffix for name, suffix in zip(names, suffixes, strict=False)], line + 2
    return names, line + 1


def _gives_units_of_measure(cells: list[str]) -> bool:
    return any(cells) and all(map(_UNIT_OF_MEASURE.fullmatch, cells))


def _as_header(cells: list[str], width: int, may_lack_corner: bool) -> list[str] | None:
    """Return the names that a row would give as a header, if it names most columns."""
    names = list(cells)
    if names and names[0].startswith(_COMMENT_MARKS) and not _is_row(names, width):
        names = [name for name in (names[0].lstrip("#%` "), *names[1:]) if name]
        return names if len(names) == width else None
    if may_lack_corner and 1 < len(names) == width - 1:
        names.insert(0, "")  # R leaves out the name of its row labels.
    is_named = 2 * sum(map(bool, names)) > width - (not any(names[:1]))
    is_whole = len(names) >= width - (not may_lack_corner) and not _gives_units_of_measure(cells)
    return names if is_named and is_whole else None


def _starts_with_unit_ids(source: Source, frame: DataFrame) -> bool:
    """Test whether a first row of whole numbers is a header, as pandas writes by default."""
    has_corner = frame.iloc[:1, 0].isna().all() or frame.dtypes.iloc[0].kind not in "iuf"
    numbers = frame.iloc[:, int(has_corner) :]
    if source.is_set("header") or not all(dtype.kind in "iuf" for dtype in numbers.dtypes):
        return False
    ids = numbers.iloc[0].to_numpy(float)
    if not len(ids) or len(set(ids)) < len(ids) or (ids % 1 != 0).any() or ids.min() < 0:
        return False
    are_consecutive = bool((np.diff(ids) == 1).all())
    if has_corner and are_consecutive and frame.iloc[:, 0].nunique(False) == len(frame):
        return len(frame) >= _MIN_INDEX_LENGTH  # This is how pandas writes an index.
    largest = np.fmax(numbers.iloc[1:].max(axis=None), 1)
    has_several_ids = len(ids) >= _MIN_IDS_IN_HEADER
    if ids.max() > largest and (largest <= 1 or has_several_ids):
        source.guesses.append("The first row was taken for the units' numbers; header= settles it.")
        return True
    if are_consecutive and has_several_ids and ids[0] <= 1:
        raise source.error("the first row could be counts or the units' numbers: set header=.")
    return False
