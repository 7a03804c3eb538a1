"""Histories in continuous time: converting, splitting and validating them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kiest import FlipEvents, metrics
from kiest.datasets import make_flip_events
from tests.validation.test_rasters import FLAGS


@given(FLAGS, st.sampled_from([1.0, 0.1, 0.003]))
def test_arrays_survive_a_round_trip(flags, step):
    assert_array_equal(FlipEvents.from_array(flags, step).to_array(step) > 0, flags)


@given(st.integers(1, 9))
def test_pieces_add_up_to_the_whole(n):
    events = make_flip_events(50.0, 5, random_state=0)[0]
    pieces = events.split(n)
    assert sum(len(piece.times) for piece in pieces) == len(events.times)
    assert_allclose(metrics.covariance(pieces), metrics.covariance(events), atol=1e-12)


@pytest.mark.parametrize(
    ("times", "units", "message"),
    [
        ([2, 1], [0, 1], "sort"),
        ([1, 9], [0, 1], "duration"),
        ([1, np.nan], [0, 1], "nan"),
        ([1, 2], [0, 2], "not a spin"),
        ([1, 1], [0, 0], "twice"),
        ([1], [0, 1], "one entry for each"),
    ],
)
def test_an_impossible_history_is_refused(times, units, message):
    with pytest.raises(ValueError, match=message):
        FlipEvents([1, -1], times, units, 5)
