"""Store one model of each class, with what it must give. Run it under the release, in a folder.

python tests/released/make_models.py tests/released/version_1.zip
"""

import io
import pickle
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import kiest
from kiest.io import save_model
from kiest.preprocessing import ActiveUnitSelector, SpikeBinner

# Made by a formula, so that the stored files can be checked against them for ever.
NOISE = np.sin(np.arange(1800.0) ** 2).reshape(600, 3)
ACTIVE = NOISE + 0.6 * np.roll(NOISE, (1, 1), (0, 1)) > 0.2
FRAME = pd.DataFrame(ACTIVE.astype(int), columns=["a", "b", "=c"])
TRIALS = [FRAME[first : first + 30] for first in range(0, 600, 30)]
GAPPY = FRAME.mask(np.roll(NOISE, 7, 0) > 0.9)
SPIKES = {"u1": [0.1, 0.35], "u2": [0.2]}


def cases():
    """Return each model, with the arguments of its fit."""
    models = {name: getattr(kiest, name)() for name in kiest.__all__ if name != "FlipEvents"}
    data = dict.fromkeys(models, (TRIALS,))
    data["AsyncSUH"] = TRIALS, np.ones((20, 30, 3), bool)
    data["MissingDataEM"] = data["DiscrepancyStopping"] = (GAPPY,)
    extra = {
        "lags": (kiest.MaximumLikelihood(n_lags=3, binarize=1.5), FRAME + 1),
        "quadratic": (kiest.ExpectationReflection(order=2), FRAME),
        "stream": (kiest.NaiveMeanField(), FRAME[:400]),
        "ActiveUnitSelector": (ActiveUnitSelector(n_units=2), FRAME),
        "SpikeBinner": (SpikeBinner(bin_width=0.1), SPIKES),
    }
    return {name: (models[name], data[name]) for name in models} | {
        name: (model, (spins,)) for name, (model, spins) in extra.items()
    }


def results(model, data, names=()):
    """Return the public fitted attributes, and what the model makes of its data."""
    found = {}
    for name in names or dir(model):
        if name.endswith("_") and not name.startswith("_") and hasattr(model, name):
            value = getattr(model, name)
            if isinstance(value, np.ndarray | list | float | int):
                found[name] = np.array(value, str if name in ("feature_names_in_",) else None)
    if hasattr(model, "score"):
        return found | {"score": model.score(*data)}
    return found | {"transform": np.asarray(model.transform(*data))}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with (
        zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, (model, data) in cases().items():
            save_model(model.fit(*data), path := Path(folder) / "model")
            np.savez(expected := io.BytesIO(), **results(model, data))
            archive.write(path, f"{name}.model")
            archive.writestr(f"{name}.npz", expected.getvalue())
            archive.writestr(f"{name}.pickle", pickle.dumps(model))
