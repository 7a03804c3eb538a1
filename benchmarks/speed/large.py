"""The whole job, at the size of a Neuropixels recording and beyond."""

import multiprocessing
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import ndimage, sparse

import kiest
from benchmarks.measure import N_JOBS, fastest, load_retina, recording, resident
from kiest.datasets import make_kinetic_ising
from kiest.inspection import edge_table
from kiest.io import read_spikes
from kiest.preprocessing import bin_spikes
from kiest.runtime.workers import map_tasks
from kiest.solvers.regression import solve
from kiest.solvers.regression.inference import significance

# The command reports its own peak, since the system's figure for a child includes its parent's.
_COMMAND_WITH_PEAK = """
from kiest.cli import main
assert main() == 0
from benchmarks.measure import resident
print(resident("VmHWM"))
"""
_QUIETLY = {"check": True, "capture_output": True}


@cache
def spikes(n_steps, n_spins, rate):
    """Refractory units with log-normal rates of this mean, and ten inputs each."""
    rng = np.random.default_rng(0)
    coef = (rng.random((n_spins, n_spins)) < 10 / n_spins) * rng.normal(0, 0.15, (n_spins, n_spins))
    np.fill_diagonal(coef, -0.5)
    rates = rate * rng.lognormal(-0.32, 0.8, n_spins)
    model = {"coef": coef, "intercept": np.log(rates) / 2 + coef @ (1 - 2 * rates)}
    pieces = (
        make_kinetic_ising(40_000, **model, random_state=k)[0] for k in range(n_steps // 40_000)
    )
    return sparse.vstack([sparse.csr_array(piece > 0) for piece in pieces])


@cache
def probe():
    """400 units for twenty minutes, in bins of 5 ms, with about 15 active in a bin.

    Their rates differ a hundredfold. They share a slow arousal, a rhythm, and the fast input of
    their neighbourhood on the shank, each to its own degree.
    """
    rng = np.random.default_rng(0)
    n_steps, n_units, n_regions = 240_000, 400, 8
    rates = np.geomspace(0.0017, 0.17, n_units)[rng.permutation(n_units)]

    def drive(n_signals, steps):
        noise = ndimage.gaussian_filter1d(rng.normal(size=(n_steps, n_signals)), steps, axis=0)
        return noise / noise.std(axis=0)

    phase = 2 * np.pi * 8 * 0.005 * np.arange(n_steps) + 2 * drive(1, 100)[:, 0]
    drives = np.column_stack([drive(1, 400), np.sin(phase), np.cos(phase), drive(n_regions, 3)])
    distances = np.subtract.outer(np.arange(n_regions), np.linspace(0, n_regions - 1, n_units))
    local = np.exp(-(distances**2)) * rng.uniform(0.2, 0.8, n_units)
    loadings = np.vstack([rng.normal(0.2, 0.3, n_units), rng.normal(0, 0.3, (2, n_units)), local])
    pieces = []
    for piece in np.array_split(drives, 12):
        gains = np.exp(piece @ loadings)
        is_active = rng.random(gains.shape) < rates * gains / gains.mean(axis=0)
        pieces.append(sparse.csr_array(is_active))
    return sparse.vstack(pieces)


def waves():
    """The young retina, in bins of 10 ms."""
    if path := recording("retina_waves.h5"):
        trains = read_spikes(path)
        active = trains.of_units([unit for unit in trains if len(trains[unit])])
        return sparse.csr_array(bin_spikes(active, bin_width=0.01) > 0)
    return None


def _exact_z(model, data, targets):
    """Return z from exact Hessians and a refit for every coupling, for some of the targets."""
    support = np.zeros(model.coef_.shape, bool)
    support[targets] = True
    with (
        mock.patch.object(significance, "_DOUBT", -1),
        mock.patch.object(significance, "_DECISIVE", (1, 7)),
        mock.patch.object(significance, "_Z_TOL_BESIDE_QUICK_RATIOS", significance._Z_TOL),
        mock.patch.object(significance, "is_modelled", return_value=False),
    ):
        some = kiest.MaximumLikelihood(alpha=1, support=support, n_jobs=N_JOBS).fit(data)
        return edge_table(some, data, null="theoretical").set_index(["source", "target"]).z


def edges():
    """edge_table against the fit, and its z against refits for 32 targets, where 1.9 < |z| < 5."""
    cases = {
        "retina": load_retina(),
        "probe": probe(),
        "two minutes of the probe": probe()[:24_000],
        "waves": waves(),
    }
    for name, data in cases.items():
        if data is not None:
            model = kiest.MaximumLikelihood(alpha=1, n_jobs=N_JOBS)
            edge_table(model.fit(data[:20_000:10]), data[:20_000:10])  # Loads the compiled code.
            fit = fastest(partial(model.fit, data), 8)[0]
            test, table = fastest(partial(edge_table, model, data, null="theoretical"), 8)
            exact = _exact_z(model, data, slice(32))
            errors = (table.set_index(["source", "target"]).z - exact)[
                exact[exact.abs().between(1.9, 5)].index
            ].abs()
            print(f"  {name}: fit {fit:.2f} s, test {test:.2f} s, {test / fit:.2f} times")
            bounds = errors.quantile([0.99, 1])
            print(f"    99 % and all of {len(errors)} z are within {bounds.round(3).tolist()}")


def command():
    """kiest fit, from a file of spike times to the report, against its fit and its test."""
    rows, units = probe().nonzero()

    def alone():
        return edge_table(kiest.MaximumLikelihood(n_jobs=N_JOBS).fit(probe()), probe())

    fit = np.inf
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "spikes.npz"), times=0.005 * (rows + 0.5), units=units)
        options = "--bin-width", "0.005", "--out", folder, "--overwrite"
        words = [sys.executable, "-c", _COMMAND_WITH_PEAK, "fit", path, *options]
        whole = np.inf
        for _ in range(2):  # The first turn may compile.
            seconds, done = fastest(partial(subprocess.run, words, **_QUIETLY), 1)
            whole = min(whole, seconds)
            fit = min(fit, fastest(alone, 1)[0])
    peak = float(done.stdout.split()[-1])
    print(f"  {whole:.1f} s, against {fit:.1f} s: {whole / fit:.1f} times; peak {peak:,.0f} MB")
    helping = partial(subprocess.run, [sys.executable, "-m", "kiest", "--help"], **_QUIETLY)
    print(f"  kiest --help: {fastest(helping, 1)[0]:.2f} s")


def _divided(name, work):
    """Do some work, and say how much of it the workers share, and what each would be sent."""
    durations, sizes = [], []

    def watched(function, shared, *rest):
        buffers, start = [], time.perf_counter()
        size = len(pickle.dumps(shared, 5, buffer_callback=buffers.append))
        sizes.append(size + sum(buffer.raw().nbytes for buffer in buffers))
        results = map_tasks(function, shared, *rest)
        durations.append(time.perf_counter() - start)
        return results

    with (
        mock.patch.object(solve, "map_tasks", watched),
        mock.patch.object(significance, "map_tasks", watched),
    ):
        seconds, result = fastest(work, 1e-9)
    print(
        f"  {name}: {seconds:.0f} s, of which {sum(durations):.0f} s in {len(sizes)} rounds of "
        f"blocks; a worker needs up to {max(sizes) / 1e9:.1f} GB for each",
        flush=True,
    )
    return result


def _five_thousand():
    warnings.simplefilter("ignore")
    data = spikes(10**6, 5000, 0.002)
    model = _divided("fit", partial(kiest.MaximumLikelihood(n_jobs=N_JOBS).fit, data))
    table = _divided("test", partial(edge_table, model, data, null="theoretical"))
    return f"  {table.significant.sum():,} edges, peak {resident('VmHWM'):,.0f} MB"


def five_thousand():
    """5,000 units, ten of them active in a bin, over a million bins."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(pool.submit(_five_thousand).result())


def refusals():
    """How soon work that cannot fit is refused, on 5,000 units over a million bins."""
    units = np.random.default_rng(0).integers(500, size=(10**6, 10)) + 500 * np.arange(10)
    data = sparse.csr_array((np.ones(10**7, bool), units.ravel(), 10 * np.arange(10**6 + 1)))
    for model in (
        kiest.MaximumLikelihood(n_lags=20),
        kiest.MaximumLikelihood(n_lags=2, l1_ratio=1),
        kiest.BayesianIsing(),
        kiest.HiddenUnits(),
    ):
        start = time.perf_counter()
        try:
            model.fit(data)
        except ValueError as error:
            print(f"  {model}: {time.perf_counter() - start:.2f} s. {error}")
