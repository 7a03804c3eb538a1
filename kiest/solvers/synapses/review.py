"""A second look at the likely findings, with evidence that their own correlograms do not hold."""

import numpy as np
from scipy import special

from kiest.runtime.types import Array
from kiest.solvers.synapses.cell_types import IMPOSSIBLE
from kiest.solvers.synapses.collisions import Collisions
from kiest.solvers.synapses.events import Witnesses, learn_event_share
from kiest.solvers.synapses.odds import Odds
from kiest.solvers.synapses.peaks import Peak
from kiest.solvers.synapses.weighing import Weighed

_LEAST_LOG_ODDS = -2.0  # A peak with lower odds is not reviewed, since it will never be called.
_CLEARLY_NO_EVENT = -10.0  # A log Bayes factor that chance does not give to an event.
_PRICE_OF_A_SHAPE = 3.0  # About the nats that it costs to choose a peak's lag, form and gain.


def review_peaks(
    before: Odds, weighed: Weighed, collisions: Collisions, witnesses: Witnesses
) -> tuple[Array, Array]:
    """Lower the odds of the peaks that sorting, a few bursts or shared events have made.

    Returns the new ``Odds.by_sign``, and the rows of the pairs that share events.
    """
    by_sign = before.by_sign.copy()
    log_odds = by_sign[..., 0]
    pairs = collisions.pairs
    places, sides = np.nonzero(collisions.have_widened(weighed.searched, weighed.log_gains))
    by_sign[weighed.searched[places], sides, 1] = IMPOSSIBLE

    is_peak = weighed.log_gains.sum(axis=2) > 0
    is_peak &= log_odds[weighed.searched] > _LEAST_LOG_ODDS
    places, sides = np.nonzero(is_peak)
    rows = weighed.searched[places]
    ends = weighed.ends(pairs.units)[is_peak]
    peaks = list(map(Peak.of, *ends.T.tolist(), weighed.log_gains[is_peak], pairs.counts(ends)))

    odds = log_odds[rows, sides]
    odds[collisions.have_made(peaks, rows, odds > 0)] = IMPOSSIBLE
    evidence, log_factors = witnesses.examine(peaks)
    log_priors = special.logit(before.share_by_row[rows])
    odds = np.minimum(odds, log_priors - _PRICE_OF_A_SHAPE + evidence)

    # A peak is a synapse if it is there, and if it is not an event's.
    event_share = learn_event_share(log_factors, special.expit(odds))
    of_events = np.nan_to_num(special.logit(event_share) + log_factors, nan=IMPOSSIBLE)
    is_event = special.expit(odds) * special.expit(of_events) > 0.5
    # The rivals were learned from those events too, so a peak that is clearly none has fewer.
    rival_shares = weighed.summary.of_rows(rows).rival_shares[np.arange(len(rows)), sides]
    rival_shares *= log_factors < _CLEARLY_NO_EVENT
    odds -= np.log1p(-rival_shares * event_share)
    odds = -np.logaddexp(np.logaddexp(0, of_events) - odds, of_events)
    log_odds[rows, sides] = np.maximum(odds, IMPOSSIBLE)
    return by_sign, rows[is_event]
