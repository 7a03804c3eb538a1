"""The ways in which a cell spells a number, a truth value or a gap."""

import math
import re
import unicodedata

_GAPS = {
    "",
    "na",
    "n/a",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "null",
    "none",
    "missing",
    "-",
    "--",
    "?",
    ".",
}
_TRUE = {"true", "t", "yes", "wahr", "vrai", "verdadero", "vero"}
_FALSE = {"false", "f", "no", "falsch", "faux", "falso"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))


def tidy(cell: str) -> str:
    """Drop padding and invisible marks."""
    return (
        cell if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
    ).strip()


def parse(cell: str, decimal: str) -> float | None:
    """Return a cell's value, NaN for a gap, or None for text."""
    word = tidy(cell).lower()
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word).replace("\u2212", "-").replace("\u2019", "'")
    if word in _GAPS:
        return math.nan
    if word in _TRUE or word in _FALSE:
        return float(word in _TRUE)
    if _GROUPED[decimal].fullmatch(word):
        word = re.sub(rf"[^-+\d{decimal}]", "", word)
    elif decimal == "," and "." in word:
        return None
    word = word.replace(decimal, ".")
    return float(word) if _NUMBER.fullmatch(word) else None


def is_value(cell: str) -> bool:
    """Test for a number, a truth value or a gap, with either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None
