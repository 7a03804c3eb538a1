"""Time that was not observed is never silence, and times keep their units."""

from datetime import timedelta

import neo
import numpy as np
import pynapple as nap
import pytest
from numpy.testing import assert_array_equal
from quantities import ms, s
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import kiest
from kiest.io import load_model, read_spikes, save_model
from kiest.preprocessing import SpikeBinner, SpikeTrains, bin_spikes, spikes_to_flips
from tests.io import layouts

TIMES = np.sort(np.random.default_rng(0).uniform(0, 100, (3, 200)))
SEEN = nap.IntervalSet(0, 100)
NEO = [neo.SpikeTrain(1000 * times * ms, 100 * s) for times in TIMES]


@pytest.mark.parametrize(
    "trains",
    [
        SpikeTrains(dict(enumerate(TIMES)), [[0, 100]]),
        nap.TsGroup(dict(enumerate(map(nap.Ts, TIMES))), SEEN),
        [nap.Ts(times, time_support=SEEN) for times in TIMES],
        NEO,
        dict(enumerate(NEO)),
    ],
)
def test_only_observed_time_is_used(trains):
    expected = bin_spikes(list(TIMES), bin_width=0.5, intervals=[[0, 40], [90, 100]])
    asked = [[-5, 40], [90, 150], [160, 200]]
    for rasters in (
        bin_spikes(trains, bin_width=0.5, intervals=asked),
        SpikeBinner(bin_width=0.5, intervals=asked).fit_transform(trains),
    ):
        assert [raster.tolist() for raster in rasters] == [one.tolist() for one in expected]
    assert len(bin_spikes(trains, bin_width=0.5, stop=200)) == 200
    assert [h.duration for h in spikes_to_flips(trains, hold=0.1, intervals=asked)] == [40, 10]


@pytest.mark.parametrize("asked", [{"stop": 200}, {"start": -50}, {"intervals": [[0, 200]]}])
def test_a_long_silence_around_plain_times_is_refused(asked):
    with pytest.raises(ValueError, match="not silence"):
        bin_spikes(list(TIMES), bin_width=0.5, **asked)


@pytest.mark.parametrize(
    "intervals",
    [
        [[0 * ms, 200 * ms]],
        [(0 * s, 200 * ms)],
        [[0, 200]] * ms,
        [[0, 200] * ms],
        neo.Epoch([0] * ms, [200] * ms),
        [[timedelta(0), np.timedelta64(200, "ms")]],
    ],
)
def test_units_of_time_hold_wherever_they_are_put(intervals, tmp_path):
    binner = SpikeBinner(bin_width=20 * ms, intervals=intervals).fit([[0.03]])
    save_model(binner, tmp_path / "binner")
    for one in binner, load_model(tmp_path / "binner"):
        assert one.transform([[30 * ms]])[0].ravel().tolist() == [0, 1] + [0] * 8


def test_trials_get_one_span():
    trials = [[[0.05, 0.5]], [[0.4, 0.95]], [[0.3, 0.6]]]
    binner = SpikeBinner(bin_width=0.1).fit(trials)
    assert_array_equal(np.argwhere(binner.transform(trials))[:, 1], [0, 5, 4, 9, 3, 6])
    assert binner.transform(trials[2:])[0].shape == (10, 1)
    with pytest.warns(UserWarning, match="cut to its own"):
        binner.fit_transform([[[0.1, 0.5]], [[7.1, 7.5]]])


def test_a_fold_may_hold_units_that_another_lacks():
    trials = [{"a": times, "b": times + 0.5} for times in TIMES]
    trials[0]["rare"] = [3.0]
    model = make_pipeline(SpikeBinner(bin_width=0.5), kiest.MaximumLikelihood())
    with pytest.warns(UserWarning, match="'rare'.*left out"):
        assert np.isfinite(cross_val_score(model, trials, cv=3, error_score="raise")).all()


def test_trials_of_different_lengths_are_not_padded_with_silence():
    rng = np.random.default_rng(0)
    trials = [list(rng.uniform(0, length, (6, 40))) for length in rng.uniform(1.7, 2, 50)]
    with pytest.warns(UserWarning, match="cut to its own"):
        assert all(raster[-1].any() for raster in SpikeBinner().fit_transform(trials))


def test_what_one_unit_did_not_observe_is_missing(tmp_path):
    file = layouts.empty_nwb()
    for times, span in ([0.5, 1.2], [0.0, 2.5]), ([3.5], [3.0, 5.0]):
        file.add_unit(spike_times=times, obs_intervals=[span])
    layouts.save_nwb(tmp_path / "a.nwb", file)
    with pytest.warns(UserWarning, match="never all observed"):
        trains = read_spikes(tmp_path / "a.nwb")
    with pytest.raises(ValueError, match="missing=True"):
        bin_spikes(trains, bin_width=1.0)
    first, second = SpikeBinner(bin_width=1.0, missing=True).fit_transform(trains)
    np.testing.assert_array_equal(
        np.vstack([first, second]).T, [[1, 1, np.nan, np.nan], [np.nan, np.nan, 1, 0]]
    )


@pytest.mark.parametrize("sparse", [False, True])
def test_a_blank_spoils_the_bins_that_it_touches_and_no_others(sparse):
    trains = SpikeTrains({"a": [0.05, 0.25, 0.55], "b": [0.35]}, observed={"b": [[0.15, 0.6]]})
    raster = bin_spikes(
        trains,
        bin_width=0.1,
        missing=True,
        blanked={"a": [[0.21, 0.22], [0.3, 0.4]]},
        sparse=sparse,
    )
    expected = [[1, 0, np.nan, np.nan, 0, 1], [np.nan, np.nan, 0, 1, 0, 0]]
    np.testing.assert_array_equal((raster.toarray() if sparse else raster).T, expected)
