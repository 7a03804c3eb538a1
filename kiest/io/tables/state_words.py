"""Tables whose cells are words for states, such as yea, nay and absent.

Each such word is written as a number before the table is read, and turned back afterwards. So the
search for the header, the labels and the layout is the same as for a table of numbers.
"""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from kiest.data.rasters.containers import RasterAdapter
from kiest.data.rasters.row_labels import COUNTER, STEP, SUBJECT, TRIAL, normalised_name
from kiest.data.readers.states import MOST_STATES
from kiest.io.record import as_list
from kiest.io.source import Source
from kiest.io.tables.cells import MISSING_LABELS, parse_cell, tidy
from kiest.io.tables.delimited import Row
from kiest.io.tables.long_tables import is_name_of_units
from kiest.io.tables.parsing import (
    commonest_width,
    content_rows,
    gives_units_of_measure,
    names_most_columns,
)
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame

# The words are numbered from here. No state that is a number is so large, and no date so small.
_FIRST_CODE = 7_000_000
_LABEL_OPTIONS = "index_column", "time_column", "trial_column", "subject_column", "unit_column"


class StateWords:
    """The words that have been found in a file, in the order of their codes."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.codes: dict[str, int] = {}

    def coded_rows(self, rows: list[Row]) -> list[Row]:
        """Return the rows of a text file, with a number for each word of a state."""
        content = content_rows(rows)
        width = commonest_width([cells for _, cells in content]) if content else 0
        full_rows = _below_titles([(line, cells) for line, cells in content if len(cells) == width])
        if len(full_rows) < 2:
            return rows
        if len(full_rows) > 2 and _is_row_of_units(full_rows[1][1], full_rows[2:]):
            del full_rows[1]
        header = full_rows[0][1]
        by_column = [Counter(tidy(cells[k]) for _, cells in full_rows[1:]) for k in range(width)]
        columns = [k for k in range(width) if self._holds_states(k, tidy(header[k]), by_column[k])]
        # A first row whose words recur below it is no header.
        n_recurring = sum(tidy(header[k]) in by_column[k] for k in columns)
        has_header = self.source.options.get("header")
        if has_header is None:
            has_header = 2 * n_recurring <= len(columns)
        coded = {}
        for line, cells in full_rows[bool(has_header) :]:
            coded[line] = list(cells)
            for k in columns:
                coded[line][k] = self._code(cells[k])
        return [(line, coded.get(line, cells)) for line, cells in rows]

    def coded_frame(self, frame: "DataFrame") -> "DataFrame":
        """Do the same for the frame of a Parquet file."""
        frame = frame.copy()
        for k, name in enumerate(frame.columns):
            words = frame[name].astype(object).where(frame[name].notna(), "").astype(str)
            is_text = frame[name].dtype.kind not in "biufmM"
            if is_text and self._holds_states(k, str(name), Counter(map(tidy, words))):
                frame[name] = [float(self._code(word) or "nan") for word in words]
        return frame

    def decoded(self, raster: RasterAdapter) -> object:
        """Return a raster with the words in place of their numbers."""
        numbers = raster.read(slice(None))
        is_word = (numbers >= _FIRST_CODE) & (numbers < _FIRST_CODE + len(self.codes))
        if not is_word.any():
            return raster.held
        states: Array = numbers.astype(object)
        states[is_word] = np.array(list(self.codes), object)[
            numbers[is_word].astype(int) - _FIRST_CODE
        ]
        return raster.like(states)

    def _holds_states(self, column: int, name: str, counts: Counter[str]) -> bool:
        """Test for a few words that recur, in a column that is not named like a label."""
        words = {word for word in counts if word.lower() not in MISSING_LABELS}
        has_text = any(map(_is_word, words))
        if not has_text or len(words) > min(MOST_STATES, counts.total() / 2):
            return False
        options = self.source.options
        stated = [each for key in _LABEL_OPTIONS for each in as_list(options.get(key) or [])]
        plain_name = normalised_name(name)
        is_label = any(pattern.fullmatch(plain_name) for pattern in (TRIAL, SUBJECT, STEP, COUNTER))
        # "item" names the units of a long table, but "item 3" is a unit.
        names_units = is_name_of_units(plain_name) and not plain_name[-1].isdigit()
        is_chosen = name in as_list(options.get("units") or [])
        return is_chosen or not (
            is_label or names_units or {name, str(column)} & set(map(str, stated))
        )

    def _code(self, cell: str) -> str:
        """Return the number that stands for a cell. A number stays as it is, and a gap is blank."""
        word = tidy(cell)
        if word.lower() in MISSING_LABELS:
            return ""
        if not _is_word(word):
            return word
        return str(self.codes.setdefault(word, _FIRST_CODE + len(self.codes)))


def _below_titles(rows: list[Row]) -> list[Row]:
    """Drop the first rows, as long as they are mostly empty and have words that never recur."""
    for start, (_, cells) in enumerate(rows):
        is_mostly_filled = names_most_columns([tidy(cell) for cell in cells], len(cells))
        if is_mostly_filled or _recurs(cells, rows[start + 1 :]):
            return rows[start:]
    return rows


def _is_row_of_units(cells: list[str], later_rows: list[Row]) -> bool:
    """Test for units of measure below the header. A dash may be one of those, or a state."""
    return gives_units_of_measure(cells) and not _recurs(cells, later_rows)


def _recurs(cells: list[str], later_rows: list[Row]) -> bool:
    words = {tidy(cell) for cell in cells} - {""}
    return not words.isdisjoint(tidy(cell) for _, row in later_rows for cell in row)


def _is_word(cell: str) -> bool:
    """Test for anything but a number in digits. "yes" and "none" are words here."""
    is_number = parse_cell(cell, ".") is not None or parse_cell(cell, ",") is not None
    return not (is_number and any(map(str.isdigit, cell)))
