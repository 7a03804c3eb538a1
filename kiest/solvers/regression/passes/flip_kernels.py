"""The counts that the losses of asynchronous updates take."""

from kiest.data.bit_kernels import block_word
from kiest.runtime.jit import kernel
from kiest.runtime.lanes import cast, from_bits, load, store
from kiest.runtime.types import Array


@kernel
def counts_from_flips(
    states: Array,
    block_index: int,
    dwell: Array,
    draw_rate: Array,
    averaged: bool,
    first: Array,
    second: Array,
) -> None:
    """Turn the flips in ``first`` into the two counts of a loss, in ``first`` and ``second``.

    ``states`` holds the packed rows, and ``dwell`` the time spent in each. There a spin in state s,
    with x = (s + 1) / 2, has draws = dwell · draw_rate opportunities to flip. The counts are

        ups = draws · x - s · flips    and    downs = draws · (1 - x) + s · flips

    if ``averaged``, and otherwise s · flips and s · (draws - flips). They have shape (n_rows, 16),
    and ``draw_rate`` has shape (1, 16).
    """
    for row in range(len(first)):
        active = from_bits(first, block_word(states, row, block_index))
        state = 2 * active - 1
        draws = cast(first, dwell[row] * load(draw_rate, 0))
        signed_flips = state * load(first, row)
        if averaged:
            store(first, row, draws * active - signed_flips)
            store(second, row, draws * (1 - active) + signed_flips)
        else:
            store(first, row, signed_flips)
            store(second, row, state * draws - signed_flips)
