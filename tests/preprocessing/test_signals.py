import neo
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import quantities as pq
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kiest import MaximumLikelihood
from kiest.preprocessing import SpikeTrains, bin_covariates, bin_spikes

SPIKES = [[1.03, 4.96], [2.5]]


@given(st.integers(0, 99), st.integers(20, 2000), st.integers(-3, 3))
def test_means_equal_a_fine_sum_and_events_fall_where_spikes_do(seed, n_samples, lag):
    rng = np.random.default_rng(seed)
    times, values = (
        6 * (np.arange(n_samples) + rng.random(n_samples)) / n_samples,
        rng.normal(size=n_samples),
    )
    events = rng.choice(600, 20, replace=False) / 100
    frame = bin_covariates({"x": (times, values), "e": events}, SPIKES, bin_width=0.1, lags=lag)
    fine = 1 - 0.1 * lag + (np.arange(80_000) + 0.5) / 20_000
    assert len(frame) == len(bin_spikes(SPIKES, bin_width=0.1))
    assert_allclose(
        frame.iloc[:, 0], np.interp(fine, times, values).reshape(40, -1).mean(axis=1), atol=1e-3
    )
    as_spikes = bin_spikes([events], bin_width=0.1, start=0, stop=6)[10 - lag : 50 - lag, 0]
    assert_array_equal(frame.iloc[:, 1] > 0, as_spikes)


def test_containers_and_trials():
    import pynapple

    times = np.arange(0, 6, 0.05)
    series = pd.Series(times, times, name="x")
    for signals in {"x": series}, series.to_frame(), {"x": pynapple.Tsd(times, times)}:
        trials = bin_covariates(
            signals, SPIKES, bin_width=0.5, intervals=[[1, 2], [4, 5]], lags=[0, 1]
        )
        assert_allclose(trials[1][["x", "x_lag1"]], [[4.25, 3.75], [4.75, 4.25]])
    repeats = SpikeTrains.end_to_end(
        {"u": np.array([0.2, 0.7])}, {"u": np.arange(2)}, np.array([[0.0, 1]] * 2)
    )
    assert [t.tone.tolist() for t in bin_covariates({"tone": [0.6]}, repeats, bin_width=0.5)] == [
        [0, 1]
    ] * 2


def test_time_with_no_samples_is_not_made_up():
    times = np.r_[np.arange(0, 2, 0.01), np.arange(3, 4.4, 0.01)]
    with pytest.warns(UserWarning, match="not sampled in 4 of 8 bins"):
        frame = bin_covariates({"x": (times, times)}, SPIKES, bin_width=0.5)
    assert frame.x.isna().tolist() == [0, 1, 1, 1, 0, 0, 0, 1]
    with pytest.raises(ValueError, match="spikes' clock"):
        bin_covariates({"x": (100 + times, times)}, SPIKES, bin_width=0.5)
    with pytest.raises(ValueError, match="rising times"):
        bin_covariates({"x": (times[::-1], times)}, SPIKES, bin_width=0.5)


def binned(signal, **options):
    return bin_covariates({"x": signal}, SPIKES, bin_width=1, start=0, stop=5, **options)


def test_a_filtered_column_of_onsets_is_events():
    table = pd.DataFrame({"onset": [0.5, 1.5, 2.5, 3.5], "ok": [1, 0, 1, 1]})
    assert binned(table[table.ok == 1].onset).x.tolist() == [1, 0, 1, 1, 0]
    with pytest.raises(ValueError, match="events or a signal"):
        binned(table.ok)


def test_an_xarray_is_a_signal_and_masked_samples_are_missing():
    times = np.arange(0, 5.01, 0.1)
    assert_allclose(binned(xr.DataArray(2 * times, {"time": times})).x, [1, 3, 5, 7, 9])
    masked = np.ma.masked_equal(np.where(np.abs(times - 2.5) < 0.2, -999, 1), -999)
    with pytest.warns(UserWarning, match="1 of 5"):
        assert_allclose(binned((times, masked)).x, [1, 1, np.nan, 1, 1])


@pytest.mark.parametrize(
    "intervals",
    [
        neo.Epoch([500, 3000] * pq.ms, [1.25, 0.5] * pq.s),
        nap.IntervalSet([0.5, 3], [1.75, 3.5]),
        pd.DataFrame({"start": [3, 0.5, 1], "stop": [3.5, 1.5, 1.75]}),
        pd.DataFrame({"onset": [0.5, 3], "duration": [1.25, 0.5]}),
        np.array([[0.5, 1.75], [3, 3.5]]),
    ],
)
def test_intervals_give_the_share_of_each_bin_that_they_cover(intervals):
    assert_allclose(binned(intervals).x, [0.5, 0.75, 0, 0.5, 0])
    assert_allclose(binned(intervals, lags=1).x_lag1, [0, 0.5, 0.75, 0, 0.5])


@pytest.mark.filterwarnings("ignore:.*not sampled")
def test_nan_stands_exactly_where_nothing_was_sampled():
    times = np.r_[np.arange(0, 2.3, 0.1), np.arange(2.6, 5.01, 0.1)]
    support = nap.IntervalSet([0, 2.55], [2.25, 5.1])
    assert binned(nap.Tsd(times, times, time_support=support)).x.isna().tolist() == [0, 0, 1, 0, 0]
    lagged = binned((times, times), lags=[2, -1]).isna()
    assert lagged.x_lag2.tolist() == [1, 1, 0, 0, 0]
    assert not lagged["x_lag-1"][:4].any()


def test_an_angle_gives_its_sine_and_cosine():
    times = np.arange(0, 5.01, 0.1)
    frame = binned((times, np.resize([359, 1], len(times))), angles={"x": 360})
    assert_allclose(frame.mean()[["x_sin", "x_cos"]], [0, 1], atol=1e-3)
    with pytest.raises(ValueError, match="nothing for 'y'"):
        binned((times, times), angles={"y": 360})


def test_units_that_answer_a_rare_covariate_do_not_look_shuffled():
    rng = np.random.default_rng(0)
    tone = rng.random(20_000) < 0.02
    spins = rng.random((20_000, 8)) < 0.05 + 0.6 * np.roll(tone, 1)[:, None]
    model = MaximumLikelihood(covariates=[8]).fit(np.c_[spins, tone])  # A warning would fail.
    assert (model.covariate_coef_ > 1).all()
