"""Draw docs/images/verdicts.png: one simulated correlogram for each verdict."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.simulations import spiking
from kiest import SynapticIsing
from kiest.inspection import edge_table
from kiest.plot import CorrelogramDisplay

IMAGE = Path(__file__).parents[1] / "docs/images/verdicts.png"


def examples(rng):
    """Return recordings, each with the source and the target to show."""
    first, second = spiking.one_way(rng, 0.05, 0.0025, 0.0005)
    collides = np.abs(first[:, None] - second) < 0.001
    return [
        (spiking.one_way(rng, 0.05, 0.002, 0.0005), 0, 1),
        ([first[~collides.any(axis=1)], second[~collides.any(axis=0)]], 0, 1),
        (spiking.one_way(rng, 0, 0, 0), 0, 1),
        (spiking.both_ways(rng, 0.05, 0.001, 0.0003), 0, 1),
        (spiking.driven(rng, 15, 0.6, (0.01, 0.025), 0.001), 0, 1),
        (spiking.chain(rng, 0.3), 0, 2),
        (spiking.one_way(rng, 0.1, 0.0003, 0.00003), 0, 1),
        (spiking.split_cell(rng, 0.85, 0.004, 0.5), 0, 1),
    ]


if __name__ == "__main__":
    figure, axes = plt.subplots(2, 4, figsize=(12, 5.5), layout="constrained")
    shown = examples(np.random.default_rng(0))
    for ax, (trains, source, target) in zip(axes.flat, shown, strict=True):
        model = SynapticIsing().fit(trains)
        row = edge_table(model, trains).set_index(["source", "target"]).loc[source, target]
        CorrelogramDisplay.from_estimator(model, trains, source, target, ax=ax)
        beside_hole = row.verdict == "synapse" and row.flag
        ax.set(title=row.verdict + ", beside a hole" * int(beside_hole), xlim=(-15, 15))
        ax.set(xlabel="", ylabel="")
        ax.get_legend().set_visible(ax is axes[0, 0])
    figure.supxlabel("lag after the source's spike (ms)")
    figure.supylabel("spikes of the target")
    figure.savefig(IMAGE, dpi=90)
