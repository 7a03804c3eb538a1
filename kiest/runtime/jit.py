"""The decorators that compile all of kiest's kernels, with one set of options and one cache."""

import gc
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
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_IMPORT = re.compile(rb"^from kiest\.([\w.]+) import", re.MULTILINE)
_COMPILES = re.compile(rb"kiest\.runtime\.(jit|helpers)")

OPTIONS: dict[str, Any] = {
    # A division by zero gives infinity or NaN, so that no division needs a check.
    "error_model": "numpy",
    # Sums may be reordered and fused so that loops vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


@cache
def sources_digest(package: Path = Path(__file__).parents[1]) -> str:
    """Return a digest of the files with compiled code, and of those that they import from.

    A kernel freezes the value of any constant that it imports.
    """
    paths = set()
    for path in package.rglob("*.py"):
        source = path.read_bytes()
        if _COMPILES.search(source):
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


class Library(JITCodeLibrary):
    """Numba's store of LLVM code, less a first optimisation whose work the next one repeats."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)


class _Compiler(Compiler):
    """Numba's compiler, with a ``Library``, and without collections of garbage while it works."""

    def compile_extra(self, function: Callable[..., object]) -> object:
        self.state.library = Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


def _raise_jit_disabled(*arguments: object) -> NoReturn:
    """Stand in for every kernel when numba's compiler is switched off."""
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but kiest's kernels use vector instructions that exist only in "
        "compiled code. Unset NUMBA_DISABLE_JIT."
    )


def _compiled(function: Callable[..., object], nogil: bool, allocates: bool) -> Any:
    """Compile ``function`` on first use, and cache the machine code if a folder is writable."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _raise_jit_disabled
    # Numba names a cache after the function, and checks only that function's file for changes.
    # With the digest in the name, a change to a helper in another file starts a new cache too.
    function.__qualname__ += f"_{sources_digest()}"
    options: dict[str, Any] = {"nogil": nogil, "_nrt": allocates, "pipeline_class": _Compiler}
    compiled: Any = numba.njit(**options, **OPTIONS)(function)
    with suppress(RuntimeError):  # Neither the installation nor the home folder can hold a cache.
        compiled._cache = _ForgivingCache(function)
    return compiled


def kernel(function: Callable[..., object]) -> Any:
    """Compile a function that makes no array. It need not count references, so it compiles fast."""
    return _compiled(function, nogil=True, allocates=False)


def brief_kernel(function: Callable[..., object]) -> Any:
    """Compile a kernel that keeps the GIL, as taking it back would cost more than the call."""
    return _compiled(function, nogil=False, allocates=False)


def allocating_kernel(function: Callable[..., object]) -> Any:
    """Compile a function that makes arrays, or draws random numbers."""
    return _compiled(function, nogil=True, allocates=True)


def intrinsic(function: Callable[..., object]) -> Any:
    """Define an operation for kernels by the LLVM instructions that it emits.

    Numba calls ``function`` with a typing context and the types of the arguments. It returns None
    to reject those types, or else a signature and a function that emits the instructions.
    """
    return extending.intrinsic(function)
