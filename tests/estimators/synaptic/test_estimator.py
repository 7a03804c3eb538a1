"""SynapticIsing finds what is there, and keeps the contract of the other estimators."""

import pickle

import neo
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import quantities as pq
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import kiest
from benchmarks.simulations import spiking
from kiest import SynapticIsing
from kiest.datasets import make_spiking_network
from kiest.inspection import RefutedWarning, edge_table
from kiest.io import load_model, save_model
from kiest.metrics import edge_recovery
from kiest.preprocessing import SpikeBinner, SpikeTrains, bin_spikes


def edges(trains):
    return edge_table(SynapticIsing().fit(trains), trains)


@pytest.fixture(scope="module")
def network():
    options = {"density": 0.2, "strength": 2, "shared_noise": 1, "rate": 10, "random_state": 0}
    trains, coef, delay = make_spiking_network(200.0, 8, **options)
    return trains, coef, delay, SynapticIsing().fit(trains)


@pytest.mark.parametrize(
    "confounds",
    [
        {"shared_noise": 1, "drift": 1, "clock": 0.001},
        {"oscillation": 1, "population_bursts": 1},
        {"bursting": 1, "artefacts": 1},
    ],
    ids=str,
)
@pytest.mark.slow
def test_synapses_are_found_under_confounds_and_none_are_imagined(confounds):
    trains, coef, delay = make_spiking_network(n_units=24, random_state=1, **confounds)
    found = edge_recovery(coef, table := edges(trains))
    assert found.power > 0.7
    assert found.false_discovery_rate <= 0.1
    real = table[table.significant & (coef[table.target, table.source] != 0)]
    assert np.median(np.abs(real.delay - delay[real.target, real.source])) < 0.001
    assert (np.sign(real.coef) == np.sign(coef[real.target, real.source])).all()
    empty = edges(make_spiking_network(600.0, 24, density=0, random_state=1, **confounds)[0])
    assert not empty.significant.any()
    same_tetrode = (empty.source // 4 == empty.target // 4) & ("artefacts" in confounds)
    assert (empty.flag == same_tetrode).mean() > 0.97


def test_the_size_of_a_planted_synapse_is_measured():
    rng = np.random.default_rng(0)
    trains = dict(zip("abc", rng.uniform(0, 2000, (3, 20_000)), strict=True))
    trains["b"] = np.r_[trains["b"], trains["a"][:1000] + 0.003 + rng.gamma(2, 0.0008, 1000)]
    first = edges(trains).iloc[0]
    assert (first.source, first.target) == ("a", "b")
    assert first.transmission == pytest.approx(0.05, rel=0.12)
    # The gamma density peaks at 1 / (e θ), above a rate of 10.5 Hz.
    assert first.coef == pytest.approx(np.log1p(0.05 / (np.e * 0.0008) / 10.5) / 4, rel=0.12)
    assert first.std_error == pytest.approx(0.011, rel=0.3)
    assert first.delay == pytest.approx(0.0032, abs=0.0005)


def test_the_table_and_the_attributes_agree(network):
    trains, coef, _, model = network
    table = edge_table(model, trains)
    at = table.target, table.source
    assert_array_equal(table.proba, model.inclusion_proba_[at])
    assert_array_equal(table[["coef", "delay"]].T, [model.coef_[at], model.delay_[at]])
    assert_allclose(table.q_value, (1 - table.proba).expanding().mean(), atol=1e-12)
    assert table.z.abs().is_monotonic_decreasing
    assert np.median(np.abs(model.coef_[coef == 0])) < 0.005
    sources = np.flatnonzero((coef != 0).sum(axis=0) > 1)
    assert_array_equal(model.excitatory_proba_[sources] > 0.5, coef.sum(axis=0)[sources] > 0)


def test_every_container_and_any_workers_give_the_same_fit(network):
    trains, _, _, model = network
    raster = bin_spikes(trains, bin_width=0.0005, sparse=True)
    for spikes, options in (
        (
            nap.TsGroup({u: nap.Ts(t) for u, t in trains.items()}, nap.IntervalSet(0, 200)),
            {"n_jobs": 2},
        ),
        (
            [neo.SpikeTrain(1000 * t * pq.ms, 200 * pq.s) for t in trains.values()],
            {"max_delay": 25 * pq.ms},
        ),
        (raster, {"bin_width": 0.0005}),
    ):
        other = SynapticIsing(**options).fit(spikes)
        assert_allclose(other.coef_, model.coef_, atol=1e-4)
        assert other.score(spikes) == pytest.approx(model.score(trains), rel=1e-4)


def test_the_score_compares_with_other_estimators_on_the_same_bins(network):
    trains, _, _, model = network
    train, test = trains.within([[0, 150]]), trains.within([[150, 200]])
    fitted, rasters = (
        clone(model).fit(train),
        [bin_spikes(t, bin_width=0.0005) for t in (train, test)],
    )
    chances = fitted.predict_proba(rasters[1])[:-1]
    logs = np.log(np.where(rasters[1][1:], chances, 1 - chances))
    assert fitted.score(test) == pytest.approx(logs.mean(), rel=1e-5)
    assert fitted.score(test) > kiest.MaximumLikelihood().fit(rasters[0]).score(rasters[1])
    simulated = (model.sample(400_000, random_state=0) > 0).sum()
    assert simulated == pytest.approx(trains.n_spikes, rel=0.15)


def test_storage_searches_and_pipelines(network, tmp_path, capsys):
    trains, _, _, model = network
    save_model(model, tmp_path / "model")
    assert vars(model).keys() <= {*model.get_params(), *model._state_names()}
    for copy in load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert copy.score(trains) == model.score(trains)
        assert edge_table(copy, trains).equals(edge_table(model, trains))
    search = GridSearchCV(SynapticIsing(), {"max_delay": [0.001, 0.008]}, cv=2).fit(trains.split(4))
    assert search.best_params_ == {"max_delay": 0.008}
    named = {f"u{unit}": times for unit, times in trains.items()}
    binned = make_pipeline(
        SpikeBinner(bin_width=0.001), SynapticIsing(bin_width=0.001, verbose=True)
    )
    assert set(edge_table(binned.fit(named), named).source) == set(named)
    assert capsys.readouterr().err


def test_unobserved_time_costs_nothing_and_joins_nothing(network):
    trains, _, _, model = network
    late = {unit: times + 1e7 * (times >= 100) for unit, times in trains.items()}
    apart = SpikeTrains(late, [[0, 100], [1e7 + 100, 1e7 + 200]])
    assert model.score(apart) == pytest.approx(model.score(trains.split(2)), rel=1e-6)
    with pytest.warns(UserWarning, match="not recorded"):
        assert_allclose(clone(model).fit(late).coef_, model.coef_, atol=0.03)
    silent = SpikeTrains(late | {"mute": []}, [[0, 1e7 + 200]])  # Twenty billion bins.
    quiet = clone(model).fit(silent)
    assert ((quiet.inclusion_proba_[:8, :8] > 0.5) == (model.inclusion_proba_ > 0.5)).all()
    assert not quiet.coef_[8].any()
    assert -1e-5 < quiet.score(silent) < 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: 1000 * t, {}, "look like milliseconds"),
        (lambda t: np.rint(30_000 * t), {}, "look like samples"),
        (
            lambda t: np.floor(30 * t) / 30,
            {},
            r"clock of 33\.33 ms, which is coarser than max_delay",
        ),
        (lambda t: t.round(3), {"bin_width": 0.0005}, "finer than the times' clock"),
        (lambda t: t[:1], {}, "too few spikes"),
        (lambda t: t, {"max_delay": 0}, "max_delay"),
        (lambda t: t, {"bin_width": 0.1}, "longer than max_delay"),
    ],
)
def test_mistakes_are_named(network, change, options, message):
    with pytest.raises(ValueError, match=message):
        SynapticIsing(**options).fit({unit: change(times) for unit, times in network[0].items()})


def test_few_spikes_and_misread_containers_are_reported(network):
    trains = network[0]
    with pytest.warns(UserWarning, match="too few spikes"):
        assert not edges(trains.within([[0, 3]])).significant.any()
    with pytest.raises(ValueError, match="needs its bin_width"):
        SynapticIsing().fit(bin_spikes(trains, bin_width=0.01))
    with pytest.raises(ValueError, match="split"):
        cross_val_score(SynapticIsing(), list(trains.values()), cv=3, error_score="raise")


def test_the_one_lag_model_is_refuted_by_shared_input(network):
    spins = bin_spikes(network[0], bin_width=0.005)
    with pytest.warns(RefutedWarning, match="SynapticIsing"):
        assert edge_table(kiest.MaximumLikelihood().fit(spins), spins, null="theoretical").attrs[
            "refuted"
        ]


@pytest.mark.parametrize(
    ("name", "auc", "mcc"),
    [
        ("shared_input_20.mat", 0.98, 0.88),
        ("izhikevich_100.mat", 0.995, 0.95),
        ("known_synapses.npz", 0.985, 0.7),
    ],
)
@pytest.mark.slow
def test_other_peoples_networks(recordings, name, auc, mcc):
    trains, true = spiking.NETWORKS[name](recordings / name)
    found = edge_recovery(true, edges(trains))
    assert found.auc >= auc
    assert found.mcc >= mcc


@pytest.mark.parametrize(
    ("name", "mcc", "false_share"),
    [
        ("network_rhythm.npz", 0.87, 0.1),
        ("network_bursts.npz", 0.56, 0.1),
        ("network_relays.npz", 0.54, 0.1),
        ("network_slow_inhibition.npz", 0.65, 0.1),
        ("izhikevich_hubs.mat", 0.85, 0.2),
    ],
)
@pytest.mark.slow
def test_few_edges_are_false_in_networks_with_strong_rivals(recordings, name, mcc, false_share):
    trains, true = spiking.NETWORKS[name](recordings / name)
    found = edge_recovery(true, edges(trains))
    assert found.mcc >= mcc
    assert found.false_discovery_rate <= false_share


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are too few spikes")  # Some pairs are short.
@pytest.mark.filterwarnings("ignore:No unit fires")  # Two have pauses.
def test_the_retina_drives_the_thalamus_and_not_the_reverse(recordings):
    pairs = spiking.read_groups(recordings / "retina_lgn.npz").values()
    found = pd.concat(edges(trains).query("significant") for trains in pairs)
    assert (found.source == "retina").all()
    assert (found.coef > 0).sum() == 26


@pytest.mark.slow
def test_controls_on_real_recordings(recordings):
    hippocampus, _, ca1 = (read(recordings / name) for name, read in spiking.RECORDINGS.items())
    trains, planted = spiking.plant(hippocampus, 0)
    found = edges(trains).query("significant and coef > 0")
    assert len(planted & {*zip(found.source, found.target, strict=True)}) >= 7
    trains, moved = spiking.shift_half(trains)
    found = edges(trains).query("significant")
    assert (found.source.isin(moved) != found.target.isin(moved)).mean() <= 0.05
    table = edges(ca1)
    assert table.query("significant and source > 4 and coef > 0").empty
    found = table.query("significant and source <= 4 and target > 4")
    assert len(found) >= 4
    assert (found.coef > 0).all()


def poisson(n_units, duration, rate=8):
    rng = np.random.default_rng(0)
    return dict(enumerate(np.sort(rng.uniform(0, duration, (n_units, rate * duration)))))


@pytest.mark.parametrize("kind", [np.float32, float])
def test_a_clock_is_seen_through_float32(kind):
    trains = {u: t.round(3).astype(np.float32).astype(kind) for u, t in poisson(4, 7200).items()}
    table = edge_table(model := SynapticIsing().fit(trains), trains)
    assert model.bin_width_ == 0.001
    assert not (table.significant | table.flag).any()


def test_the_coarsest_clock_holds_and_a_pacemaker_is_none():
    free, rng = poisson(3, 300), np.random.default_rng(0)
    ticked = {unit: np.floor(times * 500) / 500 for unit, times in free.items()}
    assert SynapticIsing().fit([ticked, free]).bin_width_ == 0.002
    assert (
        SynapticIsing().fit(list(rng.normal(0.05, 0.001, (3, 6000)).cumsum(1))).bin_width_ == 0.0005
    )
    with pytest.warns(UserWarning, match="clock of 5 ms"):
        SynapticIsing().fit({unit: np.floor(times * 200) / 200 for unit, times in free.items()})


def test_two_fast_synapses_are_no_hole_and_labels_keep_their_order():
    rng, (a, b, c) = np.random.default_rng(1), poisson(3, 600).values()
    a, b = (np.r_[x, y[::12] + 0.001 + rng.exponential(0.001, 400)] for x, y in ((a, b), (b, a)))
    assert edge_recovery([[0, 1, 0], [1, 0, 0], [0, 0, 0]], edges({9: a, 5: b, 1: c})).mcc == 1
