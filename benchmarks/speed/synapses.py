"""SynapticIsing with its table of edges: beside Elephant's TSPE, and on thousands of units."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
from sklearn.metrics import roc_auc_score

from benchmarks.accuracy.synapses import called_edges, edges, simulate, tspe
from benchmarks.measure import fastest, recording, resident
from benchmarks.simulations.spiking import wide_probe
from kiest.io import read_spikes
from kiest.metrics import edge_recovery
from kiest.runtime import workers


def _race(name, trains, coef=None):
    ours = theirs = np.inf
    for _ in range(3):
        seconds, table = fastest(partial(edges, trains), 1e-9)
        scores, their_seconds = tspe(trains)
        ours = min(ours, seconds)
        theirs = min(theirs, their_seconds)
    print(
        f"  {name}: {ours:.1f} s; TSPE {theirs:.1f} s, {theirs / ours:.1f} times ours", flush=True
    )
    if coef is not None:
        others = ~np.eye(len(coef), dtype=bool)
        their_auc = roc_auc_score(coef[others] != 0, np.abs(scores[others]))
        print(f"    AUC {edge_recovery(coef, table).auc:.3f}; TSPE {their_auc:.3f}")


def beside_tspe():
    """SynapticIsing and its table. Each time is the least of three, taken in turns with TSPE."""
    cases = {
        "400 units, two minutes": {"duration": 120.0, "n_units": 400, "density": 0.005},
        "100 units, an hour": {"duration": 3600.0, "n_units": 100, "density": 0.2},
    }
    edges(wide_probe(60, 60.0)[0])  # This loads the compiled code.
    if path := recording("neuropixels"):
        _race("neuropixels", read_spikes(path, sample_rate=30_000))
    for name, options in cases.items():
        _race(name, *simulate(options | {"rate": 7.4, "shared_noise": 1}, 0)[:2])
    if path := recording("retina_waves.h5"):
        print(f"  retina_waves.h5: {fastest(partial(edges, read_spikes(path)), 8)[0]:.1f} s")


def _time_a_probe(n_units):
    warnings.simplefilter("ignore")
    edges(wide_probe(60, 60.0)[0])
    trains, planted = wide_probe(n_units, 3600.0)
    run_task = workers._run_task
    in_tasks = []

    def timed_task(function, shared, task):
        start = time.thread_time()
        result = run_task(function, shared, task)
        if shared.value is not None:  # The tasks that must stay in this process share nothing.
            in_tasks.append(time.thread_time() - start)
        return result

    start = time.process_time()
    with mock.patch.object(workers, "_run_task", timed_task):
        seconds, found = fastest(partial(called_edges, trains), 1e-9)
    undivided = 1 - sum(in_tasks) / (time.process_time() - start)
    return (
        f"  {n_units:,} units: {seconds:.0f} s; {undivided:.1%} of the work cannot go to Dask; "
        f"peak {resident('VmHWM'):,.0f} MB; {len(found & planted):,} of {len(planted):,} "
        f"synapses found, and {len(found - planted):,} false"
    )


def _time_probes(*sizes):
    for n_units in sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(_time_a_probe, n_units).result(), flush=True)


def one_probe():
    """SynapticIsing on an hour at 5 Hz, with shared drive and two synapses from each unit."""
    _time_probes(500, 1000, 2000)


def several_probes():
    """The same for 5,000 units."""
    _time_probes(5000)
