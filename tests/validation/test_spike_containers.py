"""Each container of spike times gives what its own library says it holds."""

import neo
import numpy as np
import polars as pl
import pynapple as nap
import pytest
import quantities as pq
import spikeinterface.core as si
from elephant.trials import TrialsFromBlock, TrialsFromLists
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kiest import SynapticIsing
from kiest.io import GuessWarning, read_spikes
from kiest.preprocessing import SpikeBinner, SpikeTrains, bin_spikes
from kiest.validation.spikes.containers import as_spike_trains, spike_trials

TRAINS = dict(enumerate(np.sort(np.random.default_rng(1).uniform(0, 100, (3, 200)))))
RATE = 20_000.0


def assert_same_trains(found, expected):
    assert list(found) == list(expected)
    for unit, times in expected.items():
        assert_allclose(found[unit], times, atol=1e-9)


def recording_and_sorting(durations=(4.0,)):
    recording, sorting = si.generate_ground_truth_recording(
        list(durations), RATE, num_channels=4, num_units=3, seed=0
    )
    sorting.set_property("quality", ["good", "noise", "mua"])
    return recording, sorting


def own_seconds(sorting):
    units = sorting.unit_ids.tolist()
    return {unit: sorting.get_unit_spike_train(unit, return_times=True) for unit in units}


@pytest.mark.parametrize("how", ["shift", "time vector"])
def test_a_sorting_gives_the_seconds_and_the_duration_of_its_recording(how):
    recording, sorting = recording_and_sorting()
    if how == "shift":
        recording.shift_times(100.0)
    else:
        recording.set_times(100 + 1.001 * recording.get_times())
    sorting.register_recording(recording)
    trains = as_spike_trains(sorting)
    assert_same_trains(trains, own_seconds(sorting))
    assert trains.span()[0] > 100
    assert_allclose(trains.intervals, [[100, 104.004 if how == "time vector" else 104]], atol=1e-6)
    assert trains.clock == (None if how == "time vector" else 1 / RATE)


@pytest.mark.parametrize("durations", [[4.0], [3.0, 2.0]], ids=str)
@pytest.mark.parametrize("kind", ["sorting", "analyzer"])
@pytest.mark.filterwarnings("ignore:.*(spikeinterface|provenance|serializable)")
def test_a_folder_agrees_with_the_object_that_it_holds(tmp_path, kind, durations):
    recording, sorting = recording_and_sorting(durations)
    folder = tmp_path / "saved"
    if kind == "sorting":
        sorting.save(folder=folder)
    else:
        si.create_sorting_analyzer(sorting, recording, "binary_folder", folder, sparse=False)
    of_object = as_spike_trains(si.load(folder))
    of_folder = read_spikes(folder, groups="good,noise,mua")
    with pytest.warns(GuessWarning, match="1 noise cluster"):
        assert list(read_spikes(folder).quality.values()) == ["good", "mua"]

    assert_same_trains(of_folder, of_object)
    assert of_folder.n_spikes == sorting.count_total_num_spikes()
    assert of_folder.knows_its_time == of_object.knows_its_time
    if of_object.knows_its_time:
        assert_allclose(of_folder.intervals, of_object.intervals)
    if kind == "analyzer":
        assert_allclose(np.diff(of_folder.intervals).ravel(), durations)
    assert of_folder.clock == of_object.clock == 1 / RATE
    assert list(of_folder.quality.values()) == list(of_object.quality.values())
    assert list(of_folder.quality.values()) == ["good", "noise", "mua"]
    for trains in of_folder, of_object:
        assert_array_equal(
            list(trains.positions.values()), sorting.get_property("gt_unit_locations")
        )
    assert len(read_spikes(folder, groups="good")) == 1


def test_a_polars_categorical_has_only_the_units_that_occur():
    other = pl.Series(["x", "y", "z"], dtype=pl.Categorical)
    units = pl.Series(["a", "b", "a", "c"], dtype=pl.Categorical)
    assert list(SpikeTrains.from_arrays([0.1, 0.2, 0.3, 0.4], units)) == ["a", "b", "c"]
    assert len(other) == 3


def test_a_polars_enum_keeps_its_silent_units():
    units = pl.Series(["a", "c"], dtype=pl.Enum(["a", "b", "c"]))
    assert list(SpikeTrains.from_arrays([0.1, 0.2], units)) == ["a", "b", "c"]


def test_a_flattened_group_keeps_its_units_and_its_time():
    group = nap.TsGroup({unit: nap.Ts(t) for unit, t in TRAINS.items()}, nap.IntervalSet(0, 120))
    trains = as_spike_trains(group.to_tsd())
    assert_same_trains(trains, TRAINS)
    assert_array_equal(trains.intervals, [[0, 120]])


def test_a_group_gives_its_positions_and_quality():
    metadata = {"x": [0.0, 10, 20], "y": [5.0, 5, 5], "quality": ["good", "mua", "good"]}
    trains = as_spike_trains(
        nap.TsGroup({u: nap.Ts(t) for u, t in TRAINS.items()}, metadata=metadata)
    )
    chosen = trains.of_units([1]).within([[10, 20]])
    assert chosen.quality == {1: "mua"}
    assert_array_equal(chosen.positions[1], [10, 5])


@pytest.mark.parametrize("kept", [slice(1, None), slice(None, -1)], ids=str)
def test_a_train_that_lost_an_end_does_not_shorten_the_others(kept):
    early = nap.Ts(TRAINS[0][TRAINS[0] < 10])[kept]
    trains = as_spike_trains({"early": early, "whole": nap.Ts(TRAINS[1])})
    assert bin_spikes(trains, bin_width=1.0).shape[0] > 95


def test_elephants_trials_are_trials():
    lists = [
        [neo.SpikeTrain(times[times < stop] * pq.s, stop * pq.s) for times in TRAINS.values()]
        for stop in (10, 20)
    ]
    block = neo.Block()
    for trial in lists:
        block.segments.append(neo.Segment())
        block.segments[-1].spiketrains.extend(trial)
    for held in TrialsFromLists(lists), TrialsFromBlock(block):
        assert [trial.intervals.tolist() for trial in spike_trials(held)] == [[[0, 10]], [[0, 20]]]
        rasters = SpikeBinner(bin_width=0.5).fit_transform(held)
        assert [raster.shape for raster in rasters] == [(20, 3), (40, 3)]


@pytest.mark.parametrize("lengths", [(3, 4), (3, 3)], ids=["ragged", "even"])
def test_trials_inside_units_are_refused_with_a_way_forward(lengths):
    spikes = {unit: [times[:n] for n in lengths] for unit, times in TRAINS.items()}
    with pytest.raises(ValueError, match="one mapping for each trial"):
        as_spike_trains(spikes)
    advised = [
        dict(zip(spikes, trial, strict=True)) for trial in zip(*spikes.values(), strict=True)
    ]
    assert [trial.n_spikes for trial in spike_trials(advised)] == [3 * n for n in lengths]


@given(st.lists(st.sets(st.integers(0, 19_999), min_size=2, max_size=8), min_size=1, max_size=4))
@settings(max_examples=20, deadline=None, derandomize=True)
def test_every_library_gives_the_same_seconds(samples):
    samples = {unit: np.sort(list(train)) for unit, train in enumerate(samples)}
    seconds = {unit: train / RATE for unit, train in samples.items()}
    for held in (
        si.NumpySorting.from_unit_dict(samples, RATE),
        nap.TsGroup({unit: nap.Ts(times) for unit, times in seconds.items()}),
        [neo.SpikeTrain(1000 * times * pq.ms, 1 * pq.s) for times in seconds.values()],
    ):
        assert_same_trains(as_spike_trains(held), seconds)


def test_counts_in_bins_are_not_taken_for_spike_times():
    group = nap.TsGroup({unit: nap.Ts(t) for unit, t in TRAINS.items()}, nap.IntervalSet(0, 100))
    for counts in group.count(0.01), group.count(0.01).values, group[0].count(0.01):
        with pytest.raises(ValueError, match="counts in bins"):
            bin_spikes(counts, bin_width=0.01)


def test_paths_and_objects_in_each_others_place_are_named(tmp_path):
    with pytest.raises(ValueError, match="is a path"):
        bin_spikes("sorted", bin_width=0.01)
    with pytest.raises(ValueError, match="is a path"):
        SynapticIsing().fit(tmp_path)
    with pytest.raises(TypeError, match="takes paths"):
        read_spikes(recording_and_sorting()[1])
    (tmp_path / "zarr.json").write_text("{}")
    with pytest.raises(ValueError, match="Zarr"):
        read_spikes(tmp_path)
