"""Telling whether two sets of arrays are the same, without keeping both."""

import zlib

import numpy as np

from kiest.runtime.types import Array


def checksum(*arrays: Array) -> int:
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total
