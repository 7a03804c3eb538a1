"""What followed each distinct row, counted for one block of spins at a time."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from kiest.data.rasters.bit_kernels import tally
from kiest.data.rasters.bits import Bits
from kiest.data.rasters.design import Design
from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import losses
from kiest.solvers.regression.passes.kernels import spread_dwell

# Continuous time is the limit of many steps, each with this chance of an update.
_VANISHING_RATE = 2.0**-40


class Counts(NamedTuple):
    """A loss and its arguments: two arrays with lanes for each row, and one row of rates."""

    loss: int
    first: Array
    second: Array
    rate: Array


class Outcomes(Protocol):
    """The targets and weights of the regressions."""

    def totals(self, design: Design) -> tuple[Array, Array]:
        """Return each spin's total weight of outcomes +1, and of outcomes -1."""

    def counts(self, design: Design, block: slice, dtype: Any) -> Counts:
        """Return the arguments of the loss for one block."""


def _tallied(design: Design, marks: Bits, block: slice, dtype: Any) -> Array:
    # Fractions that are added one by one need double precision.
    counts = lane_zeros(len(design.rows), np.float64 if len(design.row_weights) else dtype)
    tally(design.ids, marks.packed, design.row_weights, block.start // WIDTH, counts)
    return counts if counts.dtype == dtype else to_lanes(counts.T, dtype)


@dataclass(frozen=True)
class Draws:
    """Observed outcomes. Where ``downs`` is not given, every row draws every spin."""

    ups: Bits
    downs: Bits | None = None

    def totals(self, design: Design) -> tuple[Array, Array]:
        weights = design.row_weights
        if self.downs is not None:
            return self.ups.counts(weights), self.downs.counts(weights)
        if len(weights):
            return self.ups.counts(weights), Bits(~self.ups.packed, self.ups.n_columns).counts(
                weights
            )
        up = self.ups.counts() - self.ups[design.ids < 0].counts()
        return up, design.weights.sum() - up

    def counts(self, design: Design, block: slice, dtype: Any) -> Counts:
        # Bytes are a quarter of the memory to fill, and to read in every pass.
        is_small = not len(design.row_weights) and design.weights.max() < 256
        storage = np.uint8 if dtype == np.float32 and is_small else dtype
        ups = _tallied(design, self.ups, block, storage)
        if self.downs is None:
            downs = lane_zeros(len(ups), storage)
            np.subtract(design.weights.astype(storage)[:, None], ups, out=downs)
        else:
            downs = _tallied(design, self.downs, block, storage)
        return Counts(losses.LOGISTIC, ups, downs, lane_zeros(1, dtype))


@dataclass(frozen=True)
class Flips:
    """Flips whose updates are hidden.

    ``averaged`` selects the AVE loss, in which a row's expected updates stand in for the true ones;
    otherwise the loss is the exact likelihood, in steps or in ``continuous`` time.
    """

    flips: Bits
    rate: Array
    expected: tuple[Array, Array]
    averaged: bool
    continuous: bool

    def totals(self, design: Design) -> tuple[Array, Array]:
        return self.expected

    def counts(self, design: Design, block: slice, dtype: Any) -> Counts:
        first = _tallied(design, self.flips, block, dtype)
        second = lane_zeros(len(first), dtype)
        rate = scale = to_lanes(self.rate[block, None])
        if not self.averaged:
            scale = rate / _VANISHING_RATE if self.continuous else np.ones_like(rate)
            rate = np.full_like(rate, _VANISHING_RATE) if self.continuous else rate
        states, number = design.rows.packed, block.start // WIDTH
        spread_dwell(states, number, design.weights, scale, self.averaged, first, second)
        loss = losses.LOGISTIC if self.averaged else losses.FLIP
        return Counts(loss, first, second, rate.astype(dtype))
