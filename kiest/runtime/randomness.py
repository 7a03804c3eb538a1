"""One meaning for ``random_state``."""

import numpy as np

from kiest.runtime.types import Seed


def make_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator from a seed, a ``Generator`` or a ``RandomState``."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    return np.random.default_rng(random_state)
