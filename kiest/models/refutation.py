"""Seeing that a kinetic model is wrong for some data."""

import numpy as np

from kiest.data.trials import Trials
from kiest.models.kinetic import KineticModel

STEPS_BACK = 3
_SURE = 4.0  # Standard deviations.
_MOST_WORK = 2e10  # Rows times units squared. The first rows of so much data are enough.


def leftover_memory(model: KineticModel, trials: Trials) -> float | None:
    """Return the mean z² of residuals against earlier spins, if that is beyond chance.

    If the model holds, s_i(t + 1) - tanh H_i(t) is uncorrelated with everything before it, and the
    mean is at most 1. Slow shared input leaves a correlation with the steps beyond the last lag.
    """
    back, n = len(model.terms.couplings) - 1 + STEPS_BACK, trials.n_spins
    usable, mean = trials.has_next() & (trials.positions() >= back), trials.mean()
    products, expected, observed, together = np.zeros((4, n, n))
    for chunk, fields in model.local_fields(trials):
        rows = chunk.start + np.flatnonzero(usable[chunk])
        predicted = np.tanh(fields[usable[chunk]]).astype(np.float32)
        residuals = trials.states[rows + 1].signs(np.float32) - predicted
        past = trials.states[rows - back].signs(np.float32) - mean.astype(np.float32)
        products += residuals.T @ past
        expected += (1 - predicted**2).T @ past**2
        observed += (residuals**2).T @ past**2
        together += past.T @ past
        if chunk.stop * n**2 > _MOST_WORK:
            break
    varies = np.diag(together) > 0
    if not varies.any():
        return None
    pairs = np.ix_(varies, varies)
    # With the larger of two variances, one coincidence of rare spikes does not look certain.
    squares = products[pairs] ** 2 / (np.maximum(expected, observed)[pairs] + 1e-12)
    scales = np.sqrt(np.diag(together)[varies])
    correlations = together[pairs] / np.outer(scales, scales)
    spread = np.sqrt(2 * (correlations**2).sum() * len(squares)) / squares.size
    return float(squares.mean()) if squares.mean() > 1 + _SURE * spread else None
