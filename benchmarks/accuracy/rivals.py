"""The verdict on each small input that imitates a synapse, over a range of its parameters."""

import warnings
from itertools import product

import numpy as np

from benchmarks.accuracy.synapses import called, edges
from benchmarks.simulations.spiking import (
    both_ways,
    chain,
    driven,
    one_way,
    split_cell,
    with_copies,
)

# For each verdict: the generator of a pair, and the values of each of its parameters.
PAIRS = (
    ("duplicates", one_way, [(0.05, 0.2, 0.8), (0.0, 0.0002, 0.0003, 0.0005), (0.00003,)]),
    ("synapse", one_way, [(0.05, 0.5, 0.9), (0.0012, 0.002, 0.005), (0.0001, 0.0003)]),
    ("synchrony", both_ways, [(0.05, 0.2), (0.0007, 0.001), (0.0002, 0.0003)]),
    ("split cell", split_cell, [(0.8, 0.9, 0.97), (0.003, 0.004, 0.006), (0.4, 0.6)]),
    ("indirect", chain, [(0.3, 0.5)]),
)
# For a stimulus and for volleys: the numbers of units, the shares that answer, the ranges of
# latencies and the jitters.
DRIVES = {
    "stimulus": [(10, 15, 25), (0.3, 0.5, 0.8), ((0.01, 0.025),), (0.001,)],
    "volleys": [(10, 20), (0.3, 0.5, 0.8), ((0, 0.002),), (0.0003,)],
}


def pairs(rng):
    """Each input has a plain synapse beside it, between two further units."""
    for verdict, make, ranges in PAIRS:
        settings = list(product(*ranges))
        misses = []
        for setting in settings:
            units = make(rng, *setting)
            last = len(units) - 1
            table = edges(units + one_way(rng, 0.05, 0.002, 0.0005))
            expected = {(last + 1, last + 2)}
            if verdict in ("synapse", "indirect"):
                expected |= {(unit, unit + 1) for unit in range(last)}
            found = table.set_index(["source", "target"]).verdict[0, last]
            if found != verdict or called(table) != expected:
                misses.append((setting, found, sorted(called(table) ^ expected)))
        print(f"  {verdict}: {len(settings) - len(misses)} of {len(settings)} right", *misses)


def drives(rng):
    """Three synapses are planted among the driven units."""
    planted = {(0, 1), (2, 3), (4, 5)}
    for name, ranges in DRIVES.items():
        found = []
        for setting in product(*ranges):
            trains = driven(rng, *setting)
            for source, target in sorted(planted):
                trains[target] = with_copies(rng, trains[target], trains[source], 0.08, 0.003, 5e-4)
            found.append(called(edges(trains)))
        n_true = sum(len(each & planted) for each in found)
        n_false = sum(len(each - planted) for each in found)
        print(f"  {name}: {n_true} of {3 * len(found)} synapses found, and {n_false} false edges")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pairs(np.random.default_rng(500))
    drives(np.random.default_rng(501))
