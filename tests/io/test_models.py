import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

import kiest
from kiest.estimators.migrations import STATE_VERSION
from kiest.io import load_model, save_model

# Made by a formula, so that the stored file can be checked against it for ever.
SPINS = pd.DataFrame(np.sin(np.arange(600.0) ** 2).reshape(200, 3) > 0, columns=["a", "b", "=c"])
MODEL = kiest.NaiveMeanField().fit(SPINS)


def test_a_version_1_file_still_opens():
    model = load_model(Path(__file__).with_name("model_v1.npz"))
    assert (model.epsilon, model.estimator.estimator.alpha) == (0.02, 2.0)
    assert list(model.feature_names_in_) == ["a", "b", "=c"]
    assert model.history_["d_obs"].shape == (1,)
    assert_array_equal(model.restored_ > 0, SPINS)
    fresh = kiest.NaiveMeanField(alpha=2.0).fit(SPINS)
    assert model.score(SPINS) == pytest.approx(fresh.score(SPINS))
    streamed = model.estimator_.estimator_.partial_fit([SPINS])
    assert_allclose(streamed.coef_, fresh.fit([SPINS, SPINS]).coef_)


def test_an_interrupted_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    save_model(MODEL, path := tmp_path / "model.npz")

    def interrupt(stream, **arrays):
        stream.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez_compressed", interrupt)
    with pytest.raises(KeyboardInterrupt):
        save_model(kiest.IndependentSpins().fit(SPINS), path)
    assert load_model(path).score(SPINS) == MODEL.score(SPINS)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("NaiveMeanField", "Popen", "not one of kiest's"),
        ("mean_", "fit", "not one of kiest's"),
        (f'"version": {STATE_VERSION}', f'"version": {STATE_VERSION + 1}', "Upgrade"),
    ],
)
def test_a_foreign_header_is_refused(tmp_path, old, new, message):
    save_model(MODEL, path := tmp_path / "model.npz")
    arrays = dict(np.load(path))
    assert json.loads(str(arrays["header"]))["version"] == STATE_VERSION
    np.savez(path, **arrays | {"header": str(arrays["header"]).replace(old, new)})
    with pytest.raises(ValueError, match=message):
        load_model(path)


def test_a_foreign_parameter_is_reported(tmp_path):
    model = kiest.MaximumLikelihoodCV(cv=KFold(2)).fit(SPINS)
    with pytest.warns(UserWarning, match="default cv"):
        save_model(model, tmp_path / "model.npz")
    assert load_model(tmp_path / "model.npz").score(SPINS) == model.score(SPINS)


def test_subjects_may_be_dates(tmp_path):
    days = pd.date_range("2024", periods=8).date
    spins = np.random.default_rng(0).integers(0, 2, (8, 50, 3))
    frame = pd.concat(dict(zip(days, map(pd.DataFrame, spins), strict=True)), names=["who", "step"])
    model = kiest.MaximumLikelihood(subjects="who").fit(frame)
    save_model(model, tmp_path / "a.npz")
    assert load_model(tmp_path / "a.npz").score(frame) == model.score(frame)
