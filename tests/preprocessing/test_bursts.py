"""Cutting out population bursts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.pipeline import make_pipeline

from kiest import MaximumLikelihood
from kiest.cli import main
from kiest.datasets import make_kinetic_ising, make_spiking_network
from kiest.inspection import edge_table
from kiest.io import load_model, save_model
from kiest.metrics import edge_recovery
from kiest.preprocessing import ActiveUnitSelector, BurstRemover, bin_spikes


def bursty(n_units=50, recruited=0.8, aftermath=30):
    """A burst of two steps every 400, and then five times the calm activity for a while."""
    phase = np.arange(20_000) % 400 - 100
    rates = np.select([phase < 0, phase < 2, phase < 2 + aftermath], [0.01, recruited, 0.05], 0.01)
    return np.random.default_rng(0).random((20_000, n_units)) < rates[:, None]


@pytest.mark.parametrize(
    ("n_units", "recruited", "aftermath"), [(50, 0.8, 30), (300, 0.3, 60), (20, 1, 0)]
)
def test_the_settings_come_from_the_data(n_units, recruited, aftermath):
    remover = BurstRemover().fit(bursty(n_units, recruited, aftermath))
    assert remover.n_bursts_ == 50
    assert aftermath <= remover.aftermath_ <= 1.35 * aftermath


def test_every_container_is_cut_at_the_same_rows(tmp_path):
    spins = bursty()[:1000]
    remover = BurstRemover(threshold=0.5, aftermath=10).fit(spins)
    expected = [spins[:100], spins[112:500], spins[512:900], spins[912:]]
    save_model(remover, tmp_path / "remover")
    remover = load_model(tmp_path / "remover")
    for container in np.asarray, pd.DataFrame, sparse.csr_array:
        for stretch, rows in zip(remover.transform(container(spins)), expected, strict=True):
            assert type(stretch) is type(container(spins))
            assert_array_equal(stretch.toarray() if sparse.issparse(stretch) else stretch, rows)
    trials = [spins[:105], spins[105:300]]  # An aftermath does not reach into the next trial.
    assert [len(stretch) for stretch in remover.transform(trials)] == [100, 195]


@pytest.mark.parametrize(
    "spins",
    [
        lambda: np.random.default_rng(0).random((100_000, 20)) < 0.01,
        lambda: make_kinetic_ising(10_000, 30, g=1.5, random_state=0)[0],
        lambda: make_kinetic_ising(20_000, 60, g=0.4, intercept=-1.8, random_state=0)[0],
        lambda: bin_spikes(
            make_spiking_network(200.0, 30, shared_noise=True, random_state=0)[0], bin_width=0.02
        ),
    ],
    ids=["independent", "dense", "sparse", "shared noise"],
)
def test_data_without_bursts_are_left_alone(spins):
    assert BurstRemover().fit(spins()).kept_ > 0.995


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"threshold": 25}, "share"), ({"aftermath": 0.5}, "steps"), ({"aftermath": 999}, "calm")],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        BurstRemover(**settings).fit(bursty()[100:])


def test_a_suite2p_folder_gives_edges_on_the_command_line(tmp_path, capsys):
    events = bursty(20)
    events[:, 1] |= events[:, 0] & (np.arange(20_000) % 3 == 0)
    scales = np.geomspace(1, 1000, 20)
    traces = (events + np.random.default_rng(1).uniform(0, 0.1, events.shape)) * scales
    np.save(tmp_path / "spks.npy", traces.T)
    np.save(tmp_path / "iscell.npy", np.ones((20, 2)))
    options = "--binarize-sd 3 --remove-bursts --same-step --pool-lags --alternative greater"
    assert main(["fit", str(tmp_path), "--out", str(tmp_path / "out"), *options.split()]) == 0
    assert "Cut the steps" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out/edges.csv")
    assert {*map(tuple, table[table.predictive][["source", "target"]].to_numpy())} == {
        (0, 1),
        (1, 0),
    }
    assert not table.significant.any()  # Nothing within a frame shows a direction.


@pytest.mark.slow
def test_synapses_are_ranked_in_calcium_imaging(recordings):
    data = np.load(recordings / "series_calcium.npz")
    spins = data["spins"]
    model = make_pipeline(BurstRemover(), MaximumLikelihood()).fit(spins)
    table = edge_table(model, spins, same_step=True, pool_lags=True, alternative="greater")
    recovery = edge_recovery(data["truth"], table)
    assert recovery.auc >= 0.84
    assert recovery.average_precision >= 0.5
    assert recovery.false_discovery_rate <= 0.15
    assert table.significant.sum() > 50


def test_the_stretches_of_one_trial_stay_one_subject():
    animals = list(bursty(20).reshape(10, 2000, 20))
    steps = BurstRemover(), ActiveUnitSelector(), MaximumLikelihood(subjects="trials")
    model = make_pipeline(*steps).fit(animals)
    assert len(model[0].transform(animals)) == 60
    assert len(model[-1].subjects_) == 10


def test_a_trial_that_is_cut_whole_is_named():
    rng = np.random.default_rng(0)
    trials = [rng.random((500, 100)) < rate for rate in (0.02, 0.03, 0.02, 0.03, 0.25, 0.02)]
    with pytest.warns(UserWarning, match=r"trials \[4\]"):
        BurstRemover().fit_transform(trials)
