"""The loss of one row as a function of its field H.

Each loss returns its value, its slope in H and its expected curvature in H. Lanes have no unary
minus, so kernels write ``0 - x``.
"""

from kiest.runtime.helpers import inlined
from kiest.runtime.lane_math import absolute, exp, log, log1p
from kiest.runtime.lanes import if_positive
from kiest.solvers.regression.lane_vector import LaneVector

# The codes by which a kernel is told which loss to use.
LOGISTIC, FLIP, REFLECTION, SOFTMAX = range(4)

# Below this |H|, H / tanh H is taken from its series, because the quotient tends to 0 / 0.
_SMALL_FIELD = 1e-4


@inlined
def probabilities(field: LaneVector) -> tuple[LaneVector, LaneVector, LaneVector, LaneVector]:
    """Return P(+1), P(-1), -log P(+1) and -log P(-1), where P(s) = 1 / (1 + exp(-2 s H)).

    No probability is computed as 1 - p, so a small one keeps its accuracy.
    """
    log_odds = 2 * absolute(field)
    odds_against = exp(0 - log_odds)  # Lane vectors have no unary minus.
    p_likelier = 1 / (1 + odds_against)
    loss_likelier = log1p(odds_against)
    p_up = if_positive(field, p_likelier, odds_against * p_likelier)
    p_down = if_positive(field, odds_against * p_likelier, p_likelier)
    loss_up = loss_likelier + if_positive(field, 0, log_odds)
    loss_down = loss_likelier + if_positive(field, log_odds, 0)
    return p_up, p_down, loss_up, loss_down


@inlined
def logistic(
    field: LaneVector, ups: LaneVector, downs: LaneVector
) -> tuple[LaneVector, LaneVector, LaneVector]:
    """Return minus the log-likelihood of ``ups`` outcomes +1 and ``downs`` outcomes -1.

    loss      = -ups log P(+1) - downs log P(-1)
    slope     = 2 (downs P(+1) - ups P(-1))
    curvature = 4 (ups + downs) P(+1) P(-1)
    """
    p_up, p_down, loss_up, loss_down = probabilities(field)
    slope = 2 * (downs * p_up - ups * p_down)
    loss = ups * loss_up + downs * loss_down
    curvature = 4 * (ups + downs) * p_up * p_down
    return loss, slope, curvature


@inlined
def flip(
    field: LaneVector, signed_flips: LaneVector, signed_stays: LaneVector, rate: LaneVector
) -> tuple[LaneVector, LaneVector, LaneVector]:
    """Return minus the log-likelihood of flips and stays whose updates are hidden.

    Both counts come multiplied by the spin's state s. A step updates the spin with probability
    ``rate``, so P(flip) = rate · P(-s) and P(stay) = 1 - P(flip). With odds = P(flip) / P(stay),
    and without the constant -flips log rate,

        loss      = -flips log P(-s) - stays log P(stay)
        slope     = 2 s P(s) (flips - stays · odds)
        curvature = 4 (flips + stays) · odds · P(s)²
    """
    state = if_positive(signed_flips + signed_stays, 1, -1)
    flips = state * signed_flips
    stays = state * signed_stays
    p_same, p_opposite, _, loss_opposite = probabilities(state * field)
    p_flip = rate * p_opposite
    p_stay = (1 - rate) + rate * p_same
    # log1p is the more accurate, but it holds only for arguments down to -0.5.
    log_p_stay = if_positive(p_flip - 0.5, log(p_stay), log1p(0 - p_flip))
    odds = p_flip / p_stay
    slope = 2 * state * p_same * (flips - stays * odds)
    loss = flips * loss_opposite - stays * log_p_stay
    curvature = 4 * (flips + stays) * odds * p_same * p_same
    return loss, slope, curvature


@inlined
def reflection(
    field: LaneVector, ups: LaneVector, downs: LaneVector
) -> tuple[LaneVector, LaneVector, LaneVector]:
    """Return what expectation reflection needs, as sums over the row's outcomes s.

    The loss is Σ (s - tanh H)². The reflected field Σ s H / tanh H stands in for the slope, so that
    a pass projects it on the inputs. The curvature is not used, and is 0.
    """
    p_up, p_down, _, _ = probabilities(field)
    field_over_tanh = if_positive(
        absolute(field) - _SMALL_FIELD, field / (p_up - p_down), 1 + field * field / 3
    )
    squared_error = 4 * (ups * p_down * p_down + downs * p_up * p_up)
    reflected_field = (ups - downs) * field_over_tanh
    return squared_error, reflected_field, 0 * field
