import neo
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import quantities as pq
from elephant.conversion import BinnedSpikeTrain
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import kiest
from kiest.io import read_spikes
from kiest.preprocessing import SpikeBinner, bin_spikes, spikes_to_flips


@given(st.integers(-(10**7), 10**7), st.integers(0, 5000), st.sampled_from([1, 2, 3, 20, 100]))
def test_a_spike_on_an_edge_opens_its_bin(start, number, width):
    spike = start + number * width  # In milliseconds, which are exact.
    for scale in 1000, 1, 1 / 30:
        raster = bin_spikes([[spike / scale]], bin_width=width / scale, start=start / scale)
        assert raster.shape == (number + 1, 1)
        assert raster[-1, 0] == 1


def test_bins_are_half_open_and_whole():
    assert len(bin_spikes([[0.5]], bin_width=0.02, start=0.4, stop=1.4)) == 50
    assert bin_spikes([[0, 2.0]], bin_width=1, stop=2).ravel().tolist() == [1, 0]
    assert bin_spikes([[0, 2.2]], bin_width=1, stop=2.5).ravel().tolist() == [1, 0]
    assert bin_spikes([np.float32([0.7])], bin_width=0.1, start=0).argmax() == 7
    assert bin_spikes([np.uint64([59, 60])], bin_width=30).ravel().tolist() == [1, 1]


def test_labels_and_empty_units_are_kept():
    frame = bin_spikes([4398.5, 4397.2, 4397.9], ["u10", "u2", "u10"], bin_width=1, as_frame=True)
    assert frame.to_dict("list") == {"u2": [1, 0], "u10": [1, 1]}
    assert bin_spikes([[], [-1.5]], bin_width=1, sparse=True).toarray().tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([[0, 1e7]], {"bin_width": 0.001}, "same unit"),
        ([[0, np.nan]], {"bin_width": 1}, "Spike 1 of unit 0"),
        ([[0]], {"bin_width": 0}, "bin_width"),
        ([[]], {"bin_width": 1}, "no spikes"),
        ([[0]], {"bin_width": 1, "start": 2, "stop": 1}, "before"),
    ],
)
def test_mistakes_are_named(times, options, message):
    with pytest.raises(ValueError, match=message):
        bin_spikes(times, **options)


def test_containers_of_pandas_and_numpy_keep_their_meaning():
    padded = np.ma.masked_equal([[1.5, 2.5], [0.5, 9]], 9)
    assert bin_spikes(padded, bin_width=1).T.tolist() == [[0, 1, 1], [1, 0, 0]]
    assert bin_spikes([[0.3]], bin_width=np.float32(0.1), start=0).argmax() == 3
    for times, units in (
        (pd.Series({"b": [0.5], "a": []}), None),
        ([0.5], pd.Categorical(["b"], ["b", "a"])),
    ):
        assert bin_spikes(times, units, bin_width=1, as_frame=True).to_dict("list") == {
            "b": [1],
            "a": [0],
        }


def test_unobserved_time_is_not_silence():
    group = nap.TsGroup({7: nap.Ts(np.array([0.5, 1.5, 5.5]))}, nap.IntervalSet([0, 5], [2, 7]))
    assert [trial.ravel().tolist() for trial in bin_spikes(group, bin_width=1)] == [[1, 1], [1, 0]]


def test_neo_trains_keep_their_unit_of_time():
    trains = [
        neo.SpikeTrain([10, 250] * pq.ms, t_stop=400 * pq.ms),
        neo.SpikeTrain([0.1] * pq.s, t_stop=0.4),
    ]
    for width in 0.1, 100 * pq.ms:
        assert bin_spikes(trains, bin_width=width).T.tolist() == [[1, 0, 1, 0], [0, 1, 0, 0]]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("real", [False, True])
def test_binning_agrees_with_elephant_and_pynapple(real, request):
    start, stop, width = 4398.0, 6000.0, 0.02
    trains = np.random.default_rng(0).integers(4398 * 30_000, 6000 * 30_000, (5, 5000)) / 30_000
    if real:
        trains = read_spikes(
            request.getfixturevalue("recordings") / "hippocampus_cells.mat"
        ).values()
    trains = [np.sort(t[(t >= start) & (t < stop)]) for t in trains]
    ours = bin_spikes(trains, bin_width=width, start=start, stop=stop)
    neos = [neo.SpikeTrain(t, units="s", t_start=start, t_stop=stop) for t in trains]
    assert_array_equal(ours, BinnedSpikeTrain(neos, bin_size=width * pq.s).to_bool_array().T)
    group = nap.TsGroup(dict(enumerate(map(nap.Ts, trains))), nap.IntervalSet(start, stop))
    # pynapple adds up its edges in floating point, so only a spike on an edge may differ.
    for row, unit in np.argwhere(ours != (group.count(width).values > 0)):
        edges = start + width * np.array([row, row + 1])
        assert np.abs(trains[unit][:, None] - edges).min() < 1e-8


def test_a_pipeline_starts_from_trials_of_spike_times():
    rng = np.random.default_rng(0)
    trials = [{"a": (t := rng.uniform(0, 1, 8)), "b": t + 0.02} for _ in range(20)]
    binner = SpikeBinner(bin_width=0.02, start=0, stop=1)
    coupled, null = (
        cross_val_score(make_pipeline(binner, m), trials)
        for m in (kiest.MaximumLikelihood(), kiest.IndependentSpins())
    )
    assert (coupled > null + 0.1).all()
    assert binner.fit(trials).transform({"b": [0.5]}).sum(axis=0).tolist() == [0, 1]


@given(st.lists(st.integers(0, 60), min_size=1, max_size=20), st.integers(1, 9))
def test_a_unit_is_active_for_the_hold_after_each_spike(spikes, hold):
    events = spikes_to_flips([np.array(spikes) / 10], hold=hold / 10, start=0.5, stop=5)
    middles = np.arange(5, 50) + 0.5
    expected = ((middles[:, None] > spikes) & (middles[:, None] < np.add(spikes, hold))).any(axis=1)
    assert_array_equal(events.to_array(0.05)[1::2, 0] > 0, expected)
