"""The decorators that compile all of kiest's kernels, with one set of options and one cache."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import numba
from numba import extending
from numba.core.caching import FunctionCache

_IMPORT = re.compile(rb"^from kiest\.([\w.]+) import", re.MULTILINE)

_OPTIONS: dict[str, Any] = {
    # A division by zero gives infinity or NaN, so that no division needs a check.
    "error_model": "numpy",
    # Sums may be reordered and fused so that loops vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
}


@cache
def sources_digest(package: Path = Path(__file__).parents[1]) -> str:
    """Return a digest of the files with compiled code, and of those that they import from.

    A kernel freezes the value of any constant that it imports.
    """
    paths = set()
    for path in package.rglob("*.py"):
        source = path.read_bytes()
        if b"kiest.runtime.jit" in source:
            imported = (name.decode().replace(".", "/") for name in _IMPORT.findall(source))
            paths |= {path, *(package / f"{name}.py" for name in imported)}
    sources = (path.read_bytes() for path in sorted(paths) if path.exists())
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


class _ForgivingCache(FunctionCache):
    """Numba's cache, except that a damaged or a full disk only costs the time to compile."""

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def _raise_jit_disabled(*arguments: object) -> NoReturn:
    """Stand in for every kernel when numba's compiler is switched off."""
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but kiest's kernels use vector instructions that exist only in "
        "compiled code. Unset NUMBA_DISABLE_JIT."
    )


def kernel(function: Callable[..., object], nogil: bool = True) -> Any:
    """Compile ``function`` on first use, and cache the machine code if a folder is writable."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _raise_jit_disabled
    # Numba names a cache after the function, and checks only that function's file for changes.
    # With the digest in the name, a change to a helper in another file starts a new cache too.
    function.__qualname__ += f"_{sources_digest()}"
    compiled: Any = numba.njit(nogil=nogil, **_OPTIONS)(function)
    with suppress(RuntimeError):  # Neither the installation nor the home folder can hold a cache.
        compiled._cache = _ForgivingCache(function)
    return compiled


def brief_kernel(function: Callable[..., object]) -> Any:
    """Compile a kernel that keeps the GIL, as taking it back would cost more than the call."""
    return kernel(function, nogil=False)


def intrinsic(function: Callable[..., object]) -> Any:
    """Define an operation for kernels by the LLVM instructions that it emits.

    Numba calls ``function`` with a typing context and the types of the arguments. It returns None
    to reject those types, or else a signature and a function that emits the instructions.
    """
    return extending.intrinsic(function)


def inlined(function: Callable[..., object]) -> Any:
    """Compile a helper into the body of each kernel that calls it."""
    return numba.njit(inline="always", **_OPTIONS)(function)
