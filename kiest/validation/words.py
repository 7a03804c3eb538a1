"""Cells that are text: words for gaps and for yes and no, and numbers in local spelling."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kiest.runtime.extras import require
from kiest.runtime.types import Array

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# Says where a row of a table is, as "row 7" in memory and as "line 9" in a file.
Locate = Callable[[int], str]

# Among labels or states only these are gaps, since a word such as "none" may be a name.
NO_LABEL = "", "na", "nan", "n/a", "#n/a", "<na>", "null"
_NO_VALUE = *NO_LABEL, "#na", "none", "missing", "-", "--", "?", "."

# Spreadsheets export truth values in the user's language.
_YES = "true", "yes", "yea", "wahr", "vrai", "verdadero", "vero", "y", "t"
_NO = "false", "no", "nay", "falsch", "faux", "falso", "n", "f"
_TRUTH = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_CROSSES = "x", "\N{MULTIPLICATION SIGN}", "\N{CHECK MARK}", "\N{HEAVY CHECK MARK}"
_LIKE_A_NUMBER = re.compile(
    r"[-+\N{MINUS SIGN}]?[.,]?\d[\d.,\s']*([eE][-+]?\d+)?|-?inf"  # A number,
    r"|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b.*|\d{4}-\d\d-\d\dT.*|\d+:\d\d.*"  # a date or a time.
)

_SHARE_OF_A_SLIP = 0.1  # Spellings that are nearer in number may be meant, as "Aa" and "AA" are.

# Zero-width spaces, direction marks and byte order marks go, and a no-break space is a space.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff")) | {0xA0: " "}


def in_memory(row: int) -> str:
    return f"row {row}"


def tidy(cell: str) -> str:
    """Drop padding and invisible marks."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
    return cell.strip()


def is_value(cell: str) -> bool:
    """Test whether a tidy cell is written like a number, a date, a yes or a no, or a gap."""
    is_word = cell.lower() in _NO_VALUE or (len(cell) > 1 and cell.lower() in _TRUTH)
    return is_word or bool(_LIKE_A_NUMBER.fullmatch(cell))


def distinct_words(cells: Series | Array) -> tuple[Array, Series]:
    """Return codes and tidy words, such that row r holds ``words[codes[r]]``. A gap is ""."""
    pandas = require("pandas", "io")
    codes, distinct = pandas.factorize(cells)
    tidied = np.array([*(tidy(str(cell)) for cell in distinct), ""], object)
    # The code -1 of a gap takes the last word, which is left out if there is no gap.
    merged, words = pandas.factorize(tidied if (codes < 0).any() else tidied[:-1])
    return merged[codes], pandas.Series(words, dtype=object)


def look_alikes(names: Iterable[object]) -> tuple[str, str] | None:
    """Return two names that differ only in their case, their width or a full stop."""
    first_spellings: dict[str, str] = {}
    for name in map(str, names):
        key = unicodedata.normalize("NFKC", name).casefold().strip(" .")
        if first_spellings.setdefault(key, name) != name:
            return first_spellings[key], name
    return None


def refuse_stray_spelling(alike: tuple[str, str], counts: Mapping[str, float], what: str) -> None:
    """Refuse two names that look alike, if one is so rare that it is probably a slip."""
    rare, common = sorted(alike, key=counts.__getitem__)
    if counts[rare] < _SHARE_OF_A_SLIP * counts[common]:
        raise ValueError(
            f"The {what} {rare!r} is rare, and looks like {common!r}. If they are the same, spell "
            "them alike. If not, rename one."
        )


class Reading(NamedTuple):
    """Some words as values, with NaN for those that are gaps or are no values."""

    values: Array
    is_bad: Array


def read_words(words: Series, decimal: str | None = None) -> Reading:
    """Read numbers, truth values and gaps. By default, the decimal mark is whichever reads more."""
    if decimal is None:
        marks = ".," if words.str.contains(",", regex=False).any() else "."
        return min((read_words(words, mark) for mark in marks), key=lambda it: it.is_bad.sum())
    words = words.str.lower().str.replace("\N{MINUS SIGN}", "-")
    thousands = r"[.\s']" if decimal == "," else r"[,\s']"
    is_grouped = words.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({thousands}\d{{3}})+([{decimal}]\d*)?")
    digits = words.mask(is_grouped, words[is_grouped].str.replace(thousands, "", regex=True))
    if decimal == ",":
        digits = digits.str.translate(str.maketrans(",.", ".,"))
    numbers = require("pandas", "io").to_numeric(digits, errors="coerce").to_numpy(float)
    values = np.where(np.isnan(numbers), words.map(_TRUTH).to_numpy(float), numbers)
    return Reading(values, np.isnan(values) & ~words.isin(_NO_VALUE).to_numpy())


def _are_crosses(words: Series) -> bool:
    filled = words[~words.str.lower().isin(_NO_VALUE)]
    return bool(len(filled) and filled.str.lower().isin(_CROSSES).all())


def is_text(cells: Series) -> bool:
    """Test for a column of names or remarks: one in which most filled cells are no values."""
    if cells.dtype.kind in "biufcmM":
        return False
    codes, words = distinct_words(cells)
    values, is_bad = read_words(words)
    if not is_bad.any() or _are_crosses(words):
        return False
    # A lone letter, such as the F beside M, is a value only in a column of nothing but values.
    is_value = ~np.isnan(values) & ~words.str.fullmatch("[A-Za-z]").to_numpy()
    return bool(is_bad[codes].sum() >= is_value[codes].sum())


def as_numbers(cells: Series, locate: Locate, decimal: str | None = None) -> Series:
    """Return a column as numbers, with NaN in its gaps, or say which cell is no value."""
    if cells.dtype.kind in "biufcmM":
        return cells
    codes, words = distinct_words(cells)
    values, is_bad = read_words(words, decimal)
    problem = "which is not a number. If it stands for a gap, make it NaN, or set na_values=. "
    problem += "For words that are states, set states=True and fit KineticPotts"
    if _are_crosses(words):
        values = np.where(words.isin(["", "-"]), 0, np.where(is_bad, 1, np.nan))
        is_bad = np.zeros_like(is_bad)
    elif decimal is None and not any(read_words(words, mark).is_bad.any() for mark in ".,"):
        # "1.234" is taken as written, but "1,234" could be either.
        is_bad = words.str.contains(",", regex=False).to_numpy()
        problem = "whose comma is ambiguous: set decimal="
    if is_bad.any():
        row = int(is_bad[codes].argmax())
        raise ValueError(
            f"{locate(row)}, column {cells.name!r} holds {words[codes[row]]!r}, {problem}."
        )
    return type(cells)(values[codes], cells.index, name=cells.name)


def with_numbers(frame: DataFrame, locate: Locate, decimal: str | None = None) -> DataFrame:
    """Return a table with each column as numbers. Beside crosses, an empty column has none."""
    written = [k for k, dtype in enumerate(frame.dtypes) if dtype.kind not in "biufcmM"]
    if not written:
        return frame
    numbers = frame.copy(deep=False)
    for k in written:
        numbers.isetitem(k, as_numbers(frame.iloc[:, k], locate, decimal).to_numpy())
    if any(_are_crosses(distinct_words(frame.iloc[:, k])[1]) for k in written):
        for k in np.flatnonzero(frame.isna().all()).tolist():
            numbers.isetitem(k, np.zeros(len(frame)))
    return numbers
