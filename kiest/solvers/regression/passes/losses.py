"""Pointwise losses of the field H. Each returns its value, slope and expected curvature."""

from typing import Any

from kiest.runtime.jit import inlined
from kiest.runtime.lane_math import absolute, exp, log, log1p
from kiest.runtime.lanes import if_positive

LOGISTIC, FLIP, REFLECTION = range(3)


@inlined
def chances(field: Any) -> Any:
    """Return P(+1), P(-1), -log P(+1) and -log P(-1), none of them by subtraction from 1."""
    size = 2 * absolute(field)
    odds = exp(0 - size)
    likely, surprise = 1 / (1 + odds), log1p(odds)
    return (
        if_positive(field, likely, odds * likely),
        if_positive(field, odds * likely, likely),
        surprise + if_positive(field, 0, size),
        surprise + if_positive(field, size, 0),
    )


@inlined
def logistic(field: Any, ups: Any, downs: Any) -> Any:
    """Minus the log-likelihood of ``ups`` outcomes +1 and ``downs`` outcomes -1."""
    up, down, cost_up, cost_down = chances(field)
    slope = 2 * (downs * up - ups * down)
    return ups * cost_up + downs * cost_down, slope, 4 * (ups + downs) * up * down


@inlined
def flip(field: Any, flips: Any, stays: Any, rate: Any) -> Any:
    """Minus the log-likelihood of flips and stays when updates are hidden, up to a constant.

    A step flips the spin with chance ``rate * turn``. Both counts carry the spin's sign.
    """
    sign = if_positive(flips + stays, 1, -1)
    flips, stays = sign * flips, sign * stays
    keep, turn, _, cost_turn = chances(sign * field)
    leave = rate * turn
    remain = (1 - rate) + rate * keep
    log_remain = if_positive(leave - 0.5, log(remain), log1p(0 - leave))
    ratio = leave / remain
    slope = 2 * sign * keep * (flips - stays * ratio)
    return flips * cost_turn - stays * log_remain, slope, 4 * (flips + stays) * ratio * keep * keep


@inlined
def reflection(field: Any, ups: Any, downs: Any) -> Any:
    """Return Σ (s - tanh H)², and in the slope's place the reflected field Σ s H / tanh H."""
    up, down, _, _ = chances(field)
    gain = if_positive(absolute(field) - 1e-4, field / (up - down), 1 + field * field / 3)
    return 4 * (ups * down * down + downs * up * up), (ups - downs) * gain, 0 * field
