"""How much each belief of SynapticIsing matters: its results with each halved and doubled."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from unittest import mock

import numpy as np

import kiest
from benchmarks.accuracy.synapses import CONDITIONS, PLAIN_PEAKS, called, n_merges, simulate
from benchmarks.measure import N_JOBS, recording, run_sections
from benchmarks.simulations import spiking
from kiest.inspection import edge_table
from kiest.io import read_spikes
from kiest.metrics import edge_recovery
from kiest.solvers.synapses.beliefs import BELIEFS
from kiest.solvers.synapses.delays import make_delay_family
from kiest.solvers.synapses.shapes import make_library

HARD_CONDITIONS = (
    "all six confounds",
    "a stimulus and volleys",
    "gap junctions, duplicates, split cells",
)


@cache
def data():
    """Return networks with their truth, the probe, and recordings with next to no synapses."""
    networks = [read(recording(name)) for name, read in spiking.NETWORKS.items()]
    networks += [simulate(CONDITIONS[name], 1)[:2] for name in HARD_CONDITIONS]
    empty = [read_spikes(recording(name)) for name in ("retina_noise.h5", "locust_tetrode.npz")]
    return networks, read_spikes(recording("neuropixels"), sample_rate=30_000), empty


def edges(trains):
    return edge_table(kiest.SynapticIsing(n_jobs=1).fit(trains), trains)


def results(changes):
    warnings.simplefilter("ignore")
    networks, probe, empty = data()
    make_library.cache_clear()
    make_delay_family.cache_clear()
    with mock.patch.dict(vars(BELIEFS), changes):
        mccs = np.array([edge_recovery(true, edges(trains)).mcc for trains, true in networks])
        table = edges(probe)
        n_false = sum(edges(trains).significant.sum() for trains in empty)
    return mccs, len(called(table) & PLAIN_PEAKS), n_merges(table), n_false


def sweep():
    """The change of MCC in eleven networks, the probe, and the edges in noise and on a tetrode."""
    if not recording(""):
        return
    changes = [{name: k * value} for name, value in vars(BELIEFS).items() for k in (0.5, 2)]
    usual = results({})[0]
    with ProcessPoolExecutor(N_JOBS) as pool:
        found = pool.map(results, [{}, *changes])
        for change, (mccs, n_plain, n_advised, n_false) in zip([{}, *changes], found, strict=True):
            shifts = mccs - usual
            print(
                f"  {change or 'as they are'}: MCC {shifts.mean():+.3f} on average, from "
                f"{shifts.min():+.3f} to {shifts.max():+.3f}; {n_plain} plain peaks, "
                f"{n_advised} merges; {n_false} edges in noise",
                flush=True,
            )


if __name__ == "__main__":
    run_sections(__doc__, [sweep])
