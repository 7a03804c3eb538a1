"""Reordering, reversing or renaming one side of a join gives the same result, or an error."""

from argparse import ArgumentParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kiest import MaximumLikelihood
from kiest.cli import fit, main, reading
from kiest.io import load_model, read_spikes
from kiest.preprocessing import SpikeTrains, bin_covariates, bin_spikes, join_covariates
from tests.io.layouts import IDS, LIST, TICKS, TIMES, TRAINS, folder

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

_RNG = np.random.default_rng(0)
RAIN = _RNG.normal(size=90)
SPINS = 1 * (_RNG.normal(size=(90, 2)) < np.roll(RAIN, 1)[:, None])
EXPECTED = MaximumLikelihood(covariates=[2]).fit(np.c_[SPINS, RAIN]).covariate_coef_
ORDERS = st.sampled_from([np.arange(90), np.arange(90)[::-1], _RNG.permutation(90)])
CLOCKS = {
    "date": pd.date_range("2031-01-06", periods=90).strftime("%Y-%m-%d"),
    "time": np.arange(90) / 10,
}


def fitted_effects(folder, raster, covariates):
    """Return the covariate's effects on what the command line reads."""
    raster.to_csv(folder / "raster.csv", index=False)
    covariates.to_csv(folder / "rain.csv", index=False)
    fit.add_options(parser := ArgumentParser())
    words = [folder / "raster.csv", "--covariates", folder / "rain.csv", "--out", folder]
    trials = reading.read_file(parser.parse_args(list(map(str, words))))
    return MaximumLikelihood(covariates=["rain"]).fit(trials).covariate_coef_


@settings(max_examples=25)
@given(ORDERS, ORDERS, st.sampled_from(list(CLOCKS)), st.booleans())
def test_covariates_join_a_raster_by_time(tmp_path_factory, first, second, clock, is_renamed):
    raster = pd.DataFrame({clock: CLOCKS[clock], "a": SPINS[:, 0], "b": SPINS[:, 1]})
    covariates = pd.DataFrame({"rain": RAIN, clock: CLOCKS[clock]})
    if is_renamed:
        covariates = covariates.rename(columns={"date": "measured on", "time": "t"})
    path = tmp_path_factory.mktemp("join")
    assert_allclose(fitted_effects(path, raster.iloc[first], covariates.iloc[second]), EXPECTED)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.arange(5, 95) / 10, "nothing for '0.4'"),
        (np.arange(90) // 2 / 10, "the same 'time'"),
        (None, "not in their order"),
    ],
)
def test_covariates_with_other_times_are_refused(tmp_path, times, message):
    raster = pd.DataFrame({"time": CLOCKS["time"], "a": SPINS[:, 0], "b": SPINS[:, 1]})
    covariates = pd.DataFrame({"time": times, "rain": RAIN}).dropna(axis=1)
    with pytest.raises(ValueError, match=message):
        fitted_effects(tmp_path, raster[::-1], covariates)


def test_a_daily_covariate_joins_each_beep_of_each_subject(tmp_path):
    design = pd.DataFrame(np.indices((3, 6, 5)).reshape(3, -1).T + 1, columns=["id", "day", "beep"])
    raster = design.assign(a=SPINS[:, 0], b=SPINS[:, 1])
    daily = design[design.beep == 1].drop(columns="beep").assign(rain=RAIN[:18])
    trials = list(np.c_[SPINS, np.repeat(RAIN[:18], 5)].reshape(18, 5, 3))
    days = pd.concat(map(pd.DataFrame, trials)).set_axis(pd.MultiIndex.from_frame(design))
    expected = MaximumLikelihood(covariates=[2]).fit(days).covariate_coef_
    assert_allclose(
        fitted_effects(tmp_path, raster, daily.sample(frac=1, random_state=0)), expected
    )


def test_a_chosen_covariate_never_labels_the_rows(tmp_path):
    frame = pd.DataFrame(SPINS, columns=["a", "b"]).assign(time_to_reward=np.arange(90)[::-1] / 9)
    expected = MaximumLikelihood(covariates=[2]).fit(frame.to_numpy()).coef_
    assert_allclose(MaximumLikelihood(covariates="time_to_reward").fit(frame).coef_, expected)
    frame.to_csv(tmp_path / "a.csv", index=False)
    words = ["fit", tmp_path / "a.csv", "--covariates", "time_to_reward", "--out", tmp_path]
    assert main([*map(str, words), "--quiet", "--no-edges"]) == 0
    assert_allclose(load_model(tmp_path / "model.npz").coef_, expected)


@given(st.permutations(range(3)), st.permutations(["x", "y", "z"]), st.booleans())
def test_weights_join_their_trials_by_label(order, names, is_stacked):
    trials = SPINS.reshape(3, 30, 2)
    expected = MaximumLikelihood().fit(trials, sample_weight=[1, 0, 3]).coef_
    if is_stacked:
        data = xr.DataArray(trials, {"trial": names}, ["trial", "time", "unit"])
    else:
        data = pd.DataFrame(SPINS, pd.MultiIndex.from_product([names, range(30)]))
    weights = pd.Series([1, 0, 3], names).iloc[list(order)]
    assert_allclose(MaximumLikelihood().fit(data, sample_weight=weights).coef_, expected)
    with pytest.raises(ValueError, match="nothing for 'x'"):
        MaximumLikelihood().fit(data, sample_weight=weights.rename({"x": "w"}))


@settings(max_examples=10)
@given(st.permutations(["p0", "p1"]), st.booleans(), st.sampled_from(["kilosort4", "2031.04.09"]))
def test_two_probes_keep_their_units_and_their_own_clocks(
    tmp_path_factory, names, backwards, inner
):
    root = tmp_path_factory.mktemp("probes")
    rates = 30_000.12, 29_999.93
    for name, rate in zip(names, rates, strict=True):
        (root / name).mkdir()
        files = {"spike_times.npy": TICKS, "spike_clusters.npy": IDS}
        folder(root / name / inner, files | {"params.py": f"sample_rate = {rate}"})
    trains = read_spikes([root / name / inner for name in names][:: -1 if backwards else 1])
    assert len(trains) == 6
    for name, rate in zip(names, rates, strict=True):
        assert_allclose(trains[f"{name}-2"], TICKS[IDS == 2] / rate, rtol=1e-12)


def test_files_of_one_name_or_with_dots_in_it_stay_apart(tmp_path):
    for name in "AB":
        folder(tmp_path / name, {"spikes.csv": LIST.to_csv(index=False)})
    assert len(read_spikes([tmp_path / name / "spikes.csv" for name in "AB"])) == 6
    with pytest.raises(ValueError, match="listed twice"):
        read_spikes([tmp_path / "A" / "spikes.csv"] * 2)
    names = [f"2031.04.09 {letter}" for letter in "abc"]
    folder(tmp_path / "dotted", dict(zip(names, TRAINS, strict=True)))
    assert list(read_spikes(tmp_path / "dotted")) == names


@pytest.fixture(scope="module")
def in_trials(tmp_path_factory):
    path = tmp_path_factory.mktemp("trials") / "spikes.csv"
    labels = np.array([10, 30, 20])[np.arange(len(TIMES)) % 3]
    LIST.assign(time=TIMES / 10, trial=labels).to_csv(path, index=False)
    return read_spikes(path, trial_window=(0, 1))


@given(st.permutations(range(3)))
def test_each_event_falls_in_its_own_trial(in_trials, order):
    cues = pd.DataFrame({"trial": [30, 10, 30], "time": [0.15, 0.55, 0.95]}).iloc[list(order)]

    def bins_with_cues(trains, cues=cues):
        frames = bin_covariates({"cue": cues}, trains, bin_width=0.1)
        return [np.flatnonzero(frame.cue).tolist() for frame in frames]

    assert bins_with_cues(in_trials) == [[5], [], [1, 9]]
    later = in_trials.within(in_trials.intervals[1:])
    assert bins_with_cues(later) == [[], [1, 9]]
    assert bins_with_cues(later, [0.35]) == [[3], [3]]
    with pytest.raises(ValueError, match="nothing for"):
        bins_with_cues(in_trials, cues.assign(trial=cues.trial + 1))


def test_events_by_trial_need_spikes_by_trial():
    cues = pd.DataFrame({"trial": [1, 1, 2, 2], "time": [0.1, 0.5, 0.2, 0.6]})
    with pytest.raises(ValueError, match="start again in each trial"):
        bin_covariates({"cue": cues}, TRAINS, bin_width=0.1)


def test_covariates_get_the_bins_of_spikes_with_missing_time():
    trains = SpikeTrains({"a": [0.5, 5.5], "b": [5.2]}, observed={"a": [0, 8], "b": [4, 8]})
    spins = bin_spikes(trains, bin_width=1, missing=True)
    cue = bin_covariates({"cue": [0.5, 5.5]}, trains, bin_width=1, missing=True).cue
    assert_array_equal(cue, spins[:, 0])


def test_frames_with_only_row_numbers_are_joined_by_those():
    spins = pd.DataFrame(SPINS, columns=["a", "b"]).sample(frac=1, random_state=0)
    assert_array_equal(join_covariates(spins, pd.DataFrame({"rain": RAIN})).rain.sort_index(), RAIN)
