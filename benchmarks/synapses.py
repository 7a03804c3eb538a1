"""SynapticIsing against known truth, against controls on real recordings, and against Elephant."""

import argparse
import logging
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import kiest
from benchmarks import costs
from benchmarks.measure import N_JOBS, recording
from kiest.datasets import make_spiking_network
from kiest.inspection import edge_table
from kiest.io import read_spikes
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
    "a stimulus": {"stimulus": 1},
    "volleys": {"volleys": 1},
    "a stimulus and volleys": {"stimulus": 1, "volleys": 1},
    "gap junctions, duplicates, split cells": {
        "gap_junctions": 1,
        "duplicates": 1,
        "split_bursts": 1,
    },
    "slow inhibition": {"inhibition_time": 0.02, "strength": 2},
    "100 dense units, 50 s": {
        "n_units": 100,
        "duration": 50.0,
        "rate": 20,
        "density": 0.2,
        "strength": 1.5,
    },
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
    """Networks from other simulators, beside Elephant's TSPE, whose binning is not timed."""
    edges(simulate({}, 0)[0])  # This loads the compiled code.
    for name, read in spiking.NETWORKS.items():
        if path := recording(name):
            trains, true = read(path)
            start = time.perf_counter()
            table = edges(trains)
            seconds = time.perf_counter() - start
            others = ~np.eye(len(true), dtype=bool)
            found, (scores, theirs) = edge_recovery(true, table), tspe(trains)
            print(
                f"  {name}: AUC {found.auc:.4f}, MCC {found.mcc:.3f}, power {found.power:.2f}, "
                f"FDR {found.false_discovery_rate:.2f}, {seconds:.2f} s; TSPE: AUC "
                f"{roc_auc_score(true[others] != 0, np.abs(scores[others])):.4f}, {theirs:.2f} s, "
                f"{theirs / seconds:.1f} times ours; "
                f"warned: {table.attrs['refuted']}"
            )


def simulate(options, seed):
    return make_spiking_network(**{"n_units": 30} | options, random_state=seed)


def grid(n_networks=3, n_empty=1):
    """30 units over 20 minutes: networks with synapses, and networks with none."""
    probabilities = []
    truths = []
    for name, options in CONDITIONS.items():
        rows = []
        for seed in range(300, 300 + n_networks):
            trains, coef, delay = simulate(options, seed)
            table = edges(trains)
            found = edge_recovery(coef, table)
            true = delay[table.target, table.source]
            error = np.abs(table.delay - true)[table.significant & (true > 0)].median()
            rows.append([found.auc, found.power, found.false_discovery_rate, 1000 * error])
            probabilities.append(table.proba)
            truths.append(true > 0)
        auc, power, fdr, error = np.nanmean(rows, axis=0)
        empty = (simulate(options | {"density": 0}, seed)[0] for seed in range(400, 400 + n_empty))
        fooled = sum(edges(trains).significant.any() for trains in empty)
        print(
            f"  {name}: AUC {auc:.3f}, power {power:.2f}, FDR {fdr:.3f}, delay off by "
            f"{error:.2f} ms; with no synapses, {fooled} of {n_empty} show an edge",
            flush=True,
        )
    print_calibration(np.concatenate(probabilities), np.concatenate(truths))


def print_calibration(proba, is_true):
    tenths = np.minimum((10 * proba).astype(int), 9)
    for tenth in np.unique(tenths):
        chosen = tenths == tenth
        print(
            f"  {chosen.sum():,} pairs with a mean proba of {proba[chosen].mean():.2f}: "
            f"{is_true[chosen].mean():.2f} are synapses"
        )


def identified():
    """Real cells of which something is known."""
    if not (folder := recording("")):
        return
    for name in "retina_lgn.npz", "interneurons.npz":
        recordings = spiking.read_groups(folder / name).values()
        found = pd.concat(edges(trains).query("significant") for trains in recordings)
        print(
            f"  {name}: {(found.coef > 0).sum()} excitatory and {(found.coef < 0).sum()} "
            f"inhibitory synapses, of which {(found.source == 'lgn').sum()} leave the thalamus"
        )
    table = edges(read_spikes(folder / "retina_waves.h5"))
    print(f"  retina_waves.h5: {table.significant.sum()} synapses in {len(table):,} ordered pairs")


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


SECTIONS = {section.__name__: section for section in (files, grid, identified, controls, size)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.synapses", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)} (default: all)")
    warnings.simplefilter("ignore")
    for section in map(SECTIONS.get, parser.parse_args().sections or SECTIONS):
        print(f"\n{section.__name__}: {section.__doc__}")
        section()
