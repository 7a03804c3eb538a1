"""The names of files, without their suffixes."""

import re
from pathlib import Path

_SUFFIXES = re.compile(r"\.[A-Za-z]\w*(\.(gz|bz2|xz|zst))?$")


def file_stem(path: Path) -> str:
    """Return a file's name without its suffixes. The dots of a date or a number start none."""
    return _SUFFIXES.sub("", path.name) or path.name


def file_suffix(path: Path) -> str:
    """Return what ``file_stem`` takes off, in lower case."""
    return path.name.removeprefix(file_stem(path)).lower()
