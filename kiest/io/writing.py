"""Writing files whole or not at all, and tables that are safe in a spreadsheet."""

import math
import os
import secrets
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import cache
from os import PathLike
from pathlib import Path
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame

_LABEL_COLUMNS = "source", "target"


@contextmanager
def atomically(path: str | PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a stream to a temporary file, which replaces ``path`` once it is all on the disk."""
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


def write_csv(
    frame: "DataFrame", path: str | PathLike[str], index: bool, n_digits: int | None = None
) -> None:
    """Write a DataFrame so that a spreadsheet shows every name in it as text.

    Real numbers keep ``n_digits`` significant digits, or else all of them. Labels are not rounded.
    """
    escaped = frame.rename(index=escape_formula, columns=escape_formula)
    for column in escaped.select_dtypes(exclude=["number", "bool"]):
        escaped[column] = escaped[column].map(cache(escape_formula))
    if n_digits is not None:
        for column in escaped.select_dtypes("floating").columns.difference(list(_LABEL_COLUMNS)):
            values = escaped[column].tolist()
            escaped[column] = [f"{x:.{n_digits}g}" if math.isfinite(x) else x for x in values]
    # Python's floats are written in a third of the time of NumPy's, with the same digits.
    escaped = escaped.astype(dict.fromkeys(escaped.select_dtypes("float64"), object))
    with atomically(path) as stream:
        escaped.to_csv(stream, index=index)


def escape_formula(label: Hashable) -> Hashable:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    is_formula = isinstance(label, str) and label.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{label}" if is_formula else label
