"""The transform that sums over all states."""

import numpy as np

from kiest.runtime.jit import kernel
from kiest.runtime.types import Array


@kernel
def walsh_transform(values: Array) -> None:
    """Apply the fast Walsh-Hadamard transform in place. The length must be a power of two.

    Entry a becomes Σ_b values[b] (-1)^k, where k is the number of bits that a and b share.
    """
    half = 1
    while half < len(values):
        for first in range(0, len(values), 2 * half):
            # Unsigned indices spare numba the check for negative ones.
            for low in range(np.uint64(first), np.uint64(first + half)):
                high = low + np.uint64(half)
                low_value = values[low]
                high_value = values[high]
                values[low] = low_value + high_value
                values[high] = low_value - high_value
        half *= 2
