"""From the bytes of a text file to rows of cells: compression, encoding and separator."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from kiest.io.source import Source

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "xz"}
_OPENERS: dict[str | None, Any] = {None: open, "gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_SAMPLE = 200
_COMMA_NUMBER = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")

Row = tuple[int, list[str]]


class Head(NamedTuple):
    """The first rows of a text file, and how they were written."""

    rows: list[Row]
    separator: str
    encoding: str
    compression: str | None


def read_rows(source: Source) -> list[Row]:
    """Return the line number and cells of each line."""
    return read_head(source, -1).rows


def read_head(source: Source, n_bytes: int = 2**16) -> Head:
    """Read the whole lines among the first bytes, or for -1 all of them."""
    with source.path.open("rb") as stream:
        magic = stream.read(6)
    compression = next(
        (name for mark, name in _COMPRESSIONS.items() if magic.startswith(mark)), None
    )
    with source.parsing("a compressed file"), _OPENERS[compression](source.path, "rb") as stream:
        raw = stream.read(n_bytes)
    text, encoding = _decode(source, raw, source.option("encoding"), n_bytes < 0)
    lines = io.StringIO(text.lstrip("\ufeff").rstrip("\x1a"), newline=None).readlines()
    delimiter = source.option("delimiter")
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        delimiter, lines[0] = delimiter or declared[1], "\n"
    with source.parsing("a text table"):
        separator = delimiter or _separator(lines)
        rows = list(_split(lines if n_bytes < 0 else lines[:-1], separator))
    source.facts.append(f"Cells are separated by {_SEPARATORS.get(separator, repr(separator))}.")
    return Head(rows, separator, encoding, compression)


def _decode(source: Source, raw: bytes, encoding: str | None, is_whole: bool) -> tuple[str, str]:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    even, odd = raw[:1000:2].count(0), raw[1:1000:2].count(0)
    if encoding is None and max(even, odd) > len(raw[:1000]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(raw, is_whole)
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise source.error(
                f"it cannot be read as {encoding} ({error}). Set encoding=."
            ) from None
        text, encoding = raw.decode("cp1252", errors="replace"), "cp1252"
        source.guesses.append(
            "It is not UTF-8, and was read as Windows-1252; encoding= settles it."
        )
    if "\0" in text:
        raise source.error("it is neither text nor a format that kiest knows. Export it as CSV.")
    return text, encoding or "utf-8"


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader)


def _separator(lines: list[str]) -> str:
    """Return the first separator that cuts most lines into the same number of cells."""
    filled = [line for line in lines[: 5 * _SAMPLE] if line.strip() and not line.startswith("#")]
    sample = filled[len(filled) // 2 :][:_SAMPLE]  # Titles stand at the top.
    fitting = []
    for separator in _SEPARATORS:
        widths = Counter(len(cells) for _, cells in _split(sample, separator))
        if sum(count for width, count in widths.items() if width > 1) * 2 > widths.total():
            fitting.append(separator)
    if fitting[:1] == [","] and " " in fitting:
        with_commas = [word for line in sample for word in line.split() if "," in word]
        if all(map(_COMMA_NUMBER.fullmatch, with_commas)):
            return " "
    return fitting[0] if fitting else "\t"
