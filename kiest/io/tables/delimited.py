"""From the bytes of a text file to rows of cells: compression, encoding and separator."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterable, Iterator
from typing import IO, NamedTuple

from kiest.io.source import Source

_COMPRESSION_SIGNATURES = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "xz"}
_OPENERS: dict[str | None, Callable[..., IO[bytes] | io.BufferedIOBase]] = {
    None: open,
    "gzip": gzip.open,
    "bz2": bz2.open,
    "xz": lzma.open,
}
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# They are tried in this order. Commas and spaces come late, since cells may hold them too.
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_NUMBER_WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_LIST_OF_TIMES = re.compile(r"\d*\.\d+([,; ] *)\d*\.\d+([,; ] *[\d.]+)*")

# How much of a file is looked at to detect its style. More would be surer, and slower.
_HEAD_BYTES = 2**16
_ENCODING_SAMPLE_BYTES = 1000
_N_LINES_SEARCHED = 1000
_N_LINES_SAMPLED = 200

# A line's number in the file, counted from 1, and its cells.
Row = tuple[int, list[str]]


class DelimitedText(NamedTuple):
    """Rows of a text file, and how they were written."""

    rows: list[Row]
    separator: str
    encoding: str
    compression: str | None


def read_rows(source: Source) -> list[Row]:
    """Return every row of a text file."""
    return _read(source, is_whole=True).rows


def read_head(source: Source) -> DelimitedText:
    """Read the complete lines among the first bytes of a text file."""
    return _read(source, is_whole=False)


def _read(source: Source, is_whole: bool) -> DelimitedText:
    with source.path.open("rb") as stream:
        compression = _match_signature(stream.read(6), _COMPRESSION_SIGNATURES)
    with source.parsing("a compressed file"), _OPENERS[compression](source.path, "rb") as unpacked:
        raw = unpacked.read(-1 if is_whole else _HEAD_BYTES)
    text, encoding = _decode(source, raw, is_whole)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # A byte order mark, and DOS's end of file.
    lines = io.StringIO(text, newline=None).readlines()

    separator = source.option("delimiter")
    # Excel's first line "sep=;" declares the separator. It is blanked, to keep the line numbers.
    declaration = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    if declaration:
        separator = separator or declaration[1]
        lines[0] = "\n"
    with source.parsing("a text table"):
        separator = separator or _detect_separator(lines)
        rows = list(_split(lines if is_whole else lines[:-1], separator))
    separator_name = _SEPARATOR_NAMES.get(separator, repr(separator))
    source.facts.append(f"Cells are separated by {separator_name}.")
    return DelimitedText(rows, separator, encoding, compression)


def _match_signature(raw: bytes, names: dict[bytes, str]) -> str | None:
    """Return the name of the first signature that the bytes start with."""
    return next((name for signature, name in names.items() if raw.startswith(signature)), None)


def _decode(source: Source, raw: bytes, is_whole: bool) -> tuple[str, str]:
    """Return the text and its encoding. Unless ``is_whole``, a character may be cut at the end."""
    encoding = source.option("encoding") or _detect_encoding(raw)
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(raw, is_whole)
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise source.error(
                f"it cannot be read as {encoding} ({error}). Set encoding=."
            ) from None
        encoding = "cp1252"
        text = raw.decode(encoding, errors="replace")
        source.guesses.append(
            "It is not UTF-8, and was read as Windows-1252; encoding= settles it."
        )
    if "\0" in text:
        raise source.error("it is neither text nor a format that kiest knows. Export it as CSV.")
    return text, encoding or "utf-8"


def _detect_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte order mark or a pattern of zero bytes shows, if any."""
    marked = _match_signature(raw, _BYTE_ORDER_MARKS)
    if marked:
        return marked
    # In UTF-16, every other byte of ASCII text is zero. Half that many zeros are enough here.
    sample = raw[:_ENCODING_SAMPLE_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    # The bytes between them are hardly ever zero, as they would be in a file of binary numbers.
    fewer, more = sorted([even_zeros, odd_zeros])
    if more > len(sample) / 4 and fewer < len(sample) / 20:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """Cut lines into cells. The separator " " stands for any run of spaces and tabs."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader)


def _detect_separator(lines: list[str]) -> str:
    """Return the first separator that cuts most lines into several cells, or else a tab."""
    filled = [
        line for line in lines[:_N_LINES_SEARCHED] if line.strip() and not line.startswith("#")
    ]
    sample = filled[len(filled) // 2 :][:_N_LINES_SAMPLED]  # This skips any titles at the top.
    candidates = [separator for separator in _SEPARATOR_NAMES if _cuts_most(sample, separator)]
    if not candidates:
        # Lines of spike times may mostly hold one time or none, and so only a few are cut.
        lists = (_LIST_OF_TIMES.fullmatch(line.strip()) for line in filled)
        return next((match[1][0] for match in lists if match), "\t")
    if candidates[0] == "," and " " in candidates:
        # In "0,5 1,5", the commas are decimal marks.
        with_commas = [word for line in sample for word in line.split() if "," in word]
        if all(map(_NUMBER_WITH_DECIMAL_COMMA.fullmatch, with_commas)):
            return " "
    return candidates[0]


def _cuts_most(lines: list[str], separator: str) -> bool:
    is_cut = [len(cells) > 1 for _, cells in _split(lines, separator)]
    return 2 * sum(is_cut) > len(is_cut)
