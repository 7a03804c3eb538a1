"""Reading the arrays and the settings that a sorter leaves in its folder."""

import re
from pathlib import Path

from kiest.io.arrays.variables import load_numpy
from kiest.io.options import UNKNOWN_SAMPLE_RATE
from kiest.io.source import Source
from kiest.runtime.types import Array


def load_array(source: Source, folder: Path, *names: str) -> Array:
    """Return the array in the first of these NPY files that the folder has."""
    for name in names:
        path = folder / name
        if path.exists():
            array: Array = next(iter(load_numpy(Source(path)).values()))
            return array
    raise source.error(f"it has no {names[0]}.")


def read_sample_rate(path: Path, pattern: re.Pattern[str]) -> float:
    """Return the last rate that a pattern captures in a file of settings, which is never run."""
    raw = path.read_bytes() if path.exists() else b""
    # Without its zero bytes, UTF-16 reads as ASCII too.
    text = raw.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    rates = pattern.findall(text)
    return float(rates[-1].replace("_", "")) if rates else UNKNOWN_SAMPLE_RATE
