"""Dale's law: all the synapses of one unit have the same sign."""

import numpy as np
from scipy.special import expit, logit

from kiest.runtime.types import Array
from kiest.solvers.synapses.beliefs import BELIEFS

IMPOSSIBLE = -700.0  # Log odds that stand for none at all, and whose exponential is still normal.

_UNITS_IN_THE_DEFAULT = 5  # The default share of inhibitory units counts as so many units.
_MOST_TARGETS = 0.7  # The largest share of the other units that one unit's type may reach.
_MAX_ITERATIONS = 20
_TOLERANCE = 0.01
_MOST_LOG_ODDS = 500.0  # This keeps the odds finite. A surer synapse has the same vote.


def with_dale(log_odds: Array, shares: Array, known_types: Array) -> tuple[Array, Array]:
    """Let each source's other synapses say which sign this one should have.

    ``log_odds[i, j]`` has the odds of an excitatory and of an inhibitory synapse from j to i, under
    the prior ``shares``. ``known_types`` is +1, -1, or 0 for a unit of unknown type. Returns the
    new log odds, and the probability that each unit is excitatory.
    """
    excitatory_share = 1 - BELIEFS.inhibitory_units
    is_other_unit = ~np.eye(len(log_odds), dtype=bool)
    certainty = -IMPOSSIBLE * known_types
    odds = np.exp(np.minimum(log_odds, _MOST_LOG_ODDS))
    for _ in range(_MAX_ITERATIONS):
        factors = _factors_by_type(excitatory_share, shares)
        # The log-likelihood of each pair, if its source is excitatory and if it is inhibitory.
        fits = np.log1p(odds.reshape(-1, 2) @ factors.T).reshape(odds.shape)
        fits -= np.log1p(factors @ shares / (1 - shares.sum()))
        votes = (fits[..., 0] - fits[..., 1]) * is_other_unit * (known_types == 0)
        lean = logit(excitatory_share) + votes.sum(axis=0) + certainty

        before = excitatory_share
        n_excitatory = expit(lean).sum() + (1 - BELIEFS.inhibitory_units) * _UNITS_IN_THE_DEFAULT
        excitatory_share = float(n_excitatory / (len(lean) + _UNITS_IN_THE_DEFAULT))
        if abs(excitatory_share - before) < _TOLERANCE:
            break

    by_others = expit(lean - votes)[..., None]  # No synapse votes for itself.
    updated = log_odds + np.log(by_others * factors[0] + (1 - by_others) * factors[1])
    updated[:, known_types < 0, 0] = IMPOSSIBLE
    updated[:, known_types > 0, 1] = IMPOSSIBLE
    return updated, expit(lean)


def _factors_by_type(excitatory_share: float, shares: Array) -> Array:
    """Return the factor ``[type, sign]`` on the odds of a synapse. On average the prior is kept."""
    others_for_each = np.array(
        [1 / excitatory_share - 1, excitatory_share / (1 - excitatory_share)]
    )
    factors: Array = np.full((2, 2), BELIEFS.against_dale)
    np.fill_diagonal(factors, 1 + (1 - BELIEFS.against_dale) * others_for_each)
    factors /= np.maximum(factors @ shares / _MOST_TARGETS, 1)[:, None]
    # That was a factor on the probability, and this makes it one on the odds.
    factors *= (1 - shares.sum()) / (1 - factors @ shares)[:, None]
    return factors
