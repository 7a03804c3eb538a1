"""Telling whether two sets of arrays are the same, without keeping both."""

import zlib

import numpy as np

from kiest.runtime.types import Array


def checksum(*arrays: Array) -> int:
    """Return the CRC-32 of the arrays' bytes in C order. Shapes and dtypes are not included."""
    crc = 0
    for array in arrays:
        crc = zlib.crc32(np.ascontiguousarray(array).data, crc)
    return crc
