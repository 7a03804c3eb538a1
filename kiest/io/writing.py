"""Writing files whole or not at all, and tables that are safe in a spreadsheet."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any


@contextmanager
def atomically(path: str | PathLike[str]) -> Iterator[IO[bytes]]:
    """Write beside ``path``, and take its place only once everything is on the disk."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent} to write {target.name} in.")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def as_text(label: Any) -> Any:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    risky = isinstance(label, str) and label.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{label}" if risky else label


def write_csv(frame: Any, path: str | PathLike[str], index: bool) -> None:
    """Write a DataFrame in which every name stays text."""
    safe = frame.rename(index=as_text, columns=as_text)
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map(as_text)
    with atomically(path) as stream:
        safe.to_csv(stream, index=index)
