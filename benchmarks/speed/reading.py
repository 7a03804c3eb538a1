"""Reading text beside pandas, and the growth of its time."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import fastest, forget_peak, resident
from kiest.io import read_spikes, read_spins


def _measure(read, path):
    forget_peak()
    before = resident("VmRSS")
    seconds = min(fastest(partial(read, path), 1e-9)[0] for _ in range(3))
    return seconds, resident("VmHWM") - before


def _tables(rng):
    """Yield the name of each table, its reader, and the table."""
    times = np.sort(rng.uniform(0, 3600, 10**7)).round(5)
    units = rng.integers(400, size=10**7)
    yield "ten million spikes", read_spikes, pd.DataFrame({"time": times, "unit": units})
    spins = pd.DataFrame(rng.integers(2, size=(200_000, 100))).add_prefix("u")
    yield "a raster of 200,000 by 100", read_spins, spins
    levels = [[f"p{k}" for k in range(5000)], range(20), range(10)]
    diary = pd.MultiIndex.from_product(levels, names=["person", "day", "beep"]).to_frame(False)
    ratings = pd.DataFrame(rng.integers(101, size=(10**6, 10))).add_prefix("mood")
    yield "a diary of a million rows", read_spins, pd.concat([diary, ratings], axis=1)


def beside_pandas():
    """CSV files, beside pandas.read_csv, each reader in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        for name, reader, table in _tables(np.random.default_rng(0)):
            table.to_csv(path := Path(folder) / "table.csv", index=False)
            results = []
            for read in reader, pd.read_csv:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    results.append(pool.submit(_measure, read, path).result())
            seconds, memory = np.divide(*results)
            print(
                f"  {name}: {results[0][0]:.2f} s, {seconds:.1f} times the time of pandas and "
                f"{memory:.1f} times its memory"
            )


def _read_trials_of_spikes(folder, n):
    rng = np.random.default_rng(0)
    columns = {"trial": np.arange(n).repeat(2), "unit": rng.integers(4, size=2 * n)}
    pd.DataFrame(columns | {"time": rng.random(2 * n)}).to_csv(folder / "a.csv", index=False)
    return partial(read_spikes, folder / "a.csv", trial_window=(0, 1))


def _read_a_file_for_each_trial(folder, n):
    for number in range(n):
        (folder / f"{number}.csv").write_text("a,b\n" + "0,1\n1,1\n1,0\n" * 5)
    return partial(read_spins, folder)


def growth():
    """The time for ten times as many trials, or files. Linear growth gives ten times."""
    for name, prepare, n in (
        ("trials of spikes", _read_trials_of_spikes, 10_000),
        ("files in a folder", _read_a_file_for_each_trial, 60),
    ):
        seconds = []
        for size in n, 10 * n:
            with tempfile.TemporaryDirectory() as folder:
                seconds.append(fastest(prepare(Path(folder), size), 1.0)[0])
        print(f"  {10 * n:,} {name}: {seconds[1]:.2f} s, {seconds[1] / seconds[0]:.1f} times")
