"""Refusing work that cannot fit in memory, and cutting the rest into pieces that can."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

# Smaller requests are granted unchecked, since asking the system would take longer than the work.
_MAX_UNCHECKED_BYTES = 2**24
# The default size of a chunk, which is 2 MB as float64. Larger chunks would need larger temporary
# arrays, and smaller ones would spend more of their time in Python.
_CHUNK_ENTRIES = 2**18


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits of this process's Linux control groups, and of their ancestors."""
    # Each line is "hierarchy:controllers:path", with no controllers in version 2 of cgroups. The
    # root groups of both versions are always tried, as a container may see its own as the root.
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            mount = root / "sys/fs/cgroup"
            file_name = "memory.max"
        elif "memory" in controllers.split(","):
            mount = root / "sys/fs/cgroup/memory"
            file_name = "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            # A group without a limit has no such file, or one that holds the word "max".
            with suppress(OSError, ValueError):
                yield int((mount / folder / file_name).read_text())


@cache
def total_memory() -> int:
    """Return the bytes of memory in this machine, container or job, whichever is least."""
    limits: list[int] = [psutil.virtual_memory().total, *cgroup_limits()]
    return min(limits)


def memory_left() -> int:
    """Return how many more bytes this process may take, also under ``ulimit -v`` and ``-d``."""
    process = psutil.Process()
    usage = process.memory_info()
    # Shared pages, such as those of a memory-mapped file, can be evicted and so count as free.
    bytes_left: int = total_memory() - usage.rss + getattr(usage, "shared", 0)
    if hasattr(process, "rlimit"):
        bytes_used_by_resource = {psutil.RLIMIT_AS: usage.vms, psutil.RLIMIT_DATA: usage.data}
        for resource, bytes_used in bytes_used_by_resource.items():
            soft_limit, _ = process.rlimit(resource)
            if soft_limit != psutil.RLIM_INFINITY:
                bytes_left = min(bytes_left, soft_limit - bytes_used)
    return max(bytes_left, 0)


def fits_in_memory(n_bytes: float) -> bool:
    """Test whether this process may take ``n_bytes`` more."""
    return n_bytes <= _MAX_UNCHECKED_BYTES or n_bytes <= memory_left()


def require_memory(n_bytes: float, work: str, hint: str) -> None:
    """Raise a ``ValueError`` that names the ``work`` and gives a ``hint``, unless it would fit."""
    if not fits_in_memory(n_bytes):
        raise ValueError(
            f"{work} needs about {n_bytes / 2**30:,.2f} GB of memory, and this process has "
            f"{memory_left() / 2**30:,.2f} GB left. {hint}"
        )


def design_bytes(n_rows: int, n_inputs: int) -> float:
    """Estimate the memory that a fit to a design of this shape needs."""
    bytes_per_row = n_inputs / 2 + 24  # This allows four packed copies, and three 8-byte numbers.
    matrix_bytes = 64 * n_inputs**2  # This allows eight square matrices of float64.
    return n_rows * bytes_per_row + matrix_bytes


def row_chunks(n_rows: int, n_columns: int, n_entries: int = _CHUNK_ENTRIES) -> Iterator[slice]:
    """Yield slices of rows that each hold about ``n_entries`` entries, and at least one row."""
    rows_per_chunk = max(1, n_entries // max(1, n_columns))
    for start in range(0, n_rows, rows_per_chunk):
        yield slice(start, min(start + rows_per_chunk, n_rows))
