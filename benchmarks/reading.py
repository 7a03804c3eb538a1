"""Reading a long list of spikes, beside pandas."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import fastest, forget_peak, resident
from kiest.io import read_spikes


def _measure(read, path):
    forget_peak()
    before = resident("VmRSS")
    seconds = min(fastest(partial(read, path), 1e-9)[0] for _ in range(3))
    return seconds, resident("VmHWM") - before


def long_csv():
    """Ten million spikes of 400 units in a CSV file, each reader in a process of its own."""
    rng, results = np.random.default_rng(0), []
    spikes = {
        "time": np.sort(rng.uniform(0, 3600, 10**7)).round(5),
        "unit": rng.integers(400, size=10**7),
    }
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(spikes).to_csv(path := Path(folder) / "spikes.csv", index=False)
        for read in read_spikes, pd.read_csv:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                results.append(pool.submit(_measure, read, path).result())
            print(f"  {read.__name__}: {results[-1][0]:.2f} s, {results[-1][1]:.0f} MB")
    print("  ratios: {:.2f} in time, {:.2f} in memory".format(*np.divide(*results)))
