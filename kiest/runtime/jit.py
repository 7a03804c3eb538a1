"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba import extending

# Sums may be reordered and fused so that loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on first use, and cache the machine code where a folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the installation nor the home folder can hold a cache.
        return numba.njit(**_OPTIONS)(function)


def intrinsic(function: Callable[..., Any]) -> Any:
    """Define an operation by the LLVM instructions that it emits."""
    return extending.intrinsic(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into the body of each kernel that calls it."""
    return numba.njit(inline="always", **_OPTIONS)(function)
