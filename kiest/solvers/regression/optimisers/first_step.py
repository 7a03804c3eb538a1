"""A better first step than Newton's, which from independent spins is naive mean field."""

import numpy as np

from kiest.runtime.lanes import to_lanes
from kiest.runtime.types import Array
from kiest.solvers.regression.objective import Objective

# Noisy data can put a² at zero or below. This floor lets the step grow by √5 at most.
_MIN_SQUARED_SLOPE = 0.2
# The formula for rare spikes divides by the spin's mean. Held to this, it leaves the step of a spin
# that is not mostly silent almost as it was.
_MAX_MEAN = -1e-3
# The logarithm needs a positive ratio of rates, so a rate falls by 90 % at most.
_MIN_RATE_CHANGE = -0.9


def improve_first_step(objective: Objective, step: Array, gain: Array) -> Array:
    """Improve the ``step`` from independent spins, (size, 16), given its first-order ``gain``."""
    if objective.problem.is_uncorrelated:
        return _for_rare_spikes(objective, step)
    return _for_gaussian_fields(objective, step, gain)


def _for_gaussian_fields(objective: Objective, step: Array, gain: Array) -> Array:
    """Lengthen the step towards exact mean field, J = D C⁻¹ / a, where a = E[1 - tanh² H].

    For a Gaussian field with mean 0 and variance v, a² is close to 1 / (1 + π v / 2). The variance
    of the outcome that the inputs explain linearly is q = a² v, so a² = 1 - π q / 2.
    """
    explained_variance = gain * objective.curvature / objective.n_outcomes**2
    squared_slope = np.clip(1 - np.pi / 2 * explained_variance, _MIN_SQUARED_SLOPE, 1)
    longer_step: Array = step * squared_slope**-0.5
    return longer_step


def _for_rare_spikes(objective: Objective, step: Array) -> Array:
    """Take J = -log(1 - 4 m · step) / (4 m), where m is the mean of the target spin.

    For m near -1, an active source multiplies the target's rate by exp(4 J). Newton's step makes
    4 · step that ratio less one, where 4 J should be its logarithm.
    """
    intercept = to_lanes(objective.problem.rest[objective.block, -1:])
    four_means = 4 * np.minimum(np.tanh(intercept), _MAX_MEAN)
    rate_change = np.maximum(-four_means * step[:-1], _MIN_RATE_CHANGE)
    couplings = -np.log1p(rate_change) / four_means
    # The intercept follows, so that the field of a silent row is the one that the step gave.
    shift = (step[:-1] - couplings).sum(axis=0)
    return np.vstack([couplings, step[-1] - shift * objective.free[-1]])
