"""SynapticIsing against known truth, against controls on real recordings, and against Elephant."""

import logging
import time
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import kiest
from benchmarks.measure import N_JOBS, recording, run_sections
from benchmarks.simulations import spiking
from kiest.datasets import make_spiking_network
from kiest.inspection import edge_table
from kiest.io import read_spikes
from kiest.metrics import edge_recovery
from kiest.solvers.synapses import screen as screening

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


# In the folder "neuropixels", by cluster id. These readings of its correlograms are model-labelled.
PLAIN_PEAKS = {
    *((88, target) for target in (199, 129, 143)),
    *((83, 190), (83, 134), (226, 178), (226, 188), (289, 307), (289, 321), (293, 297)),
    *((295, 307), (295, 327), (304, 299), (304, 313), (306, 307)),
}
SORTING_FAULTS = {(330, 349), (330, 341), (251, 269), (34, 35), (285, 280), (285, 281), (275, 276)}


def n_merges(table):
    return table.verdict.isin(["duplicates", "split cell"]).sum() // 2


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
                f"warned: {table.attrs['refuted']}; {n_merges(table)} pairs to merge"
            )


def simulate(options, seed):
    return make_spiking_network(**{"n_units": 30} | options, random_state=seed)


def grid(n_networks=3, n_empty=1):
    """30 units over 20 minutes: networks with synapses, and networks with none."""
    probabilities = []
    truths = []
    for name, options in CONDITIONS.items():
        rows, mccs, n_advised = [], [], 0
        for seed in range(310, 310 + n_networks):
            trains, coef, delay = simulate(options, seed)
            table = edges(trains)
            found = edge_recovery(coef, table)
            true = delay[table.target, table.source]
            error = np.abs(table.delay - true)[table.significant & (true > 0)].median()
            rows.append([found.auc, found.power, found.false_discovery_rate, 1000 * error])
            n_advised += n_merges(table)
            mccs.append(found.mcc)
            probabilities.append(table.proba)
            truths.append(true > 0)
        auc, power, fdr, error = np.nanmean(rows, axis=0)
        empty = (simulate(options | {"density": 0}, seed)[0] for seed in range(400, 400 + n_empty))
        fooled = sum(edges(trains).significant.any() for trains in empty)
        print(
            f"  {name}: AUC {auc:.3f}, power {power:.2f}, FDR {fdr:.3f}, delay off by "
            f"{error:.2f} ms; with no synapses, {fooled} of {n_empty} show an edge; "
            f"MCC {np.mean(mccs):.3f}; {n_advised} pairs to merge",
            flush=True,
        )
    print_calibration(np.concatenate(probabilities), np.concatenate(truths))


def unrelated():
    """40 connected units, alone and among many others whose rates differ a hundredfold."""
    for n_units, duration in (400, 120.0), (1000, 600.0):
        for kind in "planted", "integrate-and-fire":
            counts = np.zeros((2, 3))
            for seed in range(320, 323):
                rng = np.random.default_rng(seed)
                if kind == "planted":
                    trains, true = spiking.sparse_network(rng, 40, 60, duration)
                else:
                    options = {"n_units": 40, "duration": duration, "shared_noise": 1}
                    simulated, coef, _ = simulate(options, seed)
                    trains, true = list(simulated.values()), {*zip(*coef.T.nonzero(), strict=True)}
                others = spiking.unrelated_units(rng, n_units - 40, duration)
                for row, found in zip(
                    counts, map(called_edges, [trains, trains + others]), strict=True
                ):
                    row += len(found & true), len(found), len(true)
            alone, among = (f"found {a / c:.2f}, false {1 - a / b:.3f}" for a, b, c in counts)
            print(
                f"  {n_units:,} units, {duration:g} s, {kind}: {among}; alone: {alone}", flush=True
            )


def coverage():
    """How often two standard errors cover the true transmission of a called synapse."""
    rows = []
    for seed in range(310, 390):
        trains, true = spiking.known_transmissions(seed)
        found = edges(trains).query("significant and source % 2 == 0 and target == source + 1")
        rows.append(found.assign(true=true[found.source // 2]))
    found = pd.concat(rows)
    is_covered = (found.transmission - found.true).abs() < 2 * found.transmission_error
    ratio = found.transmission / found.true
    for name, chosen in ("all", ratio != 0), ("peaks", found.true > 0), ("troughs", found.true < 0):
        print(
            f"  {name}: {is_covered[chosen].mean():.3f} of {chosen.sum()}; "
            f"the median estimate is {ratio[chosen].median():.2f} of the truth"
        )


def probe():
    """A real Neuropixels recording of 400 units over two minutes, as it is and with additions."""
    if not (path := recording("neuropixels")):
        return
    trains = read_spikes(path, sample_rate=30_000)
    table = edges(trains)
    found = called(table)
    n_faults = sum(pair in found or pair[::-1] in found for pair in SORTING_FAULTS)
    print(
        f"  {len(found)} edges, with {len(found & PLAIN_PEAKS)} of {len(PLAIN_PEAKS)} plain peaks "
        f"and {n_faults} of {len(SORTING_FAULTS)} faults; {n_merges(table)} pairs to merge"
    )
    shifted, moved = spiking.shift_half(trains)
    n_crossing = sum(
        (source in moved) != (target in moved) for source, target in called_edges(shifted)
    )
    print(f"  with half of the units shifted in time, {n_crossing} edges cross")
    for seed in range(310, 315):
        with_more, planted = spiking.plant_in_probe(trains, seed)
        print(f"  added: {len(called_edges(with_more) & planted)} of {len(planted)}", flush=True)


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
    for name in "retina_waves.h5", "retina_noise.h5", "locust_tetrode.npz":
        table = edges(read_spikes(folder / name))
        print(
            f"  {name}: {table.significant.sum()} synapses in {len(table):,} ordered pairs; "
            f"{n_merges(table)} pairs to merge"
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


def screen():
    """The edges that change when every pair gets the exact search."""
    if not (folder := recording("")):
        return
    recordings = {name: read(folder / name)[0] for name, read in spiking.NETWORKS.items()}
    recordings |= {name: read(folder / name) for name, read in spiking.RECORDINGS.items()}
    for name in "retina_waves.h5", "mc_maze_small.nwb":
        recordings[name] = read_spikes(folder / name)
    for name, trains in recordings.items():
        screened = called_edges(trains)
        with mock.patch.object(screening, "_AMPLE_ODDS", np.finfo(float).tiny):
            exact = called_edges(trains)
        print(f"  {name}: {len(screened ^ exact)} of {len(exact)}", flush=True)


def called(table):
    found = table[table.significant]
    return set(zip(found.source, found.target, strict=True))


def called_edges(trains):
    return called(edges(trains))


if __name__ == "__main__":
    run_sections(
        __doc__,
        [files, grid, unrelated, coverage, probe, identified, controls, screen],
    )
