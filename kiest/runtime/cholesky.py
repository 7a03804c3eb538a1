"""Inverting a positive definite matrix, three times as fast as a general one."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

from kiest.runtime.types import Array

_LAPACK_PREFIXES = {np.dtype(np.float64): "d", np.dtype(np.complex64): "c"}


@cache
def _lapack(name: str) -> Callable[..., None]:
    """Return a routine of SciPy's LAPACK. SciPy's own wrappers would block the other threads."""
    module = "scipy.linalg.cython_lapack"
    address = get_cython_function_address(module, name)  # type: ignore[no-untyped-call]
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)


def invert_upper(matrix: Array) -> None:
    """Replace the upper triangle of a symmetric or Hermitian matrix by that of its inverse.

    The matrix must be C-ordered, in float64 or complex64. Its lower triangle is not read. If it
    turns out not to be positive definite, a slower method is used.
    """
    assert matrix.flags.c_contiguous
    assert matrix.shape == (len(matrix), len(matrix))
    original = matrix.copy()
    size = ctypes.byref(ctypes.c_int(len(matrix)))
    status = ctypes.c_int()
    # LAPACK sees the transpose, so it is told to use the lower triangle.
    for step in "potrf", "potri":
        routine = _lapack(_LAPACK_PREFIXES[matrix.dtype] + step)
        routine(b"L", size, matrix.ctypes.data, size, ctypes.byref(status))
        if status.value:
            matrix[:] = np.linalg.inv(np.triu(original) + np.triu(original, 1).conj().T)
            return
