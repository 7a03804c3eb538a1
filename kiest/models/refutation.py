"""Seeing that a kinetic model is wrong for some data."""

import numpy as np

from kiest.data.rasters.trials import Trials
from kiest.models.fields import Fields
from kiest.models.kinetic import KineticModel

STEPS_BACK = 3
_SIGNS = np.float32(1), np.float32(-1)
_SURE = 4.0  # Standard deviations.
_MOST_UNITS, _MOST_ENTRIES = 48, 2**23  # So many units, over the first rows, are enough.


def leftover_memory(model: KineticModel, trials: Trials) -> float | None:
    """Return the mean z² of residuals against earlier spins, if that is beyond chance.

    If the model holds, s_i(t + 1) - tanh H_i(t) is uncorrelated with everything before it, and the
    mean is at most 1. Slow shared input leaves a correlation with the steps beyond the last lag.
    """
    back, n = len(model.terms.couplings) - 1 + STEPS_BACK, min(trials.n_spins, _MOST_UNITS)
    units = np.linspace(0, trials.n_spins - 1, n).round().astype(int)
    usable, mean = trials.has_next() & (trials.positions() >= back), trials.mean()[units]
    products, expected, observed, together = np.zeros((4, n, n))
    fields = Fields(model.terms.of_targets(units), model.mean, trials, np.float32)
    for chunk in fields.chunks():
        rows = chunk.start + np.flatnonzero(usable[chunk])
        predicted = np.tanh(fields.at(chunk)[usable[chunk]])
        following, past = (
            np.where(trials.states[at].flags()[:, units], *_SIGNS) for at in (rows + 1, rows - back)
        )
        residuals, past = following - predicted, past - mean.astype(np.float32)
        products += residuals.T @ past
        expected += (1 - predicted**2).T @ past**2
        observed += (residuals**2).T @ past**2
        together += past.T @ past
        if chunk.stop * max(n, trials.n_spins // 2) > _MOST_ENTRIES:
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
