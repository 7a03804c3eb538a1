"""SynapticIsing against known truth, against controls on real recordings, and against Elephant."""

import argparse
import logging
import time
import warnings
from functools import partial

import numpy as np
from sklearn.metrics import roc_auc_score

import kiest
from benchmarks import costs
from benchmarks.measure import N_JOBS, fastest, recording
from kiest.datasets import make_spiking_network
from kiest.inspection import edge_table
from kiest.metrics import edge_recovery
from tests import spiking

CONDITIONS = {
    "no confound": {},
    "shared noise": {"shared_noise": 1},
    "oscillations": {"oscillation": 1},
    "population bursts": {"population_bursts": 1},
    "bursting cells": {"bursting": 1},
    "drift": {"drift": 1},
    "1 ms clock, shared noise": {"clock": 0.001, "shared_noise": 1},
    "sorting artefacts": {"artefacts": 1},
    "delays to 20 ms, shared noise": {"delays": (0.001, 0.02), "shared_noise": 1},
    "dense": {"density": 0.3},
    "strong, bursting": {"strength": 3, "bursting": 1},
    "two minutes, shared noise": {"duration": 120.0, "shared_noise": 1},
    "all six confounds": dict.fromkeys(
        ("shared_noise", "oscillation", "population_bursts", "bursting", "drift", "artefacts"), 1
    ),
    "90 of 120 unrecorded": {"n_hidden": 90},
}


def edges(trains):
    return edge_table(kiest.SynapticIsing(n_jobs=N_JOBS).fit(trains), trains)


def tspe(trains):
    """Return Elephant's scores as [target, source], and the seconds that they took."""
    logging.disable(logging.WARNING)  # Elephant reports each spike on the edge of a bin.
    import neo
    import quantities as pq
    from elephant.conversion import BinnedSpikeTrain
    from elephant.functional_connectivity import total_spiking_probability_edges

    neos = [neo.SpikeTrain(t, np.ceil(trains.span()[1]) + 1, "s") for t in trains.values()]
    binned = BinnedSpikeTrain(neos, bin_size=1 * pq.ms)
    start = time.perf_counter()
    return total_spiking_probability_edges(binned)[0], time.perf_counter() - start


def files():
    """Three networks of other people, beside Elephant's TSPE, whose binning is not timed."""
    for name, read in spiking.NETWORKS.items():
        if path := recording(name):
            trains, true = read(path)
            table, others = edges(trains), ~np.eye(len(true), dtype=bool)
            seconds = fastest(partial(edges, trains), 5)[0]
            found, (scores, theirs) = edge_recovery(true, table), tspe(trains)
            print(
                f"  {name}: AUC {found.auc:.4f}, MCC {found.mcc:.3f}, power {found.power:.2f}, "
                f"FDR {found.false_discovery_rate:.2f}, {seconds:.2f} s; TSPE: AUC "
                f"{roc_auc_score(true[others] != 0, np.abs(scores[others])):.4f}, {theirs:.2f} s, "
                f"{theirs / seconds:.1f} times ours"
            )


def grid(n_networks=4, n_empty=10):
    """30 units over 20 minutes: networks with synapses, and networks with none."""
    for name, options in CONDITIONS.items():
        rows = []
        for seed in range(100, 100 + n_networks):
            trains, coef, delay = make_spiking_network(n_units=30, random_state=seed, **options)
            found = edge_recovery(coef, table := edges(trains))
            true = delay[table.target, table.source]
            error = np.abs(table.delay - true)[table.significant & (true > 0)].median()
            rows.append([found.auc, found.power, found.false_discovery_rate, 1000 * error])
        auc, power, fdr, error = np.nanmean(rows, axis=0)
        empty = (
            make_spiking_network(n_units=30, random_state=seed, **options | {"density": 0})[0]
            for seed in range(200, 200 + n_empty)
        )
        fooled = sum(edges(trains).significant.any() for trains in empty)
        print(
            f"  {name}: AUC {auc:.3f}, power {power:.2f}, FDR {fdr:.3f}, delay off by "
            f"{error:.2f} ms; with no synapses, {fooled} of {n_empty} show an edge",
            flush=True,
        )


def controls():
    """Real recordings, in which some edges cannot be real and some must be."""
    if not (folder := recording("")):
        return
    real = {name: read(folder / name) for name, read in spiking.RECORDINGS.items()}
    for name, trains in real.items():
        table = edges(trains)
        shifted, moved = spiking.shift_half(trains)
        found = edges(shifted).query("significant")
        crossing = (found.source.isin(moved) != found.target.isin(moved)).sum()
        print(
            f"  {name}: {table.significant.sum()} edges, {table.flag.sum() // 2} pairs flagged; "
            f"with half shifted, {crossing} of {len(found)} cross"
        )
    found = edges(real["axion_spike_list.csv.gz"]).query("significant")
    print(f"  wells: {spiking.crosses_wells(found).sum()} of {len(found)} edges cross")
    for seed in range(5):
        trains, planted = spiking.plant(real["hippocampus_cells.mat"], seed)
        found = edges(trains).query("significant and coef > 0")
        print(f"  planted: {len(planted & {*zip(found.source, found.target, strict=True)})} of 8")
    print(edges(real["ca1_six_units.mat"]).query("significant").round(4).to_string())


def hour(n_units):
    options = {"rate": 7.4, "density": 20 / n_units, "shared_noise": 1, "random_state": 0}
    return make_spiking_network(3600.0, n_units, **options)[:1]


def size():
    """An hour at 8 Hz, with twenty synapses for each unit."""
    for n_units in 100, 200, 400:
        costs.show(f"{n_units} units", kiest.SynapticIsing(), partial(hour, n_units))


SECTIONS = {section.__name__: section for section in (files, grid, controls, size)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.synapses", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)} (default: all)")
    warnings.simplefilter("ignore")
    for section in map(SECTIONS.get, parser.parse_args().sections or SECTIONS):
        print(f"\n{section.__name__}: {section.__doc__}")
        section()
