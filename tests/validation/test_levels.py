"""A panel is read alike in any order of its rows, and other indexes keep their meaning."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kiest import MaximumLikelihood, PseudoLikelihood
from kiest.datasets import make_kinetic_ising
from kiest.validation.rasters import read_trials

SPINS = make_kinetic_ising(360, 4, random_state=0)[0]
NUMBERS = range(1, 7)
NAMES = list("abcdef")


def panel(levels):
    return pd.DataFrame(SPINS, pd.MultiIndex.from_product(levels.values(), names=list(levels)))


def transitions(spins):
    """Return the pairs of consecutive states that a fit would see, in a standard order."""
    trials = read_trials(spins)
    rows = np.flatnonzero(trials.rows.has_next())
    states = trials.states.flags()
    return sorted(map(bytes, np.hstack([states[rows], states[rows + 1]])))


@pytest.mark.parametrize(
    "levels",
    [
        {"subject": NUMBERS, "day": range(10), "beep": NUMBERS},
        {"participant": NAMES, "dayno": range(10), "beepno": NUMBERS},
        {"id": NUMBERS, "day": range(10), "time": NUMBERS},
        {"who": NUMBERS, "date": pd.date_range("2024", periods=10), "prompt": NUMBERS},
        {"participant": NUMBERS, "day": range(60)},
        {"mouse": NAMES, "date": pd.date_range("2024", periods=60)},
        {"id": NAMES, "year": range(1960, 2020)},
        {"gvkey": range(1004, 1070, 13), "fyear": range(1960, 2020)},
        {"land": NAMES, "jahr": range(1960, 2020)},
        {"id": NUMBERS, "wave": range(60)},
    ],
    ids=" ".join,
)
def test_a_panel_has_the_same_transitions_however_it_is_sorted(levels):
    frame = panel(levels)
    n_steps = len(list(levels.values())[-1])
    expected = transitions(SPINS.reshape(-1, n_steps, 4))
    for order in permutations(levels):
        assert transitions(frame.sort_values(list(order))) == expected, order
    assert transitions(frame.sample(frac=1, random_state=0)) == expected


def test_the_order_of_a_diarys_levels_does_not_matter():
    frame = panel({"participant": NUMBERS, "day": range(10), "beep": NUMBERS})
    expected = transitions(SPINS.reshape(-1, 6, 4))
    for order in permutations(frame.index.names):
        assert transitions(frame.reorder_levels(order).sort_index()) == expected, order


def test_subjects_are_fitted_alike_from_a_diary_sorted_by_day():
    frame = panel({"who": NAMES, "day": range(10), "beep": NUMBERS})
    frame = frame.sample(frac=0.9, random_state=0).sort_index()
    expected = MaximumLikelihood(subjects="who").fit(frame).coef_
    by_day = MaximumLikelihood(subjects="who").fit(frame.sort_values(["day", "beep"]))
    assert_allclose(by_day.coef_, expected)


@pytest.mark.parametrize(
    "levels",
    [
        {"date": pd.date_range("2024", periods=60), "hour": NUMBERS},
        {"day": range(60), None: NUMBERS},
        {"day": range(60), "period": NUMBERS},
        {"visit": range(60), "day": NUMBERS},
    ],
    ids=lambda levels: str(list(levels)),
)
def test_an_inner_level_that_divides_the_time_further_is_not_taken_for_subjects(levels):
    assert transitions(panel(levels)) == transitions(SPINS.reshape(-1, 6, 4))


@pytest.mark.parametrize(
    ("name", "values"), [("id", np.arange(360)), ("stimulus", np.resize(NAMES, 360))]
)
def test_a_level_that_only_describes_the_rows_does_not_cut_them(name, values):
    index = pd.MultiIndex.from_arrays([values, np.arange(360)], names=[name, "time"])
    assert transitions(pd.DataFrame(SPINS, index)) == transitions(SPINS)


def test_the_speakers_of_a_conversation_are_not_its_subjects():
    steps = np.arange(360)
    levels = {"session": steps // 30, "time": steps % 30, "person": np.resize(["A", "B"], 360)}
    frame = pd.DataFrame(SPINS, pd.MultiIndex.from_frame(pd.DataFrame(levels)))
    for order in permutations(levels):
        assert transitions(frame.reorder_levels(order)) == transitions(SPINS.reshape(-1, 30, 4))


def test_a_diary_may_be_sorted_by_the_times_of_its_answers():
    person, step = np.divmod(np.arange(360), 60)
    times = pd.Timestamp("2024") + pd.to_timedelta(60 * step + person, unit="min")
    index = pd.MultiIndex.from_arrays([person, times], names=["participant", "timestamp"])
    by_time = pd.DataFrame(SPINS, index).sort_values("timestamp")
    assert transitions(by_time) == transitions(SPINS.reshape(-1, 60, 4))


def test_years_and_months_are_one_clock():
    frame = panel({"id": NAMES, "year": range(2015, 2020), "month": range(1, 13)})
    assert transitions(frame.sample(frac=1, random_state=0)) == transitions(SPINS.reshape(6, 60, 4))


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ({"person": NUMBERS, "day": range(20), "part": list("abc")}, "'part' could name subjects"),
        ({"year": range(60), "season": NAMES}, "'season'"),
        ({"dorf": NUMBERS, "jahr": range(60)}, "Either 'dorf' or 'jahr'"),
        ({"id": NUMBERS, "wave": range(3), "day": range(20)}, "Either 'wave' or 'day'"),
    ],
)
def test_levels_that_could_be_read_in_two_ways_are_refused(levels, message):
    frame = panel(levels).sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match=message):
        MaximumLikelihood().fit(frame)
    assert PseudoLikelihood().fit(frame).coef_.shape == (4, 4)  # It needs no order.
