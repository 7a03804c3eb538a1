"""Refusing work that cannot fit in memory, and cutting the rest into pieces that can."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 64 * 2**30  # For systems that do not tell, such as Windows.


@cache
def total_memory() -> int:
    """Return the bytes of memory in this machine or container."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return _ASSUMED_BYTES
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(name).read_text()))
    return total


def require_memory(n_bytes: float, work: str, cure: str) -> None:
    """Raise ``ValueError`` if ``work`` needs more memory than there is."""
    if n_bytes > total_memory():
        raise ValueError(
            f"{work} needs about {n_bytes / 2**30:,.0f} GB of memory, and there are "
            f"{total_memory() / 2**30:,.0f} GB. {cure}"
        )


def row_chunks(n_rows: int, n_columns: int, n_entries: int = 2**18) -> Iterator[slice]:
    """Yield slices of rows that each hold about ``n_entries`` entries."""
    step = max(1, n_entries // max(1, n_columns))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))
