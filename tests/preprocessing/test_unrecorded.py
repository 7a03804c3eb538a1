"""Time that was not recorded is no silence, and nor is a unit that was not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.simulations.spiking import poisson_train
from kiest import SynapticIsing
from kiest.io import read_spikes
from kiest.preprocessing import SpikeBinner, SpikeTrains, bin_spikes, spikes_to_flips


def recording(seed=0, n_units=4, duration=100):
    rng = np.random.default_rng(seed)
    return [poisson_train(rng, rng.uniform(2, 20), duration) for _ in range(n_units)]


def left_out():
    return pytest.warns(UserWarning, match="not recorded")


@pytest.mark.parametrize(
    "strays", [[110], [-30], [1e6], [-500, 140, 141, 900], range(120, 900, 60)]
)
@pytest.mark.parametrize("seed", range(3))
def test_stray_spikes_change_no_bin(strays, seed):
    trains = recording(seed)
    with left_out():
        binned = bin_spikes([*trains[:-1], np.r_[trains[-1], strays]], bin_width=0.01)
    assert_array_equal(binned, bin_spikes(trains, bin_width=0.01))


@pytest.mark.parametrize("pauses", [{50: 5}, {20: 3600}, {25: 40, 50: 8, 75: 9000}])
@pytest.mark.parametrize("scale", [1, 1000])
def test_pauses_cut_trials_and_change_no_rate_in_any_unit_of_time(pauses, scale):
    trains = recording()
    paused = [scale * (t + sum(gap * (t > at) for at, gap in pauses.items())) for t in trains]
    with left_out():
        trials = bin_spikes(paused, bin_width=0.01 * scale)
    whole = bin_spikes(trains, bin_width=0.01)
    assert len(trials) == len(pauses) + 1
    assert_array_equal(np.vstack(trials).sum(axis=0), whole.sum(axis=0))
    assert sum(map(len, trials)) == pytest.approx(len(whole), rel=0.003)


def test_folds_windows_and_flips_leave_a_pause_out():
    trains = SpikeTrains({unit: t + 500 * (t > 30) for unit, t in enumerate(recording())})
    with left_out():
        folds = trains.split(4)
    assert_allclose([np.diff(fold.intervals).sum() for fold in folds], 25, rtol=0.01)
    assert sum(fold.n_spikes for fold in folds) == trains.n_spikes
    with left_out():
        assert np.diff(trains.within([[10, 550]]).intervals).sum() == pytest.approx(40, rel=0.01)
    with left_out():
        assert len(spikes_to_flips(trains, hold=0.01)) == 2


def test_what_the_user_says_of_the_time_holds():
    trains = [t + 500 * (t > 30) for t in recording()]
    assert len(bin_spikes(trains, bin_width=1, intervals=[[0, 600]])[0]) == 600
    assert len(bin_spikes(SpikeTrains(dict(enumerate(trains)), [[0, 600]]), bin_width=1)) == 600
    assert len(bin_spikes(trains, bin_width=1, start=0, stop=30)) == 30
    with left_out():
        assert [len(trial) for trial in bin_spikes(trains, bin_width=1, stop=560)] == [30, 30]
    with pytest.raises(ValueError, match="within the time from 0 to 600"):
        bin_spikes(trains, bin_width=1, start=0, stop=600)


@pytest.mark.parametrize("n_bursts", [3, 8, 25, 300])
@pytest.mark.parametrize(("seed", "n_spikes"), [(0, 12), (1, 12), (2, 150)])
def test_the_silence_between_bursts_is_real(n_bursts, seed, n_spikes):
    rng = np.random.default_rng(seed)
    onsets = np.cumsum(2 + rng.exponential(5, n_bursts))
    lengths = rng.lognormal(-3, 0.3, n_bursts)
    trains = [(onsets + lengths * rng.gamma(2, 1, (n_spikes, n_bursts))).ravel() for _ in range(10)]
    assert len(bin_spikes(trains, bin_width=0.1)) == pytest.approx(10 * np.ptp(trains), abs=2)
    if n_bursts > 20:
        paused = [t + 9000 * (t > onsets[12] - 1) for t in trains]
        with left_out():
            assert len(bin_spikes(paused, bin_width=0.1)) == 2


@pytest.mark.parametrize("lengths", [(2, 2), (1, 6)])
def test_many_steady_stretches_may_be_trials_and_are_refused(lengths):
    ends = np.cumsum(np.random.default_rng(0).uniform(*lengths, 100))
    trains = [t + 3 * np.searchsorted(ends, t) for t in recording(n_units=8)]
    with pytest.raises(ValueError, match=r"between trials.*intervals="):
        bin_spikes(trains, bin_width=0.01)


@pytest.mark.parametrize("estimator", [SynapticIsing(), SpikeBinner()], ids=repr)
@pytest.mark.parametrize("labels", ["wxyz", "abcz", "abc"])
def test_trials_with_different_units_are_refused(estimator, labels):
    trials = [
        dict(zip("abcd", recording(), strict=True)),
        dict(zip(labels, recording(1), strict=False)),
    ]
    with pytest.raises(ValueError, match=r"different units.*absent from trial 2"):
        estimator.fit(trials)


def test_a_rare_unit_may_be_absent_from_many_short_trials():
    rng = np.random.default_rng(0)
    rates = {"busy": 30, "rare": 0.01}
    trials = [
        {unit: poisson_train(rng, rate, 1) for unit, rate in rates.items()} for _ in range(400)
    ]
    listed = [{unit: t for unit, t in trial.items() if len(t)} for trial in trials]
    assert SpikeBinner().fit(listed).units_ == ["busy", "rare"]


def test_consecutive_files_with_different_units_are_refused(tmp_path):
    for day, labels in enumerate(["abcd", "abxy"]):
        trains = {unit: t + 100 * day for unit, t in zip(labels, recording(day), strict=True)}
        np.savez(tmp_path / f"day{day}.npz", **trains)
    with pytest.raises(ValueError, match="different units"):
        read_spikes(sorted(tmp_path.iterdir()))
