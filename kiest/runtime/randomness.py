"""One meaning for ``random_state``, and the random numbers of fits that have none."""

import numpy as np

from kiest.runtime.types import Seed

# An arbitrary number of 128 bits, which no user will have chosen as a seed.
_INTERNAL_ENTROPY = 0x6B696573_74D1B54A_32D192ED_03A8C5F1


def make_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator from a seed, a ``Generator`` or a ``RandomState``."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    return np.random.default_rng(random_state)


def internal_generator(stream: int = 0) -> np.random.Generator:
    """Return a generator that gives the same numbers in every fit, and never a user's numbers.

    A fit that samples bins with ``default_rng(0)`` would draw the very spikes of data that were
    simulated with ``default_rng(0)``.
    """
    return np.random.default_rng(np.random.SeedSequence(_INTERNAL_ENTROPY, spawn_key=[stream]))
