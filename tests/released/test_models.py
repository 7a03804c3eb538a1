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
from tests.released.make_models import FRAME, cases, results

CASES = cases()
ARCHIVE = zipfile.Path(Path(__file__).with_name("version_1.zip"))
NAMES = sorted(path.stem for path in ARCHIVE.iterdir() if path.suffix == ".model")


def opened(name, folder):
    (path := folder / name).write_bytes((ARCHIVE / f"{name}.model").read_bytes())
    return load_model(path)


def test_the_release_had_these_classes():
    assert len(set(NAMES) & set(kiest.__all__)) == 22


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", NAMES)
def test_arrays_and_scores_are_equal(name, tmp_path):
    with (ARCHIVE / f"{name}.npz").open("rb") as stream:
        expected = dict(np.load(stream))
    save_model(model := opened(name, tmp_path), tmp_path / "again")
    pickled = pickle.loads((ARCHIVE / f"{name}.pickle").read_bytes())
    for copy in model, load_model(tmp_path / "again"), pickled:
        found = results(copy, CASES[name][1], expected)
        for key, value in expected.items():
            (assert_allclose if key == "score" else assert_array_equal)(found[key], value)


def test_a_stored_stream_goes_on(tmp_path):
    model = opened("stream", tmp_path).partial_fit(FRAME[400:])
    assert_allclose(model.coef_, kiest.NaiveMeanField().fit(FRAME).coef_)


def test_a_stored_model_is_tested_and_scores_its_sample(tmp_path):
    model = opened("lags", tmp_path)
    fresh = edge_table(kiest.MaximumLikelihood(n_lags=3).fit(FRAME), FRAME)
    assert_allclose(edge_table(model, FRAME + 1).z, fresh.z, atol=0.01)
    assert set(model.sample(50, random_state=0).ravel()) == {1, 2}
