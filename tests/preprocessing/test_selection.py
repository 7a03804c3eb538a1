import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from kiest.preprocessing import ActiveUnitSelector, split_into_trials

SPINS = np.array([[0, 1, 0, 1], [0, np.nan, 1, 1], [0, np.nan, 0, 0], [0, 1, 0, 1]])


def test_rates_count_observed_steps_and_gaps_pass():
    assert_array_equal(ActiveUnitSelector(n_units=1).fit_transform(SPINS), SPINS[:, [1]])
    assert_array_equal(
        ActiveUnitSelector(min_rate=0.5).fit_transform(SPINS[None]), SPINS[None][..., [1, 3]]
    )
    assert ActiveUnitSelector().fit_transform(sparse.coo_array(SPINS)).shape == (4, 3)
    selector = ActiveUnitSelector().fit(pd.DataFrame(SPINS, columns=list("abcd")))
    assert list(selector.get_feature_names_out()) == list("bcd")
    with pytest.raises(ValueError, match="highest rate"):
        ActiveUnitSelector().fit(np.zeros((3, 2)))


def test_trials_do_not_cross_a_jump():
    frame = pd.DataFrame({"a": range(10)}).drop(index=3)
    assert [list(trial.a) for trial in split_into_trials(frame, 2)] == [
        [0, 1],
        [4, 5],
        [6, 7],
        [8, 9],
    ]
    with pytest.raises(ValueError, match="length is 7"):
        split_into_trials(frame, 7)


def test_scattered_gaps_lose_no_steps_in_silence():
    frame = pd.DataFrame({"a": range(20)}).drop(index=[3, 7, 11])
    with pytest.warns(UserWarning, match="9 of the 17 steps were dropped.*drop_remainder=False"):
        assert len(split_into_trials(frame, 4)) == 2
    trials = split_into_trials(frame, 4, drop_remainder=False)
    assert [len(trial) for trial in trials] == [3, 3, 3, 4, 4]
    assert pd.concat(trials).equals(frame)


def test_trials_are_not_joined_into_the_table_of_set_output():
    selector = ActiveUnitSelector().set_output(transform="pandas")
    assert selector.fit_transform(SPINS).shape == (4, 3)
    with pytest.raises(ValueError, match="set_output"):
        selector.fit_transform([SPINS, SPINS])
