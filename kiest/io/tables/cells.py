"""The ways in which a cell spells a number, a truth value or a gap."""

import math
import re
import unicodedata
from collections.abc import Iterable

_GAP_WORDS = {"na", "n/a", "#n/a", "#na", "<na>", "nan", "null", "none", "missing"}
_GAPS = _GAP_WORDS | {"", "-", "--", "?", "."}
# Spreadsheets export truth values in the user's language.
_TRUE = {"true", "t", "yes", "wahr", "vrai", "verdadero", "vero"}
_FALSE = {"false", "f", "no", "falsch", "faux", "falso"}
# In a column of ids or other labels, only these are gaps. A word such as "none" may be a name.
MISSING_LABELS = "", "na", "nan", "n/a", "#n/a", "null"
_CROSSES = {"x", "\N{MULTIPLICATION SIGN}", "\N{CHECK MARK}", "\N{HEAVY CHECK MARK}"}
_ANSWERS = {"y": 1.0, "yes": 1.0, "yea": 1.0, "n": 0.0, "no": 0.0, "nay": 0.0}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
# For each decimal mark, a number with separators between its thousands, such as 1,234.5.
_WITH_THOUSANDS = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
# A table for str.translate that drops zero-width spaces, direction marks and byte order marks.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))


def tidy(cell: str) -> str:
    """Drop padding and invisible marks."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
    return cell.strip()


def parse_cell(cell: str, decimal: str) -> float | None:
    """Return a cell's value, NaN for a gap, or None for text. ``decimal`` is "." or ","."""
    word = tidy(cell).lower()
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word)
        word = word.replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    if word in _GAPS:
        return math.nan
    if word in _TRUE:
        return 1.0
    if word in _FALSE:
        return 0.0
    if _WITH_THOUSANDS[decimal].fullmatch(word):
        word = re.sub(rf"[^-+\d{decimal}]", "", word)
    elif decimal == "," and "." in word:
        return None
    word = word.replace(decimal, ".")
    return float(word) if _NUMBER.fullmatch(word) else None


def marks_of(words: Iterable[str]) -> dict[str, float] | None:
    """Return what each word of a column means, if they are Y and N, votes, or crosses.

    One such letter could be a name, so only a whole column shows that it is a value.
    """
    lowered = {word: tidy(word).lower() for word in words}
    filled = set(lowered.values()) - _GAPS
    if filled and filled <= _CROSSES:
        meanings = dict.fromkeys(_CROSSES, 1.0) | {"": 0.0, "-": 0.0}
    elif filled - {"yes", "no"} and filled <= set(_ANSWERS):
        meanings = _ANSWERS
    else:
        return None
    return {word: meanings.get(plain, math.nan) for word, plain in lowered.items()}


def is_value(cell: str) -> bool:
    """Test for a number, a truth value or a gap, with either decimal mark."""
    return parse_cell(cell, ".") is not None or parse_cell(cell, ",") is not None


def is_filled_value(cell: str) -> bool:
    """Test for a value in a cell that is not blank."""
    return bool(tidy(cell)) and is_value(cell)
