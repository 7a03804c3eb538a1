"""Shuffled rows are reported, and rows in order are not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import HalvingGridSearchCV, train_test_split

import kiest
from kiest.datasets import make_kinetic_ising, mask_at_random
from kiest.io import read_spikes, read_spins
from kiest.preprocessing import bin_spikes
from kiest.validation.rasters import read_trials
from kiest.validation.shuffling import warn_if_shuffled

SPINS = make_kinetic_ising(3000, 8, random_state=0)[0]
STEPS = np.arange(3000)


def looks_shuffled(spins):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_if_shuffled(read_trials(spins, allow_missing=True))
    return bool(caught)


def test_a_halving_search_warns_of_shuffling():
    search = HalvingGridSearchCV(
        kiest.MaximumLikelihood(), {"alpha": [1, 100, 1e5]}, random_state=0
    )
    with pytest.warns(UserWarning, match="split_into_trials"):
        search.fit(SPINS)


@pytest.mark.parametrize(
    "model", [kiest.NaiveMeanField(), kiest.Decimation(), kiest.MovingWindow()]
)
def test_a_shuffled_array_is_reported_once(model):
    with pytest.warns(UserWarning, match="split_into_trials") as caught:
        model.fit(train_test_split(SPINS, random_state=0)[0])
    assert len(caught) == 1


@pytest.mark.parametrize("n_spins", [4, 8, 50])
def test_shuffling_is_detected_in_most_networks_with_no_false_alarm(n_spins):
    detected = []
    for seed in range(20):
        spins = make_kinetic_ising(3000, n_spins, random_state=seed)[0]
        assert not looks_shuffled(spins)
        assert not looks_shuffled(np.random.default_rng(seed).random(spins.shape) < 0.1)
        detected.append(looks_shuffled(train_test_split(spins, random_state=seed)[0]))
    assert np.mean(detected) >= 0.9
    shuffled = np.random.default_rng(0).permutation(SPINS)
    assert looks_shuffled(mask_at_random(shuffled, 0.2, random_state=0))


@pytest.mark.parametrize(
    "index",
    [
        STEPS,
        STEPS / 50,
        pd.to_datetime(STEPS, unit="D"),
        pd.MultiIndex.from_arrays([STEPS // 3000, STEPS]),
    ],
)
def test_a_shuffled_frame_is_put_back_in_order(index):
    rows = train_test_split(STEPS, random_state=0)[0]
    shuffled = pd.DataFrame(SPINS, index).iloc[rows]
    ordered = pd.DataFrame(SPINS).iloc[np.sort(rows)]
    model = kiest.MaximumLikelihood().fit(shuffled)
    assert_array_equal(model.coef_, kiest.MaximumLikelihood().fit(ordered).coef_)
    assert_array_equal(model.predict(shuffled), model.predict(SPINS)[rows])


def test_order_means_nothing_at_equilibrium():
    model = kiest.PseudoLikelihood().fit(train_test_split(pd.DataFrame(SPINS), random_state=0)[0])
    assert model.coef_.any()


def test_no_real_recording_looks_shuffled(recordings, retina):
    stocks = np.loadtxt(recordings / "stocks_up_down.txt")
    assert looks_shuffled(np.random.default_rng(0).permutation(stocks))
    rasters = [stocks, stocks[:2700], np.loadtxt(recordings / "stocks_change.txt") > 0]
    rasters += [np.vstack(retina), read_spins(recordings / "raster_v73.mat", axes=("spin", "time"))]
    for name in "known_synapses.npz", "hippocampus_cells.mat", "axion_spike_list.csv.gz":
        trains = read_spikes(recordings / name)
        rasters += [bin_spikes(trains, bin_width=width, sparse=True) for width in (0.005, 0.1, 0.5)]
    assert not any(map(looks_shuffled, rasters))


@pytest.mark.parametrize(
    "index",
    [
        STEPS * 20,
        STEPS * 0.02,
        pd.date_range("2000", periods=3000),
        pd.period_range("1800", periods=3000, freq="M"),
    ],
)
@pytest.mark.parametrize("kept_fraction", [0.15, 0.8])
def test_the_holes_of_a_shuffled_fold_are_boundaries(index, kept_fraction):
    kept = np.random.default_rng(0).random(3000) < kept_fraction
    expected = read_trials(pd.DataFrame(SPINS)[kept]).rows.bounds
    assert_array_equal(read_trials(pd.DataFrame(SPINS, index)[kept]).rows.bounds, expected)
    weekdays = pd.DataFrame(SPINS, pd.bdate_range("2000", periods=3000))
    assert_array_equal(read_trials(weekdays[kept]).rows.bounds, expected)


def test_rows_that_were_sorted_by_value_are_put_back():
    model = kiest.NaiveMeanField().fit(pd.DataFrame(SPINS).sort_values(0, kind="stable"))
    assert_array_equal(model.coef_, kiest.NaiveMeanField().fit(SPINS).coef_)
