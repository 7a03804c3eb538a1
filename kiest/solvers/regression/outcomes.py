"""What followed each distinct row, counted for one block of spins at a time."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from kiest.data.bit_kernels import tally
from kiest.data.bits import Bits
from kiest.models.design import Design
from kiest.runtime.lanes import WIDTH, lane_zeros, to_lanes
from kiest.runtime.types import Array
from kiest.solvers.regression.passes import losses
from kiest.solvers.regression.passes.flip_kernels import counts_from_flips

# Continuous time is the limit of many steps, each with this probability of an update. Division by a
# power of two adds no rounding.
_VANISHING_RATE = 2.0**-40


class Counts(NamedTuple):
    """A loss and its arguments, for one block.

    Attributes
    ----------
    loss
        One of the codes in ``losses``.
    first, second : (n_rows, 16)
        The signed flips and stays of each row for the loss of flips, and else its ups and downs.
    rate : (1, 16)
        The probability of an update in a step. Only the loss of flips reads it.
    """

    loss: int
    first: Array
    second: Array
    rate: Array


class Outcomes(Protocol):
    """The targets and weights of the regressions."""

    def totals(self, design: Design) -> tuple[Array, Array]:
        """Return each spin's total weight of outcomes +1, and of outcomes -1."""

    def counts(self, design: Design, block: slice, dtype: DTypeLike) -> Counts:
        """Return the arguments of the loss for one block."""


@dataclass(frozen=True)
class Draws:
    """Observed outcomes, as flags for each row of the data and each spin.

    ``ups`` flags the outcomes +1 and ``downs`` the outcomes -1. If ``downs`` is None, every spin is
    drawn after every row, so whatever is not up is down.
    """

    ups: Bits
    downs: Bits | None = None

    def totals(self, design: Design) -> tuple[Array, Array]:
        weights = design.row_weights
        if self.downs is not None:
            return self.ups.counts(weights), self.downs.counts(weights)
        if len(weights):
            downs = Bits(~self.ups.packed, self.ups.n_columns)
            return self.ups.counts(weights), downs.counts(weights)
        is_unused = design.ids < 0
        n_ups = self.ups.counts() - self.ups[is_unused].counts()
        return n_ups, design.weights.sum() - n_ups

    def counts(self, design: Design, block: slice, dtype: DTypeLike) -> Counts:
        # Bytes are a quarter of the memory to fill, and to read in every pass.
        fit_in_bytes = not len(design.row_weights) and design.weights.max() < 256
        storage: DTypeLike = np.uint8 if dtype == np.float32 and fit_in_bytes else dtype
        ups = _count_by_row(design, self.ups, block, storage)
        if self.downs is None:
            downs = lane_zeros(len(ups), storage)
            totals = design.weights.astype(storage).repeat(WIDTH)
            np.subtract(totals.reshape(ups.shape), ups, out=downs)
        else:
            downs = _count_by_row(design, self.downs, block, storage)
        return Counts(losses.LOGISTIC, ups, downs, lane_zeros(1, dtype))


@dataclass(frozen=True)
class Flips:
    """Flips whose updates are hidden.

    Attributes
    ----------
    flips
        For each row of the data and each spin, whether the spin flips next.
    rate
        How often each spin is updated, in a step or a unit of time.
    expected
        How many of each spin's updates are expected to give +1, and to give -1.
    averaged
        Whether to use the AVE loss, in which a row's expected updates stand in for the true ones.
        Otherwise the loss is the exact likelihood.
    continuous
        Whether time is continuous, and not in steps.
    """

    flips: Bits
    rate: Array
    expected: tuple[Array, Array]
    averaged: bool
    continuous: bool

    def totals(self, design: Design) -> tuple[Array, Array]:
        return self.expected

    def counts(self, design: Design, block: slice, dtype: DTypeLike) -> Counts:
        rate = to_lanes(self.rate[block, None])
        # A draw is an opportunity to flip: an update for the AVE loss, and otherwise a step.
        if self.averaged:
            draw_rate = rate
        elif self.continuous:
            draw_rate = rate / _VANISHING_RATE
            rate = np.full_like(rate, _VANISHING_RATE)
        else:
            draw_rate = np.ones_like(rate)

        first = _count_by_row(design, self.flips, block, dtype)
        second = lane_zeros(len(first), dtype)
        block_index = block.start // WIDTH
        counts_from_flips(
            design.rows.packed, block_index, design.weights, draw_rate, self.averaged, first, second
        )
        loss = losses.LOGISTIC if self.averaged else losses.FLIP
        return Counts(loss, first, second, rate.astype(dtype))


def _count_by_row(design: Design, flags: Bits, block: slice, dtype: DTypeLike) -> Array:
    """Return the total weight of a block's ``flags`` for each distinct row, (n_rows, 16)."""
    # Fractions that are added one by one need double precision.
    counts = lane_zeros(len(design.rows), np.float64 if len(design.row_weights) else dtype)
    tally(design.ids, flags.packed, design.row_weights, block.start // WIDTH, counts)
    return counts if counts.dtype == dtype else to_lanes(counts.T, dtype)
