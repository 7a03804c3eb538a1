"""The default test of edges where the model leaves something out, beside the plain test."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.io import loadmat

import kiest
from benchmarks.measure import recording, run_sections
from benchmarks.simulations.series import CASES, drifting_equilibrium, slow_updates
from kiest.datasets import mask_at_random
from kiest.inspection import edge_table
from kiest.io import read_spikes
from kiest.preprocessing import bin_spikes

SEEDS = range(4000, 4010)  # The test was chosen on other seeds.
FEW_CASES = (
    "the model, sparse and long",
    "slow shared drift",
    "a fast shared input",
    "refractory units",
)


def tally(tables, truths, column="significant"):
    n_called = n_right = n_true = 0
    for table, truth in zip(tables, truths, strict=True):
        called = table.loc[table[column], ["target", "source"]].drop_duplicates().to_numpy(int)
        n_called += len(called)
        n_right += np.count_nonzero(truth[*called.T])
        n_true += np.count_nonzero(truth) - np.count_nonzero(np.diag(truth))
    if not n_true:
        return f"{n_called} false calls"
    return f"{1 - n_right / max(n_called, 1):.0%} false, {n_right / n_true:.0%} found"


def under_both_nulls(
    estimator, name, seeds=SEEDS, prepare=lambda spins: spins, make=None, **options
):
    tables, truths = {"theoretical": [], "auto": []}, []
    for seed in seeds:
        spins, truth = (make or CASES[name])(np.random.default_rng(seed))
        model = estimator.fit(spins := prepare(spins))
        truths.append(truth)
        for null, own in tables.items():
            own.append(edge_table(model, spins, null=null, **options))
    results = "; ".join(f"{null} {tally(own, truths)}" for null, own in tables.items())
    print(f"  {name}: {results}", flush=True)


def simulated():
    """MaximumLikelihood, on ten networks of each kind."""
    for name in CASES:
        under_both_nulls(kiest.MaximumLikelihood(), name)


def others():
    """Other estimators, on five networks of each kind."""
    with_gaps = {"prepare": partial(mask_at_random, fraction=0.2, random_state=0)}
    for estimator, options in (
        (kiest.MaximumLikelihood(n_lags=3), {"pool_lags": True}),
        (kiest.MaximumLikelihood(n_lags=8, n_basis=3), {}),
        (kiest.BayesianIsing(), {}),
        (kiest.KineticPotts(), {}),
        (kiest.AsyncSHO(), {}),
        (kiest.MissingDataEM(posterior=True, random_state=0), with_gaps),
    ):
        print(f" {estimator}")
        for name in FEW_CASES:
            under_both_nulls(estimator, name, SEEDS[:5], **options)
    under_both_nulls(kiest.PseudoLikelihood(), "equilibrium under drift", make=drifting_equilibrium)
    under_both_nulls(kiest.AsyncSHO(), "slow updates under drift", make=slow_updates)


def table_of(spins, estimator=kiest.MaximumLikelihood):
    return edge_table(estimator().fit(spins), spins)


def diaries():
    """Real diaries, split at each item's median. Then a fifth of one item is copied to another."""
    if (path := recording("diaries.csv")) is None:
        return
    ratings = pd.read_csv(path, index_col=[0, 1, 2]).drop(columns="group").dropna()
    spins = (ratings > ratings.median()).set_axis(range(8), axis=1)
    table = table_of(spins)
    print(f"  {table.predictive.sum()} edges are predictive, {table.significant.sum()} significant")
    rng, n_found = np.random.default_rng(SEEDS[0]), 0
    earlier = spins.rename(index=lambda beep: beep + 1, level=2).reindex(spins.index)
    for source, target in table[["source", "target"]].to_numpy():
        is_copied = (rng.random(len(spins)) < 0.2) & earlier[source].notna()
        changed = spins.copy()
        changed[target] = spins[target].mask(is_copied, earlier[source].eq(True))
        n_found += table_of(changed).set_index(["source", "target"]).significant[source, target]
    print(f"  The added effect is significant for {n_found} of {len(table)} pairs")


def retina_and_hippocampus():
    """Real cells that are taken apart in time, and effects that pass on a tenth of the spikes."""
    if (path := recording("bint_fishmovie32_100.mat")) is None:
        return
    film, rng = loadmat(path)["bint"].mT > 0, np.random.default_rng(SEEDS[0])
    shuffled = np.stack([rng.permutation(film[..., k]) for k in range(film.shape[2])], axis=2)
    for n_repeats in 20, len(film):
        for estimator in kiest.MaximumLikelihood, kiest.NonstationaryMaximumLikelihood:
            n_called = table_of(shuffled[:n_repeats], estimator).significant.sum()
            print(f"  {n_repeats} shuffled repeats, {estimator.__name__}: {n_called} edges")

    cells = film[..., np.argsort(-film.mean(axis=(0, 1)))[:30]]
    sources, targets = rng.permutation(30)[:20].reshape(2, 10)
    cells[:, 1:, targets] |= cells[:, :-1, sources] & (rng.random(cells[:, 1:, :10].shape) < 0.1)
    called = table_of(cells).set_index(["source", "target"]).significant
    print(f"  {called[list(zip(sources, targets, strict=True))].sum()} of 10 effects found")

    spins = bin_spikes(read_spikes(recording("hippocampus_cells.mat")), bin_width=0.02)
    shifts = np.linspace(0, len(spins), spins.shape[1], endpoint=False).astype(int)
    shifted = np.transpose([np.roll(*each) for each in zip(spins.T, shifts, strict=True)])
    print(f"  Hippocampal cells, shifted apart: {table_of(shifted).significant.sum()} edges")


def cost():
    """The time of the table over that of the fit, with two workers."""
    if (path := recording("bint_fishmovie32_100.mat")) is None:
        return
    trains = read_spikes(recording("neuropixels"), sample_rate=30_000)
    probe = bin_spikes(trains, bin_width=0.01, sparse=True)
    film = loadmat(path)["bint"].mT
    for name, spins in {
        "retina": film,
        "a quarter of its repeats": film[::4],
        "a quarter of its cells": film[..., ::4],
        "probe": probe,
        "a quarter of its units": probe[:, ::4],
    }.items():
        edge_table(kiest.MaximumLikelihood().fit(spins), spins)  # This loads the compiled code.
        times = [time.perf_counter()]
        model = kiest.MaximumLikelihood(n_jobs=2).fit(spins)
        for null in "theoretical", "auto":
            times.append(time.perf_counter())
            table = edge_table(model, spins, null=null)
        fit, plain, auto = np.diff([*times, time.perf_counter()])
        print(
            f"  {name}: the fit takes {fit:.1f} s, the plain test {plain / fit:.1f} times that, "
            f"and the default {auto / fit:.1f} times. {table.predictive.sum():,} edges are "
            f"predictive, and {table.significant.sum():,} significant"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, [simulated, others, diaries, retina_and_hippocampus, cost])
