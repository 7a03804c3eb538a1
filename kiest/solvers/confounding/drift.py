"""Noticing a shared drift that a fit has turned into couplings.

Such couplings read the drift from the other units' last step. Their longer past would show it
better, so it still predicts the errors. That is the clearest sign among units that seldom flip.
"""

import numpy as np
from scipy import special
from scipy.signal import lfilter

from kiest.runtime.types import Array

FLIPS_OF_A_SHORT_BLOCK = 4
_MEMORIES = 1, 4, 16  # In blocks.


def p_value_of_drift(errors: Array, states: Array, couplings: Array) -> float:
    """Test whether the other units' share of a field in earlier blocks predicts the errors.

    ``errors`` are the sums over each block, and ``states`` the means, as (n_blocks, n_units).
    """
    inputs = (states - states.mean(axis=0)) @ (couplings - np.diag(np.diag(couplings))).T
    p_values = []
    for memory in _MEMORIES:
        earlier = lfilter([0, 1 / memory], [1, 1 / memory - 1], inputs, axis=0)
        products = errors * earlier / (earlier.std(axis=0) + np.finfo(float).tiny)
        p_values.append(p_value_of_excess(products))
    return len(p_values) * min(p_values)


def p_value_of_excess(terms: Array) -> float:
    """Test whether independent rows of terms have a mean above 0: in any one column, or in all."""
    terms = terms / np.sqrt((terms**2).sum(axis=0) + 1)
    totals = terms.sum(axis=1)
    of_all = special.ndtr(-totals.sum() / np.sqrt(totals @ totals + np.finfo(float).tiny))
    of_one = terms.shape[1] * special.ndtr(-terms.sum(axis=0).max())
    return float(2 * min(of_all, of_one))
