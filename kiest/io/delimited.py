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
from typing import Any

from kiest.io.source import Source

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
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


def read_rows(source: Source, encoding: str | None, delimiter: str | None) -> list[Row]:
    """Return the line number and cells of each line."""
    text = _decode(source, _decompress(source), encoding).lstrip("\ufeff").rstrip("\x1a")
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        delimiter, lines[0] = delimiter or declared[1], "\n"
    with source.parsing("a text table"):
        separator = delimiter or _separator(lines)
        rows = list(_split(lines, separator))
    source.facts.append(f"Cells are separated by {_SEPARATORS.get(separator, repr(separator))}.")
    return rows


def _decompress(source: Source) -> bytes:
    raw = source.path.read_bytes()
    for magic, module in _COMPRESSIONS.items():
        if raw.startswith(magic):
            with source.parsing("a compressed file"):
                return module.decompress(raw)
    return raw


def _decode(source: Source, raw: bytes, encoding: str | None) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise source.error("this is a workbook or an archive. Export the sheet as CSV.")
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    even, odd = raw[:1000:2].count(0), raw[1:1000:2].count(0)
    if encoding is None and max(even, odd) > len(raw[:1000]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise source.error(
                f"it cannot be read as {encoding} ({error}). Set encoding=."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        source.guesses.append(
            "It is not UTF-8, and was read as Windows-1252; encoding= settles it."
        )
    if "\0" in text:
        raise source.error("it is not text, nor a MAT, NPY, NPZ or NWB file by its name.")
    return text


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
