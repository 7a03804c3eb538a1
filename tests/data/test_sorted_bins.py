"""Searches among sorted bins, against all the differences."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from kiest.data.sorted_bins import coincidences, count_before, count_recent

SIZES = st.sampled_from([0, 1, 15, 16, 17, 100, 700])


@given(st.integers(0, 99), SIZES, SIZES, st.integers(-20, 5), st.integers(0, 40))
def test_searches_agree_with_a_direct_count(seed, n_source, n_target, first, n_more):
    rng = np.random.default_rng(seed)
    source, target = (np.sort(rng.integers(0, 500, size)) for size in (n_source, n_target))
    lags = target - source[:, None]
    last = first + n_more
    is_within = (lags >= first) & (lags <= last)
    assert_array_equal(count_before(target, source, first), (lags < first).sum(axis=1))
    assert_array_equal(coincidences(source, target, first, last), np.nonzero(is_within))
    recent = count_recent(target, source, np.array([-last - 1, -first]))
    assert_array_equal(recent[0], is_within.sum(axis=1))
