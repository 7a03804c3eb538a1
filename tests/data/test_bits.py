"""The packed matrix against plain NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from kiest.data.bits import Bits

# The widths lie on both sides of a whole byte and of a whole 64-bit word.
WIDTHS = st.sampled_from([1, 7, 8, 9, 20, 63, 64, 65, 128, 131])


@given(st.integers(1, 70), WIDTHS, st.integers(0, 70), st.integers(0, 70))
def test_assigning_rows_packs_them_and_spares_the_rest(n_rows, n_columns, start, stop):
    before, after = np.random.default_rng(0).random((2, n_rows, n_columns)) < 0.5
    bits = Bits.pack(before)
    rows = slice(start, stop)
    bits.assign(rows, np.asfortranarray(after)[rows])
    before[rows] = after[rows]
    assert_array_equal(bits.packed, np.packbits(before, axis=1, bitorder="little"))


@given(st.integers(1, 40_000), WIDTHS, st.sampled_from([0.01, 0.5, 1.0]))
def test_counts_are_column_sums(n_rows, n_columns, density):
    flags = np.random.default_rng(0).random((n_rows, n_columns)) < density
    assert_array_equal(Bits.pack(flags).counts(), flags.sum(axis=0))
