"""What the estimators find in real recordings."""

import warnings

import numpy as np
from sklearn.metrics import roc_auc_score

import kiest
from benchmarks.measure import N_JOBS, load_retina, recording
from kiest.inspection import edge_table
from kiest.io import read_spikes
from kiest.metrics import bits_per_spike
from kiest.preprocessing import bin_spikes, split_into_trials

HISTORIES = (
    {},
    {"population": True},
    {"n_lags": 5, "n_basis": 3, "population": True, "alpha": 10},
    {"n_lags": 20, "n_basis": 4, "population": True, "alpha": 10},
)


def retina_scores():
    """Fit four of every five repeats, and score the fifth."""
    if (spins := load_retina()) is None:
        return
    train, test = spins[np.arange(len(spins)) % 5 > 0], spins[::5]
    for model in (
        kiest.IndependentSpins(),
        kiest.NaiveMeanField(),
        kiest.TAP(),
        kiest.ExactMeanField(),
        kiest.ExpectationReflection(n_jobs=N_JOBS),
        kiest.MaximumLikelihood(n_jobs=N_JOBS),
        kiest.IndependentSpins(time_varying=True),
        kiest.NonstationaryMeanField(method="tap", n_jobs=N_JOBS),
        kiest.NonstationaryMaximumLikelihood(n_jobs=N_JOBS),
    ):
        print(f"  {model.fit(train).score(test):.4f}  {model}")


def histories():
    """Hold out every fifth repeat of the retina, or every fifth minute of the hippocampus."""
    if (retina := load_retina()) is None:
        return
    cells = bin_spikes(read_spikes(recording("hippocampus_cells.mat")), bin_width=0.01)
    for name, spins in (
        ("retina, 20 ms", retina),
        ("hippocampus, 10 ms", split_into_trials(cells, 6000)),
    ):
        print(f"  {name}, {spins.mean():.2%} active")
        train, test = spins[np.arange(len(spins)) % 5 > 0], spins[::5]
        for options in HISTORIES:
            model = kiest.MaximumLikelihood(n_jobs=N_JOBS, **{"alpha": 1} | options).fit(train)
            active = (model.sample(100_000, random_state=0) > 0).mean()
            gain = bits_per_spike(model, test)
            print(
                f"    {model.score(test):.5f}, {gain:.2f} bits, simulates {active:.2%}: {options}"
            )


def edges(path, bin_width):
    spins = bin_spikes(read_spikes(path), bin_width=bin_width, as_frame=True)
    return edge_table(kiest.MaximumLikelihood(n_jobs=N_JOBS).fit(spins), spins, null="theoretical")


def known_synapses():
    """Rank the pairs of a simulated network that is not an Ising model, in bins of 2 ms."""
    if path := recording("known_synapses.npz"):
        table = edges(path, 0.002)
        synapses = {
            (f"{pre:.0f}", f"{post:.0f}") for pre, post, w in np.load(path)["marked_edges"] if w
        }
        real = np.array([pair in synapses for pair in zip(table.source, table.target, strict=True)])
        print(f"  AUC {roc_auc_score(real, table.z.abs()):.3f}")
        for name, rows in ("synapses", real), ("other pairs", ~real):
            print(f"  significant: {table.significant[rows].sum()} of {rows.sum()} {name}")


def wells():
    """Count significant pairs within and across separate cultures, in bins of 10 ms."""
    if path := recording("axion_spike_list.csv.gz"):
        table = edges(path, 0.01)
        within = table.source.str.partition("_")[0] == table.target.str.partition("_")[0]
        for name, found in (
            ("within", table.significant[within]),
            ("across", table.significant[~within]),
        ):
            print(f"  {name}: {found.sum()} of {len(found):,}, {found.mean():.2%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in retina_scores, histories, known_synapses, wells:
        print(section.__doc__)
        section()
