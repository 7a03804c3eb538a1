"""Time and peak memory, each fit in a process of its own."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import sparse

import kiest
from benchmarks.measure import N_JOBS, fastest, forget_peak, load_retina, recording, resident
from kiest.datasets import make_async_ising, make_couplings, make_kinetic_ising


def dense(n_steps, n_spins):
    return make_kinetic_ising(n_steps, n_spins, random_state=0)[:1]


def spikes(n_steps, n_spins):
    """Simulate sparsely coupled units that are active in about 1 % of the bins."""
    coef = make_couplings(n_spins, g=0.5, density=10 / n_spins, random_state=0)
    model = {"coef": coef, "intercept": coef.sum(axis=1) - 2.3}
    pieces = (
        make_kinetic_ising(50_000, **model, random_state=k)[0] for k in range(n_steps // 50_000)
    )
    return [sparse.vstack([sparse.csr_array(piece > 0) for piece in pieces])]


def retina(n_cells=160):
    return [load_retina(n_cells)]


def asynchronous():
    return make_async_ising(10**7, 20, g=0.3, random_state=0)[:2]


def _measure(model, make):
    warnings.simplefilter("ignore")
    data = make()
    model.set_params(**({"n_jobs": N_JOBS} if "n_jobs" in model.get_params() else {}))
    small = make_kinetic_ising(50, 4, n_trials=5, random_state=0)[0]
    warm_up = data[0].split(100)[:1] if hasattr(data[0], "n_spikes") else (small, small == small)
    model.fit(*warm_up)  # Loads the compiled code.
    forget_peak()
    before = resident("VmRSS")
    seconds = fastest(partial(model.fit, *data), 1)[0]
    assert np.isfinite(model.coef_).all()
    assert np.isfinite(model.intercept_).all()
    return seconds, resident("VmHWM"), resident("VmHWM") - before, getattr(model, "n_iter_", 1)


def show(label, model, make):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, peak, added, n_iter = pool.submit(_measure, model, make).result()
    print(
        f"  {label}, {model}: {seconds:.2f} s, {n_iter} iterations, "
        f"peak {peak:.0f} MB, of which the fit {added:.0f}"
    )


def memory():
    """The whole retina, and ten million asynchronous steps."""
    if recording("bint_fishmovie32_100.mat"):
        for model in (
            kiest.MaximumLikelihood(),
            kiest.NaiveMeanField(),
            kiest.TAP(),
            kiest.ExactMeanField(),
            kiest.ExpectationReflection(),
            kiest.MovingWindow(kiest.MaximumLikelihood(n_jobs=N_JOBS)),
            kiest.NonstationaryMeanField(method="tap"),
            kiest.NonstationaryMaximumLikelihood(),
            kiest.IndependentSpins(time_varying=True),
        ):
            show("retina", model, retina)
        show("60 retina cells", kiest.BayesianIsing(), partial(retina, 60))
    for kind in (
        kiest.AsyncSUH,
        kiest.AsyncSHO,
        kiest.AsyncAVE,
        kiest.AsyncNaiveMeanField,
        kiest.AsyncTAP,
    ):
        show("L = 10,000,000", kind(), asynchronous)


def scaling():
    """Ten times the usual size, in L and in N."""
    for kind, make, sizes in (
        (
            kiest.MaximumLikelihood,
            dense,
            [(10**4, 100), (10**5, 100), (10**4, 1000), (10**5, 1000)],
        ),
        (kiest.MaximumLikelihood, spikes, [(10**5, 100), (10**6, 100), (10**6, 1000)]),
        (kiest.BayesianIsing, dense, [(2000, 100), (20_000, 100)]),
    ):
        for n_steps, n_spins in sizes:
            show(
                f"{make.__name__}, L = {n_steps:,}, N = {n_spins}",
                kind(),
                partial(make, n_steps, n_spins),
            )


_FIRST_FIT = """
import time, numpy, kiest
from kiest.inspection import edge_table
rng = numpy.random.default_rng(0)
raster = rng.random((5000, 10)) < 0.3
trains = list(numpy.sort(rng.uniform(0, 300, (4, 3000))))
trains[3] = numpy.sort(numpy.r_[trains[3], trains[0][::5] + rng.uniform(0.002, 0.003, 600)])
model, data = kiest.{}(), {}
start = time.perf_counter()
edge_table(model.fit(data), data)
print(f", of which the fit and its test {{time.perf_counter() - start:.1f}} s", end="")
"""


def startup():
    """New processes with an empty cache of compiled code, and then with a full one."""
    programs = {
        "MaximumLikelihood": ["-c", _FIRST_FIT.format("MaximumLikelihood", "raster")],
        "SynapticIsing": ["-c", _FIRST_FIT.format("SynapticIsing", "trains")],
        "kiest demo": ["-m", "kiest", "demo"],
    }
    for name, words in programs.items():
        with tempfile.TemporaryDirectory() as folder:
            run = partial(
                subprocess.run,
                [sys.executable, *words],
                cwd=folder,
                env=os.environ | {"NUMBA_CACHE_DIR": folder},
                check=True,
                capture_output=True,
                text=True,
            )
            for label in "the first time", "after that":
                seconds, done = fastest(run, 1e-9)
                part = done.stdout if words[0] == "-c" else ""
                print(f"  {name}, {label}: {seconds:.1f} s{part}", flush=True)
