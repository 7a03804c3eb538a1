"""From the bytes of a text file to its text and its separator, each by one call of a library."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.memory import memory_left
from kiest.validation.words import tidy

# Among more code pages, short tables are often given the wrong one.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_DECLARED_SEPARATOR = re.compile(rb'"?sep=(.)"?[^\S\n]*(?=\n)')  # Excel reads such a first line.
_DECIMAL_COMMA_AMONG_BLANKS = re.compile(r"(?<![^ ])-?\d+,\d+(?![^ ])")  # As in "0,5 1,5".

# Two characters of text become a number of eight bytes, which is copied once, beside the text.
_MEMORY_FOR_EACH_BYTE = 12
# The separator is detected from so many lines and bytes. More would be surer, and slower.
_LINES_SNIFFED = 30
_BYTES_SNIFFED = 4000


class Text(NamedTuple):
    """A file's content in UTF-8, with line feeds. The separator " " is any run of blanks."""

    content: bytes
    separator: str

    def cells(self, line: bytes) -> list[str]:
        """Cut one line into tidy cells."""
        text = line.decode(errors="replace").rstrip("\n")
        if self.separator == " ":
            text = text.replace("\t", " ").strip()
        elif '"' not in text:
            return list(map(tidy, text.split(self.separator)))
        cells = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True), [])
        return list(map(tidy, cells)) or [""]

    def lines(self) -> Iterator[bytes]:
        return iter(io.BytesIO(self.content))

    def rows(self) -> Iterator[list[str]]:
        return map(self.cells, self.lines())


def read_text(source: Source) -> Text:
    """Return a file's text, whatever its compression and its encoding."""
    content = _unpacked(source)
    if source.is_set("encoding") or b"\0" in content or not content.isascii():
        content = _decode(source, content).lstrip("\ufeff").encode(errors="replace")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")
    declared = _DECLARED_SEPARATOR.match(content)
    if declared:
        content = content[declared.end() :]
    separator = source.option("delimiter") or (
        declared[1].decode() if declared else _sniff(content)
    )
    if len(separator) != 1:
        raise source.error(f"delimiter= takes one character; got {separator!r}.")
    source.facts.append(f"Cells are separated by {_SEPARATORS.get(separator, repr(separator))}.")
    return Text(content, separator)


def _unpacked(source: Source) -> bytes:
    most_bytes = memory_left() // _MEMORY_FOR_EACH_BYTE
    xopen = require("xopen", "io").xopen
    with source.path.open("rb") as packed, source.parsing("a compressed file"):
        content: bytes = xopen(packed, "rb", threads=0).read(most_bytes + 1)
    if len(content) > most_bytes:
        raise MemoryError(f"Save it as NPY, or in files of under {most_bytes / 1e6:,.0f} MB.")
    return content


def _decode(source: Source, raw: bytes) -> str:
    encoding = source.option("encoding")
    if encoding is None:
        detector = require("charset_normalizer", "io")
        # Tables are full of symbols, which a lower threshold takes for signs of a wrong encoding.
        match = detector.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1).best()
        if match is None or "\0" in str(match).rstrip("\0"):
            raise source.error(
                "it is neither text nor a format that kiest knows. Export it as CSV, in UTF-8."
            )
        if match.encoding == "cp1252":
            source.guesses.append("It was read as Windows-1252; encoding= settles it.")
        return str(match)
    try:
        return raw.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise source.error(f"it cannot be read as {encoding} ({error}). Set encoding=.") from None


def middle_lines(content: bytes, n_lines: int, n_bytes: int) -> list[bytes]:
    """Return filled lines from the middle of a text on, which is past any titles."""
    tail = content[-_BYTES_SNIFFED:]
    end = len(content) - len(tail) + len(tail.rstrip(b"\n \t,;"))
    start = content.find(b"\n", end // 2, end) + 1 or content.rfind(b"\n", 0, end // 2) + 1
    stop = content.find(b"\n", start + n_bytes)
    lines = content[start : None if stop < 0 else stop].split(b"\n")
    return [line for line in lines if line.strip()][:n_lines]


def _sniff(content: bytes) -> str:
    sampled = middle_lines(content, _LINES_SNIFFED, _BYTES_SNIFFED)
    lines = [line[:_BYTES_SNIFFED].decode(errors="replace") for line in sampled]
    # Lines with one cell say nothing, and blanks that line up the cells would pass for empty cells.
    sample = [re.sub(" +", " ", line.strip(" ")) for line in lines]
    sample = [line for line in sample if line[:1] != "#" and any(map(line.count, _SEPARATORS))]
    sample = [
        _DECIMAL_COMMA_AMONG_BLANKS.sub("0", line) if " " in line else line for line in sample
    ]
    sniffer = require("clevercsv", "io").Sniffer()
    dialect = sniffer.sniff("\n".join(sample), delimiters=list(_SEPARATORS)) if sample else None
    return dialect.delimiter if dialect and dialect.delimiter else ","
