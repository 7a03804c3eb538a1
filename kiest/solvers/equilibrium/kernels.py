"""The transform that sums over all states."""

import numpy as np

from kiest.runtime.jit import kernel
from kiest.runtime.types import Array


@kernel
def walsh_transform(values: Array) -> None:
    """Replace each entry a by Σ_b values[b] (-1)^|a & b|."""
    half = 1
    while half < len(values):
        for first in range(0, len(values), 2 * half):
            for low in range(np.uint64(first), np.uint64(first + half)):
                high = low + np.uint64(half)
                values[low], values[high] = values[low] + values[high], values[low] - values[high]
        half *= 2
