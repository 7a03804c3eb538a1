"""A rectangle of text cells, and reading its columns as words or as numbers."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kiest.io.record import as_list
from kiest.io.roles import Role
from kiest.io.source import Source
from kiest.io.tables.cells import is_value, marks_of, parse_cell, tidy
from kiest.runtime.extras import require
from kiest.runtime.types import Array

N_COLUMNS_SHOWN = 12  # The most columns that a message lists.
# About so many rows are looked at to judge a table or a column. More would be surer, and slower.
N_ROWS_SAMPLED = 100
_COLUMNS_REMEMBERED = 16  # Each column is looked at several times, and the codes of all are large.
_NO_REMARKS = "", "-", "none", "na", "n/a"  # These may stand among remarks, and are no values.


@dataclass(frozen=True)
class Table:
    """The data of a table, without its titles and comments.

    Attributes
    ----------
    source
        The file that it came from.
    names
        The header, with "" for a column that it does not name, or None if there is no header.
    cells
        The text of each cell, of shape (n_rows, n_columns).
    line_numbers
        The line of the file that each row came from, for messages.
    decimal
        The decimal mark that the user gave, or None to detect it for each column.
    left_out
        The columns that no reader is to use.
    """

    source: Source
    names: list[str] | None
    cells: Array
    line_numbers: Array | range
    decimal: str | None
    left_out: frozenset[int] = frozenset()

    @property
    def n_rows(self) -> int:
        return len(self.cells)

    @property
    def n_columns(self) -> int:
        return int(self.cells.shape[1])

    def name(self, column: int) -> str:
        """Return a column's name, or "" if it has none."""
        return self.names[column] if self.names else ""

    def label(self, column: int) -> str:
        """Return what the options and the account of roles call a column."""
        return self.name(column) or str(column)

    def listed(self) -> Self:
        """Tell the source of each column, and return the table without those to be ignored."""
        labels = list(map(self.label, range(self.n_columns)))
        for label in labels:
            self.source.holds(label)
        return self.without(k for k, label in enumerate(labels) if self.source.is_ignored(label))

    def without(self, columns: Iterable[int]) -> Self:
        """Return the table with some columns left out. They keep their numbers, but lose names."""
        left_out = self.left_out | set(columns)
        names = self.names and ["" if k in left_out else n for k, n in enumerate(self.names)]
        return replace(self, names=names, left_out=left_out)

    def head(self) -> Self:
        """Return the table of the first rows."""
        rows = slice(N_ROWS_SAMPLED)
        return replace(self, cells=self.cells[rows], line_numbers=self.line_numbers[rows])

    def kept_columns(self) -> list[int]:
        return [column for column in range(self.n_columns) if column not in self.left_out]

    def leave_out(self, column: int, reason: str, is_guess: bool = False) -> None:
        """Note why a column is not used. A guess is also worth a warning."""
        self.source.assign(self.label(column), Role.LEFT_OUT, reason)
        if is_guess:
            self.source.guesses.append(f"Column {self.describe(column)} was left out: {reason}.")

    def describe(self, column: int) -> str:
        """Return what a message calls a column: its name in quotes, or else its number."""
        return repr(self.name(column)) if self.name(column) else str(column)

    def find(self, column: str | int) -> int:
        """Return the index of a column that is given by name, or by number from 0."""
        if self.names and column in self.names:
            return self.names.index(str(column))
        if str(column).isdecimal() and int(column) < self.n_columns:
            return int(column)
        known = ", ".join(map(self.describe, range(min(self.n_columns, N_COLUMNS_SHOWN))))
        raise self.source.error(f"it has no column {column!r}; its columns are {known}.")

    def find_all(self, wanted: str | int) -> list[int]:
        """Return the columns in a list such as "day,beep". One name may have a comma itself."""
        names = [wanted] if wanted in (self.names or []) else as_list(wanted)
        return [self.find(name) for name in names]

    @cached_property
    def _factorized(self) -> dict[int, tuple[Array, list[str]]]:
        return {}

    def factorize(self, column: int) -> tuple[Array, list[str]]:
        """Return codes and words such that row ``r`` of a column holds ``words[codes[r]]``."""
        if column not in self._factorized:
            if len(self._factorized) >= _COLUMNS_REMEMBERED:
                self._factorized.clear()
            self._factorized[column] = self._factorize(column)
        return self._factorized[column]

    def _factorize(self, column: int) -> tuple[Array, list[str]]:
        codes, distinct = require("pandas", "io").factorize(self.cells[:, column])
        return codes, [tidy(cell) for cell in distinct]

    def words(self, column: int) -> list[str]:
        """Return the distinct cells of a column, each of them tidied."""
        _, words = self.factorize(column)
        return words

    def texts(self, column: int) -> Array:
        """Return the tidied cell of each row in a column."""
        codes, words = self.factorize(column)
        texts: Array = np.array(words, object)[codes]
        return texts

    def is_text(self, column: int) -> bool:
        """Test whether most of a column's cells are text."""
        stride = max(1, self.n_rows // N_ROWS_SAMPLED)
        sample = self.cells[::stride, column]
        is_mostly_text = 2 * sum(map(is_value, sample)) < len(sample)
        return is_mostly_text and not marks_of(self.words(column))

    def holds_only_text(self, column: int) -> bool:
        """Test for a column such as one of remarks, which has words and blanks but no value."""
        words = self.words(column)
        has_values = any(is_value(word) for word in words if word.lower() not in _NO_REMARKS)
        return not (has_values or marks_of(words) or all(map(is_value, words)))

    def has_crosses(self, column: int) -> bool:
        return (marks_of(self.words(column)) or {}).get("") == 0

    def is_blank(self, column: int) -> bool:
        return not any(map(tidy, self.cells[:, column]))

    def filled_columns(self) -> list[int]:
        """Return the columns that are not blank."""
        return [column for column in self.kept_columns() if not self.is_blank(column)]

    def numbers(self, column: int) -> Array:
        """Return a column's values, with NaN in its gaps."""
        codes, words = self.factorize(column)
        marks = marks_of(words)
        if marks:
            return np.array([marks[word] for word in words])[codes]
        readings = [
            [parse_cell(word, decimal) for word in words] for decimal in self._decimal_marks(words)
        ]
        valid_readings = [values for values in readings if None not in values]
        if not valid_readings:
            closest = min(readings, key=lambda values: values.count(None))
            raise self._cell_error(column, codes, closest.index(None), "which is not a number.")
        if len(valid_readings) > 1:
            # "1.234" is taken as written, but "1,234" could be either.
            for code, word in enumerate(words):
                if "," in word:
                    raise self._cell_error(
                        column, codes, code, "whose comma is ambiguous: set decimal=."
                    )
        numbers: Array = np.array(valid_readings[0])[codes]
        return numbers

    def _decimal_marks(self, words: list[str]) -> list[str]:
        """Return the decimal marks that a column could be written with, the preferred one first."""
        if self.decimal:
            return [self.decimal]
        if any("," in word or "." in word for word in words):
            return [".", ","]
        return ["."]

    def _cell_error(self, column: int, codes: Array, code: int, problem: str) -> ValueError:
        """Return an error about the first cell of a column that has this code."""
        row = int((codes == code).argmax())
        location = f"line {self.line_numbers[row]}, column {self.describe(column)}"
        return self.source.error(f"{location} holds {self.cells[row, column]!r}, {problem}")


def most_repeated(names: Sequence[Hashable]) -> Hashable:
    """Return the name that occurs most often, for a message about duplicates."""
    return max(names, key=names.count)
