"""Models that a release stored open whole."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kiest
from kiest.inspection import edge_table
from kiest.io import load_model, save_model
from tests.released.make_models import FRAME, GAPPY, TRAINS, cases, containers, results

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

CASES = cases()
ARCHIVES = {n: zipfile.Path(Path(__file__).with_name(f"version_{n}.zip")) for n in (1, 3, 5, 6)}
STORED = [
    (version, path.stem)
    for version, archive in ARCHIVES.items()
    for path in archive.iterdir()
    if path.suffix == ".model"
]
# These results are not stored. The last bit of the SVD behind the basis depends on the processor.
COMPUTED_ANEW = {"score": 1e-7, "basis_": 1e-13}


def opened(version, name, folder):
    path = folder / name
    path.write_bytes((ARCHIVES[version] / f"{name}.model").read_bytes())
    return load_model(path)


def unpickled(version, name):
    return pickle.loads((ARCHIVES[version] / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(("version", "n_classes"), [(1, 22), (3, 24), (5, 25), (6, 25)])
def test_the_release_had_these_classes(version, n_classes):
    names = {name for its_version, name in STORED if its_version == version}
    assert len(names & set(kiest.__all__)) == n_classes


@pytest.mark.parametrize(("version", "name"), STORED)
def test_arrays_and_scores_are_equal(version, name, tmp_path):
    with (ARCHIVES[version] / f"{name}.npz").open("rb") as stream:
        expected = dict(np.load(stream))
    model = opened(version, name, tmp_path)
    save_model(model, tmp_path / "again")
    for copy in model, load_model(tmp_path / "again"), unpickled(version, name):
        found = results(copy, CASES[name][1], expected)
        for key, value in expected.items():
            if key in COMPUTED_ANEW:
                assert_allclose(found[key], value, rtol=COMPUTED_ANEW[key])
            else:
                assert_array_equal(found[key], value)


@pytest.mark.parametrize("version", ARCHIVES)
def test_a_stored_stream_goes_on(version, tmp_path):
    for model in opened(version, "stream", tmp_path), unpickled(version, "stream"):
        model.partial_fit(FRAME[400:])
        assert_allclose(model.coef_, kiest.NaiveMeanField().fit(FRAME).coef_)


@pytest.mark.parametrize("version", ARCHIVES)
def test_a_stored_model_is_tested_and_scores_its_sample(version, tmp_path):
    model = opened(version, "lags", tmp_path)
    fresh = edge_table(kiest.MaximumLikelihood(n_lags=3).fit(FRAME), FRAME)
    assert_allclose(edge_table(model, FRAME + 1).z, fresh.z, atol=0.01)
    assert set(model.sample(50, random_state=0).ravel()) == {1, 2}


def test_a_stored_posterior_gives_its_table(tmp_path):
    model = opened(3, "posterior", tmp_path)
    table = edge_table(model, GAPPY)
    assert_array_equal(np.sort(table.std_error), np.sort(model.coef_std_[~np.eye(3, dtype=bool)]))


@pytest.mark.parametrize("version", [3, 5])
def test_stored_synapses_give_their_table_and_correlograms(version, tmp_path):
    for model in opened(version, "SynapticIsing", tmp_path), unpickled(version, "SynapticIsing"):
        table = edge_table(model, TRAINS)
        assert table[table.significant][["source", "target"]].values.tolist() == [["pre", "post"]]
        assert table.proba[0] == model.inclusion_proba_[1, 0]
        assert list(table.verdict) == ["synapse"] + 5 * ["none"]
        assert table.detectable.between(0, 1).all()
        assert table[["transmission_error", "shared_spikes"]].isna().all(axis=None)
        lags, _, background, fitted = model.correlograms(TRAINS, [("pre", "post")])
        assert 0.002 <= lags[(fitted - background).argmax()] <= 0.003


@pytest.mark.parametrize("version", ARCHIVES)
def test_pickled_spike_trains_and_events_are_whole(version):
    stored = unpickled(version, "containers")
    fresh = containers()
    assert_array_equal(stored.pop("events").to_array(0.5), fresh["events"].to_array(0.5))
    for name, trains in stored.items():
        np.testing.assert_equal(dict(trains), dict(fresh[name]))
        np.testing.assert_equal(dict(trains.observed), fresh[name].observed)
        np.testing.assert_equal(dict(trains.positions), dict(fresh[name].positions))
        for attribute in "intervals", "zeros", "clock", "quality":
            np.testing.assert_equal(getattr(trains, attribute), getattr(fresh[name], attribute))
        assert trains.of_units(["u1"]).n_spikes == 2
