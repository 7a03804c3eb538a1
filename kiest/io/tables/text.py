"""From the bytes of a text file to its text and its separator, each by one call of a library."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from kiest.io.source import Source
from kiest.runtime.extras import require
from kiest.runtime.memory import require_memory
from kiest.validation.words import tidy

# Among more code pages, short tables are often given the wrong one.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[^\S\n]*(?=\n)')  # Excel reads such a first line.
_DECIMAL_COMMA_AMONG_BLANKS = re.compile(r"(?<![^ ])-?\d+,\d+(?![^ ])")  # As in "0,5 1,5".

_BLOCK_BYTES = 2**24
# Two characters of text become a number of eight bytes, which is copied once, beside the text.
_MEMORY_FOR_EACH_BYTE = 12
# The separator is detected from so many lines and characters. More would be surer, and slower.
_LINES_SNIFFED = 30
_CHARACTERS_SNIFFED = 4000


class Text(NamedTuple):
    """The content of a file, with line feeds. The separator " " stands for any run of blanks."""

    content: str
    separator: str

    def cells(self, line: str) -> list[str]:
        """Cut one line into tidy cells."""
        return next(self.rows([line]), [])

    def rows(self, lines: Iterable[str] | None = None) -> Iterator[list[str]]:
        """Cut some lines, or else all of them, into tidy cells."""
        for line in self.content.split("\n") if lines is None else lines:
            if self.separator == " ":
                line = line.replace("\t", " ").strip()
            if '"' in line or self.separator == " ":
                cells = next(
                    csv.reader([line], delimiter=self.separator, skipinitialspace=True), []
                )
            else:
                cells = line.split(self.separator)
            yield list(map(tidy, cells))


def read_text(source: Source) -> Text:
    """Return a file's text, whatever its compression and its encoding."""
    content = _decode(source, _unpacked(source)).lstrip("\ufeff").rstrip("\x1a")
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    declared = _DECLARED_SEPARATOR.match(content)
    if declared:
        content = content[declared.end() :]
    separator = source.option("delimiter") or (declared[1] if declared else _sniff(content))
    if len(separator) != 1:
        raise source.error(f"delimiter= takes one character; got {separator!r}.")
    source.facts.append(f"Cells are separated by {_SEPARATORS.get(separator, repr(separator))}.")
    return Text(content, separator)


def _unpacked(source: Source) -> bytes:
    blocks: list[bytes] = []
    xopen = require("xopen", "io").xopen
    with source.path.open("rb") as packed, source.parsing("a compressed file"):
        stream = xopen(packed, "rb", threads=0)
        while block := stream.read(_BLOCK_BYTES):
            blocks.append(block)
            n_bytes = _MEMORY_FOR_EACH_BYTE * sum(map(len, blocks))
            try:
                require_memory(n_bytes, "Its first part", "Save it as NPY, or in several files.")
            except ValueError as error:
                raise MemoryError(error) from None
    return b"".join(blocks)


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


def middle_lines(content: str, n_lines: int, n_characters: int) -> list[str]:
    """Return filled lines from the middle of a text on, which is past any titles."""
    start = content.find("\n", len(content) // 2, len(content.rstrip("\n \t,;"))) + 1
    if not start:
        start = content.rfind("\n", 0, len(content) // 2) + 1
    stop = content.find("\n", start + n_characters)
    lines = content[start : None if stop < 0 else stop].split("\n")
    return [line for line in lines if line.strip()][:n_lines]


def _sniff(content: str) -> str:
    lines = middle_lines(content, _LINES_SNIFFED, _CHARACTERS_SNIFFED)
    # Lines with one cell say nothing, and blanks that line up the cells would pass for empty cells.
    sample = [re.sub(" +", " ", line[:_CHARACTERS_SNIFFED].strip(" ")) for line in lines]
    sample = [line for line in sample if line[0] != "#" and any(map(line.count, _SEPARATORS))]
    sample = [
        _DECIMAL_COMMA_AMONG_BLANKS.sub("0", line) if " " in line else line for line in sample
    ]
    sniffer = require("clevercsv", "io").Sniffer()
    dialect = sniffer.sniff("\n".join(sample), delimiters=list(_SEPARATORS)) if sample else None
    return dialect.delimiter if dialect and dialect.delimiter else ","
