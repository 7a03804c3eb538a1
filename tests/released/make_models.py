"""Store one model of each class, with what it must give. Run it under the release, in a folder.

python tests/released/make_models.py tests/released/version_6.zip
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
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import kiest
from kiest.io import save_model
from kiest.preprocessing import ActiveUnitSelector, BurstRemover, SpikeBinner, SpikeTrains

# Made by a formula, so that the stored files can be checked against them for ever.
NOISE = np.sin(np.arange(1800.0) ** 2).reshape(600, 3)
ACTIVE = NOISE + 0.6 * np.roll(NOISE, (1, 1), (0, 1)) > 0.2
FRAME = pd.DataFrame(ACTIVE.astype(int), columns=["a", "b", "=c"])
TRIALS = [FRAME[first : first + 30] for first in range(0, 600, 30)]
GAPPY = FRAME.mask(np.roll(NOISE, 7, 0) > 0.9)
SPIKES = {"u1": [0.1, 0.35], "u2": [0.2]}
LABELS = "feature_names_in_", "units_"
DRIVEN = FRAME.assign(speed=np.cos(np.arange(600) / 7))
PANEL = FRAME.set_index(
    pd.MultiIndex.from_product([list("pqrstuvwxy"), range(60)], names=["subject", "time"])
)
STATES = pd.DataFrame(np.array(["low", "mid", "high"])[np.digitize(NOISE, [-0.4, 0.4])])
STATES.columns = FRAME.columns


def connected_trains():
    """Return three units on a clock of 0.1 ms, of which "pre" excites "post" after 2 to 3 ms."""
    uniform = (np.arange(6000.0) ** 2 * np.sqrt(2) % 1).reshape(4, 1500)
    pre, post, other = np.cumsum(0.003 - np.log(1 - uniform[:3]) / 8, axis=1)
    evoked = (pre + 0.002 + uniform[3] / 1000)[::4]
    trains = {"pre": pre, "post": np.sort(np.r_[post, evoked]), "other": other}
    return {unit: times[times < 180].round(4) for unit, times in trains.items()}


TRAINS = connected_trains()
KNOWN_OF_UNITS = {
    "positions": {"pre": [0.0, 0.0], "post": [30.0, 40.0], "other": [0.0, 500.0]},
    "cell_types": {"pre": "excitatory"},
    "min_delay": 0.001,
}


def cases():
    """Return each model, with the arguments of its fit."""
    models = {name: getattr(kiest, name)() for name in kiest.__all__ if name != "FlipEvents"}
    data = dict.fromkeys(models, (TRIALS,))
    data["AsyncSUH"] = TRIALS, np.ones((20, 30, 3), bool)
    data["MissingDataEM"] = data["DiscrepancyStopping"] = (GAPPY,)
    data["SynapticIsing"] = (TRAINS,)
    posterior = kiest.MissingDataEM(kiest.MaximumLikelihood(), posterior=True, random_state=0)
    search = GridSearchCV(kiest.MaximumLikelihood(), {"alpha": [1.0, 10.0]}, cv=2)
    extra = {
        "lags": (kiest.MaximumLikelihood(n_lags=3, binarize=1.5), FRAME + 1),
        "quadratic": (kiest.ExpectationReflection(order=2), FRAME),
        "stream": (kiest.NaiveMeanField(), FRAME[:400]),
        "ActiveUnitSelector": (ActiveUnitSelector(n_units=2), FRAME),
        "SpikeBinner": (SpikeBinner(bin_width=0.1), SPIKES),
        # Those below are new in version 3.
        "covariates": (kiest.MaximumLikelihood(covariates=["speed"]), DRIVEN),
        "async_covariates": (kiest.AsyncSHO(covariates=["speed"]), DRIVEN),
        "equilibrium_covariates": (kiest.PseudoLikelihood(covariates=["speed"]), DRIVEN),
        "filters": (kiest.MaximumLikelihood(n_lags=4, n_basis=2, population=True), FRAME),
        "learned_prior": (kiest.MaximumLikelihood(alpha="auto"), FRAME),
        "posterior": (posterior, GAPPY),
        "synapses_of_a_raster": (kiest.SynapticIsing(bin_width=0.005), FRAME),
        "pipeline": (make_pipeline(ActiveUnitSelector(n_units=2), search), TRIALS),
        # Those below are new in version 5.
        "subjects": (kiest.MaximumLikelihood(subjects="subject"), PANEL),
        "trials_as_subjects": (kiest.MaximumLikelihood(subjects="trials", n_lags=2), TRIALS),
        "searched_subjects": (kiest.MaximumLikelihoodCV(subjects="subject", cv=2), PANEL),
        "async_subjects": (kiest.AsyncSHO(subjects="subject"), PANEL),
        "equilibrium_subjects": (kiest.PseudoLikelihood(subjects="subject"), PANEL),
        "named_states": (kiest.KineticPotts(), STATES),
        "reflected_states": (kiest.KineticPotts(method="reflection"), STATES),
        "BurstRemover": (BurstRemover(threshold=0.7, aftermath=1), FRAME),
        "placed_synapses": (kiest.SynapticIsing(**KNOWN_OF_UNITS), TRAINS),
    }
    return {name: (models[name], data[name]) for name in models} | {
        name: (model, (spins,)) for name, (model, spins) in extra.items()
    }


def containers():
    """Return the classes that hold data, which users store with pickle alone."""
    observed = {"u2": [[0.0, 0.3]]}
    trials = {"u1": np.array([0, 1]), "u2": np.array([1])}
    times = {unit: np.array(train) for unit, train in SPIKES.items()}
    known = SpikeTrains(SPIKES)
    known.clock = 0.05
    known.positions = {"u1": np.array([0.0, 20.0])}
    known.quality = {"u2": "good"}
    return {
        "trains_with_facts": known,
        "events": kiest.FlipEvents([1, -1], [0.5, 1.5], [1, 0], 2.0),
        "trains": SpikeTrains(SPIKES),
        "trains_with_intervals": SpikeTrains(SPIKES, [[0.0, 1.0]]),
        "observed_trains": SpikeTrains(SPIKES, [[0.0, 1.0]], observed),
        "trials_of_trains": SpikeTrains.end_to_end(times, trials, np.array([[0.0, 0.5]] * 2)),
    }


def results(model, data, names=()):
    """Return the public fitted attributes, and what the model makes of its data."""
    found = {}
    for name in names or dir(model):
        if name.endswith("_") and not name.startswith("_") and hasattr(model, name):
            value = getattr(model, name)
            if isinstance(value, np.ndarray | list | float | int):
                is_text = name in LABELS or np.asarray(value).dtype == object
                found[name] = np.array(value, str if is_text else None)
    if hasattr(model, "score"):
        return found | {"score": model.score(*data)}
    transformed = model.transform(*data)
    is_trials = isinstance(transformed, list)
    return found | {"transform": np.vstack(transformed) if is_trials else np.asarray(transformed)}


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
        archive.writestr("containers.pickle", pickle.dumps(containers()))
