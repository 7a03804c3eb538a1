"""The same trials in every container, and under every convention for their boundaries."""

import neo
import numpy as np
import pandas as pd
import polars as pl
import pynapple as nap
import quantities as pq
import xarray as xr
from scipy import sparse


def conventions(spins, labels):
    """Return (n_trials, n_steps, n_units) of 0/1 in each form that keeps the units' labels."""
    n_steps = spins.shape[1]
    rows, text = np.vstack(spins), [str(label) for label in labels]
    trial, step = np.divmod(np.arange(len(rows)), n_steps)
    names, times = np.char.add("run ", trial.astype(str)), 100 + 7.013 * trial + step / 50

    def frame(index):
        return pd.DataFrame(rows, index, labels)

    frames = [pd.DataFrame(one, columns=labels) for one in spins]
    cube = xr.DataArray(spins, dims=("trial", "time", "unit"), coords={"unit": labels})
    epochs = nap.IntervalSet(times[::n_steps] - 0.01, times[n_steps - 1 :: n_steps] + 0.01)
    even = np.arange(len(rows)) / 50 + 0.01
    touching = nap.IntervalSet(even[::n_steps] - 0.009, even[n_steps - 1 :: n_steps] + 0.009)
    annotations = {"channel_names": np.array(text)}
    return {
        "list of frames": frames,
        "columns in any order": [frames[0], *(one.iloc[:, ::-1] for one in frames[1:])],
        "restarting index": pd.concat(frames),
        "jumping index": frame(step + 1000 * trial),
        "milliseconds": frame(20 * step + 10_007 * trial),
        "seconds": frame(times),
        "jittered seconds": frame(times + np.sin(step) / 1000),
        "dates": frame(pd.to_datetime(times, unit="s", utc=True)),
        "durations": frame(pd.to_timedelta(step * 20, unit="ms")),
        "numbered trials": frame(trial),
        "float trials": frame(trial * 0.5),
        "text trials": frame(names),
        "categories": frame(pd.CategoricalIndex(names)),
        "trial and step": frame(pd.MultiIndex.from_arrays([names, step])),
        "step and trial": frame(pd.MultiIndex.from_arrays([step / 50, trial])),
        "newest first": frame(times)[::-1],
        "interleaved": frame(
            pd.MultiIndex.from_arrays([step, trial], names=["t", "trial"])
        ).sort_index(),
        "polars": [pl.DataFrame(one, schema=text, orient="row") for one in spins],
        "xarray": cube,
        "xarray, transposed": cube.transpose("unit", "trial", "time"),
        "xarray, stacked": cube.stack(sample=("trial", "time")),
        "xarray, coordinate": xr.DataArray(
            rows, dims=("time", "unit"), coords={"unit": labels, "trial": ("time", names)}
        ),
        "pynapple": nap.TsdFrame(times, rows, time_support=epochs, columns=labels),
        "pynapple, touching": nap.TsdFrame(even, rows, time_support=touching, columns=labels),
        "neo": [
            neo.AnalogSignal(one, "", sampling_rate=50 * pq.Hz, array_annotations=annotations)
            for one in spins
        ],
        "array": spins,
        "sparse": [sparse.csr_array(one) for one in spins],
    }
