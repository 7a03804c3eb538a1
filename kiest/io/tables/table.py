"""A rectangle of text cells, and reading its columns as words or as numbers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from kiest.io.source import Source
from kiest.io.tables.cells import is_value, parse_cell, tidy
from kiest.runtime.extras import require
from kiest.runtime.types import Array

N_COLUMNS_SHOWN = 12  # The most columns that a message lists.
# About so many rows are looked at to judge a table or a column. More would be surer, and slower.
N_ROWS_SAMPLED = 100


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
    """

    source: Source
    names: list[str] | None
    cells: Array
    line_numbers: Array | range
    decimal: str | None

    @property
    def n_rows(self) -> int:
        return len(self.cells)

    @property
    def n_columns(self) -> int:
        return int(self.cells.shape[1])

    def name(self, column: int) -> str:
        """Return a column's name, or "" if it has none."""
        return self.names[column] if self.names else ""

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

    def factorize(self, column: int) -> tuple[Array, list[str]]:
        """Return codes and words such that row ``r`` of a column holds ``words[codes[r]]``."""
        codes, distinct = require("pandas", "io").factorize(self.cells[:, column])
        return codes, [tidy(cell) for cell in distinct]

    def words(self, column: int) -> list[str]:
        """Return the distinct cells of a column, each of them tidied."""
        _, words = self.factorize(column)
        return words

    def is_text(self, column: int) -> bool:
        """Test whether most of a column's cells are text."""
        stride = max(1, self.n_rows // N_ROWS_SAMPLED)
        sample = self.cells[::stride, column]
        return 2 * sum(map(is_value, sample)) < len(sample)

    def is_blank(self, column: int) -> bool:
        return not any(map(tidy, self.cells[:, column]))

    def filled_columns(self) -> list[int]:
        """Return the columns that are not blank."""
        return [column for column in range(self.n_columns) if not self.is_blank(column)]

    def numbers(self, column: int) -> Array:
        """Return a column's values, with NaN in its gaps."""
        codes, words = self.factorize(column)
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
