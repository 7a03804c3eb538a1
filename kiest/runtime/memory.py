"""Refusing work that cannot fit in memory, and cutting the rest into pieces that can."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_TRIFLE = 2**24  # Asking the system would take longer than work of this size.


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits of this process's control groups, and of all their ancestors."""
    lines = ["0::/", "0:memory:/"]  # A container may see its own group as the root.
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = PurePosixPath(path.lstrip("/"))
        for folder in group, *group.parents:
            with suppress(OSError, ValueError):  # No such file, or "max".
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


@cache
def total_memory() -> int:
    """Return the bytes of memory in this machine, container or job."""
    return min([psutil.virtual_memory().total, *cgroup_limits()])


def memory_left() -> int:
    """Return how many more bytes this process may take, under ``ulimit -v`` and ``-d`` too."""
    process = psutil.Process()
    used = process.memory_info()
    left = total_memory() - used.rss + getattr(used, "shared", 0)
    if hasattr(process, "rlimit"):
        for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left = min(left, limit - taken)
    return max(left, 0)


def fits_in_memory(n_bytes: float) -> bool:
    """Test whether this process may take so many more bytes."""
    return n_bytes <= _TRIFLE or n_bytes <= memory_left()


def require_memory(n_bytes: float, work: str, hint: str) -> None:
    """Raise ``ValueError`` if ``work`` needs more memory than there is."""
    if not fits_in_memory(n_bytes):
        raise ValueError(
            f"{work} needs about {n_bytes / 2**30:,.2f} GB of memory, and this process has "
            f"{memory_left() / 2**30:,.2f} GB left. {hint}"
        )


def row_chunks(n_rows: int, n_columns: int, n_entries: int = 2**18) -> Iterator[slice]:
    """Yield slices of rows that each hold about ``n_entries`` entries."""
    step = max(1, n_entries // max(1, n_columns))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))
