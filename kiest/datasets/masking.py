"""Hiding entries."""

from typing import Any

import numpy as np

from kiest.data.rasters.containers import RasterAdapter, RasterInput
from kiest.runtime.arguments import check_number
from kiest.runtime.randomness import make_generator
from kiest.runtime.types import Seed


def mask_at_random(spins: Any, fraction: float, *, random_state: Seed = None) -> Any:
    """Return a floating-point copy of ``spins`` with a ``fraction`` of its entries set to NaN.

    Examples
    --------
    >>> import numpy as np
    >>> int(np.isnan(mask_at_random(np.ones((10, 4)), 0.25, random_state=0)).sum())
    10
    """
    check_number("fraction", fraction, 0, 1)
    rng = make_generator(random_state)

    def mask(recording: RasterAdapter) -> Any:
        values = np.array(recording.read(slice(None)), float, order="C")
        hidden = rng.choice(values.size, round(fraction * values.size), replace=False)
        values.reshape(-1)[hidden] = np.nan
        return recording.like(values)

    return RasterInput.of(spins).map(mask)
